//! The lpbound extension for PostgreSQL. `docs/architecture.md` has its layers.

#![deny(unsafe_code)]
#![feature(alloc_error_hook)]

mod catalog;
mod collect;
#[allow(unsafe_code)]
mod entry;
mod error;
mod explain;
mod functions;
mod join;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod rewrite;
mod safety;
mod settings;
mod translate;
mod trial;
