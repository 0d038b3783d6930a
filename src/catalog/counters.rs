//! The server's counts of each table's writes, in shared memory.
//!
//! A transaction adds its writes to `begun` just before it commits, and to `ended` just after. So
//! `begun` has all that anyone can see, and all that `ended` has can be seen by a snapshot taken later.
//! A prepared transaction adds to `prepared` instead of `ended`, since another session will commit it.

use super::updates::{Columns, Updates};
use crate::pg::shared::{SharedWords, data_directory};
use crate::pg::storage::activity::Counts;
use crate::pg::{Oid, lookup, xact};
use lpbound_core::summary::{seal_words, unseal_words};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// The most tables, in all databases. A table's slot is among the `WINDOW` from its hash on.
const SLOTS: usize = 1 << 17;
const WINDOW: usize = 64;
const SLOT_WORDS: usize = 10;
/// The last serial number, and two slots: `blind` and `homeless`.
const HEADER: usize = 1 + 2 * SLOT_WORDS;

/// Where the sheets begin, after the keys, the slots and an unused word.
const FIRST_SHEET: usize = HEADER + SLOTS * (1 + SLOT_WORDS) + 1;

/// The sheets have the counts of updates by column, for this many tables. Each has its key and its slot's serial number before them.
const SHEETS: usize = 1 << 12;
const SHEET_WINDOW: usize = 16;
const SHEET_WORDS: usize = 2 + size_of::<Updates>() / 8;

/// A word keeps its place from release to release, since the saved file names it by that.
static WORDS: SharedWords = SharedWords::new(c"lpbound write counts", FIRST_SHEET + SHEETS * SHEET_WORDS);

type Pair = [AtomicU64; 2];

pub(super) fn read(pair: &Pair) -> Counts {
    pair.each_ref().map(|count| count.load(SeqCst))
}

pub(super) fn plus(a: Counts, b: Counts) -> Counts {
    [0, 1].map(|at| a[at].saturating_add(b[at]))
}

pub(super) fn add(pair: &Pair, counts: Counts) {
    pair.iter().zip(counts).filter(|(_, count)| *count != 0).for_each(|(sum, count)| _ = sum.fetch_add(count, SeqCst));
}

/// The counts of one table. Its fourth pair is unused.
#[derive(Clone, Copy)]
pub(super) struct Slot(&'static [AtomicU64; SLOT_WORDS]);

impl Slot {
    fn pair(self, at: usize) -> &'static Pair {
        &self.0.as_chunks().0[at]
    }

    pub fn begun(self) -> &'static Pair {
        self.pair(0)
    }

    pub fn ended(self) -> &'static Pair {
        self.pair(1)
    }

    pub fn prepared(self) -> &'static Pair {
        self.pair(2)
    }

    /// Tells these counts from all others that the table has had, as before a crash.
    pub fn serial(self) -> u64 {
        read(self.pair(4))[0]
    }

    /// The first transaction ID given out after these counts began.
    pub fn first_id(self) -> u64 {
        read(self.pair(4))[1]
    }
}

#[derive(Clone, Copy)]
pub(super) struct Counters {
    header: &'static [AtomicU64],
    /// A database and a table, or zero.
    keys: &'static [AtomicU64],
    slots: &'static [[AtomicU64; SLOT_WORDS]],
    sheets: &'static [[AtomicU64; SHEET_WORDS]],
}

fn key_in(database: Oid, table: Oid) -> u64 {
    u64::from(database.to_u32()) << 32 | u64::from(table.to_u32())
}

fn key(table: Oid) -> u64 {
    key_in(lookup::current_database(), table)
}

fn window(key: u64) -> std::ops::Range<usize> {
    let first = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % (SLOTS - WINDOW);
    first..first + WINDOW
}

impl Counters {
    /// `None` where the library is not preloaded.
    pub fn get() -> Option<Counters> {
        let (words, sheets) = WORDS.get()?.split_at(FIRST_SHEET);
        let (header, rest) = words.split_at(HEADER);
        let (keys, slots) = rest.split_at(SLOTS);
        Some(Counters { header, keys, slots: slots.as_chunks().0, sheets: sheets.as_chunks().0 })
    }

    /// Counts the transactions whose writes the heap did not count.
    pub fn blind(self) -> Slot {
        Slot(&self.header[1..].as_chunks().0[0])
    }

    /// Counts the writes to tables for which there was no slot.
    pub fn homeless(self) -> Slot {
        Slot(&self.header[1..].as_chunks().0[1])
    }

    fn place(self, key: u64, content: u64) -> Option<usize> {
        window(key).find(|&at| self.keys[at].load(SeqCst) == content)
    }

    pub fn find(self, table: Oid) -> Option<Slot> {
        self.place(key(table), key(table)).map(|at| Slot(&self.slots[at]))
    }

    /// A table's slot, which is made if there is room.
    pub fn ensure(self, table: Oid) -> Option<Slot> {
        self.find(table).or_else(|| {
            let key = key(table);
            let first_id = xact::next_id();
            WORDS.locked(|| {
                self.find(table).or_else(|| {
                    let (at, serial) = (self.place(key, 0)?, self.header[0].fetch_add(1, SeqCst) + 1);
                    let words = [0, 0, 0, 0, 0, 0, 0, 0, serial, first_id];
                    self.slots[at].iter().zip(words).for_each(|(word, value)| word.store(value, SeqCst));
                    self.keys[at].store(key, SeqCst);
                    Some(Slot(&self.slots[at]))
                })
            })
        })
    }

    /// The sheets among which a slot's may be.
    fn sheets_for(self, slot: Slot) -> impl Iterator<Item = &'static [AtomicU64; SHEET_WORDS]> {
        let first = window(slot.serial()).start % (SHEETS - SHEET_WINDOW);
        self.sheets[first..first + SHEET_WINDOW].iter()
    }

    fn sheet(self, slot: Slot) -> Option<&'static [AtomicU64]> {
        self.sheets_for(slot).find(|sheet| sheet[1].load(SeqCst) == slot.serial()).map(|sheet| &sheet[2..])
    }

    /// The updates of a table since its slot was made, as far as they were counted. Their total is read first.
    pub fn updates(self, slot: Slot) -> Updates {
        let sheet = self.sheet(slot);
        std::array::from_fn(|place| sheet.map_or(0, |sheet| sheet[place].load(SeqCst)))
    }

    /// Counts updates that are in the table's `begun` already, if there is room. Their total is written last.
    pub fn add_updates(self, table: Oid, columns: Columns, rows: u64) -> Option<()> {
        let slot = self.find(table)?;
        let is_free = |sheet: &&[AtomicU64; SHEET_WORDS]| {
            let [key, serial] = [0, 1].map(|at| sheet[at].load(SeqCst));
            serial == 0 || self.place(key, key).is_none_or(|at| Slot(&self.slots[at]).serial() != serial)
        };
        let claim = || {
            let sheet = self.sheets_for(slot).find(is_free)?;
            sheet[2..].iter().for_each(|count| count.store(0, SeqCst));
            sheet[0].store(key(table), SeqCst);
            sheet[1].store(slot.serial(), SeqCst);
            Some(&sheet[2..])
        };
        let made =
            || self.sheets_for(slot).find(is_free).and_then(|_| WORDS.locked(|| self.sheet(slot).or_else(claim)));
        let sheet = self.sheet(slot).or_else(made)?;
        columns.places().chain([0]).for_each(|place| _ = sheet[place].fetch_add(rows, SeqCst));
        Some(())
    }

    /// Frees the slot of a table that has been dropped.
    pub fn free(self, table: Oid) {
        if let Some(at) = self.place(key(table), key(table)) {
            self.keys[at].store(0, SeqCst);
        }
    }

    pub fn free_database(self, database: Oid) {
        let own = self.keys.iter().filter(|key| key.load(SeqCst) >> 32 == u64::from(database.to_u32()));
        own.for_each(|key| key.store(0, SeqCst));
    }
}

/// A count of the rows that have been written to a table, or deleted. It only grows while the server runs.
pub fn writes_so_far(table: Oid) -> u64 {
    Counters::get().and_then(|counters| counters.find(table)).map_or(0, |slot| read(slot.begun()).iter().sum())
}

/// Called when the server sizes its shared memory.
pub fn request() {
    WORDS.request();
}

const FILE: &str = "pg_stat/lpbound.counts";

/// The server's control file, if that says that it was shut down cleanly. It changes whenever the
/// server runs, so saved counts are known to be the latest.
fn clean_state() -> Option<Vec<u8>> {
    /// Where the file has the server's state, and the state `DB_SHUTDOWNED`.
    const STATE: std::ops::Range<usize> = 16..20;
    const SHUT_DOWN: u32 = 1;
    let control = std::fs::read(data_directory().join("global/pg_control")).ok()?;
    (control.get(STATE)? == SHUT_DOWN.to_ne_bytes()).then_some(control)
}

fn is_about_to_replay() -> bool {
    ["standby.signal", "recovery.signal", "backup_label"].iter().any(|name| data_directory().join(name).exists())
}

/// Called when the server has made its shared memory. Takes up the counts that a clean shutdown saved, unless the
/// files have moved on since, or are about to.
pub fn attach() {
    WORDS.attach();
    let words = WORDS.get().expect("the shared memory");
    let path = data_directory().join(FILE);
    let file = std::fs::read(&path).ok();
    let _ = std::fs::remove_file(path);

    let state = clean_state().filter(|_| !is_about_to_replay());
    let saved = file.as_ref().zip(state.as_ref()).and_then(|(file, state)| unseal_words(file, state));
    for &[at, value] in saved.as_deref().unwrap_or_default().as_chunks().0 {
        words.get(at as usize).into_iter().for_each(|word| word.store(value, SeqCst));
    }
    // No serial number is given out twice, also by a copy of this server.
    words[0].fetch_max(xact::now() as u64, SeqCst);
}

/// Called when the server has stopped. If this fails, the next start does without.
pub fn save() {
    let (Some(words), Some(state)) = (WORDS.get(), clean_state()) else { return };
    let used = (0..).zip(words).map(|(at, word)| [at, word.load(SeqCst)]).filter(|pair| pair[1] != 0);
    let _ = std::fs::write(data_directory().join(FILE), seal_words(&used.flatten().collect::<Vec<u64>>(), &state));
}
