//! Tables in the server's shared memory.

use super::sys;
use std::ffi::CStr;
use std::path::PathBuf;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU64};

/// Some shared memory, which begins as zeros, and a lock for it.
struct Region {
    name: &'static CStr,
    bytes: usize,
    start: AtomicPtr<u8>,
    lock: AtomicPtr<sys::LWLock>,
}

impl Region {
    const fn new(name: &'static CStr, bytes: usize) -> Region {
        Region { name, bytes, start: AtomicPtr::new(null_mut()), lock: AtomicPtr::new(null_mut()) }
    }

    fn request(&self) {
        // SAFETY: plain values and a static name. At any other time this is an error.
        unsafe {
            sys::RequestAddinShmemSpace(self.bytes);
            sys::RequestNamedLWLockTranche(self.name.as_ptr(), 1);
        }
    }

    fn attach(&self) {
        // SAFETY: the space has been requested, and no other process runs yet.
        unsafe {
            let start = sys::ShmemInitStruct(self.name.as_ptr(), self.bytes, &mut false).cast::<u8>();
            start.write_bytes(0, self.bytes);
            self.start.store(start, Relaxed);
            self.lock.store(sys::GetNamedLWLockTranche(self.name.as_ptr()).cast(), Relaxed);
        }
    }

    fn locked<T>(&self, work: impl FnOnce() -> T) -> T {
        let lock = self.lock.load(Relaxed);
        if lock.is_null() {
            return work();
        }
        // SAFETY: our own lock. After an error, the rollback releases it.
        unsafe {
            sys::LWLockAcquire(lock, sys::LWLockMode::LW_EXCLUSIVE);
            let result = work();
            sys::LWLockRelease(lock);
            result
        }
    }
}

/// A fixed number of rows under one lock. Where the library is not preloaded, each session has its own.
pub struct SharedTable<Row>(Region, usize, std::marker::PhantomData<fn() -> Row>);

impl<Row: Copy + Default + 'static> SharedTable<Row> {
    pub const fn new(name: &'static CStr, length: usize) -> SharedTable<Row> {
        SharedTable(Region::new(name, length * size_of::<Row>()), length, std::marker::PhantomData)
    }

    /// Called when the server sizes its shared memory.
    pub fn request(&self) {
        self.0.request();
    }

    /// Called when the server has made its shared memory, before it has other processes.
    pub fn attach(&self) {
        self.0.attach();
        // SAFETY: the region is aligned to a cache line, and has room for the rows.
        (0..self.1).for_each(|at| unsafe { self.0.start.load(Relaxed).cast::<Row>().add(at).write(Row::default()) });
    }

    /// Calls `work` before the server has other processes, or after they have ended. One may have left the lock held.
    pub fn alone<T>(&self, work: impl FnOnce(&mut [Row]) -> T) -> T {
        // SAFETY: reads a variable of this process. The rows have been filled, and no other process is left to use them.
        unsafe {
            assert!(!sys::IsUnderPostmaster && !self.0.start.load(Relaxed).is_null());
            work(std::slice::from_raw_parts_mut(self.0.start.load(Relaxed).cast(), self.1))
        }
    }

    /// Calls `work` under the lock. It must be quick, and use neither PostgreSQL nor this table.
    pub fn with<T>(&self, work: impl FnOnce(&mut [Row]) -> T) -> T {
        if self.0.start.load(Relaxed).is_null() {
            self.0.start.store(vec![Row::default(); self.1].leak().as_mut_ptr().cast(), Relaxed);
        }
        // SAFETY: the rows have been filled, and the lock keeps other processes out.
        self.0.locked(|| work(unsafe { std::slice::from_raw_parts_mut(self.0.start.load(Relaxed).cast(), self.1) }))
    }
}

/// Words that processes change without a lock. They begin as zeros.
pub struct SharedWords(Region);

impl SharedWords {
    pub const fn new(name: &'static CStr, length: usize) -> SharedWords {
        SharedWords(Region::new(name, 8 * length))
    }

    pub fn request(&self) {
        self.0.request();
    }

    pub fn attach(&self) {
        self.0.attach();
    }

    /// `None` where the library is not preloaded.
    pub fn get(&self) -> Option<&'static [AtomicU64]> {
        let start = self.0.start.load(Relaxed);
        // SAFETY: the region is aligned, any bytes are words, and it lasts as long as the process uses it.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), self.0.bytes / 8) })
    }

    /// Runs quick `work` while no other process runs its own.
    pub fn locked<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.locked(work)
    }
}

pub fn data_directory() -> PathBuf {
    use std::os::unix::ffi::OsStrExt;
    // SAFETY: a C string, set before any library is loaded.
    std::ffi::OsStr::from_bytes(unsafe { CStr::from_ptr(sys::DataDir) }.to_bytes()).into()
}
