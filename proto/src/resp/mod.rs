//! RESP2 and RESP3: reading requests and writing replies, and the reverse for links that we open.

mod frame;
mod reply;
mod request;

pub use frame::{Frame, FrameError, FrameScanner};
pub use reply::{Deferred, Inset, Protocol, Reply};
pub use request::{Limits, ProtocolError, Request, RequestParser, Span};

/// Appends a command in the form that servers read.
#[inline]
pub fn encode_command<I>(out: &mut Vec<u8>, args: I)
where
    I: IntoIterator<IntoIter: ExactSizeIterator, Item: AsRef<[u8]>>,
{
    let args = args.into_iter();
    let mut writer = Reply::new(out, Protocol::Resp2);
    writer.array(args.len());
    for arg in args {
        writer.bulk(arg);
    }
}
