//! Divides a query's needs among streams, and gathers what those find into one table of groups.
//!
//! The *main* stream has a record for each group. An aggregate with DISTINCT needs one for each of its values in a group, and so has
//! another stream. But a count of one input's distinct rows stays in the main one, if no row can come into a group twice.

use super::classes::Classes;
use super::compile::{Compiler, Reader, whole_field};
use super::order::{Declined, Planner, Sizes};
use super::pairing::{Join, Part, Stream};
use super::query::{Need, Query, Term};
use super::schedule::schedule;
use super::sides::Wanted;
use crate::engine::program::{Kind, Order, Origin, Pipeline, Program, Role, Source};
use crate::evaluate::Set;

pub struct Compiled {
    pub program: Program,
    /// The inputs that it reads.
    pub inputs: Set,
    /// In calls of a simple operator: all its work, and that of storing records.
    pub work: f64,
    pub storing: f64,
    /// Whether that is sure to be about linear in the inputs.
    pub is_linear: bool,
}

/// A stream's joins, and the fields of its last table. Those of a group come first.
struct Pass {
    whole: Part,
    fields: Vec<Wanted>,
    /// For each need that it serves: its number, and how it follows from those fields.
    sources: Vec<(usize, Source)>,
}

struct Divider<'a> {
    query: &'a Query,
    classes: &'a Classes,
    sizes: &'a dyn Sizes,
}

fn as_keys(keys: &[(Term, Order)]) -> impl Iterator<Item = Wanted> {
    keys.iter().map(|(term, order)| Wanted::new(term.clone(), Role::Key(*order)))
}

impl Need {
    /// Its field in the main stream, if it can have one.
    fn in_main_stream(&self) -> Option<Wanted> {
        match self {
            Need::All(term, role) => Some(Wanted::new(term.clone(), *role)),
            Need::Distinct { .. } => None,
            Need::CountDistinct { rows, .. } => {
                Some(Wanted { term: Term::Column((*rows)?), role: Role::Sum, is_once: true })
            }
        }
    }

    fn distinct_keys(&self) -> &[(Term, Order)] {
        match self {
            Need::All(..) => &[],
            Need::Distinct { keys, .. } => keys,
            Need::CountDistinct { key, .. } => std::slice::from_ref(key),
        }
    }

    /// Its role in the table that gathers several streams. All but one of those give it NULL.
    fn gathered(&self) -> Role {
        match *self {
            Need::All(_, Role::Any) => Role::Present,
            Need::All(_, role) | Need::Distinct { role, .. } => role,
            Need::CountDistinct { .. } => Role::Sum,
        }
    }
}

impl Divider<'_> {
    fn pass(&self, own: impl Iterator<Item = Wanted>, sources: Vec<(usize, Source)>) -> Result<Pass, Declined> {
        let query = self.query;
        let fields: Vec<Wanted> = as_keys(&query.groups).chain(own).collect();
        let inputs_of = |own: &Wanted| query.inputs_of(own.term.columns());
        let needed = fields.iter().fold(0, |set, own| set | inputs_of(own));
        let block = query.pruned(&query.block, needed, fields.iter().any(Wanted::is_weighted));
        let keyed = fields.iter().filter(|own| own.role.is_key() || matches!(own.term, Term::Call(_)));
        let stream = Stream {
            query,
            classes: self.classes,
            conditions: block.all_conditions(),
            keys: keyed.flat_map(|own| own.term.columns()).copied().collect(),
            listed: fields.iter().filter(|own| own.role == Role::Each).fold(0, |set, own| set | inputs_of(own)),
        };
        let whole = Planner { stream, sizes: self.sizes }.best(&block)?;
        // Nothing is computed without a join.
        let has_calls = fields.iter().any(|own| matches!(own.term, Term::Call(_)));
        if has_calls && matches!(whole.join, Join::None) {
            Err(Declined::Untested)
        } else {
            Ok(Pass { whole, fields, sources })
        }
    }

    /// Whether the records that a row of some input meets are all of different groups.
    fn is_taken_once(&self, part: &Part, input: Set) -> bool {
        let is_group = |&column: &usize| {
            let mut plain = self.query.groups.iter().filter(|(_, order)| *order == Order::Identity);
            plain.any(|(term, _)| matches!(*term, Term::Column(own) if self.classes.of(own) == self.classes.of(column)))
        };
        let Join::Pair(sides, pairing) = &part.join else { return matches!(part.join, Join::None) };
        let own = usize::from(sides[1].inputs & input != 0);
        let are_groups = pairing.spreads[1 - own].columns.as_ref().is_some_and(|columns| columns.iter().all(is_group));
        let is_harmless = matches!(pairing.kind, Kind::Semi | Kind::Anti) || (are_groups && pairing.ranged.is_none());
        is_harmless && self.is_taken_once(&sides[own], input)
    }

    /// With as many of these needs as it can take.
    fn main_pass(&self, mut needs: Vec<(usize, Wanted)>) -> Result<Pass, Declined> {
        let sources = needs.iter().zip(self.query.groups.len()..).map(|(need, field)| (need.0, whole_field(field)));
        let pass = self.pass(needs.iter().map(|need| need.1.clone()), sources.collect())?;
        needs.retain(|(_, own)| {
            !own.is_once || self.is_taken_once(&pass.whole, self.query.inputs_of(own.term.columns()))
        });
        if needs.len() == pass.sources.len() { Ok(pass) } else { self.main_pass(needs) }
    }

    /// For all needs with these distinct keys.
    fn distinct_pass(&self, keys: &[(Term, Order)], needs: &[usize]) -> Result<Pass, Declined> {
        let key = |at: usize| whole_field(self.query.groups.len() + at);
        let source = |&number: &usize| match self.query.needs[number] {
            Need::Distinct { at, role: Role::List, .. } => (number, Source::Listed(key(at).into())),
            Need::Distinct { at, .. } => (number, key(at)),
            _ => (number, Source::Count(key(0).into())),
        };
        self.pass(as_keys(keys), needs.iter().map(source).collect())
    }

    fn passes(&self) -> Result<Vec<Pass>, Declined> {
        let needs = &self.query.needs;
        let wanted = needs.iter().enumerate().filter_map(|(number, need)| Some((number, need.in_main_stream()?)));
        let main = self.main_pass(wanted.collect());
        let is_served = |number: &usize| main.iter().flat_map(|main| &main.sources).any(|own| own.0 == *number);
        let mut left: Vec<usize> = (0..needs.len()).filter(|number| !is_served(number)).collect();
        let is_main_needed =
            left.is_empty() || left.len() < needs.len() || needs.iter().any(|own| matches!(own, Need::All(..)));
        let mut passes = if is_main_needed { vec![main?] } else { Vec::new() };
        while let Some(&first) = left.first() {
            let keys = needs[first].distinct_keys();
            let served: Vec<usize> = left.extract_if(.., |number| needs[*number].distinct_keys() == keys).collect();
            passes.push(self.distinct_pass(keys, &served)?);
        }
        Ok(passes)
    }
}

impl<'a> Compiler<'a> {
    fn new(query: &'a Query, classes: &'a Classes, passes: &[&Pass]) -> Compiler<'a> {
        let (mut inputs, mut shared) = (0, 0);
        for pass in passes {
            shared |= inputs & pass.whole.inputs;
            inputs |= pass.whole.inputs;
        }
        let (program, contents, work, storing) = Default::default();
        Compiler { query, classes, shared, program, contents, work, storing, is_linear: true }
    }

    /// Adds a stream's last table. Gives that, with the fields of the result that it has.
    fn add_stream(&mut self, pass: &Pass) -> (usize, Vec<Source>) {
        let groups = self.query.groups.len();
        let mut sources: Vec<Source> = (0..groups).map(whole_field).collect();
        sources.resize(groups + self.query.needs.len(), Source::Constant(None));
        for (need, source) in &pass.sources {
            sources[groups + need] = source.clone();
        }
        (self.table(&pass.whole, pass.fields.clone(), Reader::Scan), sources)
    }

    /// Adds the table that gathers some streams.
    fn gather(&mut self, streams: Vec<(usize, Vec<Source>)>) {
        let records = || streams.iter().map(|&(table, _)| self.program.tables[table].records);
        let sizes = [records().sum(), records().fold(f64::INFINITY, f64::min)];
        let needs = self.query.needs.iter().map(|need| Wanted::new(Term::One, need.gathered()));
        let fields = as_keys(&self.query.groups).chain(needs).collect();
        self.add(Pipeline { origin: Origin::Tables(streams), probes: Vec::new() }, fields, Reader::Scan, sizes);
    }

    fn finish(mut self) -> Compiled {
        schedule(&mut self);
        let inputs = self.program.tables.iter().filter_map(|table| table.pipeline.input());
        let inputs = inputs.fold(0, |set, input| set | 1 << input);
        Compiled { program: self.program, inputs, work: self.work, storing: self.storing, is_linear: self.is_linear }
    }
}

/// Readies a query, and chooses the joins of its streams.
fn divide(query: &mut Query, sizes: &dyn Sizes) -> Result<(Classes, Vec<Pass>), Declined> {
    let block = std::mem::take(&mut query.block);
    query.block = query.nest(block);
    query.join_sets();
    let classes = Classes::take_from(query);
    if query.conditions.len() > Set::BITS as usize {
        return Err(Declined::TooLarge);
    }
    let passes = Divider { query, classes: &classes, sizes }.passes()?;
    Ok((classes, passes))
}

fn compile_whole(mut query: Query, sizes: &dyn Sizes) -> Result<Compiled, Declined> {
    let (classes, passes) = divide(&mut query, sizes)?;
    let mut compiler = Compiler::new(&query, &classes, &Vec::from_iter(&passes));
    let streams = passes.iter().map(|pass| compiler.add_stream(pass)).collect();
    if passes.len() > 1 || passes[0].fields[query.groups.len()..].iter().any(|own| own.role.is_key()) {
        compiler.gather(streams);
    }
    Ok(compiler.finish())
}

/// Takes the sums of one query from those of another. Each has only its main stream.
fn compile_difference([mut all, mut matched]: [Query; 2], sizes: &dyn Sizes) -> Result<Compiled, Declined> {
    let (classes, passes) = divide(&mut all, sizes)?;
    let (their_classes, their_passes) = divide(&mut matched, sizes)?;
    let mut compiler = Compiler::new(&all, &classes, &[&passes[0], &their_passes[0]]);
    let added = compiler.add_stream(&passes[0]);
    let own_tables = compiler.contents.len();
    let mut compiler = Compiler { query: &matched, classes: &their_classes, ..compiler };
    let (table, mut sources) = compiler.add_stream(&their_passes[0]);
    // These lack rows that count, so their keys filter nothing.
    compiler.contents[own_tables..].fill(Vec::new());
    for (source, need) in
        sources[all.groups.len()..].iter_mut().zip(&all.needs).filter(|(_, need)| need.gathered().is_sum())
    {
        *source = Source::Times(need.gathered(), [source.clone(), Source::Constant(Some(-1i64 as u64))].into());
    }
    let mut compiler = Compiler { query: &all, classes: &classes, ..compiler };
    compiler.gather(vec![added, (table, sources)]);
    compiler.program.drops_empty_groups = !all.groups.is_empty();
    Ok(compiler.finish())
}

pub fn compile(query: Query, sizes: &dyn Sizes) -> Result<Compiled, Declined> {
    let difference = query.as_difference().and_then(|both| compile_difference(both, sizes).ok());
    let whole = compile_whole(query, sizes)?;
    Ok(difference.filter(|own| !whole.is_linear && own.work < whole.work).unwrap_or(whole))
}
