//! `lpbound_estimate` and `lpbound_explain`.

use super::request;
use crate::catalog::Changes;
use crate::error;
use crate::pg::lookup::Class;
use crate::pg::memory::Context;
use crate::pg::node::Root;
use crate::pg::running::fmgr::{Call, Returned};
use crate::pg::{sys, text};
use crate::planner::{self, Goal};
use crate::translate::{Purpose, Repeated, Survey, Translator};
use lpbound_core::model::{Bound, Factor, Name, Source};
use serde_json::{Value, json};

/// The bound on the rows there are now. Warns where writes may have gone uncounted.
fn current(root: Root, translator: &mut Translator) -> Bound {
    let bound = translator.bound(root).unwrap_or_else(|error| error.raise());
    warn_of_unknown_writes(translator.tables.iter());
    if let Some(join) = &translator.aggregated {
        let rows = if join.rows.is_finite() {
            format!("has at most {} rows", join.rows)
        } else {
            String::from("has no bound")
        };
        error::say(sys::NOTICE, &format!("the query is an aggregate and returns one row; the join under it {rows}"));
    }
    bound
}

pub fn warn_of_unknown_writes<'a>(tables: impl Iterator<Item = &'a (Class, Changes)>) {
    let mut unknown = tables.filter(|(_, changes)| !changes.complete);
    if let Some((table, _)) = unknown.next() {
        let others = Some(unknown.count())
            .filter(|&count| count > 0)
            .map_or(String::new(), |count| format!(" and {count} more"));
        let message = format!("cannot tell whether table \"{}\"{others} changed since collection", table.name());
        error::warning(
            &message,
            "The bound holds for the rows as collected. Writes are counted only on a primary server that preloads lpbound, not across a crash, a promotion or a copy, and not for a snapshot that is older than the collection.",
        );
    }
}

pub fn estimate(call: &Call) -> Returned {
    let Some(text) = call.text(0) else { return Returned::NULL };
    let mut translator = Translator::new(Purpose::Bound).with_norms(request::norms(call.floats(1)));
    Returned::float(Context::scratch(|| current(request::prepared(request::statement(text)), &mut translator).rows))
}

pub fn explain(call: &Call) -> Returned {
    let Some(text) = call.text(0) else { return Returned::NULL };
    let norms = request::norms(call.floats(1));
    Returned::jsonb(&Context::scratch(|| {
        let query = request::statement(text);
        let root = request::prepared(query);
        let mut translator = Translator::new(Purpose::Bound).with_norms(norms.clone()).explaining();
        let bound = current(root, &mut translator);
        let mut surveyor = Translator::new(Purpose::Bound).with_norms(norms.clone());
        let Survey { largest_join, repeated } = surveyor.survey(root);
        if translator.tables.iter().all(|(_, changes)| changes.complete) {
            warn_of_unknown_writes(surveyor.tables.iter());
        }
        let collected =
            Translator::new(Purpose::AsCollected).with_norms(norms).bound(root).unwrap_or_else(|error| error.raise());
        let fresh = Changes::are_fresh(translator.tables.iter().map(|(_, changes)| changes.is_fresh()));
        json!({
            "bound": number(bound.rows),
            "bound_as_collected": number(collected.rows),
            "largest_join": number(largest_join),
            "repeated": repeated.iter().map(repetition).collect::<Value>(),
            "native": planner::build_paths(query, Goal::NativePlan).result().best_rows().map(number),
            "fresh": fresh,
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
