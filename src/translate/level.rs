//! The join of one level of a query: its relations, equalities and outer joins.

use super::borrowed::Absence;
use super::column::{Column, as_collected, is_column};
use super::counts::{Counts, Keys, LeafCount, Values};
use super::inputs::{Inputs, has_placeholder};
use super::table::{ScanBound, of_known_size};
use super::{Purpose, Translator};
use crate::error::Error;
use crate::pg::node::{Clause, Node, Ptr, Rel, Root};
use crate::pg::{lookup, sys};
use lpbound_core::model::{
    Bound, ColumnRef, Condition, Disjunction, Join, JoinKind, Lookup, OuterJoin, Relation, RelationSet, Shape,
};
use rustc_hash::FxHashSet;
use std::rc::Rc;

const VOLATILE: &str = "it is volatile";

/// The model of one level of a query.
pub struct Level {
    pub(super) inputs: Inputs,
    pub join: Join,
    /// The address of the equivalence class behind each of the join's classes.
    classes: Vec<usize>,
    /// For planning: the tables that have no statistics to use.
    declined: RelationSet,
    /// The addresses of the clauses behind the join's disjunctions.
    disjunctions: Vec<usize>,
    counts: Counts,
}

/// A relation that a level is joined with, though it is none of its own.
pub(super) struct Outside {
    pub relation: Relation,
    pub keys: Keys,
    /// The column of the level that each of its columns equals.
    pub columns: Vec<ColumnRef>,
}

/// What the clauses outside equivalence classes give, beside the shape.
#[derive(Default)]
struct OtherClauses {
    absences: Vec<Absence>,
    disjunctions: Vec<usize>,
}

impl Level {
    /// The relations with these indexes in the range table.
    pub fn places(&self, indexes: impl Iterator<Item = usize>) -> RelationSet {
        self.inputs.set(indexes)
    }

    /// The relations with these indexes in the range table, unless one has no statistics.
    pub fn set(&self, indexes: impl Iterator<Item = usize>) -> Option<RelationSet> {
        Some(self.places(indexes)).filter(|&set| !set.is_empty() && self.has_statistics(set))
    }

    pub fn has_statistics(&self, set: RelationSet) -> bool {
        !set.meets(self.declined)
    }

    /// A bound on the pairs of rows of two joins whose keys are equal: all keys, or those of the equivalence classes with some
    /// addresses. A semi or anti join between the two tests such pairs, though it gives none.
    pub fn pairs(&self, sides: [RelationSet; 2], classes: Option<&[usize]>) -> f64 {
        let (set, shape) = (sides[0] | sides[1], self.join.shape());
        let is_between = |join: &OuterJoin| {
            matches!(join.kind, JoinKind::Semi | JoinKind::Anti)
                && join.needs.is_within(set)
                && sides.iter().all(|&side| !join.needs.is_within(side))
        };
        if classes.is_none() && !shape.outer_joins.iter().any(is_between) {
            return self.join.bound(set).rows;
        }
        let mut shape = shape.clone();
        shape.outer_joins.retain(|join| join.kind != JoinKind::Semi || !is_between(join));
        shape.outer_joins.iter_mut().filter(|join| is_between(join)).for_each(|join| join.kind = JoinKind::Left);
        // Each side has still applied the other classes within itself.
        let parts = |(members, address): (&Vec<ColumnRef>, &usize)| {
            let is_key = classes.is_none_or(|classes| classes.contains(address));
            let (left, right) = members.iter().partition(|member| is_key || sides[0].contains(member.relation));
            [left, right]
        };
        let parts = shape.classes.iter().zip(&self.classes).flat_map(parts);
        shape.classes = parts.filter(|members: &Vec<ColumnRef>| members.len() > 1).collect();
        self.join.like(self.join.relations().to_vec(), shape).bound(set).rows
    }

    pub fn has_disjunction(&self, clause: Clause) -> bool {
        self.disjunctions.contains(&clause.address())
    }

    pub fn rels(&self) -> &[Rel] {
        &self.inputs.rels
    }

    /// The values that a column may have in the join of a set, if index counts have found them.
    pub(super) fn values(&self, at: ColumnRef, set: RelationSet) -> Option<Rc<Values>> {
        self.counts.values(at, set)
    }

    /// The join of a set, with some of its columns.
    pub(super) fn result(&self, set: RelationSet, columns: &[Option<ColumnRef>]) -> Relation {
        if columns.iter().all(Option::is_none) {
            return Relation::unknown(self.join.bound(set), columns.len());
        }
        let places: Vec<Option<usize>> = columns.iter().map(|&at| Some(self.join.place(set, at?))).collect();
        self.join.result(set).project(&places)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.declined.is_empty()
    }
}

/// A level, with the translator that knows its partitions.
pub struct Model {
    pub translator: Translator,
    pub level: Level,
}

impl Model {
    /// Calls `read` with the level's join, in which these partitions, given by their indexes, stand
    /// for their tables.
    pub fn with_join<T>(&self, partitions: &[usize], read: impl FnOnce(&Join) -> T) -> Option<T> {
        let Model { translator, level } = self;
        if partitions.is_empty() {
            return Some(read(&level.join));
        }
        let (root, mut relations) = (level.inputs.root, level.join.relations().to_vec());
        for &child in partitions.iter().filter(|&&index| !root.is_outer_join(index)) {
            let parent = level.inputs.set(root.rel(child)?.top_parent_relids()).only()?;
            relations[parent] = translator.children.get(&child)?.clone();
        }
        Some(read(&level.join.like(relations, level.join.shape().clone())))
    }
}

impl Translator {
    /// The model of the join that the planner searches at one level.
    pub fn model(mut self, root: Root) -> Result<Model, Error> {
        Ok(Model { level: self.level_with(Inputs::new(root)?)?, translator: self })
    }

    pub(super) fn level_with(&mut self, inputs: Inputs) -> Result<Level, Error> {
        self.level_joined(inputs, None)
    }

    /// `outside` becomes the last relation of the join.
    pub(super) fn level_joined(&mut self, mut inputs: Inputs, outside: Option<Outside>) -> Result<Level, Error> {
        let root = inputs.root;
        // Planning may have merged in tables that were not there to be checked, as from a function.
        if self.purpose != Purpose::Planning && !root.parse().is_permitted() {
            return Err(Error::Denied);
        }
        let mut shape = Shape::default();
        let classes = self.add_classes(&mut inputs, &mut shape);
        let OtherClauses { absences, disjunctions } = self.add_other_clauses(&mut inputs, &mut shape);
        let (mut relations, declined) = self.relations(&inputs)?;
        let mut outside_keys = None;
        if let Some(outside) = outside {
            add_outside(&mut shape, relations.len(), &outside.columns);
            relations.push(outside.relation);
            outside_keys = Some(outside.keys);
        }
        let narrowings = self.narrowings(&inputs, &shape, &absences);
        let mut counts = self.count(&inputs, &shape, &relations, outside_keys);
        for (leaf, is_own) in &counts.leaves {
            self.use_count(root, leaf, *is_own);
        }
        let (own, reductions): (Vec<_>, Vec<_>) =
            counts.reductions.drain(..).partition(|reduction| reduction.needs.is_empty());
        for reduction in own {
            relations[reduction.relation] = relations[reduction.relation].min(reduction.rows);
        }
        // The genetic optimizer may free the columns that stand for expressions while the level is still in use.
        inputs.wanted.clear();
        let join = Join::new(relations.into_iter().map(Rc::new).collect(), shape, self.options.clone());
        let join = join.with_narrowings(narrowings).with_reductions(reductions);
        Ok(Level { inputs, join, classes, declined, disjunctions, counts })
    }

    /// Also gives, for planning, those that have no statistics to use.
    fn relations(&mut self, inputs: &Inputs) -> Result<(Vec<Relation>, RelationSet), Error> {
        let mut relations = Vec::with_capacity(inputs.rels.len());
        let mut declined = RelationSet::EMPTY;
        for (place, (&rel, wanted)) in inputs.rels.iter().zip(&inputs.wanted).enumerate() {
            relations.push(match self.relation(inputs.root, rel, wanted) {
                Err(_) if self.purpose == Purpose::Planning => {
                    declined |= RelationSet::single(place);
                    if self.fears_the_worst() {
                        self.shared.widened.set(true);
                        of_known_size(inputs.root, rel, wanted)
                    } else {
                        Relation::unknown(Bound::stated(f64::INFINITY, "no statistics"), wanted.len())
                    }
                }
                relation => relation?,
            });
        }
        for at in &inputs.row_places {
            relations[at.relation] = relations[at.relation].clone().with_unique(at.column);
        }
        Ok((relations, declined))
    }

    /// `is_own` says that it is by the table's own filters alone, and so bounds its scan.
    fn use_count(&mut self, root: Root, leaf: &LeafCount, is_own: bool) {
        self.shared.widened.set(true);
        leaf.keys.iter().chain(&leaf.tested).for_each(|clause| self.heed(root, clause.clause()));
        if !is_own || !self.fears_the_worst() || self.depth > 0 {
            return;
        }
        let scan =
            self.scans.entry(leaf.rel.relid as usize).or_insert(ScanBound { rows: f64::INFINITY, shares: Vec::new() });
        scan.rows = scan.rows.min(leaf.rows as f64);
        // Of several keys, it is not known what each passes.
        if let [key] = leaf.keys[..] {
            scan.shares.push((key, leaf.entries.max(1) as f64 / leaf.rel.tuples.max(1.0)));
        }
    }

    /// Whether a nested loop may find another value for each pair of rows. That is too rare to plan for.
    fn varies(&self, root: Root, expression: Node) -> bool {
        self.purpose != Purpose::Planning && expression.may_vary(root)
    }

    /// Returns the addresses of the equivalence classes that it added.
    fn add_classes(&mut self, inputs: &mut Inputs, shape: &mut Shape) -> Vec<usize> {
        let (root, mut added) = (inputs.root, Vec::new());
        for class in root.eq_classes().filter(|class| !class.ec_has_volatile) {
            let varying = || class.ec_members().filter(|member| !member.em_is_const && !member.em_is_child);
            if varying().nth(1).is_none() {
                continue;
            } else if let Some(member) = class.ec_members().find(|member| self.varies(root, member.em_expr())) {
                // The other members may be compared only through this one.
                self.ignore(root, member.em_expr(), VOLATILE);
                continue;
            }
            let zoned = class.ec_members().any(|member| member.em_datatype == sys::TIMESTAMPTZOID);
            let (mut members, mut computed) = (Vec::new(), Vec::new());
            for member in varying() {
                let (expression, relations) = (member.em_expr(), inputs.set(member.em_relids()));
                // Such a value is known, and compared, only above an outer join.
                if member.em_relids().any(|index| root.is_outer_join(index)) {
                    self.ignore(root, expression, "it is compared above an outer join");
                    continue;
                }
                let column =
                    Column::compared(as_collected(root, expression), class.ec_opfamilies(), class.ec_collation)
                        .filter(|column| !(zoned && column.is_local_time()));
                if column.is_none() {
                    self.ignore(
                        root,
                        expression,
                        "this join key has no degree sequence, so only the other side's is used",
                    );
                }
                match inputs.operand(expression, column, relations) {
                    Some(at) => members.push(at),
                    None if root.hasLateralRTEs && has_placeholder(expression) => {}
                    None => computed.push(
                        relations
                            .iter()
                            .fold(relations, |needs, place| needs | inputs.set(inputs.rels[place].lateral_relids())),
                    ),
                }
            }
            // A nested loop may read a volatile relation anew for each row that it is to match.
            computed
                .retain(|needs| self.purpose == Purpose::Planning || !needs.iter().any(|at| inputs.is_volatile(at)));
            shape
                .lookups
                .extend(computed.iter().flat_map(|&needs| members.iter().map(move |&column| Lookup { column, needs })));
            if members.len() > 1 {
                shape.classes.push(members);
                added.push(class.address());
            }
        }
        added
    }

    /// Adds the outer joins, and the clauses that are in no equivalence class.
    fn add_other_clauses(&mut self, inputs: &mut Inputs, shape: &mut Shape) -> OtherClauses {
        let (root, mut found) = (inputs.root, OtherClauses::default());
        for join in root.join_info_list() {
            let kind = match join.jointype {
                sys::JoinType::JOIN_FULL => JoinKind::Full,
                sys::JoinType::JOIN_SEMI => JoinKind::Semi,
                sys::JoinType::JOIN_ANTI => JoinKind::Anti,
                _ => JoinKind::Left,
            };
            let (left, right) = (inputs.set(join.syn_lefthand()), inputs.set(join.syn_righthand()));
            let needs = inputs.set(join.min_lefthand().chain(join.min_righthand()));
            shape.outer_joins.push(OuterJoin { kind, left, right, needs, conditions: Vec::new() });
        }
        let mut seen = FxHashSet::default();
        let clauses: Vec<_> = inputs
            .rels
            .iter()
            .flat_map(|rel| rel.joininfo())
            .filter(|clause| !clause.is_repeat() && seen.insert(clause.address()))
            .collect();
        for &clause in &clauses {
            // An ON clause needs both sides of its own join, and nothing outside them.
            let needed = inputs.set(clause.required_relids());
            let owns = |join: &&mut OuterJoin| {
                needed.is_within(join.left | join.right) && needed.meets(join.left) && needed.meets(join.right)
            };
            let owner = shape.outer_joins.iter_mut().find(owns).filter(|_| !clause.is_pushed_down);
            let used = match owner {
                Some(join) if join.kind == JoinKind::Anti => {
                    let others = clauses.iter().filter(|other| inputs.set(other.required_relids()).meets(join.right));
                    let is_sole = others.count() == 1
                        && join.right.len() == 1
                        && clause.equated().is_some_and(|sides| sides.into_iter().all(is_column));
                    let sides = is_sole.then(|| condition(inputs, clause, join)).flatten();
                    found.absences.extend(sides.and_then(|sides| Some([sides.left?, sides.right?])));
                    // They say nothing of its rows, but do of the pairs that it tests.
                    if self.purpose == Purpose::Planning && !is_sole {
                        let key = condition(inputs, clause, join);
                        join.conditions.extend(key);
                    }
                    join.conditions.extend(sides);
                    Err("an anti join is bounded by its left side")
                }
                Some(_) if self.varies(root, clause.clause()) => Err(VOLATILE),
                Some(join) => condition(inputs, clause, join)
                    .map(|condition| join.conditions.push(condition))
                    .ok_or("not an equality between the two sides"),
                None => {
                    let is_inner = clause.is_pushed_down && !self.varies(root, clause.clause());
                    let added = is_inner.then(|| add_disjunction(inputs, shape, clause)).flatten();
                    found.disjunctions.extend(added.map(|()| clause.address()));
                    added.ok_or("not an equality that an inner join applies")
                }
            };
            if let (Err(reason), None) = (used, clause.clause().cast::<sys::Const>()) {
                self.ignore(root, clause.clause(), reason);
            }
        }
        found
    }
}

/// Makes each column of the relation at some place equal to one of `columns`.
fn add_outside(shape: &mut Shape, relation: usize, columns: &[ColumnRef]) {
    for (column, own) in columns.iter().enumerate() {
        let known = shape.classes.iter().position(|class| class.contains(own));
        let class = match known {
            Some(at) => &mut shape.classes[at],
            None => shape.classes.push_mut(vec![*own]),
        };
        class.push(ColumnRef { relation, column });
    }
}

/// Adds a clause such as `a = x OR a = y`, each of whose arms has an equality between two relations.
fn add_disjunction(inputs: &mut Inputs, shape: &mut Shape, clause: Clause) -> Option<()> {
    /// Each combination of arms is a join of its own.
    const MOST_COMBINATIONS: usize = 16;
    let parts = |node: Node, kind: sys::BoolExprType::Type| match node.cast::<sys::BoolExpr>() {
        Some(logic) if logic.boolop == kind => logic.args().collect(),
        _ => vec![node],
    };
    let mut equality = |operator: sys::Oid, collation: sys::Oid, sides: [Node; 2]| {
        let sides = sides.iter().all(|side| side.has_columns()).then(|| inputs.equated(operator, collation, sides))?;
        Some([sides[0]?, sides[1]?]).filter(|pair| pair[0].relation != pair[1].relation)
    };
    let mut arms: Vec<Vec<[ColumnRef; 2]>> = Vec::new();
    for arm in parts(clause.clause(), sys::BoolExprType::OR_EXPR) {
        if let Some(any) = arm.cast::<sys::ScalarArrayOpExpr>().filter(|any| any.useOr) {
            let (left, list) =
                (any.args().next()?, any.args().nth(1)?.cast::<sys::ArrayExpr>().filter(|list| !list.multidims)?);
            arms.extend(
                list.elements().map(|right| Vec::from_iter(equality(any.opno, any.inputcollid, [left, right]))),
            );
            continue;
        }
        let calls = parts(arm, sys::BoolExprType::AND_EXPR).into_iter().filter_map(Node::cast::<sys::OpExpr>);
        arms.push(
            calls
                .filter_map(|call| equality(call.opno, call.inputcollid, [call.args().next()?, call.args().nth(1)?]))
                .collect(),
        );
    }
    let combinations = shape.disjunctions.iter().map(|known| known.arms.len()).product::<usize>() * arms.len();
    let is_of_use = arms.len() > 1 && combinations <= MOST_COMBINATIONS && arms.iter().all(|arm| !arm.is_empty());
    is_of_use.then(|| shape.disjunctions.push(Disjunction { needs: inputs.set(clause.required_relids()), arms }))
}

fn condition(inputs: &mut Inputs, clause: Ptr<sys::RestrictInfo>, join: &OuterJoin) -> Option<Condition> {
    let operation = clause
        .clause()
        .cast::<sys::OpExpr>()
        .filter(|_| clause.can_join && clause.mergeopfamilies().next().is_some())?;
    let mut sides: Vec<(Node, RelationSet)> =
        operation.args().zip([inputs.set(clause.left_relids()), inputs.set(clause.right_relids())]).collect();
    if sides.first()?.1.is_within(join.right) {
        sides.reverse();
    }
    let [left, right] = sides[..] else { return None };
    if !left.1.is_within(join.left) || !right.1.is_within(join.right) {
        return None;
    }
    let types = lookup::operand_types(operation.opno);
    let zoned = types.0 == sys::TIMESTAMPTZOID || types.1 == sys::TIMESTAMPTZOID;
    let mut operand = |(expression, relations): (Node, RelationSet)| {
        let column =
            Column::compared(as_collected(inputs.root, expression), clause.mergeopfamilies(), operation.inputcollid)
                .filter(|column| !(zoned && column.is_local_time()));
        inputs.operand(expression, column, relations)
    };
    Some(Condition { left: operand(left), right: operand(right) })
}
