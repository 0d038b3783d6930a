//! Eager aggregation gives what nested loops over all rows give, for random trees of joins, in any amount of memory.

mod spill;

use fastrand::Rng;
use lpbound_core::eager::*;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

const COLUMNS: usize = 3;
const COMPARISONS: [Comparison; 6] = [
    Comparison::Equal,
    Comparison::Less,
    Comparison::AtMost,
    Comparison::AtLeast,
    Comparison::Greater,
    Comparison::Unequal,
];

type Cell = Option<i64>;

/// Inputs whose first two columns are random, and whose last is one.
struct Inputs(Vec<Vec<[Cell; COLUMNS]>>);

/// The expressions are the comparisons, and then one that holds for NULL too.
fn holds(expression: usize, a: Cell, b: Cell) -> bool {
    let ordering = a.zip(b).map(|(a, b)| a.cmp(&b));
    let tests = [Ordering::is_eq, Ordering::is_lt, Ordering::is_le, Ordering::is_ge, Ordering::is_gt, Ordering::is_ne];
    tests.get(expression).map_or(a.is_none() || b > Some(0), |&test| ordering.is_some_and(test))
}

fn cell(value: Value) -> Cell {
    if let Value::Word(word) = value { Some(word as i64) } else { None }
}

impl Host for Inputs {
    type File = spill::File;

    fn read(&self, input: usize, visit: &mut dyn FnMut(&[Value])) {
        self.0[input]
            .iter()
            .for_each(|row| visit(&row.map(|cell| cell.map_or(Value::Null, |own| Value::Word(own as u64)))));
    }

    fn on_nulls<'a>(&self, _: usize, _: usize, _: &'a mut Vec<u64>) -> Value<'a> {
        Value::Null
    }

    fn call<'a>(
        &self,
        expression: usize,
        arguments: &mut dyn Iterator<Item = Value>,
        _: &'a mut Vec<u64>,
    ) -> Value<'a> {
        let [a, b] = [(); 2].map(|()| cell(arguments.next().unwrap()));
        Value::Word(holds(expression, a, b).into())
    }

    fn compare(&self, _: usize, a: Value, b: Value) -> Ordering {
        cell(a).cmp(&cell(b))
    }

    fn add(&self, _: &[u64], _: &[u64], _: &mut Vec<u64>) {
        unreachable!("no column is long")
    }

    fn multiply(&self, _: &[u64], _: i64, _: &mut Vec<u64>) {
        unreachable!("no column is long")
    }
}

impl Sizes for Inputs {
    fn rows(&self, input: usize) -> f64 {
        self.0[input].len().max(1) as f64
    }

    fn pairs(&self, _: u64, _: u64) -> f64 {
        f64::INFINITY
    }
}

fn any_column(rng: &mut Rng, inputs: &[usize]) -> usize {
    COLUMNS * inputs[rng.usize(..inputs.len())] + rng.usize(..2)
}

fn add_condition(query: &mut Query, expression: usize, columns: [usize; 2], order: Order) -> usize {
    let comparison = COMPARISONS.get(expression).map(|&comparison| (comparison, order));
    let strict = if comparison.is_some() { query.inputs_of(&columns) } else { 0 };
    let test = Term::Call(Call { expression, columns: columns.to_vec(), is_long: false });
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
    for expression in [0, rng.usize(..7), rng.usize(..7)].into_iter().take(rng.usize(1..4)) {
        let mut columns = [any_column(rng, &visible), any_column(rng, &theirs)];
        rng.shuffle(&mut columns);
        conditions.push(add_condition(query, expression, columns, [Order::Identity, Order::By(0)][rng.usize(..5) / 4]));
    }
    let kind = [Kind::Inner, Kind::Left, Kind::Left, Kind::Left, Kind::Semi, Kind::Anti][rng.usize(..6)];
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

impl Inputs {
    fn get(&self, row: &Joined, column: usize) -> Cell {
        self.0[column / COLUMNS][row[column / COLUMNS]?][column % COLUMNS]
    }

    fn passes(&self, query: &Query, conditions: &[usize], row: &Joined) -> bool {
        conditions.iter().all(|&at| match &query.conditions[at].test {
            Term::Call(call) => holds(call.expression, self.get(row, call.columns[0]), self.get(row, call.columns[1])),
            _ => unreachable!(),
        })
    }

    fn join(&self, query: &Query, block: &Block) -> Vec<Joined> {
        let mut rows = vec![vec![None; self.0.len()]];
        for input in (0..self.0.len()).filter(|input| block.inputs >> input & 1 == 1) {
            let with = |row: &Joined, at: usize| [&row[..input], &[Some(at)], &row[input + 1..]].concat();
            rows = rows.iter().flat_map(|row| (0..self.0[input].len()).map(move |at| with(row, at))).collect();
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

/// Checks groups with a count, a sum, a maximum, a count of distinct values, and a count of one input's distinct rows.
fn check(rng: &mut Rng, sizes: &[usize], values: [i64; 2], memory: usize) {
    let mut random_row = |_| [0, 1].map(|at| Some(rng.i64(-1..values[at] - 1)).filter(|_| rng.usize(..9) > 0));
    let inputs = Inputs(
        sizes.iter().map(|&size| (0..size).map(&mut random_row).map(|[a, b]| [a, b, Some(1)]).collect()).collect(),
    );
    let column =
        |at: usize| Column { input: at / COLUMNS, is_long: false, distinct: 9.0, words: 1.0, is_boolean: false };
    let mut query = Query { columns: (0..COLUMNS * sizes.len()).map(column).collect(), ..Query::default() };
    let visible;
    (query.block, visible) = random_block(rng, &mut query, &(0..sizes.len()).collect::<Vec<_>>());
    let groups: Vec<usize> = (0..rng.usize(..3)).map(|_| any_column(rng, &visible)).collect();
    let [summed, greatest, distinct, counted] = [(); 4].map(|()| any_column(rng, &visible));
    let need = |column: usize, role: Role| Need { term: Term::Column(column), role };
    let main = vec![
        Need { term: Term::One, role: Role::Sum },
        need(summed, Role::Sum),
        need(greatest, Role::Greatest(Order::Identity)),
    ];
    query.groups = groups.iter().map(|&column| (Term::Column(column), Order::Identity)).collect();
    query.streams = vec![
        Stream { needs: main, summed_once: None },
        Stream { needs: vec![need(distinct, Role::Key(Order::Identity))], summed_once: None },
        Stream { needs: Vec::new(), summed_once: Some(counted / COLUMNS * COLUMNS + 2) },
    ];

    let mut grouped: BTreeMap<Vec<Cell>, Vec<Joined>> = groups.is_empty().then(Default::default).into_iter().collect();
    for row in inputs.join(&query, &query.block) {
        grouped.entry(groups.iter().map(|&column| inputs.get(&row, column)).collect()).or_default().push(row);
    }
    let summary = |(key, rows): (Vec<Cell>, Vec<Joined>)| {
        let of = |column: usize| rows.iter().filter_map(|row| inputs.get(row, column)).collect::<Vec<i64>>();
        let own = rows.iter().filter_map(|row| row[counted / COLUMNS]).collect::<BTreeSet<_>>();
        let counts = [
            rows.len() as i64,
            of(summed).iter().sum(),
            BTreeSet::from_iter(of(distinct)).len() as i64,
            own.len() as i64,
        ];
        (key, counts, of(greatest).into_iter().max())
    };
    let expected: Vec<_> = grouped.into_iter().map(summary).collect();

    let program = compile(query.clone(), &inputs).unwrap().program;
    let (mut evaluation, mut found, first) = (Evaluation::new(&program, memory, &inputs), Vec::new(), groups.len());
    while evaluation.advance() {
        let cells: Vec<Cell> = (0..first + 3).map(|field| cell(evaluation.group().get(field))).collect();
        let mut counts = [cells[first].unwrap_or(0), cells[first + 1].unwrap_or(0), 0, 0];
        evaluation.drain(0, &inputs, |_| ());
        evaluation.drain(1, &inputs, |row| counts[2] += i64::from(row.get(first) != Value::Null));
        evaluation.drain(2, &inputs, |row| counts[3] += cell(row.get(first)).unwrap_or(0));
        found.push((cells[..first].to_vec(), counts, cells[first + 2]));
    }
    evaluation.close();
    assert_eq!(found, expected, "{memory} bytes: {query:?}");
}

#[test]
fn trees_of_small_inputs() {
    let mut rng = Rng::with_seed(1);
    for round in 0..1500 {
        let sizes: Vec<usize> = (0..rng.usize(2..6)).map(|_| rng.usize(..8)).collect();
        check(&mut rng, &sizes, [3, 4], [512, 1 << 20][round % 2]);
    }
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
