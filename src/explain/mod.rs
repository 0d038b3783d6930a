//! What EXPLAIN says of bounds and of the trial.
//!
//! PostgreSQL has no hook for that on every version, nor for every EXPLAIN. So the executor's hooks
//! leave what they know in the current [`Explaining`], and it is added to the finished output.

mod cause;
pub mod logged;
mod notes;
mod output;

pub(crate) use cause::reasons;
pub use cause::{Cause, clipped};
pub use notes::{JoinNote, TrialNote};

use crate::pg::compat::ANNOTATES_NODES;
use crate::pg::node::Ptr;
use crate::pg::planning::plan::Plan;
use crate::pg::running::explain::{ExplainCall, Format, Printer};
use crate::settings::{EXPLAIN, MODE, Mode};
use output::Output;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

/// A running EXPLAIN.
#[derive(Default)]
pub struct Explaining {
    /// Whether each join's native estimate and bound were asked for.
    pub wants_joins: bool,
    pub joins: RefCell<Vec<JoinNote>>,
    pub trial: Cell<Option<TrialNote>>,
    /// The time that finding all this took while the execution's clock ran.
    pub overhead: Cell<Duration>,
}

thread_local!(static CURRENT: RefCell<Option<Rc<Explaining>>> = const { RefCell::new(None) });

pub fn current() -> Option<Rc<Explaining>> {
    CURRENT.with_borrow(Option::clone)
}

/// Called to run an EXPLAIN. `fallback` says what there is to say of a statement that has had no trial, and has taken some time.
pub fn run(call: &ExplainCall, fallback: fn(Duration) -> Option<TrialNote>) {
    struct Restore(Option<Rc<Explaining>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }
    let option = |name: &str| call.statement.options().filter(|option| option.defname() == name).last();
    let wants_joins = EXPLAIN.get() || (ANNOTATES_NODES && option("lpbound").is_some_and(Ptr::is_on));
    let explaining =
        (wants_joins || MODE.get() != Mode::Off).then(|| Rc::new(Explaining { wants_joins, ..Explaining::default() }));
    let _restore = Restore(CURRENT.replace(explaining.clone()));
    let Some(explaining) = explaining else { return call.run() };

    let start = Instant::now();
    let rows = call.rows();
    let time = option("analyze").filter(|option| option.is_on()).map(|_| start.elapsed());
    let format = Format::named(option("format").map(|option| option.text()).as_deref());
    let mut output = Output { format, rows };
    output.shorten_execution(explaining.overhead.get());
    if let Some(trial) = explaining.trial.get().or_else(|| fallback(time?)) {
        let is_on = |name: &str| option(name).is_none_or(Ptr::is_on);
        let trial = TrialNote {
            steps: trial.steps.filter(|_| is_on("costs")),
            time: trial.time.filter(|_| is_on("timing")),
            ..trial
        };
        output.add_to_query(|printer| trial.print(printer));
    }
    if wants_joins && !ANNOTATES_NODES {
        output.add_after_query(|printer| notes::print_list(&explaining.joins.borrow(), printer));
    }
    call.send(&output.rows);
}

/// Called for each node that is printed, where PostgreSQL has a hook for that.
pub fn annotate(node: Plan, printer: &Printer) {
    let note = current()
        .and_then(|explaining| explaining.joins.borrow().iter().rfind(|note| note.node == node.address()).cloned());
    if let Some(note) = note {
        note.print_figures("", printer);
    }
}
