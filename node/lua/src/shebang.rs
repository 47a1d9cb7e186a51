//! The `#!lua` line that declares a script's flags or a library's name.

use picket_proto::words;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptFlag {
    NoWrites,
    AllowOom,
    AllowStale,
    NoCluster,
    AllowCrossSlotKeys,
}

const NAMES: [(ScriptFlag, &str); 5] = [
    (ScriptFlag::NoWrites, "no-writes"),
    (ScriptFlag::AllowOom, "allow-oom"),
    (ScriptFlag::AllowStale, "allow-stale"),
    (ScriptFlag::NoCluster, "no-cluster"),
    (ScriptFlag::AllowCrossSlotKeys, "allow-cross-slot-keys"),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScriptFlags(u8);

impl ScriptFlags {
    pub fn has(self, flag: ScriptFlag) -> bool {
        self.0 & 1 << flag as u8 != 0
    }

    pub fn names(self) -> Vec<&'static str> {
        NAMES.iter().filter(|(flag, _)| self.has(*flag)).map(|(_, name)| *name).collect()
    }

    /// `None` if there is no such flag.
    pub(crate) fn with_named(self, name: &[u8]) -> Option<Self> {
        let (flag, _) = NAMES.iter().find(|(_, known)| name.eq_ignore_ascii_case(known.as_bytes()))?;
        Some(Self(self.0 | 1 << *flag as u8))
    }
}

const MAX_LINE_BYTES: usize = 4096;

struct Shebang<'a> {
    engine: String,
    options: Vec<String>,
    /// Starts with the line break, so that line numbers in errors stay right.
    code: &'a [u8],
}

impl<'a> Shebang<'a> {
    fn parse(after_mark: &'a [u8]) -> Option<Self> {
        let (line, code) = after_mark.split_at(after_mark.iter().position(|&byte| byte == b'\n')?);
        if line.len() > MAX_LINE_BYTES {
            return None;
        }
        let (engine, options) = line.split_at(line.iter().take_while(|b| !b.is_ascii_whitespace()).count());
        let text = |word: &[u8]| String::from_utf8_lossy(word).into_owned();
        let options = words::split(options).ok()?.iter().map(|word| text(word)).collect();
        Some(Shebang { engine: text(engine), options, code })
    }

    fn is_lua(&self) -> bool {
        self.engine.eq_ignore_ascii_case("lua")
    }
}

/// A script's flags, or `None` if it has no shebang, and its code.
pub fn parse_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), String> {
    let Some(after_mark) = source.strip_prefix(b"#!") else { return Ok((None, source)) };
    let shebang = Shebang::parse(after_mark).ok_or("ERR Invalid script shebang")?;
    if !shebang.is_lua() {
        return Err(format!("ERR Unexpected engine in script shebang: #!{}", shebang.engine));
    }
    let mut flags = ScriptFlags::default();
    for option in &shebang.options {
        let names = option
            .strip_prefix("flags=")
            .ok_or_else(|| format!("ERR Unknown lua shebang option: {option}"))?;
        for name in names.split_terminator(',') {
            let unknown = || format!("ERR Unexpected flag in script shebang: {name}");
            flags = flags.with_named(name.as_bytes()).ok_or_else(unknown)?;
        }
    }
    Ok((Some(flags), shebang.code))
}

/// The flags of a script that has a valid shebang. Nothing is compiled.
pub fn declared_flags(source: &[u8]) -> Option<ScriptFlags> {
    parse_script(source).ok()?.0
}

/// A library's name and its code.
pub fn parse_library(source: &[u8]) -> Result<(String, &[u8]), String> {
    let after_mark = source.strip_prefix(b"#!").ok_or("ERR Missing library metadata")?;
    let shebang = Shebang::parse(after_mark).ok_or("ERR Invalid library metadata")?;
    let mut name = None;
    for option in &shebang.options {
        let Some((_, value)) = option.split_once('=').filter(|(key, _)| key.eq_ignore_ascii_case("name"))
        else {
            return Err(format!("ERR Invalid metadata value given: {option}"));
        };
        if name.replace(value).is_some() {
            return Err("ERR Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = check_name(name.ok_or("ERR Library name was not given")?.as_bytes())?;
    if !shebang.is_lua() {
        return Err(format!("ERR Engine '{}' not found", shebang.engine));
    }
    Ok((name, shebang.code))
}

/// The rule for the names of libraries and of functions.
pub fn check_name(name: &[u8]) -> Result<String, &'static str> {
    if name.is_empty() || !name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_') {
        return Err("ERR Library names can only contain letters, numbers, or underscores(_) and must be at \
                    least one character long");
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}
