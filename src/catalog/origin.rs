//! What statistics describe, and how far the table has moved from that.

use crate::pg::lookup::Class;
use crate::pg::storage::activity;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys, xact};

/// The state of a table when its collection began.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub table: Oid,
    /// TRUNCATE and every rewrite give a table a new file.
    file: u64,
    pub time: i64,
    pub pages: u64,
    writes: u64,
    deletes: u64,
    /// Zeros if writes were not being counted.
    epoch: [u64; 3],
}

/// What the server has counted since a collection.
#[derive(Clone, Copy, Debug)]
pub struct Changes {
    /// Rows inserted or updated.
    pub writes: u64,
    pub deletes: u64,
    /// False where the counts may miss some: on a standby, after a crash or a reset, and for a foreign table.
    pub complete: bool,
}

impl Changes {
    /// Whether the statistics still describe the table exactly, if that is known.
    pub fn is_fresh(&self) -> Option<bool> {
        self.complete.then_some(self.writes + self.deletes == 0)
    }
}

impl Origin {
    /// Must be read before the scan's snapshot is taken, so that every write that the scan misses
    /// is counted later.
    pub fn now(table: &Table) -> Origin {
        // Until other sessions see this one's own counts, the totals look to them as if they had been reset.
        activity::report_promptly();
        let (class, (lost_writes, lost_deletes)) = (table.class(), activity::superseded(table));
        Origin {
            table: class.oid,
            file: class.relfilenode.to_u32().into(),
            time: xact::now(),
            pages: table.pages(),
            epoch: activity::epoch().filter(|_| class.kind() != sys::RELKIND_FOREIGN_TABLE).unwrap_or_default(),
            writes: activity::writes(class.oid).saturating_sub(lost_writes),
            deletes: activity::deletes(class.oid).saturating_sub(lost_deletes),
        }
    }

    pub fn encode(&self) -> Vec<u64> {
        let head = [self.table.to_u32().into(), self.file, self.time as u64, self.pages, self.writes, self.deletes];
        head.into_iter().chain(self.epoch).collect()
    }

    pub(super) fn decode(numbers: &[u64]) -> Option<Origin> {
        let &[table, file, time, pages, writes, deletes, a, b, c] = numbers else { return None };
        let table = u32::try_from(table).ok()?.into();
        Some(Origin { table, file, time: time as i64, pages, writes, deletes, epoch: [a, b, c] })
    }

    pub(super) fn describes(&self, class: &Class) -> bool {
        self.file == u64::from(class.relfilenode.to_u32())
    }

    pub fn changes(&self) -> Changes {
        let (writes, deletes) = (activity::writes(self.table), activity::deletes(self.table));
        if activity::epoch() == Some(self.epoch) && writes >= self.writes && deletes >= self.deletes {
            return Changes { writes: writes - self.writes, deletes: deletes - self.deletes, complete: true };
        }
        // After a reset, all that has been counted may be new.
        Changes { writes, deletes, complete: false }
    }
}
