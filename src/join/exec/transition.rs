//! Computes a built-in aggregate by its own transition and final functions, as an Agg node does.

use crate::join::plan::aggregates::Aggregate;
use crate::pg::c::{build_aggregate_finalfn_expr, build_aggregate_transfn_expr, datumCopy};
use crate::pg::node::oids;
use crate::pg::{Datum, Oid, sys, valid};
use std::ptr::null_mut;

/// Columns of `pg_aggregate`.
const TRANSITION_FUNCTION: i16 = 4;
const FINAL_FUNCTION: i16 = 5;
const FINAL_HAS_EXTRA: i16 = 12;
const INITIAL_VALUE: i16 = 21;

/// A call that is made again and again, with other arguments.
struct Call(sys::FunctionCallInfo);

impl Call {
    /// # Safety
    /// `expression` is a call of the function with `count` arguments, and `node` outlives the result.
    unsafe fn new(
        function: Oid,
        expression: *mut sys::Node,
        count: usize,
        collation: Oid,
        node: *mut sys::AggState,
    ) -> Call {
        // SAFETY: new memory, with room for the arguments.
        unsafe {
            let info = sys::palloc0(size_of::<sys::FmgrInfo>()).cast::<sys::FmgrInfo>();
            sys::fmgr_info(function, info);
            (*info).fn_expr = expression;
            let size = size_of::<sys::FunctionCallInfoBaseData>() + count * size_of::<sys::NullableDatum>();
            let call = sys::palloc0(size).cast::<sys::FunctionCallInfoBaseData>();
            ((*call).flinfo, (*call).context, (*call).fncollation, (*call).nargs) =
                (info, node.cast(), collation, count as i16);
            Call(call)
        }
    }

    /// Sets the arguments, and NULL for any further ones. Says how many are NULL if the function is strict, and so must not be called.
    fn prepare(&mut self, mut values: impl Iterator<Item = Option<Datum>>) -> usize {
        // SAFETY: as `new` made it.
        let (arguments, is_strict) =
            unsafe { ((*self.0).args.as_mut_slice((*self.0).nargs as usize), (*(*self.0).flinfo).fn_strict) };
        for argument in &mut *arguments {
            let value = values.next().flatten();
            *argument = sys::NullableDatum { value: value.unwrap_or(Datum::null()), isnull: value.is_none() };
        }
        arguments.iter().filter(|argument| argument.isnull && is_strict).count()
    }

    /// # Safety
    /// It has been prepared with values of its types.
    unsafe fn invoke(&mut self) -> Option<Datum> {
        // SAFETY: the caller's promise.
        unsafe {
            (*self.0).isnull = false;
            let result = sys::ffi::pg_guard_ffi_boundary(|| (*(*self.0).flinfo).fn_addr.unwrap_unchecked()(self.0));
            (!(*self.0).isnull).then_some(result)
        }
    }
}

pub struct Transition {
    step: Call,
    last: Option<Call>,
    initial: Option<Datum>,
    state: Option<Datum>,
    /// Of the state's type.
    length: i16,
    by_value: bool,
    /// It lasts for one group.
    memory: sys::MemoryContext,
}

impl Transition {
    /// # Safety
    /// `context` outlives the result, and its memory is reset only between groups.
    pub unsafe fn new(aggregate: Aggregate, context: *mut sys::ExprContext) -> Transition {
        // SAFETY: the caller's promise. A built-in function asks its Agg node only for the memory of the group.
        unsafe {
            let node = sys::palloc0(size_of::<sys::AggState>()).cast::<sys::AggState>();
            ((*node).ss.ps.type_, (*node).curaggcontext) = (sys::NodeTag::T_AggState, context);
            let cache = sys::SysCacheIdentifier::AGGFNOID as i32;
            let row = sys::SearchSysCache1(cache, aggregate.aggfnoid.into());
            assert!(!row.is_null(), "a built-in aggregate");
            let column = |number: i16| {
                let mut is_null = false;
                Some(sys::SysCacheGetAttr(cache, row, number, &mut is_null)).filter(|_| !is_null)
            };
            let word = |number: i16| column(number).map_or(0, |value| value.value() as u32);
            let (step, last) = (Oid::from(word(TRANSITION_FUNCTION)), Oid::from(word(FINAL_FUNCTION)));
            let has_extra = word(FINAL_HAS_EXTRA) as u8 != 0;
            let (state, collation) = (aggregate.aggtranstype, aggregate.inputcollid);
            let initial = column(INITIAL_VALUE).map(|text| {
                let (mut input, mut parameter) = Default::default();
                sys::getTypeInputInfo(state, &mut input, &mut parameter);
                sys::OidInputFunctionCall(input, sys::text_to_cstring(text.cast_mut_ptr()), parameter, -1)
            });
            sys::ReleaseSysCache(row);

            let mut types: Vec<Oid> = oids(aggregate.aggargtypes).collect();
            let (types, count, mut call) = (types.as_mut_ptr(), types.len(), null_mut());
            sys::ffi::pg_guard_ffi_boundary(|| {
                let is_variadic = aggregate.aggvariadic;
                build_aggregate_transfn_expr(
                    types,
                    count as i32,
                    0,
                    is_variadic,
                    state,
                    collation,
                    step,
                    Oid::INVALID,
                    &mut call,
                    null_mut(),
                )
            });
            let step = Call::new(step, call.cast(), 1 + count, collation, node);
            let last = valid(last).map(|last| {
                let count = if has_extra { 1 + count } else { 1 };
                let build = || {
                    build_aggregate_finalfn_expr(
                        types,
                        count as i32,
                        state,
                        aggregate.aggtype,
                        collation,
                        last,
                        &mut call,
                    )
                };
                sys::ffi::pg_guard_ffi_boundary(build);
                Call::new(last, call.cast(), count, collation, node)
            });
            let (mut length, mut by_value) = (0, false);
            sys::get_typlenbyval(state, &mut length, &mut by_value);
            Transition { step, last, initial, state: None, length, by_value, memory: (*context).ecxt_per_tuple_memory }
        }
    }

    /// Makes a copy of a value of the state's type the state.
    fn keep(&mut self, value: Option<Datum>) {
        if self.by_value || value == self.state {
            self.state = value;
            return;
        }
        // SAFETY: the old state is our own copy, which nothing else refers to.
        unsafe {
            let caller = sys::MemoryContextSwitchTo(self.memory);
            let copy =
                value.map(|value| sys::ffi::pg_guard_ffi_boundary(|| datumCopy(value, false, self.length.into())));
            sys::MemoryContextSwitchTo(caller);
            std::mem::replace(&mut self.state, copy).into_iter().for_each(|old| sys::pfree(old.cast_mut_ptr()));
        }
    }

    /// Starts a group.
    pub fn begin(&mut self) {
        self.state = None;
        self.keep(self.initial);
    }

    /// # Safety
    /// These are values of the aggregate's arguments.
    pub unsafe fn add(&mut self, mut arguments: impl Iterator<Item = Option<Datum>>) {
        let first = arguments.next().flatten();
        match self.step.prepare([self.state, first].into_iter().chain(arguments)) {
            0 => {
                // SAFETY: the caller's promise.
                let state = unsafe { self.step.invoke() };
                self.keep(state);
            }
            // A strict function with no initial value starts from the first argument.
            1 if self.state.is_none() => self.keep(first),
            _ => {}
        }
    }

    pub fn finish(&mut self) -> Option<Datum> {
        let Some(last) = &mut self.last else { return self.state };
        // SAFETY: the state that the transition function has made.
        (last.prepare(std::iter::once(self.state)) == 0).then(|| unsafe { last.invoke() })?
    }
}
