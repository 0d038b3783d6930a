//! The planner's and the executor's callbacks for the multiway join.
//!
//! SAFETY, for all of them: PostgreSQL passes the state that `create` made, and their frames hold
//! nothing to drop.

use crate::join::{Blueprint, Execution};
use crate::pg::error::guard;
use crate::pg::node::Ptr;
use crate::pg::planning::custom::{self, Methods};
use crate::pg::running::exchange::{Exchange, Shared};
use crate::pg::running::records::Scan;
use crate::pg::running::weights::JoinState;
use crate::pg::{memory, sys};
use std::ffi::{CStr, c_int, c_void};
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
    join: JoinState,
    /// Freed with the query's memory, so after an error too.
    own: *mut Execution,
}

static METHODS: Methods<sys::CustomExecMethods> = Methods(sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(next_row),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: Some(shared_size),
    InitializeDSMCustomScan: Some(share),
    ReInitializeDSMCustomScan: Some(share_again),
    InitializeWorkerCustomScan: Some(attach),
    ShutdownCustomScan: Some(detach),
    ExplainCustomScan: Some(explain),
});

unsafe extern "C-unwind" fn create(_: *mut sys::CustomScan) -> *mut sys::Node {
    // SAFETY: the executor fills in the rest of a zeroed state.
    unsafe {
        guard(|| {
            let state = sys::palloc0(size_of::<State>()).cast::<State>();
            (*state).join.node.ss.ps.type_ = sys::NodeTag::T_CustomScanState;
            (*state).join.node.methods = &METHODS.0;
            state.cast()
        })
    }
}

/// # Safety
/// `node` has been begun, and no other reference to its part is in use.
unsafe fn own<'a>(node: *mut sys::CustomScanState) -> &'a mut Execution {
    // SAFETY: the caller's promise.
    unsafe { &mut *(*node.cast::<State>()).own }
}

unsafe extern "C-unwind" fn begin(node: *mut sys::CustomScanState, query: *mut sys::EState, flags: c_int) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            let blueprint = Ptr::new((*node).ss.ps.plan).and_then(Blueprint::of).expect("our plan");
            let own = Execution::new(Scan::begin(node, flags, &blueprint.keys, blueprint.hidden()), blueprint);
            (*node.cast::<State>()).own = memory::keep_in((*query).es_query_cxt, own);
        })
    }
}

unsafe extern "C-unwind" fn next_row(node: *mut sys::CustomScanState) -> *mut sys::TupleTableSlot {
    // SAFETY: see the module's comment.
    unsafe { guard(|| own(node).advance().map_or(null_mut(), |()| own(node).scan.output())) }
}

unsafe extern "C-unwind" fn rescan(node: *mut sys::CustomScanState) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            own(node).reset();
            own(node).scan.rewind();
        })
    }
}

unsafe extern "C-unwind" fn end(node: *mut sys::CustomScanState) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            own(node).reset();
            own(node).scan.end();
        })
    }
}

extern "C-unwind" fn shared_size(_: *mut sys::CustomScanState, _: *mut sys::ParallelContext) -> usize {
    size_of::<Shared>()
}

unsafe extern "C-unwind" fn share(
    node: *mut sys::CustomScanState,
    context: *mut sys::ParallelContext,
    place: *mut c_void,
) {
    // SAFETY: see the module's comment. The place has the size above, and `detach` is called before it is gone.
    unsafe {
        guard(|| {
            assert!(!own(node).scan.has_unheeded_weights(), "the workers' weights would not be heeded");
            own(node).exchange = Exchange::create(place, context);
        })
    }
}

unsafe extern "C-unwind" fn share_again(node: *mut sys::CustomScanState, _: *mut sys::ParallelContext, _: *mut c_void) {
    // SAFETY: see the module's comment. The workers of the last run have ended.
    unsafe { guard(|| own(node).exchange.iter_mut().for_each(|exchange| exchange.renew())) }
}

unsafe extern "C-unwind" fn attach(node: *mut sys::CustomScanState, _: *mut sys::shm_toc, place: *mut c_void) {
    // SAFETY: see the module's comment. The place is that of `share`.
    unsafe { guard(|| own(node).exchange = Some(Exchange::attach(place))) }
}

unsafe extern "C-unwind" fn detach(node: *mut sys::CustomScanState) {
    // SAFETY: see the module's comment.
    unsafe { own(node).exchange = None }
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
                let (work, batches) = own(node).work();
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
