//! The lpbound extension for PostgreSQL.
//!
//! Data flows one way: rows → [`collect`] → [`catalog`] → [`translate`] → `lpbound_core` →
//! [`planner`] or [`functions`].

#![deny(unsafe_code)]

mod catalog;
mod collect;
mod error;
mod functions;
mod join;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod settings;
mod translate;

#[allow(unsafe_code)]
mod magic {
    pgrx::pg_module_magic!(name, version);
}

/// Runs when the library is loaded, before the hooks are set.
fn init() {
    settings::define();
    pg::worker::register_launcher();
}
