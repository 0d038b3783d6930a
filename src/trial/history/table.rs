//! The statements' entries, in shared memory.

use super::past_runs::PastRuns;
use crate::explain::{Cause, clipped};
use crate::pg::shared::{SharedTable, SharedWords};
use crate::pg::{Oid, text};
use crate::trial::kind::Kind;
use crate::trial::reason::SLOW;
use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const MOST_STATEMENTS: usize = 1000;
pub(super) const MOST_TEXT: usize = 1024;
const MARK_WORDS: usize = 1024;

/// A statement, told from others as `pg_stat_statements` tells them.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub user: Oid,
    pub database: Oid,
    pub query: i64,
}

/// Most are the columns of `lpbound_switches`.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Figures {
    pub key: Key,
    /// When it was last read or changed. It is zero in a free entry, and those come last.
    pub(super) used: i64,
    pub(super) signature: u64,
    encoding: i32,
    pub switches: u64,
    pub dropped_time: Duration,
    pub second_time: Duration,
    pub last_switch: Option<i64>,
    pub lost_attempts: u64,
    pub lost_time: Duration,
    pub watched: u64,
    pub watched_time: Duration,
    pub last_native_time: Option<Duration>,
    pub last_second_time: Option<Duration>,
    pub last_winner: Kind,
    pub native_calls: u64,
    pub native_time: Duration,
    /// In seconds. It may be negative.
    pub saved_time: f64,
    /// The last time that PostgreSQL's plan has taken, with a fingerprint of that run's situation.
    pub(super) known_time: Option<(u64, Duration)>,
    /// Why the last run that did not switch has not, and whether any such run was slow.
    pub reason: ArrayString<100>,
    pub detail: ArrayString<200>,
    pub hint: ArrayString<100>,
    pub(super) was_slow: bool,
    pub past_runs: PastRuns,
}

impl Figures {
    pub(super) fn add_native_run(&mut self, time: Duration, cause: Cause) {
        self.native_calls += 1;
        self.native_time += time;
        self.was_slow |= time >= SLOW;
        self.reason = clipped(cause.reason);
        self.detail = cause.detail;
        self.hint = clipped(cause.hint);
    }
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub figures: Figures,
    length: usize,
    text: [u8; MOST_TEXT],
}

impl Default for Entry {
    fn default() -> Entry {
        Entry::new(Figures::default(), &[])
    }
}

impl Entry {
    pub(super) fn new(figures: Figures, bytes: &[u8]) -> Entry {
        let (length, mut text) = (bytes.len().min(MOST_TEXT), [0; MOST_TEXT]);
        text[..length].copy_from_slice(&bytes[..length]);
        Entry { figures, length, text }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.text[..self.length.min(MOST_TEXT)]
    }

    /// Of a statement from a database with another encoding, only ASCII is shown.
    pub fn text(&self) -> String {
        let is_same = self.figures.encoding == text::encoding();
        let shown = |&byte: &u8| if is_same || byte.is_ascii() { byte } else { b'?' };
        text::decode(&self.bytes().iter().map(shown).collect::<Vec<u8>>())
    }

    /// The same for a name that has been decoded there.
    pub fn readable(&self, name: String) -> String {
        if self.figures.encoding == text::encoding() { name } else { name.replace(|c: char| !c.is_ascii(), "?") }
    }

    /// Whether it has been slow, or has had an attempt or would have had one. Others were only planned again.
    pub fn is_shown(&self) -> bool {
        let figures = &self.figures;
        figures.was_slow || figures.last_second_time.is_some() || figures.lost_attempts > 0 || figures.watched > 0
    }
}

pub(super) static TABLE: SharedTable<Entry> = SharedTable::new(c"lpbound switches", MOST_STATEMENTS);

/// A bit for each signature of a statement of which something has been learned. Others may share it.
static MARKS: SharedWords = SharedWords::new(c"lpbound winners", MARK_WORDS);

// Without shared memory, one mark stands for all.
thread_local!(static IS_MARKED: Cell<bool> = const { Cell::new(false) });

pub fn request() {
    TABLE.request();
    MARKS.request();
}

pub fn attach() {
    TABLE.attach();
    MARKS.attach();
}

pub(super) fn mark(signature: u64) {
    match MARKS.get() {
        Some(words) => _ = words[(signature / 64) as usize % MARK_WORDS].fetch_or(1 << (signature % 64), Relaxed),
        None => IS_MARKED.set(true),
    }
}

pub(super) fn is_marked(signature: u64) -> bool {
    MARKS.get().map_or(IS_MARKED.get(), |words| {
        words[(signature / 64) as usize % MARK_WORDS].load(Relaxed) >> (signature % 64) & 1 == 1
    })
}

/// `None` if the statement has no entry.
pub(super) fn change<T>(key: Key, now: i64, change: impl FnOnce(&mut Figures) -> T) -> Option<T> {
    // A session mostly changes one entry several times in a row.
    thread_local!(static LAST: Cell<usize> = const { Cell::new(0) });
    TABLE.with(|entries| {
        let search =
            || entries.iter().take_while(|entry| entry.figures.used != 0).position(|entry| entry.figures.key == key);
        LAST.set(Some(LAST.get()).filter(|&last| entries[last].figures.key == key).or_else(search)?);
        let figures = &mut entries[LAST.get()].figures;
        figures.used = now;
        Some(change(figures))
    })
}

/// A new statement takes the place of the least recently used, and first of one that the view does not show.
pub(super) fn add(key: Key, signature: u64, encoding: i32, text: &[u8], now: i64) {
    let new = Entry::new(Figures { key, used: now, signature, encoding, ..Figures::default() }, text);
    TABLE.with(|entries| {
        let rank = |entry: &&mut Entry| (entry.figures.key != key, entry.is_shown(), entry.figures.used);
        entries
            .iter_mut()
            .min_by_key(rank)
            .into_iter()
            .filter(|entry| entry.figures.key != key)
            .for_each(|entry| *entry = new);
    });
}

pub fn all() -> Vec<Entry> {
    TABLE.with(|entries| entries.iter().filter(|entry| entry.is_shown()).copied().collect())
}

pub fn reset() {
    TABLE.with(|entries| {
        entries.iter_mut().take_while(|entry| entry.figures.used != 0).for_each(|entry| *entry = Entry::default())
    });
    MARKS.get().unwrap_or_default().iter().for_each(|word| word.store(0, Relaxed));
}
