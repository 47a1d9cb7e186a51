//! Where in a replication stream some stored data stands.

use picket_proto::number::parse_u64;

const ID_FIELD: &str = "repl-id";
const OFFSET_FIELD: &str = "repl-offset";
const DB_FIELD: &str = "repl-stream-db";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicationPosition {
    /// The replication id, as hexadecimal text.
    pub id: [u8; 40],
    pub offset: u64,
    /// The database that the stream has selected at `offset`.
    pub stream_db: usize,
}

impl ReplicationPosition {
    pub(crate) fn parse(id: &[u8], offset: &[u8], stream_db: &[u8]) -> Option<Self> {
        id.iter().all(u8::is_ascii_hexdigit).then_some(())?;
        Some(Self {
            id: id.try_into().ok()?,
            offset: parse_u64(offset)?,
            stream_db: parse_u64(stream_db)? as usize,
        })
    }

    /// The position that an RDB's auxiliary fields state, if they do.
    pub fn from_aux(fields: &[(Vec<u8>, Vec<u8>)]) -> Option<Self> {
        let field = |wanted: &str| Some(&fields.iter().find(|(name, _)| name == wanted.as_bytes())?.1[..]);
        Self::parse(field(ID_FIELD)?, field(OFFSET_FIELD)?, field(DB_FIELD).unwrap_or(b"0"))
    }

    pub fn to_aux(&self) -> [(&'static str, String); 3] {
        [
            (DB_FIELD, self.stream_db.to_string()),
            (ID_FIELD, String::from_utf8_lossy(&self.id).into_owned()),
            (OFFSET_FIELD, self.offset.to_string()),
        ]
    }
}
