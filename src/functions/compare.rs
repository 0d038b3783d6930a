//! `lpbound_compare`.

use super::request;
use crate::pg::planning::plan::Arguments;
use crate::pg::running::fmgr::{Call, Returned};
use crate::pg::{text, xact};
use crate::planner::{self, Description, Detail, Goal};

/// Leaves room for the three numbers on a line of 100 columns.
const RELATIONS_WIDTH: usize = 40;

/// The names with commas between, on as many lines as they need.
fn wrapped(names: &[String]) -> String {
    let (mut text, mut width) = (String::new(), 0);
    for name in names {
        let length = name.chars().count();
        if width > 0 {
            let fits = width + 2 + length < RELATIONS_WIDTH;
            text.push_str(if fits { ", " } else { ",\n" });
            width = if fits { width + 2 } else { 0 };
        }
        text.push_str(name);
        width += length;
    }
    text
}

pub fn compare(call: &Call) -> Returned {
    let (Some(source), Some(run)) = (call.text(0), call.boolean(1)) else { return call.rows([]) };
    let rows = || {
        let Description { planned, joins } = planner::describe(
            request::query(source.clone()),
            Arguments::SERIAL,
            Goal::without_trial(),
            Detail::EachJoin,
        );
        if let Some(error) = joins.iter().find_map(|join| join.bound.clone().err()?) {
            error.raise();
        }
        let counts = if run { planned.statement.run(&text::decode(&source)) } else { Vec::new() };
        let row = |join: &planner::JoinFacts| {
            let actual = counts
                .iter()
                .find(|(node, _)| *node == join.node.plan_node_id)
                .map(|(_, rows)| rows.round().to_string());
            vec![
                Some(wrapped(&join.relations)),
                Some(join.native.to_string()),
                join.bound.as_ref().ok().map(f64::to_string),
                actual,
            ]
        };
        joins.iter().map(row).collect::<Vec<_>>()
    };
    call.rows(if run { xact::read_only(rows) } else { rows() })
}
