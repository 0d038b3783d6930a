//! What the node does whose rows would go to the client, or to the node that writes them.
//!
//! SAFETY: as in the parent module. `next` gives that node's next row.

use super::probe::{exec_held, probe};
use super::{Meter, command};
use crate::pg::memory;
use crate::trial::executor::given::Given;
use crate::trial::executor::hold::Hold;
use crate::trial::executor::race::State;
use crate::trial::executor::task::Stop;
use crate::trial::executor::{Node, Slot, is_row};
use std::ptr::null_mut;

/// About the bytes that a held row takes beside its values.
const ROW_OVERHEAD: usize = 40;

impl Meter<'_> {
    /// Under `watch`: gives the next row at once. The plan is kept where [`Self::hold_rows`] would have kept it.
    pub(super) unsafe fn count_row(&self, node: Node, next: impl Fn() -> Slot) -> Slot {
        // Triggers may have run since the last row.
        self.command.set(Some(command()));
        // SAFETY: see the module's comment.
        unsafe {
            if !self.has_begun.replace(true) && self.terms.ask_by == 0 {
                self.pause_or_stop(Stop::Jump, null_mut());
            }
            let slot = next();
            let rows = (*probe(node).0).given;
            let bytes = rows as usize * ((*(*node).plan).plan_width as usize + ROW_OVERHEAD);
            let has_all = rows == self.most_rows;
            if !is_row(slot) || has_all || bytes >= memory::work_bytes() {
                self.is_suspended.set(self.may_hold(slot) && has_all && self.terms.given.is_some());
                self.keep();
            }
            slot
        }
    }

    /// Whether it is a row of a plan that can still be dropped.
    unsafe fn may_hold(&self, slot: Slot) -> bool {
        // SAFETY: null or a node's slot.
        unsafe { is_row(slot) && self.race.is(State::Open) }
    }

    /// Holds rows for as long as it may, and returns what comes after them: a row or the end.
    unsafe fn fill(&self, hold: *mut Hold, node: Node, next: impl Fn() -> Slot) -> Slot {
        // SAFETY: see the module's comment. Nothing else uses the hold while a row is added.
        unsafe {
            let mut slot = next();
            while self.may_hold(slot) && (*hold).rows() + 1 < self.most_rows && (*hold).bytes() < memory::work_bytes() {
                (*hold).add(slot, (*node).state);
                slot = next();
            }
            let mut room_in_file = (self.terms.spills * (*hold).rows() as f64) as u64;
            while self.may_hold(slot) && room_in_file > 0 {
                (*hold).spill(slot, (*node).state);
                room_in_file -= 1;
                slot = next();
            }
            slot
        }
    }

    /// Holds the node's rows until the plan is kept, and gives the first.
    pub(super) unsafe fn hold_rows(&self, node: Node, next: impl Fn() -> Slot) -> Slot {
        self.has_begun.set(true);
        self.command.set(self.command.get().or(Some(command())));
        // SAFETY: see the module's comment.
        unsafe {
            if self.terms.ask_by == 0 {
                self.pause_or_stop(Stop::Jump, null_mut());
            }
            let hold = &raw mut (*self.held.as_ptr()).rows;
            let last = self.fill(hold, node, next);
            let has_all = self.may_hold(last) && (*hold).rows() + 1 == self.most_rows;
            let may_go_on = self.terms.given.is_some_and(Given::has_room) && self.command.get() == Some(command());
            self.is_suspended.set(has_all && may_go_on);
            self.is_finished.set(has_all || (!is_row(last) && self.race.is(State::Open)));
            // That has no effect if another process has dropped the plan. The jump then sees to it that no held row is given.
            self.keep();
            (*hold).last = self.pause_or_stop(Stop::Jump, last);
            (*self.held.as_ptr()).is_replaying = true;
            (*node).ExecProcNode = Some(exec_held);
            exec_held(node)
        }
    }
}
