//! The worst-case optimal join of some tables, as the source of a pipeline. [`Multiway`] does the work, on words.

use super::fold::OVERFLOW;
use super::sources::{Combinations, Side};
use super::table::{Context, Table};
use crate::engine::program::{Member, Search};
use crate::engine::vector::{BATCH, Batch, Value, Vector};
use crate::evaluate::batches::Layout;
use crate::evaluate::{Fingerprints, Intake, Multiway, Set, Team};
use crate::sort::SpillFile;

/// A search pauses after about this many of its steps.
const STEPS: u64 = 1 << 17;

/// How a search is to run.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub memory: usize,
    /// See [`Multiway::explains`] and [`Multiway::may_wait`].
    pub explains: bool,
    pub may_wait: bool,
}

fn has_weights<File: SpillFile>(member: &Member, table: &Table<File::Place>, context: &Context<File>) -> bool {
    let Some(field) = member.weight else { return false };
    let mut found = false;
    context.each_batch(table, |batch| found |= batch.columns[field].words.iter().any(|&weight| weight != 1));
    found
}

/// Makes a row of a member's table a record of this layout. `None` if a key is NULL.
fn write_record<File: SpillFile>(
    record: &mut Vec<u64>,
    (batch, row): (&Batch, usize),
    member: &Member,
    layout: &Layout,
    strings: &mut Fingerprints<File>,
) -> Option<()> {
    record.clear();
    for values in &batch.columns[..member.variables.len()] {
        record.push(match values.get(row) {
            Value::Null => return None,
            Value::Word(word) => word,
            Value::Long(words) => strings.word(words),
        });
    }
    if layout.has_columns {
        let weight = member.weight.map_or(1, |field| batch.columns[field].words[row]);
        let start = record.len();
        record.extend([0, if weight as i64 == OVERFLOW { u64::MAX } else { weight }]);
        member.shown.iter().for_each(|&field| batch.columns[field].get(row).encode(record));
        record[start] = (record.len() - start - 1) as u64;
    }
    Some(())
}

/// Long keys become words by a hash. `None` if two of them get the same word with this seed.
fn take_in<File: SpillFile + 'static>(
    search: &Search,
    tables: &[Table<File::Place>],
    memory: usize,
    seed: u64,
    context: &Context<File>,
) -> Option<Intake<File>> {
    let mut intake = Intake::new(context.file.borrow().another(), memory);
    let mut strings = Fingerprints::<File>::new(seed, 62, memory / 4, &File::interrupt);
    let mut record = Vec::new();
    for (member, table) in search.members.iter().zip(tables) {
        let has_columns = !member.shown.is_empty() || has_weights(member, table, context);
        let layout = Layout { variables: member.variables.clone(), has_columns };
        intake.add_input(layout.clone(), |add| {
            context.each_batch(table, |batch| {
                for row in 0..batch.rows {
                    write_record(&mut record, (batch, row), member, &layout, &mut strings).inspect(|()| add(&record));
                }
            })
        });
    }
    if strings.are_exact() {
        return Some(intake);
    }
    intake.close();
    None
}

pub(super) fn start<File: SpillFile + 'static>(
    search: &Search,
    tables: &[Table<File::Place>],
    terms: Terms,
    team: &mut dyn Team<File>,
    context: &Context<File>,
) -> Multiway<File> {
    let intake = (0..).find_map(|seed| take_in(search, tables, terms.memory, seed, context));
    let mut join = Multiway::new(intake.expect("a seed that tells all keys apart"));
    join.explains = terms.explains;
    join.may_wait = terms.may_wait;
    join.start(search.members.iter().rfold(0, |set: Set, own| set << 1 | Set::from(!own.shown.is_empty())), team);
    join
}

/// Visits the next combinations, and says whether there may be more. It holds no more than about so many bytes of them.
pub(super) fn advance<File: SpillFile>(
    join: &mut Multiway<File>,
    search: &Search,
    memory: usize,
    team: &mut dyn Team<File>,
    context: &Context<File>,
    visit: &mut dyn FnMut(Batch),
) -> bool {
    let mut sides: Vec<Vec<Vector>> =
        search.members.iter().map(|own| vec![Vector::default(); own.shown.len()]).collect();
    let (mut weights, mut words, mut has_more) = (Vec::new(), 0, true);
    let last_step = join.steps() + STEPS;
    while has_more && weights.len() < BATCH && 8 * words <= memory && join.steps() < last_step {
        let weight = join.advance(&mut || team.claim());
        has_more = weight.is_some();
        weights.extend(weight.map(|weight| i64::try_from(weight).unwrap_or(OVERFLOW) as u64));
        for (place, side) in sides.iter_mut().filter(|side| has_more && !side.is_empty()).enumerate() {
            let payload = join.payload(place);
            words += payload.len();
            side.iter_mut().zip(Value::listed(payload)).for_each(|(values, value)| values.push(value));
        }
    }
    let count = weights.len();
    let batches: Vec<Batch> =
        sides.into_iter().chain([vec![Vector::of_words(weights)]]).map(|side| Batch::new(count, side)).collect();
    let mut combinations = Combinations { count, sides: batches.iter().map(Side::whole).collect(), host: context.host };
    combinations.filter(&search.filters);
    combinations.project(&search.sources, visit);
    has_more
}
