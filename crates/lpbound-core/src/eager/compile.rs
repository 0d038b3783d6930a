//! From a query to its program: the fields that each table needs, and what building them all costs.

use super::order::{Pairing, Part, Search, Sizes};
use super::program::{Comparison, Field, Kind, Order, Origin, Program, Role, Source, Step, Table};
use super::query::{Need, Query, Stream, Term};
use crate::evaluate::{Set, members};

/// Work is in calls of a simple operator. That of adding a record to a table and finding its equal, and more for each word,
const ADDING: f64 = 1.5;
const ADDING_A_WORD: f64 = 0.1;
/// of sorting, writing and reading one that has no equal,
const SORTING: f64 = 4.0;
const SORTING_A_WORD: f64 = 0.25;
/// of setting up a table,
const SETTING_UP: f64 = 200.0;
/// of one of the host's expressions, and of finding and combining a range of records.
const CALLING: f64 = 3.0;
const RANGING: f64 = 8.0;

pub struct Compiled {
    pub program: Program,
    /// The inputs that it reads, and the conditions that it tests.
    pub inputs: Set,
    pub conditions: Set,
    pub work: f64,
    /// Whether that is sure to be linear in the inputs, but for sorting.
    pub is_linear: bool,
}

/// A field, before it is known where it comes from.
#[derive(Clone, PartialEq)]
struct Wanted {
    need: Need,
    /// See [`Stream::summed_once`].
    is_summed_once: bool,
}

const WEIGHT: Wanted = Wanted { need: Need { term: Term::One, role: Role::Sum }, is_summed_once: false };

fn field(column: usize, role: Role) -> Wanted {
    Wanted { need: Need { term: Term::Column(column), role }, is_summed_once: false }
}

fn key(column: usize, order: Order) -> Wanted {
    field(column, Role::Key(order))
}

/// The place of a field, which is added if it is missing.
fn place(fields: &mut Vec<Wanted>, wanted: Wanted) -> usize {
    fields.iter().position(|own| *own == wanted).unwrap_or_else(|| {
        fields.push(wanted);
        fields.len() - 1
    })
}

/// The fields of a step's two tables, as they are gathered.
struct Sides<'a> {
    query: &'a Query,
    left_inputs: Set,
    fields: [Vec<Wanted>; 2],
}

impl Sides<'_> {
    fn source(&mut self, wanted: Wanted) -> Source {
        match &wanted.need.term {
            Term::Call(call) => {
                let arguments = call.columns.iter().map(|&column| self.source(key(column, Order::Identity)));
                Source::Call(call.expression, arguments.collect())
            }
            term if self.query.inputs_of(term.columns()) & !self.left_inputs == 0 => {
                Source::Left(place(&mut self.fields[0], wanted))
            }
            _ => Source::Right(place(&mut self.fields[1], wanted)),
        }
    }

    /// Makes the column that has to be in a range the last key on the right, and gives the fields of its limits.
    fn range(&mut self, pairing: &Pairing) -> Vec<(Comparison, usize)> {
        let Some((column, order)) = pairing.ranged else { return Vec::new() };
        self.fields[1].push(key(column, order));
        pairing
            .range
            .iter()
            .map(|&(comparison, limit)| (comparison, place(&mut self.fields[0], key(limit, order))))
            .collect()
    }

    /// If it matters only whether some record is beyond one limit, the least or the greatest value says so. Likewise of the
    /// limits, unless a record without a match matters too.
    fn by_extremes(&mut self, pairing: &Pairing) -> Option<Source> {
        let ((column, order), &[(comparison, limit)]) = (pairing.ranged?, &pairing.range[..]) else { return None };
        let has_only_keys = |side: &[Wanted]| side.iter().all(|own| own.need.role.is_key());
        let role = comparison.likeliest(order).filter(|_| has_only_keys(&self.fields[1]))?;
        let right = place(&mut self.fields[1], field(column, role));
        let is_reduced = has_only_keys(&self.fields[0]) && matches!(pairing.kind, Kind::Inner | Kind::Semi);
        let role = comparison.mirrored().likeliest(order).filter(|_| is_reduced).unwrap_or(Role::Key(order));
        Some(Source::Comparison { right, comparison, left: place(&mut self.fields[0], field(limit, role)), order })
    }

    fn tests(&mut self, conditions: &[usize]) -> Vec<Source> {
        let test = |at: usize| Need { term: self.query.conditions[at].test.clone(), role: Role::Key(Order::Identity) };
        let tests: Vec<Need> = conditions.iter().copied().map(test).collect();
        tests.into_iter().map(|need| self.source(Wanted { need, is_summed_once: false })).collect()
    }
}

struct Compiler<'a> {
    query: &'a Query,
    sizes: &'a dyn Sizes,
    compiled: Compiled,
}

impl Compiler<'_> {
    fn field(&self, wanted: &Wanted, is_joined: bool) -> Field {
        let columns = &self.query.columns;
        // In a join, records with the same key of that input have the same sum, or else zero.
        let role = if wanted.is_summed_once && is_joined { Role::Greatest(Order::Identity) } else { wanted.need.role };
        match wanted.need.term {
            Term::One => Field { role, is_long: false, column: None },
            Term::Call(ref call) => Field { role, is_long: call.is_long, column: None },
            Term::Column(at) => {
                let input = columns[at].input;
                let place = columns[..at].iter().filter(|column| column.input == input).count();
                Field { role, is_long: columns[at].is_long, column: Some((input, place)) }
            }
        }
    }

    fn step(&mut self, sides: &[Part; 2], pairing: &Pairing, fields: &[Wanted]) -> Option<Step> {
        let keys = |side: usize| pairing.equal.iter().map(|(columns, order)| key(columns[side], *order)).collect();
        let mut both = Sides { query: self.query, left_inputs: sides[0].inputs, fields: [keys(0), keys(1)] };
        let sources: Vec<Source> = fields.iter().map(|wanted| both.source(wanted.clone())).collect();
        let (mut conditions, filters) = (both.tests(&pairing.conditions), both.tests(&pairing.filters));
        if fields.contains(&WEIGHT) && matches!(pairing.kind, Kind::Inner | Kind::Left) {
            place(&mut both.fields[1], WEIGHT);
        }
        let range = match both.by_extremes(pairing) {
            Some(comparison) => {
                conditions.insert(0, comparison);
                Vec::new()
            }
            None => both.range(pairing),
        };
        let [left, right] = both.fields;
        let calls = sources.iter().chain(&conditions).chain(&filters).filter(|own| matches!(own, Source::Call(..)));
        self.compiled.work += pairing.pairs * (CALLING * calls.count() as f64 + RANGING * range.len() as f64);
        self.compiled.is_linear &= pairing.is_linear;
        let tables = [self.table(&sides[0], left)?, self.table(&sides[1], right)?];
        Some(Step { tables, kind: pairing.kind, equal: pairing.equal.len(), range, conditions, filters, sources })
    }

    /// Adds the table of a part, after all that it joins. `None` if it would have to compute a term without a join.
    fn table(&mut self, part: &Part, wanted: Vec<Wanted>) -> Option<usize> {
        let (origin, added) = match &part.join {
            Some((sides, pairing)) => (Origin::Step(self.step(sides, pairing, &wanted)?), pairing.pairs),
            None if wanted.iter().any(|own| matches!(own.need.term, Term::Call(_))) => return None,
            None => {
                let input = part.inputs.trailing_zeros() as usize;
                (Origin::Input(input), self.sizes.rows(input))
            }
        };
        let long =
            wanted.iter().flat_map(|own| own.need.term.columns()).map(|&column| self.query.columns[column].words);
        let words = long.sum::<f64>() + 2.0;
        let numerics = wanted.iter().filter(|own| own.need.role == Role::NumericSum).count() as f64;
        self.compiled.work += added * (ADDING + ADDING_A_WORD * words + CALLING * numerics);
        self.compiled.work += SETTING_UP + part.records * (SORTING + SORTING_A_WORD * words);
        let fields = wanted.iter().map(|own| self.field(own, part.join.is_some())).collect();
        let tables = &mut self.compiled.program.tables;
        tables.push(Table { fields, weight: wanted.iter().position(|own| *own == WEIGHT), origin });
        Some(tables.len() - 1)
    }

    fn add_stream(&mut self, stream: &Stream) -> Option<()> {
        let query = self.query;
        let groups = query.groups.iter().map(|(term, order)| Need { term: term.clone(), role: Role::Key(*order) });
        let needs = groups.chain(stream.needs.iter().cloned());
        let mut fields: Vec<Wanted> = needs.map(|need| Wanted { need, is_summed_once: false }).collect();
        let is_counted = fields.iter().any(|own| own.need.role.is_sum());
        let once = |column: usize| Wanted { is_summed_once: true, ..field(column, Role::Sum) };
        fields.extend(stream.summed_once.map(once));
        if is_counted {
            place(&mut fields, WEIGHT);
        }
        let needed = fields.iter().fold(0, |set, own| set | query.inputs_of(own.need.term.columns()));
        let block = query.pruned(&query.block, needed, is_counted);
        let conditions = block.all_conditions();
        let keyed = fields.iter().filter(|own| own.need.role.is_key() || matches!(own.need.term, Term::Call(_)));
        let mut keys: Vec<usize> = keyed.flat_map(|own| own.need.term.columns()).copied().collect();
        if let Some(summed) = stream.summed_once {
            // Rows that agree in all that the join reads of them are in the same groups. So each such set is kept apart to the end.
            let tested = members(conditions).flat_map(|at| query.conditions[at].test.columns());
            let mut own: Vec<usize> = tested.chain(&keys).copied().collect();
            own.retain(|&column| query.columns[column].input == query.columns[summed].input);
            own.iter().for_each(|&column| _ = place(&mut fields, key(column, Order::Identity)));
            keys.extend(own);
        }
        let whole = Search { query, sizes: self.sizes, conditions, keys }.best(&block)?;
        let last = self.table(&whole, fields)?;
        self.compiled.program.streams.push(last);
        self.compiled.inputs |= whole.inputs;
        self.compiled.conditions |= conditions;
        Some(())
    }
}

/// `None` if the query has a form that no program takes.
pub fn compile(mut query: Query, sizes: &dyn Sizes) -> Option<Compiled> {
    let block = std::mem::take(&mut query.block);
    query.block = query.nest(block);
    let program = Program { tables: Vec::new(), streams: Vec::new(), group_fields: query.groups.len() };
    let compiled = Compiled { program, inputs: 0, conditions: 0, work: 0.0, is_linear: true };
    let mut compiler = Compiler { query: &query, sizes, compiled };
    query.streams.iter().try_for_each(|stream| compiler.add_stream(stream))?;
    Some(compiler.compiled)
}
