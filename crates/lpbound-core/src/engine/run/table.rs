//! A table's records, within a limit on memory.
//!
//! A [`Sink`] combines records as they come. When it is full, it writes them to a file in *partitions*, by the hash of some keys, and
//! starts again. So a partition may have several records with the same keys. They are combined when it is loaded, by another sink.

use super::fold::fold;
use super::keys::{Keys, MOST_KEYS, Numbered, all_hashes, mix};
use crate::engine::host::Host;
use crate::engine::program::{self, Order, Role};
use crate::engine::vector::{BATCH, Batch, Vector};
use crate::evaluate::Stored;
use crate::sort::SpillFile;
use std::cell::RefCell;
use std::rc::Rc;

pub(super) const PARTITIONS: usize = 32;
/// A partition that has been divided this often has keys whose hashes are the same. It stays in memory, as in a hash join.
pub(super) const DEEPEST: u64 = 8;

/// A buffer's room grows this many times. By smaller steps, it would leave as much memory behind as it has.
const GROWTH: usize = 8;

/// What all parts of an evaluation use.
pub(super) struct Context<'a, File> {
    pub host: &'a dyn Host,
    pub file: &'a RefCell<File>,
    /// Set once anything has been written there.
    pub has_spilled: &'a std::cell::Cell<bool>,
}

/// How a table's records are combined and divided.
#[derive(Clone)]
pub(super) struct Shape {
    pub roles: Vec<Role>,
    /// `None` if records are not combined.
    pub keys: Option<Vec<(usize, Order)>>,
    /// The keys that choose a partition.
    pub divided_by: Vec<(usize, Order)>,
}

impl Shape {
    pub fn of(table: &program::Table) -> Shape {
        let keys = table.keys();
        let all = if table.is_grouped { keys.len() } else { 0 };
        Shape {
            roles: table.fields.iter().map(|field| field.role).collect(),
            divided_by: keys[..table.probed_by.unwrap_or(all)].to_vec(),
            keys: table.is_grouped.then_some(keys),
        }
    }
}

/// Records in memory. If they are combined at all, no two have the same keys.
pub(super) struct Chunk {
    pub batch: Batch,
    pub keys: Option<Keys>,
}

impl Chunk {
    pub fn bytes(&self) -> usize {
        self.batch.bytes() + self.keys.as_ref().map_or(0, Keys::index_bytes)
    }
}

#[derive(Clone)]
pub(super) struct Partition<Place> {
    pub blocks: Vec<Stored<Place>>,
    /// How often its records have been divided.
    pub depth: u64,
}

impl<Place: Copy> Partition<Place> {
    pub fn rows(&self) -> usize {
        self.blocks.iter().map(|block| block.rows).sum()
    }

    pub fn bytes(&self) -> usize {
        self.blocks.iter().map(|block| 8 * block.words).sum()
    }
}

#[derive(Clone)]
pub(super) enum Table<Place> {
    Held(Rc<Chunk>),
    Spilled(Vec<Partition<Place>>),
}

impl<Place: Copy> Table<Place> {
    /// If it is spilled, some may yet be combined.
    pub fn rows(&self) -> usize {
        match self {
            Table::Held(chunk) => chunk.batch.rows,
            Table::Spilled(partitions) => partitions.iter().map(Partition::rows).sum(),
        }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        if let Table::Held(chunk) = self { chunk.bytes() } else { 0 }
    }
}

impl<File: SpillFile> Context<'_, File> {
    pub fn read(&self, block: &Stored<File::Place>) -> Batch {
        self.host.interrupt();
        let words = self.file.borrow_mut().read(block.place, block.words);
        let mut rest = &words[1..];
        Batch::new(block.rows, (0..words[0]).map(|_| Vector::read(&mut rest, block.rows)))
    }

    fn write(&self, batch: &Batch, rows: &[u32]) -> Stored<File::Place> {
        self.host.interrupt();
        self.has_spilled.set(true);
        let mut words = vec![batch.columns.len() as u64];
        batch.columns.iter().for_each(|column| column.write(rows, &mut words));
        Stored { rows: rows.len(), words: words.len(), place: self.file.borrow_mut().append(&words) }
    }

    /// Visits a table's records as they are, whether or not all have been combined.
    pub fn each_batch(&self, table: &Table<File::Place>, mut visit: impl FnMut(&Batch)) {
        match table {
            Table::Held(chunk) => visit(&chunk.batch),
            Table::Spilled(partitions) => {
                partitions.iter().flat_map(|own| &own.blocks).for_each(|block| visit(&self.read(block)))
            }
        }
    }

    /// Combines the records of some partitions, in so many bytes.
    pub fn load(&self, partitions: &[Partition<File::Place>], shape: Shape, memory: usize) -> Table<File::Place> {
        let rows = partitions.iter().map(Partition::rows).sum();
        let mut sink = Sink::new(shape, rows, memory, partitions[0].depth);
        partitions.iter().flat_map(|own| &own.blocks).for_each(|block| sink.add(&self.read(block), self));
        sink.finish(self)
    }
}

/// The rows of a batch that go to each partition.
fn divide(batch: &Batch, keys: &[(usize, Order)], depth: u64, host: &dyn Host) -> Vec<Vec<u32>> {
    let mut partitions = vec![Vec::new(); PARTITIONS];
    let keys = Vec::from_iter(keys.iter().map(|&(field, order)| (&*batch.columns[field], order)));
    for (row, hash) in (0..).zip(all_hashes(&keys, batch.rows, host)) {
        partitions[mix(mix(hash, depth), 0) as usize % PARTITIONS].push(row);
    }
    partitions
}

/// The records that a sink has in memory.
struct Buffer {
    keys: Option<Keys>,
    /// For each field. Those of the keys stay empty.
    values: Vec<Vector>,
    rows: usize,
    /// The rows that its vectors have room for.
    room: usize,
}

impl Buffer {
    fn new(shape: &Shape, expected: usize, memory: usize) -> Buffer {
        let orders = shape.keys.as_ref().map(|keys| keys.iter().map(|key| key.1).collect());
        let keys = orders.map(|orders| Keys::new(orders, expected, memory / 2));
        Buffer { keys, values: vec![Vector::default(); shape.roles.len()], rows: 0, room: BATCH }
    }

    /// Makes room for so many more rows, and for others as far as they fit in `memory`.
    fn reserve(&mut self, more: usize, memory: usize) {
        if self.rows + more > self.room {
            let fitting = memory.saturating_mul(self.rows) / self.bytes().max(1);
            self.room = fitting.clamp(self.rows + self.rows / GROWTH, GROWTH * self.rows) + 2 * more;
            let keys = self.keys.iter_mut().flat_map(|keys| &mut keys.columns).map(Rc::make_mut);
            self.values.iter_mut().chain(keys).for_each(|vector| vector.reserve(self.room));
        }
    }

    fn add(&mut self, batch: &Batch, shape: &Shape, host: &dyn Host) {
        let Some((keys, fields)) = self.keys.as_mut().zip(shape.keys.as_ref()) else {
            let rows = batch.all_rows();
            self.values.iter_mut().zip(&batch.columns).for_each(|(own, theirs)| own.extend(theirs, &rows));
            self.rows += batch.rows;
            return;
        };
        let columns: Vec<&Vector> = fields.iter().map(|&(field, _)| &*batch.columns[field]).collect();
        let numbered: Numbered = keys.insert(&columns, batch.rows, host);
        for (field, &role) in shape.roles.iter().enumerate().filter(|(_, role)| !role.is_key()) {
            fold(role, &mut self.values[field], &numbered, &batch.columns[field], host);
        }
        self.rows = keys.count;
    }

    fn bytes(&self) -> usize {
        let of_keys = |keys: &Keys| keys.index_bytes() + keys.columns.iter().map(|own| own.bytes()).sum::<usize>();
        self.values.iter().map(Vector::bytes).sum::<usize>() + self.keys.as_ref().map_or(0, of_keys)
    }

    fn into_chunk(self, shape: &Shape) -> Chunk {
        let mut batch = Batch::new(self.rows, self.values);
        for (&(field, _), column) in shape.keys.iter().flatten().zip(self.keys.iter().flat_map(|keys| &keys.columns)) {
            batch.columns[field] = column.clone();
        }
        Chunk { batch, keys: self.keys }
    }
}

pub(super) struct Sink<Place> {
    shape: Shape,
    expected: usize,
    memory: usize,
    /// How often its records have been divided before.
    depth: u64,
    buffer: Buffer,
    /// Empty until it has been full.
    partitions: Vec<Partition<Place>>,
}

impl<Place: Copy> Sink<Place> {
    /// For about so many records, in so many bytes.
    pub fn new(shape: Shape, expected: usize, memory: usize, depth: u64) -> Sink<Place> {
        Sink { buffer: Buffer::new(&shape, expected, memory), shape, expected, memory, depth, partitions: Vec::new() }
    }

    pub fn add<File: SpillFile<Place = Place>>(&mut self, batch: &Batch, context: &Context<File>) {
        let is_full = self.buffer.bytes() > self.memory && self.buffer.rows > 1 && self.depth < DEEPEST;
        if is_full || self.buffer.rows > MOST_KEYS {
            self.flush(context);
        }
        self.buffer.reserve(batch.rows, self.memory);
        self.buffer.add(batch, &self.shape, context.host);
    }

    pub fn bytes(&self) -> usize {
        self.buffer.bytes()
    }

    fn take_chunk(&mut self) -> Chunk {
        let empty = Buffer::new(&self.shape, self.expected, self.memory);
        std::mem::replace(&mut self.buffer, empty).into_chunk(&self.shape)
    }

    /// Writes what it has in memory. Its table is then a spilled one.
    pub fn flush<File: SpillFile<Place = Place>>(&mut self, context: &Context<File>) {
        let Chunk { batch, .. } = self.take_chunk();
        self.partitions.resize(PARTITIONS, Partition { blocks: Vec::new(), depth: self.depth + 1 });
        let in_block = (self.memory / 8 * batch.rows / batch.bytes().max(1)).clamp(1, 2 * BATCH);
        let divided = divide(&batch, &self.shape.divided_by, self.depth, context.host);
        for (partition, rows) in self.partitions.iter_mut().zip(divided) {
            partition.blocks.extend(rows.chunks(in_block).map(|rows| context.write(&batch, rows)));
        }
    }

    /// Takes all that has been added.
    pub fn finish<File: SpillFile<Place = Place>>(&mut self, context: &Context<File>) -> Table<Place> {
        if self.partitions.is_empty() {
            Table::Held(self.take_chunk().into())
        } else {
            Table::Spilled(self.spill(context))
        }
    }

    /// The same in a file.
    pub fn spill<File: SpillFile<Place = Place>>(&mut self, context: &Context<File>) -> Vec<Partition<Place>> {
        self.flush(context);
        std::mem::take(&mut self.partitions)
    }
}

/// Gives a table's records once they have all been combined, a chunk at a time.
pub(super) struct Chunks<Place> {
    shape: Shape,
    memory: usize,
    /// The table's own pieces, which processes share, and the partitions of the one that is being read.
    shared: Vec<Table<Place>>,
    own: Vec<Partition<Place>>,
}

impl<Place: Copy> Chunks<Place> {
    pub fn new(table: Table<Place>, shape: Shape, memory: usize) -> Chunks<Place> {
        let shared = match table {
            Table::Spilled(partitions) => partitions.into_iter().rev().map(|own| Table::Spilled(vec![own])).collect(),
            held => vec![held],
        };
        let divided_by = shape.keys.clone().unwrap_or_default();
        Chunks { shape: Shape { divided_by, ..shape }, memory, shared, own: Vec::new() }
    }

    /// `claim` says whether the next piece is this process's.
    pub fn next<File: SpillFile<Place = Place>>(
        &mut self,
        claim: &mut dyn FnMut() -> bool,
        context: &Context<File>,
    ) -> Option<Rc<Chunk>> {
        loop {
            let table = match self.own.pop() {
                None => Some(self.shared.pop()?).filter(|_| claim()),
                Some(partition) if partition.blocks.is_empty() => None,
                Some(partition) if self.shape.keys.is_some() => {
                    Some(context.load(&[partition], self.shape.clone(), self.memory))
                }
                Some(mut partition) => {
                    let batch = context.read(&partition.blocks.pop()?);
                    self.own.push(partition);
                    return Some(Chunk { batch, keys: None }.into());
                }
            };
            match table {
                Some(Table::Held(chunk)) if chunk.batch.rows > 0 => return Some(chunk),
                Some(Table::Spilled(partitions)) => self.own.extend(partitions),
                _ => {}
            }
        }
    }
}

/// The same a batch at a time.
pub(super) struct Cursor<Place> {
    chunks: Chunks<Place>,
    /// With its first record that has not been given.
    current: Option<(Rc<Chunk>, usize)>,
}

impl<Place: Copy> Cursor<Place> {
    pub fn new(table: Table<Place>, shape: Shape, memory: usize) -> Cursor<Place> {
        Cursor { chunks: Chunks::new(table, shape, memory), current: None }
    }

    pub fn next<File: SpillFile<Place = Place>>(
        &mut self,
        claim: &mut dyn FnMut() -> bool,
        context: &Context<File>,
    ) -> Option<Batch> {
        let (chunk, start) = self.current.take().or_else(|| Some((self.chunks.next(claim, context)?, 0)))?;
        let end = chunk.batch.rows.min(start + BATCH);
        let batch = chunk.batch.pick(&Vec::from_iter(start as u32..end as u32));
        self.current = (end < chunk.batch.rows).then_some((chunk, end));
        Some(batch)
    }
}
