//! What may write in a statement, and has no bound: triggers, rules and volatile functions.

use super::graph::{Graph, Write};
use super::target::with_table;
use crate::pg::lookup::{self, Function};
use crate::pg::node::{Node, Root};
use crate::pg::storage::table::Table;
use crate::pg::storage::triggers::KeyAction;
use crate::pg::{Oid, sys};
use crate::translate::Translator;
use sys::CmdType::{CMD_DELETE, CMD_INSERT, CMD_UPDATE};

fn may_write(function: Oid) -> bool {
    !lookup::is_built_in(function)
        && Function::of(function).is_some_and(|own| own.volatility == sys::PROVOLATILE_VOLATILE)
}

impl Translator {
    pub(super) fn note_unbounded(&mut self, top: Root, graph: &Graph) {
        let mut expressions: Vec<Node> = Vec::new();
        for Write { target, cause, .. } in &graph.0 {
            let mut events = target.events.clone();
            // An update may move a row between partitions.
            if target.does(CMD_UPDATE) && target.members.len() > 1 {
                events.extend([CMD_DELETE, CMD_INSERT]);
            }
            for trigger in
                target.members.iter().flat_map(|&member| with_table(member, |table| table.triggers_for(&events)))
            {
                self.note(|| trigger, "a trigger may write more rows");
            }
            self.note_rules(target.table, &target.events);
            if target.events != [CMD_DELETE] {
                expressions
                    .extend(target.members.iter().flat_map(|&member| with_table(member, Table::check_expressions)));
            }
            for column in
                cause.iter().filter(|cause| cause.action == KeyAction::SetDefault).flat_map(|cause| &cause.columns)
            {
                expressions.extend(with_table(target.table, |table| table.default_of(column.number)));
            }
        }
        let levels: Vec<Root> = [top].into_iter().chain(top.glob().subroots()).collect();
        // The views and tables that rules have put others in the place of.
        for entry in levels.iter().flat_map(|level| level.parse().rtable()) {
            let is_target = entry.rellockmode == sys::RowExclusiveLock as i32 && entry.relid != Oid::INVALID;
            if is_target && graph.0.iter().all(|write| !write.target.members.contains(&entry.relid)) {
                self.note_rules(entry.relid, &[CMD_INSERT, CMD_UPDATE, CMD_DELETE]);
            }
        }
        expressions.extend(levels.iter().map(|level| level.parse().node()));
        let functions = expressions.into_iter().flat_map(Node::descendants).flat_map(Node::functions);
        for name in functions.filter(|&function| may_write(function)).filter_map(lookup::function_name) {
            self.note(|| format!("function {name}"), "a volatile function may write");
        }
    }

    fn note_rules(&mut self, table: Oid, events: &[sys::CmdType::Type]) {
        for rule in with_table(table, |table| table.rules_for(events)) {
            self.note(|| rule, "a rule may write more rows");
        }
    }
}
