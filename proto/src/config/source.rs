//! Turns files and command lines into lines of words that know where they came from.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::{glob, words};

const MAX_FILE_BYTES: u64 = 16 << 20;
const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_FILES: usize = 1000;

#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct ConfigError {
    pub place: String,
    pub cause: String,
}

impl ConfigError {
    pub(super) fn new(place: impl ToString, cause: impl ToString) -> Self {
        Self { place: place.to_string(), cause: cause.to_string() }
    }
}

pub(super) struct Line {
    pub place: String,
    /// In lower case.
    pub name: String,
    pub args: Vec<String>,
}

/// Reads a small text file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
///
/// Line ends become `\n`. Bytes that are not text become U+FFFD, which is harmless in a comment.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("the file is over the limit of 16 MiB"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<u16>>())
    };
    let text = match bytes[..] {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(&bytes).into_owned(),
    };
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The line's words, or `None` for a blank line or a comment.
pub(super) fn parse_line(place: String, text: &str) -> Result<Option<Line>, ConfigError> {
    let text = text.trim();
    if text.is_empty() || text.starts_with('#') {
        return Ok(None);
    }
    let words = words::split(text.as_bytes()).map_err(|cause| ConfigError::new(&place, cause))?;
    let words: Option<Vec<String>> = words.into_iter().map(|word| String::from_utf8(word).ok()).collect();
    let Some(mut args) = words.filter(|_| !text.contains(char::REPLACEMENT_CHARACTER)) else {
        return Err(ConfigError::new(place, "the line is not UTF-8 text"));
    };
    let name = args.remove(0).to_ascii_lowercase();
    Ok(Some(Line { place, name, args }))
}

/// Lines in the order that they apply, with includes expanded.
#[derive(Default)]
pub(super) struct Lines {
    pub lines: Vec<Line>,
    files_read: usize,
}

impl Lines {
    pub fn read_file(&mut self, path: &Path, depth: usize) -> Result<(), ConfigError> {
        self.files_read += 1;
        let text = read_text(path).map_err(|cause| ConfigError::new(path.display(), cause))?;
        for (index, text) in text.lines().enumerate() {
            if let Some(line) = parse_line(format!("{}:{}", path.display(), index + 1), text)? {
                self.add(line, path.parent(), depth)?;
            }
        }
        Ok(())
    }

    pub fn add(&mut self, line: Line, beside: Option<&Path>, depth: usize) -> Result<(), ConfigError> {
        if line.name != "include" {
            self.lines.push(line);
            return Ok(());
        }
        let [pattern] = &line.args[..] else {
            return Err(ConfigError::new(line.place, "'include' takes one path"));
        };
        for path in included_paths(Path::new(pattern), beside) {
            if depth >= MAX_INCLUDE_DEPTH || self.files_read >= MAX_FILES {
                let cause =
                    format!("includes are limited to {MAX_INCLUDE_DEPTH} levels and {MAX_FILES} files");
                return Err(ConfigError::new(line.place, cause));
            }
            self.read_file(&path, depth + 1)?;
        }
        Ok(())
    }
}

/// A relative path is tried from the working directory, as in Redis, and then beside the including file.
fn included_paths(pattern: &Path, beside: Option<&Path>) -> Vec<PathBuf> {
    let name = pattern.file_name().unwrap_or_default().as_encoded_bytes();
    let is_glob = name.iter().any(|byte| b"*?[".contains(byte));
    let existing = |base: &Path| -> Vec<PathBuf> {
        let path = base.join(pattern);
        if !is_glob {
            return Vec::from_iter(path.exists().then_some(path));
        }
        let entries = path.parent().and_then(|dir| dir.read_dir().ok()).into_iter().flatten().flatten();
        let matching = entries.filter(|entry| glob::matches(name, entry.file_name().as_encoded_bytes()));
        let mut paths: Vec<PathBuf> = matching.map(|entry| entry.path()).collect();
        paths.sort();
        paths
    };
    let found =
        [Some(Path::new(".")), beside].into_iter().flatten().map(existing).find(|paths| !paths.is_empty());
    found.unwrap_or_else(|| Vec::from_iter((!is_glob).then(|| pattern.to_owned())))
}

/// Splits `--name value ...` options into lines.
pub(super) fn option_lines(args: &[String]) -> Result<Vec<Line>, ConfigError> {
    let mut lines: Vec<Line> = Vec::new();
    for arg in args {
        match (arg.strip_prefix("--"), lines.last_mut()) {
            (Some(option), _) => {
                let (name, value) =
                    option.split_once(['=', ' ']).map_or((option, None), |(n, v)| (n, Some(v)));
                let args = Vec::from_iter(value.map(str::to_owned));
                lines.push(Line { place: format!("--{name}"), name: name.to_ascii_lowercase(), args });
            }
            (None, Some(line)) => line.args.push(arg.clone()),
            (None, None) => return Err(ConfigError::new(arg, "expected a --directive")),
        }
    }
    Ok(lines)
}
