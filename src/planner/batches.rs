//! Keeps loose bounds from overloading hash joins.

use crate::pg::planning::plan::Statement;
use crate::pg::{memory, sys};

/// The rows of this width that fill about a thousand batches of a hash join.
pub fn most_hashed_rows(width: usize) -> f64 {
    /// What the hash table needs for a row, beside its columns.
    const OVERHEAD: usize = 48;
    (1024.0 * memory::hash_bytes() as f64 / (width + OVERHEAD) as f64).floor()
}

/// A hash join opens a temporary file, with a buffer outside `work_mem`, for each batch that its
/// estimate calls for. A loose bound could call for a million. So it starts with at most about a
/// thousand, and adds more by itself if the rows do come.
pub fn limit_hash_batches(statement: Statement) {
    for hash in statement.nodes().filter(|node| node.type_ == sys::NodeTag::T_Hash) {
        // The estimate for a table is never far above its size.
        if hash.descendants().into_iter().any(|node| node.is_join() || node.type_ == sys::NodeTag::T_CteScan) {
            hash.limit_hashed_rows(most_hashed_rows(hash.plan_width.max(0) as usize));
        }
    }
}
