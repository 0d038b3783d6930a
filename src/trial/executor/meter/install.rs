//! Puts a [`Probe`] in the place of each node's instrumentation, and takes it away again.

use super::probe::{Probe, exec_special, filter, probe, project, remove};
use super::{Holding, Meter};
use crate::pg::{memory, sys};
use crate::trial::executor::gather::Leader;
use crate::trial::executor::late::Late;
use crate::trial::executor::task::Task;
use std::ptr::{null, null_mut};

impl Meter<'_> {
    /// Room for a probe for each node, in the execution's memory. A cursor uses the same for each fetch.
    fn probe_memory(&self) -> *mut Probe {
        let mut probes = self.terms.given.map_or(null_mut(), |given| given.probes.get());
        if probes.is_null() {
            let bytes = self.tasks.len() * size_of::<Probe>();
            // SAFETY: the context of a started execution.
            probes = unsafe { sys::MemoryContextAllocHuge((*self.execution.estate).es_query_cxt, bytes) };
            self.terms.given.inspect(|given| given.probes.set(probes));
        }
        probes.cast()
    }

    /// # Safety
    /// The task's node is not running, and `place` has room for a probe.
    unsafe fn install_probe(&self, task: Task, place: *mut Probe) {
        // SAFETY: the caller's promise. A node that keeps the plan on its output has a projection, and one that filters has a `qual`.
        unsafe {
            if task.computes_late && self.terms.holding == Holding::Held {
                self.held.borrow_mut().late = Some(Late::new(task.node));
            }
            let node = &mut *task.node;
            let projection = task.keeps_on_output.then(|| (*node.ps_ProjInfo).pi_state.evalfunc.replace(project));
            place.write(Probe {
                counts: node.instrument.as_ref().copied().unwrap_or_default(),
                meter: std::ptr::from_ref(self).cast(),
                task,
                is_instrumented: !node.instrument.is_null(),
                is_new: true,
                projection: projection.flatten(),
                leader: Leader::default(),
                given: 0,
                rejected: 0,
                filter: sys::ExprState::default(),
                held: self.held.as_ptr(),
            });
            if task.filters {
                let sys::ExprState { type_, flags, expr, .. } = *node.qual;
                let evalfunc_private = node.qual.cast();
                (*place).filter = sys::ExprState {
                    type_,
                    flags,
                    expr,
                    evalfunc: Some(filter),
                    evalfunc_private,
                    ..Default::default()
                };
                node.qual = &raw mut (*place).filter;
            }
            node.instrument = place.cast();
            node.ExecProcNode = Some(exec_special);
        }
    }

    /// # Safety
    /// The meter stays in place until the run has ended.
    pub(super) unsafe fn install(&self) {
        let probes = self.probe_memory();
        for (at, &task) in self.counted().enumerate() {
            // SAFETY: the run has not begun, and there is room for each node.
            unsafe { self.install_probe(task, probes.add(at)) };
        }
        self.unseen.set(self.unseen_steps());
    }

    /// Leaves only the probe of a node which has yet to give some held rows.
    ///
    /// # Safety
    /// The run has ended.
    pub(super) unsafe fn uninstall(&self) {
        let mut held = self.held.take();
        // SAFETY: the nodes have their probes, or have lost them. A node that is replaying has its own.
        unsafe {
            self.counted().filter(|task| !task.holds).for_each(|task| remove(task));
            let Some(holder) = self.tasks.iter().find(|task| task.holds) else { return };
            if !held.is_replaying {
                return held.end(holder);
            }
            let last_probe = probe(holder.node).0;
            (*last_probe).held = memory::keep_in((*self.execution.estate).es_query_cxt, held);
            (*last_probe).meter = null();
        }
    }
}
