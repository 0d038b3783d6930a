//! A join whose inputs have been read. It gives the rows of some of them, the *free* ones, each combination with its weight.
//!
//! The inputs that are left after the reduction are joined in one of these ways, in batches if they do not fit in memory:
//!
//! - *Scanned.* One is left, and its records are the result.
//! - *Listed.* They are cyclic, and the free ones have all variables. See [`super::Evaluation`].
//! - *Searched.* Any others. See [`Search`].

mod guarantee;
mod listed;
mod scanned;

use super::batches::{Batches, Cost, Layout, SpillFile};
use super::intake::Intake;
use super::records::{Inputs, Records, Space};
use super::reduce::{Reduced, reduce};
use super::search::{Part, Search};
use super::sets::Set;
use super::team::Team;
use super::work::Work;
use listed::Listed;
use scanned::Scanned;
use std::rc::Rc;

/// See [`Multiway::patience`]. A step of streaming takes about a tenth of the time that one with stored tables does.
const PATIENCE: f64 = 16.0;

/// Beyond this many variables, finding the order that a listing needs takes too long.
const MOST_LISTED: usize = 12;

enum Phase<File: SpillFile> {
    Idle,
    Scanned(Scanned<File>),
    Listed(Box<Listed>),
    Searched(Box<Search>),
}

pub struct Multiway<File: SpillFile> {
    inputs: Inputs<File>,
    space: Space<File>,
    /// For each input that is left, whether it is free.
    is_free: Vec<bool>,
    is_listed: bool,
    batches: Option<Batches<File>>,
    phase: Phase<File>,
    /// Of the phases that have ended, and their number.
    work: (Work, u64),
    /// Whether the bound of a search is wanted, which takes a linear program.
    pub explains: bool,
    /// How many times the steps of the bound streaming may take, before it gives way to stored tables.
    pub patience: f64,
    /// Whether a cyclic join may always be tried out before its first row. It must not be where processes share the work.
    pub may_wait: bool,
    /// Whether this process has claimed all that is left of the work.
    has_all: bool,
}

impl<File: SpillFile> Multiway<File> {
    pub fn new(intake: Intake<File>) -> Self {
        let Intake { inputs, space } = intake;
        Multiway {
            inputs,
            space,
            is_free: Vec::new(),
            is_listed: false,
            batches: None,
            phase: Phase::Idle,
            work: Default::default(),
            explains: false,
            patience: PATIENCE,
            may_wait: false,
            has_all: false,
        }
    }

    /// Starts on the rows for some free inputs, which all have columns. It is called once.
    pub fn start(&mut self, free: Set, team: &mut dyn Team<File>) {
        let inputs = std::mem::take(&mut self.inputs);
        self.start_on(inputs, free, team);
    }

    fn start_on(&mut self, inputs: Inputs<File>, free: Set, team: &mut dyn Team<File>) {
        let Reduced { inputs, is_cyclic } = reduce(inputs, free, &mut self.space);
        self.is_free = inputs.iter().map(|(input, _)| free >> input & 1 == 1).collect();
        let inputs: Vec<Rc<Records<File>>> = inputs.into_iter().map(|(_, records)| records).collect();
        if inputs.is_empty() || inputs.iter().any(|records| records.rows == 0) {
            return;
        }
        self.stream(&inputs, is_cyclic, team);
        if inputs.len() > 1 {
            self.keep_to_the_bound(inputs, is_cyclic, team);
        }
    }

    /// Starts on reduced inputs, without storing any result.
    fn stream(&mut self, inputs: &[Rc<Records<File>>], is_cyclic: bool, team: &mut dyn Team<File>) {
        self.stop();
        let parts: Vec<Part<File>> =
            inputs.iter().map(|records| &**records).zip(self.is_free.iter().copied()).collect();
        let variables = |only_free: bool| {
            parts
                .iter()
                .filter(|part| part.1 || !only_free)
                .flat_map(|part| &part.0.layout.variables)
                .fold(0, |set: Set, variable| set | 1 << variable)
        };
        self.is_listed =
            is_cyclic && variables(true) == variables(false) && variables(false).count_ones() as usize <= MOST_LISTED;
        let bytes = if self.is_listed {
            inputs.iter().map(|records| records.layout.bytes(records.rows, records.words)).sum()
        } else {
            Search::bytes(&parts)
        };
        // Rows are numbered in 32 bits.
        let memory = self.space.memory.min(1 << 34);
        if inputs.len() == 1 || bytes <= memory {
            return self.open(inputs.to_vec(), &mut || team.claim());
        }
        let layouts: Vec<Layout> = inputs.iter().map(|records| records.layout.clone()).collect();
        let cost: Cost = if self.is_listed { Layout::bytes } else { Layout::search_bytes };
        let bytes: Vec<usize> =
            inputs.iter().map(|records| cost(&records.layout, records.rows, records.words)).collect();
        let mut file = self.space.file.another();
        let is_shared = team.begin(&mut file);
        let batches = self.batches.insert(Batches::cut(layouts, &bytes, memory, cost, file, |input, visit| {
            let own = (0..inputs[input].blocks()).filter(|_| !is_shared || team.claim());
            own.for_each(|at| visit(&inputs[input].block(at, &mut self.space).block));
        }));
        if is_shared {
            batches.pool(team);
        }
    }

    fn open(&mut self, mut inputs: Vec<Rc<Records<File>>>, claim: &mut dyn FnMut() -> bool) {
        self.phase = match inputs.len() {
            1 => Phase::Scanned(Scanned::new(inputs.swap_remove(0))),
            _ if self.is_listed && !claim() => Phase::Idle,
            _ if self.is_listed => {
                let free = (0..inputs.len()).filter(|&at| self.is_free[at]).collect();
                Phase::Listed(Box::new(Listed::new(inputs, free, &mut self.space)))
            }
            _ => {
                let parts: Vec<Part<File>> =
                    inputs.iter().map(|records| &**records).zip(self.is_free.iter().copied()).collect();
                Phase::Searched(Box::new(Search::new(&parts, &mut self.space)))
            }
        };
    }

    /// Moves to the next combination of the free inputs' rows, and returns how many rows of the join it stands for, up to the
    /// largest `u64`. The same combination may come again.
    ///
    /// Processes that have the same inputs can share the work: each asks `claim` about the same shares, in the same order.
    #[inline]
    pub fn advance(&mut self, claim: &mut dyn FnMut() -> bool) -> Option<u64> {
        let claim: &mut dyn FnMut() -> bool = if self.has_all { &mut || true } else { claim };
        loop {
            let weight = self.advance_in_batch(claim);
            if weight.is_some() {
                return weight;
            }
            self.next_batch(claim)?;
        }
    }

    #[inline]
    fn advance_in_batch(&mut self, claim: &mut dyn FnMut() -> bool) -> Option<u64> {
        // A batch is one share.
        let claim: &mut dyn FnMut() -> bool = if self.batches.is_some() { &mut || true } else { claim };
        match &mut self.phase {
            Phase::Idle => None,
            Phase::Scanned(scanned) => scanned.advance(&mut self.space, claim),
            Phase::Listed(listed) => listed.advance(),
            Phase::Searched(search) => search.advance(&mut self.space.meter, claim),
        }
    }

    #[cold]
    fn next_batch(&mut self, claim: &mut dyn FnMut() -> bool) -> Option<()> {
        self.end_phase();
        let batches = self.batches.as_mut()?;
        let batch = batches.next_claimed(claim)?;
        let inputs = batches
            .layouts
            .iter()
            .zip(batch)
            .map(|(layout, blocks)| Rc::new(Records::of_blocks(layout.clone(), blocks)))
            .collect();
        self.open(inputs, &mut || true);
        Some(())
    }

    /// The payload of the current row of a free input, by its place among those.
    #[inline]
    pub fn payload(&self, place: usize) -> &[u64] {
        match &self.phase {
            Phase::Idle => &[],
            Phase::Scanned(scanned) => scanned.payload(place),
            Phase::Listed(listed) => listed.payload(place),
            Phase::Searched(search) => search.payload(place),
        }
    }

    /// The work so far, and the number of batches.
    pub fn work(&self) -> (Work, u64) {
        let (done, batches) = self.work;
        let now = match &self.phase {
            Phase::Idle => None,
            Phase::Scanned(scanned) => Some(Work { bound: scanned.records.rows as f64, parts: 1, steps: 0 }),
            Phase::Listed(listed) => Some(listed.evaluation.work()),
            Phase::Searched(search) => {
                Some(Work { bound: if self.explains { search.bound() } else { 0.0 }, parts: 1, steps: 0 })
            }
        };
        (
            done + now.unwrap_or_default() + Work { steps: self.space.meter.steps, ..Work::default() },
            batches + u64::from(now.is_some()),
        )
    }

    fn end_phase(&mut self) {
        self.work = self.work();
        self.work.0.steps -= self.space.meter.steps;
        self.phase = Phase::Idle;
    }

    fn stop(&mut self) {
        self.end_phase();
        self.batches.take().into_iter().for_each(Batches::close);
    }

    pub fn close(mut self) {
        self.stop();
        self.space.file.close();
    }
}
