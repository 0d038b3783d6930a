//! Writing in EXPLAIN's formats, and adding to its output.

use crate::pg::error::guard;
use crate::pg::node::Ptr;
use crate::pg::scalar::with_payload;
use crate::pg::{Datum, sys, text};
use std::ffi::CStr;
use std::ptr::{null, null_mut};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Xml,
    Json,
    Yaml,
}

impl Format {
    /// By the name that EXPLAIN's option has for it.
    pub fn named(name: Option<&str>) -> Format {
        match name {
            Some("xml") => Format::Xml,
            Some("json") => Format::Json,
            Some("yaml") => Format::Yaml,
            _ => Format::Text,
        }
    }
}

/// Writes within an object of an EXPLAIN's output.
pub struct Printer(*mut sys::ExplainState);

impl Printer {
    /// # Safety
    /// `state` is an EXPLAIN with an open object, while the result is used.
    pub unsafe fn new(state: *mut sys::ExplainState) -> Printer {
        Printer(state)
    }

    /// What `write` prints at this indentation, to follow other members of a list or an object.
    pub fn fragment(format: Format, indent: i32, write: impl FnOnce(&Printer)) -> String {
        use sys::ExplainFormat::*;
        // SAFETY: a new state, in which one group is open and has a member.
        unsafe {
            let state = &mut *sys::NewExplainState();
            state.format = match format {
                Format::Text => EXPLAIN_FORMAT_TEXT,
                Format::Xml => EXPLAIN_FORMAT_XML,
                Format::Json => EXPLAIN_FORMAT_JSON,
                Format::Yaml => EXPLAIN_FORMAT_YAML,
            };
            (state.indent, state.grouping_stack) = (indent, sys::lappend_int(null_mut(), 1));
            write(&Printer(state));
            text::from_c((*state.str_).data).unwrap_or_default()
        }
    }

    pub fn is_text(&self) -> bool {
        // SAFETY: a valid state, here and below.
        unsafe { (*self.0).format == sys::ExplainFormat::EXPLAIN_FORMAT_TEXT }
    }

    pub fn text(&self, name: &CStr, value: &str) {
        // SAFETY: C strings, which are copied.
        unsafe { sys::ExplainPropertyText(name.as_ptr(), text::encode(value).as_ptr(), self.0) }
    }

    pub fn number(&self, name: &CStr, value: f64, decimals: i32) {
        // SAFETY: a C string, which is copied.
        unsafe { sys::ExplainPropertyFloat(name.as_ptr(), null(), value, decimals, self.0) }
    }

    /// An object in a list.
    pub fn object(&self, name: &CStr, members: impl FnOnce()) {
        self.group(name, null(), members);
    }

    /// A named list in an object.
    pub fn list(&self, name: &CStr, members: impl FnOnce()) {
        self.group(name, name.as_ptr(), members);
    }

    fn group(&self, name: &CStr, label: *const std::ffi::c_char, members: impl FnOnce()) {
        // SAFETY: C strings; the group is closed as it was opened.
        unsafe {
            sys::ExplainOpenGroup(name.as_ptr(), label, label.is_null(), self.0);
            members();
            sys::ExplainCloseGroup(name.as_ptr(), label, label.is_null(), self.0);
        }
    }
}

/// An EXPLAIN that is about to run.
pub struct ExplainCall<'a> {
    pub statement: Ptr<sys::ExplainStmt>,
    receiver: *mut sys::DestReceiver,
    run: &'a dyn Fn(*mut sys::DestReceiver),
}

#[repr(C)]
struct Collector {
    methods: sys::DestReceiver,
    rows: Vec<String>,
}

extern "C-unwind" fn nothing(_: *mut sys::DestReceiver) {}

extern "C-unwind" fn start(_: *mut sys::DestReceiver, _: i32, _: sys::TupleDesc) {}

unsafe extern "C-unwind" fn collect(slot: *mut sys::TupleTableSlot, collector: *mut sys::DestReceiver) -> bool {
    // SAFETY: EXPLAIN's rows have one value, stored as a text. This frame holds nothing to drop.
    unsafe {
        guard(|| {
            sys::slot_getallattrs(slot);
            (*collector.cast::<Collector>()).rows.push(with_payload(*(*slot).tts_values, text::decode));
        });
    }
    true
}

impl<'a> ExplainCall<'a> {
    /// # Safety
    /// `receiver` is the statement's, and `run` runs the statement for a receiver.
    pub unsafe fn new(
        statement: Ptr<sys::ExplainStmt>,
        receiver: *mut sys::DestReceiver,
        run: &'a dyn Fn(*mut sys::DestReceiver),
    ) -> ExplainCall<'a> {
        ExplainCall { statement, receiver, run }
    }

    pub fn run(&self) {
        (self.run)(self.receiver);
    }

    /// Runs it, and returns its rows without sending them: the lines of a text, or else one document.
    pub fn rows(&self) -> Vec<String> {
        let methods = sys::DestReceiver {
            receiveSlot: Some(collect),
            rStartup: Some(start),
            rShutdown: Some(nothing),
            rDestroy: Some(nothing),
            mydest: sys::CommandDest::DestNone,
        };
        let mut collector = Collector { methods, rows: Vec::new() };
        (self.run)((&raw mut collector).cast());
        collector.rows
    }

    pub fn send(&self, rows: &[String]) {
        // SAFETY: the sequence that EXPLAIN itself follows.
        unsafe {
            let output = sys::begin_tup_output_tupdesc(
                self.receiver,
                sys::ExplainResultDesc(self.statement.raw()),
                &raw const sys::TTSOpsVirtual,
            );
            for row in rows {
                let mut value = Datum::from(sys::cstring_to_text(text::encode(row).as_ptr()));
                let mut null = false;
                sys::do_tup_output(output, &raw mut value, &raw mut null);
            }
            sys::end_tup_output(output);
        }
    }
}
