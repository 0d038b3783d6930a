//! Takes in the inputs' rows, and leaves out those whose keys an earlier input lacks.

use super::batches::{Layout, SpillFile};
use super::records::{Inputs, Records, Space, Writer};
use super::reduce::{Kept, Matches, absorb, distinct, padded};
use super::sets::Set;
use super::tally::hash;
use super::team::Team;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OuterKind {
    Semi,
    Anti,
    Left,
}

/// A join whose right side is one input. A semi join shares the variables of the inner joins. The others have variables of
/// their own, which only one input on the `left` has too, with [`super::NULL_KEY`] for NULL.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Outer {
    pub kind: OuterKind,
    pub right: usize,
    pub left: usize,
}

/// A bit for each key of an input. Where keys lie far apart they are hashed, and others pass too.
struct Sieve {
    least: Option<u64>,
    bits: Vec<u64>,
}

impl Sieve {
    fn new<File: SpillFile>(
        records: &Records<File>,
        place: usize,
        memory: usize,
        space: &mut Space<File>,
    ) -> Option<Sieve> {
        let ((least, span), hashed) = (records.span(place), (16 * records.rows).next_power_of_two().max(64));
        let (least, size) =
            if span <= (8 * memory).min(hashed.max(1 << 20)) { (Some(least), span) } else { (None, hashed) };
        let mut sieve = (size <= 8 * memory).then(|| Sieve { least, bits: vec![0; size.div_ceil(64)] })?;
        records.each(space, |record, _| {
            let at = sieve.place(record[place]);
            sieve.bits[at / 64] |= 1 << (at % 64);
        });
        Some(sieve)
    }

    #[inline]
    fn place(&self, key: u64) -> usize {
        match self.least {
            Some(least) => key.wrapping_sub(least) as usize,
            None => hash(std::iter::once(key), 0) as usize & (64 * self.bits.len() - 1),
        }
    }

    #[inline]
    fn passes(&self, key: u64) -> u64 {
        let at = self.place(key);
        self.bits.get(at / 64).map_or(0, |word| word >> (at % 64) & 1)
    }
}

/// One of some inputs that take their rows from the same columns.
pub struct Member {
    pub input: usize,
    /// The column of each of its keys.
    pub columns: Vec<usize>,
    /// For each row of a batch, whether it is one of the input's.
    pub rows: Set,
}

pub struct Intake<File: SpillFile> {
    layouts: Vec<Layout>,
    outers: Vec<Outer>,
    writers: Vec<Option<Writer<File>>>,
    done: Inputs<File>,
    /// By variable, with the input that it is of.
    sieves: Vec<Option<(usize, Sieve)>>,
    /// For each input being read, the places of its keys that go through a sieve.
    sieved: Vec<Vec<usize>>,
    /// The rows of a batch that pass, by column and variable.
    passing: Vec<((usize, usize), Set)>,
    space: Space<File>,
}

impl<File: SpillFile> Intake<File> {
    /// `outers` are in the order in which they are performed. `interrupt` is called often, and may unwind to cancel.
    pub fn new(layouts: Vec<Layout>, outers: Vec<Outer>, memory: usize, interrupt: fn()) -> Self {
        let variables = layouts.iter().flat_map(|layout| &layout.variables).max().map_or(0, |last| last + 1);
        assert!(layouts.len().max(variables) <= Set::BITS as usize);
        Intake {
            writers: layouts.iter().map(|_| None).collect(),
            done: vec![None; layouts.len()],
            sieves: (0..variables).map(|_| None).collect(),
            sieved: vec![Vec::new(); layouts.len()],
            passing: Vec::new(),
            space: Space::new(memory, interrupt),
            layouts,
            outers,
        }
    }

    pub fn layout(&self, input: usize) -> &Layout {
        &self.layouts[input]
    }

    /// Whether each row of the join has a row of this input, or a match in it.
    fn is_required(&self, input: usize) -> bool {
        self.outers.iter().all(|outer| outer.right != input || outer.kind == OuterKind::Semi)
    }

    /// Whether a row of one input is of no use unless another, with which it shares a variable, has its key.
    fn depends_on(&self, input: usize, other: usize) -> bool {
        (self.is_required(input) && self.is_required(other))
            || self.outers.iter().any(|outer| outer.right == input && outer.left == other)
    }

    /// Starts some inputs, which are expected to have about this many rows each.
    pub fn begin(&mut self, inputs: &[usize], rows: f64) {
        for &input in inputs {
            self.writers[input] = Some(Writer::new(self.layouts[input].clone(), self.space.block_words(inputs.len())));
            for (place, &variable) in self.layouts[input].variables.iter().enumerate() {
                let holders =
                    self.done.iter().enumerate().filter_map(|(other, records)| Some((other, records.as_ref()?)));
                let holders = holders.filter(|(other, records)| {
                    records.layout.variables.contains(&variable) && self.depends_on(input, *other)
                });
                let Some((other, records)) =
                    holders.min_by_key(|(_, records)| records.rows).filter(|(_, records)| records.rows as f64 <= rows)
                else {
                    continue;
                };
                if self.sieves[variable].is_none() {
                    let memory = self.space.memory / 2 / self.sieves.len();
                    self.sieves[variable] = Sieve::new(records, records.place(variable), memory, &mut self.space)
                        .map(|sieve| (other, sieve));
                }
                let is_fit = self.sieves[variable].as_ref().is_some_and(|(source, _)| self.depends_on(input, *source));
                self.sieved[input].extend(is_fit.then_some(place));
            }
        }
    }

    #[inline]
    fn passes(&self, input: usize, record: &[u64]) -> bool {
        let sieve = |place: usize| self.sieves[self.layouts[input].variables[place]].as_ref();
        self.sieved[input].iter().all(|&place| sieve(place).is_none_or(|(_, sieve)| sieve.passes(record[place]) == 1))
    }

    #[inline]
    pub fn add(&mut self, input: usize, record: &[u64]) {
        if self.passes(input, record) {
            self.writers[input].as_mut().expect("an input that is being read").copy(record, &mut self.space);
        }
    }

    /// Adds a batch of rows to inputs that have no payload.
    pub fn add_batch(&mut self, members: &[Member], columns: &[[u64; Set::BITS as usize]]) {
        self.passing.clear();
        let mut keys = Vec::new();
        for member in members {
            let mut rows = member.rows;
            for &place in self.sieved[member.input].iter().filter(|_| member.rows != 0) {
                let test @ (column, variable) = (member.columns[place], self.layouts[member.input].variables[place]);
                rows &= self.passing.iter().find(|known| known.0 == test).map(|known| known.1).unwrap_or_else(|| {
                    let sieve = &self.sieves[variable].as_ref().expect("a sieve").1;
                    let rows = columns[column].iter().rfold(0, |rows, &key| rows << 1 | sieve.passes(key));
                    self.passing.push((test, rows));
                    rows
                });
            }
            if rows != 0 {
                keys.clear();
                keys.extend(member.columns.iter().map(|&column| &columns[column]));
                self.writers[member.input].as_mut().expect("an input that is being read").add_batch(
                    &keys,
                    rows,
                    &mut self.space,
                );
            }
        }
    }

    /// Ends the inputs that were begun, and says whether the join may still have rows.
    pub fn end(&mut self) -> bool {
        self.sieves.iter_mut().for_each(|sieve| *sieve = None);
        self.sieved.iter_mut().for_each(Vec::clear);
        for (writer, done) in self.writers.iter_mut().zip(&mut self.done) {
            *done = writer.take().map(|writer| writer.finish(&mut self.space)).or(done.take());
        }
        self.done
            .iter()
            .enumerate()
            .all(|(input, records)| !self.is_required(input) || records.as_ref().is_none_or(|records| records.rows > 0))
    }

    /// Begins a round, in which the processes each read some of the rows of some inputs.
    pub fn begin_round(&mut self, team: &mut dyn Team<File>) {
        team.begin(&mut self.space.file);
    }

    /// Ends the inputs that were begun, and the round. Those that are `shared` are begun again, with the records of all processes.
    pub fn pool(&mut self, shared: &[usize], team: &mut dyn Team<File>) {
        self.end();
        let parcel = |&input: &usize| {
            self.done[input].take().expect("an input that has been read").parcel(input, &mut self.space.file)
        };
        let own = shared.iter().map(parcel).filter(|parcel| !parcel.blocks.is_empty()).collect();
        self.begin(shared, 0.0);
        for parcel in team.pool(&mut self.space.file, own) {
            self.writers[parcel.list].as_mut().expect("a shared input").add_parcel(parcel, &mut self.space);
        }
    }

    pub fn close(self) {
        self.space.file.close();
    }

    /// The inputs of an inner join with the same rows. There are none if one has not been read.
    pub(super) fn finish(self) -> (Inputs<File>, Space<File>) {
        let Intake { mut done, mut space, outers, .. } = self;
        if done.iter().any(Option::is_none) {
            return (Vec::new(), space);
        }
        for Outer { kind, right, left } in outers {
            let (theirs, own) = (done[right].take().expect("an input"), done[left].clone());
            match (kind, own) {
                (OuterKind::Anti, Some(own)) => {
                    done[left] = Some(absorb(own, theirs, Matches::Forbidden, Kept::ALL, &mut space))
                }
                (OuterKind::Left, Some(own)) => done[right] = Some(padded(theirs, own, &mut space)),
                _ => done[right] = Some(distinct(theirs, Set::MAX, &mut space)),
            }
        }
        (done, space)
    }
}
