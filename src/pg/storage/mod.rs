//! Scanning tables, and storing rows and files.

pub mod activity;
pub mod expression;
pub mod file;
pub mod foreign;
pub mod rows;
pub mod scan;
pub mod spi;
pub mod system;
pub mod table;
pub mod triggers;
