//! The arguments and results of SQL functions.

use crate::pg::compat;
use crate::pg::memory::Context;
use crate::pg::scalar::with_payload;
use crate::pg::storage::rows::{Field, Fields, Stored};
use crate::pg::storage::table::Table;
use crate::pg::{Datum, Oid, sys, text};
use std::ptr::null_mut;

/// A call of one of our functions. Each argument is checked against its declared type.
pub struct Call(sys::FunctionCallInfo);

/// What a function returns; `None` is NULL.
pub struct Returned(Option<Datum>);

/// # Safety
/// `info` is from PostgreSQL, and the calling frame holds nothing to drop.
pub unsafe fn dispatch(info: sys::FunctionCallInfo, function: fn(&Call) -> Returned) -> Datum {
    // SAFETY: the caller's promise.
    unsafe {
        let Returned(result) = crate::pg::error::guard(|| function(&Call(info)));
        (*info).isnull = result.is_none();
        result.unwrap_or(Datum::null())
    }
}

fn datum_of(row: &dyn Fields, column: &sys::FormData_pg_attribute) -> Option<Datum> {
    let at = column.attnum as usize - 1;
    Some(if column.attbyval {
        Field::Word(row.word(at)?).datum(column)
    } else {
        Field::Bytes(&row.bytes(at)?).datum(column)
    })
}

impl Call {
    fn argument(&self, at: usize, types: &[Oid]) -> Option<Datum> {
        // SAFETY: a valid call, which has `nargs` arguments. The look-up writes its two outputs.
        unsafe {
            let (mut declared, mut count) = (null_mut(), 0);
            sys::get_func_signature((*(*self.0).flinfo).fn_oid, &mut declared, &mut count);
            assert!(at < (*self.0).nargs.min(count as i16) as usize && types.contains(&*declared.add(at)));
            let argument = (*self.0).args.as_slice(at + 1)[at];
            (!argument.isnull).then_some(argument.value)
        }
    }

    pub fn text(&self, at: usize) -> Option<Vec<u8>> {
        // SAFETY: a text is a varlena.
        self.argument(at, &[sys::TEXTOID]).map(|datum| unsafe { with_payload(datum, <[u8]>::to_vec) })
    }

    pub fn boolean(&self, at: usize) -> Option<bool> {
        self.argument(at, &[sys::BOOLOID]).map(|datum| datum.value() != 0)
    }

    pub fn integer(&self, at: usize) -> Option<i64> {
        self.argument(at, &[sys::INT8OID]).map(|datum| datum.value() as i64)
    }

    pub fn oid(&self, at: usize) -> Option<Oid> {
        self.argument(at, &[sys::OIDOID, sys::REGCLASSOID]).map(|datum| Oid::from(datum.value() as u32))
    }

    pub fn floats(&self, at: usize) -> Option<Vec<Option<f64>>> {
        let array = self.argument(at, &[sys::FLOAT8ARRAYOID])?;
        // SAFETY: makes a node of a datum of that type.
        let constant = unsafe {
            crate::pg::node::Ptr::new(sys::makeConst(sys::FLOAT8ARRAYOID, -1, Oid::INVALID, -1, array, false, false))
        }?;
        Some(constant.elements().into_iter().map(|element| Some(f64::from_bits(element?.word() as u64))).collect())
    }

    /// Returns the rows that `each` passes on, which have the function's own columns.
    pub fn stored_rows(&self, each: impl FnOnce(&dyn Fn(&dyn Fields))) -> Returned {
        // SAFETY: the first call checks that a set is accepted, and prepares its description and store.
        // Each value is checked against its column, and the store copies it.
        unsafe {
            sys::InitMaterializedSRF(self.0, 0);
            let set = &*(*self.0).resultinfo.cast::<sys::ReturnSetInfo>();
            let columns: Vec<_> = (0..(*set.setDesc).natts).map(|at| compat::attribute(set.setDesc, at)).collect();
            each(&|row| {
                Context::scratch(|| {
                    let fields: Vec<_> = columns.iter().map(|column| datum_of(row, column)).collect();
                    let mut values: Vec<Datum> = fields.iter().map(|field| field.unwrap_or(Datum::null())).collect();
                    let mut nulls: Vec<bool> = fields.iter().map(Option::is_none).collect();
                    sys::tuplestore_putvalues(set.setResult, set.setDesc, values.as_mut_ptr(), nulls.as_mut_ptr());
                })
            });
        }
        Returned::VOID
    }

    /// For an INSTEAD OF trigger: calls `change` with the view's old row and its new one, and lets the row count.
    pub fn instead_of_row(&self, change: impl FnOnce(Option<&Stored>, Option<&Stored>)) -> Returned {
        // SAFETY: the context is checked to be a trigger's. Its view is open, and is not closed here.
        unsafe {
            let trigger = (*self.0)
                .context
                .cast::<sys::TriggerData>()
                .as_ref()
                .filter(|data| data.type_ == sys::NodeTag::T_TriggerData);
            let trigger =
                trigger.filter(|data| data.tg_event & sys::TRIGGER_EVENT_INSTEAD != 0).expect("an INSTEAD OF trigger");
            let view = std::mem::ManuallyDrop::new(Table(trigger.tg_relation));
            let [first, second] =
                [trigger.tg_trigtuple, trigger.tg_newtuple].map(|tuple| Stored { table: &view, tuple });
            let (old, new) = match trigger.tg_event & sys::TRIGGER_EVENT_OPMASK {
                sys::TRIGGER_EVENT_INSERT => (None, Some(&first)),
                sys::TRIGGER_EVENT_UPDATE => (Some(&first), Some(&second)),
                _ => (Some(&first), None),
            };
            change(old, new);
            Returned(Some(new.unwrap_or(&first).tuple.into()))
        }
    }

    /// Returns a set of rows, each value given as its type's text form.
    pub fn rows(&self, rows: impl IntoIterator<Item = Vec<Option<String>>>) -> Returned {
        // SAFETY: the first call checks that a set is accepted, and prepares its description and store.
        unsafe {
            sys::InitMaterializedSRF(self.0, 0);
            let set = &*(*self.0).resultinfo.cast::<sys::ReturnSetInfo>();
            let input = sys::TupleDescGetAttInMetadata(set.setDesc);
            for row in rows {
                assert_eq!(row.len(), (*set.setDesc).natts as usize);
                let texts: Vec<_> = row.iter().map(|value| value.as_deref().map(text::encode)).collect();
                let mut values: Vec<_> = texts
                    .iter()
                    .map(|text| text.as_ref().map_or(null_mut(), |text| text.as_ptr().cast_mut()))
                    .collect();
                sys::tuplestore_puttuple(set.setResult, sys::BuildTupleFromCStrings(input, values.as_mut_ptr()));
            }
        }
        Returned::VOID
    }
}

impl Returned {
    pub const NULL: Returned = Returned(None);
    pub const VOID: Returned = Returned(Some(Datum::null()));

    pub fn float(value: f64) -> Returned {
        Returned(Some(Datum::from(value.to_bits())))
    }

    pub fn bytes(bytes: &[u8]) -> Returned {
        // SAFETY: copies the bytes into a new varlena, which is all that a bytea is.
        Returned(Some(unsafe { sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32) }.into()))
    }

    pub fn jsonb(value: &serde_json::Value) -> Returned {
        let text = text::encode(&value.to_string());
        // SAFETY: the type's input function copies the C string.
        Returned(Some(unsafe {
            sys::OidInputFunctionCall(sys::F_JSONB_IN.into(), text.as_ptr().cast_mut(), Oid::INVALID, -1)
        }))
    }
}

/// A `timestamptz` in a form that its input function reads under any settings.
pub fn timestamp_text(time: i64) -> String {
    const DAY: i64 = 86_400_000_000;
    let (julian, micros) = (time.div_euclid(DAY) + i64::from(sys::POSTGRES_EPOCH_JDATE), time.rem_euclid(DAY));
    let seconds = micros / 1_000_000;
    format!("J{julian} {:02}:{:02}:{:02}.{:06}+00", seconds / 3600, seconds / 60 % 60, seconds % 60, micros % 1_000_000)
}
