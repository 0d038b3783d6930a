//! Leaving parallel mode for a while, with the workers still running.
//!
//! Before version 17, PostgreSQL starts no subtransaction in parallel mode. In any version, it would raise a worker's error
//! wherever the leader happens to be. Neither happens while the workers' contexts are off its list.

use crate::pg::sys;
use std::cell::Cell;

type Contexts = [*mut sys::ParallelContext];

thread_local!(static HIDDEN: Cell<*const Contexts> = const { Cell::new(&[]) });

/// Called as a transaction or a subtransaction aborts. If the process is exiting, it ends the workers that PostgreSQL does not know of.
pub fn before_abort() {
    // SAFETY: the list of `outside_parallel_mode`, whose frame is never left before the process has exited.
    unsafe {
        if sys::proc_exit_inprogress {
            (*HIDDEN.replace(&[])).iter().for_each(|&context| sys::DestroyParallelContext(context));
        }
    }
}

/// # Safety
/// `contexts` are all that this process has, and it has entered parallel mode at most once. `work` leaves no context behind,
/// and writes nothing.
pub unsafe fn outside_parallel_mode<T>(contexts: &Contexts, work: impl FnOnce() -> T) -> T {
    struct Return<'a> {
        contexts: &'a Contexts,
        head: *mut sys::dlist_node,
    }
    impl Drop for Return<'_> {
        fn drop(&mut self) {
            // SAFETY: undoes what is done below. The call cannot fail.
            unsafe {
                for node in self.contexts.iter().map(|&context| &raw mut (*context).node) {
                    node.write(sys::dlist_node { prev: (*self.head).prev, next: self.head });
                    ((*(*node).prev).next, (*self.head).prev) = (node, node);
                }
                HIDDEN.set(&[]);
                sys::EnterParallelMode();
                // Their messages have waited.
                (sys::ParallelMessagePending, sys::InterruptPending) = (true as _, 1);
            }
        }
    }
    // SAFETY: the caller's promise. Once the last context is unlinked, both its neighbours are the list's head.
    unsafe {
        if !sys::IsInParallelMode() {
            return work();
        }
        HIDDEN.set(contexts);
        let mut head = std::ptr::null_mut();
        for node in contexts.iter().map(|&context| &raw mut (*context).node) {
            let sys::dlist_node { prev, next } = node.replace(sys::dlist_node { prev: node, next: node });
            ((*prev).next, (*next).prev, head) = (next, prev, next);
        }
        sys::ExitParallelMode();
        let _return = Return { contexts, head };
        work()
    }
}
