//! Results as text for people, or as JSON for programs.

use std::fmt::{self, Display};
use std::io::{self, Write};

use serde::Serialize;

#[derive(clap::Args)]
pub struct Output {
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
}

impl Output {
    /// Prints `text`, or with `--json` prints `value` on one line.
    pub fn result(&self, value: &impl Serialize, text: impl Display) {
        let text =
            if self.json { serde_json::json!(value).to_string() } else { printable(&text.to_string()) };
        // A reader such as `head` may have left already.
        let _ = writeln!(io::stdout(), "{}", text.trim_end());
    }

    /// Says how the work is going, on standard error.
    pub fn progress(&self, text: impl Display) {
        let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
    }

    pub fn error(&self, message: &str) {
        if self.json {
            self.result(&serde_json::json!({ "error": message }), "");
        }
        self.progress(format_args!("picket: {message}"));
    }
}

/// Names and messages come from other machines, and must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(|character: char| character.is_control() && character != '\n', "\u{FFFD}")
}

/// Left-aligned columns under a header.
pub struct Table<const N: usize>(Vec<[String; N]>);

impl<const N: usize> Table<N> {
    pub fn new(header: [&str; N]) -> Self {
        Self(vec![header.map(String::from)])
    }

    pub fn row(&mut self, cells: [String; N]) {
        self.0.push(cells);
    }
}

impl<const N: usize> Display for Table<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: [usize; N] = std::array::from_fn(width);
        for row in &self.0 {
            let line: String =
                row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

/// `1 shard`, `3 shards`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
