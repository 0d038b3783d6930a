//! One way in which a statement writes to one table.

use crate::pg::node::{Rel, Root};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, lookup, sys};
use sys::CmdType::{self, CMD_DELETE, CMD_INSERT, CMD_MERGE, CMD_UPDATE};

pub(super) struct Target {
    /// The level that picks its rows, and its index in that level's range table.
    pub root: Root,
    pub index: usize,
    pub table: Oid,
    /// The table, and its partitions or children whose rows may be written.
    pub members: Vec<Oid>,
    /// Some of INSERT, UPDATE and DELETE.
    pub events: Vec<CmdType::Type>,
    /// The columns that an update may change. `None` is any.
    changed: Option<Vec<i16>>,
}

/// Opens a table that may not be locked, for as long as `read` takes.
pub(super) fn with_table<T: Default>(id: Oid, read: impl FnOnce(&Table) -> T) -> T {
    let lock = sys::AccessShareLock as i32;
    Table::open(id, lock, true).map_or_else(T::default, |table| {
        let result = read(&table);
        table.unlock(lock);
        result
    })
}

fn add_members(root: Root, rel: Rel, found: &mut Vec<Oid>) {
    found.push(root.entry(rel).relid);
    rel.members(root).for_each(|member| add_members(root, member, found));
}

impl Target {
    /// Of a statement or a WITH clause. `None` for a SELECT.
    pub fn of(root: Root) -> Option<Target> {
        let query = root.parse();
        let mut events = vec![query.commandType];
        let mut assigned: Vec<i16> = Vec::new();
        match query.commandType {
            CMD_DELETE => {}
            CMD_UPDATE => assigned.extend(root.update_colnos().map(|number| number as i16)),
            CMD_INSERT => {
                let conflict = query.onConflict().filter(|own| own.action == sys::OnConflictAction::ONCONFLICT_UPDATE);
                events.extend(conflict.map(|_| CMD_UPDATE));
                assigned.extend(conflict.iter().flat_map(|own| own.onConflictSet()).map(|column| column.resno));
            }
            CMD_MERGE => {
                events = query.mergeActionList().map(|action| action.commandType).collect();
                events.retain(|&event| event != CmdType::CMD_NOTHING);
                assigned.extend(
                    query.mergeActionList().flat_map(|action| action.updateColnos()).map(|number| number as i16),
                );
            }
            _ => return None,
        }
        Some(Target::new(root, query.resultRelation as usize, events, assigned))
    }

    pub fn new(root: Root, index: usize, events: Vec<CmdType::Type>, assigned: Vec<i16>) -> Target {
        let entry = root.parse().rtable().nth(index - 1).expect("a target");
        let table = entry.relid;
        let updates = events.contains(&CMD_UPDATE);
        let mut members = Vec::new();
        match root.rel(index) {
            // An inserted or updated row may go to any partition.
            _ if entry.is_partitioned() && (updates || events.contains(&CMD_INSERT)) => {
                members = lookup::family_of(table)
            }
            Some(rel) => add_members(root, rel, &mut members),
            None => members.push(table),
        }
        members.dedup();
        let mut changed = Some(assigned);
        for &member in members.iter().filter(|_| updates) {
            let (has_trigger, generated): (bool, Vec<i16>) =
                with_table(member, |own| (own.has_trigger_before_update(), own.generated_columns().collect()));
            changed.take_if(|_| has_trigger);
            let generated = generated.into_iter().filter_map(|number| lookup::same_column(member, number, table));
            changed.iter_mut().for_each(|changed| changed.extend(generated.clone()));
        }
        Target { root, index, table, members, events, changed }
    }

    pub fn does(&self, event: CmdType::Type) -> bool {
        self.events.contains(&event)
    }

    /// The number in the table of a column of a partition, a child or a parent.
    pub fn own_column(&self, other: Oid, number: i16) -> Option<i16> {
        if other == self.table { Some(number) } else { lookup::same_column(other, number, self.table) }
    }

    /// Whether an update may change such a column.
    pub fn may_change(&self, other: Oid, number: i16) -> bool {
        let Some((changed, own)) = self.changed.as_ref().zip(self.own_column(other, number)) else {
            return self.does(CMD_UPDATE);
        };
        changed.contains(&own)
    }
}
