//! Keeps a fault of PostgreSQL's Memoize node out of the plans that only lpbound would choose.
//!
//! The node keeps its cache when a parameter changes that occurs in its key. With a key such as
//! `b.x + u.id`, where `u.id` is from an outer query, that gives stale rows if a filter uses `u.id` too.

use super::plan::Statement;
use crate::pg::node::cells;
use crate::pg::sys;

impl Statement {
    /// Makes each Memoize empty its cache when any parameter changes but those of its own loop.
    pub fn guard_memoized_rows(self) {
        if self.paramExecTypes.is_null() {
            return;
        }
        for join in self.nodes().filter(|node| node.type_ == sys::NodeTag::T_NestLoop) {
            // SAFETY: a nested loop of a new statement, which has an inner plan. The casts follow the tags.
            unsafe {
                if (*join.righttree).type_ == sys::NodeTag::T_Memoize {
                    let own = cells((*join.raw().cast::<sys::NestLoop>()).nestParams)
                        .iter()
                        .fold(std::ptr::null_mut(), |own, cell| {
                            sys::bms_add_member(own, (*cell.ptr_value.cast::<sys::NestLoopParam>()).paramno)
                        });
                    let keys = &mut (*join.righttree.cast::<sys::Memoize>()).keyparamids;
                    *keys = sys::bms_intersect(*keys, own);
                }
            }
        }
    }
}
