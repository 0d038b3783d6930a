//! The row estimates for the joins of one level of a query, kept while it is planned.

use crate::catalog;
use crate::pg::node::{Rel, Root};
use crate::pg::planning::paths;
use crate::pg::sys;
use crate::settings::Mode;
use crate::translate::{Model, Purpose, Translator};
use lpbound_core::model::RelationSet;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};

/// A join, by what it joins. The planner's own node will not do, since the genetic optimizer frees it.
#[derive(PartialEq, Eq, Hash)]
enum Joined {
    Relations(RelationSet),
    /// By their indexes in the range table.
    Partitions(Vec<usize>),
}

#[derive(Clone, Copy)]
pub struct Estimate {
    /// Rounded as the planner rounds its own.
    pub rows: f64,
    pub bound: f64,
    /// Whether it has been asked for before.
    pub repeated: bool,
}

pub struct Estimator {
    root: Root,
    filtered: Model,
    scaling: Option<Scaling>,
    estimates: RefCell<FxHashMap<Joined, Option<Estimate>>>,
    redoing: Cell<bool>,
}

impl Estimator {
    pub fn new(root: Root, mode: Mode) -> Option<Estimator> {
        let filtered = Translator::new(Purpose::Planning, None, false).model(root).ok()?;
        let scaling = (mode == Mode::Scaled).then(|| Scaling::new(root, &filtered)).flatten();
        Some(Estimator { root, filtered, scaling, estimates: RefCell::default(), redoing: Cell::new(false) })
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

    /// The estimate for a join, or `None` to keep PostgreSQL's.
    pub fn estimate(&self, rel: Rel) -> Option<Estimate> {
        let level = &self.filtered.level;
        let key = match rel.reloptkind {
            sys::RelOptKind::RELOPT_JOINREL => Joined::Relations(level.set(rel.relids())?),
            _ => Joined::Partitions(rel.relids().collect()),
        };
        if let Some(&known) = self.estimates.borrow().get(&key) {
            return known.map(|known| Estimate { repeated: true, ..known });
        }
        let estimate = match &key {
            Joined::Relations(set) => self.compute(*set, &[]),
            Joined::Partitions(partitions) => self.compute(level.set(rel.top_parent_relids())?, partitions),
        };
        self.estimates.borrow_mut().insert(key, estimate);
        estimate
    }

    fn compute(&self, set: RelationSet, partitions: &[usize]) -> Option<Estimate> {
        let bound = self.filtered.with_join(partitions, |join| join.bound(set).rows)?;
        // Keys that have arrived since collection may well match.
        if bound.is_infinite() || (bound == 0.0 && self.has_changed(set)) {
            return None;
        }
        let scaled = self.scaling.as_ref().and_then(|scaling| scaling.rows(set, partitions));
        let rows = paths::as_estimate(scaled.map_or(bound, |scaled| scaled.min(bound)));
        Some(Estimate { rows, bound, repeated: false })
    }

    fn has_changed(&self, set: RelationSet) -> bool {
        set.iter().map(|place| self.filtered.level.rels()[place]).any(|rel| match self.root.entry(rel) {
            entry if entry.rtekind != sys::RTEKind::RTE_RELATION || entry.inh => true,
            entry => {
                catalog::lookup(entry.relid, false).is_ok_and(|statistics| statistics.arrivals(rel.pages.into()) > 0.0)
            }
        })
    }
}

/// What `scaled` mode needs: the join without filters, and PostgreSQL's selectivities for them.
struct Scaling {
    unfiltered: Model,
    /// For each relation, the share of its rows that PostgreSQL expects to pass.
    shares: Vec<f64>,
    /// For each variable that is fixed to a constant: its relations, with that filter's selectivity in each.
    constants: Vec<Vec<(usize, f64)>>,
}

impl Scaling {
    /// `None` if there is no filter to scale by.
    fn new(root: Root, Model { level, translator }: &Model) -> Option<Scaling> {
        let is_filtered =
            |rel: &Rel| rel.rtekind == sys::RTEKind::RTE_RELATION && rel.baserestrictinfo().next().is_some();
        if !level.rels().iter().any(is_filtered) {
            return None;
        }
        let unfiltered = Translator::unfiltered().model(root).ok()?;
        let share = |(place, rel): (usize, &Rel)| {
            let guessed = translator.guessed.contains(&(rel.relid as usize));
            let rows = if guessed { level.join.relations()[place].rows() } else { rel.rows };
            if is_filtered(rel) { (rows / unfiltered.level.join.relations()[place].rows()).min(1.0) } else { 1.0 }
        };
        let shares = level.rels().iter().enumerate().map(share).collect();
        let fixed = |member: crate::pg::node::Ptr<sys::EquivalenceMember>| {
            let place = level.set(member.em_relids()).filter(|_| !member.em_is_child)?.only()?;
            let mut clauses = Some(level.rels()[place]).filter(is_filtered)?.baserestrictinfo();
            Some((place, clauses.find(|clause| clause.equates(member))?.selectivity(root)))
        };
        let classes = root.eq_classes().filter(|class| class.ec_has_const && class.ec_members().nth(2).is_some());
        Some(Scaling {
            unfiltered,
            shares,
            constants: classes.map(|class| class.ec_members().filter_map(fixed).collect()).collect(),
        })
    }

    fn rows(&self, set: RelationSet, partitions: &[usize]) -> Option<f64> {
        let (mut rows, hidden) =
            self.unfiltered.with_join(partitions, |join| (join.bound(set).rows, join.hidden(set)))?;
        // A filter on the nullable side of an outer join removes no row of it.
        let scaled = set - hidden;
        rows *= scaled.iter().map(|place| self.shares[place]).product::<f64>();
        for constant in &self.constants {
            // The constant holds for its whole variable, so it counts once: where it is least selective.
            let applied = constant
                .iter()
                .filter(|(place, _)| scaled.contains(*place))
                .map(|&(place, share)| share.max(self.shares[place]));
            rows *= applied.clone().reduce(f64::max).unwrap_or(1.0) / applied.product::<f64>();
        }
        Some(rows).filter(|rows| rows.is_finite())
    }
}
