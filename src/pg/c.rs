//! PostgreSQL's functions as they are in C, and the structs that pgrx lacks. `build.rs` lists them, and takes them from the headers.
//!
//! pgrx wraps each call in an error handler, which turns an error into a panic. These have none. So they cost nothing, and can be
//! passed as callbacks. An error jumps over their caller, which must hold nothing to drop.

#![allow(clippy::all, clippy::undocumented_unsafe_blocks, dead_code, non_camel_case_types, non_snake_case)]
#![allow(non_upper_case_globals)]

use super::sys::*;

// These are only pointed to.
pub enum PgStat_ShmemControl {}
pub enum SharedExecutorInstrumentation {}
pub enum dshash_table {}
pub enum pgstat_snapshot_hash {}

include!(concat!(env!("OUT_DIR"), "/c.rs"));
