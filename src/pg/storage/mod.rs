//! Scanning tables, and storing rows and files.

pub mod activity;
pub mod file;
pub mod rows;
pub mod scan;
pub mod spi;
pub mod system;
pub mod table;
