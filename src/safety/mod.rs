//! Decides whether a statement's rows may be held back, and whether it may be paused and switched to a second plan.
//!
//! It knows what is allowed. A node, a function or a kind of relation that it does not know keeps the first plan. All rules follow
//! from these invariants:
//!
//! 1. **Nothing is done twice or left undone.** A plan is dropped only before it has written or locked a row, sent a notice or called a
//!    volatile function. A second plan does none of that until it has won. ([`first`], [`second`])
//! 2. **Rows are computed earlier or again only if nothing can have changed them.** Either the query reads nothing of the *session*: no
//!    role, setting, clock or catalog. Or no user code can run in between: no return to the client, no trigger, and no volatile
//!    function that may change the session. ([`expressions`], [`first`], [`execution`])
//! 3. **The second plan is of the same query.** Both plannings have found the same function bodies, constants and partitions. A rewrite
//!    reads a subquery twice only if that gives the same rows each time. ([`meaning`], [`repeat`])
//! 4. **A constraint is relied on only if the execution's snapshot agrees with it.** ([`execution`])
//! 5. **The second plan adds no operation that is known to differ** from what the first does. ([`execution`], [`second`])
//! 6. **Nothing of an attempt outlives it but plain data.** Its nodes are shut down within it, and what runs afterwards reads on in
//!    none of them. ([`second`])
//!
//! Only its server knows whether a remote relation is a stored table, so the trial's executor asks that. It also watches for what only shows as a plan runs, such as a notice, and its policy limits the time.

mod execution;
mod expressions;
mod first;
#[allow(unsafe_code)]
mod meaning;
#[allow(unsafe_code)]
mod nodes;
mod reason;
mod repeat;
mod second;
mod subject;

pub use execution::{Switch, check_execution, check_own_plan, check_run, has_sure_keys};
pub use first::{Assessment, Reading};
pub use meaning::{Levels, Meaning};
pub use reason::Reason;
pub use repeat::check_repeatable;
pub use second::check_second;
