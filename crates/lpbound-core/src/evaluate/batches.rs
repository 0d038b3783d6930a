//! The records of a join's inputs, and their cutting into batches that fit in memory.

use super::listing::Input;
use super::shares::{Shares, Size};
use super::team::{Parcel, Stored, Team};
pub use crate::sort::SpillFile;

/// The records of an input. Each is a word for each variable, and then, if the input has columns
/// to give, their length in words and those words. The first of those is the number of rows that the record stands for.
#[derive(Clone)]
pub struct Layout {
    pub variables: Vec<usize>,
    pub has_columns: bool,
}

impl Layout {
    /// The records in a block, each with its offset.
    pub fn records<'a>(&self, block: &'a Block) -> impl Iterator<Item = (usize, &'a [u64])> + use<'a> {
        let (keys, has_columns, mut start) = (self.variables.len(), self.has_columns, 0);
        (0..block.rows).map(move |_| {
            let length = keys + if has_columns { 1 + block.words[start + keys] as usize } else { 0 };
            start += length;
            (start - length, &block.words[start - length..start])
        })
    }

    /// The words of the record with which these begin.
    #[inline]
    pub(super) fn length(&self, words: &[u64]) -> usize {
        self.variables.len() + if self.has_columns { 1 + words[self.variables.len()] as usize } else { 0 }
    }

    /// Visits the key at some place in each record of a block.
    #[inline]
    pub(super) fn each_key(&self, block: &Block, place: usize, mut visit: impl FnMut(u64)) {
        if self.has_columns {
            self.records(block).for_each(|(_, record)| visit(record[place]));
        } else {
            block.words.chunks_exact(self.variables.len()).for_each(|record| visit(record[place]));
        }
    }

    /// The number of rows that a record stands for.
    #[inline]
    pub(super) fn weight(&self, record: &[u64]) -> u64 {
        if self.has_columns { record[self.variables.len() + 1] } else { 1 }
    }

    /// What a record carries for the caller.
    #[inline]
    pub(super) fn payload<'a>(&self, record: &'a [u64]) -> &'a [u64] {
        record.get(self.variables.len() + 2..).unwrap_or_default()
    }

    /// The memory that searching some records takes, those included.
    pub(super) fn search_bytes(&self, rows: usize, words: usize) -> usize {
        8 * words + rows * (4 + 4 * self.variables.len() + if self.has_columns { 24 } else { 0 })
    }

    /// The memory that listing the join of some records takes.
    pub fn bytes(&self, rows: usize, words: usize) -> usize {
        let evaluator = rows * Input::bytes_per_row(self.variables.len());
        // Records with columns stay, with an index. Others are freed once their keys are copied.
        if self.has_columns { evaluator + 8 * (words + rows) } else { evaluator.max(16 * words) }
    }
}

/// [`Layout::bytes`] or [`Layout::search_bytes`].
pub(super) type Cost = fn(&Layout, usize, usize) -> usize;

#[derive(Default)]
pub struct Block {
    pub rows: usize,
    pub words: Vec<u64>,
}

impl<Place: Copy> Stored<Place> {
    pub(super) fn write(block: &Block, file: &mut impl SpillFile<Place = Place>) -> Stored<Place> {
        Stored { rows: block.rows, words: block.words.len(), place: file.append(&block.words) }
    }

    pub(super) fn read<File: SpillFile<Place = Place>>(&self, file: &mut File) -> Block {
        File::interrupt();
        Block { rows: self.rows, words: file.read(self.place, self.words) }
    }
}

/// Some blocks in a file.
type Blocks<File> = Vec<Stored<<File as SpillFile>::Place>>;

fn block_bytes(memory: usize, inputs: usize) -> usize {
    (memory / (8 * inputs)).min(1 << 18)
}

/// Gathers records into blocks of one size.
struct Packer {
    block: Block,
    most_bytes: usize,
    cost: Cost,
}

impl Packer {
    /// Adds a record, and returns the block before it if that was full.
    #[inline]
    fn add(&mut self, layout: &Layout, record: &[u64]) -> Option<Block> {
        let full = self.block.rows > 0
            && (self.cost)(layout, self.block.rows + 1, self.block.words.len() + record.len()) > self.most_bytes;
        let done = full.then(|| self.take()).flatten();
        self.block.rows += 1;
        self.block.words.extend(record);
        done
    }

    fn take(&mut self) -> Option<Block> {
        self.block.words.shrink_to_fit();
        Some(std::mem::take(&mut self.block)).filter(|block| block.rows > 0)
    }
}

struct Spilled<File: SpillFile> {
    file: File,
    shares: Shares,
    /// For each input, the blocks of each cell.
    cells: Vec<Vec<Blocks<File>>>,
    memory: usize,
    cost: Cost,
    /// The next combination of cells.
    next: usize,
    /// A heavy key can make a cell too large by itself. So each input's current cell is cut into
    /// chunks, and every choice of one chunk for each input is a batch.
    chunks: Vec<Vec<Blocks<File>>>,
    position: Vec<usize>,
}

impl<File: SpillFile> Spilled<File> {
    fn advance(&mut self, layouts: &[Layout]) -> Option<()> {
        for (at, chunks) in self.position.iter_mut().zip(&self.chunks) {
            *at = (*at + 1) % chunks.len();
            if *at > 0 {
                return Some(());
            }
        }
        self.position.clear();
        let cells = loop {
            File::interrupt();
            let combination = Some(self.next).filter(|&next| next < self.shares.combinations())?;
            self.next += 1;
            let cells: Vec<&Blocks<File>> = layouts
                .iter()
                .zip(&self.cells)
                .map(|(layout, cells)| &cells[self.shares.cell_in(&layout.variables, combination)])
                .collect();
            if cells.iter().all(|cell| !cell.is_empty()) {
                break cells;
            }
        };
        let bytes = |input: usize, block: &Stored<File::Place>| (self.cost)(&layouts[input], block.rows, block.words);
        let mut sizes: Vec<(usize, usize)> = cells
            .iter()
            .enumerate()
            .map(|(input, cell)| (cell.iter().map(|block| bytes(input, block)).sum(), input))
            .collect();
        sizes.sort_unstable();
        // Small cells are taken whole, and the large ones share what is left.
        let mut left = self.memory;
        self.chunks = vec![Vec::new(); cells.len()];
        for (done, &(size, input)) in sizes.iter().enumerate() {
            let (room, mut used) = (size.min(left / (cells.len() - done)), usize::MAX);
            left -= room;
            for block in cells[input] {
                used = used.saturating_add(bytes(input, block));
                if used > room {
                    self.chunks[input].push(Vec::new());
                    used = bytes(input, block);
                }
                self.chunks[input].last_mut().expect("a chunk").push(*block);
            }
        }
        self.position = vec![0; cells.len()];
        Some(())
    }
}

/// Subsets of the inputs, whose joins together are the whole join.
pub struct Batches<File: SpillFile> {
    pub layouts: Vec<Layout>,
    spilled: Spilled<File>,
}

impl<File: SpillFile> Batches<File> {
    /// Of inputs that would take so many `bytes`. `blocks` visits those of an input.
    pub(super) fn cut(
        layouts: Vec<Layout>,
        bytes: &[usize],
        memory: usize,
        cost: Cost,
        mut file: File,
        mut blocks: impl FnMut(usize, &mut dyn FnMut(&Block)),
    ) -> Self {
        let size =
            |(layout, &bytes): (&Layout, &usize)| Size { variables: layout.variables.clone(), bytes: bytes as f64 };
        let sizes: Vec<Size> = layouts.iter().zip(bytes).map(size).collect();
        let shares = Shares::choose(&sizes, memory);
        let mut cut = |(input, layout): (usize, &Layout)| {
            let count = shares.cells(&layout.variables);
            let most_bytes = block_bytes(memory, sizes.len()).min(memory / 2 / count);
            let mut cells: Vec<(Packer, Blocks<File>)> =
                (0..count).map(|_| (Packer { block: Block::default(), most_bytes, cost }, Vec::new())).collect();
            let mut write = |block: Block| Stored::write(&block, &mut file);
            blocks(input, &mut |block| {
                for (_, record) in layout.records(block) {
                    let (packer, stored) = &mut cells[shares.cell_of_row(&layout.variables, record)];
                    stored.extend(packer.add(layout, record).map(&mut write));
                }
            });
            cells
                .into_iter()
                .map(|(mut packer, stored)| stored.into_iter().chain(packer.take().map(&mut write)).collect())
                .collect()
        };
        let cells = layouts.iter().enumerate().map(&mut cut).collect();
        let spilled = Spilled { file, shares, cells, memory, cost, next: 0, chunks: Vec::new(), position: Vec::new() };
        Batches { layouts, spilled }
    }

    /// Ends a round in which each process has cut some of the blocks.
    pub(super) fn pool(&mut self, team: &mut dyn Team<File>) {
        let Spilled { file, cells, .. } = &mut self.spilled;
        let mut cells: Vec<&mut Blocks<File>> = cells.iter_mut().flatten().collect();
        let own = (0..cells.len()).map(|list| Parcel { list, blocks: std::mem::take(cells[list]) });
        for parcel in team.pool(file, own.filter(|parcel| !parcel.blocks.is_empty()).collect()) {
            cells[parcel.list].extend(parcel.blocks);
        }
    }

    /// The blocks of each input in the next batch that is this process's. `claim` is asked about each.
    pub(super) fn next_claimed(&mut self, claim: &mut dyn FnMut() -> bool) -> Option<Vec<Vec<Block>>> {
        let spilled = &mut self.spilled;
        spilled.advance(&self.layouts)?;
        while !claim() {
            spilled.advance(&self.layouts)?;
        }
        let read = |(chunks, &at): (&Vec<Blocks<File>>, &usize)| {
            chunks[at].iter().map(|block| block.read(&mut spilled.file)).collect()
        };
        Some(spilled.chunks.iter().zip(&spilled.position).map(read).collect())
    }

    /// The most rows that all batches together load.
    pub(super) fn most_loads(&self) -> f64 {
        let Spilled { shares, cells, memory, cost, .. } = &self.spilled;
        let largest = |(layout, cells): (&Layout, &Vec<Blocks<File>>)| {
            let size = |cell: &Blocks<File>| {
                cell.iter()
                    .fold((0, 0), |sum, block| (sum.0 + cost(layout, block.rows, block.words), sum.1 + block.rows))
            };
            cells.iter().map(size).max().unwrap_or_default()
        };
        let (bytes, rows): (Vec<usize>, Vec<usize>) = self.layouts.iter().zip(cells).map(largest).unzip();
        // A chunk has its input's share of the memory, but for one block.
        let chunks = |&own: &usize| {
            if bytes.iter().sum::<usize>() <= *memory {
                1.0
            } else {
                (own * bytes.len() * 8 / 7).div_ceil(*memory) as f64
            }
        };
        shares.combinations() as f64 * bytes.iter().map(chunks).product::<f64>() * rows.iter().sum::<usize>() as f64
    }

    pub fn close(self) {
        self.spilled.file.close();
    }
}
