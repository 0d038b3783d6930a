//! Makes the tables and pipelines of a tree of joins, and adds up their work.

use super::classes::Classes;
use super::pairing::{Join, Pairing, Part};
use super::query::{Query, Term};
use super::sides::{Side, Sides, WEIGHT, Wanted, place};
use crate::engine::program::*;
use crate::evaluate::{Set, members};

/// Work is in calls of a simple operator. That of adding a row to a table, and more for each word,
const ADDING: f64 = 0.7;
const ADDING_A_WORD: f64 = 0.15;
/// of storing a new record and reading it again,
const STORING: f64 = 1.5;
const STORING_A_WORD: f64 = 0.4;
/// of setting up a table,
const SETTING_UP: f64 = 200.0;
/// of finding a row's matches, and of passing on a field of a pair,
const PROBING: f64 = 0.5;
const PASSING: f64 = 0.2;
/// of one of the host's expressions, and of finding and combining a range of records,
const CALLING: f64 = 2.0;
const RANGING: f64 = 8.0;
/// and in a search, of taking in a record, and of a combination that is counted or given.
const INDEXING: f64 = 10.0;
const COUNTING: f64 = 0.25;
const LISTING: f64 = 4.0;

/// Beside an input with this many times its rows, storing one first takes no time to speak of.
const SMALL: f64 = 16.0;

/// What reads a table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    Scan,
    /// By so many fields.
    Probe(usize),
    /// One that needs no columns, and so gains nothing by their being grouped.
    Count,
}

pub(super) struct Compiler<'a> {
    pub query: &'a Query,
    pub classes: &'a Classes,
    /// The inputs that several streams need. Each is read once, into tables.
    pub shared: Set,
    pub program: Program,
    /// For each table, the fields that may filter later scans.
    pub contents: Vec<Vec<Wanted>>,
    /// In calls of a simple operator: all its work, and that of storing records.
    pub work: f64,
    pub storing: f64,
    /// Whether that is sure to be about linear in the inputs.
    pub is_linear: bool,
}

pub(super) fn whole_field(field: usize) -> Source {
    Source::Field { side: 0, field }
}

/// If it matters only whether some record is beyond one limit, the least or the greatest value says so. Likewise of the
/// limits, unless a record without a match matters too.
fn by_extremes(both: &mut Sides, pairing: &Pairing) -> Option<Source> {
    let ((column, order), &[(comparison, limit)]) = (pairing.ranged?, &pairing.range[..]) else { return None };
    let has_only_keys = |side: &Side| side.fields.iter().all(|own| own.role.is_key());
    let role = comparison.likeliest(order).filter(|_| has_only_keys(&both.sides[1]))?;
    let right = both.field(1, Wanted::new(Term::Column(column), role));
    let is_reduced = has_only_keys(&both.sides[0]) && matches!(pairing.kind, Kind::Inner | Kind::Semi);
    let role = comparison.mirrored().likeliest(order).filter(|_| is_reduced).unwrap_or(Role::Key(order));
    let left = both.field(0, Wanted::new(Term::Column(limit), role));
    Some(Source::Comparison(comparison, order, [right, left].into()))
}

/// Makes the column that has to be in a range the last field on the right, and gives the fields of its limits.
fn by_range(both: &mut Sides, pairing: &Pairing) -> Vec<(Comparison, usize)> {
    let Some((column, order)) = pairing.ranged else { return Vec::new() };
    both.sides[1].fields.push(Wanted::key(column, order));
    let limits = pairing.range.iter();
    limits
        .map(|&(comparison, limit)| (comparison, place(&mut both.sides[0].fields, Wanted::key(limit, order))))
        .collect()
}

fn calls(source: &Source) -> f64 {
    match source {
        Source::Call(..) => 1.0,
        Source::Times(role, factors) => calls(&factors[0]) + f64::from(*role == Role::NumericSum),
        _ => 0.0,
    }
}

impl Compiler<'_> {
    fn scan(&mut self, input: usize, wanted: &[Wanted]) -> Pipeline {
        let mut source = |own: &Wanted| {
            let Term::Column(column) = own.term else { return Source::Constant(Some(1)) };
            let place = self.query.place_of(column);
            if own.role.is_key() && !self.program.compared.contains(&place) {
                self.program.compared.push(place);
            }
            whole_field(place.1)
        };
        Pipeline { origin: Origin::Input(input, wanted.iter().map(&mut source).collect()), probes: Vec::new() }
    }

    /// Whether the left side of a join is better stored, since it can then be read together with the right one.
    fn spares_a_scan(&self, left: &Part, right: &Part) -> bool {
        let inputs = &self.query.inputs;
        let tables = |part: &Part| members(part.inputs).filter_map(|input| inputs[input].table);
        let readers = |table: u32| inputs.iter().filter(|input| input.table == Some(table)).count();
        let mut common = tables(left).filter(|&table| tables(right).any(|other| other == table));
        common.any(|table| readers(table) > 2 || 2.0 * left.records < left.flow)
    }

    /// Whether the left side of a join passes through it without being stored.
    fn streams_left(&self, [left, right]: &[Part; 2], pairing: &Pairing, on_the_right: &[Wanted]) -> bool {
        // Rows that grouping would combine would each take such a sum.
        let repeats_sums = on_the_right.iter().any(|own| own.is_once) && !pairing.spreads[0].is_distinct;
        let inputs = &self.query.inputs;
        let is_stored_first = matches!(left.join, Join::None) && {
            // The keys of a small input can then filter the large ones.
            let own = &inputs[left.inputs.trailing_zeros() as usize];
            let least = own.rows * if own.is_filtered { 1.0 } else { SMALL };
            let is_small = members(right.inputs).any(|other| inputs[other].rows > least);
            is_small || left.inputs & self.shared != 0
        };
        pairing.streams_left && !repeats_sums && !is_stored_first && !self.spares_a_scan(left, right)
    }

    fn pair(&mut self, parts: &[Part; 2], pairing: &Pairing, wanted: &[Wanted]) -> Pipeline {
        let multiplies = [true, matches!(pairing.kind, Kind::Inner | Kind::Left)];
        let side = |at: usize| {
            let has_weights = multiplies[at] && !pairing.spreads[at].is_unique;
            Side { inputs: parts[at].inputs, fields: Vec::new(), has_weights }
        };
        let mut both = Sides { query: self.query, classes: self.classes, sides: vec![side(0), side(1)] };
        let mut keys = Vec::new();
        for &([left, right], order) in &pairing.equal {
            keys.push(place(&mut both.sides[0].fields, Wanted::key(left, order)));
            both.sides[1].fields.push(Wanted::key(right, order));
        }
        let sources: Vec<Source> = wanted.iter().map(|own| both.source(own)).collect();
        let mut conditions = both.tests(&pairing.conditions);
        let filters = both.tests(&pairing.filters);
        let extremes = by_extremes(&mut both, pairing);
        let range = if extremes.is_some() { Vec::new() } else { by_range(&mut both, pairing) };
        conditions.splice(..0, extremes);

        let [left, right] = [0, 1].map(|at| std::mem::take(&mut both.sides[at].fields));
        let is_streamed = self.streams_left(parts, pairing, &right);
        let table = self.table(&parts[1], right, Reader::Probe(keys.len()));
        let mut pipeline = if is_streamed { self.pipeline(&parts[0], &left) } else { self.stored(&parts[0], left) };

        let probing = if is_streamed { parts[0].flow } else { parts[0].records };
        let calls: f64 = sources.iter().chain(&conditions).chain(&filters).map(calls).sum();
        let for_each = PASSING * sources.len() as f64 + CALLING * calls + RANGING * range.len() as f64;
        self.work += PROBING * probing + for_each * pairing.pairs.max(probing);
        self.is_linear &= pairing.is_linear;
        pipeline.probes.push(Probe { table, kind: pairing.kind, keys, range, conditions, filters, sources });
        pipeline
    }

    /// A part's table in a search. `shown` are the fields of its side, and `classes` those that are variables.
    fn member(&mut self, part: &Part, shown: Vec<Wanted>, classes: &[usize], is_counted: bool) -> Member {
        let own: Vec<usize> = self.classes.between(part.inputs, !part.inputs).collect();
        let variables: Vec<usize> = (0..classes.len()).filter(|&at| own.contains(&classes[at])).collect();
        let key = |&at: &usize| Wanted::key(self.classes.within(classes[at], part.inputs), Order::Identity);
        let mut fields: Vec<Wanted> = variables.iter().map(key).collect();
        let reader = if shown.is_empty() && matches!(part.join, Join::None) { Reader::Count } else { Reader::Scan };
        let weight = (is_counted && shown.is_empty() && reader == Reader::Scan).then(|| place(&mut fields, WEIGHT));
        let shown = shown.into_iter().map(|wanted| place(&mut fields, wanted)).collect();
        self.work += INDEXING * part.records;
        Member { table: self.table(part, fields, reader), variables, weight, shown }
    }

    fn search(&mut self, whole: &Part, parts: &[Part], conditions: &[usize], wanted: &[Wanted]) -> Pipeline {
        let columns = wanted.iter().flat_map(|own| own.term.columns());
        let needed = columns.fold(self.query.tested_by(conditions), |set, &own| set | self.query.inputs_of(&[own]));
        let side =
            |part: &Part| Side { inputs: part.inputs, fields: Vec::new(), has_weights: part.inputs & needed != 0 };
        let counted = Side { inputs: 0, fields: Vec::new(), has_weights: true };
        let sides = parts.iter().map(side).chain([counted]).collect();
        let mut all = Sides { query: self.query, classes: self.classes, sides };
        let sources = wanted.iter().map(|own| all.source(own)).collect();
        let filters = all.tests(conditions);

        let shared = |part: &Part| self.classes.between(part.inputs, whole.inputs & !part.inputs);
        let mut classes: Vec<usize> = parts.iter().flat_map(shared).collect();
        classes.sort_unstable();
        classes.dedup();
        let is_counted = wanted.iter().any(Wanted::is_weighted);
        let sides = parts.iter().zip(all.sides);
        let members = sides.map(|(part, side)| self.member(part, side.fields, &classes, is_counted)).collect();
        self.work += COUNTING * whole.flow + LISTING * Self::given(whole, needed);
        self.is_linear = false;
        Pipeline { origin: Origin::Search(Search { members, filters, sources }), probes: Vec::new() }
    }

    /// An estimate of the rows that a part's pipeline gives, where only some inputs' columns are `needed`.
    fn given(part: &Part, needed: Set) -> f64 {
        let Join::Search(parts, _) = &part.join else { return part.flow };
        let shown = parts.iter().filter(|own| own.inputs & needed != 0);
        shown.map(|own| own.records).product::<f64>().min(part.flow)
    }

    fn pipeline(&mut self, part: &Part, wanted: &[Wanted]) -> Pipeline {
        match &part.join {
            Join::None if part.inputs & self.query.sets != 0 => self.distinct_rows(part, wanted),
            Join::None => self.scan(part.inputs.trailing_zeros() as usize, wanted),
            Join::Pair(parts, pairing) => self.pair(parts, pairing, wanted),
            Join::Search(parts, conditions) => self.search(part, parts, conditions, wanted),
        }
    }

    /// A pipeline that gives each distinct row of an input once. All its columns are wanted as keys.
    fn distinct_rows(&mut self, part: &Part, wanted: &[Wanted]) -> Pipeline {
        let keys: Vec<Wanted> = wanted.iter().filter(|own| own.role.is_key()).cloned().collect();
        let source =
            |own: &Wanted| keys.iter().position(|key| key == own).map_or(Source::Constant(Some(1)), whole_field);
        let sources = wanted.iter().map(source).collect();
        let scan = self.scan(part.inputs.trailing_zeros() as usize, &keys);
        let table = self.add(scan, keys, Reader::Scan, [part.flow, part.records]);
        Pipeline { origin: Origin::Tables(vec![(table, sources)]), probes: Vec::new() }
    }

    /// A pipeline that scans a part's table.
    fn stored(&mut self, part: &Part, wanted: Vec<Wanted>) -> Pipeline {
        let sources = (0..wanted.len()).map(whole_field).collect();
        Pipeline { origin: Origin::Tables(vec![(self.table(part, wanted, Reader::Scan), sources)]), probes: Vec::new() }
    }

    /// Adds the table of a part, after all that it reads.
    pub fn table(&mut self, part: &Part, wanted: Vec<Wanted>, reader: Reader) -> usize {
        let pipeline = self.pipeline(part, &wanted);
        let needed = wanted.iter().fold(0, |set, own| set | self.query.inputs_of(own.term.columns()));
        self.add(pipeline, wanted, reader, [Self::given(part, needed), part.records])
    }

    /// Adds a table that gets so many rows and keeps so many records, unless there is one like it.
    pub fn add(&mut self, pipeline: Pipeline, wanted: Vec<Wanted>, reader: Reader, [rows, records]: [f64; 2]) -> usize {
        let column =
            |own: &Wanted| if let Term::Column(column) = own.term { Some(self.query.place_of(column)) } else { None };
        let table = Table {
            pipeline,
            fields: wanted.iter().map(|own| Field { role: own.role, column: column(own) }).collect(),
            is_grouped: reader != Reader::Count && wanted.iter().all(|own| own.role != Role::Each),
            probed_by: if let Reader::Probe(keys) = reader { Some(keys) } else { None },
            records,
        };
        if let Some(known) = self.program.tables.iter().position(|known| *known == table) {
            return known;
        }
        let width = |own: &Wanted| own.term.columns().first().map_or(1.0, |&column| self.query.columns[column].words);
        let words: f64 = wanted.iter().map(width).sum();
        let numerics = wanted.iter().filter(|own| own.role == Role::NumericSum).count() as f64;
        self.work += rows * (ADDING + ADDING_A_WORD * words + 4.0 * CALLING * numerics);
        let storing = records * (STORING + STORING_A_WORD * words);
        self.work += SETTING_UP + storing;
        self.storing += storing;
        self.program.tables.push(table);
        self.contents.push(wanted);
        self.program.tables.len() - 1
    }
}
