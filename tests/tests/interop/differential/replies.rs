//! When two replies count as the same. They may differ only where Redis promises nothing.

use picket_proto::number::format_f64;
use picket_tests::Value;

fn items_mut(value: &mut Value) -> &mut [Value] {
    match value {
        Value::Array(items) | Value::Set(items) | Value::Map(items) => items,
        _ => &mut [],
    }
}

/// Sorts groups of `width` items.
fn sort(value: &mut Value, width: usize) {
    let items = items_mut(value);
    let mut groups: Vec<_> = items.chunks(width).map(<[_]>::to_vec).collect();
    groups.sort_by_cached_key(|group| format!("{group:?}"));
    items.clone_from_slice(&groups.concat());
}

/// Keeps the lengths of aggregates and the types of their items.
fn keep_shape(value: &mut Value) {
    match value {
        Value::Bulk(bytes) => bytes.clear(),
        Value::Double(text) => text.clear(),
        _ => items_mut(value).iter_mut().for_each(keep_shape),
    }
}

/// Blanks the clock readings in what `XINFO` and `XPENDING` say, and the counts of internal nodes.
fn blank_stream_details(value: &mut Value) {
    const NAMES: [&str; 6] =
        ["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];
    let blank = |value: &mut Value| {
        if let Value::Integer(number) = value {
            *number = (*number).min(0);
        }
    };
    let items = items_mut(value);
    // A pending entry is its id, perhaps its consumer, a time and a count.
    if let [Value::Bulk(_), .., time @ Value::Integer(_), Value::Integer(_)] = items {
        blank(time);
    }
    for index in 0..items.len() {
        if index > 0 && NAMES.iter().any(|name| items[index - 1] == *name) {
            blank(&mut items[index]);
        }
        blank_stream_details(&mut items[index]);
    }
}

/// Valkey does not always print a double with the fewest digits, and then may lay it out differently.
/// It keeps the sign of a zero in one encoding only, and Picket in none.
fn shorten_scores(value: &mut Value) {
    let shortest = |text: &str| {
        if text == "-0" {
            return Some("0".to_owned());
        }
        let score = text.parse::<f64>().ok().filter(|_| text.parse::<i64>().is_err())?;
        (text.len() > 16).then(|| format_f64(score).to_string())
    };
    match value {
        Value::Double(text) => *text = shortest(text).unwrap_or(text.clone()),
        Value::Bulk(bytes) => {
            if let Some(text) = str::from_utf8(bytes).ok().and_then(shortest) {
                *bytes = text.into_bytes();
            }
        }
        _ => items_mut(value).iter_mut().for_each(shorten_scores),
    }
}

fn normalize(command: &[String], reply: &mut Value) {
    let has = |word: &str| command.iter().any(|argument| argument.eq_ignore_ascii_case(word));
    // Valkey 9 leaves the script's digest out of this error; Redis and Picket have it.
    if let Value::Error(text) = reply
        && let Some((message, place)) = text.split_once(" script: ")
    {
        *text = format!("{message} {}", place.rsplit("on @").next().unwrap_or_default());
    }
    let name = command[0].to_uppercase();
    let is_geo_search = name.starts_with("GEORADIUS") || name == "GEOSEARCH";
    match name.as_str() {
        "SMEMBERS" | "SUNION" | "SINTER" | "SDIFF" | "SPOP" | "HKEYS" | "HVALS" | "KEYS" => sort(reply, 1),
        "HGETALL" => sort(reply, 2),
        "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" | "RANDOMKEY" => keep_shape(reply),
        "SCAN" | "SSCAN" | "HSCAN" | "ZSCAN" => {
            let has_values = name.starts_with(['H', 'Z']) && !has("NOVALUES") && !has("NOSCORES");
            items_mut(reply).iter_mut().for_each(|found| sort(found, 1 + usize::from(has_values)));
        }
        _ if is_geo_search && has("ANY") => keep_shape(reply),
        _ if is_geo_search && !has("ASC") && !has("DESC") => sort(reply, 1),
        _ if name.starts_with('Z') || name.starts_with("BZ") => shorten_scores(reply),
        "XINFO" | "XPENDING" => blank_stream_details(reply),
        _ => {}
    }
}

/// Whether positive integers differ by at most `slack`, and all else is equal.
fn is_close(ours: &Value, theirs: &Value, slack: u64) -> bool {
    match (ours, theirs) {
        (Value::Integer(ours @ 1..), Value::Integer(theirs @ 1..)) => ours.abs_diff(*theirs) <= slack,
        (Value::Array(ours), Value::Array(theirs)) => {
            ours.len() == theirs.len()
                && ours.iter().zip(theirs).all(|(ours, theirs)| is_close(ours, theirs, slack))
        }
        _ => ours == theirs,
    }
}

pub fn agree(command: &[String], ours: &Value, theirs: &Value) -> bool {
    let (mut ours, mut theirs) = (ours.clone(), theirs.clone());
    normalize(command, &mut ours);
    normalize(command, &mut theirs);
    // A relative expiry starts at a different instant on each server.
    let slack = match command[0].to_uppercase().trim_start_matches('H') {
        "TTL" | "EXPIRETIME" => 30,
        "PTTL" | "PEXPIRETIME" => 30_000,
        _ => 0,
    };
    is_close(&ours, &theirs, slack)
}

/// Whether `command` may meet one of the differences that docs/compatibility.md lists.
pub fn is_known_difference(command: &[String], ours: &Value, theirs: &Value) -> bool {
    let after =
        |word: &str| command.iter().skip_while(|argument| !argument.eq_ignore_ascii_case(word)).nth(1);
    match command[0].to_uppercase().as_str() {
        "SORT" | "SORT_RO" => theirs.is_error("ERR One or more scores") && !ours.is_error(""),
        "XREAD" => {
            command.iter().any(|argument| argument == "+") && !ours.is_error("") && !theirs.is_error("")
        }
        "XGROUP" | "XINFO" => {
            ours.is_error("ERR Unknown command") && theirs.is_error("ERR unknown subcommand")
        }
        "LINDEX" | "LSET" => command.get(2).is_some_and(|index| index.len() > 10) && !theirs.is_error(""),
        "HGETEX" | "HSETEX" => command.get(1).is_some_and(|key| key == "FIELDS"),
        name => name.starts_with('Z') && after("LIMIT").is_some_and(|offset| offset.starts_with('-')),
    }
}
