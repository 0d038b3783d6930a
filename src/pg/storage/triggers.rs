//! What a write to a table sets off: the actions of foreign keys, other triggers, and rules.

use super::table::Table;
use crate::pg::lookup::with_row;
use crate::pg::node::Node;
use crate::pg::{Oid, c, sys, text};
use std::ptr::null_mut;
use sys::CmdType::{self, CMD_DELETE, CMD_INSERT, CMD_UPDATE};

/// What a foreign key does to the referencing rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyAction {
    Cascade,
    SetNull,
    SetDefault,
}

/// One action of a foreign key that refers to a table.
pub struct Referrer {
    pub constraint: Oid,
    /// DELETE or UPDATE.
    pub event: CmdType::Type,
    pub action: KeyAction,
    /// Whether the referenced table has it only as a partition of another.
    pub is_inherited: bool,
    pub table: Oid,
    pub columns: Vec<ReferringColumn>,
}

pub struct ReferringColumn {
    pub number: i16,
    pub referenced: i16,
    /// It has the referenced column on its left.
    pub equality: Oid,
}

fn action_of(trigger: &sys::Trigger) -> Option<(CmdType::Type, KeyAction)> {
    match trigger.tgfoid.to_u32() {
        sys::F_RI_FKEY_CASCADE_DEL => Some((CMD_DELETE, KeyAction::Cascade)),
        sys::F_RI_FKEY_CASCADE_UPD => Some((CMD_UPDATE, KeyAction::Cascade)),
        sys::F_RI_FKEY_SETNULL_DEL => Some((CMD_DELETE, KeyAction::SetNull)),
        sys::F_RI_FKEY_SETNULL_UPD => Some((CMD_UPDATE, KeyAction::SetNull)),
        sys::F_RI_FKEY_SETDEFAULT_DEL => Some((CMD_DELETE, KeyAction::SetDefault)),
        sys::F_RI_FKEY_SETDEFAULT_UPD => Some((CMD_UPDATE, KeyAction::SetDefault)),
        _ => None,
    }
}

/// The referencing table and columns of a foreign key.
fn definition_of(constraint: Oid) -> Option<(Oid, Vec<ReferringColumn>)> {
    let read = |form: &c::FormData_pg_constraint, row: sys::HeapTuple| {
        const MOST: usize = sys::INDEX_MAX_KEYS as usize;
        let mut count = 0;
        let [mut numbers, mut referenced] = [[0i16; MOST]; 2];
        let mut equalities = [Oid::INVALID; MOST];
        let outputs = (numbers.as_mut_ptr(), referenced.as_mut_ptr(), equalities.as_mut_ptr());
        // SAFETY: the row of a foreign key. Each output has room for the most columns, or may be null.
        unsafe {
            sys::ffi::pg_guard_ffi_boundary(|| {
                c::DeconstructFkConstraintRow(
                    row,
                    &mut count,
                    outputs.0,
                    outputs.1,
                    outputs.2,
                    null_mut(),
                    null_mut(),
                    null_mut(),
                    null_mut(),
                );
            });
        }
        let column =
            |at: usize| ReferringColumn { number: numbers[at], referenced: referenced[at], equality: equalities[at] };
        (form.conrelid, (0..count as usize).map(column).collect())
    };
    // SAFETY: the cache of pg_constraint by OID.
    unsafe { with_row(sys::SysCacheIdentifier::CONSTROID, constraint, read) }
}

fn fires_on(trigger: &sys::Trigger, event: CmdType::Type) -> bool {
    let bit = match event {
        CMD_INSERT => sys::TRIGGER_TYPE_INSERT,
        CMD_UPDATE => sys::TRIGGER_TYPE_UPDATE,
        _ => sys::TRIGGER_TYPE_DELETE,
    };
    trigger.tgtype as u32 & bit != 0 && trigger.tgenabled as u8 != sys::TRIGGER_DISABLED
}

/// Such as `trigger audit on table orders`.
fn description(catalog: Oid, object: Oid) -> Option<String> {
    let address = sys::ObjectAddress { classId: catalog, objectId: object, objectSubId: 0 };
    // SAFETY: gives null or a new C string.
    unsafe { text::from_c(sys::getObjectDescription(&address, true)) }
}

impl Table {
    pub fn referrers(&self) -> Vec<Referrer> {
        let triggers = self.triggers().iter();
        let actions: Vec<_> =
            triggers.filter_map(|own| Some((own.tgconstraint, own.tgisclone, action_of(own)?))).collect();
        let referrers = actions.into_iter().filter_map(|(constraint, is_inherited, (event, action))| {
            let (table, columns) = definition_of(constraint)?;
            Some(Referrer { constraint, event, action, is_inherited, table, columns })
        });
        referrers.collect()
    }

    /// Whether a trigger may change any column of a row that is being updated. That may move it into a partition, as an insert.
    pub fn has_trigger_before_update(&self) -> bool {
        // SAFETY: null, or the triggers of an open relation.
        let triggers = unsafe { (*self.0).trigdesc.as_ref() };
        triggers.is_some_and(|all| {
            all.trig_update_before_row || (all.trig_insert_before_row && self.class().relispartition)
        })
    }

    /// Its CHECK constraints.
    pub fn check_expressions(&self) -> Vec<Node> {
        // SAFETY: the text of an expression from the catalog.
        self.checks().iter().filter_map(|check| unsafe { Node::new(sys::stringToNode(check.ccbin).cast()) }).collect()
    }

    pub fn default_of(&self, column: i16) -> Option<Node> {
        assert!(self.forms().any(|form| form.attnum == column));
        // SAFETY: a column of an open table. It gives null or a new expression.
        unsafe { Node::new(sys::build_column_default(self.0, column.into())) }
    }

    pub fn generated_columns(&self) -> impl Iterator<Item = i16> {
        self.forms().filter(|form| form.attgenerated != 0).map(|form| form.attnum)
    }

    /// Describes the user's triggers for some of INSERT, UPDATE and DELETE.
    pub fn triggers_for(&self, events: &[CmdType::Type]) -> Vec<String> {
        let fired =
            self.triggers().iter().filter(|own| !own.tgisinternal && events.iter().any(|&event| fires_on(own, event)));
        let ids: Vec<Oid> = fired.map(|trigger| trigger.tgoid).collect();
        ids.into_iter().filter_map(|id| description(sys::TriggerRelationId, id)).collect()
    }

    /// The same for its rules.
    pub fn rules_for(&self, events: &[CmdType::Type]) -> Vec<String> {
        // SAFETY: null, or this many rules. They are copied before any look-up.
        let ids: Vec<Oid> = unsafe {
            let all = (*self.0).rd_rules.cast::<c::RuleLock>().as_ref();
            let rules = all.map_or(&[][..], |all| std::slice::from_raw_parts(all.rules, all.numLocks as usize));
            rules
                .iter()
                .map(|&rule| &*rule)
                .filter(|rule| events.contains(&rule.event))
                .map(|rule| rule.ruleId)
                .collect()
        };
        ids.into_iter().filter_map(|id| description(c::RewriteRelationId.into(), id)).collect()
    }
}
