//! One way in which a statement writes to one table.

use crate::pg::node::{Rel, Root};
use crate::pg::planning::query::Query;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, lookup, sys};
use once_cell::unsync::Lazy;
use sys::CmdType::{self, CMD_DELETE, CMD_INSERT, CMD_MERGE, CMD_UPDATE};

pub(super) struct Target {
    /// The level that picks its rows, and its index in that level's range table. For an action, it is planned only if it is needed.
    pub root: Lazy<Root, Box<dyn FnOnce() -> Root>>,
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

/// The columns that an update of the first of some members may change. `None` is any.
fn changed(members: &[Oid], mut assigned: Vec<i16>) -> Option<Vec<i16>> {
    for &member in members {
        if with_table(member, Table::has_trigger_before_update) {
            return None;
        }
        let generated: Vec<i16> = with_table(member, |table| table.generated_columns().collect());
        assigned.extend(generated.into_iter().filter_map(|number| lookup::same_column(member, number, members[0])));
    }
    Some(assigned)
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
        let index = query.resultRelation as usize;
        let entry = query.rtable().nth(index - 1).expect("a target");
        let mut members = Vec::new();
        match root.rel(index) {
            // An inserted or updated row may go to any partition.
            _ if entry.is_partitioned() && events != [CMD_DELETE] => members = lookup::family_of(entry.relid),
            Some(rel) => add_members(root, rel, &mut members),
            None => members.push(entry.relid),
        }
        members.dedup();
        let changed = if events.contains(&CMD_UPDATE) { changed(&members, assigned) } else { Some(Vec::new()) };
        Some(Target { root: Lazy::new(Box::new(move || root)), index, table: entry.relid, members, events, changed })
    }

    /// Of a foreign key's action, which deletes rows or else updates some columns. `None` if its table has just been dropped.
    pub fn of_action(table: Oid, assigned: Option<Vec<i16>>, plan: fn(Query) -> Root) -> Option<Target> {
        let class = Table::open(table, sys::AccessShareLock as i32, true)?.class();
        let members =
            if class.kind() == sys::RELKIND_PARTITIONED_TABLE { lookup::family_of(table) } else { vec![table] };
        Some(Target {
            root: Lazy::new(Box::new(move || plan(Query::of_table(&Table::planned(table))))),
            index: 1,
            table,
            events: vec![if assigned.is_some() { CMD_UPDATE } else { CMD_DELETE }],
            changed: assigned.map_or(Some(Vec::new()), |assigned| changed(&members, assigned)),
            members,
        })
    }

    pub fn does(&self, event: CmdType::Type) -> bool {
        self.events.contains(&event)
    }

    /// Whether its rows may be those of a table, which is given with its partitions and children.
    pub fn writes_to(&self, family: &[Oid]) -> bool {
        family.contains(&self.table) || self.members.contains(&family[0])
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
