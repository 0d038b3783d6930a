//! The rows of `lpbound_switches`. It follows `pg_stat_statements` in what it shows to whom.

use crate::pg::lookup;
use crate::pg::running::fmgr::{self, Call, Returned};
use crate::trial::switches::{self, Entry};
use std::time::Duration;

pub fn switches(call: &Call) -> Returned {
    let (user, sees_all) = (lookup::current_user(), lookup::may_read_all_statistics());
    let milliseconds = |time: Duration| Some((1e3 * time.as_secs_f64()).to_string());
    let row = |entry: Entry| {
        let is_visible = sees_all || entry.statement.user == user;
        vec![
            Some(entry.statement.user.to_u32().to_string()),
            Some(entry.statement.database.to_u32().to_string()),
            is_visible.then(|| entry.statement.query.to_string()),
            Some(if is_visible { entry.text() } else { String::from("<insufficient privilege>") }),
            Some(entry.switches.to_string()),
            milliseconds(entry.dropped),
            milliseconds(entry.second),
            Some(fmgr::timestamp_text(entry.last)),
        ]
    };
    call.rows(switches::all().into_iter().map(row))
}

pub fn reset_switches(_: &Call) -> Returned {
    switches::reset();
    Returned::VOID
}
