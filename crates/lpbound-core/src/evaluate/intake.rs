//! Takes in the records of a join's inputs.

use super::batches::{Layout, SpillFile};
use super::records::{Inputs, Space, Writer};
use super::sets::Set;

pub struct Intake<File: SpillFile> {
    pub(super) inputs: Inputs<File>,
    pub(super) space: Space<File>,
}

impl<File: SpillFile> Intake<File> {
    /// It keeps within about so many bytes, and puts the rest in `file` and others like it.
    pub fn new(file: File, memory: usize) -> Self {
        Intake { inputs: Vec::new(), space: Space::new(file, memory) }
    }

    /// `fill` is to pass each of its records.
    pub fn add_input(&mut self, layout: Layout, fill: impl FnOnce(&mut dyn FnMut(&[u64]))) {
        assert!(layout.variables.iter().chain([&self.inputs.len()]).all(|&number| number < Set::BITS as usize));
        let mut writer = Writer::new(layout, self.space.block_words(1));
        fill(&mut |record| writer.copy(record, &mut self.space));
        self.inputs.push(Some(writer.finish(&mut self.space)));
    }

    pub fn close(self) {
        self.space.file.close();
    }
}
