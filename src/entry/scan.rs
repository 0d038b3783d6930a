//! The planner's and the executor's callbacks for the multiway join.
//!
//! SAFETY, for all of them: PostgreSQL passes the state that `create` made, and their frames hold
//! nothing to drop.

use crate::join::{self, Execution};
use crate::pg::error::guard;
use crate::pg::planning::custom::{self, Methods};
use crate::pg::running::records::Scan;
use crate::pg::{memory, sys};
use std::ffi::{CStr, c_int};
use std::ptr::{null, null_mut};

const NAME: &CStr = c"LpBoundJoin";

pub(super) fn register() {
    static PATH: Methods<sys::CustomPathMethods> = Methods(sys::CustomPathMethods {
        CustomName: NAME.as_ptr(),
        PlanCustomPath: Some(plan),
        ReparameterizeCustomPathByChild: None,
    });
    static SCAN: Methods<sys::CustomScanMethods> =
        Methods(sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(create) });
    // SAFETY: see `plan`.
    unsafe { custom::register(&PATH, &SCAN) }
}

unsafe extern "C-unwind" fn plan(
    _: *mut sys::PlannerInfo,
    _: *mut sys::RelOptInfo,
    path: *mut sys::CustomPath,
    targets: *mut sys::List,
    _: *mut sys::List,
    children: *mut sys::List,
) -> *mut sys::Plan {
    // SAFETY: the path is one of ours, and `children` are the plans of its inputs.
    unsafe { guard(|| custom::plan(path, targets, children)) }
}

#[repr(C)]
struct State {
    node: sys::CustomScanState,
    /// Freed with the query's memory, so after an error too.
    own: *mut (Scan, Execution),
}

static METHODS: Methods<sys::CustomExecMethods> = Methods(sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(next_row),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
    ExplainCustomScan: Some(explain),
});

unsafe extern "C-unwind" fn create(_: *mut sys::CustomScan) -> *mut sys::Node {
    // SAFETY: the executor fills in the rest of a zeroed state.
    unsafe {
        guard(|| {
            let state = sys::palloc0(size_of::<State>()).cast::<State>();
            ((*state).node.ss.ps.type_, (*state).node.methods) = (sys::NodeTag::T_CustomScanState, &METHODS.0);
            state.cast()
        })
    }
}

/// # Safety
/// `node` has been begun, and no other reference to its part is in use.
unsafe fn own<'a>(node: *mut sys::CustomScanState) -> &'a mut (Scan, Execution) {
    // SAFETY: the caller's promise.
    unsafe { &mut *(*node.cast::<State>()).own }
}

unsafe extern "C-unwind" fn begin(node: *mut sys::CustomScanState, query: *mut sys::EState, flags: c_int) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            let own = (Scan::begin(node, flags, join::key_sources), Execution::default());
            (*node.cast::<State>()).own = memory::keep_in((*query).es_query_cxt, own);
        })
    }
}

unsafe extern "C-unwind" fn next_row(node: *mut sys::CustomScanState) -> *mut sys::TupleTableSlot {
    // SAFETY: see the module's comment. The filter and the projection read the scan tuple.
    unsafe {
        guard(|| {
            let ((scan, execution), state) = (own(node), &raw const (*node).ss.ps);
            loop {
                scan.prepare();
                if !execution.advance(scan) {
                    return null_mut();
                }
                scan.set_filled();
                if (*state).qual.is_null() || sys::ExecQual((*state).qual, (*state).ps_ExprContext) {
                    return if (*state).ps_ProjInfo.is_null() {
                        (*node).ss.ss_ScanTupleSlot
                    } else {
                        sys::ExecProject((*state).ps_ProjInfo)
                    };
                } else if let Some(counts) = (*state).instrument.as_mut() {
                    counts.nfiltered1 += 1.0;
                }
            }
        })
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut sys::CustomScanState) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            let ((scan, execution), changed) = (own(node), (*node).ss.ps.chgParam);
            execution.reset();
            for child in scan.children() {
                if !changed.is_null() {
                    sys::UpdateChangedParamSet(child, changed);
                }
                // A child whose parameters changed starts again by itself when it is next read.
                if (*child).chgParam.is_null() {
                    sys::ExecReScan(child);
                }
            }
        })
    }
}

unsafe extern "C-unwind" fn end(node: *mut sys::CustomScanState) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            let (scan, execution) = own(node);
            execution.reset();
            scan.children().for_each(|child| sys::ExecEndNode(child));
        })
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut sys::CustomScanState,
    ancestors: *mut sys::List,
    output: *mut sys::ExplainState,
) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            let plan = (*node).ss.ps.plan;
            let context = sys::set_deparse_context_plan((*output).deparse_cxt, plan, ancestors);
            let keys =
                sys::deparse_expression((*plan.cast::<sys::CustomScan>()).custom_exprs.cast(), context, true, false);
            sys::ExplainPropertyText(c"Join Keys".as_ptr(), keys, output);
            if (*output).analyze {
                let (work, batches) = own(node).1.work();
                for (name, value) in [
                    (c"Bound", work.bound.min(f64::MAX)),
                    (c"Parts", work.parts as f64),
                    (c"Steps", work.steps as f64),
                    (c"Batches", batches as f64),
                ] {
                    sys::ExplainPropertyFloat(name.as_ptr(), null(), value, 0, output);
                }
            }
        })
    }
}
