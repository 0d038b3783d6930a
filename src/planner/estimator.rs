//! The row estimates for the joins of one level of a query, kept while it is planned.

use super::low::{self, Outputs};
use super::scaling::Scaling;
use crate::catalog;
use crate::pg::node::{Rel, Root};
use crate::pg::planning::paths::{self, JoinCall};
use crate::pg::sys;
use crate::settings::Mode;
use crate::translate::{Model, Shared, Translator};
use lpbound_core::model::RelationSet;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// How the estimates of one level are changed.
#[derive(Clone, Copy)]
pub struct Policy {
    pub mode: Mode,
    pub bounds_scans: bool,
}

/// A join or a scan, by what it joins. The planner's own node will not do, since the genetic optimizer frees it.
#[derive(PartialEq, Eq, Hash)]
enum Joined {
    Relations(RelationSet),
    /// By their indexes in the range table.
    Partitions(Vec<usize>),
}

/// What does not depend on the pair of inputs that forms a join.
#[derive(Clone, Copy)]
struct Known {
    /// `None` keeps PostgreSQL's estimate.
    rows: Option<f64>,
    /// See [`low`]. It is found only where some level may want it.
    low: Option<f64>,
}

pub struct Estimate {
    /// Rounded as the planner rounds its own.
    pub rows: f64,
    /// What the planner is to take: `rows`, or less where more would be hopeful.
    pub planned: f64,
    /// Whether it is from the statistics.
    pub is_ours: bool,
}

pub struct Estimator {
    root: Root,
    pub policy: Policy,
    pub model: Model,
    scaling: Option<Scaling>,
    /// The low rows of each scan, by its index, where they are followed.
    low_scans: Option<FxHashMap<usize, f64>>,
    known: RefCell<FxHashMap<Joined, Known>>,
    redoing: Cell<bool>,
}

impl Estimator {
    pub fn new(root: Root, policy: Policy, shared: &Rc<Shared>, outputs: &Outputs) -> Option<Estimator> {
        let model = Translator::for_planning(shared).model(root).ok()?;
        let scaling = (policy.mode == Mode::Scaled).then(|| Scaling::new(root, &model, shared));
        let follows_low = low::wants_low_output(root) || root.parent_root().is_some();
        let low_scans =
            follows_low.then(|| root.rels().map(|rel| (rel.relid as usize, outputs.low_rows(root, rel))).collect());
        Some(Estimator {
            root,
            policy,
            model,
            scaling,
            low_scans,
            known: RefCell::default(),
            redoing: Cell::new(false),
        })
    }

    pub fn is_redoing(&self) -> bool {
        self.redoing.get()
    }

    /// Runs `work`, during which the hook leaves this level's joins alone.
    pub fn redoing(&self, work: impl FnOnce()) {
        self.redoing.set(true);
        work();
        self.redoing.set(false);
    }

    /// A relation's key, and the level's relations that it is of.
    fn key(&self, rel: Rel) -> (Joined, RelationSet) {
        let level = &self.model.level;
        match rel.reloptkind {
            sys::RelOptKind::RELOPT_JOINREL => {
                let set = level.places(rel.relids());
                (Joined::Relations(set), set)
            }
            _ => (Joined::Partitions(rel.relids().collect()), level.places(rel.top_parent_relids())),
        }
    }

    pub fn estimate(&self, call: JoinCall, outputs: &Outputs) -> Estimate {
        let (key, set) = self.key(call.rel);
        let is_whole = matches!(key, Joined::Relations(_));
        let earlier = self.known.borrow().get(&key).copied();
        let known = earlier.unwrap_or_else(|| {
            let known =
                self.compute(call, set, if let Joined::Partitions(partitions) = &key { partitions } else { &[] });
            self.known.borrow_mut().insert(key, known);
            known
        });
        let own = call.rel.rows;
        let rows = known.rows.map_or(own, |rows| if self.policy.mode == Mode::Clamp { rows.min(own) } else { rows });
        let mut planned = rows;
        if let Some(low) = known.low.filter(|_| set.len() == self.model.level.rels().len()) {
            if low::wants_low_input(self.root) {
                planned = rows.min(low);
            }
            if is_whole {
                outputs.set(self.root, low, planned);
            }
        }
        Estimate { rows, planned, is_ours: known.rows.is_some() }
    }

    /// The bound of a join, in which `partitions` stand for their tables. `None` if it is of no use.
    pub fn bound(&self, set: RelationSet, partitions: &[usize]) -> Option<f64> {
        let is_bounded = !set.is_empty() && (self.policy.bounds_scans || self.model.level.has_statistics(set));
        let bound = self.model.with_join(partitions, |join| is_bounded.then(|| join.bound(set).rows))??;
        // Keys that have arrived since collection may well match.
        (bound.is_finite() && !(bound == 0.0 && self.has_changed(set))).then_some(bound)
    }

    fn compute(&self, call: JoinCall, set: RelationSet, partitions: &[usize]) -> Known {
        let (level, bound) = (&self.model.level, self.bound(set, partitions));
        let rows = bound.map(|bound| {
            let rows = match &self.scaling {
                // From sizes alone the bound is mostly a cross product, which orders no joins.
                _ if !level.has_statistics(set) => call.rel.rows.max(call.outer.rows).max(call.inner.rows),
                Some(scaling) => scaling.rows(call, level, set, partitions, bound),
                None => bound,
            };
            paths::as_estimate(rows.min(bound))
        });
        let low = self.low_scans.as_ref().map(|scans| {
            let low = |input: Rel| match input.relid {
                0 => self.known.borrow().get(&self.key(input).0).and_then(|known| known.low),
                index => scans.get(&(index as usize)).copied(),
            };
            let [outer, inner] =
                [call.outer, call.inner].map(|input| low(input).map_or(input.rows, |low| low.min(input.rows)));
            call.estimate_from(outer, inner).min(rows.unwrap_or(f64::INFINITY))
        });
        Known { rows, low }
    }

    fn has_changed(&self, set: RelationSet) -> bool {
        set.iter().map(|place| self.model.level.rels()[place]).any(|rel| match self.root.entry(rel) {
            entry if entry.rtekind != sys::RTEKind::RTE_RELATION || entry.inh => true,
            entry => {
                catalog::lookup(entry.relid, false).is_ok_and(|statistics| statistics.arrivals(rel.pages.into()) > 0.0)
            }
        })
    }
}
