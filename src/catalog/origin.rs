//! What statistics describe, and how far the table has moved from that.

use super::counters::{Counters, add, plus, read};
use super::horizon::{Comparison, Horizon};
use super::updates::{self, Columns, Updates};
use super::{emptied, transaction};
use crate::pg::lookup::Class;
use crate::pg::storage::activity::{self, Counts};
use crate::pg::storage::table::{ANALYZE_LOCK, Table};
use crate::pg::{Oid, sys, xact};

/// The state of a table when its collection began.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub table: Oid,
    /// TRUNCATE and every rewrite give a table a new file.
    file: u64,
    pub time: i64,
    pub pages: u64,
    /// What the cumulative statistics had, and their epoch: zeros if they were not counting.
    cumulative: Counts,
    epoch: [u64; 2],
    /// The transaction that collected it. Format 1 has none.
    collector: Option<u64>,
    horizon: Option<Horizon>,
    mark: Option<Mark>,
}

/// From format 3 on, this is the ninth number of an origin, and says that a horizon follows. Format 1 has a time there.
const HAS_HORIZON: u64 = 1 << 62;

/// What our own counters had.
#[derive(Clone, Copy, Debug)]
struct Mark {
    serial: u64,
    /// The writes that the collection is sure to have seen.
    seen: Counts,
    blind: u64,
    /// False if changes that were still to come may have gone uncounted.
    is_sure: bool,
    /// The total is raised by those that may have been only partly counted.
    updates: Updates,
}

/// What has been written since a collection.
#[derive(Clone, Copy, Debug)]
pub struct Changes {
    /// Rows inserted or updated.
    pub writes: u64,
    pub deletes: u64,
    /// False where the next statement may see other rows than these counts allow for.
    pub complete: bool,
}

impl Changes {
    /// Whether the statistics still describe the table exactly, if that is known.
    pub fn is_fresh(&self) -> Option<bool> {
        self.complete.then_some(self.writes + self.deletes == 0)
    }

    /// Whether several tables are fresh together. Unknown outranks changed: the bound of a changed table still holds.
    pub fn are_fresh(tables: impl IntoIterator<Item = Option<bool>>) -> Option<bool> {
        tables.into_iter().try_fold(true, |all, fresh| Some(fresh? && all))
    }
}

fn minus(a: Counts, b: Counts) -> Option<Counts> {
    Some([a[0].checked_sub(b[0])?, a[1].checked_sub(b[1])?])
}

impl Mark {
    fn now(table: &Table) -> Option<Mark> {
        let counters = Counters::get()?;
        let slot = counters.ensure(table.class().oid)?;
        let (blind, prepared) = (read(counters.blind().ended())[0], read(slot.prepared()));
        let homeless = (read(counters.homeless().ended()), read(counters.homeless().begun()));
        let waiting = table.prepared_writers();
        if waiting.is_empty() && table.is_locked(ANALYZE_LOCK) {
            // All that were prepared have ended. ANALYZE's lock keeps others from moving them too.
            add(slot.prepared(), prepared.map(u64::wrapping_neg));
            add(slot.ended(), prepared);
        }
        // One that was prepared before these counts began, as before a crash, is not among them.
        let is_counted = |&id: &u32| prepared != [0; 2] && xact::full_id(id) >= slot.first_id();
        // Nor is one that wrote with `track_counts` off.
        let misses_prepared = !waiting.iter().all(is_counted) || (blind > 0 && !waiting.is_empty());
        let is_sure = homeless.0 == homeless.1 && !misses_prepared && !emptied::is_under_way(table.class().oid);
        // This transaction's writes will be counted when it commits the statistics.
        let own = transaction::pending(table.class().oid);
        let (ended, mut updates) = (read(slot.ended()), counters.updates(slot));
        let own_updates = updates::pending().filter(|own| own.table == table.class().oid);
        updates[0] += read(slot.begun())[0].saturating_sub(ended[0]) + own_updates.map(|own| own.rows).sum::<u64>();
        Some(Mark { serial: slot.serial(), seen: plus(ended, own), blind, is_sure, updates })
    }
}

impl Origin {
    /// Must be read before the scan's snapshot is taken, so that every write that the scan misses
    /// is counted later.
    pub fn now(table: &Table) -> Origin {
        let class = table.class();
        let (pending, is_foreign) = (activity::pending(class.oid), class.kind() == sys::RELKIND_FOREIGN_TABLE);
        let has_rows = !is_foreign && class.kind() != sys::RELKIND_PARTITIONED_TABLE;
        let mark = (has_rows && !class.is_temporary()).then(|| Mark::now(table)).flatten();
        if mark.is_none() {
            // Until other sessions see this one's own counts, the totals look to them as if they had been reset.
            activity::report_promptly();
        }
        Origin {
            table: class.oid,
            file: class.relfilenode.to_u32().into(),
            time: xact::now(),
            pages: table.pages(),
            cumulative: minus(activity::cumulative(class.oid), pending.superseded).unwrap_or_default(),
            epoch: activity::epoch().filter(|_| !is_foreign).unwrap_or_default(),
            collector: Some(xact::id()),
            horizon: has_rows.then(|| Horizon::now(table)),
            mark,
        }
    }

    pub fn encode(&self) -> Vec<u64> {
        let head = [self.table.to_u32().into(), self.file, self.time as u64, self.pages];
        let mark = self.mark.iter().flat_map(|mark| {
            let used = mark.updates.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
            [mark.serial, mark.seen[0], mark.seen[1], mark.blind, mark.is_sure.into()]
                .into_iter()
                .chain(mark.updates.into_iter().take(used))
        });
        let horizon = self.horizon.map_or(vec![0], |horizon| [&[HAS_HORIZON][..], &horizon.encode()].concat());
        head.into_iter()
            .chain(self.cumulative)
            .chain(self.epoch)
            .chain(horizon)
            .chain(self.collector)
            .chain(mark)
            .collect()
    }

    pub(super) fn decode(numbers: &[u64]) -> Option<Origin> {
        let (&[table, file, time, pages, writes, deletes, database, reset, flag], mut rest) =
            numbers.split_first_chunk()?;
        let horizon = if flag == HAS_HORIZON { Some(Horizon::decode(*rest.split_off(..3)?.as_array()?)) } else { None };
        let mark = match *rest {
            [] | [_] => None,
            [_, serial, writes, deletes, blind, is_sure, ref used @ ..] => {
                let mut updates: Updates = [0; _];
                updates.get_mut(..used.len())?.copy_from_slice(used);
                Some(Mark { serial, seen: [writes, deletes], blind, is_sure: is_sure == 1, updates })
            }
            _ => return None,
        };
        // From the year 2000 to about 4000, in microseconds.
        if time >= 1 << 56 {
            return None;
        }
        let (table, collector) = (u32::try_from(table).ok()?.into(), rest.first().copied());
        Some(Origin {
            table,
            file,
            time: time as i64,
            pages,
            cumulative: [writes, deletes],
            epoch: [database, reset],
            collector,
            horizon,
            mark,
        })
    }

    pub(super) fn describes(&self, class: &Class) -> bool {
        self.file == u64::from(class.relfilenode.to_u32())
    }

    /// About what has been written since. It is quicker than [`Self::changes`].
    pub fn counted(&self) -> Changes {
        let counters = Counters::get().filter(|_| !xact::in_recovery());
        let slot = counters.and_then(|counters| counters.find(self.table));
        let total = || plus(slot.map_or([0; 2], |slot| read(slot.begun())), transaction::pending(self.table));
        let blind = counters.map(|counters| read(counters.blind().begun())[0]);
        if let Some(mark) = self.mark.filter(|mark| slot.is_some_and(|slot| slot.serial() == mark.serial))
            && let Some([writes, deletes]) = minus(total(), mark.seen)
        {
            return Changes { writes, deletes, complete: mark.is_sure && blind == Some(mark.blind) };
        }
        // Our counts are of a later time, if there are any. The cumulative statistics may reach further back.
        let now = activity::cumulative(self.table);
        let since = minus(now, self.cumulative).filter(|_| activity::epoch() == Some(self.epoch));
        // Only its own session writes to a temporary table, so they miss nothing of that unless they are reset or turned off.
        let is_temporary = Class::of(self.table).is_some_and(|class| class.is_temporary());
        let complete = is_temporary && since.is_some() && !transaction::was_blind_since(self.time);
        // After a reset, all that has been counted may be new.
        let [writes, deletes] = since.unwrap_or(now);
        let [own_writes, own_deletes] = if slot.is_some() { total() } else { [0; 2] };
        Changes { writes: writes.max(own_writes), deletes: deletes.max(own_deletes), complete }
    }

    /// At least this many of the writes that a later call of [`Self::counted`] gives were updates of other columns than these.
    pub fn updates_beside(&self, columns: Columns) -> u64 {
        let counters = Counters::get().filter(|_| !xact::in_recovery());
        let since = || {
            let (mark, slot) = (self.mark.as_ref()?, counters?.find(self.table)?);
            let mut now = counters.filter(|_| slot.serial() == mark.serial)?.updates(slot);
            updates::add_pending(self.table, &mut now);
            Some(updates::leaving_alone(columns, &mark.updates, &now))
        };
        since().unwrap_or(0)
    }

    /// What the next statement may see that the collection did not.
    pub fn changes(&self) -> Changes {
        let changes = self.counted();
        Changes { complete: changes.complete && !transaction::is_blind() && !self.is_unseen(), ..changes }
    }

    /// How to find the writes in the table. `is_unseen` says that statistics which rest on this are newer than the snapshot.
    pub fn comparison(&self, is_unseen: bool) -> Comparison {
        Comparison { table: self.table, horizon: self.horizon, sees_deleted: is_unseen || self.is_unseen() }
    }

    /// Whether the counts that it was marked in are gone, as after a crash or a promotion, and another collection would have new ones.
    pub fn has_lost_counts(&self) -> bool {
        let slot = Counters::get().and_then(|counters| counters.ensure(self.table));
        slot.is_some_and(|slot| self.mark.is_none_or(|mark| mark.serial != slot.serial()))
    }

    /// No count tells which of the rows that an older snapshot sees were gone by the collection.
    pub(super) fn is_unseen(&self) -> bool {
        self.collector.is_some_and(xact::reads_before)
    }
}
