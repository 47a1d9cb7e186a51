//! `CONFIG REWRITE`: brings a file up to date and keeps its comments and order.

use std::collections::HashSet;
use std::io::{self, Write};
use std::path::Path;

use super::source::{parse_line, read_text};
use super::{Access, Directive, Schema};
use crate::words::quote_if_needed;

/// Replaces a file in one step, so that a crash leaves the old text or the new. It keeps its permissions;
/// a new file is for its owner alone.
pub fn replace_file(path: &Path, text: &str) -> io::Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let dir = path.parent().unwrap_or(Path::new("/"));
    let mut file = tempfile::NamedTempFile::new_in(dir)?;
    file.write_all(text.as_bytes())?;
    if let Ok(old) = path.metadata() {
        file.as_file().set_permissions(old.permissions())?;
    }
    file.as_file().sync_all()?;
    file.persist(&path)?;
    std::fs::File::open(dir)?.sync_all()
}

impl<C: Default> Schema<C> {
    /// `lines` names file-only directives, each with the text that takes the place of all its lines.
    pub fn rewrite(&self, path: &Path, config: &C, lines: &[(&str, String)]) -> io::Result<()> {
        let mut text = self.rewritten(&read_text(path)?, config, lines);
        text.extend(lines.iter().map(|(_, lines)| lines.as_str()));
        replace_file(path, &text)
    }

    fn rewritten(&self, old: &str, config: &C, replaced: &[(&str, String)]) -> String {
        let rewritable = |directive: &&Directive<C>| directive.access != Access::FileOnly;
        let (mut text, mut written) = (String::new(), HashSet::new());
        for line in old.lines() {
            let name = parse_line(String::new(), line).ok().flatten().map(|line| line.name);
            if replaced.iter().any(|(directive, _)| name.as_deref() == Some(directive)) {
                continue;
            }
            match name.and_then(|name| self.find(&name)).filter(rewritable) {
                Some(directive) if written.insert(directive.name) => text += &directive.line(config),
                Some(_) => {}
                None => text.extend([line, "\n"]),
            }
        }
        let defaults = C::default();
        let missing = self.directives().filter(rewritable).filter(|row| !written.contains(row.name));
        text.extend(
            missing.filter(|row| (row.get)(config) != (row.get)(&defaults)).map(|row| row.line(config)),
        );
        text
    }
}

impl<C> Directive<C> {
    fn line(&self, config: &C) -> String {
        let value = (self.get)(config);
        let words: Vec<&str> = if self.words { value.split(' ').collect() } else { vec![&value] };
        format!("{} {}\n", self.name, words.into_iter().map(quote_if_needed).collect::<Vec<_>>().join(" "))
    }
}
