//! Results: samples by row and subject, shown as Markdown with Picket's ratio to the best peer.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::rig::Subject;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Better {
    Higher,
    Lower,
}

/// What Picket aims for in a row: at least this where higher is better, at most this where lower is.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Target {
    /// A multiple of the best peer's figure.
    Ratio(f64),
    /// A figure in the table's unit.
    Figure(f64),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Table {
    /// Names the unit.
    pub title: String,
    pub better: Better,
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    pub target: Option<Target>,
    samples: Vec<(String, Vec<f64>)>,
}

impl Row {
    /// Adds a sample. `subject` is [`Subject::name`], or the name of any other peer.
    pub fn record(&mut self, subject: &str, sample: f64) -> &mut Self {
        match self.samples.iter_mut().find(|(name, _)| name == subject) {
            Some((_, samples)) => samples.push(sample),
            None => self.samples.push((subject.into(), vec![sample])),
        }
        self
    }

    pub fn aim(&mut self, target: Target) {
        self.target = Some(target);
    }

    fn median(&self, subject: &str) -> Option<f64> {
        let mut samples = self.samples.iter().find(|(name, _)| name == subject)?.1.clone();
        samples.sort_by(f64::total_cmp);
        Some(samples.get(samples.len() / 2)?.midpoint(samples[(samples.len() - 1) / 2]))
    }

    /// Picket's median over the best peer's.
    pub fn ratio(&self, better: Better) -> Option<f64> {
        let picket = Subject::Picket.name();
        let peers =
            self.samples.iter().filter(|(name, _)| name != picket).filter_map(|(name, _)| self.median(name));
        let best = peers.reduce(if better == Better::Higher { f64::max } else { f64::min })?;
        Some(self.median(picket)? / best).filter(|ratio| ratio.is_finite())
    }

    fn verdict(&self, better: Better) -> Option<String> {
        let (reached, wanted, shown) = match self.target? {
            Target::Ratio(ratio) => (self.ratio(better)?, ratio, format!("{ratio}x")),
            Target::Figure(figure) => (self.median(Subject::Picket.name())?, figure, figure.to_string()),
        };
        let (sign, met) =
            if better == Better::Higher { ('≥', reached >= wanted) } else { ('≤', reached <= wanted) };
        Some(format!("{sign} {shown}, {}", if met { "met" } else { "missed" }))
    }
}

impl Table {
    pub fn new(title: impl Into<String>, better: Better) -> Self {
        Self { title: title.into(), better, rows: Vec::new() }
    }

    /// The row of this name, added if it is new.
    pub fn row(&mut self, name: &str) -> &mut Row {
        let index = self.rows.iter().position(|row| row.name == name).unwrap_or_else(|| {
            self.rows.push(Row { name: name.into(), target: None, samples: Vec::new() });
            self.rows.len() - 1
        });
        &mut self.rows[index]
    }

    pub fn merge_into(self, results: &mut Vec<Self>) {
        let Some(earlier) = results.iter_mut().find(|table| table.title == self.title) else {
            return results.push(self);
        };
        for row in self.rows {
            let place = earlier.row(&row.name);
            *place = row;
        }
    }

    fn cells(&self) -> Vec<Vec<String>> {
        let mut subjects = Vec::new();
        for (name, _) in self.rows.iter().flat_map(|row| &row.samples) {
            if !subjects.contains(&name.as_str()) {
                subjects.push(name);
            }
        }
        let header = [""].into_iter().chain(subjects.iter().copied()).chain(["Ratio", "Target"]);
        let line = |row: &Row| {
            let figures = subjects.iter().map(|subject| row.median(subject).map(three_digits));
            let ratio = row.ratio(self.better).map(|ratio| format!("{ratio:.2}x"));
            let cells =
                [Some(row.name.clone())].into_iter().chain(figures).chain([ratio, row.verdict(self.better)]);
            cells.map(Option::unwrap_or_default).collect()
        };
        [header.map(String::from).collect()].into_iter().chain(self.rows.iter().map(line)).collect()
    }
}

fn three_digits(figure: f64) -> String {
    let (scaled, suffix) = match figure.abs() {
        1e6.. => (figure / 1e6, "M"),
        1e4.. => (figure / 1e3, "k"),
        _ => (figure, ""),
    };
    let decimals = [100.0, 10.0, 1.0].into_iter().filter(|&bound| scaled.abs() < bound).count();
    format!("{scaled:.decimals$}{suffix}")
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let better = if self.better == Better::Higher { "higher" } else { "lower" };
        writeln!(f, "### {} ({better} is better)\n", self.title)?;
        let mut lines = self.cells();
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<_> = (0..lines[0].len()).map(width).collect();
        let mut rule: Vec<_> = widths.iter().map(|&width| format!("{:->width$}", ':')).collect();
        rule[0] = "-".repeat(widths[0]);
        lines.insert(1, rule);
        for line in &lines {
            write!(f, "| {:1$} |", line[0], widths[0])?;
            for (cell, width) in line.iter().zip(&widths).skip(1) {
                write!(f, " {cell:>width$} |")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(better: Better) -> Table {
        let mut table = Table::new("Things", better);
        let row = table.row("row");
        row.record("Picket", 90.0).record("Picket", 30_000.0).record("Picket", 300.0);
        row.record("A", 100.0).record("B", 200.0).aim(Target::Ratio(1.5));
        table
    }

    #[test]
    fn the_median_is_compared_with_the_best_peer() {
        assert_eq!(table(Better::Higher).cells()[1], ["row", "300", "100", "200", "1.50x", "≥ 1.5x, met"]);
        assert_eq!(table(Better::Lower).cells()[1], ["row", "300", "100", "200", "3.00x", "≤ 1.5x, missed"]);
    }

    #[test]
    fn a_later_run_replaces_only_its_own_rows() {
        let mut results = vec![table(Better::Higher)];
        results[0].row("other").record("Picket", 1.0);
        let mut later = Table::new("Things", Better::Higher);
        later.row("row").record("Picket", 7.0);
        later.merge_into(&mut results);
        let medians: Vec<_> = results[0].rows.iter().map(|row| row.median("Picket")).collect();
        assert_eq!(medians, [Some(7.0), Some(1.0)]);
    }
}
