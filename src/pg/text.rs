//! Text in the database's encoding.
//!
//! In a UTF-8 database a Rust string is the text itself. In any other, each byte is kept as the
//! character of that number, so that names and queries pass through Rust unchanged, even invalid
//! ones in SQL_ASCII. Every server encoding agrees with ASCII, so our own words mix in safely.

use super::sys;
use std::ffi::{CStr, CString, c_char};

/// The number of the database's encoding.
pub fn encoding() -> i32 {
    // SAFETY: reads a variable of this process.
    unsafe { sys::GetDatabaseEncoding() }
}

pub fn is_utf8() -> bool {
    encoding() == sys::pg_enc::PG_UTF8 as i32
}

pub fn decode(bytes: &[u8]) -> String {
    if is_utf8() {
        String::from_utf8_lossy(bytes).into_owned()
    } else {
        bytes.iter().copied().map(char::from).collect()
    }
}

pub fn encode(text: &str) -> CString {
    let mut bytes: Vec<u8> = match is_utf8() {
        true => text.into(),
        false => text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect(),
    };
    bytes.retain(|&byte| byte != 0);
    CString::new(bytes).unwrap_or_default()
}

/// # Safety
/// `text` is null, or points to a C string.
pub unsafe fn from_c(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| decode(unsafe { CStr::from_ptr(text) }.to_bytes()))
}

pub fn from_name(name: &sys::NameData) -> String {
    decode(&name.data.iter().map(|&byte| byte as u8).take_while(|&byte| byte != 0).collect::<Vec<u8>>())
}

/// A name as SQL needs it written.
pub fn quote(name: &str) -> String {
    let name = encode(name);
    // SAFETY: the result is `name` itself or a new C string, and is copied at once.
    unsafe { from_c(sys::quote_identifier(name.as_ptr())) }.unwrap_or_default()
}

/// A string as SQL writes it, whatever `standard_conforming_strings` is.
pub fn literal(value: &str) -> String {
    format!("E'{}'", value.replace('\\', "\\\\").replace('\'', "''"))
}

/// The length of as many whole characters of a text, in the database's encoding, as fit in `most` bytes.
pub fn clipped(text: &[u8], most: usize) -> usize {
    // SAFETY: reads no more than the text's bytes.
    unsafe { sys::pg_mbcliplen(text.as_ptr().cast(), text.len().min(most + 4) as i32, most as i32) as usize }
}
