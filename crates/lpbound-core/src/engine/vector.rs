//! Columns of values, and batches of those.

use std::rc::Rc;

/// About the rows that pass through a pipeline together.
pub const BATCH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    Word(u64),
    /// A value that is passed by reference.
    Long(&'a [u64]),
}

impl<'a> Value<'a> {
    /// Adds it to a list of values. Each starts with a word that says what follows.
    pub(super) fn encode(self, list: &mut Vec<u64>) {
        match self {
            Value::Null => list.push(0),
            Value::Word(word) => list.extend([1, word]),
            Value::Long(words) => {
                list.push(2 + words.len() as u64);
                list.extend_from_slice(words);
            }
        }
    }

    /// The values of such a list.
    pub fn listed(mut list: &'a [u64]) -> impl Iterator<Item = Value<'a>> {
        std::iter::from_fn(move || {
            let value = match *list.split_off_first()? {
                0 => Value::Null,
                1 => Value::Word(*list.split_off_first()?),
                head => Value::Long(list.split_off(..head as usize - 2)?),
            };
            Some(value)
        })
    }
}

/// The values of one column, for some rows. They are all words or all long, but for NULL.
#[derive(Clone, Debug, Default)]
pub struct Vector {
    /// NULL has zero. A long value has its offset in the heap in the high half, and its length in the low one.
    pub words: Vec<u64>,
    /// Rows past its end are not NULL.
    pub nulls: Vec<bool>,
    heap: Option<Rc<Vec<u64>>>,
}

fn span(word: u64) -> std::ops::Range<usize> {
    let start = (word >> 32) as usize;
    start..start + word as u32 as usize
}

fn locator(start: usize, length: usize) -> u64 {
    (start as u64) << 32 | length as u64
}

impl Vector {
    pub fn new(words: Vec<u64>, nulls: Vec<bool>) -> Vector {
        Vector { words, nulls, heap: None }
    }

    pub fn of_words(words: Vec<u64>) -> Vector {
        Vector::new(words, Vec::new())
    }

    /// The same word, or NULL, in each row.
    pub fn constant(word: Option<u64>, rows: usize) -> Vector {
        let nulls = if word.is_some() { Vec::new() } else { vec![true; rows] };
        Vector::new(vec![word.unwrap_or(0); rows], nulls)
    }

    pub fn rows(&self) -> usize {
        self.words.len()
    }

    pub fn bytes(&self) -> usize {
        8 * self.words.len() + self.nulls.len() + 8 * self.heap.as_ref().map_or(0, |heap| heap.len())
    }

    pub fn is_long(&self) -> bool {
        self.heap.is_some()
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.get(row) == Some(&true)
    }

    #[inline]
    pub fn get(&self, row: usize) -> Value<'_> {
        match &self.heap {
            _ if self.is_null(row) => Value::Null,
            Some(heap) => Value::Long(&heap[span(self.words[row])]),
            None => Value::Word(self.words[row]),
        }
    }

    #[inline]
    fn heap_mut(&mut self) -> &mut Vec<u64> {
        Rc::make_mut(self.heap.get_or_insert_default())
    }

    #[inline]
    pub fn push(&mut self, value: Value) {
        let word = match value {
            Value::Word(word) => word,
            Value::Null => {
                self.nulls.resize(self.words.len(), false);
                self.nulls.push(true);
                0
            }
            Value::Long(long) => {
                let heap = self.heap_mut();
                heap.extend_from_slice(long);
                locator(heap.len() - long.len(), long.len())
            }
        };
        self.words.push(word);
    }

    /// Makes room for so many rows like those that it has, if it has any.
    pub(super) fn reserve(&mut self, rows: usize) {
        let (more, known) = (rows.saturating_sub(self.rows()), self.rows());
        if known > 0 {
            self.words.reserve_exact(more);
            self.heap.iter_mut().map(Rc::make_mut).for_each(|heap| heap.reserve_exact(heap.len() * more / known));
        }
    }

    /// Adds NULLs, up to so many rows.
    pub(super) fn pad(&mut self, rows: usize) {
        self.nulls.resize(self.words.len(), false);
        self.nulls.resize(rows, true);
        self.words.resize(rows, 0);
    }

    /// Gives a row a value that is not NULL.
    #[inline]
    pub(super) fn set(&mut self, row: usize, value: Value) {
        self.words[row] = match value {
            Value::Null => unreachable!("a value"),
            Value::Word(word) => word,
            Value::Long(long) => {
                let old = span(self.words[row]);
                let heap = self.heap_mut();
                let start = if long.len() <= old.len() { old.start } else { heap.len() };
                heap.resize(heap.len().max(start + long.len()), 0);
                heap[start..][..long.len()].copy_from_slice(long);
                locator(start, long.len())
            }
        };
        if let Some(is_null) = self.nulls.get_mut(row) {
            *is_null = false;
        }
    }

    /// Lengthens a row's value, which is NULL or has only ever grown in this way. It has room up to the next power of two.
    pub(super) fn lengthen(&mut self, row: usize, more: &[u64]) {
        let old = span(self.words[row]);
        let length = old.len() + more.len();
        let heap = self.heap_mut();
        let mut start = old.start;
        if old.is_empty() || length > old.len().next_power_of_two() {
            start = heap.len();
            heap.extend_from_within(old.clone());
            heap.resize(start + length.next_power_of_two(), 0);
        }
        heap[start + old.len()..][..more.len()].copy_from_slice(more);
        self.words[row] = locator(start, length);
        self.nulls[row] = false;
    }

    /// Some of its rows. Long values stay where they are.
    pub fn pick(&self, rows: &[u32]) -> Vector {
        let words = rows.iter().map(|&row| self.words[row as usize]).collect();
        let nulls = match self.nulls.is_empty() {
            true => Vec::new(),
            false => rows.iter().map(|&row| self.is_null(row as usize)).collect(),
        };
        Vector { words, nulls, heap: self.heap.clone() }
    }

    /// Adds copies of some rows of another.
    pub(super) fn extend(&mut self, other: &Vector, rows: &[u32]) {
        if other.is_long() {
            return rows.iter().for_each(|&row| self.push(other.get(row as usize)));
        }
        if !other.nulls.is_empty() {
            self.nulls.resize(self.words.len(), false);
            self.nulls.extend(rows.iter().map(|&row| other.is_null(row as usize)));
        }
        self.words.extend(rows.iter().map(|&row| other.words[row as usize]));
    }

    /// Adds some rows to a block of a file.
    pub(super) fn write(&self, rows: &[u32], block: &mut Vec<u64>) {
        let mut copy = Vector::default();
        copy.extend(self, rows);
        let heap = copy.heap.as_deref().map_or(&[][..], Vec::as_slice);
        block.extend([copy.nulls.len() as u64, heap.len() as u64]);
        block.extend_from_slice(&copy.words);
        let bits = |nulls: &[bool]| nulls.iter().rfold(0, |bits, &is_null| bits << 1 | u64::from(is_null));
        block.extend(copy.nulls.chunks(64).map(bits));
        block.extend_from_slice(heap);
    }

    /// Takes so many rows from the start of such a block.
    pub(super) fn read(block: &mut &[u64], rows: usize) -> Vector {
        let mut take = |count: usize| block.split_off(..count).expect("a whole block");
        let &[nulls, heap] = take(2) else { unreachable!("two words") };
        let words = take(rows).to_vec();
        let bits = take(nulls.div_ceil(64) as usize);
        let nulls = (0..nulls as usize).map(|row| bits[row / 64] >> (row % 64) & 1 == 1).collect();
        Vector { words, nulls, heap: (heap > 0).then(|| Rc::new(take(heap as usize).to_vec())) }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub rows: usize,
    pub columns: Vec<Rc<Vector>>,
}

impl Batch {
    pub fn new(rows: usize, columns: impl IntoIterator<Item = Vector>) -> Batch {
        Batch { rows, columns: columns.into_iter().map(Rc::new).collect() }
    }

    /// Computes some columns for so many rows, and visits the result. `column` is given a column's number, and the rows that are
    /// wanted of it. If it gives only the first of those, since its values are long, the others follow in further batches.
    pub fn compute(
        rows: usize,
        columns: usize,
        mut column: impl FnMut(usize, std::ops::Range<usize>) -> Rc<Vector>,
        mut visit: impl FnMut(Batch),
    ) {
        let mut start = 0;
        while start < rows {
            let mut batch = Batch { rows: rows - start, columns: Vec::with_capacity(columns) };
            for number in 0..columns {
                let values = column(number, start..start + batch.rows);
                if values.rows() < batch.rows {
                    batch = batch.pick(&Vec::from_iter(0..values.rows() as u32));
                }
                batch.columns.push(values);
            }
            start += batch.rows;
            visit(batch);
        }
    }

    pub fn pick(&self, rows: &[u32]) -> Batch {
        Batch::new(rows.len(), self.columns.iter().map(|column| column.pick(rows)))
    }

    pub fn all_rows(&self) -> Vec<u32> {
        (0..self.rows as u32).collect()
    }

    pub(super) fn bytes(&self) -> usize {
        self.columns.iter().map(|column| column.bytes()).sum()
    }
}

/// Keeps the rows that pass a test. It has no branch that the processor could guess wrong.
#[inline]
pub fn keep_rows(rows: &mut Vec<u32>, mut passes: impl FnMut(usize) -> bool) {
    let (all, mut kept) = (&mut rows[..], 0);
    for at in 0..all.len() {
        let row = all[at];
        all[kept] = row;
        kept += usize::from(passes(row as usize));
    }
    rows.truncate(kept);
}
