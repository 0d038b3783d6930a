//! The join of a query's relations, and the bound of any subset of them.

use super::block::{Block, Link};
use super::counted::Reduction;
use super::layout::{Layout, Step};
use super::relation::Degrees;
use super::star::{Star, each};
use super::{Bound, ColumnRef, JoinKind, Lookup, MAX_RELATIONS, Narrowing, Options, Relation, RelationSet, Shape};
use crate::solver::{Budget, TreeSolver};
use once_cell::unsync::OnceCell;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// The steps that the general solver may take for a whole join or its groups.
pub(crate) const FULL_BUDGET: u64 = 2_000_000;
/// The steps that it may take for all proper subsets together: this much at first,
const SHARED_BUDGET: u64 = 10_000;
/// and this much more for each subset, since each costs the caller's own search something too.
const SUBSET_ALLOWANCE: u64 = 500;

pub struct Join {
    pub(super) relations: Vec<Rc<Relation>>,
    pub(super) shape: Shape,
    pub(super) options: Options,
    /// By relation. It may be shorter.
    pub(super) narrowings: Vec<Option<Rc<Narrowing>>>,
    pub(super) reductions: Vec<Reduction>,
    /// By the places of the reductions that each has.
    pub(super) reduced: RefCell<FxHashMap<Vec<usize>, Rc<Join>>>,
    /// Relations that are left out, but in which each row is known to have a match.
    pub(super) matched: RelationSet,
    /// For each disjunction, the join of each arm.
    pub(super) arms: Vec<OnceCell<Vec<Join>>>,
    stars: Vec<OnceCell<Option<Star>>>,
    bounds: RefCell<FxHashMap<RelationSet, Bound>>,
    pub(super) results: RefCell<FxHashMap<RelationSet, Rc<Relation>>>,
    budget: RefCell<Budget>,
    trees: RefCell<TreeSolver>,
}

impl Join {
    pub fn new(relations: Vec<Rc<Relation>>, shape: Shape, options: Options) -> Join {
        assert!(relations.len() <= MAX_RELATIONS);
        Join {
            narrowings: Vec::new(),
            reductions: Vec::new(),
            reduced: RefCell::default(),
            matched: RelationSet::EMPTY,
            arms: shape.disjunctions.iter().map(|_| OnceCell::new()).collect(),
            stars: shape.classes.iter().map(|_| OnceCell::new()).collect(),
            budget: RefCell::new(Budget { left: SHARED_BUDGET, interrupt: options.interrupt }),
            trees: RefCell::new(TreeSolver::remembering()),
            bounds: RefCell::default(),
            results: RefCell::default(),
            relations,
            shape,
            options,
        }
    }

    pub fn with_narrowings(self, narrowings: Vec<Option<Rc<Narrowing>>>) -> Join {
        Join { narrowings, ..self }
    }

    /// Another join with the same options.
    pub fn like(&self, relations: Vec<Rc<Relation>>, shape: Shape) -> Join {
        Join::new(relations, shape, self.options.clone())
    }

    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    pub fn all(&self) -> RelationSet {
        (0..self.relations.len()).collect()
    }

    pub fn relations(&self) -> &[Rc<Relation>] {
        &self.relations
    }

    /// A bound on the rows of the join of these relations.
    pub fn bound(&self, set: RelationSet) -> Bound {
        if let Some(only) = set.only() {
            return self.relations[only].bound.clone();
        } else if let Some(known) = self.bounds.borrow().get(&set) {
            return known.clone();
        }
        (self.options.interrupt)();
        let steps = self.steps(set);
        let mut bound = self.bound_with(set, &steps);
        let plain = steps.iter().fold(set, |plain, step| plain - step.hidden);
        for other in self.by_lookup(set, &steps).into_iter().chain(self.by_arms(set, plain)).chain(self.by_mirrors(set))
        {
            bound = bound.min(other);
        }
        if self.options.explain && self.narrowings.iter().any(Option::is_some) {
            // Of two proofs for one bound, the one that borrows nothing reads better.
            let own = self.like(self.relations.clone(), self.shape.clone()).bound(set);
            bound = if own.rows == bound.rows { own } else { bound };
        }
        if let Some(reduced) = self.reduced(set) {
            bound = bound.min(reduced.bound(set));
        }
        self.bounds.borrow_mut().insert(set, bound.clone());
        bound
    }

    /// The bound of a set in which exactly these outer joins are performed.
    pub(super) fn bound_with(&self, set: RelationSet, steps: &[Step]) -> Bound {
        let layout = self.layout(set, steps);
        let mut lefts = layout.steps.iter().filter(|step| step.kind == JoinKind::Left);
        let left = lefts.next().filter(|left| lefts.next().is_none() && self.can_remove(left.hidden, steps));
        let split = left.and_then(|left| Some((left.hidden, self.matched(&layout, left)?)));
        let bound = self.solve(set, layout);
        let Some((hidden, matched)) = split else { return bound };
        // A left join is the inner join, and at most one more row for each row on its left.
        let others: Vec<Step> = steps.iter().filter(|step| !step.hidden.is_within(hidden)).cloned().collect();
        let kept = set - hidden;
        bound.min(Bound::sum(vec![self.solve(set, matched), self.solve(kept, self.layout(kept, &others))]))
    }

    /// Each row of the other relations finds at most a column's largest degree of matches.
    fn by_lookup(&self, set: RelationSet, steps: &[Step]) -> Option<Bound> {
        let hidden = steps.iter().fold(RelationSet::EMPTY, |hidden, step| hidden | step.hidden);
        let Lookup { column, .. } = self.shape.lookups.iter().find(|lookup| {
            let target = RelationSet::single(lookup.column.relation);
            target.is_within(set - hidden) && lookup.needs.is_within(set - target) && self.can_remove(target, steps)
        })?;
        let degrees = self.degrees(*column);
        let matches = Bound::counted(degrees.norms.max, f64::INFINITY, degrees.subject.clone());
        let allowed = self.options.norms.as_ref().is_none_or(|ps| ps.contains(&f64::INFINITY));
        allowed.then(|| self.bound(set - RelationSet::single(column.relation)).times(matches))
    }

    pub(super) fn degrees(&self, at: ColumnRef) -> &Rc<Degrees> {
        &self.relations[at.relation].columns[at.column].degrees
    }

    /// Links the inputs that hold members of each class.
    pub(super) fn link_classes(&self, layout: &mut Layout) {
        for (class, members) in self.shape.classes.iter().enumerate() {
            let (first, variable) = (layout.block.links.len(), layout.block.variables);
            for &member in members {
                let Some((input, column)) = layout.joinable(member) else { continue };
                let degrees = layout.block.relation(input).columns[column].degrees.clone();
                match layout.block.links[first..].iter_mut().find(|link| link.input == input) {
                    // The join keeps only rows in which both columns have the variable's value.
                    Some(link) => {
                        link.degrees = Degrees::new(link.degrees.norms.min(&degrees.norms), degrees.subject.clone())
                    }
                    None => layout.block.links.push(Link { input, variable, degrees, column: Some(column) }),
                }
            }
            if layout.block.links.len() < first + 2 {
                layout.block.links.truncate(first);
            } else {
                layout.block.add_variable();
                layout.classes.push(class);
            }
        }
    }

    fn solve(&self, set: RelationSet, layout: Layout) -> Bound {
        let mut own = Budget { left: FULL_BUDGET, interrupt: self.options.interrupt };
        let mut shared = self.budget.borrow_mut();
        shared.left += SUBSET_ALLOWANCE;
        let budget = if set | self.matched == self.all() { &mut own } else { &mut *shared };
        let trees = &mut self.trees.borrow_mut();
        if self.options.norms.is_some() {
            return layout.block.bound(&self.options, trees, budget);
        }
        let mut solve = |mut block: Block| {
            block.drop_nulls();
            block.compose(&[]);
            block.bound(&self.options, trees, budget)
        };
        match self.by_keys(&layout, &[]) {
            Some((keyed, true)) => solve(layout.block).min(solve(keyed)),
            Some((keyed, false)) => {
                // Of two proofs for one bound, the one from stored norms alone reads better.
                let bound = solve(keyed);
                let plain = self.options.explain.then(|| solve(layout.block));
                plain.filter(|plain| plain.rows == bound.rows).unwrap_or(bound)
            }
            None => solve(layout.block),
        }
    }

    pub(super) fn star(&self, class: usize) -> Option<&Star> {
        let columns = self.shape.classes[class].iter().map(|&at| (at, &self.relations[at.relation].columns[at.column]));
        self.stars[class].get_or_init(|| Star::new(columns)).as_ref()
    }

    /// The block with what its relations know of single keys, and whether inputs were merged, in
    /// which case the plain block may still be tighter. Inputs in `pinned` are not merged.
    pub(super) fn by_keys(&self, layout: &Layout, pinned: &[usize]) -> Option<(Block, bool)> {
        let links = &layout.block.links;
        let narrowed = |relation: usize| &**layout.block.relation(layout.input(relation));
        let mut is_leaf = [None; MAX_RELATIONS];
        for link in links.iter().filter(|link| link.input < MAX_RELATIONS) {
            is_leaf[link.input] = Some(is_leaf[link.input].is_none() && !pinned.contains(&link.input));
        }
        let (mut keyed, mut merged, mut end): (Option<Block>, bool, usize) = (None, false, 0);
        for (variable, &class) in layout.classes.iter().enumerate() {
            let holders = end..end + links[end..].iter().take_while(|link| link.variable == variable).count();
            end = holders.end;
            let Some(star) = self.star(class) else { continue };
            let plain = star.members(|relation| layout.plain.contains(relation));
            let present = star.members(|relation| layout.required.contains(relation));
            let leaves = plain & star.members(|relation| is_leaf[layout.input(relation)] == Some(true));
            for factors in each(plain & !leaves).map(|member| 1 << member).chain([leaves]) {
                let alone = each(factors).count() == holders.len() && pinned.is_empty();
                let Some(product) = star.product(factors, present, alone, narrowed) else { continue };
                let block = keyed.get_or_insert_with(|| layout.block.clone());
                let mut inputs = star.relations(factors).map(|relation| layout.input(relation));
                if factors.is_power_of_two() {
                    let input = inputs.next();
                    let held = block.links[holders.clone()].iter_mut().filter(|link| Some(link.input) == input);
                    held.for_each(|link| link.degrees = product.degrees.clone());
                    continue;
                }
                merged = true;
                inputs.for_each(|input| block.inputs[input] = None);
                let input = block.add_input(product.relation);
                if !alone {
                    block.links.push(Link { input, variable, degrees: product.degrees, column: None });
                }
            }
        }
        let mut block = keyed?;
        block.links.retain(|link| block.inputs[link.input].is_some());
        Some((block, merged))
    }
}
