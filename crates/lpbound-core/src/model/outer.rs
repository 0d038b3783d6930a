//! Outer, semi and anti joins, each restated as an inner join that has at least as many rows.
//!
//! - A semi join is the inner join with the distinct join keys of its right side.
//! - An anti join has at most the rows of its left side.
//! - A left join is the inner join with its right side *padded*: given one more row for each key
//!   on the left. A NULL on the left counts as a key of its own, so it meets only padding.
//! - A full join has at most the rows of the left join and of its right side.

use super::block::{Block, Link};
use super::layout::{Layout, Step};
use super::relation::{Column, Degrees, Group};
use super::{Bound, ColumnRef, Join, JoinKind, MAX_RELATIONS, OuterJoin, Relation, RelationSet};
use crate::Norms;
use crate::norms::times;
use std::rc::Rc;

impl Join {
    pub(super) fn steps(&self, set: RelationSet) -> Vec<Step> {
        let performed = self.shape.outer_joins.iter().enumerate().filter(|(_, join)| join.needs.is_within(set));
        let hidden = |join: &OuterJoin| if join.kind == JoinKind::Full { join.left | join.right } else { join.right };
        performed.map(|(join, outer)| Step { join, kind: outer.kind, hidden: hidden(outer) & set }).collect()
    }

    /// The relations of a set whose rows its join may lack, or not repeat.
    pub fn hidden(&self, set: RelationSet) -> RelationSet {
        self.steps(set).iter().fold(RelationSet::EMPTY, |hidden, step| hidden | step.hidden)
    }

    /// Whether the steps outside some relations are still performed without them.
    pub(super) fn can_remove(&self, removed: RelationSet, steps: &[Step]) -> bool {
        steps
            .iter()
            .all(|step| step.hidden.is_within(removed) || !self.shape.outer_joins[step.join].needs.meets(removed))
    }

    /// The place of a column among all columns of a set's relations.
    pub fn place(&self, set: RelationSet, at: ColumnRef) -> usize {
        set.iter()
            .take_while(|&relation| relation < at.relation)
            .map(|relation| self.relations[relation].columns.len())
            .sum::<usize>()
            + at.column
    }

    /// The input and column that have a column's values, if any does.
    fn locate(&self, layout: &Layout, at: ColumnRef) -> Option<(usize, usize)> {
        if layout.plain.contains(at.relation) {
            return layout.joinable(at);
        }
        layout
            .derived
            .iter()
            .find(|(set, _)| set.contains(at.relation))
            .map(|&(set, input)| (input, self.place(set, at)))
    }

    pub(super) fn layout(&self, set: RelationSet, steps: &[Step]) -> Layout {
        let (mut outermost, mut plain, mut required) = (Vec::new(), set, set | self.matched);
        for step in steps.iter().rev() {
            if step.hidden.is_within(plain) {
                plain = plain - step.hidden;
                outermost.insert(0, step.clone());
            }
            if step.kind != JoinKind::Semi {
                required = required - step.hidden;
            }
        }
        let (mut block, mut inputs) = (Block::with_capacity(set.len()), [0; MAX_RELATIONS]);
        let absent = outermost.iter().filter(|step| step.kind == JoinKind::Anti);
        let absent = absent.fold(RelationSet::EMPTY, |absent, step| absent | step.hidden);
        block.uses_moments = set.len() == self.relations.len();
        for relation in plain.iter() {
            inputs[relation] = block.add_input(self.narrowed(relation, required, absent)) as u8;
        }
        let mut layout = Layout {
            block,
            plain,
            inputs,
            required,
            steps: Vec::new(),
            classes: Vec::with_capacity(self.shape.classes.len()),
            derived: Vec::new(),
            keys: Vec::new(),
        };
        for step in &outermost {
            match step.kind {
                JoinKind::Semi => self.add_semi(&mut layout, step.hidden),
                JoinKind::Full => {
                    let input = layout.block.add_input(self.full(step));
                    layout.derived.push((step.hidden, input));
                }
                JoinKind::Left | JoinKind::Anti => {}
            }
        }
        self.link_classes(&mut layout);
        for step in outermost.iter().filter(|step| step.kind == JoinKind::Left) {
            self.add_left(&mut layout, step, true);
        }
        layout.steps = outermost;
        layout
    }

    fn add_semi(&self, layout: &mut Layout, right: RelationSet) {
        let given = right - self.hidden(right);
        let classes =
            self.shape.classes.iter().filter(|class| class.iter().any(|at| layout.plain.contains(at.relation)));
        let keys: Vec<ColumnRef> =
            classes.filter_map(|class| class.iter().find(|at| given.contains(at.relation)).copied()).collect();
        let places: Vec<Option<usize>> = keys.iter().map(|&key| Some(self.place(right, key))).collect();
        let distinct = self.result(right).project(&places).distinct_on(&(0..keys.len()).collect::<Vec<_>>());
        let input = layout.block.add_input(Rc::new(distinct));
        layout.keys.extend(keys.into_iter().enumerate().map(|(column, key)| (key, input, column)));
    }

    /// The layout of only those rows in which its one left join finds a match.
    pub(super) fn matched(&self, layout: &Layout, left: &Step) -> Option<Layout> {
        let &(_, input) = layout.derived.last().filter(|(set, _)| *set == left.hidden)?;
        let mut matched = layout.clone();
        matched.derived.pop();
        matched.block.inputs.truncate(input);
        matched.block.variables -= 1;
        matched.block.links.retain(|link| link.variable < matched.block.variables);
        self.add_left(&mut matched, left, false);
        Some(matched)
    }

    fn add_left(&self, layout: &mut Layout, step: &Step, padded: bool) {
        let right = self.result(step.hidden);
        let join = &self.shape.outer_joins[step.join];
        // The conditions, as where the left value is and which column of `right` equals it.
        let sides = join
            .conditions
            .iter()
            .map(|c| if step.hidden.meets(join.right) { (c.left, c.right) } else { (c.right, c.left) });
        let conditions: Vec<(Option<(usize, usize)>, usize)> = sides
            .filter_map(|(left, right)| Some((left, right.filter(|at| step.hidden.contains(at.relation))?)))
            .map(|(left, at)| (left.and_then(|at| self.locate(layout, at)), self.place(step.hidden, at)))
            .collect();
        let from = |host: usize| -> (Vec<usize>, Vec<usize>) {
            conditions
                .iter()
                .filter_map(|&(left, column)| Some((left.filter(|left| left.0 == host)?.1, column)))
                .unzip()
        };
        let largest = |host: &usize| right.combined_norms(&from(*host).1).max;
        let hosts = conditions.iter().filter_map(|(left, _)| Some(left.as_ref()?.0));
        let all = right.combined(&conditions.iter().map(|condition| condition.1).collect::<Vec<_>>());
        let Some(host) =
            hosts.min_by(|a, b| largest(a).total_cmp(&largest(b))).filter(|host| largest(host) <= all.norms.max)
        else {
            // No one input fixes the key, so each row on the left is just repeated.
            let matches = if conditions.is_empty() {
                right.bound.clone()
            } else {
                Bound::counted(all.norms.max, f64::INFINITY, all.subject.clone())
            };
            let repeats = if matches.rows < 1.0 { Bound::stated(1.0, "a row with no match") } else { matches };
            layout.block.add_input(Rc::new(Relation::unknown(repeats, 0)));
            return;
        };
        let (left_columns, right_columns) = from(host);
        let left = layout.block.relation(host).clone();
        let (mut left_degrees, mut right_degrees, mut right) =
            (left.combined(&left_columns), right.combined(&right_columns), right);
        if padded {
            let nulls = left.nulls(&left_columns);
            if nulls > 0.0 {
                let norms = left_degrees.norms.beside(&Norms::singles(nulls)).within(left.rows());
                left_degrees = left_degrees.with(norms, "with each NULL as a key of its own");
            }
            let padding = left_degrees.norms.distinct;
            right_degrees =
                right_degrees.with(right_degrees.norms.beside(&Norms::singles(padding)), "padded for an outer join");
            right = Rc::new(right.padded(Bound::counted(padding, 0.0, left_degrees.subject.clone())));
        }
        let (input, variable) = (layout.block.add_input(right), layout.block.add_variable());
        layout.block.links.push(Link { input: host, variable, degrees: left_degrees, column: None });
        layout.block.links.push(Link { input, variable, degrees: right_degrees, column: None });
        layout.derived.push((step.hidden, input));
    }

    fn full(&self, step: &Step) -> Rc<Relation> {
        let (set, join) = (step.hidden, &self.shape.outer_joins[step.join]);
        if let Some(known) = self.results.borrow().get(&set) {
            return known.clone();
        }
        // The left join that keeps one side, and a row of NULLs for each row of the other.
        let keeping = |kept: RelationSet| {
            let mut steps = self.steps(set);
            steps.retain(|other| other.join != step.join);
            steps.push(Step { join: step.join, kind: JoinKind::Left, hidden: set - kept });
            self.flatten(set, &steps, self.bound_with(set, &steps)).padded(self.bound(set - kept))
        };
        let (left, right) = (keeping(join.left), keeping(join.right));
        let bound = left.bound.clone().min(right.bound.clone());
        let sides = set
            .iter()
            .flat_map(|relation| self.relations[relation].columns.iter().map(move |_| join.left.contains(relation)));
        let columns =
            sides.enumerate().map(|(at, on_left)| if on_left { &left } else { &right }.columns[at].clone()).collect();
        let full = Rc::new(Relation::new(bound, columns, Vec::new()));
        self.results.borrow_mut().insert(set, full.clone());
        full
    }

    /// The join of a set as a relation, with all columns of its relations in order.
    pub fn result(&self, set: RelationSet) -> Rc<Relation> {
        if let Some(only) = set.only() {
            return self.relations[only].clone();
        }
        let bound = self.bound(set);
        if let Some(known) = self.results.borrow().get(&set) {
            return known.clone();
        }
        let mut result = self.flatten(set, &self.steps(set), bound);
        if let Some(reduced) = self.reduced(set) {
            result = result.min(Relation::clone(&reduced.result(set)));
        }
        let result = Rc::new(result);
        self.results.borrow_mut().insert(set, result.clone());
        result
    }

    /// A join repeats each row of an input at most its fanout times, and so scales its norms.
    fn flatten(&self, set: RelationSet, steps: &[Step], bound: Bound) -> Relation {
        let (layout, rows) = (self.layout(set, steps), bound.rows);
        let (mut columns, mut groups) = (Vec::new(), Vec::new());
        for relation in set.iter() {
            let own = &self.relations[relation].columns;
            let Some((input, first)) =
                self.locate(&layout, ColumnRef { relation, column: 0 }).filter(|_| !own.is_empty())
            else {
                columns.extend(own.iter().map(|column| Column::unknown(rows, column.degrees.subject.clone())));
                continue;
            };
            let (source, fanout, plain) =
                (layout.block.relation(input), layout.block.fanout(input), layout.plain.contains(relation));
            let shifted = |group: &Group| Group {
                columns: group.columns.iter().map(|at| at + columns.len()).collect(),
                norms: group.norms.scaled(fanout),
            };
            groups.extend(source.groups.iter().filter(|_| plain).map(shifted));
            for column in &source.columns[first..first + own.len()] {
                // Conditions that were left out may turn any match of an outer join into NULLs.
                columns.push(match (plain, column.computed) {
                    (false, true) => Column::unknown(rows, column.degrees.subject.clone()),
                    _ => column.changed(
                        column.norms().scaled(fanout),
                        if plain { times(column.nulls, fanout) } else { rows },
                        rows,
                        "after a join",
                    ),
                });
            }
        }
        Relation::new(bound, columns, groups)
    }
}

impl Relation {
    /// With more rows, in which every column is NULL.
    fn padded(&self, more: Bound) -> Relation {
        let extra = more.rows;
        let bound = Bound::sum(vec![self.bound.clone(), more]);
        let column = |column: &Column| match column.computed {
            true => Column {
                degrees: Degrees::new(Norms::at_most(bound.rows), column.degrees.subject.clone()),
                nulls: bound.rows,
                ..column.clone()
            },
            false => Column { nulls: column.nulls + extra, ..column.clone() },
        };
        let columns = self.columns.iter().map(column).collect();
        // An expression need not be NULL there, so all new rows may be one value of a group.
        let is_null = |group: &&Group| group.columns.iter().all(|&at| !self.columns[at].computed);
        Relation::new(bound, columns, self.groups.iter().filter(is_null).cloned().collect())
    }
}
