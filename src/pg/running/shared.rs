//! Tables in the server's shared memory.

use crate::pg::sys;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

/// A fixed number of rows under one lock. Where the library is not preloaded, each session has its own.
pub struct SharedTable<Row> {
    name: &'static CStr,
    length: usize,
    rows: AtomicPtr<Row>,
    lock: AtomicPtr<sys::LWLock>,
}

impl<Row: Copy + Default + 'static> SharedTable<Row> {
    pub const fn new(name: &'static CStr, length: usize) -> SharedTable<Row> {
        SharedTable { name, length, rows: AtomicPtr::new(null_mut()), lock: AtomicPtr::new(null_mut()) }
    }

    /// Called when the server sizes its shared memory.
    pub fn request(&self) {
        // SAFETY: plain values and a static name. At any other time this is an error.
        unsafe {
            sys::RequestAddinShmemSpace(self.length * size_of::<Row>());
            sys::RequestNamedLWLockTranche(self.name.as_ptr(), 1);
        }
    }

    /// Called when the server has made its shared memory, before it has other processes.
    pub fn attach(&self) {
        let mut found = false;
        // SAFETY: the space has been requested. It is aligned to a cache line, and filled before use.
        unsafe {
            let rows =
                sys::ShmemInitStruct(self.name.as_ptr(), self.length * size_of::<Row>(), &mut found).cast::<Row>();
            (0..self.length).filter(|_| !found).for_each(|at| rows.add(at).write(Row::default()));
            self.rows.store(rows, Relaxed);
            self.lock.store(sys::GetNamedLWLockTranche(self.name.as_ptr()).cast(), Relaxed);
        }
    }

    /// Calls `work` under the lock. It must be quick, and use neither PostgreSQL nor this table.
    pub fn with<T>(&self, work: impl FnOnce(&mut [Row]) -> T) -> T {
        if self.rows.load(Relaxed).is_null() {
            self.rows.store(vec![Row::default(); self.length].leak().as_mut_ptr(), Relaxed);
        }
        let lock = Some(self.lock.load(Relaxed)).filter(|lock| !lock.is_null());
        // SAFETY: the lock keeps other processes out. After an error, the rollback releases it.
        unsafe {
            if let Some(lock) = lock {
                sys::LWLockAcquire(lock, sys::LWLockMode::LW_EXCLUSIVE);
            }
            let result = work(std::slice::from_raw_parts_mut(self.rows.load(Relaxed), self.length));
            if let Some(lock) = lock {
                sys::LWLockRelease(lock);
            }
            result
        }
    }
}
