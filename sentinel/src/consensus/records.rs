//! The framing of a sentinel's files: a header that names the format, then checksummed records.

use std::io;

use prost::Message;

pub const VERSION: u32 = 1;
const FRAME_HEADER_LEN: usize = 12;

pub fn header(magic: &[u8; 8]) -> Vec<u8> {
    [magic.as_slice(), &VERSION.to_le_bytes()].concat()
}

/// Appends the length, the length's checksum, the body's checksum and the body.
pub fn push(out: &mut Vec<u8>, message: &impl Message) {
    let body = message.encode_to_vec();
    let len = (body.len() as u32).to_le_bytes();
    out.extend(
        [len, crc32fast::hash(&len).to_le_bytes(), crc32fast::hash(&body).to_le_bytes()].as_flattened(),
    );
    out.extend(body);
}

/// The whole records of a file, and the length that they take up.
///
/// A crash can leave the last write unfinished, and nobody was told that it had succeeded, so it
/// is left out. Damage with a whole record after it is not that, and is an error.
pub fn parse<M: Message + Default>(magic: &[u8; 8], file: &[u8]) -> io::Result<(Vec<M>, usize)> {
    let (version, mut rest) = file
        .strip_prefix(magic)
        .and_then(<[u8]>::split_first_chunk)
        .ok_or_else(|| damaged("it is not a file of this kind"))?;
    let version = u32::from_le_bytes(*version);
    if version != VERSION {
        return Err(damaged(format!("it has format version {version}, and this program reads {VERSION}")));
    }
    let mut records = Vec::new();
    while let Some(body) = whole_record(rest) {
        records.push(M::decode(body).map_err(damaged)?);
        rest = &rest[FRAME_HEADER_LEN + body.len()..];
    }
    let valid_len = file.len() - rest.len();
    if (1..rest.len()).any(|skip| whole_record(&rest[skip..]).is_some()) {
        return Err(damaged(format!("the record at byte {valid_len} is damaged")));
    }
    Ok((records, valid_len))
}

fn whole_record(bytes: &[u8]) -> Option<&[u8]> {
    let (len, rest) = bytes.split_first_chunk::<4>()?;
    let (len_checksum, rest) = rest.split_first_chunk::<4>()?;
    let (checksum, rest) = rest.split_first_chunk::<4>()?;
    let body = rest.get(..u32::from_le_bytes(*len) as usize)?;
    let matches = |bytes: &[u8], checksum: &[u8; 4]| crc32fast::hash(bytes).to_le_bytes() == *checksum;
    (!body.is_empty() && matches(len, len_checksum) && matches(body, checksum)).then_some(body)
}

pub fn damaged(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}
