//! A resource owner of our own: it has the pins, files and locks that were taken while it was current.

use crate::pg::sys;

/// It goes with its parent at the latest.
#[derive(Clone, Copy)]
pub struct Resources(sys::ResourceOwner);

impl Resources {
    /// A child of the current owner.
    pub fn new() -> Resources {
        // SAFETY: the name is static.
        Resources(unsafe { sys::ResourceOwnerCreate(sys::CurrentResourceOwner, c"lpbound".as_ptr()) })
    }

    /// Makes it the current owner, and returns the one that was. After an error, PostgreSQL resets that.
    pub fn enter(self) -> Resources {
        // SAFETY: sets a variable of this process.
        Resources(unsafe { std::ptr::replace(&raw mut sys::CurrentResourceOwner, self.0) })
    }

    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let outer = self.enter();
        let result = work();
        outer.enter();
        result
    }

    /// # Safety
    /// `parent` is valid.
    pub unsafe fn move_to(self, parent: sys::ResourceOwner) {
        // SAFETY: the caller's promise.
        unsafe { sys::ResourceOwnerNewParent(self.0, parent) }
    }

    /// Gives its locks to its parent, and deletes it. It must have nothing else, and is not used again.
    pub fn release(self) {
        self.end(true);
    }

    /// Closes its files as a rollback does, and deletes it.
    pub fn discard(self) {
        self.end(false);
    }

    fn end(self, is_commit: bool) {
        use sys::ResourceReleasePhase::*;
        // SAFETY: the sequence that a portal's end follows.
        unsafe {
            for phase in [RESOURCE_RELEASE_BEFORE_LOCKS, RESOURCE_RELEASE_LOCKS, RESOURCE_RELEASE_AFTER_LOCKS] {
                sys::ResourceOwnerRelease(self.0, phase, is_commit, false);
            }
            sys::ResourceOwnerDelete(self.0);
        }
    }
}
