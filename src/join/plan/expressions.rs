//! Makes and examines expressions.

use super::custom::{list, made};
use crate::pg::c::get_primary_key_attnos;
use crate::pg::node::{Node, Ptr, Rel, Root, members};
use crate::pg::{Oid, compat, lookup, sys, valid};
use std::ffi::c_void;
use std::ptr::null_mut;

/// # Safety
/// A node that has just been made.
unsafe fn new<T>(node: *mut T) -> Node {
    // SAFETY: the caller's promise.
    unsafe { Node::new(node.cast()) }.expect("a node")
}

impl Node {
    /// A copy in which some nodes within it are replaced by others.
    pub fn replacing(self, mut pairs: &[(Node, Node)]) -> Node {
        unsafe extern "C-unwind" fn replace(node: *mut sys::Node, pairs: *mut c_void) -> *mut sys::Node {
            // SAFETY: `pairs` is the slice below. This frame holds nothing to drop.
            unsafe {
                match (*pairs.cast::<&[(Node, Node)]>()).iter().find(|pair| pair.0.raw() == node) {
                    Some(pair) => pair.1.raw(),
                    None => compat::mutate_children(node, replace, pairs),
                }
            }
        }
        // SAFETY: a valid expression. The result is copied again, so that it shares no node with anything.
        unsafe {
            let replaced = sys::ffi::pg_guard_ffi_boundary(|| replace(self.raw(), (&raw mut pairs).cast()));
            let copy = new(sys::copyObjectImpl(replaced.cast()));
            sys::fix_opfuncids(copy.raw());
            copy
        }
    }

    pub fn type_modifier(self) -> i32 {
        // SAFETY: a valid expression.
        unsafe { sys::exprTypmod(self.raw()) }
    }

    /// A NULL of its type.
    pub(super) fn null(self) -> Node {
        // SAFETY: plain values.
        unsafe { new(sys::makeNullConst(self.type_id(), self.type_modifier(), self.collation())) }
    }

    /// A column of its type, at this place in a scan tuple.
    pub(super) fn at_place(self, place: usize) -> Node {
        // SAFETY: plain values.
        unsafe { new(sys::makeVar(1, place as i16 + 1, self.type_id(), self.type_modifier(), self.collation(), 0)) }
    }

    /// `IS NOT NULL`, or else `IS NULL`, of the value as a whole even if it is a row.
    pub fn tested(self, for_a_value: bool) -> Node {
        let nulltesttype = if for_a_value { sys::NullTestType::IS_NOT_NULL } else { sys::NullTestType::IS_NULL };
        let xpr = sys::Expr { type_: sys::NodeTag::T_NullTest };
        // SAFETY: a new node.
        unsafe { new(made(sys::NullTest { xpr, arg: self.raw().cast(), nulltesttype, argisrow: false, location: -1 })) }
    }

    /// A `real` as a `double precision`, and any other value as it is.
    pub(super) fn widened(self) -> Node {
        if lookup::base_type(self.type_id()) != sys::FLOAT4OID {
            return self;
        }
        let (cast, none) = (sys::F_FLOAT8_FLOAT4.into(), Oid::INVALID);
        // SAFETY: a call of the cast from its type.
        unsafe {
            new(sys::makeFuncExpr(
                cast,
                sys::FLOAT8OID,
                list([self.raw()]),
                none,
                none,
                sys::CoercionForm::COERCE_IMPLICIT_CAST,
            ))
        }
    }

    /// What computing it once costs.
    pub(super) fn cost(self, root: Root) -> f64 {
        let mut cost = sys::QualCost::default();
        // SAFETY: an expression of this level.
        unsafe { sys::cost_qual_eval_node(&mut cost, self.raw(), root.raw()) };
        cost.per_tuple
    }

    /// `CASE WHEN condition THEN self END`, or itself if there is no condition.
    pub(super) fn only_if(self, condition: Option<Node>) -> Node {
        let Some(condition) = condition else { return self };
        let arm = sys::CaseWhen {
            xpr: sys::Expr { type_: sys::NodeTag::T_CaseWhen },
            expr: condition.raw().cast(),
            result: self.raw().cast(),
            location: -1,
        };
        let case = sys::CaseExpr {
            xpr: sys::Expr { type_: sys::NodeTag::T_CaseExpr },
            casetype: self.type_id(),
            casecollid: self.collation(),
            arg: null_mut(),
            args: list([made(arm)]),
            defresult: self.null().raw().cast(),
            location: -1,
        };
        // SAFETY: a new node.
        unsafe { new(made(case)) }
    }

    /// `self IS TRUE`.
    pub(super) fn truth(self) -> Node {
        let xpr = sys::Expr { type_: sys::NodeTag::T_BooleanTest };
        let test =
            sys::BooleanTest { xpr, arg: self.raw().cast(), booltesttype: sys::BoolTestType::IS_TRUE, location: -1 };
        // SAFETY: a new node.
        unsafe { new(made(test)) }
    }

    /// The relations, by their indexes, with all of whose columns NULL a condition is not true.
    pub(super) fn strict_relations(self) -> Vec<usize> {
        // SAFETY: a valid expression; the result is a new set.
        unsafe { members(sys::find_nonnullable_rels(self.raw())).collect() }
    }
}

impl Root {
    /// PostgreSQL's estimate of an expression's distinct values in so many rows.
    pub fn distinct_values(self, expression: Node, rows: f64) -> f64 {
        // SAFETY: an expression on this level's relations.
        unsafe { sys::estimate_num_groups(self.raw(), list([expression.raw()]), rows, null_mut(), null_mut()) }
    }

    /// The columns of a table's primary key, if that holds at all times. That of a partitioned table need not be in force yet.
    pub(super) fn primary_key(self, rel: Rel) -> Option<Vec<i16>> {
        let entry = self.entry(rel);
        let is_whole = entry.rtekind == sys::RTEKind::RTE_RELATION && !entry.inh;
        is_whole.then(|| primary_key(entry.relid))?
    }
}

/// The columns of that of a table which is locked, unless it is deferrable.
pub fn primary_key(table: Oid) -> Option<Vec<i16>> {
    // SAFETY: plain values, and an output. The result is null or a new set.
    let members = unsafe {
        members(sys::ffi::pg_guard_ffi_boundary(|| get_primary_key_attnos(table, false, &mut Oid::default())))
    };
    let key: Vec<i16> =
        members.map(|member| (member as i32 + sys::FirstLowInvalidHeapAttributeNumber) as i16).collect();
    (!key.is_empty()).then_some(key)
}

/// Whether a table, which is locked, has a trigger before each row that is updated or deleted.
pub(super) fn has_row_triggers(entry: Ptr<sys::RangeTblEntry>) -> bool {
    // SAFETY: the table is open while its description is read.
    unsafe {
        let table = sys::relation_open(entry.relid, sys::NoLock as i32);
        let found =
            (*table).trigdesc.as_ref().is_some_and(|own| own.trig_update_before_row || own.trig_delete_before_row);
        sys::relation_close(table, sys::NoLock as i32);
        found
    }
}

/// The function that hashes the values of a type which a sorting operator finds equal.
pub(super) fn hash_function(operator: Oid, type_id: Oid) -> Option<Oid> {
    let mut function = Oid::INVALID;
    // SAFETY: plain values, and an output.
    unsafe {
        let equality = valid(sys::get_equality_op_for_ordering_op(operator, null_mut()))?;
        let has_one =
            sys::op_hashjoinable(equality, type_id) && sys::get_op_hash_functions(equality, &mut function, null_mut());
        has_one.then_some(function)
    }
}
