//! `struct`: binary records described by a format string.

use crate::vm::{Native, Raise, Stack, Value};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_INTEGER_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Padding,
    Signed,
    Unsigned,
    Float,
    Double,
    /// A string of the field's size; if that is zero, of any size.
    Chars,
    /// A string that ends with a zero byte.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// The bytes to skip before the field.
    padding: usize,
    big_endian: bool,
}

impl Field {
    /// Turns little-endian bytes into the field's order, or back.
    fn reorder(&self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.reverse();
        }
    }
}

struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(rest: &'a [u8]) -> Self {
        Format { rest, big_endian: cfg!(target_endian = "big"), max_alignment: 1 }
    }

    /// The next field, for a record that is `offset` bytes long so far.
    fn next_field(&mut self, offset: usize) -> Result<Option<Field>, Raise> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Double, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.configure(option)?;
                    continue;
                }
            };
            let alignment = if kind == Kind::Chars { 1 } else { size.clamp(1, self.max_alignment) };
            let padding = offset.wrapping_neg() & (alignment - 1);
            return Ok(Some(Field { kind, size, padding, big_endian: self.big_endian }));
        }
        Ok(None)
    }

    fn configure(&mut self, option: u8) -> Result<(), Raise> {
        match option {
            b' ' => {}
            b'>' | b'<' => self.big_endian = option == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                other => return Err(Raise::message(format!("alignment {other} is not a power of 2"))),
            },
            _ => return Err(Raise::argument(1, format!("invalid format option '{}'", char::from(option)))),
        }
        Ok(())
    }

    fn integer_size(&mut self) -> Result<usize, Raise> {
        match self.count(4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(Raise::message(format!(
                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
            ))),
        }
    }

    fn count(&mut self, default: usize) -> Result<usize, Raise> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|b| b.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count = String::from_utf8_lossy(digits).parse::<i32>();
        count.map(|count| count as usize).map_err(|_| Raise::message("integral size overflow"))
    }
}

fn pack(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let format = stack.text_argument(1)?;
    let mut format = Format::new(&format);
    let mut record = Vec::new();
    let mut slot = 1;
    while let Some(field) = format.next_field(record.len())? {
        let start = record.len() + field.padding;
        record.resize(start, 0);
        slot += usize::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => record.push(0),
            Kind::Signed | Kind::Unsigned => {
                let number = stack.number_argument(slot)?;
                record.extend(if number < 0.0 { number as i64 as u64 } else { number as u64 }.to_le_bytes());
                record.resize(start + field.size, 0);
            }
            Kind::Float => record.extend((stack.number_argument(slot)? as f32).to_le_bytes()),
            Kind::Double => record.extend(stack.number_argument(slot)?.to_le_bytes()),
            Kind::Chars | Kind::Terminated => {
                let text = stack.text_argument(slot)?;
                let text = if field.size == 0 { Some(&*text) } else { text.get(..field.size) };
                record.extend(text.ok_or(Raise::argument(slot + 1, "string too short"))?);
                record.extend((field.kind == Kind::Terminated).then_some(0));
            }
        }
        if !matches!(field.kind, Kind::Chars | Kind::Terminated) {
            field.reorder(&mut record[start..]);
        }
        if record.len() > stack.memory_limit() {
            return Err(Raise::OUT_OF_MEMORY);
        }
    }
    stack.push_bytes(&record);
    Ok(1)
}

fn unpack(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let (format, record) = (stack.text_argument(1)?, stack.text_argument(2)?);
    let mut format = Format::new(&format);
    let mut offset = match stack.optional_integer_argument(3)?.unwrap_or(1) {
        position @ 1.. => position as usize - 1,
        _ => return Err(Raise::argument(3, "offset must be 1 or greater")),
    };
    let too_short = || Raise::argument(2, "data string too short");
    while let Some(field) = format.next_field(offset)? {
        offset += field.padding;
        let rest = record.get(offset..).ok_or_else(too_short)?;
        let size = match field.kind {
            Kind::Chars if field.size == 0 => pop_size(stack)?,
            Kind::Terminated => {
                1 + rest
                    .iter()
                    .position(|&byte| byte == 0)
                    .ok_or(Raise::message("unfinished string in data"))?
            }
            _ => field.size,
        };
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += size;
        stack.reserve(2)?;
        match field.kind {
            Kind::Padding => {}
            Kind::Chars => stack.push_bytes(bytes),
            Kind::Terminated => stack.push_bytes(&bytes[..size - 1]),
            _ => stack.push_number(read_number(&field, bytes)),
        }
    }
    stack.push_number(offset as f64 + 1.0);
    Ok(stack.top() - stack.argument_count())
}

/// `c0` takes its size from the value before it, which is then not returned.
fn pop_size(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let previous = if stack.top() > stack.argument_count() { stack.last() } else { Value::Nil };
    let size = (previous != Value::Nil).then(|| stack.to_number(stack.top())).flatten();
    let size = size.ok_or(Raise::message("format 'c0' needs a previous size"))?;
    stack.pop(1);
    Ok(if size < 0.0 { usize::MAX } else { size as usize })
}

fn read_number(field: &Field, bytes: &[u8]) -> f64 {
    let mut buffer = [0; MAX_INTEGER_BYTES];
    buffer[..bytes.len()].copy_from_slice(bytes);
    field.reorder(&mut buffer[..bytes.len()]);
    let bits = buffer[..8].iter().rev().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
    let unused = 64 - 8 * bytes.len().clamp(1, 8);
    match field.kind {
        Kind::Float => f32::from_bits(bits as u32).into(),
        Kind::Double => f64::from_bits(bits),
        Kind::Signed => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let format = stack.text_argument(1)?;
    let mut format = Format::new(&format);
    let mut total = 0;
    while let Some(field) = format.next_field(total)? {
        match (field.kind, field.size) {
            (Kind::Terminated, _) => return Err(Raise::argument(1, "option 's' has no fixed size")),
            (Kind::Chars, 0) => return Err(Raise::argument(1, "option 'c0' has no fixed size")),
            _ => total += field.padding + field.size,
        }
    }
    stack.push_number(total as f64);
    Ok(1)
}
