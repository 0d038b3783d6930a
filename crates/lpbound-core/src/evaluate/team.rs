//! What processes need of each other to share a join.

use crate::sort::SpillFile;

/// A block in a file.
#[derive(Clone, Copy)]
pub struct Stored<Place> {
    pub rows: usize,
    pub words: usize,
    pub place: Place,
}

/// One process's blocks of one partition or cell.
pub struct Parcel<Place> {
    /// The number of that.
    pub list: usize,
    pub blocks: Vec<Stored<Place>>,
}

/// Every process makes the same calls in the same order.
pub trait Team<File: SpillFile> {
    /// Whether the next share of the work is this process's.
    fn claim(&mut self) -> bool;

    /// Whether there may be other processes.
    fn is_shared(&self) -> bool {
        false
    }

    /// Whether the current round was over when this process came.
    fn is_late(&mut self) -> bool {
        false
    }

    /// Says that this process takes part in no more rounds.
    fn leave(&mut self) {}

    /// Begins a round, if there can be one. What is appended to `file` in it can then be read by all.
    fn begin(&mut self, _file: &mut File) -> bool {
        false
    }

    /// Waits for the end of the round. Returns the parcels of all, in the same order to each, with their places in `file`.
    fn pool(&mut self, _file: &mut File, own: Vec<Parcel<File::Place>>) -> Vec<Parcel<File::Place>> {
        own
    }
}

/// A team that only divides the work.
impl<File: SpillFile, Claim: FnMut() -> bool> Team<File> for Claim {
    fn claim(&mut self) -> bool {
        self()
    }
}
