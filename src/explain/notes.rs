//! The facts that EXPLAIN adds, and their wording.

use super::cause::Cause;
use crate::pg::running::explain::Printer;
use std::time::Duration;

#[derive(Clone)]
pub struct JoinNote {
    /// The address of its node in the plan.
    pub node: usize,
    pub relations: String,
    pub native: f64,
    pub bound: Option<f64>,
}

impl JoinNote {
    /// In text, they follow `heading`.
    pub(super) fn print_figures(&self, heading: &str, printer: &Printer) {
        if printer.is_text() {
            let bound = self.bound.map_or_else(|| String::from("none"), |bound| bound.to_string());
            return printer.text(c"lpbound", &format!("{heading}native={} bound={bound}", self.native));
        }
        printer.number(c"Native Rows", self.native, 0);
        if let Some(bound) = self.bound {
            printer.number(c"Bound Rows", bound, 0);
        }
    }
}

pub(super) fn print_list(notes: &[JoinNote], printer: &Printer) {
    let print = |note: &JoinNote| {
        if !printer.is_text() {
            printer.text(c"Relations", &note.relations);
        }
        note.print_figures(&format!("join of {}: ", note.relations), printer);
    };
    let all = || notes.iter().for_each(|note| printer.object(c"Join", || print(note)));
    printer.object(c"lpbound", || printer.list(c"Joins", all));
}

/// What the trial will do with PostgreSQL's plan, or has done.
#[derive(Clone, Copy)]
pub struct TrialNote {
    pub(super) fate: &'static str,
    pub(super) cause: Option<Cause>,
    /// Its budget, or the work that it did.
    pub(super) steps: Option<u64>,
    pub(super) time: Option<Duration>,
    /// The kind of the plan that has taken its place, if that is of a rewritten query.
    pub(super) rewrite: Option<&'static str>,
}

impl TrialNote {
    fn new(fate: &'static str) -> TrialNote {
        TrialNote { fate, cause: None, steps: None, time: None, rewrite: None }
    }

    pub fn runs_first(budget: u64) -> TrialNote {
        TrialNote { steps: Some(budget), ..TrialNote::new("runs first") }
    }

    pub fn runs_alone(cause: Cause) -> TrialNote {
        TrialNote::new("runs alone").since(cause)
    }

    pub fn skipped() -> TrialNote {
        TrialNote::new("skipped")
    }

    pub fn since(self, cause: Cause) -> TrialNote {
        TrialNote { cause: Some(cause), ..self }
    }

    pub fn kept() -> TrialNote {
        TrialNote::new("kept")
    }

    pub fn dropped(steps: u64, time: Duration) -> TrialNote {
        TrialNote { steps: Some(steps), time: Some(time), ..TrialNote::new("dropped") }
    }

    pub fn for_rewrite(self, rewrite: Option<&'static str>) -> TrialNote {
        TrialNote { rewrite, ..self }
    }

    pub(super) fn print(&self, printer: &Printer) {
        self.print_fate(printer);
        if let Some(cause) = &self.cause {
            for (name, text) in [(c"Trial Detail", &cause.detail[..]), (c"Trial Hint", cause.hint)] {
                if !text.is_empty() {
                    printer.text(name, text);
                }
            }
        }
        if let Some(rewrite) = self.rewrite {
            printer.text(c"Rewrite", rewrite);
        }
    }

    fn print_fate(&self, printer: &Printer) {
        let milliseconds = self.time.map(|time| 1e3 * time.as_secs_f64());
        if printer.is_text() {
            let steps = self.steps.map(|steps| format!("steps={steps}"));
            let figures: Vec<String> =
                steps.into_iter().chain(milliseconds.map(|time| format!("time={time:.3} ms"))).collect();
            let other = if self.fate == "runs first" { ", and a different plan stands by" } else { "" };
            let ending = match self.cause {
                Some(cause) => format!(", since {}", cause.reason),
                None if figures.is_empty() => String::new(),
                None => format!(" ({})", figures.join(" ")),
            };
            return printer.text(c"Trial", &format!("PostgreSQL's plan {}{ending}{other}", self.fate));
        }
        printer.text(c"Trial", self.fate);
        if let Some(cause) = self.cause {
            printer.text(c"Trial Reason", cause.reason);
        }
        if let Some(steps) = self.steps {
            printer.number(c"Trial Steps", steps as f64, 0);
        }
        if let Some(time) = milliseconds {
            printer.number(c"Trial Time", time, 3);
        }
    }
}
