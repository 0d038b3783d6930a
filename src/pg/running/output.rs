//! Stands in for the receiver of a statement's rows while more than one plan may run.
//!
//! SAFETY, for all callbacks: PostgreSQL passes the stand-in that `new` made, and their frames hold
//! nothing to drop.

use crate::pg::error::forward;
use crate::pg::sys;

#[repr(C)]
pub(super) struct Output {
    methods: sys::DestReceiver,
    receiver: *mut sys::DestReceiver,
    /// The context in which the receiver was started, once it has been.
    started: sys::MemoryContext,
}

unsafe extern "C-unwind" fn start(output: *mut sys::DestReceiver, operation: i32, description: sys::TupleDesc) {
    // SAFETY: see the module's comment.
    unsafe {
        let output = &mut *output.cast::<Output>();
        if let (true, Some(start)) = (output.started.is_null(), (*output.receiver).rStartup) {
            output.started = sys::CurrentMemoryContext;
            start(output.receiver, operation, description);
        }
    }
}

unsafe extern "C-unwind" fn receive(slot: *mut sys::TupleTableSlot, output: *mut sys::DestReceiver) -> bool {
    // SAFETY: see the module's comment.
    unsafe {
        let receiver = (*output.cast::<Output>()).receiver;
        (*receiver).receiveSlot.is_some_and(|receive| receive(slot, receiver))
    }
}

pub(super) extern "C-unwind" fn nothing(_: *mut sys::DestReceiver) {}

impl Output {
    /// # Safety
    /// Both are valid, and the receiver outlasts the result's use.
    pub unsafe fn new(receiver: *mut sys::DestReceiver, context: sys::MemoryContext) -> *mut Output {
        // SAFETY: the caller's promise.
        unsafe {
            let methods = sys::DestReceiver {
                receiveSlot: Some(receive),
                rStartup: Some(start),
                rShutdown: Some(nothing),
                rDestroy: Some(nothing),
                mydest: (*receiver).mydest,
            };
            let output = sys::MemoryContextAlloc(context, size_of::<Output>()).cast::<Output>();
            output.write(Output { methods, receiver, started: std::ptr::null_mut() });
            output
        }
    }

    /// Tells the receiver that all rows have come, if it was told that some would.
    ///
    /// # Safety
    /// `new` made it, and the context in which the receiver was started still exists.
    pub unsafe fn end(output: *mut Output) {
        // SAFETY: the caller's promise.
        unsafe {
            let Output { receiver, started, .. } = *output;
            if let (false, Some(end)) = (started.is_null(), (*receiver).rShutdown) {
                let caller = sys::MemoryContextSwitchTo(started);
                forward(|| end(receiver));
                sys::MemoryContextSwitchTo(caller);
            }
        }
    }
}
