//! Access to the trees of PostgreSQL's parser, planner and executor.
//!
//! A [`Ptr`] has no lifetime, so **the compiler does not check that its node still exists**. It may be copied, compared and
//! dropped at any time. It may be read only while the memory of its node lasts, and whoever keeps one has to see to that:
//!
//! | Node | Lasts | Kept by |
//! |---|---|---|
//! | A level, its base relations, their clauses and classes | As long as the context that planning began in | `Planning`, `Trace`, a translated `Level` |
//! | A join, its clauses, and all that is made within a join's hook | Until the hook returns, since the genetic optimizer frees them | Nobody: joins are known by their sets of relations |
//! | A path | Until its relation gets another, which may free it | Nobody |
//! | An execution, the plan that it was given, and that plan's recipe | Until the execution has ended | `Trial`, and a `Record`, which goes with the execution's memory |
//! | A plan that we made | As long as the execution whose `Memory` it was made in | `SecondPlan`, `Description`, `Winner`, `Record` |
//! | A utility statement | Until it is run, since a ROLLBACK within it may free it. EXPLAIN and VACUUM last until the hook returns. | Nobody |
//! | An expression from the catalog | As long as the context that it was read in | The columns of one pass of a collection |
//!
//! The compiler does keep a `Ptr` from being returned out of a subtransaction or a `Context`. An iterator over a
//! list reads the list's cells, so nothing may be added to the list meanwhile.

use super::{sys, text};
use std::ops::Deref;
use std::ptr::NonNull;

pub struct Ptr<T>(NonNull<T>);

pub type Node = Ptr<sys::Node>;
pub type Root = Ptr<sys::PlannerInfo>;
pub type Rel = Ptr<sys::RelOptInfo>;
pub type Clause = Ptr<sys::RestrictInfo>;

impl<T> Clone for Ptr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ptr<T> {}

impl<T> PartialEq for Ptr<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Deref for Ptr<T> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: whoever has kept the pointer follows the module's comment.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Ptr<T> {
    /// # Safety
    /// `pointer` is null, or a node that stays valid while the result is used.
    pub unsafe fn new(pointer: *mut T) -> Option<Ptr<T>> {
        NonNull::new(pointer).map(Ptr)
    }

    pub fn raw(self) -> *mut T {
        self.0.as_ptr()
    }

    /// Tells this node from all others that exist now.
    pub fn address(self) -> usize {
        self.0.addr().get()
    }
}

/// A kind of node, known by its tag.
pub trait Tagged {
    fn has(tag: sys::NodeTag) -> bool;
}

impl Tagged for sys::Node {
    fn has(_: sys::NodeTag) -> bool {
        true
    }
}

impl<T: Tagged> Ptr<T> {
    pub fn node(self) -> Node {
        Ptr(self.0.cast())
    }
}

impl Node {
    pub fn cast<T: Tagged>(self) -> Option<Ptr<T>> {
        T::has(self.type_).then(|| Ptr(self.0.cast()))
    }
}

macro_rules! tagged {
    ($($kind:ident = $tag:ident),* $(,)?) => {$(
        impl Tagged for sys::$kind {
            fn has(tag: sys::NodeTag) -> bool {
                tag == sys::NodeTag::$tag
            }
        }
    )*};
}

tagged! {
    Aggref = T_Aggref, WindowClause = T_WindowClause, WindowFunc = T_WindowFunc, AppendRelInfo = T_AppendRelInfo, ArrayExpr = T_ArrayExpr, BoolExpr = T_BoolExpr, BooleanTest = T_BooleanTest,
    CommonTableExpr = T_CommonTableExpr, Const = T_Const, DefElem = T_DefElem, EquivalenceClass = T_EquivalenceClass,
    EquivalenceMember = T_EquivalenceMember, FieldSelect = T_FieldSelect, FuncExpr = T_FuncExpr,
    MergeAction = T_MergeAction, IndexClause = T_IndexClause, SubLink = T_SubLink, SubPlan = T_SubPlan, SQLValueFunction = T_SQLValueFunction,
    CoerceToDomain = T_CoerceToDomain, MinMaxAggInfo = T_MinMaxAggInfo, PlannerParamItem = T_PlannerParamItem,
    IndexOptInfo = T_IndexOptInfo, List = T_List, NullTest = T_NullTest, OpExpr = T_OpExpr, Param = T_Param,
    PlaceHolderVar = T_PlaceHolderVar, PlannerInfo = T_PlannerInfo, Query = T_Query, RangeTblEntry = T_RangeTblEntry,
    RangeTblFunction = T_RangeTblFunction, RangeTblRef = T_RangeTblRef, RawStmt = T_RawStmt,
    CaseExpr = T_CaseExpr, CaseWhen = T_CaseWhen, CoalesceExpr = T_CoalesceExpr, FromExpr = T_FromExpr, JoinExpr = T_JoinExpr,
    CoerceViaIO = T_CoerceViaIO, RelabelType = T_RelabelType, RestrictInfo = T_RestrictInfo, ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    SelectStmt = T_SelectStmt, SetOperationStmt = T_SetOperationStmt, SortGroupClause = T_SortGroupClause,
    SpecialJoinInfo = T_SpecialJoinInfo, TargetEntry = T_TargetEntry, VacuumRelation = T_VacuumRelation,
    RangeVar = T_RangeVar, ExplainStmt = T_ExplainStmt, VacuumStmt = T_VacuumStmt, Var = T_Var, String = T_String,
}

/// # Safety
/// `list` is null or valid, and is not changed while the result is used.
pub unsafe fn cells<'a>(list: *const sys::List) -> &'a [sys::ListCell] {
    // SAFETY: the caller's promise.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// # Safety
/// As for [`cells`], with a list of nodes.
pub unsafe fn nodes<T: Tagged>(list: *const sys::List) -> impl Iterator<Item = Ptr<T>> + Clone + use<T> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().filter_map(|cell| Ptr::new(cell.ptr_value.cast::<sys::Node>())?.cast()) }
}

/// # Safety
/// As for [`cells`], with a list of OIDs.
pub unsafe fn oids(list: *const sys::List) -> impl Iterator<Item = sys::Oid> + Clone {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value) }
}

/// The members of a `Bitmapset`, ascending.
///
/// # Safety
/// `set` is null or valid, and is not changed while the result is used.
pub unsafe fn members(set: *const sys::Bitmapset) -> impl Iterator<Item = usize> + Clone {
    // SAFETY: the caller's promise.
    let words = unsafe { set.as_ref().map_or(&[][..], |set| set.words.as_slice(set.nwords as usize)) };
    let (mut at, mut bits) = (0, words.first().copied().unwrap_or(0));
    std::iter::from_fn(move || {
        while bits == 0 {
            bits = *words.get(at + 1)?;
            at += 1;
        }
        let member = at * sys::bitmapword::BITS as usize + bits.trailing_zeros() as usize;
        bits &= bits - 1;
        Some(member)
    })
}

/// Declares a method for each pointer field, by what it points to. SAFETY, for all of them: the
/// field of a valid node is null or valid, and of the kind that PostgreSQL's header gives it.
macro_rules! fields {
    ($($kind:ident { $($field:ident: $how:ident $($target:ident)?),* })*) => {$(
        #[allow(non_snake_case, reason = "PostgreSQL's names")]
        impl Ptr<sys::$kind> {
            $(fields!(@$how $field $($target)?);)*
        }
    )*};
    (@one $field:ident $target:ident) => {
        pub fn $field(self) -> Option<Ptr<sys::$target>> {
            // SAFETY: see the macro.
            unsafe { Ptr::new(self.$field.cast()) }
        }
    };
    (@always $field:ident $target:ident) => {
        pub fn $field(self) -> Ptr<sys::$target> {
            // SAFETY: see the macro.
            unsafe { Ptr::new(self.$field.cast()) }.expect(stringify!($field))
        }
    };
    (@list $field:ident $target:ident) => {
        pub fn $field(self) -> impl Iterator<Item = Ptr<sys::$target>> + Clone {
            // SAFETY: see the macro.
            unsafe { nodes(self.$field.cast()) }
        }
    };
    (@oids $field:ident) => {
        pub fn $field(self) -> impl Iterator<Item = sys::Oid> + Clone {
            // SAFETY: see the macro.
            unsafe { oids(self.$field) }
        }
    };
    (@numbers $field:ident) => {
        pub fn $field(self) -> impl Iterator<Item = i32> + Clone {
            // SAFETY: see the macro.
            unsafe { cells(self.$field).iter().map(|cell| cell.int_value) }
        }
    };
    (@set $field:ident) => {
        pub fn $field(self) -> impl Iterator<Item = usize> + Clone {
            // SAFETY: see the macro.
            unsafe { members(self.$field) }
        }
    };
    (@text $field:ident) => {
        pub fn $field(self) -> String {
            // SAFETY: see the macro.
            unsafe { text::from_c(self.$field) }.unwrap_or_default()
        }
    };
}

fields! {
    Aggref { args: list TargetEntry, aggdistinct: list SortGroupClause, aggfilter: one Node }
    Alias { aliasname: text, colnames: list String }
    ArrayExpr { elements: list Node }
    BoolExpr { args: list Node }
    BooleanTest { arg: always Node }
    CaseExpr { arg: one Node, args: list CaseWhen, defresult: one Node }
    CaseWhen { expr: always Node, result: always Node }
    CoalesceExpr { args: list Node }
    CommonTableExpr { ctename: text, ctequery: always Query }
    DefElem { defname: text }
    EquivalenceClass { ec_members: list EquivalenceMember, ec_opfamilies: oids }
    EquivalenceMember { em_expr: always Node, em_relids: set }
    FieldSelect { arg: always Node }
    FromExpr { fromlist: list Node, quals: list Node }
    FuncExpr { args: list Node }
    IndexClause { rinfo: always RestrictInfo, indexquals: list RestrictInfo }
    IndexOptInfo { indexprs: list Node, indrestrictinfo: list RestrictInfo, rel: always RelOptInfo }
    IndexPath { indexclauses: list IndexClause, indexinfo: always IndexOptInfo }
    JoinPath { joinrestrictinfo: list RestrictInfo }
    JoinExpr { larg: always Node, rarg: always Node, quals: list Node }
    JoinPathExtraData { restrictlist: list RestrictInfo, sjinfo: always SpecialJoinInfo }
    MergeAction { updateColnos: numbers }
    MinMaxAggInfo { subroot: one PlannerInfo }
    NullTest { arg: always Node }
    OnConflictExpr { onConflictSet: list TargetEntry }
    OpExpr { args: list Node }
    ParamPathInfo { ppi_req_outer: set, ppi_clauses: list RestrictInfo }
    Path { param_info: one ParamPathInfo, pathtarget: always PathTarget }
    PathTarget { exprs: list Node }
    Plan { targetlist: one Node, initPlan: list SubPlan }
    PlannedStmt { rtable: list RangeTblEntry, planTree: always Plan }
    PlannerGlobal { subroots: list PlannerInfo }
    PlannerInfo {
        parse: always Query, glob: always PlannerGlobal, parent_root: one PlannerInfo, eq_classes: list EquivalenceClass,
        join_info_list: list SpecialJoinInfo, append_rel_list: list AppendRelInfo,
        processed_tlist: list TargetEntry, update_colnos: numbers, init_plans: list SubPlan, minmax_aggs: list MinMaxAggInfo,
        plan_params: list PlannerParamItem
    }
    PlannerParamItem { item: always Node }
    Query {
        rtable: list RangeTblEntry, targetList: list TargetEntry, groupClause: list SortGroupClause,
        distinctClause: list SortGroupClause, cteList: list CommonTableExpr, setOperations: one Node,
        limitCount: one Node, limitOffset: one Node, havingQual: list Node, jointree: always FromExpr, returningList: list Node,
        mergeActionList: list MergeAction, onConflict: one OnConflictExpr, sortClause: list SortGroupClause,
        windowClause: list WindowClause
    }
    RangeTblEntry { eref: always Alias, subquery: one Query, functions: list RangeTblFunction, values_lists: list Node, ctename: text, colcollations: oids }
    RangeTblFunction { funcexpr: always Node }
    RawStmt { stmt: always Node }
    RelOptInfo {
        relids: set, lateral_relids: set, top_parent_relids: set, baserestrictinfo: list RestrictInfo,
        joininfo: list RestrictInfo, indexlist: list IndexOptInfo, subroot: one PlannerInfo, reltarget: always PathTarget,
        subplan_params: list PlannerParamItem
    }
    CoerceToDomain { arg: always Node }
    CoerceViaIO { arg: always Node }
    RelabelType { arg: always Node }
    RestrictInfo { clause: always Node, required_relids: set, left_relids: set, right_relids: set, mergeopfamilies: oids }
    ScalarArrayOpExpr { args: list Node }
    SetOperationStmt { larg: always Node, rarg: always Node, colTypes: oids, colCollations: oids }
    SpecialJoinInfo { min_lefthand: set, min_righthand: set, syn_lefthand: set, syn_righthand: set }
    String { sval: text }
    SubLink { subselect: always Query, testexpr: always Node }
    SubPlan { args: list Node, parParam: numbers, setParam: numbers }
    TargetEntry { expr: always Node }
    VacuumRelation { relation: one RangeVar, va_cols: list String }
    WindowClause { partitionClause: list SortGroupClause, orderClause: list SortGroupClause }
    ExplainStmt { options: list DefElem }
    VacuumStmt { options: list DefElem, rels: list VacuumRelation }
}

impl Root {
    /// The base or child relation with this index in the range table.
    pub fn rel(self, index: usize) -> Option<Rel> {
        // SAFETY: the array has this size, and holds null where there is no relation.
        (index < self.simple_rel_array_size as usize).then(|| unsafe { Ptr::new(*self.simple_rel_array.add(index)) })?
    }

    pub fn rels(self) -> impl Iterator<Item = Rel> {
        (1..self.simple_rel_array_size as usize).filter_map(move |index| self.rel(index))
    }

    pub fn entry(self, rel: Rel) -> Ptr<sys::RangeTblEntry> {
        assert!(self.rel(rel.relid as usize) == Some(rel));
        // SAFETY: each relation of the array has its entry at the same place.
        unsafe { Ptr::new(*self.simple_rte_array.add(rel.relid as usize)) }.expect("a range table entry")
    }

    /// The planner's state for a CTE, unless it is still being planned.
    pub fn cte_root(self, entry: Ptr<sys::RangeTblEntry>) -> Option<Root> {
        let owner = (0..entry.ctelevelsup).try_fold(self, |root, _| root.parent_root())?;
        let at = owner.parse().cteList().position(|cte| cte.ctename() == entry.ctename())?;
        // SAFETY: a list of integers.
        self.subplan_root(unsafe { cells(owner.cte_plan_ids).get(at)?.int_value })
    }

    /// The planner's state for the subplan with some number. They are numbered from 1.
    pub fn subplan_root(self, number: i32) -> Option<Root> {
        let at = usize::try_from(number).ok()?.checked_sub(1)?;
        // SAFETY: a list of planner states.
        unsafe { Ptr::new(cells(self.glob().subroots).get(at)?.ptr_value.cast()) }
    }
}

impl Rel {
    /// Whether the planner has proved it empty.
    pub fn is_empty(self) -> bool {
        // SAFETY: a valid node.
        unsafe { sys::is_dummy_rel(self.raw()) }
    }

    /// The column by which alone this relation is partitioned, with that key's family and collation.
    pub fn partition_column(self) -> Option<(Node, sys::Oid, sys::Oid)> {
        // SAFETY: a relation with a scheme has these arrays, with an entry for each key.
        unsafe {
            let scheme =
                self.part_scheme.as_ref().filter(|scheme| scheme.partnatts == 1 && !self.partexprs.is_null())?;
            Some((nodes(*self.partexprs).next()?, *scheme.partopfamily, *scheme.partcollation))
        }
    }
}

impl Ptr<sys::AppendRelInfo> {
    /// What a column of the parent is in the child.
    pub fn translated(self, attribute: i16) -> Option<Node> {
        // SAFETY: a list of expressions, with null for dropped columns.
        unsafe { Ptr::new(cells(self.translated_vars).get(usize::try_from(attribute - 1).ok()?)?.ptr_value.cast()) }
    }
}

impl Ptr<sys::IndexOptInfo> {
    /// The operator family and the collation of a key column, counted from zero.
    pub fn order_of(self, column: usize) -> (sys::Oid, sys::Oid) {
        assert!(column < self.nkeycolumns as usize);
        // SAFETY: the arrays have an entry for each key column.
        unsafe { (*self.opfamily.add(column), *self.indexcollations.add(column)) }
    }

    /// Whether a key column of a B-tree is descending, and whether it has NULL first.
    pub fn direction_of(self, column: usize) -> [bool; 2] {
        assert!(column < self.nkeycolumns as usize && !self.reverse_sort.is_null());
        // SAFETY: the arrays have an entry for each key column.
        unsafe { [*self.reverse_sort.add(column), *self.nulls_first.add(column)] }
    }

    /// Whether a key column is this column or expression.
    pub fn has_key(self, column: usize, expression: Node) -> bool {
        assert!(column < self.nkeycolumns as usize);
        // SAFETY: valid nodes, which the function only reads.
        unsafe { sys::match_index_to_operand(expression.raw(), column as i32, self.raw()) }
    }

    /// The key columns of an index that keeps its rows unique at all times, each with its family and collation. An
    /// expression has the number 0.
    pub fn unique_key(self) -> Option<impl Iterator<Item = (i16, sys::Oid, sys::Oid)>> {
        let enforced = self.unique && self.immediate && !self.hypothetical;
        // SAFETY: the arrays have an entry for each key column.
        let column = move |at: usize| unsafe {
            (*self.indexkeys.add(at) as i16, *self.opfamily.add(at), *self.indexcollations.add(at))
        };
        enforced.then(|| (0..self.nkeycolumns as usize).map(column))
    }
}

impl Ptr<sys::Query> {
    /// The grouping sets, as references into the target list. The planner has expanded them.
    pub fn grouping_sets(self) -> Vec<Vec<u32>> {
        // SAFETY: after planning, a list of lists of integers.
        unsafe {
            let set =
                |cell: &sys::ListCell| cells(cell.ptr_value.cast()).iter().map(|cell| cell.int_value as u32).collect();
            cells(self.groupingSets).iter().map(set).collect()
        }
    }
}

impl Ptr<sys::DefElem> {
    pub fn is_on(self) -> bool {
        // SAFETY: a valid node.
        unsafe { sys::defGetBoolean(self.raw()) }
    }

    pub fn text(self) -> String {
        // SAFETY: a valid node; the result is a C string.
        unsafe { text::from_c(sys::defGetString(self.raw())) }.unwrap_or_default()
    }
}

impl Ptr<sys::RangeVar> {
    /// The relation that this names now, without locking it.
    pub fn resolve(self) -> Option<sys::Oid> {
        // SAFETY: a valid node, and no callback.
        let id = unsafe {
            sys::RangeVarGetRelidExtended(self.raw(), 0, sys::RVROption::RVR_MISSING_OK, None, std::ptr::null_mut())
        };
        super::valid(id)
    }
}
