//! Finds the end of the snapshot that a master sends ahead of its stream.

/// The length of the random mark that ends a snapshot of unknown size.
pub const END_MARK_LENGTH: usize = 40;

/// A snapshot in transit, framed by its length or by an end mark.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transfer {
    Sized { remaining: u64 },
    Marked { mark: [u8; END_MARK_LENGTH] },
}

/// How the front of the received bytes divides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// So many bytes belong to the snapshot.
    pub payload: usize,
    /// So many are dealt with, framing included. The rest must be offered again.
    pub consumed: usize,
    pub finished: bool,
}

impl Transfer {
    /// Reads the header line: `$<length>` or `$EOF:<mark>`.
    pub fn parse(header: &str) -> Option<Self> {
        let header = header.strip_prefix('$')?;
        Some(match header.strip_prefix("EOF:") {
            Some(mark) => Self::Marked { mark: mark.as_bytes().try_into().ok()? },
            None => Self::Sized { remaining: header.parse().ok()? },
        })
    }

    pub fn advance(&mut self, received: &[u8]) -> Progress {
        match self {
            Self::Sized { remaining } => {
                let payload = received.len().min(usize::try_from(*remaining).unwrap_or(usize::MAX));
                *remaining -= payload as u64;
                Progress { payload, consumed: payload, finished: *remaining == 0 }
            }
            Self::Marked { mark } => match memchr::memmem::find(received, mark) {
                Some(payload) => Progress { payload, consumed: payload + END_MARK_LENGTH, finished: true },
                None => {
                    // The tail may be the beginning of the mark.
                    let payload = received.len().saturating_sub(END_MARK_LENGTH - 1);
                    Progress { payload, consumed: payload, finished: false }
                }
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_is_found_wherever_the_reads_are_cut() {
        let (snapshot, mark) = ("0123456789".repeat(10), "m".repeat(END_MARK_LENGTH));
        for (header, trailer) in [("$100".to_owned(), ""), (format!("$EOF:{mark}"), &*mark)] {
            let wire = format!("{snapshot}{trailer}stream");
            for read_size in 1..wire.len() {
                let mut transfer = Transfer::parse(&header).unwrap();
                let (mut buffer, mut payload, mut finished) = (Vec::<u8>::new(), Vec::<u8>::new(), false);
                for read in wire.as_bytes().chunks(read_size) {
                    buffer.extend(read);
                    if !finished {
                        let progress = transfer.advance(&buffer);
                        payload.extend(buffer.drain(..progress.consumed).take(progress.payload));
                        finished = progress.finished;
                    }
                }
                assert_eq!((&payload[..], &buffer[..]), (snapshot.as_bytes(), &b"stream"[..]));
            }
        }
    }

    #[test]
    fn malformed_headers_are_refused() {
        for header in ["", "100", "$", "$-1", "$EOF:short", "-ERR no"] {
            assert_eq!(Transfer::parse(header), None, "{header}");
        }
    }
}
