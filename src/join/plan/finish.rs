//! Lets the aggregates of a finished plan take weights from the joins below them.
//!
//! A join that is left as it was planned repeats its rows, which is slow but right.

use super::aggregates::{Aggregate, Summary};
use super::blueprint::{Blueprint, Repeats};
use super::eager;
use crate::pg::node::Node;
use crate::pg::planning::paths::rows_of_one_process;
use crate::pg::planning::plan::{Plan, Statement, jit_flags_for};
use crate::pg::sys;
use lpbound_core::evaluate::Set;

/// The inputs behind the columns among some nodes, where each place of a row has these.
fn inputs_among(nodes: Vec<Node>, places: &[Set]) -> Set {
    nodes.into_iter().filter_map(Node::cast::<sys::Var>).fold(0, |set, var| set | places[var.varattno as usize - 1])
}

fn weigh(statement: Statement, grouping: Plan) -> Option<()> {
    let grouped = grouping.grouped_places()?;
    let chain = grouping.aggregated_nodes();
    let mut blueprint = Blueprint::of(*chain.first()?).filter(|blueprint| blueprint.is_aggregated)?;
    let (shown, children) = (!blueprint.hidden(), chain[0].children().into_iter().enumerate());
    let mut places: Vec<Set> =
        children.flat_map(|(at, child)| vec![1 << at & shown; child.outputs_and_filters().0.len()]).collect();
    // What is computed or tested below the aggregates must have its columns in every row.
    let mut common: Set = 0;
    for (outputs, filters) in chain.iter().map(|plan| plan.outputs_and_filters()) {
        let computed = outputs.iter().copied().filter(|output| output.cast::<sys::Var>().is_none());
        common |= inputs_among(computed.chain(filters).flat_map(Node::descendants).collect(), &places);
        places = outputs.into_iter().map(|output| inputs_among(output.descendants(), &places)).collect();
    }
    let (outputs, filters) = grouping.outputs_and_filters();
    let summary = Summary::of(outputs.into_iter().chain(filters))?;
    common = grouped.iter().fold(common, |set, &place| set | places[place]);
    let (aggregates, needs) = (&summary.aggregates, |own: &Aggregate| inputs_among(own.node().descendants(), &places));
    blueprint.streams = summary.streams(common, |nodes| inputs_among(nodes, &places));
    blueprint.repeats = if summary.counts_repeats { Repeats::Weighted } else { Repeats::Once };
    if blueprint.repeats == Repeats::Weighted || blueprint.streams.len() > 1 {
        let weights: Vec<i16> = blueprint.streams.iter().map(|_| chain[0].add_weight(&chain[1..])).collect();
        let weight = |aggregate: &Aggregate| {
            let stream = blueprint.streams.iter().position(|stream| needs(aggregate) & !stream == 0);
            weights[stream.expect("a stream")]
        };
        let numbers: Vec<i16> = aggregates.iter().map(weight).collect();
        aggregates.iter().zip(numbers).for_each(|(aggregate, number)| aggregate.set_weight(number));
        // Compiled code would call the aggregates' own functions, which know nothing of weights.
        statement.limit_jit(0);
    }
    chain[0].set_private(&blueprint);
    Some(())
}

/// Also makes each join show its estimate, whatever the number of rows in which it gives them.
pub fn finish(statement: Statement) {
    let mut inner_cost = 0.0;
    for node in statement.nodes() {
        weigh(statement, node);
        let children = node.children();
        for child in children.iter().filter(|child| child.parallel_aware) {
            let Some((blueprint, workers)) = Blueprint::of(*child).zip(node.workers()) else { continue };
            child.set_rows(rows_of_one_process(blueprint.rows, workers));
        }
        if let Some(blueprint) = Blueprint::of(node) {
            // A scan that shares another's reading costs next to nothing.
            inner_cost += node.total_cost - children.iter().map(|child| child.total_cost).fold(0.0, f64::max);
            if !node.parallel_aware {
                node.set_rows(blueprint.rows);
            }
        } else if let Some(blueprint) = eager::Blueprint::of(node) {
            node.set_rows(if blueprint.gives_groups { node.plan_rows } else { blueprint.rows });
            inner_cost += node.total_cost - children.iter().map(|child| child.total_cost).sum::<f64>();
        }
    }
    // Compiling expressions does not speed up the node's own work.
    statement.limit_jit(jit_flags_for(statement.planTree().total_cost - inner_cost));
}

/// Whether a node's rows are the groups of its join.
pub fn gives_groups(node: Plan) -> bool {
    eager::Blueprint::of(node).is_some_and(|blueprint| blueprint.gives_groups)
}

/// The most rows that a statement's eager aggregation spares it from forming. `None` if it has none.
pub fn spared_rows(statement: Statement) -> Option<f64> {
    statement.nodes().filter_map(eager::Blueprint::of).map(|blueprint| blueprint.rows).reduce(|sum, rows| sum + rows)
}

/// Whether no join of a statement lists its rows, or has a cost that rests on a guess.
pub fn is_sure(statement: Statement) -> bool {
    let mut joins = statement.nodes().filter(|node| node.is_join()).peekable();
    let is_sure =
        |join: Plan| Blueprint::of(join).map(|own| own.is_sure).or_else(|| Some(eager::Blueprint::of(join)?.is_sure));
    joins.peek().is_some() && joins.all(|join| is_sure(join) == Some(true))
}
