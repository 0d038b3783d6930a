//! Computes an expression for each row of a batch: by its formula if it has one, and else by PostgreSQL.

use crate::join::formula::Translator;
use crate::pg::node::{Node, Ptr};
use crate::pg::running::audit::unaudited;
use crate::pg::scalar::{extended, with_payload};
use crate::pg::{Datum, check_interrupts, memory, sys};
use lpbound_core::engine::{Batch, Formula, Value, Vector};
use once_cell::unsync::OnceCell;
use std::ops::Range;
use std::ptr::null_mut;
use std::rc::Rc;

/// The long values of one column of a batch take up to this share of the node's memory.
const LONG_SHARE: usize = 32;

/// The bytes at which a column of a batch is full.
pub fn most_bytes() -> usize {
    memory::hash_bytes() / LONG_SHARE
}

/// A long value is valid while its words are.
#[inline]
pub fn datum(value: Value) -> Option<Datum> {
    match value {
        Value::Null => None,
        Value::Word(word) => Some(word.into()),
        Value::Long(words) => Some(words.as_ptr().into()),
    }
}

/// Puts a value in a slot.
///
/// # Safety
/// The slot has this place.
#[inline]
pub unsafe fn store(slot: *mut sys::TupleTableSlot, place: usize, value: Option<Datum>) {
    // SAFETY: the caller's promise.
    unsafe {
        *(*slot).tts_values.add(place) = value.unwrap_or(Datum::null());
        *(*slot).tts_isnull.add(place) = value.is_none();
    }
}

/// Copies a value that is passed by reference.
///
/// # Safety
/// `datum` is of a type with this length.
pub unsafe fn copy_into(room: &mut Vec<u64>, mut datum: Datum, length: i16) {
    // SAFETY: the caller's promise, and the room is made long enough. A pointer to a value on disk stays good for the query, but one
    // into another node's memory does not.
    unsafe {
        if length == -1
            && pgrx::varatt_is_1b_e(datum.cast_mut_ptr())
            && u32::from(pgrx::vartag_external(datum.cast_mut_ptr())) != sys::vartag_external::VARTAG_ONDISK
        {
            datum = sys::detoast_external_attr(datum.cast_mut_ptr()).into();
        }
        let size = match length {
            -1 => pgrx::varsize_any(datum.cast_mut_ptr()),
            -2 => std::ffi::CStr::from_ptr(datum.cast_mut_ptr()).count_bytes() + 1,
            length => length as usize,
        };
        room.clear();
        room.resize(size.div_ceil(8), 0);
        room.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(datum.cast_mut_ptr(), size);
    }
}

/// How the datums of one type become values.
#[derive(Clone, Copy)]
pub struct Form {
    length: i16,
    by_value: bool,
    /// Whether the same value must give the same words, however it was stored.
    is_compared: bool,
}

impl Form {
    pub fn of(expression: Node, is_compared: bool) -> Form {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: writes the two outputs.
        unsafe { sys::get_typlenbyval(expression.type_id(), &mut length, &mut by_value) };
        Form { length, by_value, is_compared }
    }

    /// # Safety
    /// `datum` is of its type.
    #[inline]
    pub unsafe fn value(self, datum: Option<Datum>, room: &mut Vec<u64>) -> Value<'_> {
        let Some(datum) = datum else { return Value::Null };
        if self.by_value {
            return Value::Word(extended(datum, self.length).value() as u64);
        }
        // SAFETY: the caller's promise, and the room is made long enough.
        unsafe {
            if self.length == -1 && self.is_compared {
                with_payload(datum, |bytes| {
                    let size = sys::VARHDRSZ + bytes.len();
                    room.clear();
                    room.resize(size.div_ceil(8), 0);
                    pgrx::set_varsize_4b(room.as_mut_ptr().cast(), size as i32);
                    let payload = room.as_mut_ptr().cast::<u8>().add(sys::VARHDRSZ);
                    payload.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
                });
            } else {
                copy_into(room, datum, self.length);
            }
        }
        Value::Long(room)
    }
}

/// A context of one node, whose memory holds nothing from one use to the next.
#[derive(Clone, Copy)]
pub struct Scratch(*mut sys::ExprContext);

impl Scratch {
    /// # Safety
    /// The query's state outlives the result.
    pub unsafe fn new(query: *mut sys::EState) -> Scratch {
        // SAFETY: the caller's promise.
        Scratch(unsafe { sys::CreateExprContext(query) })
    }

    /// Runs `work` in memory that the next such call frees.
    #[inline]
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: a valid context. After an error, PostgreSQL sets the current one anew.
        unsafe {
            let memory = (*self.0).ecxt_per_tuple_memory;
            if !(*memory).isReset || !(*memory).firstchild.is_null() {
                sys::MemoryContextReset(memory);
            }
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, memory);
            let result = work();
            sys::CurrentMemoryContext = caller;
            result
        }
    }
}

/// PostgreSQL's own state of an expression, and the slot that it reads.
#[derive(Clone, Copy)]
struct Compiled {
    state: *mut sys::ExprState,
    slot: *mut sys::TupleTableSlot,
    scratch: Scratch,
}

impl Compiled {
    /// # Safety
    /// The expression has no subplan, and its columns are those of a scan tuple with this description, if it has any.
    unsafe fn new(expression: Node, description: impl FnOnce() -> sys::TupleDesc, scratch: Scratch) -> Compiled {
        // SAFETY: the caller's promise. What is made lasts as the query does.
        unsafe {
            let caller = sys::MemoryContextSwitchTo((*scratch.0).ecxt_per_query_memory);
            let slot =
                sys::ExecStoreVirtualTuple(sys::MakeSingleTupleTableSlot(description(), &raw const sys::TTSOpsVirtual));
            let state = sys::ExecInitExpr(expression.raw().cast(), null_mut());
            sys::MemoryContextSwitchTo(caller);
            Compiled { state, slot, scratch }
        }
    }

    /// # Safety
    /// The slot has the values of the expression's columns.
    #[inline]
    unsafe fn compute(self, form: Form, room: &mut Vec<u64>) -> Value<'_> {
        // SAFETY: the caller's promise. The result is copied before the scratch is next used.
        self.scratch.run(|| unsafe {
            let mut is_null = false;
            (*self.scratch.0).ecxt_scantuple = self.slot;
            let result = sys::ExecEvalExpr(self.state, self.scratch.0, &mut is_null);
            form.value((!is_null).then_some(result), room)
        })
    }
}

/// Unless it is [started](Self::start), it repeats an expression that a plan below has started, and is readied when it is first needed.
pub struct Expression {
    node: Node,
    pub form: Form,
    scratch: Scratch,
    /// Each of its columns once.
    columns: Vec<Ptr<sys::Var>>,
    compiled: OnceCell<Compiled>,
    /// It has the values of parameters, and so lasts for one run of the node.
    formula: OnceCell<Option<Formula>>,
}

impl Expression {
    pub fn new(node: Node, is_compared: bool, scratch: Scratch) -> Expression {
        let mut columns: Vec<Ptr<sys::Var>> = node.columns().collect();
        columns.sort_by_key(|var| var.varattno);
        columns.dedup_by_key(|var| var.varattno);
        Expression {
            node,
            form: Form::of(node, is_compared),
            scratch,
            columns,
            compiled: OnceCell::new(),
            formula: OnceCell::new(),
        }
    }

    /// Checks the rights to its functions, as the start of a plan does.
    ///
    /// # Safety
    /// It has no subplan.
    pub unsafe fn start(self) -> Expression {
        // SAFETY: the caller's promise.
        unsafe { self.compiled() };
        self
    }

    /// # Safety
    /// It has no subplan, and no system column.
    unsafe fn compiled(&self) -> Compiled {
        // SAFETY: the caller's promise, and the description is its own.
        *self.compiled.get_or_init(|| unsafe { Compiled::new(self.node, || self.description(), self.scratch) })
    }

    pub fn numbers(&self) -> impl Iterator<Item = i16> {
        self.columns.iter().map(|var| var.varattno)
    }

    pub fn forget_parameters(&mut self) {
        self.formula.take();
    }

    /// A scan tuple that has its columns at their places.
    fn description(&self) -> sys::TupleDesc {
        let count = self.numbers().last().unwrap_or(0);
        // SAFETY: a new description, of which each attribute is filled in. Those that it does not read may have any type.
        unsafe {
            let description = sys::CreateTemplateTupleDesc(count.into());
            for number in 1..=count {
                let type_id =
                    self.columns.iter().find(|var| var.varattno == number).map_or(sys::BOOLOID, |var| var.vartype);
                sys::TupleDescInitEntry(description, number, std::ptr::null(), type_id, -1, 0);
            }
            description
        }
    }

    /// The value of a part that has no columns, and is passed by value.
    fn constant(&self, part: Node) -> Option<u64> {
        let form = Form::of(part, false);
        if let Some(constant) = part.cast::<sys::Const>() {
            return (!constant.constisnull).then(|| extended(constant.constvalue, form.length).value() as u64);
        }
        // SAFETY: a formula has no subplan, and this part reads no slot. Its state is needed only now.
        self.scratch.run(|| unsafe {
            let mut is_null = false;
            let result = sys::ExecEvalExpr(
                unaudited(|| sys::ExecInitExpr(part.raw().cast(), null_mut())),
                self.scratch.0,
                &mut is_null,
            );
            (!is_null).then(|| extended(result, form.length).value() as u64)
        })
    }

    /// `numbers` are those of the columns of each batch, in each call.
    fn formula(&self, numbers: &[i16]) -> Option<&Formula> {
        let place = |var: Ptr<sys::Var>| place_of(numbers, var.varattno);
        self.formula
            .get_or_init(|| Translator { place: &place, value: &|part| self.constant(part) }.translate(self.node))
            .as_ref()
    }

    /// Its values as a batch has them, if it is a column that is passed by value.
    pub fn as_words<'a>(&self, batch: &'a Batch, numbers: &[i16]) -> Option<&'a Vector> {
        let var = self.node.unlabelled().cast::<sys::Var>().filter(|_| self.form.by_value)?;
        Some(&batch.columns[place_of(numbers, var.varattno)])
    }

    /// Its values for some rows of a batch. If they are long, it may give only the first.
    ///
    /// # Safety
    /// The expression has no subplan. The batch has its columns, with these numbers. Each word is a datum of its column's type, as is
    /// each long value.
    pub unsafe fn evaluate(&self, batch: &Batch, numbers: &[i16], rows: Range<usize>) -> Rc<Vector> {
        if let Some(formula) = self.formula(numbers) {
            let all = formula.evaluate(batch);
            return if rows.len() == batch.rows {
                all
            } else {
                all.pick(&Vec::from_iter(rows.start as u32..rows.end as u32)).into()
            };
        }
        let column = |number: i16| (number, &*batch.columns[place_of(numbers, number)]);
        let columns: Vec<(i16, &Vector)> = self.numbers().map(column).collect();
        let is_column = self.node.unlabelled().cast::<sys::Var>().is_some();
        let (mut results, mut room, most) = (Vector::default(), Vec::new(), most_bytes());
        // SAFETY: the caller's promise.
        unsafe {
            let compiled = (!is_column).then(|| unaudited(|| self.compiled()));
            for row in rows {
                check_interrupts();
                results.push(match compiled {
                    None => self.scratch.run(|| self.form.value(datum(columns[0].1.get(row)), &mut room)),
                    Some(compiled) => {
                        columns.iter().for_each(|&(number, values)| {
                            store(compiled.slot, number as usize - 1, datum(values.get(row)))
                        });
                        compiled.compute(self.form, &mut room)
                    }
                });
                if !self.form.by_value && results.bytes() > most {
                    break;
                }
            }
        }
        results.into()
    }
}

fn place_of(numbers: &[i16], number: i16) -> usize {
    numbers.iter().position(|&own| own == number).expect("a column of the batch")
}
