//! Makes a failed allocation in Rust an error, as it is in PostgreSQL.
//!
//! Rust would abort the process. A hook unwinds instead, from whichever allocation failed, to the nearest
//! guard. Unwinding and reporting need some memory too, so a reserve is given back to the C library first.

use std::alloc::Layout;
use std::cell::Cell;

/// To copy an error, PostgreSQL may ask for a block of a megabyte. The reserve is never written, so it takes only address space.
const RESERVE_BYTES: usize = 5 << 18;

thread_local!(static RESERVE: Cell<*mut u8> = const { Cell::new(std::ptr::null_mut()) });

const RESERVE_LAYOUT: Layout = Layout::new::<[u8; RESERVE_BYTES]>();

/// What unwinds after a request for this many bytes has failed.
pub(super) struct OutOfMemory(pub usize);

/// Called as the library is loaded.
pub fn install_hook() {
    std::alloc::set_alloc_error_hook(|request| {
        release_reserve();
        std::panic::resume_unwind(Box::new(OutOfMemory(request.size())))
    });
}

/// Takes the reserve, unless this process has it or there is no room.
#[inline]
pub(super) fn take_reserve() {
    if RESERVE.get().is_null() {
        // SAFETY: the size is not zero.
        RESERVE.set(unsafe { std::alloc::alloc(RESERVE_LAYOUT) });
    }
}

pub(super) fn release_reserve() {
    let reserve = RESERVE.replace(std::ptr::null_mut());
    if !reserve.is_null() {
        // SAFETY: it was allocated with this layout, and is forgotten.
        unsafe { std::alloc::dealloc(reserve, RESERVE_LAYOUT) }
    }
}
