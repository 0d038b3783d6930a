//! The tables that a statement updates, and their columns that it may change.

use super::execution::Execution;
use crate::pg::Oid;
use crate::pg::node::{cells, members};
use crate::pg::sys::{self, CmdType};

/// A table that a running statement has open to write.
#[derive(Clone, Copy)]
pub struct Target(Execution, *mut sys::ResultRelInfo);

impl Execution {
    /// Whether it may update rows. It is quick.
    #[inline]
    pub fn may_update(self) -> bool {
        let top = self.statement().planTree();
        // SAFETY: the cast follows the tag.
        let upserts = top.type_ == sys::NodeTag::T_ModifyTable
            && unsafe { (*top.raw().cast::<sys::ModifyTable>()).onConflictAction }
                == sys::OnConflictAction::ONCONFLICT_UPDATE;
        upserts
            || matches!(self.operation, CmdType::CMD_UPDATE | CmdType::CMD_MERGE)
            || self.statement().hasModifyingCTE
    }

    /// For one that has been started. They are not to be kept while it runs.
    pub fn targets(self) -> impl Iterator<Item = Target> {
        // SAFETY: a list of result relations.
        let all = unsafe { cells((*self.estate).es_opened_result_relations) };
        // SAFETY: as above.
        all.iter().map(move |cell| Target(self, unsafe { cell.ptr_value }.cast()))
    }
}

impl Target {
    fn relation<'a>(self) -> &'a sys::RelationData {
        // SAFETY: it is open until the execution ends.
        unsafe { &*(*self.1).ri_RelationDesc }
    }

    pub fn table(self) -> Oid {
        self.relation().rd_id
    }

    /// The updates that the heap has counted there in this transaction and its open subtransactions.
    pub fn updated_rows(self) -> u64 {
        // SAFETY: an open table. It has null or its counts, with one part for each level that has written it.
        unsafe {
            // A cache entry that has been built anew finds the transaction's counts only at its first use.
            if self.relation().pgstat_enabled && self.relation().pgstat_info.is_null() {
                sys::pgstat_assoc_relation((*self.1).ri_RelationDesc);
            }
            let innermost = self.relation().pgstat_info.as_ref().and_then(|counts| counts.trans.as_ref());
            std::iter::successors(innermost, |level| level.upper.as_ref())
                .map(|level| level.tuples_updated as u64)
                .sum()
        }
    }

    /// The columns that an update may change, generated ones included. `None` if a trigger may change any.
    pub fn changed_columns(self) -> Option<impl Iterator<Item = i16>> {
        // SAFETY: valid states. The set is numbered from the first system column on.
        unsafe {
            let has_trigger = (*self.1).ri_TrigDesc.as_ref().is_some_and(|triggers| triggers.trig_update_before_row);
            let columns = (!has_trigger).then(|| sys::ExecGetAllUpdatedCols(self.1, self.0.estate))?;
            Some(members(columns).map(|bit| (bit as i32 + sys::FirstLowInvalidHeapAttributeNumber) as i16))
        }
    }
}
