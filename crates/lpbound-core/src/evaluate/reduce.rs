//! Yannakakis' algorithm, by passes over records.
//!
//! An *ear* is an input all of whose shared variables are in one other input, its parent. An ear that the caller needs no columns
//! of is counted into its parent's weights, and is gone. Any other removes the rows of its parent that it has no match for, and
//! later loses those that its parent has none for.

use super::batches::{Layout, SpillFile};
use super::records::{Inputs, Records, Space, Writer};
use super::sets::{Set, all_below, members};
use super::tally::{Side, dense_span, with_tally};
use std::rc::Rc;

/// The variables that the inputs in `among` have, but for one or two of them.
fn held_by(sets: &[Set], among: Set, but: [usize; 2]) -> Set {
    members(among).filter(|at| !but.contains(at)).fold(0, |all, at| all | sets[at])
}

/// Each ear among some inputs, with each parent that it could have.
fn ears(sets: &[Set], among: Set) -> impl Iterator<Item = (usize, usize)> {
    members(among).flat_map(move |ear| {
        let shared = sets[ear] & held_by(sets, among, [ear; 2]);
        members(among)
            .filter(move |&parent| parent != ear && shared & !sets[parent] == 0)
            .map(move |parent| (ear, parent))
    })
}

/// Removes ears while there are any. Returns them with their parents, and the inputs that are left.
pub(super) fn peel(sets: &[Set], mut among: Set, may_go: Set) -> (Vec<(usize, usize)>, Set) {
    let mut gone = Vec::new();
    loop {
        let Some((ear, parent)) = ears(sets, among).find(|&(ear, _)| may_go >> ear & 1 == 1) else {
            return (gone, among);
        };
        gone.push((ear, parent));
        among &= !(1 << ear);
    }
}

/// Of inputs with these variables, those that are left when all ears that `may_go` have gone. One is left of an acyclic join.
pub fn cyclic_core(sets: &[Set], may_go: Set) -> Set {
    peel(sets, all_below(sets.len()), may_go).1
}

/// What the matches of a row do to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Matches {
    Multiply,
    Required,
}

/// What is kept of the parent.
#[derive(Clone, Copy)]
pub(super) struct Kept {
    pub variables: Set,
    pub payload: bool,
}

impl Kept {
    pub const ALL: Kept = Kept { variables: Set::MAX, payload: true };
}

pub(super) fn absorb<File: SpillFile>(
    parent: Rc<Records<File>>,
    ear: Rc<Records<File>>,
    matches: Matches,
    kept: Kept,
    space: &mut Space<File>,
) -> Rc<Records<File>> {
    let (shared, left) = (parent.variables() & ear.variables(), parent.variables() & kept.variables);
    let (own, theirs, carried) = (parent.places(shared), ear.places(shared), parent.places(left));
    let is_total = left == 0 && !kept.payload;
    let (mut total, may_repeat) = (0u64, matches == Matches::Multiply);
    let has_columns = is_total || parent.layout.has_columns || (may_repeat && has_repeats(&ear, &theirs, space));
    let layout = Layout { variables: members(left).collect(), has_columns };
    let mut writer = Writer::new(layout, space.block_words(1));
    with_tally(
        [Side { records: ear, places: &theirs }, Side { records: parent, places: &own }],
        0,
        space,
        &mut |tally, records, space| {
            records.each(space, |record, space| {
                let found = tally.get(record, &own);
                let factor = if may_repeat { found } else { u64::from(found > 0) };
                let weight = records.layout.weight(record).saturating_mul(factor);
                if is_total {
                    total = total.saturating_add(weight);
                } else if weight > 0 {
                    let payload = if kept.payload { records.layout.payload(record) } else { &[] };
                    writer.add(carried.iter().map(|&place| record[place]), weight, payload, space);
                }
            });
        },
    );
    if total > 0 {
        writer.add(std::iter::empty(), total, &[], space);
    }
    writer.finish(space)
}

/// False only if no two rows have the same keys. Then the parent needs no weights, which keeps a search quick.
fn has_repeats<File: SpillFile>(records: &Records<File>, places: &[usize], space: &mut Space<File>) -> bool {
    let ([place], false) = (places, records.layout.has_columns) else { return true };
    let (least, span) = records.span(*place);
    if span < records.rows || span / 8 > (16 * records.rows + 4096).min(space.memory) {
        return true;
    }
    let (mut seen, mut repeats) = (vec![0u64; span.div_ceil(64)], false);
    records.each(space, |record, _| {
        let at = record[*place].wrapping_sub(least) as usize;
        repeats |= seen[at / 64] >> (at % 64) & 1 == 1;
        seen[at / 64] |= 1 << (at % 64);
    });
    repeats
}

/// One record for each value of some variables.
pub(super) fn distinct<File: SpillFile>(
    records: Rc<Records<File>>,
    kept: Set,
    space: &mut Space<File>,
) -> Rc<Records<File>> {
    let (kept, layout) = (records.variables() & kept, records.layout.clone());
    let (places, none) = (records.places(kept), Rc::new(Records::of_blocks(layout, Vec::new())));
    let mut writer =
        Writer::new(Layout { variables: members(kept).collect(), has_columns: false }, space.block_words(1));
    with_tally([records, none].map(|records| Side { records, places: &places }), 0, space, &mut |tally, _, space| {
        tally.each(|keys| writer.copy(keys, space));
    });
    writer.finish(space)
}

/// The inputs that are left, by their places among all.
pub(super) struct Reduced<File: SpillFile> {
    pub inputs: Vec<(usize, Rc<Records<File>>)>,
    pub is_cyclic: bool,
}

/// Reduces the inputs that are there. The caller needs the payloads of the `free` ones.
pub(super) fn reduce<File: SpillFile>(mut inputs: Inputs<File>, free: Set, space: &mut Space<File>) -> Reduced<File> {
    let mut among: Set = (0..inputs.len()).filter(|&at| inputs[at].is_some()).fold(0, |set, at| set | 1 << at);
    let mut sets: Vec<Set> = inputs.iter().map(|input| input.as_deref().map_or(0, Records::variables)).collect();
    loop {
        let cost = |&(ear, parent): &(usize, usize)| {
            let [ear_rows, parent_rows] = [ear, parent].map(|at| inputs[at].as_deref().expect("an input"));
            let is_dense = dense_span(ear_rows, &ear_rows.places(sets[ear] & sets[parent]), space.memory).is_some();
            // A cross product waits until one side is a single count.
            (sets[ear] & sets[parent] == 0, ear_rows.rows * if is_dense { 1 } else { 5 } + 3 * parent_rows.rows)
        };
        let Some((ear, parent)) = ears(&sets, among).filter(|&(ear, _)| free >> ear & 1 == 0).min_by_key(cost) else {
            break;
        };
        let kept = Kept { variables: held_by(&sets, among, [ear, parent]), payload: free >> parent & 1 == 1 };
        let [own, theirs] = [parent, ear].map(|at| inputs[at].take().expect("an input"));
        inputs[parent] = Some(absorb(own, theirs, Matches::Multiply, kept, space));
        (among, sets[parent]) = (among & !(1 << ear), sets[parent] & kept.variables);
    }
    let (steps, core) = peel(&sets, among, Set::MAX);
    // A search of two inputs meets no dead end.
    let steps = if among.count_ones() > 2 { &steps[..] } else { &[] };
    for (from, to) in steps.iter().copied().chain(steps.iter().rev().map(|&(ear, parent)| (parent, ear))) {
        let (own, theirs) = (inputs[to].take().expect("an input"), inputs[from].clone().expect("an input"));
        inputs[to] = Some(absorb(own, theirs, Matches::Required, Kept::ALL, space));
    }
    let inputs = inputs.into_iter().enumerate().filter_map(|(at, input)| Some((at, input?))).collect();
    Reduced { inputs, is_cyclic: core.count_ones() > 1 }
}
