//! Random statements under which the session changes. `make fuzz` runs many more.

use crate::*;
use lpbound_harness::random_sessions::Outcome;

#[test]
fn a_changing_session_gives_the_rows_of_mode_off() {
    let (server, mut db) = start("");
    let mut other = server.connect_to("test");
    let mut outcome = Outcome::default();
    (0..6).for_each(|seed| outcome.round(&mut db, &mut other, seed));
    assert!(outcome.faults.is_empty(), "{} faults", outcome.faults.len());
    assert!(outcome.switched > outcome.checked / 10 && outcome.failed < outcome.checked / 5, "{outcome:?}");
}
