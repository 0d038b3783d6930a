//! Whether a query would still mean the same if it were planned now.
//!
//! A cursor is read long after it starts, and other sessions change the schema at any time. A partition
//! or a unique index that is newer than the snapshot, or another search path for an inlined function,
//! could give a second plan other rows than the first.

use crate::pg::running::execution::Execution;
use crate::pg::{Oid, lookup};
use std::cell::RefCell;

const RECENT_CHANGES: usize = 1024;
const RECENT_STARTS: usize = 16;

/// What an execution started under.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Circumstances {
    user: Oid,
    search_path: u64,
    relation_changes: usize,
    function_changes: u64,
}

struct History {
    /// The relations that have changed, in a ring. An invalid one stands for all.
    relations: [Oid; RECENT_CHANGES],
    relation_changes: usize,
    function_changes: u64,
    /// The addresses of the executions that started last, in a ring.
    starts: [Option<(usize, Circumstances)>; RECENT_STARTS],
    next_start: usize,
}

thread_local! {
    static HISTORY: RefCell<History> = const {
        RefCell::new(History { relations: [Oid::INVALID; RECENT_CHANGES], relation_changes: 0, function_changes: 0, starts: [None; RECENT_STARTS], next_start: 0 })
    };
}

/// Called with an invalid OID when any relation may have changed.
pub fn note_relation_change(relation: Oid) {
    HISTORY.with_borrow_mut(|history| {
        history.relations[history.relation_changes % RECENT_CHANGES] = relation;
        history.relation_changes += 1;
    });
}

pub fn note_function_change() {
    HISTORY.with_borrow_mut(|history| history.function_changes += 1);
}

impl Circumstances {
    fn now() -> Circumstances {
        let (relation_changes, function_changes) =
            HISTORY.with_borrow(|history| (history.relation_changes, history.function_changes));
        Circumstances {
            user: lookup::current_user(),
            search_path: lookup::search_path_hash(),
            relation_changes,
            function_changes,
        }
    }

    pub fn note_start(execution: Execution) {
        let start = Some((execution.address(), Circumstances::now()));
        HISTORY.with_borrow_mut(|history| {
            // An earlier execution with this address has ended.
            let earlier =
                history.starts.iter().position(|start| start.is_some_and(|start| start.0 == execution.address()));
            history.next_start = (history.next_start + usize::from(earlier.is_none())) % RECENT_STARTS;
            history.starts[earlier.unwrap_or(history.next_start)] = start;
        });
    }

    /// `None` if many others have started since.
    pub fn at_start(execution: Execution) -> Option<Circumstances> {
        HISTORY.with_borrow(|history| {
            Some(history.starts.iter().flatten().find(|start| start.0 == execution.address())?.1)
        })
    }

    /// Whether nothing has changed on which a plan over these relations depends.
    pub fn holds_for(self, relations: impl Iterator<Item = Oid> + Clone) -> bool {
        let now = Circumstances::now();
        let is_ours = |changed: Oid| changed == Oid::INVALID || relations.clone().any(|relation| relation == changed);
        let mut changes = self.relation_changes..now.relation_changes;
        Circumstances { relation_changes: self.relation_changes, ..now } == self
            && changes.len() <= RECENT_CHANGES
            && HISTORY.with_borrow(|history| !changes.any(|at| is_ours(history.relations[at % RECENT_CHANGES])))
    }
}
