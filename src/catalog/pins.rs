//! The statements of this database that are pinned to one of their plans.
//!
//! They are stored as the statistics are, so they are logged, and are in no publication.

use super::own;
use crate::error::Error;
use crate::pg::shared::SharedWords;
use crate::pg::storage::rows::{Field, Fields, Rows};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, lookup, sys, xact};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// The kinds of second plan. Pins store their numbers, so a new one comes last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// From the bounds.
    #[default]
    Bounds,
    /// The same, with more tables that may be joined in any order.
    Wider,
    Widest,
    /// By indexes, as a bet that few rows match.
    Indexes,
    /// Rewritten, so that indexes find the few rows that matter.
    Narrowed,
    /// From the bounds, with correlated subqueries computed once.
    Unnested,
}

impl Kind {
    /// Where several are due, the first is taken.
    pub const ALL: [Kind; 6] = [Kind::Bounds, Kind::Wider, Kind::Widest, Kind::Indexes, Kind::Narrowed, Kind::Unnested];

    pub fn name(self) -> &'static str {
        match self {
            Kind::Bounds => "bounds",
            Kind::Wider => "wider",
            Kind::Widest => "widest",
            Kind::Indexes => "indexes",
            Kind::Narrowed => "narrowed",
            Kind::Unnested => "unnested",
        }
    }

    pub fn named(name: &[u8]) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| name.eq_ignore_ascii_case(kind.name().as_bytes()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pin {
    Native,
    Bound(Kind),
}

impl Pin {
    pub fn name(self) -> &'static str {
        match self {
            Pin::Native => "native",
            Pin::Bound(_) => "bound",
        }
    }

    /// The second plan that it asks for.
    pub fn kind(self) -> Option<Kind> {
        if let Pin::Bound(kind) = self { Some(kind) } else { None }
    }

    pub fn named(name: &[u8], kind: Kind) -> Option<Pin> {
        [Pin::Native, Pin::Bound(kind)].into_iter().find(|pin| name.eq_ignore_ascii_case(pin.name().as_bytes()))
    }
}

/// By query id.
pub type Pins = FxHashMap<i64, Pin>;

/// What a session has read, and from which relation.
struct Known {
    relation: Option<Oid>,
    pins: Rc<Pins>,
    /// Whether it has no row at all, not even one that a prepared transaction has yet to commit.
    is_empty: bool,
}

thread_local! {
    static KNOWN: RefCell<Option<Known>> = const { RefCell::new(None) };
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
}

/// Spares new sessions the look at a database that has never had a pin. A word is zero, or the OID of such a database, or else `MAY_HAVE`.
pub static UNPINNED: SharedWords = SharedWords::new(c"lpbound databases without pins", 1024);
const MAY_HAVE: u64 = u64::MAX;

/// This database's word, and its OID.
fn shared_note() -> Option<(&'static AtomicU64, u64)> {
    let (words, database) = (UNPINNED.get()?, lookup::current_database().to_u32());
    Some((&words[database as usize % words.len()], database.into()))
}

fn relation() -> Option<Oid> {
    own::relations()?.pins
}

fn open(relation: Oid, lock: u32, wait: bool) -> Option<Table> {
    Table::open(relation, lock as i32, wait)
        .filter(|table| table.has_types(&[sys::INT8OID, sys::TEXTOID, sys::INT8OID]))
}

/// `None` while they are locked.
fn read() -> Option<Known> {
    let relation = relation();
    let mut pins = Pins::default();
    // A database that has yet to be updated may have pins.
    let mut is_empty = false;
    if let Some(relation) = relation {
        let table = open(relation, sys::AccessShareLock, false)?;
        table.each_row(Rows::All, |row| {
            let pin = || Pin::named(&row.bytes(1)?, *Kind::ALL.get(usize::try_from(row.word(2)?).ok()?)?);
            pins.extend(row.word(0).zip(pin()));
        });
        is_empty = table.pages() == 0;
        table.unlock(sys::AccessShareLock as i32);
    }
    Some(Known { relation, pins: Rc::new(pins), is_empty })
}

/// `None` if there are none.
#[inline]
pub fn all() -> Option<Rc<Pins>> {
    if shared_note().is_some_and(|(word, database)| word.load(SeqCst) == database) {
        return None;
    }
    KNOWN.with_borrow(|known| Some(known.as_ref()?.pins.clone())).or_else(read_and_keep).filter(|pins| !pins.is_empty())
}

#[cold]
fn read_and_keep() -> Option<Rc<Pins>> {
    let before = INVALIDATIONS.get();
    let known = read()?;
    let pins = known.pins.clone();
    // A standby gets its pins from the log, where nobody tells it of them.
    if let Some((word, database)) = shared_note().filter(|_| known.is_empty && !xact::in_recovery()) {
        let _ = word.compare_exchange(0, database, SeqCst, SeqCst);
    }
    if INVALIDATIONS.get() == before {
        KNOWN.set(Some(known));
    }
    Some(pins)
}

/// Notes a change of one relation, or with `None` of any.
pub(super) fn invalidate(changed: Option<Oid>) {
    INVALIDATIONS.set(INVALIDATIONS.get() + 1);
    let is_other = |known: &Known| known.relation.zip(changed).is_some_and(|(own, changed)| own != changed);
    // What is known is gone once the process has begun to exit.
    let _ = KNOWN.try_with(|known| known.borrow_mut().take_if(|known| !is_other(known)));
}

/// Other sessions see it once the transaction has committed.
pub fn set(query: i64, pin: Option<Pin>) {
    xact::require_writable(c"lpbound_pin()");
    let relation = relation().unwrap_or_else(|| Error::NotInstalled.raise());
    // Writers take turns, and keep no reader waiting.
    let table = open(relation, sys::ShareUpdateExclusiveLock, true).unwrap_or_else(|| Error::NotInstalled.raise());
    shared_note().into_iter().for_each(|(word, _)| word.store(MAY_HAVE, SeqCst));
    table.each_row(Rows::All, |row| {
        if row.word(0) == Some(query) {
            row.delete();
        }
    });
    if let Some(pin) = pin {
        let kind = pin.kind().unwrap_or_default() as i64;
        table.add_row(&[Field::Word(query), Field::Bytes(pin.name().as_bytes()), Field::Word(kind)]);
    }
    xact::invalidate(relation);
    xact::advance_command();
}
