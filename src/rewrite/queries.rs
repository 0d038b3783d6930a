//! Changes and makes the levels of a query that has not been planned.
//!
//! SAFETY, for all changes here: the query is a copy that nothing else has yet seen, and each field gets a node of its declared kind.

use super::expressions::{column, constant, list_of, new};
use super::level::Entry;
use crate::join::plan::custom::{list, made};
use crate::pg::c::has_subclass;
use crate::pg::node::{Node, Ptr, nodes, oids};
use crate::pg::planning::level::Fence;
use crate::pg::planning::query::Query;
use crate::pg::sys::{self, NodeTag, RTEKind};
use crate::pg::{Oid, compat, valid};
use std::ffi::CStr;
use std::ptr::null_mut;

pub(super) type KeyClause = Ptr<sys::SortGroupClause>;

fn entry_of(rtekind: RTEKind::Type, name: &CStr, names: *mut sys::List) -> sys::RangeTblEntry {
    // SAFETY: copies a C string, and takes a list of strings.
    let eref = unsafe { sys::makeAlias(name.as_ptr(), names) };
    sys::RangeTblEntry { type_: NodeTag::T_RangeTblEntry, rtekind, eref, inFromCl: true, ..Default::default() }
}

/// It holds the place of an entry that is no longer used.
fn empty_entry() -> sys::RangeTblEntry {
    entry_of(RTEKind::RTE_RESULT, c"*RESULT*", null_mut())
}

/// The entry with this `index`, for the LEFT JOIN of a relation without columns and the subquery [`GROUPS`].
fn left_join_of(groups: Entry, index: usize) -> sys::RangeTblEntry {
    let mut join = entry_of(RTEKind::RTE_JOIN, c"unnamed_join", groups.eref().colnames);
    join.jointype = sys::JoinType::JOIN_LEFT;
    for output in groups.subquery().expect("a subquery").targetList() {
        let var = column(GROUPS, output.resno as usize, output.expr());
        // SAFETY: a new column, which is added to a list of those. Its number is added to a list of integers.
        unsafe {
            compat::mark_nulled(&mut *var.raw().cast(), index);
            join.joinaliasvars = sys::lappend(join.joinaliasvars, var.raw().cast());
            join.joinrightcols = sys::lappend_int(join.joinrightcols, output.resno.into());
        }
    }
    join
}

fn reference(index: usize) -> Node {
    // SAFETY: all its fields are set.
    unsafe { new(made(sys::RangeTblRef { type_: NodeTag::T_RangeTblRef, rtindex: index as i32 })) }
}

/// The clause by which values of some type are grouped, if they can be both sorted and hashed.
pub(super) fn grouping_of(type_id: Oid) -> Option<sys::SortGroupClause> {
    let mut clause = sys::SortGroupClause { type_: NodeTag::T_SortGroupClause, ..Default::default() };
    let sys::SortGroupClause { sortop, eqop, hashable, .. } = &mut clause;
    // SAFETY: writes the outputs.
    unsafe { sys::get_sort_group_operators(type_id, false, false, false, sortop, eqop, null_mut(), hashable) };
    (valid(clause.sortop).and(valid(clause.eqop)).is_some() && clause.hashable).then_some(clause)
}

impl Node {
    /// That of a WHERE or an ON.
    pub(super) fn condition(self) -> Option<Node> {
        let of_join = || self.cast::<sys::JoinExpr>().map(|join| join.quals);
        // SAFETY: null or an expression.
        unsafe { Node::new(self.cast::<sys::FromExpr>().map(|from| from.quals).or_else(of_join)?) }
    }

    pub(super) fn set_condition(self, condition: Node) {
        // SAFETY: see the module's comment.
        unsafe {
            self.cast::<sys::FromExpr>().inspect(|from| (*from.raw()).quals = condition.raw());
            self.cast::<sys::JoinExpr>().inspect(|join| (*join.raw()).quals = condition.raw());
        }
    }
}

impl Ptr<sys::CommonTableExpr> {
    pub(super) fn run_once(self) {
        // SAFETY: see the module's comment.
        unsafe { (*self.raw()).ctematerialized = sys::CTEMaterialize::CTEMaterializeAlways }
    }
}

impl Entry {
    /// The conditions of its row-level security, and of the security barriers through which it is written.
    pub(super) fn policies(self) -> Option<Node> {
        // SAFETY: null or a list of expressions.
        unsafe { Node::new(self.securityQuals.cast()) }
    }

    /// Whether an index of its table, which is locked, has a column among its keys.
    pub(super) fn has_index_on(self, column: i16) -> bool {
        // SAFETY: the table is open while its list is copied. A row of `pg_index` is read while it is pinned.
        unsafe {
            let table = sys::relation_open(self.relid, sys::NoLock as i32);
            let (indexes, has_children) = (sys::RelationGetIndexList(table), (*(*table).rd_rel).relhassubclass);
            sys::relation_close(table, sys::NoLock as i32);
            has_children
                || oids(indexes).any(|index| {
                    let row = sys::SearchSysCache1(sys::SysCacheIdentifier::INDEXRELID as i32, index.into());
                    let Some(row) = row.as_mut() else { return false };
                    let form = sys::heap_tuple_get_struct::<sys::FormData_pg_index>(row);
                    let has_column = (*form).indkey.values.as_slice((*form).indnkeyatts as usize).contains(&column);
                    sys::ReleaseSysCache(row);
                    has_column
                })
        }
    }

    /// Whether its table has children by inheritance, which need not keep its keys.
    pub(super) fn has_heirs(self) -> bool {
        // SAFETY: a plain value.
        self.inh && !self.is_partitioned() && unsafe { sys::ffi::pg_guard_ffi_boundary(|| has_subclass(self.relid)) }
    }
}

impl Query {
    /// A SELECT of nothing, from nothing.
    pub(super) fn empty() -> Query {
        // SAFETY: its other fields may be zero.
        unsafe {
            let query = sys::Query {
                type_: NodeTag::T_Query,
                commandType: sys::CmdType::CMD_SELECT,
                jointree: sys::makeFromExpr(null_mut(), null_mut()),
                canSetTag: true,
                ..Default::default()
            };
            new(made(query)).cast().expect("a query")
        }
    }

    fn change<T>(self, change: impl FnOnce(&mut sys::Query) -> T) -> T {
        // SAFETY: see the module's comment. `change` reads the query only through its argument.
        change(unsafe { &mut *self.raw() })
    }

    /// What is computed only as a row is written, and so outside an attempt.
    pub(super) fn late_parts(self) -> impl Iterator<Item = Node> {
        let parts: [*mut sys::Node; 4] = [
            self.returningList.cast(),
            self.onConflict.cast(),
            self.withCheckOptions.cast(),
            self.mergeActionList.cast(),
        ];
        // SAFETY: each is null or a node.
        parts.into_iter().filter_map(|part| unsafe { Node::new(part) }).flat_map(Node::descendants)
    }

    pub(super) fn having(self) -> Option<Node> {
        // SAFETY: null or an expression.
        unsafe { Node::new(self.havingQual) }
    }

    /// An expression of its select list, on the rows of its join and not on its groups.
    pub(super) fn ungrouped(self, expression: Node) -> Node {
        let columns = expression.free_columns().into_iter().filter(|&(_, up)| up == 0);
        let pairs = columns.filter_map(|(var, _)| {
            let keys = compat::group_keys(&self.entry(var.varno as usize));
            // SAFETY: null or a list of expressions.
            Some((var.node(), unsafe { nodes(keys) }.nth(usize::try_from(var.varattno - 1).ok()?)?))
        });
        expression.replacing(&pairs.collect::<Vec<_>>())
    }

    /// A SELECT of nothing, from a copy of its FROM and WHERE. It is not valid until it has been [sunk](Self::sunk).
    pub(super) fn join_alone(self) -> Query {
        let alone = Query::empty();
        let tables = self.rtable().map(|entry| match Some(entry.rtekind) == compat::GROUP_ENTRY {
            true => made(empty_entry()),
            false => entry.node().copy().raw().cast(),
        });
        let (tables, from) = (list(tables), self.jointree().node().copy().raw().cast());
        alone.change(|query| {
            (query.rtable, query.jointree) = (tables, from);
            (query.hasSubLinks, query.hasRowSecurity) = (true, self.hasRowSecurity);
            compat::copy_privileges(&self, query);
        });
        alone
    }

    /// The same for one of its relations, which keeps its index, and no condition.
    pub(super) fn relation_alone(self, index: usize) -> Query {
        let alone = self.join_alone();
        let tables =
            alone.rtable().zip(1..).map(|(entry, at)| if at == index { entry.raw() } else { made(empty_entry()) });
        // SAFETY: a list of one FROM item.
        let (tables, from) = (list(tables), unsafe { sys::makeFromExpr(list_of([reference(index)]), null_mut()) });
        alone.change(|query| (query.rtable, query.jointree) = (tables, from));
        alone
    }

    /// Makes such a copy fit for a place that is so many levels within its original, whose WITH clauses it goes on reading.
    pub(super) fn sunk(self, levels: u32) -> Query {
        // SAFETY: see the module's comment.
        unsafe {
            sys::IncrementVarSublevelsUp(self.raw().cast(), levels as i32, 1);
            for (node, depth) in self.node().with_depths() {
                for entry in node.cast::<sys::Query>().into_iter().flat_map(Query::rtable) {
                    if entry.rtekind == RTEKind::RTE_CTE && entry.ctelevelsup == depth {
                        (*entry.raw()).ctelevelsup += levels;
                    }
                }
            }
        }
        self
    }

    fn add_entry(self, expression: Node, is_junk: bool) -> Ptr<sys::TargetEntry> {
        let number = self.targetList().count() + 1;
        let name = std::ffi::CString::new(format!("column{number}")).expect("a name");
        // SAFETY: a new entry, which is added to a list of those.
        unsafe {
            let entry =
                sys::makeTargetEntry(expression.raw().cast(), number as i16, sys::pstrdup(name.as_ptr()), is_junk);
            self.change(|query| query.targetList = sys::lappend(query.targetList, entry.cast()));
            new(entry).cast().expect("an entry")
        }
    }

    /// Adds a column to a level that has no junk yet, and gives its number.
    pub(super) fn add_output(self, expression: Node) -> usize {
        let is_aggregate = expression.type_ == NodeTag::T_Aggref;
        self.change(|query| query.hasAggs |= is_aggregate);
        self.add_entry(expression, false).resno as usize
    }

    fn add_key(self, expression: Node, is_junk: bool, clause: sys::SortGroupClause) -> *mut sys::SortGroupClause {
        let entry = self.add_entry(expression, is_junk);
        // SAFETY: see the module's comment.
        unsafe { (*entry.raw()).ressortgroupref = entry.resno as u32 };
        made(sys::SortGroupClause { tleSortGroupRef: entry.resno as u32, ..clause })
    }

    /// The same for one that it is grouped by.
    pub(super) fn add_group(self, expression: Node, clause: sys::SortGroupClause) -> usize {
        let clause = self.add_key(expression, false, clause);
        // SAFETY: appends to a list of clauses.
        self.change(|query| query.groupClause = unsafe { sys::lappend(query.groupClause, clause.cast()) });
        self.targetList().count()
    }

    pub(super) fn add_order(self, expression: Node, like: KeyClause) {
        let clause = self.add_key(expression, true, *like);
        // SAFETY: appends to a list of clauses.
        self.change(|query| query.sortClause = unsafe { sys::lappend(query.sortClause, clause.cast()) });
    }

    pub(super) fn set_limit(self, count: Node, with_ties: bool) {
        use sys::LimitOption::{LIMIT_OPTION_COUNT, LIMIT_OPTION_WITH_TIES};
        let option = if with_ties { LIMIT_OPTION_WITH_TIES } else { LIMIT_OPTION_COUNT };
        self.change(|query| (query.limitCount, query.limitOption) = (count.raw(), option));
    }

    /// Adds OFFSET 0 to a level without a LIMIT, so that no condition is pushed into it.
    pub(super) fn fence(self, fence: Fence) {
        let zero = constant("0", sys::INT8OID);
        self.change(|query| {
            (query.limitOffset, query.limitOption) = (zero.raw(), sys::LimitOption::LIMIT_OPTION_COUNT);
            query.queryId = fence as _;
        });
    }

    pub(super) fn note_sublink(self) {
        self.change(|query| query.hasSubLinks = true);
    }

    fn add_table(self, entry: sys::RangeTblEntry) -> usize {
        // SAFETY: appends to a range table.
        self.change(|query| query.rtable = unsafe { sys::lappend(query.rtable, made(entry).cast()) });
        self.rtable().count()
    }

    fn add_subquery_entry(self, subquery: Query, name: &CStr) -> usize {
        let names = subquery.targetList().filter(|output| !output.resjunk).map(|output| {
            let name = if output.resname.is_null() { c"?column?".as_ptr() } else { output.resname };
            // SAFETY: copies a C string into a new node.
            unsafe { sys::makeString(sys::pstrdup(name)) }
        });
        self.add_table(sys::RangeTblEntry {
            subquery: subquery.raw(),
            // SAFETY: copies a C string.
            alias: unsafe { sys::makeAlias(name.as_ptr(), null_mut()) },
            ..entry_of(RTEKind::RTE_SUBQUERY, name, list(names))
        })
    }

    fn add_item(self, item: Node) {
        let from = self.jointree().raw();
        // SAFETY: appends to a list of FROM items.
        unsafe { (*from).fromlist = sys::lappend((*from).fromlist, item.raw().cast()) }
    }

    /// Adds a subquery to its FROM clause, and gives its index.
    pub(super) fn add_subquery(self, subquery: Query, name: &CStr) -> usize {
        let index = self.add_subquery_entry(subquery, name);
        self.add_item(reference(index));
        index
    }

    /// The UNION ALL of two or more queries with the same built-in types, which have no collation.
    pub(super) fn union_all(branches: &[Query]) -> Query {
        let union = Query::empty();
        let outputs: Vec<Node> = branches[0].targetList().map(|output| output.expr()).collect();
        let items = branches.iter().map(|&branch| reference(union.add_subquery_entry(branch, c"branch")));
        // SAFETY: appends to lists of OIDs and of integers. The node's other fields may be zero.
        let tree = items.reduce(|left, right| unsafe {
            let (type_, op) = (NodeTag::T_SetOperationStmt, sys::SetOperation::SETOP_UNION);
            let (larg, rarg) = (left.raw(), right.raw());
            let mut step = sys::SetOperationStmt { type_, op, all: true, larg, rarg, ..Default::default() };
            for output in &outputs {
                step.colTypes = sys::lappend_oid(step.colTypes, output.type_id());
                step.colTypmods = sys::lappend_int(step.colTypmods, -1);
                step.colCollations = sys::lappend_oid(step.colCollations, Oid::INVALID);
            }
            new(made(step))
        });
        outputs.iter().zip(1..).for_each(|(&output, number)| _ = union.add_output(column(1, number, output)));
        union.change(|query| query.setOperations = tree.expect("a branch").raw());
        union
    }

    /// Makes a level that has aggregates and no groups read `(SELECT) LEFT JOIN groups ON condition`, in the place of its own join.
    /// Each aggregate is replaced by the expression that it is paired with, in which `groups` has the index [`GROUPS`].
    pub(super) fn read_groups(self, groups: Query, condition: Node, aggregates: &[(Node, Node)]) {
        let outputs = list_of(self.targetList().map(|output| output.node().replacing(aggregates)));
        let having = self.having().map_or(null_mut(), |having| having.replacing(aggregates).raw());
        let joined = Query::empty();
        let (one, found) =
            (joined.add_subquery_entry(Query::empty(), c"one"), joined.add_subquery_entry(groups, c"groups"));
        let (type_, jointype) = (NodeTag::T_JoinExpr, sys::JoinType::JOIN_LEFT);
        let join = joined.add_table(left_join_of(joined.entry(found), joined.rtable().count() + 1));
        assert!(found == GROUPS);
        let (larg, rarg, quals) = (reference(one).raw(), reference(found).raw(), condition.raw());
        let item = sys::JoinExpr { type_, jointype, larg, rarg, quals, rtindex: join as i32, ..Default::default() };
        // SAFETY: a list of one FROM item, and null or a condition.
        let from = unsafe { sys::makeFromExpr(list([made(item)]), having) };
        self.change(|query| {
            (query.rtable, query.jointree, query.targetList) = (joined.rtable, from, outputs);
            (query.hasAggs, query.havingQual, query.constraintDeps) = (false, null_mut(), null_mut());
            compat::copy_privileges(&joined, query);
        });
        let nulled = self.targetList().map(Ptr::node).chain(self.jointree().node().condition());
        for (var, _) in nulled.flat_map(Node::free_columns).filter(|&(_, up)| up == 0) {
            // SAFETY: see the module's comment.
            compat::mark_nulled(unsafe { &mut *var.raw() }, join);
        }
    }

    /// Makes a level with one window function give only the first row of each partition, and `value` in the function's place.
    pub(super) fn keep_first_rows(
        self,
        output: Ptr<sys::TargetEntry>,
        value: Node,
        keys: &[KeyClause],
        order: &[KeyClause],
    ) {
        let [keys, order] = [keys, order].map(|clauses| list_of(clauses.iter().map(|clause| clause.node().copy())));
        // SAFETY: see the module's comment.
        unsafe { (*output.raw()).expr = value.raw().cast() };
        self.change(|query| {
            (query.hasWindowFuncs, query.windowClause) = (false, null_mut());
            (query.hasDistinctOn, query.distinctClause, query.sortClause) = (true, keys, order);
        });
    }
}

/// See [`Query::read_groups`].
pub(super) const GROUPS: usize = 2;
