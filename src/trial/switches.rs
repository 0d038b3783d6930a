//! The statements that have switched plans, for the view `lpbound_switches`.

use crate::pg::running::execution::Execution;
use crate::pg::shared::SharedTable;
use crate::pg::{Oid, lookup, text, xact};
use crate::planner::Recipe;
use std::time::Duration;

const MOST_STATEMENTS: usize = 1000;
const MOST_TEXT: usize = 1024;

/// A statement, told from others as `pg_stat_statements` tells them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Switch {
    pub user: Oid,
    pub database: Oid,
    pub query: i64,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub statement: Switch,
    /// Zero in a free entry.
    pub switches: u64,
    /// The time until the second plans began, and the time that they ran.
    pub dropped: Duration,
    pub second: Duration,
    pub last: i64,
    encoding: i32,
    length: usize,
    text: [u8; MOST_TEXT],
}

impl Default for Entry {
    fn default() -> Entry {
        let none = Duration::ZERO;
        Entry {
            statement: Switch::default(),
            switches: 0,
            dropped: none,
            second: none,
            last: 0,
            encoding: 0,
            length: 0,
            text: [0; MOST_TEXT],
        }
    }
}

impl Entry {
    /// The text of its first switch. Of one from a database with another encoding, only ASCII is shown.
    pub fn text(&self) -> String {
        let is_same = self.encoding == text::encoding();
        let shown = |&byte: &u8| if is_same || byte.is_ascii() { byte } else { b'?' };
        text::decode(&self.text[..self.length].iter().map(shown).collect::<Vec<u8>>())
    }
}

pub static TABLE: SharedTable<Entry> = SharedTable::new(c"lpbound switches", MOST_STATEMENTS);

impl Switch {
    /// Counts a switch. A new statement takes the place of the one whose last switch is oldest.
    pub(super) fn count(execution: Execution, recipe: &Recipe, dropped: Duration) -> Switch {
        let query = execution.arguments(recipe.options).identify(recipe.query);
        let statement = Switch { user: lookup::current_user(), database: lookup::current_database(), query };
        let (text, now) = (execution.text(MOST_TEXT), xact::now());
        let mut new = Entry { statement, encoding: text::encoding(), length: text.len(), ..Entry::default() };
        new.text[..text.len()].copy_from_slice(&text);
        TABLE.with(|entries| {
            let entry =
                entries.iter_mut().min_by_key(|entry| (entry.statement != statement, entry.last)).expect("an entry");
            if entry.statement != statement {
                *entry = new;
            }
            (entry.switches, entry.dropped, entry.last) = (entry.switches + 1, entry.dropped + dropped, now);
        });
        statement
    }

    pub(super) fn add_second_run(self, time: Duration) {
        TABLE.with(|entries| {
            entries.iter_mut().filter(|entry| entry.statement == self).for_each(|entry| entry.second += time)
        });
    }
}

pub fn all() -> Vec<Entry> {
    TABLE.with(|entries| entries.iter().filter(|entry| entry.switches > 0).copied().collect())
}

pub fn reset() {
    TABLE.with(|entries| entries.fill(Entry::default()));
}
