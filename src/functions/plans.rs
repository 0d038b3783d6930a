//! `lpbound_plans`.

use super::request;
use super::switches::{milliseconds, unless_empty};
use crate::error::Error;
use crate::pg::planning::plan::Arguments;
use crate::pg::running::fmgr::{Call, Returned};
use crate::pg::{text, xact};
use crate::trial::{self, Preview};

fn row(id: i64, preview: Preview) -> Vec<Option<String>> {
    let Preview { kind, plan, time, sql, cause } = preview;
    vec![
        Some(id.to_string()),
        Some(kind.map_or("native", |kind| kind.name()).into()),
        time.map(milliseconds),
        Some(plan),
        sql,
        cause.map(|cause| cause.reason.into()),
        cause.and_then(|cause| unless_empty(&cause.detail)),
        cause.and_then(|cause| unless_empty(cause.hint)),
    ]
}

/// With a `limit` in seconds, the plans are run.
fn rows(source: Vec<u8>, limit: Option<f64>) -> Vec<Vec<Option<String>>> {
    let arguments = Arguments::of_text(&text::decode(&source));
    let query = if limit.is_some() { request::query(source) } else { request::statement(source).as_read };
    let id = arguments.identify(query);
    trial::previews(query, arguments, limit).into_iter().map(|preview| row(id, preview)).collect()
}

pub fn plans(call: &Call) -> Returned {
    let (Some(source), Some(run), Some(limit)) = (call.text(0), call.boolean(1), call.integer(2)) else {
        return call.rows([]);
    };
    if limit <= 0 {
        Error::BadTimeLimit(limit).raise();
    }
    call.rows(if run { xact::read_only(|| rows(source, Some(limit as f64 / 1e3))) } else { rows(source, None) })
}
