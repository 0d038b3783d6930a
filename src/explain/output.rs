//! Changing the finished output of an EXPLAIN.

use crate::pg::running::explain::{Format, Printer};
use std::time::Duration;

pub struct Output {
    pub format: Format,
    /// The lines of a text, or else one document.
    pub rows: Vec<String>,
}

impl Output {
    /// Adds properties to the last query.
    pub fn add_to_query(&mut self, write: impl FnOnce(&Printer)) {
        match self.format {
            Format::Text => {
                let summary = self.rows.iter().rposition(|row| row.starts_with("Planning Time: "));
                self.insert_lines(summary.unwrap_or(self.rows.len()), write);
            }
            Format::Xml => self.insert_before("  </Query>", 2, write),
            Format::Json => self.insert_before("\n  }", 2, write),
            Format::Yaml => self.insert_before("", 1, write),
        }
    }

    /// Adds an object to the list of queries.
    pub fn add_after_query(&mut self, write: impl FnOnce(&Printer)) {
        match self.format {
            Format::Text => self.insert_lines(self.rows.len(), write),
            Format::Xml => self.insert_before("</explain>", 1, write),
            Format::Json => self.insert_before("\n]", 1, write),
            Format::Yaml => self.insert_before("", 0, write),
        }
    }

    fn insert_lines(&mut self, at: usize, write: impl FnOnce(&Printer)) {
        self.rows.splice(at..at, Printer::fragment(self.format, 0, write).lines().map(String::from));
    }

    fn insert_before(&mut self, ending: &str, indent: i32, write: impl FnOnce(&Printer)) {
        if let Some((at, document)) =
            self.rows.last_mut().and_then(|document| Some((document.rfind(ending)?, document)))
        {
            document.insert_str(at, &Printer::fragment(self.format, indent, write));
        }
    }

    /// Takes from the execution time what only EXPLAIN has caused.
    pub fn shorten_execution(&mut self, overhead: Duration) -> Option<()> {
        let label = match self.format {
            Format::Text | Format::Yaml => "Execution Time: ",
            Format::Xml => "<Execution-Time>",
            Format::Json => "\"Execution Time\": ",
        };
        let row = self.rows.last_mut()?;
        // A plan's own lines may quote anything, but none of them begins so.
        let start =
            row.rfind(label).filter(|&at| row[..at].trim_end_matches(' ').chars().last().is_none_or(|c| c == '\n'))?
                + label.len();
        let end =
            row[start..].find(|c: char| !c.is_ascii_digit() && c != '.').map_or(row.len(), |length| start + length);
        let milliseconds = row[start..end].parse::<f64>().ok()? - 1e3 * overhead.as_secs_f64();
        row.replace_range(start..end, &format!("{:.3}", milliseconds.max(0.0)));
        Some(())
    }
}
