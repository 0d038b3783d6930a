//! Adds the trial to the plan that `auto_explain` logs. That has no hook, so its message is changed on the way to the log.

use super::TrialNote;
use crate::pg::running::explain::{Format, Printer};
use crate::pg::xact;
use std::cell::RefCell;

/// The format string of its message.
pub const MESSAGE: &[u8] = b"duration: %.3f ms  plan:\n%s";

// The text for the plan that is about to be logged, and the ending of the message that it goes before.
thread_local!(static EXPECTED: RefCell<Option<(String, &'static str)>> = const { RefCell::new(None) });

/// Takes the note back when it is dropped.
pub struct Expecting;

impl Drop for Expecting {
    fn drop(&mut self) {
        let _ = EXPECTED.try_with(RefCell::take);
    }
}

/// Called when an execution has finished, which `auto_explain` will log as it ends.
pub fn expect(note: TrialNote) -> Expecting {
    let format = Format::named(xact::optional_setting(c"auto_explain.log_format").as_deref());
    let fragment = |indent: i32| Printer::fragment(format, indent, |printer| note.print(printer));
    EXPECTED.set(Some(match format {
        Format::Text => (format!("\n{}", fragment(0).trim_end()), ""),
        Format::Xml => (fragment(1), "</explain>"),
        Format::Json => (fragment(1), "\n}"),
        Format::Yaml => (fragment(0), ""),
    }));
    Expecting
}

/// Such a message with the trial, if one is expected.
pub fn completed(message: &[u8]) -> Option<Vec<u8>> {
    let (text, ending) = EXPECTED.try_with(RefCell::take).ok()??;
    Some([message.strip_suffix(ending.as_bytes())?, text.as_bytes(), ending.as_bytes()].concat())
}
