//! Parsing and planning a query that is given as text, without running it.

use crate::pg::c::{RelationClose, RelationIdGetRelation, ReleaseSysCache, SearchSysCache1, get_oprrest};
use crate::pg::error::catch;
use crate::pg::lookup;
use crate::pg::node::{Node, Ptr, Root, nodes};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, compat, sys};
use std::ffi::CStr;
use std::ptr::null_mut;

pub type Query = Ptr<sys::Query>;

/// Runs `work`, and makes the position of its error refer to `text`.
fn reading<T>(text: &CStr, work: impl FnOnce() -> T) -> T {
    catch(work).unwrap_or_else(|report| report.within_query(text).raise())
}

pub fn parse(text: &CStr) -> Vec<Ptr<sys::RawStmt>> {
    // SAFETY: a C string; the result is a new list of statements.
    reading(text, || unsafe { nodes(sys::raw_parser(text.as_ptr(), sys::RawParseMode::RAW_PARSE_DEFAULT)).collect() })
}

/// Resolves names and types. Parameters such as `$1` take their types from their use.
pub fn analyze(statement: Ptr<sys::RawStmt>, text: &CStr) -> Query {
    // SAFETY: a statement of that text. The list of parameter types starts empty.
    let query = reading(text, || unsafe {
        Ptr::new(sys::parse_analyze_varparams(statement.raw(), text.as_ptr(), &mut null_mut(), &mut 0, null_mut()))
    });
    query.expect("a query")
}

impl Root {
    /// The finished relation of this level of the query.
    pub fn result(self) -> crate::pg::node::Rel {
        // SAFETY: a valid node; the relation is made if it is missing.
        unsafe { Ptr::new(sys::fetch_upper_rel(self.raw(), sys::UpperRelationKind::UPPERREL_FINAL, null_mut())) }
            .expect("a relation")
    }
}

/// Whether a filter of one table, which has not been planned, asks for one value of a column.
///
/// # Safety
/// An error may jump over the caller.
unsafe fn fixes(filter: Node, column: i16) -> bool {
    if let Some(all) = filter.cast::<sys::BoolExpr>().filter(|all| all.boolop == sys::BoolExprType::AND_EXPR) {
        // SAFETY: the caller's promise.
        return all.args().any(|part| unsafe { fixes(part, column) });
    }
    filter.cast::<sys::OpExpr>().is_some_and(|call| {
        let sides = || call.args().map(Node::unlabelled);
        let is_value = |side: Node| matches!(side.type_, sys::NodeTag::T_Const | sys::NodeTag::T_Param);
        let is_column = |side: Node| side.cast::<sys::Var>().is_some_and(|var| var.varattno == column);
        // SAFETY: a plain value.
        sides().any(is_value) && sides().any(is_column) && unsafe { get_oprrest(call.opno) }.to_u32() == sys::F_EQSEL
    })
}

/// Whether it does so for each key column of an index.
///
/// # Safety
/// An error may jump over the caller.
unsafe fn fixes_key(filter: Node, index: Oid) -> bool {
    // SAFETY: the row is one of `pg_index`, whose `indkey` begins with its key columns. An error releases it too.
    unsafe {
        let row = SearchSysCache1(sys::SysCacheIdentifier::INDEXRELID as i32, index.into());
        if row.is_null() {
            return false;
        }
        let form = sys::heap_tuple_get_struct::<sys::FormData_pg_index>(row);
        let columns = (*form).indkey.values.as_slice((*form).indnkeyatts as usize);
        let is_fixed = columns.iter().all(|&column| fixes(filter, column));
        ReleaseSysCache(row);
        is_fixed
    }
}

impl Query {
    /// `SELECT FROM table`, with its partitions but no children by inheritance. It needs no privilege.
    pub fn of_table(table: &Table) -> Query {
        let lock = sys::AccessShareLock as i32;
        assert!(table.is_locked(lock));
        let has_partitions = table.class().kind() == sys::RELKIND_PARTITIONED_TABLE;
        // SAFETY: new nodes, in which zero is the right value of all other fields.
        unsafe {
            let parser = sys::make_parsestate(null_mut());
            let item = sys::addRangeTableEntryForRelation(parser, table.0, lock, null_mut(), has_partitions, true);
            let source = sys::palloc0(size_of::<sys::RangeTblRef>()).cast::<sys::RangeTblRef>();
            source.write(sys::RangeTblRef { type_: sys::NodeTag::T_RangeTblRef, rtindex: (*item).p_rtindex });
            let query = &mut *sys::palloc0(size_of::<sys::Query>()).cast::<sys::Query>();
            query.type_ = sys::NodeTag::T_Query;
            query.commandType = sys::CmdType::CMD_SELECT;
            query.jointree = sys::makeFromExpr(sys::lappend(null_mut(), source.cast()), null_mut());
            compat::take_range_table(query, &*parser);
            compat::require_nothing(query);
            Ptr::new(query).expect("a query")
        }
    }

    /// Expands views and adds row-level security.
    pub fn rewritten(self) -> Vec<Query> {
        // SAFETY: a valid node; the result is a new list of queries.
        unsafe { nodes(sys::QueryRewrite(self.raw())).collect() }
    }

    pub fn copy(self) -> Query {
        self.node().copy().cast().expect("a query")
    }

    /// A copy that planning this query leaves as it is, and that lasts as long as its plan. Most of a
    /// short query is its tables' column names and its joins' column lists. The planner replaces those
    /// but never changes them, so they are shared.
    pub fn preserved(self) -> Query {
        // SAFETY: valid nodes. The lists are put back before anything else reads them.
        unsafe {
            let take = |entry: Ptr<sys::RangeTblEntry>| {
                let (entry, names) = (&mut *entry.raw(), &mut *entry.eref);
                [&mut names.colnames, &mut entry.joinaliasvars, &mut entry.joinleftcols, &mut entry.joinrightcols]
                    .map(std::mem::take)
            };
            let lists: Vec<[*mut sys::List; 4]> = self.rtable().map(take).collect();
            let copy = catch(|| self.copy());
            for query in std::iter::once(self).chain(copy.as_ref().ok().copied()) {
                for (entry, &lists) in query.rtable().zip(&lists) {
                    let entry = &mut *entry.raw();
                    [(*entry.eref).colnames, entry.joinaliasvars, entry.joinleftcols, entry.joinrightcols] = lists;
                }
            }
            copy.unwrap_or_else(|report| report.raise())
        }
    }

    /// This query and all within it.
    pub fn levels(self) -> impl Iterator<Item = Query> {
        self.node().descendants().into_iter().filter_map(Node::cast)
    }

    /// Raises the error that running this level would, if a privilege is missing.
    pub fn check_privileges(self) {
        compat::check_privileges(self, true);
    }

    /// Whether [`Self::check_privileges`] would pass.
    pub fn is_permitted(self) -> bool {
        compat::check_privileges(self, false)
    }

    /// The numbers of the parameters that are only ever compared with a column, by an operator that
    /// cannot fail. To estimate any other use, the planner would compute what no row may ask for.
    pub fn plain_parameters(self) -> Vec<i32> {
        let nodes = self.node().descendants();
        let operands = |node: &Node| -> Option<(Oid, Vec<Node>)> {
            let of_list = || node.cast::<sys::ScalarArrayOpExpr>().map(|call| (call.opno, call.args().collect()));
            node.cast::<sys::OpExpr>().map(|call| (call.opno, call.args().collect())).or_else(of_list)
        };
        let is_safe = |(operator, sides): &(Oid, Vec<Node>)| {
            // SAFETY: a plain value.
            let function = unsafe { sys::get_opcode(*operator) };
            sides.iter().any(|side| side.has_columns()) && lookup::is_leakproof(function)
        };
        let compared: Vec<Node> =
            nodes.iter().filter_map(operands).filter(is_safe).flat_map(|call| call.1).map(Node::unlabelled).collect();
        let parameters = nodes
            .iter()
            .filter_map(|node| node.cast::<sys::Param>())
            .filter(|parameter| parameter.paramkind == sys::ParamKind::PARAM_EXTERN);
        let (plain, others): (Vec<_>, Vec<_>) = parameters.partition(|parameter| compared.contains(&parameter.node()));
        plain
            .iter()
            .map(|parameter| parameter.paramid)
            .filter(|&number| others.iter().all(|other| other.paramid != number))
            .collect()
    }

    /// Whether planning it may come upon a join. It reads little of the query.
    pub fn may_join(self) -> bool {
        use sys::RTEKind::{RTE_FUNCTION, RTE_SUBQUERY, RTE_VALUES};
        let is_list_of_rows = self.commandType == sys::CmdType::CMD_INSERT
            && self.rtable().all(|entry| entry.rtekind != RTE_SUBQUERY)
            && self.rtable().any(|entry| entry.rtekind == RTE_VALUES);
        self.hasSubLinks
            || !self.cteList.is_null()
            || self.rtable().any(|entry| matches!(entry.rtekind, RTE_SUBQUERY | RTE_FUNCTION))
            || (self.rtable().nth(1).is_some() && !is_list_of_rows)
    }

    /// For a query without a join: whether it filters or groups a table that has an index, and does not fix its primary key. It is quick, and
    /// holds nothing to drop, since an error would jump over it.
    pub fn may_choose_index(self) -> bool {
        let table = self.rtable().next().filter(|entry| entry.rtekind == sys::RTEKind::RTE_RELATION);
        // SAFETY: null or an expression.
        let filter = unsafe { Node::new(self.jointree().quals) };
        let is_grouped = !self.groupClause.is_null() || !self.distinctClause.is_null();
        let Some(table) = table.filter(|_| is_grouped || filter.is_some()) else { return false };
        // SAFETY: the query has locked its table. Its primary key is known once a query on it has been planned.
        unsafe {
            let relation = RelationIdGetRelation(table.relid);
            let Some(own) = relation.as_ref() else { return false };
            // Unlike a partition, a child by inheritance need not have its parent's key.
            let has_children = (*own.rd_rel).relhassubclass && (*own.rd_rel).relkind as u8 == sys::RELKIND_RELATION;
            let has_key = own.rd_indexvalid && own.rd_pkindex != Oid::INVALID && !has_children;
            let is_keyed = has_key && filter.is_some_and(|filter| fixes_key(filter, own.rd_pkindex));
            let has_index = (*own.rd_rel).relhasindex || (*own.rd_rel).relhassubclass;
            RelationClose(relation);
            has_index && !is_keyed
        }
    }

    /// Plans a copy up to the choice of paths, without the planner's hook.
    pub fn build_paths(self) -> Root {
        // SAFETY: a zeroed state with these two fields is that of a planning without parallelism.
        unsafe {
            let global = sys::palloc0(size_of::<sys::PlannerGlobal>()).cast::<sys::PlannerGlobal>();
            ((*global).type_, (*global).maxParallelHazard) =
                (sys::NodeTag::T_PlannerGlobal, sys::PROPARALLEL_UNSAFE as _);
            let root = Ptr::new(compat::subquery_planner(global, self.copy().raw())).expect("a planner state");
            if !(*global).partition_directory.is_null() {
                sys::DestroyPartitionDirectory((*global).partition_directory);
            }
            root
        }
    }
}
