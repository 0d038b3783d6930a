//! Makes the `count`, `sum` and `avg` of a started plan take each row as often as its weight says.
//!
//! The plan has the aggregates that the user wrote. So PostgreSQL checks the rights to those and to nothing else, each time
//! that it starts the plan. Only then are their transition and final functions replaced, by functions that are in no catalog.
//!
//! A plan that is started without our hook, as for the recheck of an updated row, keeps PostgreSQL's functions. Its join then
//! repeats each row.

use crate::join::plan::aggregates::{Aggregate, Kind};
use crate::pg::c::{
    MemoryContextAllocZero, int8_avg_accum, int8_numeric, int8pl, numeric_avg_accum, numeric_div, numeric_int8,
    numeric_mul, numeric_poly_sum, numeric_sum,
};
use crate::pg::node::{Ptr, cells};
use crate::pg::planning::plan::Plan;
use crate::pg::running::states::add_children;
use crate::pg::{Datum, sys};
use std::cell::Cell;

/// The start of the state of each of our nodes.
#[repr(C)]
pub struct JoinState {
    pub node: sys::CustomScanState,
    /// Whether the aggregates above it heed its weights.
    pub(super) is_weighed: bool,
}

thread_local!(static JOINS_STARTED: Cell<u64> = const { Cell::new(0) });

/// Called when a join that has weights is started.
pub(super) fn note_join() {
    JOINS_STARTED.set(JOINS_STARTED.get() + 1);
}

/// Calls `start`, and then has the aggregates take the weights of any joins that it started.
///
/// # Safety
/// `start` starts this execution, and an error may jump over the caller.
#[inline]
pub unsafe fn start_with_weights(query: *mut sys::QueryDesc, start: impl FnOnce()) {
    let before = JOINS_STARTED.get();
    start();
    if JOINS_STARTED.get() != before {
        // SAFETY: the caller's promise.
        unsafe { crate::pg::error::guard(|| weigh_all((*query).planstate)) }
    }
}

/// # Safety
/// The top state of a plan that has not run.
unsafe fn weigh_all(top: *mut sys::PlanState) {
    // SAFETY: the caller's promise. The casts follow the plans' tags.
    unsafe {
        let mut waiting = vec![top];
        while let Some(state) = waiting.pop() {
            let plan = Plan::new((*state).plan).expect("a plan");
            if plan.has_weights() {
                // In a parallel worker the aggregates may be the leader's, who has done this before.
                (*state.cast::<JoinState>()).is_weighed = true;
            } else if plan.type_ == sys::NodeTag::T_Agg && plan.aggregated_nodes()[0].has_weights() {
                replace_functions(&*state.cast());
            }
            add_children(state, &mut waiting);
        }
    }
}

/// # Safety
/// The state of an Agg node whose aggregates have weights, and which has not run.
unsafe fn replace_functions(state: &sys::AggState) {
    // SAFETY: the caller's promise. The arrays have these lengths.
    unsafe {
        assert!((*state.ss.ps.state).es_jit_flags == 0, "compiled code would call the functions in the catalog");
        for own in std::slice::from_raw_parts_mut(state.peragg, state.numaggs as usize) {
            let Some(aggregate) = Aggregate::new(own.aggref) else { continue };
            let transition = &mut (*state.pertrans.add(own.transno as usize)).transfn;
            let finish = match aggregate.kind().expect("an aggregate that takes weights") {
                Kind::Least | Kind::Greatest | Kind::Distinct => continue,
                Kind::Count => None,
                Kind::Sum => Some(final_sum as Function),
                Kind::Average => Some(final_average as Function),
            };
            transition.fn_addr = Some(if finish.is_some() { add_to_sums } else { add_to_count });
            transition.fn_extra = std::ptr::without_provenance_mut(aggregate.weight_place());
            if finish.is_some() {
                // The executor asks only whether this is valid. A sum of `integer` has no final function of its own.
                own.finalfn_oid = aggregate.aggfnoid;
                own.finalfn.fn_addr = finish;
            }
        }
    }
}

// SAFETY, for all below: an Agg node calls them in the place of the functions that they replace, and their frames hold nothing
// to drop.

type Function = unsafe extern "C-unwind" fn(sys::FunctionCallInfo) -> Datum;

/// The states of PostgreSQL's `sum(numeric)` of each value times its weight, and of its `sum(bigint)` of the weights. Both are
/// null pointers until the first value.
#[repr(C)]
struct Sums {
    values: Datum,
    weights: Datum,
}

/// A call from an Agg node.
#[derive(Clone, Copy)]
struct Call(sys::FunctionCallInfo);

impl Call {
    unsafe fn node<'a>(self) -> &'a sys::AggState {
        // SAFETY: see above.
        unsafe { &*(*self.0).context.cast() }
    }

    unsafe fn argument(self, at: usize) -> Option<Datum> {
        // SAFETY: see above.
        let argument = unsafe { (*self.0).args.as_slice(at + 1)[at] };
        (!argument.isnull).then_some(argument.value)
    }

    unsafe fn result(self, value: Option<Datum>) -> Datum {
        // SAFETY: see above.
        unsafe { (*self.0).isnull = value.is_none() };
        value.unwrap_or(Datum::null())
    }

    /// The weight of the row that a transition function is called for.
    unsafe fn weight(self) -> Datum {
        // SAFETY: the aggregate's filter has just read this place, and found it not NULL.
        unsafe { *(*(*self.node().tmpcontext).ecxt_outertuple).tts_values.add((*(*self.0).flinfo).fn_extra.addr()) }
    }

    /// Calls a function of PostgreSQL's, on behalf of the same node.
    unsafe fn pass<const COUNT: usize>(self, function: Function, arguments: [Datum; COUNT]) -> Datum {
        #[repr(C)]
        struct Inner<const COUNT: usize>(sys::FunctionCallInfoBaseData, [sys::NullableDatum; COUNT]);
        // SAFETY: the arguments follow the call's header, and suit the function.
        unsafe {
            let header =
                sys::FunctionCallInfoBaseData { context: (*self.0).context, nargs: COUNT as i16, ..Default::default() };
            let mut inner = Inner(header, arguments.map(|value| sys::NullableDatum { value, isnull: false }));
            function((&raw mut inner).cast())
        }
    }
}

/// The sums that a group's state holds. The executor copies the state of an `avg` of small integers, an array of two zeros, so
/// they take the place of its elements. Any other state is a word, which points to them.
unsafe fn sums(aggregate: Aggregate, state: Datum) -> *mut Sums {
    let elements = size_of::<sys::ArrayType>() + 2 * size_of::<i32>();
    let offset = if aggregate.aggtranstype == sys::INT8ARRAYOID { elements } else { 0 };
    // SAFETY: the array has one dimension and no NULLs.
    unsafe { state.cast_mut_ptr::<Sums>().byte_add(offset) }
}

unsafe extern "C-unwind" fn add_to_count(call: sys::FunctionCallInfo) -> Datum {
    let call = Call(call);
    // SAFETY: see above. The function is strict, so a NULL does not come here.
    unsafe { call.pass(int8pl, [call.argument(0).unwrap_unchecked(), call.weight()]) }
}

unsafe extern "C-unwind" fn add_to_sums(call: sys::FunctionCallInfo) -> Datum {
    let call = Call(call);
    // SAFETY: see above. The sums are in the memory of the group.
    unsafe {
        let Some(value) = call.argument(1) else { return call.result(call.argument(0)) };
        let aggregate = Ptr::new((*call.node().curpertrans).aggref).unwrap_unchecked();
        let memory = (*call.node().curaggcontext).ecxt_per_tuple_memory;
        let state = call.argument(0).unwrap_or_else(|| MemoryContextAllocZero(memory, size_of::<Sums>()).into());
        let as_numeric = |integer: i64| call.pass(int8_numeric, [integer.into()]);
        let value = match cells(aggregate.aggargtypes)[0].oid_value {
            sys::INT2OID => as_numeric((value.value() as i16).into()),
            sys::INT4OID => as_numeric((value.value() as i32).into()),
            sys::INT8OID => as_numeric(value.value() as i64),
            _ => value,
        };
        let product = call.pass(numeric_mul, [value, call.pass(int8_numeric, [call.weight()])]);
        let sums = &mut *sums(aggregate, state);
        sums.values = call.pass(numeric_avg_accum, [sums.values, product]);
        sums.weights = call.pass(int8_avg_accum, [sums.weights, call.weight()]);
        call.result(Some(state))
    }
}

/// The aggregate that a final function is called for, and its group's sums unless that had no value.
unsafe fn finished<'a>(call: Call) -> Option<(Aggregate, &'a Sums)> {
    // SAFETY: see above.
    unsafe {
        let aggregate = Ptr::new((*call.node().curperagg).aggref)?;
        let sums = &*sums(aggregate, call.argument(0)?);
        (!sums.values.is_null()).then_some((aggregate, sums))
    }
}

unsafe extern "C-unwind" fn final_sum(call: sys::FunctionCallInfo) -> Datum {
    let call = Call(call);
    // SAFETY: see above.
    unsafe {
        let Some((aggregate, sums)) = finished(call) else { return call.result(None) };
        let sum = call.pass(numeric_sum, [sums.values]);
        if aggregate.aggtype == sys::INT8OID { call.pass(numeric_int8, [sum]) } else { sum }
    }
}

unsafe extern "C-unwind" fn final_average(call: sys::FunctionCallInfo) -> Datum {
    let call = Call(call);
    // SAFETY: see above.
    unsafe {
        let Some((_, sums)) = finished(call) else { return call.result(None) };
        let sum = call.pass(numeric_sum, [sums.values]);
        let count = call.pass(numeric_poly_sum, [sums.weights]);
        call.pass(numeric_div, [sum, count])
    }
}
