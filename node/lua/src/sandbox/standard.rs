//! Repairs to Lua's standard library, which was not written for hostile callers.

use crate::run;
use crate::vm::{Pass, Raise, Stack, Value};

/// The matcher recurses once for each quantifier or capture, with no limit of its own.
const MAX_PATTERN_DEPTH: usize = 1000;

/// The most values that a C function can return.
const MAX_RESULTS: i64 = 8000;

pub fn loadstring(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let source = stack.text_argument(1)?;
    let name = if stack.argument(2) == Value::Nil { source.clone() } else { stack.text_argument(2)? };
    stack.push_nil();
    Ok(if stack.compile(&source, &name) { 1 } else { 2 })
}

/// Lua computes the size of the range in an `int`, which can overflow.
pub fn check_unpack(stack: &mut Stack<'_>) -> Result<Pass, Raise> {
    if stack.argument(1) != Value::Table {
        return Ok(Pass::Unchanged);
    }
    let first = stack.optional_integer_argument(2)?.unwrap_or(1);
    let last = stack.optional_integer_argument(3)?.unwrap_or_else(|| stack.length(1) as i64);
    let fits = |bound| i32::try_from(bound).is_ok();
    if fits(first) && fits(last) && last - first < MAX_RESULTS {
        Ok(Pass::Unchanged)
    } else {
        Err(Raise::message("too many results to unpack"))
    }
}

pub fn check_pattern(stack: &mut Stack<'_>) -> Result<Pass, Raise> {
    if let Value::String(pattern) = stack.argument(2)
        && pattern.len() > MAX_PATTERN_DEPTH
        && pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count() > MAX_PATTERN_DEPTH
    {
        return Err(Raise::message("pattern too complex"));
    }
    Ok(Pass::Unchanged)
}

pub fn check_find(stack: &mut Stack<'_>) -> Result<Pass, Raise> {
    let plain = !matches!(stack.argument(4), Value::Nil | Value::Boolean(false));
    if plain { Ok(Pass::Unchanged) } else { check_pattern(stack) }
}

/// Each coroutine counts its own instructions, so a tree of short ones would never reach a tick.
pub fn tick_before_coroutine(stack: &mut Stack<'_>) -> Result<Pass, Raise> {
    run::tick(stack).map(|_| Pass::Unchanged)
}

pub fn note_collector_use(stack: &mut Stack<'_>) -> Result<Pass, Raise> {
    stack.session().touched_collector.set(true);
    Ok(Pass::Unchanged)
}

pub fn clock(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    stack.push_number(stack.session().started.elapsed().as_secs_f64());
    Ok(1)
}

/// Draws from POSIX's `lrand48` sequence, so that a seeded script gets the numbers it gets from Redis.
pub fn random(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let state = &stack.session().random_state;
    state.set(state.get().wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) & ((1 << 48) - 1));
    let fraction = ((state.get() >> 17) % i32::MAX as u64) as f64 / f64::from(i32::MAX);
    let (low, high) = match stack.argument_count() {
        0 => {
            stack.push_number(fraction);
            return Ok(1);
        }
        1 => (1.0, stack.number_argument(1)?.trunc()),
        2 => (stack.number_argument(1)?.trunc(), stack.number_argument(2)?.trunc()),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(stack.argument_count(), "interval is empty"));
    }
    stack.push_number((fraction * (high - low + 1.0)).floor() + low);
    Ok(1)
}

pub fn randomseed(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let seed = stack.integer_argument(1)? as u32;
    stack.session().random_state.set(u64::from(seed) << 16 | 0x330E);
    Ok(0)
}
