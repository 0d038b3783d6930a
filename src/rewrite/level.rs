//! One level of a query that has not been planned, and what the rules ask of it.

use super::declined::Declined;
use super::expressions::all;
use crate::join::plan::cannot_fail;
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::query::Query;
use crate::pg::sys::{self, CmdType, JoinType, RTEKind};
use crate::safety;

pub(super) type Entry = Ptr<sys::RangeTblEntry>;

#[derive(Clone, Copy)]
pub struct Level {
    pub query: Query,
    pub parent: Option<Query>,
    pub statement: Query,
    /// Whether it runs only within the attempt, where an error is not the statement's.
    pub may_fail: bool,
}

/// Whether all joins and subqueries of a statement run within an attempt. What writes, locks or calls a volatile function runs after
/// that has won. So may a subquery there, and a recheck.
pub fn runs_within_attempt(query: Query) -> bool {
    let only_inserts = [CmdType::CMD_SELECT, CmdType::CMD_INSERT].contains(&query.commandType);
    let has_effects = query.commandType != CmdType::CMD_SELECT || query.node().is_volatile();
    only_inserts
        && !query.hasModifyingCTE
        && query.levels().all(|level| level.rowMarks.is_null() && !(has_effects && level.hasSubLinks))
}

/// The queries just below a level, but for those that run only as a row is written, and those of policies. A policy decides on rows
/// that no copy of its table has.
fn subqueries(query: Query) -> Vec<Query> {
    let policies = query.rtable().filter_map(Entry::policies).flat_map(Node::descendants);
    let left_alone: Vec<Node> = query.late_parts().chain(policies).collect();
    let nodes = query.node().own_nodes().into_iter();
    nodes.skip(1).filter(|node| !left_alone.contains(node)).filter_map(Node::cast).collect()
}

/// Adds the relations of a FROM item that no outer join makes NULL, and the inner joins and lists that hold them.
fn add_preserved(item: Node, found: &mut Vec<Node>) {
    match item.cast::<sys::JoinExpr>().map(|join| (join.jointype, join)) {
        Some((JoinType::JOIN_INNER, join)) => {
            found.push(item);
            add_preserved(join.larg(), found);
            add_preserved(join.rarg(), found);
        }
        Some((JoinType::JOIN_LEFT, join)) => add_preserved(join.larg(), found),
        Some((JoinType::JOIN_RIGHT, join)) => add_preserved(join.rarg(), found),
        Some(_) => {}
        None => {
            found.push(item);
            let items = item.cast::<sys::FromExpr>().into_iter().flat_map(|from| from.fromlist());
            items.for_each(|item| add_preserved(item, found));
        }
    }
}

impl Query {
    pub(super) fn entry(self, index: usize) -> Entry {
        self.rtable().nth(index - 1).expect("a range table entry")
    }

    fn preserved_items(self) -> Vec<Node> {
        let mut found = Vec::new();
        add_preserved(self.jointree().node(), &mut found);
        found
    }

    /// The indexes of the relations that no outer join makes NULL.
    pub(super) fn preserved_relations(self) -> Vec<usize> {
        let references = self.preserved_items().into_iter().filter_map(Node::cast::<sys::RangeTblRef>);
        references.map(|reference| reference.rtindex as usize).collect()
    }

    /// Whether its FROM clause is one relation, and what is left joined to that.
    pub(super) fn only_extends_rows(self) -> bool {
        self.jointree().fromlist().count() == 1 && self.preserved_items().len() == 2
    }

    /// Those of them that are stored tables, whose rows have an address.
    pub(super) fn preserved_tables(self) -> Vec<usize> {
        let kinds = [sys::RELKIND_RELATION, sys::RELKIND_MATVIEW, sys::RELKIND_PARTITIONED_TABLE];
        let mut relations = self.preserved_relations();
        relations.retain(|&index| {
            let entry = self.entry(index);
            entry.rtekind == RTEKind::RTE_RELATION && kinds.contains(&(entry.relkind as u8))
        });
        relations
    }

    /// The conditions that each row of its join meets: those of its WHERE, and of the inner joins that are not made NULL.
    pub(super) fn restrictions(self) -> Vec<Node> {
        self.preserved_items().into_iter().filter_map(Node::condition).flat_map(Node::conjuncts).collect()
    }

    /// Those that read nothing but one relation.
    pub(super) fn restrictions_of(self, index: usize) -> Vec<Node> {
        let mut conditions = self.restrictions();
        conditions.retain(|condition| condition.relations() == [index]);
        conditions
    }

    /// Its WHERE and all its JOIN clauses.
    pub(super) fn clauses(self) -> Vec<Node> {
        let nodes = self.jointree().node().own_nodes().into_iter();
        nodes.filter(|node| matches!(node.type_, sys::NodeTag::T_FromExpr | sys::NodeTag::T_JoinExpr)).collect()
    }

    /// The number of relations in its FROM clause.
    pub(super) fn width(self) -> usize {
        self.jointree().node().own_nodes().iter().filter(|node| node.type_ == sys::NodeTag::T_RangeTblRef).count()
    }

    pub(super) fn is_grouped(self) -> bool {
        self.hasAggs || !self.groupClause.is_null() || !self.groupingSets.is_null() || !self.havingQual.is_null()
    }

    pub(super) fn is_limited(self) -> bool {
        self.limitCount().or(self.limitOffset()).is_some()
    }

    /// What a clause of its ORDER BY, GROUP BY or DISTINCT stands for, on the rows of its join.
    pub(super) fn key(self, clause: Ptr<sys::SortGroupClause>) -> Node {
        let entry = self.targetList().find(|entry| entry.ressortgroupref == clause.tleSortGroupRef);
        self.ungrouped(entry.expect("a key").expr())
    }

    /// Whether a column of this level may be in an index. That of a subquery may.
    pub(super) fn may_be_indexed(self, column: Ptr<sys::Var>) -> bool {
        let entry = self.entry(column.varno as usize);
        entry.rtekind != RTEKind::RTE_RELATION || entry.has_index_on(column.varattno)
    }

    pub(super) fn restrict(self, condition: Node) {
        let from = self.jointree().node();
        from.set_condition(all(from.condition().into_iter().chain([condition])));
    }
}

/// A condition with each operand of its ANDs and ORs replaced by what `change` makes of it. The outermost come first.
fn changed(condition: Node, change: &mut impl FnMut(Node) -> Option<Node>) -> Node {
    if let Some(new) = change(condition) {
        return new;
    }
    if let Some(logic) = condition.cast::<sys::BoolExpr>().filter(|logic| logic.boolop != sys::BoolExprType::NOT_EXPR) {
        let operands: Vec<Node> = logic.args().collect();
        logic.set(logic.boolop, operands.into_iter().map(|operand| changed(operand, change)));
    }
    condition
}

impl Level {
    /// Those of a statement. Each comes before all within it.
    pub(super) fn all(statement: Query) -> Vec<Level> {
        let may_fail = runs_within_attempt(statement);
        let mut levels = vec![Level { query: statement, parent: None, statement, may_fail }];
        let mut at = 0;
        while let Some(&level) = levels.get(at) {
            let within = subqueries(level.query).into_iter();
            levels.extend(within.map(|query| Level { query, parent: Some(level.query), ..level }));
            at += 1;
        }
        levels
    }

    /// Whether an expression may be computed for rows for which PostgreSQL's plan would not compute it.
    pub(super) fn may_compute(self, expression: Node) -> bool {
        let is_plain = !expression.is_volatile() && !expression.has_subplans();
        // The attempt computes a constant in the statement's own conditions before any recheck does.
        let is_tested = self.parent.is_none() && expression.columns().next().is_none();
        is_plain && (self.may_fail || is_tested || cannot_fail(expression))
    }

    /// Checks that a copy of the level's join may be read beside it, and gives the same rows.
    pub(super) fn check_copy(self, copy: Query) -> Result<(), Declined> {
        Declined::AfterAttempt.unless(self.may_fail)?;
        Declined::Volatile.unless(!self.statement.node().is_volatile())?;
        let run_once = safety::check_repeatable(copy, self.statement).ok_or(Declined::NotRepeatable)?;
        run_once.into_iter().for_each(Ptr::run_once);
        Ok(())
    }

    /// Offers `change` each part of its conditions for which NULL is as good as false.
    pub(super) fn change_conditions(self, mut change: impl FnMut(Node) -> Option<Node>) -> Result<(), Declined> {
        let mut has_changed = false;
        let mut noting = |condition: Node| change(condition).inspect(|_| has_changed = true);
        for clause in self.query.clauses() {
            clause.condition().inspect(|&condition| clause.set_condition(changed(condition, &mut noting)));
        }
        Declined::OtherForm.unless(has_changed)
    }
}
