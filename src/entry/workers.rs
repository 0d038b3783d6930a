//! The main functions of the background workers.

use crate::collect;
use crate::pg::running::worker::{self, start};
use crate::pg::{Datum, Oid};

pub(super) fn register() {
    worker::register_launcher(c"lpbound_launcher_main");
}

#[unsafe(no_mangle)]
extern "C-unwind" fn lpbound_launcher_main(_: Datum) {
    // SAFETY: PostgreSQL calls this as a worker's main function.
    unsafe { start(Oid::INVALID, || collect::launcher(c"lpbound_worker_main")) }
}

#[unsafe(no_mangle)]
extern "C-unwind" fn lpbound_worker_main(database: Datum) {
    // SAFETY: PostgreSQL calls this as a worker's main function.
    unsafe { start(Oid::from(database.value() as u32), collect::worker) }
}
