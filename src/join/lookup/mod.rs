//! An IN or a NOT IN whose subquery PostgreSQL reads again for each row, since it is too large to hash in memory.
//!
//! For a second plan, [`rewrite`] makes it a question about one value. An index may answer that. Or else the node of [`plan`] does,
//! which reads the subquery once into a [`table`] that may be in a temporary file.

mod exec;
mod plan;
mod rewrite;
mod table;

pub use exec::Lookup;
pub use plan::{lookup_plan, offer};
pub use rewrite::{Means, rewritten};
