//! `bit`: operations on 32-bit integers, with LuaBitOp's interface.

use crate::vm::{Native, Raise, Slot, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |stack| unary(stack, |bits| bits)),
    ("bnot", |stack| unary(stack, |bits| !bits)),
    ("bswap", |stack| unary(stack, u32::swap_bytes)),
    ("band", |stack| fold(stack, |a, b| a & b)),
    ("bor", |stack| fold(stack, |a, b| a | b)),
    ("bxor", |stack| fold(stack, |a, b| a ^ b)),
    ("lshift", |stack| shift(stack, u32::wrapping_shl)),
    ("rshift", |stack| shift(stack, u32::wrapping_shr)),
    ("arshift", |stack| shift(stack, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |stack| shift(stack, u32::rotate_left)),
    ("ror", |stack| shift(stack, u32::rotate_right)),
    ("tohex", tohex),
];

fn bits_argument(stack: &Stack<'_>, slot: Slot) -> Result<u32, Raise> {
    // Adding 2^52 + 2^51 rounds to an integer and leaves it, modulo 2^32, in the low bits.
    const BIAS: f64 = (3u64 << 51) as f64;
    Ok((stack.number_argument(slot)? + BIAS).to_bits() as u32)
}

fn answer(stack: &mut Stack<'_>, bits: u32) -> Result<usize, Raise> {
    stack.push_number(f64::from(bits as i32));
    Ok(1)
}

fn unary(stack: &mut Stack<'_>, operation: fn(u32) -> u32) -> Result<usize, Raise> {
    answer(stack, operation(bits_argument(stack, 1)?))
}

fn shift(stack: &mut Stack<'_>, operation: fn(u32, u32) -> u32) -> Result<usize, Raise> {
    answer(stack, operation(bits_argument(stack, 1)?, bits_argument(stack, 2)?))
}

fn fold(stack: &mut Stack<'_>, operation: fn(u32, u32) -> u32) -> Result<usize, Raise> {
    let mut bits = bits_argument(stack, 1)?;
    for slot in 2..=stack.argument_count() {
        bits = operation(bits, bits_argument(stack, slot)?);
    }
    answer(stack, bits)
}

/// A negative width asks for capitals.
fn tohex(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let bits = bits_argument(stack, 1)?;
    let width = if stack.argument_count() < 2 { 8 } else { bits_argument(stack, 2)? as i32 };
    let digits = if width < 0 { format!("{bits:08X}") } else { format!("{bits:08x}") };
    stack.push_bytes(&digits.as_bytes()[8 - width.unsigned_abs().min(8) as usize..]);
    Ok(1)
}
