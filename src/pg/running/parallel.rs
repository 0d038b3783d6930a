//! Parallel workers that each do a part of some work on one table, and answer with some bytes.

use crate::pg::error::guard;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys};
use once_cell::sync::OnceCell;
use std::ffi::CStr;

/// The keys of what is in the shared segment.
const JOB: u64 = 1;
const QUEUES: u64 = 2;
const QUEUE_BYTES: usize = 1 << 16;

/// Followed by the bytes of the order.
#[repr(C)]
struct Job {
    table: Oid,
    parts: usize,
    length: usize,
}

static WORKER_MAIN: OnceCell<&CStr> = OnceCell::new();

/// Names the exported function that calls [`serve`].
pub fn register(main: &'static CStr) {
    WORKER_MAIN.get_or_init(|| main);
}

/// The workers that a table is worth, and that the settings allow.
pub fn most_workers(table: &Table) -> usize {
    // SAFETY: reads settings of this process.
    let (most, least_pages) = unsafe { (sys::max_parallel_maintenance_workers, sys::min_parallel_table_scan_size) };
    // SAFETY: reads a variable of this process.
    let is_possible = unsafe { sys::IsUnderPostmaster } && !table.class().is_temporary();
    if is_possible && table.pages() >= 4 * least_pages as u64 { most as usize } else { 0 }
}

/// Has workers follow `order` under the statement's snapshot, and returns their answers. `own` is
/// called with each part that no worker does, and the number of parts.
pub fn share(table: &Table, workers: usize, order: &[u8], mut own: impl FnMut(usize, usize)) -> Vec<Vec<u8>> {
    if workers == 0 {
        own(0, 1);
        return Vec::new();
    }
    // SAFETY: the documented sequence for a parallel context. The segment has room for the job and the
    // queues. After an error, the rollback stops the workers and leaves parallel mode.
    unsafe {
        sys::EnterParallelMode();
        let context = sys::CreateParallelContext(
            c"lpbound".as_ptr(),
            WORKER_MAIN.get().expect("a main").as_ptr(),
            workers as i32,
        );
        let job_bytes = size_of::<Job>() + order.len();
        (*context).estimator.space_for_chunks += job_bytes.next_multiple_of(128) + workers * QUEUE_BYTES;
        (*context).estimator.number_of_keys += 2;
        sys::InitializeParallelDSM(context);
        let (contents, workers) = ((*context).toc, (*context).nworkers as usize);
        let job = sys::shm_toc_allocate(contents, job_bytes).cast::<Job>();
        job.write(Job { table: table.class().oid, parts: workers + 1, length: order.len() });
        job.add(1).cast::<u8>().copy_from_nonoverlapping(order.as_ptr(), order.len());
        sys::shm_toc_insert(contents, JOB, job.cast());
        let space = sys::shm_toc_allocate(contents, workers * QUEUE_BYTES);
        sys::shm_toc_insert(contents, QUEUES, space);
        let queues: Vec<_> =
            (0..workers).map(|at| sys::shm_mq_create(space.byte_add(at * QUEUE_BYTES), QUEUE_BYTES)).collect();
        queues.iter().for_each(|&queue| sys::shm_mq_set_receiver(queue, sys::MyProc));
        sys::LaunchParallelWorkers(context);

        let launched = (*context).nworkers_launched as usize;
        (launched..=workers).for_each(|part| own(part, workers + 1));
        let receive = |at: usize| {
            let handle = sys::shm_mq_attach(queues[at], (*context).seg, (*(*context).worker.add(at)).bgwhandle);
            let (mut length, mut data) = (0, std::ptr::null_mut());
            let is_whole =
                sys::shm_mq_receive(handle, &mut length, &mut data, false) == sys::shm_mq_result::SHM_MQ_SUCCESS;
            is_whole.then(|| {
                if length == 0 { Vec::new() } else { std::slice::from_raw_parts(data.cast::<u8>(), length).to_vec() }
            })
        };
        let answers: Option<Vec<Vec<u8>>> = (0..launched).map(receive).collect();
        // This raises the error of a worker that has not answered.
        sys::WaitForParallelWorkersToFinish(context);
        sys::DestroyParallelContext(context);
        sys::ExitParallelMode();
        answers.expect("an answer from each worker")
    }
}

/// `work` is given the table, the order, its part and the number of parts.
///
/// # Safety
/// The arguments are those of a parallel worker's main function, whose frame holds nothing to drop.
pub unsafe fn serve(
    segment: *mut sys::dsm_segment,
    contents: *mut sys::shm_toc,
    work: fn(&Table, &[u8], usize, usize) -> Vec<u8>,
) {
    // SAFETY: the caller's promise, and `share` has filled the segment. The leader has the table's lock.
    unsafe {
        guard(|| {
            let (job, part) =
                (sys::shm_toc_lookup(contents, JOB, false).cast::<Job>(), sys::ParallelWorkerNumber as usize);
            let queue = sys::shm_toc_lookup(contents, QUEUES, false).byte_add(part * QUEUE_BYTES).cast();
            sys::shm_mq_set_sender(queue, sys::MyProc);
            let handle = sys::shm_mq_attach(queue, segment, std::ptr::null_mut());
            let table = Table::open((*job).table, sys::AccessShareLock as i32, true).expect("the leader's table");
            let answer = work(&table, std::slice::from_raw_parts(job.add(1).cast(), (*job).length), part, (*job).parts);
            sys::shm_mq_send(handle, answer.len(), answer.as_ptr().cast(), false, true);
        });
    }
}
