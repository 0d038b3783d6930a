//! How the processes of a parallel plan share the engine's work, and hand each other the tables that they have filled.
//!
//! A program has *rounds*, and cutting a search into batches is one more. In each, every process writes its blocks to one file and a
//! list of them to another, waits for the others, and opens theirs. So all end up with the same blocks in the same order. None has
//! given a row by then, so none waits for the leader to take one.

use crate::join::plan::blueprint::MOST_MEETINGS;
use crate::pg::c::{Barrier, BarrierArriveAndWait, BarrierAttach, BarrierDetach, BarrierInit};
use crate::pg::storage::file::{Place, TempFile};
use crate::pg::sys;
use lpbound_core::evaluate::{Parcel, Stored, Team, members};
use std::ffi::{CString, c_void};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

struct Counts {
    processes: AtomicU64,
    tickets: AtomicU64,
    /// For each round, the processes that have written in it.
    writers: [AtomicU64; MOST_MEETINGS],
}

#[repr(C)]
pub struct Shared {
    barrier: Barrier,
    files: sys::SharedFileSet,
    segment: sys::dsm_handle,
    counts: Counts,
}

/// One process's part in one run.
pub struct Exchange {
    shared: *mut Shared,
    /// Its number, and the first round that was not over when it came.
    joined: Option<(u64, usize)>,
    /// The current round, until it has left them.
    round: Option<usize>,
    /// The shares that it has asked about, and the next that is its own.
    asked: u64,
    ticket: Option<u64>,
}

impl Exchange {
    /// In the leader. `None` if there is no shared memory, and so no worker.
    ///
    /// # Safety
    /// `place` has room for a [`Shared`] in the context's memory, which outlives the result.
    pub unsafe fn create(place: *mut c_void, context: *mut sys::ParallelContext) -> Option<Exchange> {
        // SAFETY: the caller's promise.
        unsafe {
            let (shared, segment) = (place.cast::<Shared>(), (*context).seg.as_mut()?);
            sys::SharedFileSetInit(&raw mut (*shared).files, segment);
            (*shared).segment = sys::dsm_segment_handle(segment);
            Some(Exchange::reset(shared))
        }
    }

    unsafe fn reset(shared: *mut Shared) -> Exchange {
        let writers = std::array::from_fn(|_| 0.into());
        // SAFETY: no worker is running.
        unsafe {
            BarrierInit(&raw mut (*shared).barrier, 0);
            (&raw mut (*shared).counts).write(Counts { processes: 0.into(), tickets: 0.into(), writers });
        }
        Exchange { shared, joined: None, round: Some(0), asked: 0, ticket: None }
    }

    /// In the leader, for another run.
    ///
    /// # Safety
    /// No worker is running.
    pub unsafe fn renew(&mut self) {
        // SAFETY: the caller's promise.
        unsafe {
            sys::SharedFileSetDeleteAll(&raw mut (*self.shared).files);
            *self = Exchange::reset(self.shared);
        }
    }

    /// In a worker.
    ///
    /// # Safety
    /// `place` is where the leader has created it.
    pub unsafe fn attach(place: *mut c_void) -> Exchange {
        let shared = place.cast::<Shared>();
        // SAFETY: the caller's promise.
        unsafe { sys::SharedFileSetAttach(&raw mut (*shared).files, sys::dsm_find_mapping((*shared).segment)) };
        Exchange { shared, joined: None, round: Some(0), asked: 0, ticket: None }
    }

    fn counts(&self) -> &Counts {
        // SAFETY: atomics in memory that outlives this.
        unsafe { &(*self.shared).counts }
    }

    fn joined(&mut self) -> (u64, usize) {
        let joined = self.joined.unwrap_or_else(|| {
            // SAFETY: the barrier is ready.
            let round = unsafe { BarrierAttach(&raw mut (*self.shared).barrier) };
            (self.counts().processes.fetch_add(1, SeqCst), round as usize)
        });
        *self.joined.insert(joined)
    }

    /// The current round, unless that was over when this process came.
    fn open_round(&mut self) -> Option<usize> {
        self.round.filter(|&round| self.joined().1 <= round)
    }

    /// Creates this process's file of some kind for a round.
    fn create_file(&mut self, round: usize, kind: &str) -> *mut sys::BufFile {
        let name = file_name(round, self.joined().0, kind);
        // SAFETY: this process is attached to the file set.
        unsafe { sys::BufFileCreateFileSet(&raw mut (*self.shared).files.fs, name.as_ptr()) }
    }

    fn open_file(&self, round: usize, process: u64, kind: &str) -> *mut sys::BufFile {
        let name = file_name(round, process, kind);
        // SAFETY: this process is attached to the file set.
        unsafe { sys::BufFileOpenFileSet(&raw mut (*self.shared).files.fs, name.as_ptr(), 0, false) }
    }

    fn send(&mut self, round: usize, parcels: &[Parcel<Place>]) {
        let (list, process) = (self.create_file(round, "list"), self.joined().0);
        // SAFETY: the file is ours until it is closed, and is written from slices.
        let write = |words: &[u64]| unsafe { sys::BufFileWrite(list, words.as_ptr() as _, size_of_val(words)) };
        write(&[parcels.len() as u64]);
        for parcel in parcels {
            write(&[parcel.list as u64, parcel.blocks.len() as u64]);
            for block in &parcel.blocks {
                write([[block.rows as u64, block.words as u64], block.place.words()].as_flattened());
            }
        }
        // SAFETY: it is not used again.
        unsafe { sys::BufFileClose(list) };
        self.counts().writers[round].fetch_or(1 << process, SeqCst);
    }

    /// The parcels that a process has sent, whose blocks are in this `part` of a file.
    fn receive(&self, round: usize, process: u64, part: u32) -> Vec<Parcel<Place>> {
        let list = self.open_file(round, process, "list");
        let word = || {
            let mut word = 0u64;
            // SAFETY: the file is ours until it is closed, and fills the one word.
            assert_eq!(unsafe { sys::BufFileRead(list, (&raw mut word).cast(), 8) }, 8, "a whole list");
            word
        };
        let block =
            |_| Stored { rows: word() as usize, words: word() as usize, place: Place::in_part(part, [word(), word()]) };
        let parcel = |_| {
            let (list, blocks) = (word() as usize, word());
            Parcel { list, blocks: (0..blocks).map(block).collect() }
        };
        let parcels = (0..word()).map(parcel).collect();
        // SAFETY: it is not used again.
        unsafe { sys::BufFileClose(list) };
        parcels
    }
}

fn file_name(round: usize, process: u64, kind: &str) -> CString {
    CString::new(format!("{round}.{process}.{kind}")).expect("a name")
}

impl Team<TempFile> for Exchange {
    fn claim(&mut self) -> bool {
        let ticket = self
            .ticket
            .filter(|&ticket| ticket >= self.asked)
            .unwrap_or_else(|| self.counts().tickets.fetch_add(1, SeqCst));
        (self.ticket, self.asked) = (Some(ticket), self.asked + 1);
        ticket + 1 == self.asked
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn is_late(&mut self) -> bool {
        self.round.is_some() && self.open_round().is_none()
    }

    fn leave(&mut self) {
        if self.round.take().is_some() {
            self.joined();
            // SAFETY: it is attached, and does this once for each run.
            unsafe { BarrierDetach(&raw mut (*self.shared).barrier) };
        }
    }

    fn begin(&mut self, file: &mut TempFile) -> bool {
        if let Some(round) = self.open_round() {
            // SAFETY: a new file.
            unsafe { file.divert(|| self.create_file(round, "blocks")) };
        }
        self.round.is_some()
    }

    fn pool(&mut self, file: &mut TempFile, own: Vec<Parcel<Place>>) -> Vec<Parcel<Place>> {
        let (round, this) = (self.round.expect("a round"), self.joined().0);
        assert!(self.open_round().is_some() || own.is_empty(), "no blocks for a round that is over");
        // SAFETY: `begin` has made the file, and this process is attached to the barrier.
        let own_part = self.open_round().map(|round| unsafe {
            let part = file.export();
            if !own.is_empty() {
                self.send(round, &own);
            }
            sys::ffi::pg_guard_ffi_boundary(|| {
                BarrierArriveAndWait(&raw mut (*self.shared).barrier, sys::PG_WAIT_EXTENSION)
            });
            part
        });
        self.round = Some(round + 1);
        let parcels = |process: usize| {
            // SAFETY: a file that has just been opened.
            let open = || unsafe { file.adopt(|| self.open_file(round, process as u64, "blocks")) };
            self.receive(round, process as u64, own_part.filter(|_| process as u64 == this).unwrap_or_else(open))
        };
        members(self.counts().writers[round].load(SeqCst)).flat_map(parcels).collect()
    }
}
