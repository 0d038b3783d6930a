//! What a plan carries along for us, through the plan cache and to parallel workers.
//!
//! A plan has no field for extensions. So it gets a last entry in its range table, of a kind that
//! nothing reads. PostgreSQL copies all of such an entry, and sends only its name to a worker.

use super::plan::Statement;
use super::query::Query;
use crate::pg::c::lappend_int;
use crate::pg::node::{Node, Ptr, cells};
use crate::pg::sys;
use std::ffi::CStr;
use std::ptr::null_mut;

/// An entry of that kind, with a name.
pub fn entry(name: &CStr) -> *mut sys::RangeTblEntry {
    // SAFETY: a zeroed entry with these fields is valid. The name is copied.
    unsafe {
        let entry = sys::palloc0(size_of::<sys::RangeTblEntry>()).cast::<sys::RangeTblEntry>();
        ((*entry).type_, (*entry).rtekind) = (sys::NodeTag::T_RangeTblEntry, sys::RTEKind::RTE_RESULT);
        (*entry).eref = sys::makeAlias(name.as_ptr(), null_mut());
        entry
    }
}

impl Statement {
    pub fn attach(self, query: Query, nodes: Option<Node>, numbers: &[u32]) {
        let entry = entry(c"lpbound");
        // SAFETY: the statement is new, and the query and the nodes are in its memory.
        unsafe {
            (*entry).subquery = query.raw();
            (*entry).values_lists = nodes.map_or(null_mut(), |nodes| nodes.raw().cast());
            let append = || numbers.iter().fold(null_mut(), |list, &number| lappend_int(list, number as i32));
            (*entry).coltypmods = sys::ffi::pg_guard_ffi_boundary(append);
            (*self.raw()).rtable = sys::lappend(self.rtable, entry.cast());
        }
    }

    /// The last entry of the range table, if it may be ours.
    pub fn last_entry(self) -> Option<Ptr<sys::RangeTblEntry>> {
        // SAFETY: a list of range table entries.
        let entry = unsafe { Ptr::new(cells(self.rtable).last()?.ptr_value.cast::<sys::RangeTblEntry>()) }?;
        (entry.rtekind == sys::RTEKind::RTE_RESULT).then_some(entry)
    }

    pub fn attached<const COUNT: usize>(self) -> Option<(Query, Option<Node>, [u32; COUNT])> {
        let entry = self.last_entry()?;
        // SAFETY: null, or the list of integers that `attach` made.
        let numbers: &[sys::ListCell; COUNT] = unsafe { cells(entry.coltypmods) }.try_into().ok()?;
        // SAFETY: as above.
        let numbers = numbers.each_ref().map(|cell| unsafe { cell.int_value } as u32);
        // SAFETY: null, or the list that `attach` was given.
        Some((entry.subquery()?, unsafe { Node::new(entry.values_lists.cast()) }, numbers))
    }

    /// Lets [`Self::forget_tagged`] find this plan in the plan cache. It seems to use a function with this hash.
    pub fn tag(self, tag: u32) {
        // SAFETY: adds a new node to a new statement.
        unsafe {
            let item = sys::palloc(size_of::<sys::PlanInvalItem>()).cast::<sys::PlanInvalItem>();
            item.write(sys::PlanInvalItem {
                type_: sys::NodeTag::T_PlanInvalItem,
                cacheId: sys::SysCacheIdentifier::PROCOID as i32,
                hashValue: tag,
            });
            (*self.raw()).invalItems = sys::lappend(self.invalItems, item.cast());
        }
    }

    /// Makes this session plan again a cached statement that has this tag.
    pub fn forget_tagged(tag: u32) {
        // SAFETY: only marks cached things as invalid.
        unsafe { sys::CallSyscacheCallbacks(sys::SysCacheIdentifier::PROCOID as i32, tag) }
    }
}
