//! Writes replies straight into an output buffer, in the form that the client's protocol expects.

use bytes::Bytes;

use crate::number::format_f64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn version(self) -> u8 {
        if self == Self::Resp3 { 3 } else { 2 }
    }
}

pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    protocol: Protocol,
    /// `None` where the buffer must hold the whole reply.
    insets: Option<&'a mut Vec<Inset>>,
}

/// A large string that belongs at a place in the buffer, and was not copied there.
#[derive(Debug)]
pub struct Inset {
    pub position: usize,
    pub bytes: Bytes,
}

/// The place of an aggregate's header, for when its length is known only after its elements.
#[must_use = "the aggregate has no header until it is finished"]
pub struct Deferred(usize);

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, protocol, insets: None }
    }

    /// Has [`shared_bulk`](Self::shared_bulk) leave its bytes out of the buffer, and list them here in order.
    #[inline]
    pub fn with_insets(self, insets: &'a mut Vec<Inset>) -> Self {
        Self { insets: Some(insets), ..self }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// How many bytes the buffer holds, earlier replies included.
    #[inline]
    pub fn position(&self) -> usize {
        self.out.len()
    }

    /// Drops everything written since `position`.
    pub fn rewind(&mut self, position: usize) {
        self.out.truncate(position);
        if let Some(insets) = &mut self.insets {
            insets.truncate(insets.partition_point(|inset| inset.position <= position));
        }
    }

    /// How much has been written since `position`, insets included.
    #[inline]
    pub fn len_since(&self, position: usize) -> usize {
        let insets = self.insets.as_deref().map_or(&[][..], Vec::as_slice);
        let later = insets.iter().rev().take_while(|inset| inset.position > position);
        later.fold(self.out.len().saturating_sub(position), |len, inset| len + inset.bytes.len())
    }

    /// Everything written since `position`, except insets.
    pub fn since(&self, position: usize) -> &[u8] {
        &self.out[position..]
    }

    /// Appends bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.out.extend_from_slice(encoded);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with its code, as in `ERR syntax error`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn integer(&mut self, value: impl itoa::Integer) {
        self.header(b':', value);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.out.reserve(bytes.len() + 25);
        self.length(b'$', bytes.len());
        self.raw(bytes);
        self.raw(b"\r\n");
    }

    /// A bulk string that is too large to be worth copying.
    pub fn shared_bulk(&mut self, bytes: &Bytes) {
        self.length(b'$', bytes.len());
        match &mut self.insets {
            Some(insets) => insets.push(Inset { position: self.out.len(), bytes: bytes.clone() }),
            None => {
                self.out.reserve(bytes.len() + 2);
                self.raw(bytes);
            }
        }
        self.raw(b"\r\n");
    }

    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, items: impl IntoIterator<IntoIter: ExactSizeIterator, Item: AsRef<[u8]>>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    /// The reply to a `HELP` subcommand: one status line for each line of `text`.
    pub fn help(&mut self, text: &str) {
        self.array(text.lines().count());
        text.lines().for_each(|line| self.simple(line));
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    /// A RESP3 boolean, which RESP2 shows as 1 or 0.
    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(u8::from(value)),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    pub fn double(&mut self, value: f64) {
        self.line_or_bulk(b',', format_f64(value).as_bytes());
    }

    /// A double that the caller has formatted itself.
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        self.line_or_bulk(b',', text.as_ref());
    }

    pub fn big_number(&mut self, digits: impl AsRef<[u8]>) {
        self.line_or_bulk(b'(', digits.as_ref());
    }

    /// Text meant for people, such as `INFO`'s.
    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim(*b"txt", text);
    }

    pub fn verbatim(&mut self, format: [u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.length(b'=', text.len() + 4);
        for part in [&format, &b":"[..], text, b"\r\n"] {
            self.raw(part);
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.length(b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.length(b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn set(&mut self, len: usize) {
        self.length(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    pub fn push(&mut self, len: usize) {
        self.length(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    /// Writes a map's key, so that the value can follow: `reply.field("id").integer(7)`.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    pub fn defer(&mut self) -> Deferred {
        Deferred(self.position())
    }

    pub fn finish_array(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, |reply| reply.array(len));
    }

    pub fn finish_map(&mut self, deferred: Deferred, pairs: usize) {
        self.insert_header(deferred, |reply| reply.map(pairs));
    }

    pub fn finish_set(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, |reply| reply.set(len));
    }

    fn insert_header(&mut self, Deferred(start): Deferred, write: impl FnOnce(&mut Self)) {
        let end = self.position();
        write(self);
        let header_len = self.position() - end;
        self.out[start..].rotate_right(header_len);
        let insets = self.insets.iter_mut().flat_map(|insets| insets.iter_mut().rev());
        insets.take_while(|inset| inset.position > start).for_each(|inset| inset.position += header_len);
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) {
        if self.is_resp3() { self.line(kind, text) } else { self.bulk(text) }
    }

    /// Line breaks become spaces, so that text from a client cannot forge a second reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.out.push(kind);
        self.out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }

    #[inline]
    fn length(&mut self, kind: u8, len: usize) {
        match len {
            0..10 => self.raw(&[kind, b'0' + len as u8, b'\r', b'\n']),
            10..100 => self.raw(&[kind, b'0' + len as u8 / 10, b'0' + len as u8 % 10, b'\r', b'\n']),
            _ => self.header(kind, len),
        }
    }

    #[inline]
    fn header(&mut self, kind: u8, value: impl itoa::Integer) {
        self.out.push(kind);
        self.raw(itoa::Buffer::new().format(value).as_bytes());
        self.raw(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol, write: impl Fn(&mut Reply<'_>)) -> String {
        let mut out = Vec::new();
        write(&mut Reply::new(&mut out, protocol));
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn one_handler_serves_both_protocols() {
        let write = |reply: &mut Reply<'_>| {
            reply.ok();
            let map = reply.defer();
            reply.field("a").double(1.5);
            reply.field("b").null();
            reply.finish_map(map, 2);
        };
        assert_eq!(
            written(Protocol::Resp2, write),
            "+OK\r\n*4\r\n$1\r\na\r\n$3\r\n1.5\r\n$1\r\nb\r\n$-1\r\n"
        );
        assert_eq!(written(Protocol::Resp3, write), "+OK\r\n%2\r\n$1\r\na\r\n,1.5\r\n$1\r\nb\r\n_\r\n");
    }

    #[test]
    fn insets_keep_their_places() {
        let write = |reply: &mut Reply<'_>| {
            reply.shared_bulk(&Bytes::from_static(b"first"));
            let (start, array) = (reply.position(), reply.defer());
            reply.shared_bulk(&Bytes::from_static(b"second"));
            let kept = reply.position();
            reply.shared_bulk(&Bytes::from_static(b"dropped"));
            reply.rewind(kept);
            reply.finish_array(array, 1);
            assert_eq!(reply.len_since(start), "*1\r\n$6\r\nsecond\r\n".len());
        };
        let (mut out, mut insets) = (Vec::new(), Vec::new());
        write(&mut Reply::new(&mut out, Protocol::Resp2).with_insets(&mut insets));
        assert_eq!(insets.len(), 2);
        for Inset { position, bytes } in insets.into_iter().rev() {
            out.splice(position..position, bytes);
        }
        assert_eq!(String::from_utf8(out).unwrap(), written(Protocol::Resp2, write));
    }

    #[test]
    fn an_error_stays_on_one_line() {
        assert_eq!(written(Protocol::Resp2, |reply| reply.error("ERR a\r\n+OK")), "-ERR a  +OK\r\n");
    }
}
