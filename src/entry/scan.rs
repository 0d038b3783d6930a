//! The planner's and the executor's callbacks for our plan nodes.
//!
//! SAFETY, for all of them: PostgreSQL passes the state that `create` made, and their frames hold
//! nothing to drop.

use crate::join::exec::{Engine, Exchange, Shared, children, rewind_children};
use crate::join::plan::{Methods, Provider, engine_plan};
use crate::pg::error::guard;
use crate::pg::{memory, sys};
use crate::rewrite::nodes::lookup::{Lookup, lookup_plan};
use crate::rewrite::nodes::memoize::{Memoize, memoize_plan};
use crate::rewrite::nodes::skip::{SkipScan, skip_plan};
use std::ffi::{CStr, c_int, c_void};
use std::ptr::null;

type List = *mut sys::List;
/// From a path, its target list, its conditions and the plans of its inputs.
type MakePlan = unsafe fn(*mut sys::CustomPath, List, List, List) -> *mut sys::Plan;

/// What differs between the nodes. The functions have the contracts of those that they are.
trait Node: Sized + 'static {
    const PLAN: MakePlan;
    const BEGIN: unsafe fn(*mut sys::CustomScanState, c_int) -> Self;
    const NEXT_ROW: fn(&mut Self) -> *mut sys::TupleTableSlot;
    const RESET: fn(&mut Self);
    fn methods() -> &'static Methods;

    unsafe fn rescan(&mut self, node: *mut sys::CustomScanState) {
        Self::RESET(self);
        // SAFETY: it is this one's node.
        unsafe { rewind_children(node) }
    }
}

const fn methods<Own: Node>(name: &'static CStr) -> Methods {
    let name = name.as_ptr();
    Methods {
        path: sys::CustomPathMethods {
            CustomName: name,
            PlanCustomPath: Some(plan::<Own>),
            ReparameterizeCustomPathByChild: None,
        },
        scan: sys::CustomScanMethods { CustomName: name, CreateCustomScanState: Some(create::<Own>) },
        exec: sys::CustomExecMethods {
            CustomName: name,
            BeginCustomScan: Some(begin::<Own>),
            ExecCustomScan: Some(next_row::<Own>),
            EndCustomScan: Some(end::<Own>),
            ReScanCustomScan: Some(rescan::<Own>),
            MarkPosCustomScan: None,
            RestrPosCustomScan: None,
            EstimateDSMCustomScan: None,
            InitializeDSMCustomScan: None,
            ReInitializeDSMCustomScan: None,
            InitializeWorkerCustomScan: None,
            ShutdownCustomScan: None,
            ExplainCustomScan: None,
        },
    }
}

const fn engine_methods(name: &'static CStr) -> Methods {
    let mut own = methods::<Engine>(name);
    own.exec.EstimateDSMCustomScan = Some(shared_size);
    own.exec.InitializeDSMCustomScan = Some(share);
    own.exec.ReInitializeDSMCustomScan = Some(share_again);
    own.exec.InitializeWorkerCustomScan = Some(attach);
    own.exec.ShutdownCustomScan = Some(detach);
    own.exec.ExplainCustomScan = Some(explain);
    own
}

static JOIN: Methods = engine_methods(c"LpBoundJoin");
static AGGREGATE: Methods = engine_methods(c"LpBoundAggregate");
static LOOKUP: Methods = methods::<Lookup>(c"LpBoundLookup");
static MEMOIZE: Methods = methods::<Memoize>(c"LpBoundMemoize");
static SKIP_SCAN: Methods = methods::<SkipScan>(c"LpBoundSkipScan");

impl Node for Engine {
    const PLAN: MakePlan = engine_plan;
    const BEGIN: unsafe fn(*mut sys::CustomScanState, c_int) -> Self = Engine::begin;
    const NEXT_ROW: fn(&mut Self) -> *mut sys::TupleTableSlot = Engine::next_row;
    const RESET: fn(&mut Self) = Engine::reset;

    fn methods() -> &'static Methods {
        &JOIN
    }
}

/// For a node that knows by itself what to keep when it starts again.
macro_rules! rewrite_node {
    ($own:ident, $plan:ident, $methods:ident) => {
        impl Node for $own {
            const PLAN: MakePlan = $plan;
            const BEGIN: unsafe fn(*mut sys::CustomScanState, c_int) -> Self = $own::begin;
            const NEXT_ROW: fn(&mut Self) -> *mut sys::TupleTableSlot = $own::next_row;
            const RESET: fn(&mut Self) = $own::reset;

            fn methods() -> &'static Methods {
                &$methods
            }

            unsafe fn rescan(&mut self, _: *mut sys::CustomScanState) {
                $own::rescan(self);
            }
        }
    };
}

rewrite_node!(Lookup, lookup_plan, LOOKUP);
rewrite_node!(Memoize, memoize_plan, MEMOIZE);
rewrite_node!(SkipScan, skip_plan, SKIP_SCAN);

pub(super) fn register() {
    // SAFETY: each provider with its own callbacks.
    unsafe {
        Provider::Join.register(&JOIN);
        Provider::Aggregate.register(&AGGREGATE);
        Provider::Lookup.register(&LOOKUP);
        Provider::Memoize.register(&MEMOIZE);
        Provider::SkipScan.register(&SKIP_SCAN);
    }
}

unsafe extern "C-unwind" fn plan<Own: Node>(
    _: *mut sys::PlannerInfo,
    _: *mut sys::RelOptInfo,
    path: *mut sys::CustomPath,
    targets: List,
    clauses: List,
    children: List,
) -> *mut sys::Plan {
    // SAFETY: the path is one of this node's, and `children` are the plans of its inputs.
    unsafe { guard(|| Own::PLAN(path, targets, clauses, children)) }
}

#[repr(C)]
struct State<Own> {
    node: sys::CustomScanState,
    /// Freed with the query's memory, so after an error too.
    own: *mut Own,
}

unsafe extern "C-unwind" fn create<Own: Node>(_: *mut sys::CustomScan) -> *mut sys::Node {
    // SAFETY: the executor fills in the rest of a zeroed state.
    unsafe {
        guard(|| {
            let state = sys::palloc0(size_of::<State<Own>>()).cast::<State<Own>>();
            (*state).node.ss.ps.type_ = sys::NodeTag::T_CustomScanState;
            (*state).node.methods = &Own::methods().exec;
            state.cast()
        })
    }
}

/// # Safety
/// `node` has been begun as one of this kind, and no other reference to its part is in use.
unsafe fn part<'a, Own>(node: *mut sys::CustomScanState) -> &'a mut Own {
    // SAFETY: the caller's promise.
    unsafe { &mut *(*node.cast::<State<Own>>()).own }
}

unsafe extern "C-unwind" fn begin<Own: Node>(node: *mut sys::CustomScanState, query: *mut sys::EState, flags: c_int) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| (*node.cast::<State<Own>>()).own = memory::keep_in((*query).es_query_cxt, Own::BEGIN(node, flags)))
    }
}

unsafe extern "C-unwind" fn next_row<Own: Node>(node: *mut sys::CustomScanState) -> *mut sys::TupleTableSlot {
    // SAFETY: see the module's comment.
    unsafe { guard(|| Own::NEXT_ROW(part(node))) }
}

unsafe extern "C-unwind" fn rescan<Own: Node>(node: *mut sys::CustomScanState) {
    // SAFETY: see the module's comment.
    unsafe { guard(|| Own::rescan(part(node), node)) }
}

unsafe extern "C-unwind" fn end<Own: Node>(node: *mut sys::CustomScanState) {
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            Own::RESET(part(node));
            children(node).for_each(|child| sys::ExecEndNode(child));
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
            part::<Engine>(node).exchange = Exchange::create(place, context);
        })
    }
}

unsafe extern "C-unwind" fn share_again(node: *mut sys::CustomScanState, _: *mut sys::ParallelContext, _: *mut c_void) {
    // SAFETY: see the module's comment. The workers of the last run have ended.
    unsafe { guard(|| part::<Engine>(node).exchange.iter_mut().for_each(|exchange| exchange.renew())) }
}

unsafe extern "C-unwind" fn attach(node: *mut sys::CustomScanState, _: *mut sys::shm_toc, place: *mut c_void) {
    // SAFETY: see the module's comment. The place is that of `share`.
    unsafe { guard(|| part::<Engine>(node).exchange = Some(Exchange::attach(place))) }
}

unsafe extern "C-unwind" fn detach(node: *mut sys::CustomScanState) {
    // SAFETY: see the module's comment.
    unsafe { part::<Engine>(node).exchange = None }
}

/// # Safety
/// The arguments are those of EXPLAIN's callback, and an expression of the node's plan.
unsafe fn print(
    name: &CStr,
    expression: *mut sys::Node,
    node: *mut sys::CustomScanState,
    ancestors: List,
    output: *mut sys::ExplainState,
) {
    // SAFETY: the caller's promise.
    unsafe {
        let context = sys::set_deparse_context_plan((*output).deparse_cxt, (*node).ss.ps.plan, ancestors);
        sys::ExplainPropertyText(name.as_ptr(), sys::deparse_expression(expression, context, true, false), output);
    }
}

unsafe extern "C-unwind" fn explain(node: *mut sys::CustomScanState, ancestors: List, output: *mut sys::ExplainState) {
    const CONDITIONS: [&CStr; 3] = [c"Join Keys", c"Join Filter", c"One-Time Filter"];
    // SAFETY: see the module's comment.
    unsafe {
        guard(|| {
            let engine = part::<Engine>(node);
            for (name, conditions) in CONDITIONS.into_iter().zip(engine.conditions()) {
                conditions.into_iter().for_each(|all| print(name, all.raw(), node, ancestors, output));
            }
            if (*output).analyze {
                let (work, batches) = engine.work();
                for (name, value) in [
                    (c"Bound", work.bound.min(f64::MAX)),
                    (c"Parts", work.parts as f64),
                    (c"Steps", work.steps as f64),
                    (c"Batches", batches as f64),
                ] {
                    // Most have no search and no batches.
                    if value > 0.0 || (*output).format != sys::ExplainFormat::EXPLAIN_FORMAT_TEXT {
                        sys::ExplainPropertyFloat(name.as_ptr(), null(), value, 0, output);
                    }
                }
            }
        })
    }
}
