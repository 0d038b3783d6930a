//! Memory contexts.
//!
//! A pointer is not `Send`. So that bound on a result keeps a node from being returned out of memory that is then freed.

use super::sys;
use std::ffi::c_void;

/// A memory context that is deleted when this is dropped.
pub struct Context(sys::MemoryContext);

impl Context {
    pub fn new() -> Context {
        // SAFETY: the current context is always valid.
        unsafe { Context::under(sys::CurrentMemoryContext) }
    }

    pub(super) fn under_top() -> Context {
        // SAFETY: the top context is always valid.
        unsafe { Context::under(sys::TopMemoryContext) }
    }

    /// # Safety
    /// `parent` outlives the result.
    pub(super) unsafe fn under(parent: sys::MemoryContext) -> Context {
        // SAFETY: the name is static, and the sizes are PostgreSQL's defaults.
        Context(unsafe { sys::AllocSetContextCreateInternal(parent, c"lpbound".as_ptr(), 0, 8 << 10, 8 << 20) })
    }

    /// Runs `work`, and frees what it has allocated.
    pub fn scratch<T: Send>(work: impl FnOnce() -> T) -> T {
        Context::new().run(work)
    }

    /// Runs `work` with this as the current context.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the result has no pointer.
        unsafe { self.make(work) }
    }

    /// The same, for a result that may be in this context.
    ///
    /// # Safety
    /// The result is not used once the context has been dropped or reset.
    pub(in crate::pg) unsafe fn make<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore(sys::MemoryContext);
        impl Drop for Restore {
            fn drop(&mut self) {
                // SAFETY: it was current before, and work inside another context does not delete it.
                unsafe { sys::CurrentMemoryContext = self.0 }
            }
        }
        // SAFETY: this context is valid while it is borrowed.
        let _restore = Restore(unsafe { sys::MemoryContextSwitchTo(self.0) });
        work()
    }

    /// Leaves this context to be deleted with another.
    ///
    /// # Safety
    /// `parent` is valid, and is not within this context.
    pub(super) unsafe fn give_to(self, parent: sys::MemoryContext) {
        // SAFETY: the caller's promise. We do not delete it any more.
        unsafe { sys::MemoryContextSetParent(std::mem::ManuallyDrop::new(self).0, parent) }
    }

    /// Frees what was allocated in this context.
    ///
    /// # Safety
    /// Nothing that was allocated here is used again.
    pub(super) unsafe fn reset(&self) {
        // SAFETY: the caller's promise.
        unsafe { sys::MemoryContextReset(self.0) }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // After an error, PostgreSQL's cleanup may still read what is in here, such as a scan's
        // slot. The parent's end frees it then.
        if !std::thread::panicking() {
            // SAFETY: we own the context, and it is not current outside `run`.
            unsafe { sys::MemoryContextDelete(self.0) }
        }
    }
}

/// Keeps a value until `context` is next reset or deleted, as after an error too. Dropping it must
/// not call PostgreSQL.
///
/// # Safety
/// `context` is valid.
pub unsafe fn keep_in<T>(context: sys::MemoryContext, value: T) -> *mut T {
    extern "C-unwind" fn free<T>(value: *mut c_void) {
        // SAFETY: the box below, freed once.
        drop(unsafe { Box::from_raw(value.cast::<T>()) });
    }
    // SAFETY: the record lives in the context, as long as it is needed.
    unsafe {
        let record = sys::MemoryContextAlloc(context, size_of::<sys::MemoryContextCallback>())
            .cast::<sys::MemoryContextCallback>();
        let value = Box::into_raw(Box::new(value));
        record.write(sys::MemoryContextCallback {
            func: Some(free::<T>),
            arg: value.cast(),
            next: std::ptr::null_mut(),
        });
        sys::MemoryContextRegisterResetCallback(context, record);
        value
    }
}

/// `work_mem`, in bytes.
pub fn work_bytes() -> usize {
    // SAFETY: reads a setting of this process.
    unsafe { sys::work_mem as usize * 1024 }
}

/// Whether `temp_file_limit` is set.
pub fn limits_temporary_files() -> bool {
    // SAFETY: reads a setting of this process.
    unsafe { sys::temp_file_limit >= 0 }
}

/// `maintenance_work_mem`, in bytes.
pub fn maintenance_bytes() -> usize {
    // SAFETY: reads a setting of this process.
    unsafe { sys::maintenance_work_mem as usize * 1024 }
}

/// `work_mem` times `hash_mem_multiplier`, in bytes.
pub fn hash_bytes() -> usize {
    // SAFETY: reads settings of this process.
    unsafe { sys::get_hash_memory_limit() }
}
