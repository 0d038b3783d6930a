//! `lpbound_estimate` and `lpbound_explain`.

use super::request;
use crate::error::{self, Error};
use crate::pg::memory::Context;
use crate::pg::node::Root;
use crate::pg::running::fmgr::{Call, Returned};
use crate::pg::{sys, text};
use crate::planner::{self, Goal};
use crate::translate::{Purpose, Repeated, Survey, Translator, Written};
use lpbound_core::model::{Bound, Factor, Name, Source};
use serde_json::{Value, json};

fn bounds(root: Root, translator: &mut Translator) -> Written {
    translator.statement(root, request::prepared).unwrap_or_else(|error| error.raise())
}

/// The bounds for the next statement.
fn current(root: Root, translator: &mut Translator) -> Written {
    let written = bounds(root, translator);
    if let Some(join) = &translator.aggregated {
        let rows = if join.rows.is_finite() {
            format!("has at most {} rows", join.rows)
        } else {
            String::from("has no bound")
        };
        error::say(sys::NOTICE, &format!("the query is an aggregate and returns one row; the join under it {rows}"));
    }
    written
}

pub fn estimate(call: &Call) -> Returned {
    let Some(text) = call.text(0) else { return Returned::NULL };
    let mut translator = Translator::new(Purpose::Bound).with_norms(request::norms(call.floats(1)));
    Returned::float(Context::scratch(|| {
        let query = request::statement(text).for_later;
        if query.commandType == sys::CmdType::CMD_SELECT && query.hasModifyingCTE {
            Error::WritesUnseen.raise();
        }
        current(request::prepared(query), &mut translator).bound.rows
    }))
}

pub fn explain(call: &Call) -> Returned {
    let Some(text) = call.text(0) else { return Returned::NULL };
    let norms = request::norms(call.floats(1));
    Returned::jsonb(&Context::scratch(|| {
        let statement = request::statement(text);
        let root = request::prepared(statement.for_later);
        let mut translator = Translator::new(Purpose::Bound).with_norms(norms.clone()).explaining();
        let Written { bound, tables } = current(root, &mut translator);
        let Survey { largest_join, repeated } = Translator::new(Purpose::Bound).with_norms(norms.clone()).survey(root);
        let collected = bounds(root, &mut Translator::new(Purpose::AsCollected).with_norms(norms)).bound;
        json!({
            "bound": number(bound.rows),
            "bound_as_collected": number(collected.rows),
            "writes": tables.iter().map(|(table, rows)| json!({"table": table.shortest_name(), "bound": number(*rows)})).collect::<Value>(),
            "largest_join": number(largest_join),
            "repeated": repeated.iter().map(repetition).collect::<Value>(),
            "native": planner::build_paths(statement.as_read, Goal::NativePlan).result().best_rows().map(number),
            "fresh": translator.fresh,
            "ignored": translator.ignored.iter().map(|note| json!({"clause": note.clause, "reason": note.reason})).collect::<Value>(),
            "proof": proof(&bound),
            "formula": bound.formula(text::is_utf8()),
        })
    }))
}

fn repetition(Repeated { aggregate, tables, repeated_by, times }: &Repeated) -> Value {
    json!({"aggregate": aggregate, "table": tables.join(", "), "repeated_by": repeated_by, "times": number(*times)})
}

/// A whole number without a fraction, and infinity as the text that casts to it.
fn number(value: f64) -> Value {
    match value {
        f64::INFINITY => json!("Infinity"),
        _ if value.fract() == 0.0 && value < 2f64.powi(63) => json!(value as i64),
        _ => json!(value),
    }
}

fn proof(bound: &Bound) -> Value {
    bound.proof.iter().map(factor).collect()
}

fn factor(factor: &Factor) -> Value {
    let name = |name: &Name| {
        let column = (!name.columns.is_empty()).then(|| name.columns.join(", "));
        let mut object = json!({"table": name.table, "alias": name.alias, "column": column, "filtered": name.filtered});
        if !name.filtered_by.is_empty() {
            object["filtered_by"] = json!(name.filtered_by);
        }
        if !name.indexes.is_empty() {
            object["indexes"] = json!(name.indexes);
        }
        object
    };
    let mut object = match &factor.source {
        Source::Stated(why) => json!({"note": why}),
        Source::Sum(terms) => {
            json!({"sum": terms.iter().map(|term| json!({"bound": number(term.rows), "proof": proof(term)})).collect::<Value>()})
        }
        Source::Norm { subject, p } => {
            let mut object = subject.names.first().map_or_else(|| json!({}), name);
            object["p"] = number(*p);
            if let Some(note) = subject.note {
                object["note"] = json!(note);
            }
            if subject.names.len() > 1 {
                object["joined_with"] = subject.names[1..].iter().map(name).collect();
            }
            object
        }
    };
    (object["norm"], object["weight"]) = (number(factor.value), number(factor.weight));
    object
}
