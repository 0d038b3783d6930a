//! Throwaway PostgreSQL servers, and random tables and queries to try on them.

pub mod cases;
pub mod check;
pub mod cluster;
pub mod compare;
pub mod random_bounds;
pub mod random_joins;
pub mod random_rewrites;
pub mod random_sessions;
pub mod random_sql;
pub mod random_tables;
mod random_writes;
mod rewrite_forms;
mod server;
mod session;
pub mod shop;
pub mod soak;

pub use server::{Server, eventually};
pub use session::{Session, nodes};
