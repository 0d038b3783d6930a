//! The hooks for utility statements, dropped objects, changed relations and ending transactions.

use crate::catalog::transaction::{self, End};
use crate::pg::c::standard_ProcessUtility;
use crate::pg::error::{forward, guard};
use crate::pg::node::Ptr;
use crate::pg::running::explain::ExplainCall;
use crate::pg::running::parallel;
use crate::pg::{Datum, Oid, sys};
use crate::{catalog, collect, explain, trial};
use once_cell::sync::OnceCell;
use std::ffi::{c_char, c_int, c_void};

static PREVIOUS: OnceCell<(sys::ProcessUtility_hook_type, sys::object_access_hook_type)> = OnceCell::new();

/// # Safety
/// Called while the library is being loaded.
pub(super) unsafe fn install() {
    // SAFETY: sets variables of this process, on its only thread.
    PREVIOUS.get_or_init(|| unsafe {
        sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        sys::RegisterXactCallback(Some(transaction_event), std::ptr::null_mut());
        sys::RegisterSubXactCallback(Some(subtransaction_event), std::ptr::null_mut());
        (
            std::ptr::replace(&raw mut sys::ProcessUtility_hook, Some(utility)),
            std::ptr::replace(&raw mut sys::object_access_hook, Some(object_access)),
        )
    });
}

unsafe extern "C-unwind" fn utility(
    statement: *mut sys::PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: sys::ProcessUtilityContext::Type,
    parameters: sys::ParamListInfo,
    environment: *mut sys::QueryEnvironment,
    destination: *mut sys::DestReceiver,
    completion: *mut sys::QueryCompletion,
) {
    transaction::note_statement();
    let emptying = catalog::emptied::Statement::begin();
    // SAFETY: the arguments are PostgreSQL's. The statement outlives VACUUM's own transactions.
    unsafe {
        let (command, next) = (
            Ptr::new((*statement).utilityStmt),
            PREVIOUS.get().and_then(|previous| previous.0).unwrap_or(standard_ProcessUtility),
        );
        // A ROLLBACK, as in a procedure, may free the statement while it runs.
        let vacuum = command.and_then(Ptr::cast::<sys::VacuumStmt>);
        let run = |to| next(statement, text, read_only_tree, context, parameters, environment, to, completion);
        match command.and_then(Ptr::cast::<sys::ExplainStmt>) {
            Some(explained) => guard(|| {
                explain::run(
                    &ExplainCall::new(explained, destination, &|to| forward(|| run(to))),
                    trial::without_recipe,
                )
            }),
            None => run(destination),
        }
        emptying.end();
        if let Some(vacuum) = vacuum {
            guard(|| collect::after_vacuum(vacuum, context == sys::ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL));
        }
    }
}

unsafe extern "C-unwind" fn object_access(
    access: sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    use sys::ObjectAccessType::{OAT_DROP, OAT_TRUNCATE};
    // SAFETY: the arguments are PostgreSQL's.
    unsafe {
        if let Some(hook) = PREVIOUS.get().and_then(|previous| previous.1) {
            hook(access, class, object, part, argument);
        }
        if matches!(access, OAT_DROP | OAT_TRUNCATE) && class == sys::RelationRelationId && part == 0 {
            guard(
                || if access == OAT_DROP { catalog::before_drop(object) } else { catalog::before_truncation(object) },
            );
        } else if access == OAT_DROP && class == sys::DatabaseRelationId {
            transaction::drop_database(object);
        }
    }
}

/// Called with an invalid OID when any relation may have changed.
extern "C-unwind" fn relation_changed(_: Datum, relation: Oid) {
    catalog::invalidate(crate::pg::valid(relation));
}

unsafe extern "C-unwind" fn transaction_event(event: sys::XactEvent::Type, _: *mut c_void) {
    use sys::XactEvent::*;
    match event {
        // SAFETY: PostgreSQL calls this, and this frame holds nothing to drop.
        XACT_EVENT_PRE_COMMIT | XACT_EVENT_PRE_PREPARE => unsafe { guard(transaction::before_commit) },
        XACT_EVENT_COMMIT => transaction::after(End::Committed),
        XACT_EVENT_PREPARE => transaction::after(End::Prepared),
        XACT_EVENT_ABORT => {
            parallel::before_abort();
            transaction::after(End::Aborted);
        }
        _ => {}
    }
}

extern "C-unwind" fn subtransaction_event(
    event: sys::SubXactEvent::Type,
    id: sys::SubTransactionId,
    parent: sys::SubTransactionId,
    _: *mut c_void,
) {
    match event {
        sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB => {
            parallel::before_abort();
            transaction::after_subtransaction_abort(id);
        }
        sys::SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => transaction::after_subtransaction_commit(id, parent),
        _ => {}
    }
}
