//! The rows of `lpbound_switches`, and the functions that steer trials. It follows `pg_stat_statements` in what it shows to whom.

use crate::catalog::pins::{self, Kind, Pin};
use crate::error::Error;
use crate::pg::running::fmgr::{self, Call, Returned};
use crate::pg::{lookup, text};
use crate::trial::history::{self, Entry};
use std::time::Duration;

pub(super) fn milliseconds(time: Duration) -> String {
    (1e3 * time.as_secs_f64()).to_string()
}

pub(super) fn unless_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}

/// A pin that no statement has run under is shown with an entry of no user.
fn row(entry: &Entry, pin: Option<Pin>) -> Vec<Option<String>> {
    let (figures, key) = (&entry.figures, entry.figures.key);
    let is_visible = key.user == lookup::current_user() || lookup::may_read_all_statistics();
    let remembered = match figures.past_runs.verdicts() {
        [true, true] => Some("both"),
        [true, false] => Some("bound"),
        [false, true] => Some("native"),
        [false, false] => None,
    };
    vec![
        entry.is_shown().then(|| key.user.to_u32().to_string()),
        Some(key.database.to_u32().to_string()),
        is_visible.then(|| key.query.to_string()),
        entry.is_shown().then(|| if is_visible { entry.text() } else { String::from("<insufficient privilege>") }),
        Some(figures.switches.to_string()),
        Some(milliseconds(figures.dropped_time)),
        Some(milliseconds(figures.second_time)),
        figures.last_switch.map(fmgr::timestamp_text),
        Some(figures.lost_attempts.to_string()),
        Some(milliseconds(figures.lost_time)),
        Some(figures.watched.to_string()),
        Some(milliseconds(figures.watched_time)),
        figures.last_native_time.map(milliseconds),
        figures.last_second_time.map(milliseconds),
        remembered.map(String::from),
        pin.map(|pin| pin.name().into()),
        pin.and_then(Pin::kind)
            .or((figures.switches > 0).then_some(figures.last_winner))
            .map(|kind| kind.name().into()),
        Some(figures.native_calls.to_string()),
        Some(milliseconds(figures.native_time)),
        Some((1e3 * figures.saved_time).to_string()),
        unless_empty(&figures.reason),
        unless_empty(&figures.detail).filter(|_| is_visible).map(|detail| entry.readable(detail)),
        unless_empty(&figures.hint),
    ]
}

pub fn trials(call: &Call) -> Returned {
    let (mut entries, pins, database) = (history::all(), pins::all().unwrap_or_default(), lookup::current_database());
    for &query in pins.keys() {
        if !entries.iter().any(|entry| (entry.figures.key.database, entry.figures.key.query) == (database, query)) {
            let mut entry = Entry::default();
            (entry.figures.key.database, entry.figures.key.query) = (database, query);
            entries.push(entry);
        }
    }
    let pin =
        |entry: &Entry| pins.get(&entry.figures.key.query).copied().filter(|_| entry.figures.key.database == database);
    call.rows(entries.iter().map(|entry| row(entry, pin(entry))))
}

pub fn reset_switches(_: &Call) -> Returned {
    history::reset();
    Returned::VOID
}

pub fn pin(call: &Call) -> Returned {
    let query = call.integer(0).unwrap_or_else(|| Error::NoQueryId.raise());
    let named = |name: Vec<u8>| {
        Kind::named(&name)
            .map(Pin::Bound)
            .or_else(|| Pin::named(&name, history::last_winner(query)))
            .unwrap_or_else(|| Error::NoSuchPlan(text::decode(&name)).raise())
    };
    pins::set(query, call.text(1).map(named));
    Returned::VOID
}
