//! A reply as the wire carried it. The parser is the tests' own, so that it checks the product's.

use std::fmt;
use std::io::{self, BufRead, Read};
use std::str::FromStr;

/// Any of the protocol's nulls.
pub const NIL: Value = Value::Nil;

/// A reply. It compares equal to a `&str`, bytes, an integer, a float, or an array of those.
#[derive(Clone, PartialEq)]
pub enum Value {
    Nil,
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Value>),
    Boolean(bool),
    /// Kept as text, since its spelling is part of the reply.
    Double(String),
    BigNumber(String),
    /// Without its format prefix.
    Verbatim(Vec<u8>),
    /// Keys and values, alternating, as RESP2 would send them.
    Map(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    /// Reads one reply, passing over any attribute before it.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        if input.read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, line.escape_ascii().to_string());
        let [kind, text @ .., b'\r', b'\n'] = &line[..] else { return Err(malformed()) };
        let text = String::from_utf8_lossy(text);
        let length = || text.parse::<usize>().map_err(|_| malformed());
        let mut items = |count| (0..count).map(|_| Self::read(input)).collect::<io::Result<Vec<_>>>();
        Ok(match (kind, &*text) {
            (b'_', "") | (b'$' | b'*', "-1") => Self::Nil,
            (b'+', _) => Self::Simple(text.into()),
            (b'-', _) => Self::Error(text.into()),
            (b':', _) => Self::Integer(text.parse().map_err(|_| malformed())?),
            (b',', _) => Self::Double(text.into()),
            (b'(', _) => Self::BigNumber(text.into()),
            (b'#', "t" | "f") => Self::Boolean(text == "t"),
            (b'*', _) => Self::Array(items(length()?)?),
            (b'~', _) => Self::Set(items(length()?)?),
            (b'>', _) => Self::Push(items(length()?)?),
            (b'%', _) => Self::Map(items(length()? * 2)?),
            (b'|', _) => items(length()? * 2 + 1)?.pop().ok_or_else(malformed)?,
            (b'$', _) => Self::Bulk(read_blob(input, length()?)?),
            (b'=', _) => Self::Verbatim(read_blob(input, length()?)?.get(4..).ok_or_else(malformed)?.into()),
            (b'!', _) => Self::Error(String::from_utf8_lossy(&read_blob(input, length()?)?).into()),
            _ => return Err(malformed()),
        })
    }

    fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(text) | Self::Double(text) | Self::BigNumber(text) => Some(text.as_bytes()),
            Self::Bulk(bytes) | Self::Verbatim(bytes) => Some(bytes),
            _ => None,
        }
    }

    fn as_items(&self) -> Option<&[Self]> {
        match self {
            Self::Array(items) | Self::Map(items) | Self::Set(items) | Self::Push(items) => Some(items),
            _ => None,
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Some(bytes) = self.as_bytes() else { panic!("expected a string, but got {self}") };
        bytes
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// An integer, or a string that spells one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        if let Self::Integer(number) = self { *number } else { self.parse() }
    }

    #[track_caller]
    pub fn parse<T: FromStr>(&self) -> T {
        let Ok(parsed) = self.text().parse() else { panic!("cannot parse {self}") };
        parsed
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        let Some(items) = self.as_items() else { panic!("expected a collection, but got {self}") };
        items
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }

    /// The items as sorted text, for replies in no particular order.
    #[track_caller]
    pub fn sorted(&self) -> Vec<String> {
        let mut texts = self.texts();
        texts.sort();
        texts
    }

    /// The value after `name` in a map, or in RESP2's flat array of names and values.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Self {
        let pair = self.items().chunks_exact(2).find(|pair| pair[0] == name);
        let Some(pair) = pair else { panic!("no field {name} in {self}") };
        &pair[1]
    }

    /// Whether this is an error that starts with `prefix`.
    pub fn is_error(&self, prefix: &str) -> bool {
        matches!(self, Self::Error(text) if text.starts_with(prefix))
    }
}

fn read_blob(input: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut blob = vec![0; length + 2];
    input.read_exact(&mut blob)?;
    if blob.split_off(length) == b"\r\n" { Ok(blob) } else { Err(io::ErrorKind::InvalidData.into()) }
}

/// One line: `OK`, `7`, `"text"`, `nil`, `-ERR why`, `["a", 1]`, `{"key": 1}`, `~["set"]`, `>["push"]`.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("nil"),
            Self::Simple(text) => f.write_str(text),
            Self::Error(text) => write!(f, "-{text}"),
            Self::Integer(number) => write!(f, "{number}"),
            Self::Boolean(truth) => write!(f, "{truth}"),
            Self::Double(text) => write!(f, "double({text})"),
            Self::BigNumber(text) => write!(f, "big({text})"),
            Self::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Self::Verbatim(bytes) => write!(f, "=\"{}\"", bytes.escape_ascii()),
            Self::Array(items) => write!(f, "{items:?}"),
            Self::Set(items) => write!(f, "~{items:?}"),
            Self::Push(items) => write!(f, ">{items:?}"),
            Self::Map(items) => {
                f.debug_map().entries(items.chunks_exact(2).map(|kv| (&kv[0], &kv[1]))).finish()
            }
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::ops::Index<usize> for Value {
    type Output = Self;

    #[track_caller]
    fn index(&self, index: usize) -> &Self {
        let Some(item) = self.items().get(index) else { panic!("no item {index} in {self}") };
        item
    }
}

impl PartialEq<&[u8]> for Value {
    fn eq(&self, bytes: &&[u8]) -> bool {
        self.as_bytes() == Some(bytes)
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        *self == text.as_bytes()
    }
}

impl PartialEq<String> for Value {
    fn eq(&self, text: &String) -> bool {
        *self == text.as_bytes()
    }
}

impl PartialEq<i64> for Value {
    fn eq(&self, number: &i64) -> bool {
        *self == Self::Integer(*number)
    }
}

impl PartialEq<f64> for Value {
    fn eq(&self, number: &f64) -> bool {
        self.as_bytes().and_then(|bytes| str::from_utf8(bytes).ok()?.parse().ok()) == Some(*number)
    }
}

impl<T, const N: usize> PartialEq<[T; N]> for Value
where
    Self: PartialEq<T>,
{
    fn eq(&self, expected: &[T; N]) -> bool {
        self.as_items().is_some_and(|items| items == expected)
    }
}

impl<T> PartialEq<Vec<T>> for Value
where
    Self: PartialEq<T>,
{
    fn eq(&self, expected: &Vec<T>) -> bool {
        self.as_items().is_some_and(|items| items == expected.as_slice())
    }
}
