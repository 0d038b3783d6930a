//! The arithmetic of `numeric`, by PostgreSQL's own functions. Results are allocated in the current context.

use crate::pg::c::{numeric_add, numeric_div, numeric_mul};
use crate::pg::{Datum, Oid, sys};
use std::ffi::CString;

type Function = unsafe extern "C-unwind" fn(sys::FunctionCallInfo) -> Datum;

/// # Safety
/// Both are of `numeric`.
unsafe fn apply(function: Function, a: Datum, b: Datum) -> Datum {
    // SAFETY: the caller's promise.
    unsafe { sys::DirectFunctionCall2Coll(Some(function), Oid::INVALID, a, b) }
}

pub fn of_integer(number: i128) -> Datum {
    if let Ok(small) = i64::try_from(number) {
        // SAFETY: a plain value.
        return unsafe { sys::int64_to_numeric(small).into() };
    }
    let text = CString::new(number.to_string()).expect("digits");
    // SAFETY: the type's input function reads a C string.
    unsafe { sys::OidInputFunctionCall(sys::F_NUMERIC_IN.into(), text.as_ptr().cast_mut(), Oid::INVALID, -1) }
}

/// # Safety
/// As for [`apply`], here and below.
pub unsafe fn sum(a: Datum, b: Datum) -> Datum {
    // SAFETY: the caller's promise.
    unsafe { apply(numeric_add, a, b) }
}

pub unsafe fn multiplied(number: Datum, factor: i64) -> Datum {
    // SAFETY: the caller's promise.
    unsafe { apply(numeric_mul, number, of_integer(factor.into())) }
}

/// As `avg` ends.
pub unsafe fn divided(sum: Datum, count: i64) -> Datum {
    // SAFETY: the caller's promise.
    unsafe { apply(numeric_div, sum, of_integer(count.into())) }
}
