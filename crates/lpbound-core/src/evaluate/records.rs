//! An input's records, in blocks that are in memory while there is room, and else in a temporary file.

use super::batches::{Block, Layout, SpillFile};
use super::sets::{Set, members};
use super::team::Stored;
use super::work::Meter;
use std::cell::Cell;
use std::rc::Rc;

/// A block that gives its memory back when it is dropped.
pub(super) struct Held {
    pub block: Block,
    room: Option<Rc<Cell<usize>>>,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.room.iter().for_each(|room| room.set(room.get() + self.block.words.len()));
    }
}

enum Slot<File: SpillFile> {
    Held(Rc<Held>),
    Stored(Stored<File::Place>),
}

/// Where all records of one evaluation are, and its other means.
pub(super) struct Space<File: SpillFile> {
    pub file: File,
    /// The words that blocks in memory may yet take.
    room: Rc<Cell<usize>>,
    /// The bytes for everything else.
    pub memory: usize,
    pub meter: Meter,
}

impl<File: SpillFile> Space<File> {
    pub fn new(file: File, memory: usize) -> Self {
        let room = Rc::new(Cell::new(memory / 8 / 8 * 3));
        Space { file, room, memory: memory / 8 * 5, meter: Meter::new(File::interrupt) }
    }

    /// Keeps a block of so many words in memory, if there is room.
    fn hold(&mut self, words: usize, block: impl FnOnce(&mut File) -> Block) -> Option<Slot<File>> {
        self.room.set(self.room.get().checked_sub(words)?);
        Some(Slot::Held(Rc::new(Held { block: block(&mut self.file), room: Some(self.room.clone()) })))
    }

    /// The size of a block, in words, where this many are being filled.
    pub fn block_words(&self, writers: usize) -> usize {
        (self.memory / 8 / 8 / writers.max(1)).clamp(64, 1 << 12)
    }
}

/// The inputs of a join, but for those that are gone.
pub(super) type Inputs<File> = Vec<Option<Rc<Records<File>>>>;

pub(super) struct Records<File: SpillFile> {
    pub layout: Layout,
    slots: Vec<Slot<File>>,
    pub rows: usize,
    pub words: usize,
    /// The least and the greatest value of each key, as signed numbers.
    pub ranges: Vec<[i64; 2]>,
}

impl<File: SpillFile> Records<File> {
    fn new(layout: Layout) -> Self {
        Records {
            ranges: vec![[i64::MAX, i64::MIN]; layout.variables.len()],
            layout,
            slots: Vec::new(),
            rows: 0,
            words: 0,
        }
    }

    /// Of blocks whose memory someone else accounts for.
    pub fn of_blocks(layout: Layout, blocks: Vec<Block>) -> Self {
        let mut records = Records::new(layout);
        for block in blocks {
            records.measure(&block);
            records.slots.push(Slot::Held(Rc::new(Held { block, room: None })));
        }
        records
    }

    fn measure(&mut self, block: &Block) {
        (self.rows, self.words) = (self.rows + block.rows, self.words + block.words.len());
        for (at, range) in self.ranges.iter_mut().enumerate() {
            let [mut least, mut most] = *range;
            self.layout.each_key(block, at, |key| (least, most) = (least.min(key as i64), most.max(key as i64)));
            *range = [least, most];
        }
    }

    /// The place of a variable in a record.
    pub fn place(&self, variable: usize) -> usize {
        self.layout.variables.iter().position(|&own| own == variable).expect("a variable of the input")
    }

    pub fn places(&self, variables: Set) -> Vec<usize> {
        members(variables).map(|variable| self.place(variable)).collect()
    }

    pub fn variables(&self) -> Set {
        self.layout.variables.iter().fold(0, |set, variable| set | 1 << variable)
    }

    /// The least value of a key, and how many lie from there to the greatest.
    pub fn span(&self, place: usize) -> (u64, usize) {
        let [least, most] = self.ranges[place];
        (least as u64, if least > most { 0 } else { most.abs_diff(least).saturating_add(1) as usize })
    }

    pub fn blocks(&self) -> usize {
        self.slots.len()
    }

    pub fn block(&self, at: usize, space: &mut Space<File>) -> Rc<Held> {
        let held = match self.slots[at] {
            Slot::Held(ref held) => held.clone(),
            Slot::Stored(stored) => Rc::new(Held { block: stored.read(&mut space.file), room: None }),
        };
        space.meter.add(held.block.rows);
        held
    }

    #[inline]
    pub fn each(&self, space: &mut Space<File>, mut visit: impl FnMut(&[u64], &mut Space<File>)) {
        for at in 0..self.blocks() {
            let held = self.block(at, space);
            self.layout.records(&held.block).for_each(|(_, record)| visit(record, space));
        }
    }
}

pub(super) struct Writer<File: SpillFile> {
    records: Records<File>,
    block: Block,
    most: usize,
}

impl<File: SpillFile> Writer<File> {
    /// `most` is the size of a block, in words.
    pub fn new(layout: Layout, most: usize) -> Self {
        Writer { records: Records::new(layout), block: Block::default(), most }
    }

    /// For records with these variables and a weight.
    pub fn weighted(variables: Set, space: &Space<File>) -> Self {
        Writer::new(Layout { variables: members(variables).collect(), has_columns: true }, space.block_words(4))
    }

    /// Adds a record. Its weight is one if the layout has no columns.
    #[inline]
    pub fn add(&mut self, keys: impl Iterator<Item = u64>, weight: u64, payload: &[u64], space: &mut Space<File>) {
        self.block.words.extend(keys);
        if self.records.layout.has_columns {
            self.block.words.extend([1 + payload.len() as u64, weight]);
            self.block.words.extend_from_slice(payload);
        }
        self.end_record(space);
    }

    #[inline]
    pub fn copy(&mut self, record: &[u64], space: &mut Space<File>) {
        self.block.words.extend(record.iter().copied());
        self.end_record(space);
    }

    #[inline]
    fn end_record(&mut self, space: &mut Space<File>) {
        self.block.rows += 1;
        if self.block.words.len().max(self.block.rows) >= self.most {
            self.end_block(space);
        }
    }

    fn end_block(&mut self, space: &mut Space<File>) {
        let (rows, words) = (self.block.rows, self.block.words.len());
        self.records.measure(&self.block);
        let held = space.hold(words, |_| Block { rows, words: self.block.words.clone() });
        self.records.slots.push(held.unwrap_or_else(|| Slot::Stored(Stored::write(&self.block, &mut space.file))));
        self.block.rows = 0;
        self.block.words.clear();
    }

    pub fn finish(mut self, space: &mut Space<File>) -> Rc<Records<File>> {
        if self.block.rows > 0 {
            self.end_block(space);
        }
        Rc::new(self.records)
    }
}
