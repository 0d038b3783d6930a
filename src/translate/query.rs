//! What a query does above its join: grouping, DISTINCT, LIMIT and set operations.

use super::column::{Column, as_collected, has_default_equality};
use super::counts::Values;
use super::inputs::Inputs;
use super::level::Level;
use super::{Purpose, Translator, series};
use crate::error::Error;
use crate::pg::node::{Node, Ptr, Root};
use crate::pg::planning::query::Query;
use crate::pg::{lookup, sys};
use lpbound_core::model::{Bound, ColumnRef, GroupKey, Relation};
use std::rc::Rc;

type Clause = Ptr<sys::SortGroupClause>;
type Target = Ptr<sys::TargetEntry>;

/// What determines an expression's value in a row of the join; `None` if nothing less than the row does.
type Keys = Option<Vec<GroupKey>>;

/// The targets that a query's user or its own clauses need, each a column of the relation being built.
struct Targets {
    query: Query,
    entries: Vec<(Target, Option<ColumnRef>)>,
}

impl Targets {
    fn place(&mut self, inputs: &mut Inputs, matches: impl Fn(&Target) -> bool) -> Option<usize> {
        self.entries.iter().position(|(target, _)| matches(target)).or_else(|| {
            let target = self.query.targetList().find(matches)?;
            self.entries.push((
                target,
                Column::as_output(as_collected(inputs.root, target.expr())).and_then(|column| inputs.column(column)),
            ));
            Some(self.entries.len() - 1)
        })
    }

    /// The columns and keys of a GROUP BY or DISTINCT.
    fn grouping(&mut self, inputs: &mut Inputs, clauses: impl Iterator<Item = Clause>) -> Vec<Grouped> {
        let grouped = |clause: Clause| {
            let reference = clause.tleSortGroupRef;
            let place =
                self.place(inputs, |target| target.ressortgroupref == reference).expect("a clause has its target");
            let (target, column) = self.entries[place];
            let default = has_default_equality(clause, target.expr().type_id());
            let keys = column
                .filter(|_| default)
                .map(|column| vec![GroupKey::Column(column)])
                .or_else(|| determinants(inputs, target.expr()));
            Grouped { reference, place: default.then_some(place), keys }
        };
        clauses.map(grouped).collect()
    }
}

/// One expression of a GROUP BY or DISTINCT.
struct Grouped {
    reference: u32,
    /// Its column, if it is grouped by that column's own equality.
    place: Option<usize>,
    keys: Keys,
}

/// An expression has no more values than its columns have, if it cannot tell equal values apart.
fn determinants(inputs: &mut Inputs, expression: Node) -> Keys {
    use sys::NodeTag::{T_Aggref, T_GroupingFunc, T_PlaceHolderVar, T_SubPlan, T_WindowFunc};
    let nodes = expression.descendants();
    if expression.is_volatile()
        || nodes
            .iter()
            .any(|node| matches!(node.type_, T_Aggref | T_GroupingFunc | T_PlaceHolderVar | T_SubPlan | T_WindowFunc))
    {
        return None;
    }
    let key = |var: Ptr<sys::Var>| match Column::of(var.node()).filter(|column| column.scalar.equal_is_identical()) {
        Some(column) => inputs.column(column).map(GroupKey::Column),
        None => inputs.steady(var).map(GroupKey::Row),
    };
    nodes.into_iter().filter_map(Node::cast).map(key).collect()
}

fn groups<'a>(level: &Level, grouped: impl Iterator<Item = &'a Grouped>) -> Bound {
    match grouped.map(|grouped| grouped.keys.clone()).collect::<Option<Vec<_>>>() {
        Some(keys) => level.join.groups(&keys.concat()),
        None => level.join.bound(level.join.all()),
    }
}

fn deduplicated(relation: Relation, grouped: &[Grouped]) -> Relation {
    match grouped.iter().map(|grouped| grouped.place).collect::<Option<Vec<usize>>>() {
        Some(places) => relation.distinct_on(&places),
        None => relation,
    }
}

/// How much of a level to translate.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Grouping,
    Distinct,
}

impl Translator {
    /// A query's result, with these of its columns. `None` stands for an expression.
    pub(super) fn query(&mut self, root: Root, wanted: &[Option<i16>]) -> Result<Relation, Error> {
        let query = root.parse();
        let stated = |rows: f64, why: &'static str| Relation::unknown(Bound::stated(rows, why), wanted.len());
        let relation = if root.result().is_empty() {
            stated(0.0, "PostgreSQL proves it empty")
        } else if query.commandType != sys::CmdType::CMD_SELECT && self.purpose == Purpose::Planning {
            stated(f64::INFINITY, "no bound")
        } else if query.commandType != sys::CmdType::CMD_SELECT {
            self.returned(root, wanted)?
        } else if root.hasRecursion {
            self.note(|| "WITH RECURSIVE".into(), "a recursive query has no bound");
            stated(f64::INFINITY, "a recursive query has no bound")
        } else if let Some(operation) = query.setOperations() {
            self.set_operation(root, operation, wanted)?
        } else {
            self.select(root, wanted, Stage::Distinct)?
        };
        let number = |clause: Option<Node>| Some(clause?.cast::<sys::Const>()?.value()?.word().max(0) as f64);
        let limit =
            number(query.limitCount()).filter(|_| query.limitOption != sys::LimitOption::LIMIT_OPTION_WITH_TIES);
        let after_offset = (relation.rows() - number(query.limitOffset()).unwrap_or(0.0)).max(0.0);
        Ok(relation
            .limited(Bound::stated(after_offset, "OFFSET"))
            .limited(Bound::stated(limit.unwrap_or(f64::INFINITY), "LIMIT")))
    }

    /// For the planner: a bound on a level's rows after its GROUP BY or its DISTINCT.
    pub fn groups(&mut self, root: Root, stage: Stage) -> Result<f64, Error> {
        Ok(self.select(root, &[], stage)?.rows())
    }

    /// Lets the levels that read a column of a level's result follow its values.
    pub(super) fn keep_output(&self, root: Root, number: i16, values: Option<Rc<Values>>) {
        self.shared.outputs.borrow_mut().extend(values.map(|values| ((root.address(), number), values)));
    }

    pub(super) fn select(&mut self, root: Root, wanted: &[Option<i16>], stage: Stage) -> Result<Relation, Error> {
        let (query, mut inputs) = (root.parse(), Inputs::new(root)?);
        let mut targets = Targets { query, entries: Vec::new() };
        let outputs: Vec<Option<usize>> =
            wanted.iter().map(|&number| targets.place(&mut inputs, |target| Some(target.resno) == number)).collect();
        let grouped = targets.grouping(&mut inputs, query.groupClause());
        let distinct = targets.grouping(&mut inputs, query.distinctClause().filter(|_| stage == Stage::Distinct));
        let level = self.level_with(inputs)?;
        let unknown = |bound: Bound| Relation::unknown(bound, targets.entries.len());
        let (join, all, sets) = (&level.join, level.join.all(), query.grouping_sets());
        let one_row = (query.hasAggs || root.hasHavingQual) && grouped.is_empty() && sets.is_empty();
        query.havingQual().for_each(|having| self.ignore(root, having, "HAVING can only remove groups"));

        let columns: Vec<Option<ColumnRef>> = targets.entries.iter().map(|(_, column)| *column).collect();
        let rows = || level.result(all, &columns);
        for &(target, column) in targets.entries.iter().filter(|(target, _)| wanted.contains(&Some(target.resno))) {
            let counted = column.and_then(|at| level.values(at, all));
            self.keep_output(root, target.resno, counted.or_else(|| series::unnested(target.expr()).map(Rc::new)));
        }
        let is_plain = query.hasTargetSRFs && !one_row && sets.is_empty();
        let each = is_plain
            .then(|| series::rows_for_each(self.purpose, root, query.targetList().map(|target| target.expr())))
            .flatten();
        let mut relation = if !level.is_complete() && !one_row {
            unknown(Bound::stated(f64::INFINITY, "no statistics"))
        } else if query.hasTargetSRFs && each.is_none() {
            self.note(|| "select list".into(), "a set-returning function has no bound");
            unknown(Bound::stated(f64::INFINITY, "a set-returning function has no bound"))
        } else if let Some(each) = each {
            unknown(join.bound(all).times(Bound::stated(each, "the rows of a set-returning function")))
        } else if !sets.is_empty() {
            let of_set = |set: &Vec<u32>| match set.is_empty() {
                true => Bound::stated(1.0, "one group"),
                false => groups(&level, grouped.iter().filter(|grouped| set.contains(&grouped.reference))),
            };
            unknown(Bound::sum(sets.iter().map(of_set).collect()))
        } else if !grouped.is_empty() {
            deduplicated(rows().limited(groups(&level, grouped.iter())), &grouped)
        } else if one_row {
            if self.depth == 0 {
                self.aggregated = Some(join.bound(all));
            }
            unknown(Bound::stated(1.0, "an aggregate"))
        } else {
            rows()
        };
        if !distinct.is_empty() && level.is_complete() {
            if !query.hasTargetSRFs && sets.is_empty() && !one_row {
                relation = relation.limited(groups(&level, distinct.iter()));
            }
            relation = deduplicated(relation, &distinct);
        }
        Ok(relation.project(&outputs))
    }

    fn set_operation(&mut self, root: Root, operation: Node, wanted: &[Option<i16>]) -> Result<Relation, Error> {
        let top = operation.cast::<sys::SetOperationStmt>().expect("a set operation");
        let all: Vec<Option<i16>> = (1..).zip(top.colTypes()).map(|(number, _)| Some(number)).collect();
        let places: Vec<Option<usize>> =
            wanted.iter().map(|number| all.iter().position(|other| other == number)).collect();
        Ok(self.arm(root, operation, top)?.project(&places))
    }

    /// An arm of a set operation, with all its columns. Those that `parent` converts are unknown.
    fn arm(&mut self, root: Root, arm: Node, parent: Ptr<sys::SetOperationStmt>) -> Result<Relation, Error> {
        let columns: Vec<(sys::Oid, sys::Oid)> = parent.colTypes().zip(parent.colCollations()).collect();
        let kept = |at: usize, (type_id, collation): (sys::Oid, sys::Oid)| {
            type_id == columns[at].0 && lookup::same_equality(collation, columns[at].1)
        };
        let Some(operation) = arm.cast::<sys::SetOperationStmt>() else {
            let leaf = arm.cast::<sys::RangeTblRef>().and_then(|leaf| root.rel(leaf.rtindex as usize)?.subroot());
            let Some(leaf) = leaf else {
                return Ok(Relation::unknown(Bound::stated(f64::INFINITY, "no bound"), columns.len()));
            };
            let targets = leaf.parse().targetList().take(columns.len()).enumerate();
            let wanted = targets.map(|(at, target)| {
                kept(at, (target.expr().type_id(), target.expr().collation())).then_some(target.resno)
            });
            return self.nested(|this| this.query(leaf, &wanted.collect::<Vec<_>>()));
        };
        let (left, right) = self.nested(|this| {
            Ok((this.arm(root, operation.larg(), operation)?, this.arm(root, operation.rarg(), operation)?))
        })?;
        let mut relation = match operation.op {
            sys::SetOperation::SETOP_UNION => Relation::union(vec![left, right], columns.len(), |_| false),
            sys::SetOperation::SETOP_INTERSECT if right.rows() < left.rows() => right,
            _ => left,
        };
        if !operation.all {
            relation = relation.distinct_on(&(0..columns.len()).collect::<Vec<_>>());
        }
        let own = operation.colTypes().zip(operation.colCollations()).enumerate();
        Ok(relation.project(&own.map(|(at, column)| kept(at, column).then_some(at)).collect::<Vec<_>>()))
    }
}
