//! Finished plans: their joins, and running them for their row counts.

use super::query::Query;
use crate::pg::memory::Context;
use crate::pg::node::{Node, Ptr, cells, members, nodes};
use crate::pg::{Oid, compat, sys};
use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::ptr::null_mut;

pub type Statement = Ptr<sys::PlannedStmt>;
pub type Plan = Ptr<sys::Plan>;

/// What a query is planned with, beside itself.
#[derive(Clone, Copy)]
pub struct Arguments {
    pub options: i32,
    /// Whether the parameters' values are for estimates alone.
    pub has_hints: bool,
    pub(in crate::pg) text: *const c_char,
    pub(in crate::pg) parameters: sys::ParamListInfo,
}

impl Arguments {
    /// Without parameters or parallel workers.
    pub const SERIAL: Arguments =
        Arguments { options: 0, has_hints: false, text: c"".as_ptr(), parameters: null_mut() };

    /// # Safety
    /// The pointers are those of the planner's hook, and valid while the result is used.
    pub unsafe fn new(options: i32, text: *const c_char, parameters: sys::ParamListInfo) -> Arguments {
        Arguments { options, has_hints: false, text, parameters }
    }

    pub fn has_parameters(self) -> bool {
        !self.parameters.is_null()
    }

    /// The parameter with this number, if there is one. It has no type if its value is not at hand.
    pub(super) fn parameter(self, number: i32) -> Option<sys::ParamExternData> {
        // SAFETY: null or a valid list, which has this parameter.
        unsafe {
            let given = self.parameters.as_ref().filter(|given| (1..=given.numParams).contains(&number))?;
            let mut room = sys::ParamExternData::default();
            Some(match given.paramFetch {
                Some(fetch) => *sys::ffi::pg_guard_ffi_boundary(|| fetch(self.parameters, number, true, &mut room)),
                None => given.params.as_slice(number as usize)[number as usize - 1],
            })
        }
    }

    pub fn without_parameters(self) -> Arguments {
        Arguments { parameters: null_mut(), has_hints: false, ..self }
    }

    /// With the values of the parameters that have these numbers, for estimates alone. As in a generic plan, no expression is
    /// computed from them ahead of its time.
    pub fn with_parameters_as_hints(self, numbers: &[i32]) -> Arguments {
        // SAFETY: null or a valid list, of which only a copy is changed.
        unsafe {
            let Some(given) = self.parameters.as_ref() else { return self };
            let copy = sys::makeParamList(given.numParams);
            for (at, hint) in (*copy).params.as_mut_slice(given.numParams as usize).iter_mut().enumerate() {
                let value = self.parameter(at as i32 + 1).unwrap_or_default();
                let ptype = if numbers.contains(&(at as i32 + 1)) { value.ptype } else { Oid::INVALID };
                *hint = sys::ParamExternData { pflags: 0, ptype, ..value };
            }
            Arguments { parameters: copy, has_hints: true, ..self }
        }
    }

    /// The identifier that `compute_query_id` gives a query, also where that is off.
    pub fn identify(self, query: Query) -> i64 {
        if query.queryId != 0 {
            return query.queryId as _;
        }
        let copy = query.copy();
        // SAFETY: a valid query with its text.
        unsafe { compat::jumble(copy.raw(), self.text) };
        copy.queryId as _
    }

    /// Plans a query, which is changed, as any statement is planned. Without its identifier,
    /// `pg_stat_statements` does not count that.
    pub fn plan(self, query: Query) -> Statement {
        // SAFETY: a valid query, with its text and parameters.
        unsafe {
            let id = std::mem::take(&mut (*query.raw()).queryId);
            let statement =
                Ptr::new(sys::planner(query.raw(), self.text, self.options, self.parameters)).expect("a plan");
            (*statement.raw()).queryId = id;
            statement
        }
    }
}

/// # Safety
/// `list` is null or a list of plans, some of which may be null.
unsafe fn plans(list: *mut sys::List) -> Vec<Plan> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().filter_map(|cell| Ptr::new(cell.ptr_value.cast())).collect() }
}

impl Plan {
    pub fn children(self) -> Vec<Plan> {
        use sys::NodeTag::{T_Append, T_BitmapAnd, T_BitmapOr, T_CustomScan, T_MergeAppend, T_SubqueryScan};
        let plan = self.raw();
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            match self.type_ {
                T_Append => plans((*plan.cast::<sys::Append>()).appendplans),
                T_MergeAppend => plans((*plan.cast::<sys::MergeAppend>()).mergeplans),
                T_CustomScan => plans((*plan.cast::<sys::CustomScan>()).custom_plans),
                T_BitmapAnd => plans((*plan.cast::<sys::BitmapAnd>()).bitmapplans),
                T_BitmapOr => plans((*plan.cast::<sys::BitmapOr>()).bitmapplans),
                T_SubqueryScan => Ptr::new((*plan.cast::<sys::SubqueryScan>()).subplan).into_iter().collect(),
                _ => [self.lefttree, self.righttree].into_iter().filter_map(|child| Ptr::new(child)).collect(),
            }
        }
    }

    /// The expressions of its output and of its filter.
    pub fn outputs_and_filters(self) -> (Vec<Node>, Vec<Node>) {
        // SAFETY: a target list, and a list of expressions.
        unsafe {
            (nodes::<sys::TargetEntry>(self.targetlist).map(|entry| entry.expr()).collect(), nodes(self.qual).collect())
        }
    }

    pub fn is_join(self) -> bool {
        use sys::NodeTag::{T_CustomScan, T_HashJoin, T_MergeJoin, T_NestLoop};
        matches!(self.type_, T_NestLoop | T_MergeJoin | T_HashJoin)
            || (self.type_ == T_CustomScan && self.children().len() > 1)
    }

    /// The indexes in the statement's range table of what this node itself scans.
    pub fn scanned(self) -> Vec<usize> {
        use sys::NodeTag::*;
        let is_scan = matches!(
            self.type_,
            T_SeqScan
                | T_SampleScan
                | T_IndexScan
                | T_IndexOnlyScan
                | T_BitmapHeapScan
                | T_TidScan
                | T_TidRangeScan
                | T_SubqueryScan
                | T_FunctionScan
                | T_ValuesScan
                | T_TableFuncScan
                | T_CteScan
                | T_NamedTuplestoreScan
                | T_WorkTableScan
                | T_CustomScan
        );
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            match self.type_ {
                T_ForeignScan => members((*self.raw().cast::<sys::ForeignScan>()).fs_relids).collect(),
                _ => is_scan
                    .then(|| (*self.raw().cast::<sys::Scan>()).scanrelid as usize)
                    .filter(|&index| index > 0)
                    .into_iter()
                    .collect(),
            }
        }
    }

    /// Whether it reads a table, and tests the rows that it finds.
    pub fn filters_table(self) -> bool {
        use sys::NodeTag::{T_BitmapHeapScan, T_IndexOnlyScan, T_IndexScan, T_SeqScan};
        matches!(self.type_, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan) && !self.qual.is_null()
    }

    /// Whether it reads a table or an index from one end, with no condition to find its place by.
    pub fn reads_whole(self) -> bool {
        use sys::NodeTag::{T_IndexOnlyScan, T_IndexScan, T_SeqScan};
        matches!(self.type_, T_SeqScan | T_IndexScan | T_IndexOnlyScan) && self.index_conditions().is_empty()
    }

    /// Whether it reads all its input before it gives a row.
    pub fn reads_all_at_once(self) -> bool {
        match self.type_ {
            sys::NodeTag::T_Agg => self.method() != sys::AggStrategy::AGG_SORTED,
            kind => matches!(kind, sys::NodeTag::T_Sort | sys::NodeTag::T_Hash | sys::NodeTag::T_CustomScan),
        }
    }

    pub fn set_rows(self, rows: f64) {
        // SAFETY: an estimate, which is right for the executor whatever it is.
        unsafe { (*self.raw()).plan_rows = rows }
    }

    /// The workers that a Gather or a Gather Merge asks for.
    pub fn workers(self) -> Option<i32> {
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            match self.type_ {
                sys::NodeTag::T_Gather => Some((*self.raw().cast::<sys::Gather>()).num_workers),
                sys::NodeTag::T_GatherMerge => Some((*self.raw().cast::<sys::GatherMerge>()).num_workers),
                _ => None,
            }
        }
    }

    /// What it does, whatever its estimates.
    pub fn shape(self) -> (u32, bool, u32, Vec<usize>) {
        (self.type_ as u32, self.parallel_aware, self.method(), self.scanned())
    }

    /// The conditions by which a scan searches its index. Each has the indexed column on its left.
    pub fn index_conditions(self) -> Vec<Node> {
        use sys::NodeTag::*;
        let plan = self.raw();
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            let list = match self.type_ {
                T_IndexScan => (*plan.cast::<sys::IndexScan>()).indexqual,
                T_IndexOnlyScan => (*plan.cast::<sys::IndexOnlyScan>()).indexqual,
                T_BitmapIndexScan => (*plan.cast::<sys::BitmapIndexScan>()).indexqual,
                _ => null_mut(),
            };
            nodes(list).collect()
        }
    }

    /// The conditions that a join tests for each pair of rows that it finds.
    pub fn join_filters(self) -> Vec<Node> {
        let is_own = self.is_join() && self.type_ != sys::NodeTag::T_CustomScan;
        // SAFETY: the node is cast only to what its tag says.
        unsafe { nodes(if is_own { (*self.raw().cast::<sys::Join>()).joinqual } else { null_mut() }).collect() }
    }

    /// The index that it reads.
    pub fn index(self) -> Option<Oid> {
        use sys::NodeTag::*;
        let plan = self.raw();
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            match self.type_ {
                T_IndexScan => Some((*plan.cast::<sys::IndexScan>()).indexid),
                T_IndexOnlyScan => Some((*plan.cast::<sys::IndexOnlyScan>()).indexid),
                T_BitmapIndexScan => Some((*plan.cast::<sys::BitmapIndexScan>()).indexid),
                _ => None,
            }
        }
    }

    /// Which index it reads, how it joins, or how it aggregates.
    fn method(self) -> u32 {
        use sys::NodeTag::*;
        let plan = self.raw();
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            match self.type_ {
                T_NestLoop | T_MergeJoin | T_HashJoin => (*plan.cast::<sys::Join>()).jointype,
                T_Agg => (*plan.cast::<sys::Agg>()).aggstrategy,
                _ => self.index().map_or(0, Oid::to_u32),
            }
        }
    }

    /// Lowers the rows for which a Hash node first lays out its batches.
    pub fn limit_hashed_rows(self, most: f64) {
        // SAFETY: the node is cast only to what its tag says, and a Hash has an input.
        unsafe {
            if let Some(hash) = self.raw().cast::<sys::Hash>().as_mut().filter(|_| self.type_ == sys::NodeTag::T_Hash) {
                hash.rows_total = hash.rows_total.min(most);
                (*hash.plan.lefttree).plan_rows = (*hash.plan.lefttree).plan_rows.min(most);
            }
        }
    }

    /// A new node with this one as its input.
    ///
    /// # Safety
    /// `Kind` is the struct of that tag, and needs no further field. The target list reads this node's.
    pub(super) unsafe fn under_new<Kind>(self, type_: sys::NodeTag, targetlist: *mut sys::List) -> *mut sys::Plan {
        let sys::Plan { startup_cost, total_cost, plan_rows, plan_width, .. } = *self;
        let plan = sys::Plan { startup_cost, total_cost, plan_rows, plan_width, ..Default::default() };
        // SAFETY: the caller's promise.
        unsafe {
            let node = sys::palloc0(size_of::<Kind>()).cast::<sys::Plan>();
            node.write(sys::Plan { type_, plan_node_id: i32::MAX, targetlist, lefttree: self.raw(), ..plan });
            node
        }
    }

    /// A new Sort above a node that is being made, by one of the columns of its target list.
    pub fn sorted_by(self, column: Node, less: Oid, collation: Oid) -> Plan {
        fn array_of<T>(value: T) -> *mut T {
            // SAFETY: new memory of its size.
            unsafe { std::ptr::from_mut((*sys::palloc(size_of::<T>()).cast::<MaybeUninit<T>>()).write(value)) }
        }
        let place = self.outputs_and_filters().0.iter().position(|output| output.equals(column)).expect("a column");
        // SAFETY: a Sort has its input's target list, and these arrays for its one key.
        unsafe {
            let sort = self.under_new::<sys::Sort>(sys::NodeTag::T_Sort, self.targetlist).cast::<sys::Sort>();
            (*sort).numCols = 1;
            (*sort).sortColIdx = array_of(place as i16 + 1);
            (*sort).sortOperators = array_of(less);
            (*sort).collations = array_of(collation);
            (*sort).nullsFirst = array_of(false);
            Ptr::new(sort.cast()).expect("a plan")
        }
    }

    /// This node and all below it, parents first.
    pub fn descendants(self) -> Vec<Plan> {
        let (mut found, mut waiting) = (Vec::new(), vec![self]);
        while let Some(plan) = waiting.pop() {
            found.push(plan);
            waiting.extend(plan.children().into_iter().rev());
        }
        found
    }
}

impl Statement {
    /// The main plan, and those of subqueries that are run apart from it.
    pub fn plans(self) -> Vec<Plan> {
        // SAFETY: a valid statement.
        unsafe { Ptr::new(self.planTree).into_iter().chain(plans(self.subplans)).collect() }
    }

    pub fn nodes(self) -> impl Iterator<Item = Plan> {
        self.plans().into_iter().flat_map(Plan::descendants)
    }

    /// The tables, partitions and views of its query, each once and in order.
    pub fn tables(self) -> Vec<Oid> {
        let entries = self.rtable().filter(|entry| entry.rtekind == sys::RTEKind::RTE_RELATION);
        let mut tables: Vec<Oid> = entries.map(|entry| entry.relid).collect();
        tables.sort_unstable_by_key(|table| table.to_u32());
        tables.dedup();
        tables
    }

    pub fn has_foreign_table(self) -> bool {
        self.rtable().any(|entry| entry.relkind as u8 == sys::RELKIND_FOREIGN_TABLE)
    }

    /// Whether two plans of one query do the same, whatever their estimates.
    pub fn has_shape_of(self, other: Statement) -> bool {
        let shape = |plan: Plan| (plan.shape(), plan.index_conditions().len());
        self.nodes().map(shape).eq(other.nodes().map(shape))
    }

    /// A statement of its own, with this one's nodes.
    pub fn with_same_nodes(self) -> Statement {
        // SAFETY: copies one struct to new memory of its size.
        unsafe {
            let copy = sys::palloc(size_of::<sys::PlannedStmt>()).cast::<sys::PlannedStmt>();
            copy.write(*self);
            Ptr::new(copy).expect("a copy")
        }
    }

    /// A copy of the plan that `make` gives. All else that it allocates is freed.
    pub fn made_by<E: Send>(make: impl FnOnce() -> Result<Statement, E>) -> Result<Statement, E> {
        let scratch = Context::new();
        // SAFETY: the plan is copied before its memory is freed.
        unsafe { Ok(Ptr::new(sys::copyObjectImpl(scratch.make(make)?.raw().cast()).cast()).expect("a copy")) }
    }

    /// The plan of a subquery or a WITH clause. They are numbered from 1.
    pub fn subplan(self, number: i32) -> Option<Plan> {
        // SAFETY: a list of plans, some of which may be null.
        unsafe { Ptr::new(cells(self.subplans).get(usize::try_from(number - 1).ok()?)?.ptr_value.cast()) }
    }

    /// Puts a Materialize node on top of a new statement.
    pub fn materialize(self) {
        // SAFETY: a finished plan, and a new node that gives each of its columns as it is.
        unsafe {
            let column = |columns: *mut sys::List, cell: &sys::ListCell| {
                let entry = sys::flatCopyTargetEntry(cell.ptr_value.cast());
                (*entry).expr = sys::makeVarFromTargetEntry(sys::OUTER_VAR as _, entry).cast();
                sys::lappend(columns, entry.cast())
            };
            let columns = cells(self.planTree().targetlist).iter().fold(null_mut(), column);
            (*self.raw()).planTree = self.planTree().under_new::<sys::Material>(sys::NodeTag::T_Material, columns);
        }
    }

    /// How many of its nodes do what an `enable_` setting forbids. Before PostgreSQL 18, a cost cannot tell them from expensive ones.
    pub fn disabled(self) -> usize {
        // SAFETY: reads settings of this process.
        let is_allowed = |plan: &Plan| unsafe {
            match plan.type_ {
                sys::NodeTag::T_SeqScan => sys::enable_seqscan,
                sys::NodeTag::T_IndexScan | sys::NodeTag::T_IndexOnlyScan => sys::enable_indexscan,
                sys::NodeTag::T_BitmapHeapScan => sys::enable_bitmapscan,
                sys::NodeTag::T_Sort => sys::enable_sort,
                sys::NodeTag::T_NestLoop => sys::enable_nestloop,
                sys::NodeTag::T_MergeJoin => sys::enable_mergejoin,
                sys::NodeTag::T_HashJoin => sys::enable_hashjoin,
                _ => true,
            }
        };
        self.nodes().filter(|plan| !is_allowed(plan)).count()
    }

    /// Does no more of the compiler's work than these flags allow.
    pub fn limit_jit(self, flags: i32) {
        // SAFETY: a new statement. Any subset of its flags is valid.
        unsafe { (*self.raw()).jitFlags &= flags }
    }

    /// What is scanned at or below a node. A range table entry keeps its alias from the planner's
    /// state into the statement, so the alias's address tells which it was.
    pub fn aliases_below(self, plan: Plan) -> Vec<usize> {
        // SAFETY: a list of range table entries.
        let alias = |index: usize| unsafe {
            cells(self.rtable).get(index - 1).map(|cell| (*cell.ptr_value.cast::<sys::RangeTblEntry>()).eref.addr())
        };
        plan.descendants().into_iter().flat_map(Plan::scanned).filter_map(alias).collect()
    }
}

/// The flags that allow as much of the compiler's work as a plan of this cost is worth.
pub fn jit_flags_for(cost: f64) -> i32 {
    // SAFETY: reads settings of this process.
    let steps = unsafe {
        [
            (sys::jit_above_cost, !0),
            (sys::jit_optimize_above_cost, sys::PGJIT_OPT3),
            (sys::jit_inline_above_cost, sys::PGJIT_INLINE),
        ]
    };
    steps.into_iter().filter(|&(least, _)| cost <= least).fold(!0, |flags, (_, flag)| flags & !flag as i32)
}
