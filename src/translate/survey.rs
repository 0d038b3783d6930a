//! What happens below a statement's result: how large its joins may get, and which aggregates they may give a row twice.

use super::Translator;
use super::column::{Column, as_collected, has_default_equality};
use super::correlated::{Work, correlations, times};
use super::inputs::Inputs;
use super::level::Level;
use crate::error::Error;
use crate::pg::lookup::{self, Class};
use crate::pg::node::{Node, Ptr, Root};
use crate::pg::planning::deparse::Deparser;
use crate::pg::sys;
use lpbound_core::model::{ColumnRef, RelationSet};
use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct Survey {
    pub largest_join: f64,
    pub repeated: Vec<Repeated>,
}

/// An aggregate that may count one row of its tables several times within one group.
#[derive(PartialEq)]
pub struct Repeated {
    pub aggregate: String,
    pub tables: Vec<String>,
    pub repeated_by: Vec<String>,
    pub times: f64,
}

/// A second copy of a value makes no difference to these.
const IDEMPOTENT: [&str; 10] = [
    "min",
    "max",
    "bool_and",
    "bool_or",
    "every",
    "bit_and",
    "bit_or",
    "any_value",
    "range_agg",
    "range_intersect_agg",
];

fn counts_duplicates(aggregate: &Ptr<sys::Aggref>) -> bool {
    let is_idempotent = || lookup::function_name(aggregate.aggfnoid).is_some_and(|name| IDEMPOTENT.contains(&&*name));
    aggregate.aggdistinct().next().is_none() && !is_idempotent()
}

/// Every level of a statement that has been planned: subqueries in FROM and in expressions, and WITH clauses.
fn levels(top: Root) -> Vec<Root> {
    let (mut found, mut waiting): (Vec<Root>, Vec<Root>) = (Vec::new(), top.glob().subroots().chain([top]).collect());
    while let Some(root) = waiting.pop() {
        waiting.extend(root.rels().filter(|rel| !rel.is_empty()).filter_map(|rel| rel.subroot()));
        found.push(root);
    }
    found
}

/// Whether the planner has made a level only to find the minimum or maximum of another.
fn is_shortcut(root: Root) -> bool {
    root.parent_root().is_some_and(|parent| parent.minmax_aggs().any(|aggregate| aggregate.subroot() == Some(root)))
}

/// The columns on which all rows of a group agree.
fn group_keys(inputs: &mut Inputs) -> Vec<ColumnRef> {
    let (root, query) = (inputs.root, inputs.root.parse());
    let key = |clause: Ptr<sys::SortGroupClause>| {
        let key = query.targetList().find(|target| target.ressortgroupref == clause.tleSortGroupRef)?.expr();
        let column = Column::as_output(as_collected(root, key)).filter(|_| has_default_equality(clause, key.type_id()));
        inputs.column(column?)
    };
    query.groupClause().filter(|_| query.groupingSets.is_null()).filter_map(key).collect()
}

fn repetition(root: Root, level: &Level, keys: &[ColumnRef], aggregate: Ptr<sys::Aggref>) -> Option<Repeated> {
    let columns = aggregate.args().flat_map(|argument| argument.expr().columns());
    let own = level.places(columns.map(|var| var.varno as usize));
    // A row of a lateral subquery is one for each row that it refers to.
    let whole = own.iter().fold(own, |whole, at| whole | level.places(level.rels()[at].lateral_relids()));
    let factors = Some(level.join.repeats(whole, keys)).filter(|factors| !own.is_empty() && !factors.is_empty())?;
    let name = |at: usize| {
        let entry = root.entry(level.rels()[at]);
        let table = (entry.rtekind == sys::RTEKind::RTE_RELATION).then(|| Class::of(entry.relid)).flatten();
        table.map_or_else(
            || if entry.ctename.is_null() { entry.eref().aliasname() } else { entry.ctename() },
            |table| table.name(),
        )
    };
    let times = factors.iter().map(|factor| factor.1).product::<f64>().min(level.join.bound(level.join.all()).rows);
    (times > 1.0).then(|| Repeated {
        aggregate: Deparser::new(root).sql(aggregate.node()),
        tables: own.iter().map(name).collect(),
        repeated_by: factors.iter().map(|factor| factor.0).collect::<RelationSet>().iter().map(name).collect(),
        times,
    })
}

impl Translator {
    /// A level that cannot be bounded has a join of any size.
    pub fn survey(&mut self, top: Root) -> Survey {
        let mut survey = Survey::default();
        let mut levels = levels(top);
        levels.retain(|&root| !is_shortcut(root));
        levels.sort_by_key(|root| root.query_level);
        // By the address of each level, in the whole statement.
        let mut work: FxHashMap<usize, Work> = FxHashMap::default();
        for root in levels {
            let calls =
                root.parent_root().and_then(|parent| work.get(&parent.address())).map_or(1.0, |parent| parent.calls);
            let Work { calls, pairs } = *work.entry(root.address()).or_insert(Work { calls, pairs: f64::INFINITY });
            // The arms of a set operation are levels of their own.
            if root.parse().setOperations().is_some() || root.result().is_empty() {
                continue;
            }
            let rows = self.survey_level(root, &mut survey.repeated).unwrap_or(f64::INFINITY);
            survey.largest_join = survey.largest_join.max(times(calls, rows).min(pairs));
            for correlation in correlations(root) {
                let own = self.work(root, &correlation).unwrap_or(Work { calls: f64::INFINITY, pairs: f64::INFINITY });
                work.insert(
                    correlation.level.address(),
                    Work { calls: times(calls, own.calls), pairs: times(calls, own.pairs) },
                );
            }
        }
        survey
    }

    fn survey_level(&mut self, root: Root, repeated: &mut Vec<Repeated>) -> Result<f64, Error> {
        let mut inputs = Inputs::new(root)?;
        let keys = group_keys(&mut inputs);
        let level = self.level_with(inputs)?;
        let outputs = root.parse().targetList().map(|target| target.expr()).chain(root.parse().havingQual());
        for aggregate in outputs.flat_map(Node::outside_aggregates).filter_map(Node::cast).filter(counts_duplicates) {
            let found = repetition(root, &level, &keys, aggregate).filter(|found| !repeated.contains(found));
            repeated.extend(found);
        }
        Ok(level.join.bound(level.join.all()).rows)
    }
}
