//! Which transactions have written and deleted the rows of a heap.

use crate::pg::snapshot::Visibility;
use crate::pg::storage::table::Table;
use crate::pg::{check_interrupts, sys};
use std::mem::offset_of;

/// The bytes of one version of a row, with its header.
#[derive(Clone, Copy)]
pub struct Version<'a>(&'a [u8]);

impl<'a> Version<'a> {
    fn field<const SIZE: usize>(self, offset: usize) -> [u8; SIZE] {
        *self.0[offset..].first_chunk().expect("a header")
    }

    /// Its `xmin`. Freezing leaves that as it is, so it may be of an earlier round of the 32-bit IDs.
    pub fn writer(self) -> u32 {
        u32::from_ne_bytes(self.field(offset_of!(sys::HeapTupleFields, t_xmin)))
    }

    /// Whether some transaction may have deleted or updated it.
    pub fn may_be_replaced(self) -> bool {
        let deleter = u32::from_ne_bytes(self.field(offset_of!(sys::HeapTupleFields, t_xmax)));
        let flags = u16::from_ne_bytes(self.field(offset_of!(sys::HeapTupleHeaderData, t_infomask)));
        deleter != 0 && u32::from(flags) & (sys::HEAP_XMAX_INVALID | sys::HEAP_XMAX_LOCK_ONLY) == 0
    }

    /// Which of its columns are NULL, and the values of the others. They are the same on a standby.
    pub fn content(self) -> &'a [u8] {
        &self.0[offset_of!(sys::HeapTupleHeaderData, t_bits)..]
    }
}

impl Table {
    /// Visits at least the visible rows of a heap, in the order of their places.
    pub fn each_version(&self, visibility: &Visibility, mut visit: impl FnMut(Version)) {
        assert!(self.is_heap());
        self.each_page(visibility, |page, rows| {
            check_interrupts();
            rows.iter().for_each(|&[offset, length]| visit(Version(&page[offset as usize..][..length as usize])));
        });
    }
}
