//! The engine gives what nested loops over all rows give: for random joins, in any amount of memory, and wherever it is stopped.

mod spill;

use fastrand::Rng;
use lpbound_core::engine::*;
use std::cell::Cell as Counter;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

const COLUMNS: usize = 4;
const COMPARISONS: [Comparison; 6] = [
    Comparison::Equal,
    Comparison::Less,
    Comparison::AtMost,
    Comparison::AtLeast,
    Comparison::Greater,
    Comparison::Unequal,
];

type Cell = Option<i64>;

/// Inputs whose first two columns are random, whose third is a key, and whose last is one.
struct Tables {
    rows: Vec<Vec<[Cell; COLUMNS]>>,
    /// The checks for an interrupt until one comes.
    patience: Counter<u64>,
}

/// The expressions are the comparisons, and then one that holds for NULL too.
fn holds(expression: usize, a: Cell, b: Cell) -> bool {
    let ordering = a.zip(b).map(|(a, b)| a.cmp(&b));
    let tests = [Ordering::is_eq, Ordering::is_lt, Ordering::is_le, Ordering::is_ge, Ordering::is_gt, Ordering::is_ne];
    tests.get(expression).map_or(a.is_none() || b > Some(0), |&test| ordering.is_some_and(test))
}

fn cell(value: Value) -> Cell {
    if let Value::Word(word) = value { Some(word as i64) } else { None }
}

impl Host for Tables {
    fn on_nulls(&self, _: usize, _: usize) -> Vector {
        Vector::constant(None, 1)
    }

    fn call(&self, expression: usize, arguments: &Batch) -> Vector {
        let argument = |at: usize, row: usize| cell(arguments.columns[at].get(row));
        Vector::of_words(
            (0..arguments.rows).map(|row| holds(expression, argument(0, row), argument(1, row)).into()).collect(),
        )
    }

    fn compare(&self, _: usize, a: Value, b: Value) -> Ordering {
        cell(a).cmp(&cell(b))
    }

    fn hash(&self, _: usize, value: Value) -> u64 {
        cell(value).unwrap() as u64 % 50
    }

    fn add(&self, _: &[u64], _: &[u64], _: &mut Vec<u64>) {
        unreachable!("no column is long")
    }

    fn multiply(&self, _: &[u64], _: i64, _: &mut Vec<u64>) {
        unreachable!("no column is long")
    }

    fn interrupt(&self) {
        if self.patience.replace(self.patience.get().wrapping_sub(1)) == 0 {
            resume_unwind(Box::new("cancelled"));
        }
    }
}

impl Inputs for &Tables {
    fn read(&mut self, scans: &mut [Scan], place: u64, visit: &mut dyn FnMut(&mut Scan, Batch)) -> Option<u64> {
        let mut has_more = false;
        for scan in scans {
            let rows = self.rows[scan.input].chunks(5).nth(place as usize).unwrap_or_default();
            let mut columns = vec![Vector::default(); COLUMNS];
            for (values, cell) in rows.iter().flat_map(|row| row.iter().enumerate()) {
                columns[values].push(cell.map_or(Value::Null, |own| Value::Word(own as u64)));
            }
            has_more |= !rows.is_empty();
            visit(scan, Batch::new(rows.len(), columns));
        }
        has_more.then_some(place + 1)
    }

    fn can_resume(&self, scans: &[Scan]) -> bool {
        scans[0].input != 1
    }

    fn is_partial(&self, _: usize) -> bool {
        false
    }
}

impl Sizes for Tables {
    fn rows(&self, _: u64) -> f64 {
        f64::INFINITY
    }

    fn pairs(&self, left: u64, right: u64) -> f64 {
        // Statistics may be wrong.
        if (left + 3 * right).is_multiple_of(7) { 1.0 } else { f64::INFINITY }
    }
}

impl Tables {
    /// The records of a query's result. It is cancelled at some points on the way.
    fn evaluate(&self, query: &Query, memory: usize, rng: &mut Rng) -> Vec<Vec<Cell>> {
        let program = &compile(query.clone(), self).unwrap().program;
        SEARCHES.set(SEARCHES.get() + usize::from(program.searches()));
        let mut evaluation = Evaluation::new(program, memory, spill::File::default());
        let mut cancellations = rng.usize(..4);
        loop {
            self.patience.set(if cancellations > 0 { rng.u64(..60) } else { u64::MAX });
            let (inputs, team) = (&mut { self }, &mut || true);
            let mut means = Means { program, host: self, inputs, team, explains: false, is_read_whole: true };
            let mut records = Vec::new();
            let run = || loop {
                match evaluation.step(&mut means) {
                    Step::Rows(batch) => records.extend(
                        (0..batch.rows).map(|row| batch.columns.iter().map(|own| cell(own.get(row))).collect()),
                    ),
                    Step::End => return,
                    _ => {}
                }
            };
            match catch_unwind(AssertUnwindSafe(run)) {
                Ok(()) => return records,
                Err(cause) if cause.is::<&str>() && self.patience.get() == u64::MAX => evaluation.resume(),
                Err(cause) => resume_unwind(cause),
            }
            cancellations -= 1;
        }
    }
}

thread_local!(static SEARCHES: Counter<usize> = const { Counter::new(0) });

fn any_column(rng: &mut Rng, inputs: &[usize]) -> usize {
    COLUMNS * inputs[rng.usize(..inputs.len())] + rng.usize(..5) / 2
}

fn add_condition(query: &mut Query, expression: usize, columns: [usize; 2], order: Order) -> usize {
    let comparison = COMPARISONS.get(expression).map(|&comparison| (comparison, order));
    let strict = if comparison.is_some() { query.inputs_of(&columns) } else { 0 };
    let test = Term::Call(Call { expression, columns: columns.to_vec() });
    query.conditions.push(Condition { test, comparison, strict });
    query.conditions.len() - 1
}

/// A block of some inputs, and those of them that can be seen above it.
fn random_block(rng: &mut Rng, query: &mut Query, inputs: &[usize]) -> (Block, Vec<usize>) {
    if let [only] = *inputs {
        return (Block { inputs: 1 << only, ..Block::default() }, vec![only]);
    }
    let (left, right) = inputs.split_at(inputs.len() - rng.usize(1..inputs.len()).min(rng.usize(1..3)));
    let ((mut block, mut visible), (right, theirs)) = (random_block(rng, query, left), random_block(rng, query, right));
    let mut conditions = Vec::new();
    for expression in [0, rng.usize(..7) * rng.usize(..2), rng.usize(..7)].into_iter().take(rng.usize(1..4)) {
        let mut columns = [any_column(rng, &visible), any_column(rng, &theirs)];
        rng.shuffle(&mut columns);
        conditions.push(add_condition(query, expression, columns, [Order::Identity, Order::By(0)][rng.usize(..5) / 4]));
    }
    let kinds = [Kind::Inner, Kind::Inner, Kind::Inner, Kind::Left, Kind::Left, Kind::Left, Kind::Semi, Kind::Anti];
    let kind = kinds[rng.usize(..kinds.len())];
    if kind == Kind::Inner {
        block.inputs |= right.inputs;
        block.specials.extend(right.specials);
        block.conditions.extend(right.conditions.into_iter().chain(conditions));
    } else {
        block.specials.push(Special { kind, right, conditions });
    }
    if matches!(kind, Kind::Inner | Kind::Left) {
        if rng.usize(..6) == 0 {
            let columns = [any_column(rng, &theirs), any_column(rng, &visible)];
            block.conditions.push(add_condition(query, 6, columns, Order::Identity));
        }
        visible.extend(theirs);
    }
    (block, visible)
}

/// For each input, the number of its row.
type Joined = Vec<Option<usize>>;

impl Tables {
    fn get(&self, row: &Joined, column: usize) -> Cell {
        self.rows[column / COLUMNS][row[column / COLUMNS]?][column % COLUMNS]
    }

    fn passes(&self, query: &Query, conditions: &[usize], row: &Joined) -> bool {
        conditions.iter().all(|&at| match &query.conditions[at].test {
            Term::Call(call) => holds(call.expression, self.get(row, call.columns[0]), self.get(row, call.columns[1])),
            _ => unreachable!(),
        })
    }

    fn join(&self, query: &Query, block: &Block) -> Vec<Joined> {
        let mut rows = vec![vec![None; self.rows.len()]];
        for input in (0..self.rows.len()).filter(|input| block.inputs >> input & 1 == 1) {
            let with = |row: &Joined, at: usize| [&row[..input], &[Some(at)], &row[input + 1..]].concat();
            rows = rows.iter().flat_map(|row| (0..self.rows[input].len()).map(move |at| with(row, at))).collect();
        }
        for special in &block.specials {
            let right = self.join(query, &special.right);
            let extend = |row: Joined| {
                let pairs = right.iter().map(|other| row.iter().zip(other).map(|(a, b)| a.or(*b)).collect());
                let matches: Vec<Joined> = pairs.filter(|pair| self.passes(query, &special.conditions, pair)).collect();
                match (special.kind, matches.is_empty()) {
                    (Kind::Left, false) => matches,
                    (Kind::Semi, true) | (Kind::Anti, false) => Vec::new(),
                    _ => vec![row],
                }
            };
            rows = rows.into_iter().flat_map(extend).collect();
        }
        rows.retain(|row| self.passes(query, &block.conditions, row));
        rows
    }
}

/// Checks the rows of a join; and its groups, with a count, a sum, a maximum, and counts of distinct values and of one input's rows.
fn check(rng: &mut Rng, sizes: &[usize], values: [i64; 2], memory: usize) {
    let stride = [1, 1 << 40][rng.usize(..2)];
    let mut random_row = |key: usize| {
        let [a, b] = [0, 1].map(|at| Some(stride * rng.i64(-1..values[at] - 1)).filter(|_| rng.usize(..9) > 0));
        [a, b, Some(stride * key as i64), Some(1)]
    };
    let rows = sizes.iter().map(|&size| (0..size).map(&mut random_row).collect()).collect();
    let tables = Tables { rows, patience: Counter::new(u64::MAX) };
    let column =
        |at: usize| Column { input: at / COLUMNS, distinct: 9.0, words: 1.0, is_boolean: false, is_plain: true };
    let input = |(at, &size): (usize, &usize)| {
        let key = rng.bool().then(|| vec![COLUMNS * at + 2]);
        Input { rows: size.max(1) as f64, is_filtered: rng.bool(), table: rng.bool().then_some(0), key }
    };
    let mut query = Query { inputs: sizes.iter().enumerate().map(input).collect(), ..Query::default() };
    query.columns = (0..COLUMNS * sizes.len()).map(column).collect();
    let visible;
    (query.block, visible) = random_block(rng, &mut query, &(0..sizes.len()).collect::<Vec<_>>());
    let joined = tables.join(&query, &query.block);
    let groups: Vec<usize> = (0..rng.usize(..3)).map(|_| any_column(rng, &visible)).collect();
    let [summed, greatest, distinct, counted] = [(); 4].map(|()| any_column(rng, &visible));
    let key_of = |row: &Joined| groups.iter().map(|&column| tables.get(row, column)).collect::<Vec<Cell>>();

    query.needs = groups.iter().map(|&column| Need::All(Term::Column(column), Role::Each)).collect();
    query.needs.push(Need::All(Term::One, Role::Sum));
    let repeated = |mut record: Vec<Cell>| {
        let weight = record.pop().flatten().unwrap_or(0);
        std::iter::repeat_n(record, weight as usize)
    };
    let mut found: Vec<Vec<Cell>> = tables.evaluate(&query, memory, rng).into_iter().flat_map(repeated).collect();
    let mut expected: Vec<Vec<Cell>> = joined.iter().map(key_of).collect();
    found.sort();
    expected.sort();
    assert_eq!(found, expected, "{memory} bytes: {query:?}");

    let mut grouped: BTreeMap<Vec<Cell>, Vec<&Joined>> = groups.is_empty().then(Default::default).into_iter().collect();
    joined.iter().for_each(|row| grouped.entry(key_of(row)).or_default().push(row));
    let first = counted / COLUMNS * COLUMNS;
    let identical = |column: usize| (Term::Column(column), Order::Identity);
    let all = [
        Need::All(Term::One, Role::Sum),
        Need::All(Term::Column(summed), Role::Sum),
        Need::CountDistinct { key: identical(distinct), rows: None },
        Need::CountDistinct { key: identical(first + 2), rows: Some(first + 3) },
        Need::All(Term::Column(greatest), Role::Greatest(Order::Identity)),
    ];
    let among = [2, all.len()][rng.usize(..3).min(1)];
    let chosen: Vec<usize> = (0..among).filter(|_| rng.bool()).collect();
    query.groups = groups.iter().copied().map(identical).collect();
    query.needs = chosen.iter().map(|&at| all[at].clone()).collect();
    let summary = |(mut key, rows): (Vec<Cell>, Vec<&Joined>)| {
        let of = |column: usize| rows.iter().filter_map(|row| tables.get(row, column)).collect::<Vec<i64>>();
        let count = |column: usize| Some(BTreeSet::from_iter(of(column)).len() as i64);
        let all = [
            Some(rows.len() as i64),
            Some(of(summed).iter().sum()),
            count(distinct),
            count(first + 2),
            of(greatest).into_iter().max(),
        ];
        key.extend(chosen.iter().map(|&at| all[at]));
        key
    };
    let mut found = tables.evaluate(&query, memory, rng);
    for record in &mut found {
        let sums = record[groups.len()..].iter_mut().zip(&chosen).filter(|(_, at)| **at < 4);
        sums.for_each(|(sum, _)| *sum = sum.or(Some(0)));
    }
    found.sort();
    assert_eq!(found, grouped.into_iter().map(summary).collect::<Vec<_>>(), "{memory} bytes: {query:?}");
}

#[test]
fn trees_of_small_inputs() {
    let mut rng = Rng::with_seed(1);
    for round in 0..6000 {
        let sizes: Vec<usize> = (0..rng.usize(2..6)).map(|_| rng.usize(..8)).collect();
        check(&mut rng, &sizes, [3, 4], [128, 1 << 20][round % 2]);
    }
    assert!(SEARCHES.get() > 50, "{}", SEARCHES.get());
}

#[test]
fn heavy_keys_that_fit_in_memory_or_do_not() {
    let mut rng = Rng::with_seed(2);
    for round in 0..150 {
        let sizes = [rng.usize(60..150), rng.usize(60..150), 4];
        check(&mut rng, &sizes[..2 + round % 2], [2, 70], [2048, 1 << 14, 1 << 20][round % 3]);
    }
    assert!(spill::SPILLED.get() > 0);
}
