//! The table that describes a server's directives.

/// Who may change a directive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// `CONFIG SET` may.
    Live,
    /// `CONFIG SET` may, where `enable-protected-configs` allows it.
    Protected,
    /// Read at start-up; `CONFIG GET` shows it.
    Startup,
    /// Read at start-up; `CONFIG GET` does not show it and `CONFIG REWRITE` leaves its lines alone.
    FileOnly,
}

type Setter<C> = fn(&mut C, &str) -> Result<(), String>;

/// Takes one line's arguments, and whether it is the first line of this directive.
type LineReader<C> = fn(&mut C, &[String], bool) -> Result<(), String>;

/// One setting of the configuration type `C`. Most are made by [`directive!`](crate::directive).
pub struct Directive<C> {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub summary: &'static str,
    pub access: Access,
    /// Its value never appears in a log, an error, `MONITOR` or `SLOWLOG`.
    pub secret: bool,
    /// Its value is several words, which a file may give unquoted.
    pub words: bool,
    pub get: fn(&C) -> String,
    pub set: Setter<C>,
    pub(super) read_line: Option<LineReader<C>>,
}

/// A [`Directive`] for one field: `directive!("port", Config.net.port, Int(0, 65535), "The TCP port.")`.
#[macro_export]
macro_rules! directive {
    ($name:literal, $config:ident $(. $field:ident)+, $syntax:expr, $summary:expr $(,)?) => {
        $crate::config::Directive::<$config>::new(
            $name,
            |config| $crate::config::Syntax::show(&$syntax, &config$(.$field)+),
            |config, text| $crate::config::Syntax::parse(&$syntax, text).map(|value| config$(.$field)+ = value),
            $summary,
        )
    };
}

impl<C> Directive<C> {
    pub const fn new(
        name: &'static str,
        get: fn(&C) -> String,
        set: Setter<C>,
        summary: &'static str,
    ) -> Self {
        let access = Access::Live;
        Self { name, aliases: &[], summary, access, secret: false, words: false, get, set, read_line: None }
    }

    /// A directive whose lines each add something, such as `user`.
    pub const fn file_only(name: &'static str, read_line: LineReader<C>, summary: &'static str) -> Self {
        let directive = Self::new(name, |_| String::new(), |_, _| Err("can't be set".to_owned()), summary);
        Self { access: Access::FileOnly, ..directive.lines(read_line) }
    }

    pub const fn aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    pub const fn startup(self) -> Self {
        Self { access: Access::Startup, ..self }
    }

    pub const fn protected(self) -> Self {
        Self { access: Access::Protected, ..self }
    }

    pub const fn secret(self) -> Self {
        Self { secret: true, ..self }
    }

    pub const fn words(self) -> Self {
        Self { words: true, ..self }
    }

    /// At start-up its lines add up, as `save`'s do, in place of the last one winning.
    pub const fn lines(self, read_line: LineReader<C>) -> Self {
        Self { read_line: Some(read_line), words: true, ..self }
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<C> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }
}

/// Everything that one program's configuration may say.
pub struct Schema<C: 'static> {
    pub program: &'static str,
    pub about: &'static str,
    /// Directives under the heading that the manual gives them.
    pub tables: &'static [(&'static str, &'static [Directive<C>])],
    /// Redis's directives that mean nothing here. Each is accepted with a warning.
    pub inert: &'static [&'static str],
    /// Redis's directives that cannot be ignored without losing data or opening access, with the reason.
    pub refused: &'static [(&'static str, &'static str)],
}

impl<C: Default> Schema<C> {
    pub fn directives(&self) -> impl Iterator<Item = &'static Directive<C>> + use<C> {
        self.tables.iter().flat_map(|(_, table)| table.iter())
    }

    pub fn find(&self, name: &str) -> Option<&'static Directive<C>> {
        self.directives().find(|directive| directive.names().any(|known| known.eq_ignore_ascii_case(name)))
    }

    pub(super) fn suggest(&self, name: &str) -> Option<&'static str> {
        let names = self.directives().flat_map(Directive::names).chain(self.inert.iter().copied());
        let (distance, nearest) =
            names.map(|known| (strsim::damerau_levenshtein(name, known), known)).min()?;
        (distance <= 1 + name.len() / 5).then_some(nearest)
    }

    pub(super) fn usage(&self) -> String {
        let Self { program, about, .. } = self;
        let mut text = format!("{about}\n\nUsage: {program} [config-file] [--directive value ...]\n");
        text +=
            "A directive can also come from PICKET_<DIRECTIVE>, or from the file PICKET_<DIRECTIVE>_FILE.\n";
        for (heading, table) in self.tables {
            text += &format!("\n{heading}:\n");
            text.extend(table.iter().map(|row| format!("  --{:<32} {}\n", row.name, row.summary)));
        }
        text
    }

    /// The manual's tables of directives, in Markdown.
    pub fn reference(&self) -> String {
        let (defaults, mut text) = (C::default(), String::new());
        for (heading, table) in self.tables {
            text += &format!(
                "\n## {heading}\n\n| Directive | Default | `CONFIG SET` | Meaning |\n|---|---|---|---|\n"
            );
            for row in *table {
                let names: Vec<String> = row.names().map(|name| format!("`{name}`")).collect();
                let default = Some((row.get)(&defaults)).filter(|value| !value.is_empty());
                let default = default.map(|value| format!("`{value}`")).unwrap_or_default();
                let settable = match row.access {
                    Access::Live => "yes",
                    Access::Protected => "protected",
                    Access::Startup | Access::FileOnly => "no",
                };
                text += &format!("| {} | {default} | {settable} | {} |\n", names.join(", "), row.summary);
            }
        }
        text
    }
}
