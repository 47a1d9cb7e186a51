//! Builds a configuration from a file, then the environment, then the command line.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use super::source::{ConfigError, Line, Lines, option_lines, read_text};
use super::{Directive, Schema};
use crate::words;

pub struct Loaded<C> {
    pub config: C,
    /// The absolute path of the file, if one was given.
    pub file: Option<PathBuf>,
    /// The inert directives that were given, with their values.
    pub inert: BTreeMap<&'static str, String>,
}

impl<C> Loaded<C> {
    /// Call once logging is set up.
    pub fn log_warnings(&self) {
        for name in self.inert.keys() {
            tracing::warn!("'{name}' has no effect in Picket");
        }
    }
}

impl<C: Default> Schema<C> {
    /// Reads this process's arguments and environment. Exits after `--help`, `--version` or a mistake.
    pub fn load_or_exit(&self) -> Loaded<C> {
        let args: Result<Vec<String>, _> = std::env::args_os().skip(1).map(|arg| arg.into_string()).collect();
        let loaded = match &args {
            Ok(args) if args.first().is_some_and(|arg| arg == "--help" || arg == "-h") => {
                finish(&self.usage())
            }
            Ok(args) if args.first().is_some_and(|arg| arg == "--version" || arg == "-v") => {
                finish(&format!("{} {}\n", self.program, crate::VERSION))
            }
            Ok(args) => self.load(args, |name| std::env::var(name).ok()),
            Err(arg) => Err(ConfigError::new(arg.display(), "the argument is not UTF-8 text")),
        };
        loaded.unwrap_or_else(|error| {
            eprintln!("{}: {error}", self.program);
            std::process::exit(1)
        })
    }

    pub fn load(
        &self,
        args: &[String],
        env: impl Fn(&str) -> Option<String>,
    ) -> Result<Loaded<C>, ConfigError> {
        let file = args.first().filter(|arg| !arg.starts_with("--")).map(Path::new);
        let mut lines = Lines::default();
        if let Some(file) = file {
            lines.read_file(file, 0)?;
        }
        for directive in self.directives() {
            lines.lines.extend(environment_line(directive, &env)?);
        }
        for line in option_lines(&args[usize::from(file.is_some())..])? {
            lines.add(line, None, 0)?;
        }

        let file = file.and_then(|file| std::path::absolute(file).ok());
        let mut loaded = Loaded { config: C::default(), file, inert: BTreeMap::new() };
        let mut seen = HashSet::new();
        for line in lines.lines {
            self.apply(&line, &mut loaded, &mut seen).map_err(|cause| ConfigError::new(line.place, cause))?;
        }
        Ok(loaded)
    }

    fn apply(&self, line: &Line, loaded: &mut Loaded<C>, seen: &mut HashSet<&str>) -> Result<(), String> {
        let Line { name, args, .. } = line;
        if let Some(directive) = self.find(name) {
            let applied = directive.apply_line(&mut loaded.config, args, seen.insert(directive.name));
            return applied.map_err(|cause| format!("'{name}': {cause}"));
        }
        if let Some(inert) = self.inert.iter().find(|inert| *inert == name) {
            loaded.inert.insert(inert, args.join(" "));
            return Ok(());
        }
        if let Some((_, reason)) = self.refused.iter().find(|(refused, _)| refused == name) {
            return Err(format!("'{name}' is not supported: {reason}"));
        }
        let name: String = name.chars().take(64).collect();
        let hint = self.suggest(&name).map(|known| format!("; did you mean '{known}'?")).unwrap_or_default();
        Err(format!("unknown directive '{}'{hint}", name.escape_debug()))
    }
}

impl<C> Directive<C> {
    fn apply_line(&self, config: &mut C, args: &[String], first: bool) -> Result<(), String> {
        match (self.read_line, args) {
            // `--save "60 1"` means the same as `--save 60 1`.
            (Some(read_line), [only]) if only.contains(' ') => {
                let words = words::split(only.as_bytes()).map_err(|error| error.to_string())?;
                let words: Vec<String> =
                    words.iter().map(|word| String::from_utf8_lossy(word).into()).collect();
                read_line(config, &words, first)
            }
            (Some(read_line), _) => read_line(config, args, first),
            (None, [value]) => (self.set)(config, value),
            (None, [_, ..]) if self.words => (self.set)(config, &args.join(" ")),
            (None, _) => Err("wrong number of arguments".to_owned()),
        }
    }
}

fn environment_line<C>(
    directive: &Directive<C>,
    env: impl Fn(&str) -> Option<String>,
) -> Result<Option<Line>, ConfigError> {
    let direct = format!("PICKET_{}", directive.name.to_ascii_uppercase().replace('-', "_"));
    let indirect = format!("{direct}_FILE");
    let (place, value) = match (env(&direct), env(&indirect)) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => return Err(ConfigError::new(direct, format!("{indirect} is set as well"))),
        (Some(value), None) => (direct, value),
        (None, Some(path)) => match read_text(Path::new(&path)) {
            Ok(text) => (indirect, text.trim_end_matches('\n').to_owned()),
            Err(cause) => return Err(ConfigError::new(indirect, format!("{path}: {cause}"))),
        },
    };
    Ok(Some(Line { place, name: directive.name.to_owned(), args: vec![value] }))
}

fn finish(text: &str) -> ! {
    // A reader such as `head` may have left already.
    let _ = std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes());
    std::process::exit(0)
}
