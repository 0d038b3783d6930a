//! All that PostgreSQL calls: hooks, SQL functions, the workers' mains and the scan's callbacks.
//!
//! Each wraps its arguments and calls one function of a layer below, in [`guard`].

mod commands;
mod executor;
mod explain;
mod memory;
mod planner;
mod scan;
mod sql;
mod workers;

use crate::pg::allocation;
use crate::pg::error::guard;
use crate::settings;

pgrx::pg_module_magic!(name, version);

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    // SAFETY: PostgreSQL calls this as it loads the library, and this frame holds nothing to drop.
    unsafe {
        guard(|| {
            allocation::install_hook();
            settings::define();
            workers::register();
            scan::register();
            explain::register();
            planner::install();
            commands::install();
            executor::install();
            memory::install();
        });
    }
}
