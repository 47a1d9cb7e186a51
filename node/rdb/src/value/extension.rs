//! Extension types, stored the way Redis stores a module's values.

use picket_keyspace::{Extension, ExtensionKind};

use crate::error::{Cause, Result, ensure};
use crate::input::Input;
use crate::output::Chunk;

/// A type's id is its name, six bits a letter, followed by its version.
const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const VERSION_BITS: u32 = 10;
const END: u64 = 0;
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;
const FLOAT: u64 = 3;
const DOUBLE: u64 = 4;
const STRING: u64 = 5;

fn type_id(kind: &ExtensionKind) -> u64 {
    let index = |letter| LETTERS.iter().position(|&known| known == letter).unwrap_or(63) as u64;
    let name = kind.stored_name.bytes().fold(0, |id, letter| id << 6 | index(letter));
    name << VERSION_BITS | u64::from(kind.version)
}

fn unknown(type_id: u64) -> Cause {
    Cause::UnknownModule(describe(type_id))
}

fn describe(type_id: u64) -> String {
    let letter = |place: u32| char::from(LETTERS[(type_id >> (VERSION_BITS + 6 * place)) as usize % 64]);
    let name: String = (0..9).rev().map(letter).collect();
    format!("{name} (version {})", type_id % (1 << VERSION_BITS))
}

pub(super) fn read(input: &mut Input<'_>, kinds: &[&ExtensionKind]) -> Result<Box<dyn Extension>> {
    const DAMAGED: &str = "damaged value of an extension type";
    let id = input.number()?;
    let kind = kinds.iter().find(|kind| type_id(kind) == id).ok_or_else(|| unknown(id))?;
    let mut pieces = Vec::new();
    loop {
        match input.number()? {
            END => return (kind.load)(pieces).ok_or(Cause::Malformed(DAMAGED)),
            opcode => ensure(opcode == STRING, DAMAGED)?,
        }
        pieces.push(input.string()?.to_vec());
    }
}

/// Skips what a module stores outside keys, and names the module. Some write this even when unused.
pub(crate) fn skip_module_state(input: &mut Input<'_>) -> Result<String> {
    let id = input.number()?;
    loop {
        match input.number()? {
            END => return Ok(describe(id)),
            SIGNED | UNSIGNED => input.number().map(drop)?,
            FLOAT => input.take(4).map(drop)?,
            DOUBLE => input.take(8).map(drop)?,
            STRING => input.string().map(drop)?,
            _ => return Err(unknown(id)),
        }
    }
}

pub(super) fn write(out: &mut Chunk, value: &dyn Extension, pause: &mut dyn FnMut(&mut Chunk)) {
    out.number(type_id(value.kind()));
    value.save(&mut |piece| {
        out.number(STRING);
        out.string(piece);
        pause(out);
    });
    out.number(END);
}
