//! For each join of a finished plan, PostgreSQL's own estimate and the bound.
//!
//! A plan does not say which relations each node joins. So the planning is watched, and each join
//! node is matched to the smallest join seen that has all that the node scans.

use crate::error::Error;
use crate::pg::node::{Rel, Root};
use crate::pg::planning::paths::JoinCall;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::sys;
use crate::translate::{Model, Purpose, Translator};
use rustc_hash::{FxHashMap, FxHashSet};

/// One join of a plan.
pub struct JoinFacts {
    pub node: Plan,
    pub relations: Vec<String>,
    pub(super) join: Seen,
    pub native: f64,
    /// The rows with which the join was planned, and the mode's estimate.
    pub planned: f64,
    pub estimate: f64,
    pub bound: Result<f64, Option<Error>>,
}

/// A join that the planner considered.
#[derive(Clone)]
pub(super) struct Seen {
    pub level: usize,
    pub indexes: Vec<usize>,
    /// For a join of partitions, the indexes of their tables.
    pub parents: Option<Vec<usize>>,
}

#[derive(Default)]
pub struct Trace {
    /// The levels of the query, in an order that is the same in every mode.
    pub(super) levels: Vec<Root>,
    may_see_bounds: bool,
    /// For each level, read while it is planned: finishing a plan changes the planner's state.
    models: Vec<Result<Model, Option<Error>>>,
    /// For each level and relation, the aliases of all that it may scan.
    below: FxHashMap<(usize, usize), FxHashSet<usize>>,
    seen: Vec<Seen>,
    known: FxHashSet<(usize, Vec<usize>)>,
    native: FxHashMap<(usize, Vec<usize>), f64>,
    /// The rows with which each join was planned, and its estimate, where those are ours.
    settled: FxHashMap<(usize, Vec<usize>), (f64, f64)>,
}

impl Trace {
    /// `native` is the trace of a planning with PostgreSQL's own estimates, if this one has others.
    pub fn new(native: Option<Trace>, may_see_bounds: bool) -> Trace {
        Trace { native: native.unwrap_or_default().native, may_see_bounds, ..Trace::default() }
    }

    /// Notes a join.
    pub fn observe(&mut self, call: JoinCall) {
        let level = self.levels.iter().position(|&root| root == call.root).unwrap_or(self.levels.len());
        if level == self.levels.len() {
            let root = call.root;
            self.levels.push(root);
            self.below.extend(root.rels().map(|rel| ((level, rel.relid as usize), aliases(root, rel))));
            let model = || Translator::new(Purpose::Bound).model(root).map_err(Some);
            self.models.push(if self.may_see_bounds { model() } else { Err(None) });
        }
        let key = |rel: Rel| (level, indexes(call.root, rel));
        if self.known.insert(key(call.rel)) {
            let [outer, inner] = [call.outer, call.inner].map(|rel| *self.native.entry(key(rel)).or_insert(rel.rows));
            // The genetic optimizer may come upon a join that the native planning did not.
            self.native.entry(key(call.rel)).or_insert_with(|| call.estimate_from(outer, inner));
            let parents = (call.rel.reloptkind != sys::RelOptKind::RELOPT_JOINREL)
                .then(|| call.rel.top_parent_relids().collect());
            self.seen.push(Seen { level, indexes: key(call.rel).1, parents });
        }
    }

    /// Notes the rows with which a join is planned, and its estimate.
    pub fn settle(&mut self, call: JoinCall, planned: f64, estimate: f64) {
        if let Some(level) = self.levels.iter().position(|&root| root == call.root) {
            self.settled.entry((level, indexes(call.root, call.rel))).or_insert((planned, estimate));
        }
    }

    /// Our estimate for a join that another planning of the same query has seen.
    pub(super) fn estimate(&self, join: &Seen) -> Option<f64> {
        self.settled.get(&(join.level, join.indexes.clone())).map(|settled| settled.1)
    }

    fn planned(&self, join: &Seen) -> f64 {
        let key = (join.level, join.indexes.clone());
        self.settled.get(&key).map_or(self.native[&key], |settled| settled.0)
    }

    /// Describes the joins of the plan that was watched, parents first.
    pub fn joins(&self, statement: Statement) -> Vec<JoinFacts> {
        let describe = |node: Plan| {
            let sides: Vec<Vec<usize>> =
                node.children().into_iter().map(|side| statement.aliases_below(side)).collect();
            let parts = |seen: &'_ Seen| {
                seen.indexes.iter().map(|&index| &self.below[&(seen.level, index)]).collect::<Vec<_>>()
            };
            let fits = |seen: &&Seen| {
                let parts = parts(seen);
                sides.iter().flatten().all(|alias| parts.iter().any(|part| part.contains(alias)))
                    && parts.iter().all(|part| {
                        sides.iter().filter(|side| side.iter().any(|alias| part.contains(alias))).count() < 2
                    })
            };
            // An input that scans nothing, such as a set-returning function in a select list, shows only in the join's rows.
            let has_unseen =
                node.descendants().into_iter().any(|own| own.children().is_empty() && own.scanned().is_empty());
            let has_other_rows = |seen: &Seen| has_unseen && self.planned(seen) != node.plan_rows;
            let size = |seen: &Seen| parts(seen).iter().map(|part| part.len()).sum::<usize>();
            let seen = self.seen.iter().filter(fits).min_by_key(|seen| (has_other_rows(seen), size(seen)))?;
            let root = self.levels[seen.level];
            let model = &self.models[seen.level];
            let bound = model.as_ref().map_err(Option::clone).and_then(|model| {
                let set =
                    model.level.set(seen.parents.as_ref().unwrap_or(&seen.indexes).iter().copied()).ok_or(None)?;
                model
                    .with_join(if seen.parents.is_some() { &seen.indexes } else { &[] }, |join| join.bound(set).rows)
                    .ok_or(None)
            });
            let key = (seen.level, seen.indexes.clone());
            let native = self.native[&key];
            let (planned, estimate) = self.settled.get(&key).copied().unwrap_or((native, native));
            Some(JoinFacts {
                node,
                join: seen.clone(),
                planned,
                estimate,
                relations: seen
                    .indexes
                    .iter()
                    .filter_map(|&index| Some(root.entry(root.rel(index)?).eref().aliasname()))
                    .collect(),
                native,
                bound,
            })
        };
        statement.nodes().filter(|node| node.is_join()).filter_map(describe).collect()
    }
}

fn indexes(root: Root, rel: Rel) -> Vec<usize> {
    rel.relids().filter(|&index| !root.is_outer_join(index)).collect()
}

/// The aliases of all that a relation may scan: itself, its partitions, and its subquery's inputs.
fn aliases(root: Root, rel: Rel) -> FxHashSet<usize> {
    let (mut found, mut waiting) = (FxHashSet::default(), vec![(root, rel)]);
    while let Some((root, rel)) = waiting.pop() {
        found.insert(root.entry(rel).eref().address());
        let children = root.append_rel_list().filter(|append| append.parent_relid == rel.relid);
        waiting.extend(children.filter_map(|append| Some((root, root.rel(append.child_relid as usize)?))));
        let inner = rel.subroot().into_iter().flat_map(|inner| inner.rels().map(move |rel| (inner, rel)));
        waiting.extend(inner.filter(|(_, rel)| rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL));
    }
    found
}
