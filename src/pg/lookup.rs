//! Look-ups in the system catalogs.

use super::{Datum, Oid, plain_functions, sys, text, valid};
use crate::pg::c::{FormData_pg_aggregate, find_all_inheritors, get_partition_ancestors, has_superclass};
use std::ffi::c_char;

plain_functions! {
    fn current_user() -> Oid = GetUserId;
    fn is_superuser() -> bool = superuser;
    fn is_leakproof(function: Oid) -> bool = get_func_leakproof;
    fn negator(operator: Oid) -> Oid = get_negator;
    fn commutator(operator: Oid) -> Oid = get_commutator;
    /// Zero if the operator is not in the family.
    fn strategy(operator: Oid, family: Oid) -> i32 = get_op_opfamily_strategy;
    fn family_function(family: Oid, left: Oid, right: Oid, number: i16) -> Oid = get_opfamily_proc;
    fn family_operator(family: Oid, left: Oid, right: Oid, strategy: i16) -> Oid = get_opfamily_member;
    fn is_passed_by_value(type_id: Oid) -> bool = get_typbyval;
    fn usual_width(type_id: Oid, modifier: i32) -> i32 = get_typavgwidth;
    fn is_collatable(type_id: Oid) -> bool = type_is_collatable;
    fn base_type(type_id: Oid) -> Oid = getBaseType;
}

pub fn current_database() -> Oid {
    // SAFETY: reads a variable of this process.
    unsafe { sys::MyDatabaseId }
}

/// Whether the current user may see what other users run.
pub fn may_read_all_statistics() -> bool {
    // SAFETY: plain values.
    unsafe { sys::has_privs_of_role(current_user(), sys::ROLE_PG_READ_ALL_STATS.into()) }
}

/// Whether a type is a row type, or is built on one by domains, arrays and ranges.
pub fn holds_row_type(type_id: Oid) -> bool {
    // SAFETY: these take and return plain values.
    unsafe {
        let base = sys::getBaseType(type_id);
        let inner = [sys::get_element_type(base), sys::get_range_subtype(base), sys::get_multirange_range(base)];
        sys::type_is_rowtype(base) || inner.into_iter().filter_map(valid).any(holds_row_type)
    }
}

/// Whether only identical strings are equal under this collation, if it is one.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: takes and returns plain values.
    [Oid::INVALID, sys::DEFAULT_COLLATION_OID, sys::C_COLLATION_OID].contains(&collation)
        || unsafe { sys::get_collation_isdeterministic(collation) }
}

/// Whether two collations have the same equality.
pub fn same_equality(a: Oid, b: Oid) -> bool {
    a == b || (is_deterministic(a) && is_deterministic(b))
}

/// The B-tree families whose equality an operator is.
pub fn equality_families(operator: Oid) -> Vec<Oid> {
    // SAFETY: returns a new list of OIDs.
    unsafe { super::node::oids(sys::get_mergejoin_opfamilies(operator)).collect() }
}

pub fn operand_types(operator: Oid) -> (Oid, Oid) {
    let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: writes the two outputs.
    unsafe { sys::op_input_types(operator, &mut left, &mut right) };
    (left, right)
}

/// Reads the fixed part of a catalog row, if there is one.
///
/// # Safety
/// `Form` is the row type of the cache, which has one key.
pub(super) unsafe fn with_row<Form, T>(
    cache: sys::SysCacheIdentifier::Type,
    key: Oid,
    read: impl FnOnce(&Form, sys::HeapTuple) -> T,
) -> Option<T> {
    // SAFETY: the tuple is pinned until it is released.
    unsafe {
        let tuple = sys::SearchSysCache1(cache as i32, Datum::from(key));
        let result = tuple.as_ref().map(|_| read(&*sys::heap_tuple_get_struct::<Form>(tuple), tuple))?;
        sys::ReleaseSysCache(tuple);
        Some(result)
    }
}

/// What we use of a relation's row in `pg_class`, under the names it has there.
#[derive(Clone, Copy)]
pub struct Class {
    pub oid: Oid,
    pub relowner: Oid,
    pub relfilenode: Oid,
    pub reltoastrelid: Oid,
    pub relpages: i32,
    pub reltuples: f32,
    pub relispartition: bool,
    pub relispopulated: bool,
    relname: sys::NameData,
    relnamespace: Oid,
    relkind: c_char,
    relpersistence: c_char,
}

impl Class {
    pub(super) fn new(form: &sys::FormData_pg_class) -> Class {
        macro_rules! copy {
            ($($field:ident)*) => { Class { $($field: form.$field),* } };
        }
        copy!(oid relowner relfilenode reltoastrelid relpages reltuples relispartition relispopulated relname relnamespace relkind relpersistence)
    }

    pub fn of(relation: Oid) -> Option<Class> {
        // SAFETY: the cache of pg_class by OID.
        unsafe { with_row(sys::SysCacheIdentifier::RELOID, relation, |form, _| Class::new(form)) }
    }

    pub fn name(&self) -> String {
        text::from_name(&self.relname)
    }

    /// The name as SQL needs it, with its schema.
    pub fn qualified_name(&self) -> String {
        // SAFETY: returns null or a new C string.
        let schema = unsafe { text::from_c(sys::get_namespace_name(self.relnamespace)) };
        format!("{}.{}", text::quote(&schema.unwrap_or_default()), text::quote(&self.name()))
    }

    /// The same, but without a schema that the search path has.
    pub fn shortest_name(&self) -> String {
        // SAFETY: a plain value.
        if unsafe { sys::RelationIsVisible(self.oid) } { text::quote(&self.name()) } else { self.qualified_name() }
    }

    pub fn kind(&self) -> u8 {
        self.relkind as u8
    }

    pub fn is_system(&self) -> bool {
        is_built_in(self.oid)
    }

    pub fn is_temporary(&self) -> bool {
        self.relpersistence as u8 == sys::RELPERSISTENCE_TEMP
    }

    /// Whether this is another session's temporary table, which we cannot read.
    pub fn is_foreign_temporary(&self) -> bool {
        // SAFETY: takes and returns plain values.
        self.is_temporary() && !unsafe { sys::isTempNamespace(self.relnamespace) }
    }

    /// Whether the current user has the privileges of its owner.
    pub fn is_owned(&self) -> bool {
        // SAFETY: plain values.
        unsafe { sys::has_privs_of_role(current_user(), self.relowner) }
    }

    /// Whether ANALYZE would take this relation from the current user.
    pub fn may_analyze(&self) -> bool {
        // The check raises an error for a table that is gone. This look-up keeps its row in the cache.
        Class::of(self.oid).is_some() && super::compat::may_analyze(self.oid, current_user())
    }
}

/// The transaction that wrote a row of a catalog, and the row's place, since one transaction may replace it many times. Both outlast
/// freezing, and are the same on a standby, which the number of the command is not.
pub type Version = [u32; 3];

/// Changes whenever a relation's row in `pg_class` is replaced, as when it is attached as a partition.
pub fn class_version(relation: Oid) -> Option<Version> {
    // SAFETY: the cache of pg_class by OID.
    unsafe { with_row(sys::SysCacheIdentifier::RELOID, relation, |_: &Oid, row| version(row)) }
}

/// What we use of a function's row in `pg_proc`.
#[derive(Clone, Copy)]
pub struct Function {
    pub volatility: u8,
    pub language: Oid,
}

impl Function {
    pub fn of(function: Oid) -> Option<Function> {
        let read =
            |form: &sys::FormData_pg_proc, _| Function { volatility: form.provolatile as u8, language: form.prolang };
        // SAFETY: the cache of pg_proc by OID.
        unsafe { with_row(sys::SysCacheIdentifier::PROCOID, function, read) }
    }
}

/// The functions that an aggregate is made of. A window function has none.
pub fn parts_of_aggregate(aggregate: Oid) -> Vec<Oid> {
    let parts = |form: &FormData_pg_aggregate, _| {
        let plain = [form.aggtransfn, form.aggfinalfn, form.aggcombinefn, form.aggserialfn, form.aggdeserialfn];
        let moving = [form.aggmtransfn, form.aggminvtransfn, form.aggmfinalfn];
        plain.into_iter().chain(moving).filter_map(valid).collect()
    };
    // SAFETY: the cache of pg_aggregate by OID.
    unsafe { with_row(sys::SysCacheIdentifier::AGGFNOID, aggregate, parts) }.unwrap_or_default()
}

pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < sys::FirstNormalObjectId
}

/// Changes whenever a function is replaced.
pub fn function_version(function: Oid) -> Option<Version> {
    // SAFETY: the cache of pg_proc by OID.
    unsafe { with_row(sys::SysCacheIdentifier::PROCOID, function, |_: &Oid, row| version(row)) }
}

/// # Safety
/// A valid row.
unsafe fn version(row: sys::HeapTuple) -> Version {
    // SAFETY: the caller's promise.
    let (writer, place) = unsafe { ((*(*row).t_data).t_choice.t_heap.t_xmin, (*row).t_self) };
    let (page, item) = pgrx::itemptr::item_pointer_get_both(place);
    [writer.into(), page, item.into()]
}

/// The name of a column that exists.
pub fn column_name(relation: Oid, number: i16) -> Option<String> {
    // SAFETY: returns null or a new C string.
    unsafe { text::from_c(sys::get_attname(relation, number, true)) }
}

/// The number of the column with the same name in another table, such as a partition.
pub fn same_column(relation: Oid, number: i16, other: Oid) -> Option<i16> {
    // SAFETY: the first gives null or a C string, and the second 0 if there is no such column.
    let found = unsafe { sys::get_attname(relation, number, true).as_ref().map(|name| sys::get_attnum(other, name)) };
    found.filter(|&number| number != 0)
}

pub fn function_name(function: Oid) -> Option<String> {
    // SAFETY: returns null or a new C string.
    unsafe { text::from_c(sys::get_func_name(function)) }
}

/// The type and collation of a column that exists.
pub fn column_type(relation: Oid, number: i16) -> Option<(Oid, Oid)> {
    // SAFETY: the tuple is a row of pg_attribute, pinned until it is released.
    unsafe {
        let tuple = sys::SearchSysCacheAttNum(relation, number);
        let form = tuple.as_ref().map(|_| *sys::heap_tuple_get_struct::<sys::FormData_pg_attribute>(tuple))?;
        sys::ReleaseSysCache(tuple);
        Some((form.atttypid, form.attcollation))
    }
}

/// A table and all that inherit from it or are its partitions, without locking them.
pub fn family_of(relation: Oid) -> Vec<Oid> {
    // SAFETY: it returns a list of OIDs.
    unsafe {
        super::node::oids(sys::ffi::pg_guard_ffi_boundary(|| find_all_inheritors(relation, 0, std::ptr::null_mut())))
            .collect()
    }
}

/// Whether a table is a partition, or inherits from another.
pub fn has_parent(relation: Oid) -> bool {
    // SAFETY: a plain value.
    unsafe { sys::ffi::pg_guard_ffi_boundary(|| has_superclass(relation)) }
}

/// The partitioned tables above a partition.
pub fn ancestors_of(partition: Oid) -> Vec<Oid> {
    // SAFETY: it returns a list of OIDs.
    unsafe { super::node::oids(sys::ffi::pg_guard_ffi_boundary(|| get_partition_ancestors(partition))).collect() }
}

/// Whether the current user may read every column of a table.
pub fn may_read(relation: Oid) -> bool {
    let mut missing = false;
    // SAFETY: writes only `missing`.
    let result = unsafe { sys::pg_class_aclcheck_ext(relation, current_user(), sys::ACL_SELECT as _, &mut missing) };
    result == sys::AclResult::ACLCHECK_OK
}

/// Whether the current user may read every column and every row of a table.
pub fn may_read_whole(relation: Oid) -> bool {
    may_read(relation) && !has_hidden_rows(relation)
}

pub fn may_execute(function: Oid) -> bool {
    super::compat::may_execute(function, current_user())
}

/// Whether the current user may read some column of a table, and so count its rows.
pub fn may_count(relation: Oid) -> bool {
    let (mode, any) = (sys::ACL_SELECT as _, sys::AclMaskHow::ACLMASK_ANY);
    // SAFETY: plain values.
    may_read(relation)
        || unsafe { sys::pg_attribute_aclcheck_all(relation, current_user(), mode, any) } == sys::AclResult::ACLCHECK_OK
}

/// Whether the current user may read this column.
pub fn may_read_column(relation: Oid, number: i16) -> bool {
    let mut missing = false;
    // SAFETY: writes only `missing`.
    let granted = || unsafe {
        sys::pg_attribute_aclcheck_ext(relation, number, current_user(), sys::ACL_SELECT as _, &mut missing)
    };
    may_read(relation) || { granted }() == sys::AclResult::ACLCHECK_OK
}

/// Whether row-level security hides rows of a table from the current user.
pub fn has_hidden_rows(relation: Oid) -> bool {
    // SAFETY: takes and returns plain values.
    unsafe { sys::check_enable_rls(relation, Oid::INVALID, true) == sys::CheckEnableRlsResult::RLS_ENABLED as i32 }
}
