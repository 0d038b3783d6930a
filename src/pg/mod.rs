//! Safe wrappers around PostgreSQL. They name nothing else of the extension.
//!
//! Each folder serves one kind of caller: [`storage`], [`planning`] or [`running`]. The files beside
//! them serve all, and [`compat`] has all differences between major versions.
//!
//! An error of PostgreSQL unwinds Rust frames as a panic, until [`error::guard`] hands it back.

pub mod allocation;
pub mod c;
pub mod compat;
pub mod error;
pub mod lookup;
pub mod memory;
pub mod node;
pub mod planning;
pub mod resources;
pub mod running;
pub mod scalar;
pub mod setting;
pub mod shared;
pub mod snapshot;
pub mod storage;
pub mod text;
mod tree;
pub mod xact;

pub use pgrx::pg_sys::{self as sys, Datum, Oid};

pub fn valid(id: Oid) -> Option<Oid> {
    (id != Oid::INVALID).then_some(id)
}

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
