//! Safe wrappers around PostgreSQL. All `unsafe` code of the extension is in this folder, and all
//! differences between major versions are in [`compat`].
//!
//! An error of PostgreSQL unwinds Rust frames as a panic, until [`error::guard`] hands it back.

pub mod activity;
pub mod compat;
mod deparse;
pub mod error;
mod explain;
pub mod expr;
pub mod file;
pub mod fmgr;
pub mod hooks;
pub mod lookup;
pub mod memory;
pub mod multiway;
pub mod node;
pub mod paths;
pub mod plan;
pub mod query;
pub mod rows;
pub mod scalar;
pub mod sort;
pub mod spi;
pub mod table;
pub mod text;
pub mod worker;
pub mod xact;

pub use pgrx::pg_sys::{self as sys, Datum, Oid};

/// Lets a pending cancel request, timeout or shutdown take effect.
pub fn check_interrupts() {
    sys::check_for_interrupts!();
}

/// Declares safe wrappers for functions that take and return only plain values.
macro_rules! plain_functions {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $kind:ty),*) $(-> $result:ty)? = $function:ident;)*) => {$(
        $(#[$doc])*
        pub fn $name($($argument: $kind),*) $(-> $result)? {
            // SAFETY: no pointer goes in or out, and a wrong value gives an error.
            unsafe { $crate::pg::sys::$function($($argument),*) }
        }
    )*};
}
use plain_functions;
