//! What eager aggregation needs of PostgreSQL: its inputs' rows, and the functions of their types.

use super::numbers;
use crate::join::exec::records::append;
use crate::join::exec::source::{Gathered, Pause, Source, begin_inputs, scanned_table};
use crate::join::plan::custom::private_lists;
use crate::join::plan::eager::Blueprint;
use crate::pg::node::{Node, cells, nodes};
use crate::pg::running::states::add_children;
use crate::pg::scalar::{extended, with_payload};
use crate::pg::storage::file::TempFile;
use crate::pg::{Datum, sys};
use lpbound_core::eager::{Host, Value};
use lpbound_core::evaluate::members;
use once_cell::unsync::OnceCell;
use std::cmp::Ordering;
use std::ptr::null_mut;

/// A long value is valid while its words are.
#[inline]
pub fn datum(value: Value) -> Option<Datum> {
    match value {
        Value::Null => None,
        Value::Word(word) => Some(word.into()),
        Value::Long(words) => Some(words.as_ptr().into()),
    }
}

/// How the datums of one type become values.
#[derive(Clone, Copy)]
struct Form {
    length: i16,
    by_value: bool,
    /// Whether the same value must give the same words, however it was stored.
    is_compared: bool,
}

impl Form {
    fn of(expression: Node, is_compared: bool) -> Form {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: writes the two outputs.
        unsafe { sys::get_typlenbyval(expression.type_id(), &mut length, &mut by_value) };
        Form { length, by_value, is_compared }
    }

    /// # Safety
    /// `datum` is of its type.
    #[inline]
    unsafe fn value(self, datum: Option<Datum>, room: &mut Vec<u64>) -> Value<'_> {
        let Some(datum) = datum else { return Value::Null };
        if self.by_value {
            return Value::Word(extended(datum, self.length).value() as u64);
        }
        room.clear();
        // SAFETY: the caller's promise, and the room is made long enough.
        unsafe {
            if self.length == -1 && self.is_compared {
                with_payload(datum, |bytes| {
                    let size = sys::VARHDRSZ + bytes.len();
                    room.resize(size.div_ceil(8), 0);
                    pgrx::set_varsize_4b(room.as_mut_ptr().cast(), size as i32);
                    room.as_mut_ptr()
                        .cast::<u8>()
                        .add(sys::VARHDRSZ)
                        .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
                });
            } else {
                append(room, datum, self.length);
            }
        }
        Value::Long(room)
    }
}

/// An expression that is readied when it is first computed.
struct Expression {
    node: Node,
    form: Form,
    /// The columns of its scan tuple.
    arguments: *mut sys::List,
    ready: OnceCell<(*mut sys::ExprState, *mut sys::TupleTableSlot)>,
}

struct Input {
    number: usize,
    state: *mut sys::PlanState,
    /// Its columns, on a row of NULLs.
    columns: Vec<Expression>,
}

pub struct Executor {
    inputs: Vec<Input>,
    calls: Vec<Expression>,
    orders: Vec<*mut sys::SortSupportData>,
    /// Its memory holds nothing from one use to the next.
    scratch: *mut sys::ExprContext,
}

impl Executor {
    /// # Safety
    /// As for [`super::Eager::begin`].
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32, blueprint: &Blueprint) -> Executor {
        // SAFETY: the caller's promise. The private data is as `plan/eager/node.rs` made it.
        unsafe {
            let [_, nulls, calls] = private_lists((*(*node).ss.ps.plan.cast::<sys::CustomScan>()).custom_private);
            let lists = |list: *mut sys::List| cells(list).iter().map(|cell| cell.ptr_value.cast::<sys::List>());
            let expression = |node: Node, is_compared: bool, arguments: *mut sys::List| Expression {
                node,
                form: Form::of(node, is_compared),
                arguments,
                ready: OnceCell::new(),
            };
            let input = |((number, state), columns): ((usize, *mut sys::PlanState), *mut sys::List)| {
                let column = |(place, node): (usize, Node)| {
                    expression(node, blueprint.program.has_key(number, place), null_mut())
                };
                Input { number, state, columns: nodes(columns).enumerate().map(column).collect() }
            };
            let call = |list: *mut sys::List| {
                expression(nodes(list).next().expect("a call"), true, sys::list_copy_tail(list, 1))
            };
            let order = |&(operator, collation): &(sys::Oid, sys::Oid)| {
                let support = sys::palloc0(size_of::<sys::SortSupportData>()).cast::<sys::SortSupportData>();
                ((*support).ssup_cxt, (*support).ssup_collation) = (sys::CurrentMemoryContext, collation);
                sys::PrepareSortSupportFromOrderingOp(operator, support);
                support
            };
            Executor {
                inputs: members(blueprint.inputs).zip(begin_inputs(node, flags)).zip(lists(nulls)).map(input).collect(),
                calls: lists(calls).map(call).collect(),
                orders: blueprint.orders.iter().map(order).collect(),
                scratch: sys::CreateExprContext((*node).ss.ps.state),
            }
        }
    }

    /// Runs `work` in memory that the next such call frees.
    #[inline]
    pub fn in_scratch<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: a context of this node. After an error, PostgreSQL sets the current one anew.
        unsafe {
            let memory = (*self.scratch).ecxt_per_tuple_memory;
            if !(*memory).isReset || !(*memory).firstchild.is_null() {
                sys::MemoryContextReset(memory);
            }
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, memory);
            let result = work();
            sys::CurrentMemoryContext = caller;
            result
        }
    }

    fn input(&self, number: usize) -> &Input {
        self.inputs.iter().find(|input| input.number == number).expect("an input")
    }

    fn compute<'a>(
        &self,
        expression: &Expression,
        arguments: &mut dyn Iterator<Item = Value>,
        room: &'a mut Vec<u64>,
    ) -> Value<'a> {
        // SAFETY: the program gives a value of the right type for each column of the slot. What is readied lasts as the query does.
        unsafe {
            let &(state, slot) = expression.ready.get_or_init(|| {
                let caller = sys::MemoryContextSwitchTo((*self.scratch).ecxt_per_query_memory);
                let slot = sys::MakeSingleTupleTableSlot(
                    sys::ExecTypeFromExprList(expression.arguments),
                    &raw const sys::TTSOpsVirtual,
                );
                let state = sys::ExecInitExpr(expression.node.raw().cast(), null_mut());
                sys::MemoryContextSwitchTo(caller);
                (state, sys::ExecStoreVirtualTuple(slot))
            });
            for (place, value) in arguments.map(datum).enumerate() {
                (*(*slot).tts_values.add(place), *(*slot).tts_isnull.add(place)) =
                    (value.unwrap_or(Datum::null()), value.is_none());
            }
            (*self.scratch).ecxt_scantuple = slot;
            self.in_scratch(|| {
                let mut is_null = false;
                let result = sys::ExecEvalExpr(state, self.scratch, &mut is_null);
                expression.form.value((!is_null).then_some(result), room)
            })
        }
    }

    /// # Safety
    /// `result` gives a `numeric`.
    unsafe fn keep_number(&self, room: &mut Vec<u64>, result: impl FnOnce() -> Datum) {
        room.clear();
        // SAFETY: the caller's promise.
        self.in_scratch(|| unsafe { append(room, result(), -1) });
    }
}

/// While an updated row is rechecked, each table has one row, which only its first scan would get. Another input may have
/// scanned the same table.
///
/// # Safety
/// A valid state that is about to be read from its start.
unsafe fn renew_rechecked_rows(input: *mut sys::PlanState) {
    use sys::NodeTag::*;
    // SAFETY: the caller's promise. The cast follows the tag.
    unsafe {
        let mut waiting = if (*(*input).state).es_epq_active.is_null() { Vec::new() } else { vec![input] };
        while let Some(state) = waiting.pop() {
            match (*state).type_ {
                T_SeqScanState
                | T_IndexScanState
                | T_IndexOnlyScanState
                | T_BitmapHeapScanState
                | T_TidScanState
                | T_TidRangeScanState => sys::ExecScanReScan(state.cast()),
                _ => add_children(state, &mut waiting),
            }
        }
    }
}

impl Host for Executor {
    type File = TempFile;

    fn read(&self, input: usize, visit: &mut dyn FnMut(&[Value])) {
        let Input { state, columns, .. } = self.input(input);
        // SAFETY: a valid state.
        let direct = unsafe {
            renew_rechecked_rows(*state);
            scanned_table(*state).map(|(_, places)| places)
        };
        let places = direct.clone().unwrap_or_else(|| (0..columns.len()).collect());
        let has_long = columns.iter().any(|column| !column.form.by_value);
        let gather = |(column, &place): (&Expression, &usize)| Gathered { place, length: column.form.length, nulls: 0 };
        let gathered = columns.iter().zip(&places).filter(|_| !has_long).map(gather).collect();
        let width = places.iter().max().map_or(0, |last| last + 1);
        // SAFETY: the state of an input, whose rows have these places.
        let mut source = unsafe { Source::open(vec![*state], direct.is_some(), has_long.into(), width, gathered) };
        let (mut values, mut rooms) = (vec![Value::Null; columns.len()], vec![Vec::new(); columns.len()]);
        loop {
            let pause = source.next();
            if let Pause::Row(slot, _) = pause {
                // SAFETY: the row has just been fetched. Each value is used only until its room is next changed.
                self.in_scratch(|| unsafe {
                    for (at, &place) in places.iter().enumerate() {
                        let datum = (!*(*slot).tts_isnull.add(place)).then(|| *(*slot).tts_values.add(place));
                        values[at] = columns[at].form.value(datum, &mut *rooms.as_mut_ptr().add(at));
                    }
                });
                visit(&values);
                continue;
            }
            for row in members(source.rows_of(0)).filter(|_| !has_long) {
                for ((value, column), words) in values.iter_mut().zip(&source.gathered).zip(&source.words) {
                    *value = if column.nulls >> row & 1 == 1 { Value::Null } else { Value::Word(words[row]) };
                }
                visit(&values);
            }
            source.clear_batch();
            if matches!(pause, Pause::End) {
                return source.close();
            }
        }
    }

    fn on_nulls<'a>(&self, input: usize, place: usize, room: &'a mut Vec<u64>) -> Value<'a> {
        self.compute(&self.input(input).columns[place], &mut std::iter::empty(), room)
    }

    fn call<'a>(
        &self,
        expression: usize,
        arguments: &mut dyn Iterator<Item = Value>,
        room: &'a mut Vec<u64>,
    ) -> Value<'a> {
        self.compute(&self.calls[expression], arguments, room)
    }

    fn compare(&self, order: usize, a: Value, b: Value) -> Ordering {
        let (support, [a, b]) = (self.orders[order], [a, b].map(|value| datum(value).expect("a value")));
        // SAFETY: the program compares by an order only values of its type.
        unsafe {
            let compare = || (*support).comparator.unwrap_unchecked()(a, b, support);
            let ordering = self.in_scratch(|| sys::ffi::pg_guard_ffi_boundary(compare)).cmp(&0);
            if (*support).ssup_reverse { ordering.reverse() } else { ordering }
        }
    }

    fn add(&self, a: &[u64], b: &[u64], room: &mut Vec<u64>) {
        // SAFETY: the program sums in this way only values of `numeric`.
        unsafe { self.keep_number(room, || numbers::sum(a.as_ptr().into(), b.as_ptr().into())) }
    }

    fn multiply(&self, number: &[u64], weight: i64, room: &mut Vec<u64>) {
        // SAFETY: as in `add`.
        unsafe { self.keep_number(room, || numbers::multiplied(number.as_ptr().into(), weight)) }
    }
}
