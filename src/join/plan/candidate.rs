//! A level as a query for the engine, its program, and what that costs.

use super::blueprint::{Blueprint, Gives, Output};
use super::declined::Declined;
use super::estimate::Estimate;
use super::joins::Joins;
use super::node::{self, Offer};
use super::outputs::Outputs;
use super::reading::{Reading, operator_cost, readings, row_cost};
use super::terms::Terms;
use crate::pg::node::{Node, Rel, Root};
use crate::pg::planning::paths::{page_and_setup_costs, rows_of_one_process};
use lpbound_core::engine::{self, Comparison, Compiled, Condition, Input, Need, Order, Query, Sizes, Term};
use lpbound_core::evaluate::{Set, members};

/// Choosing an order takes time in the cube of the inputs, for each aggregate with DISTINCT.
const MOST_ORDERING: usize = 1 << 19;
/// An input that has less than this share of its table's rows is likely to filter others.
const FILTERED: f64 = 0.5;
/// Processes that share a program hand each other every record that they store, for this many times the work of storing it. They wait
/// for each other after each round, for this many times `parallel_setup_cost`.
const POOLING: f64 = 4.0;
const WAITING: f64 = 4.0;

/// A level of a query whose scans have their paths.
pub struct Level<'a> {
    pub root: Root,
    pub estimate: &'a dyn Estimate,
    /// Whether an error of this plan would not be the statement's.
    pub may_fail: bool,
    /// Whether the engine may group the rows of one table too.
    pub takes_one_table: bool,
    /// Whether the engine is to be its only plan.
    pub is_forced: bool,
    /// Whether its join has to be a node of its own, which counts its rows.
    pub keeps_joins: bool,
}

struct InputSizes<'a> {
    rels: &'a [Rel],
    /// The inputs of each equality that is no key of ours, though a bound may rest on it.
    unkeyed: Vec<Set>,
    estimate: &'a dyn Estimate,
}

impl InputSizes<'_> {
    fn rels(&self, inputs: Set) -> Vec<Rel> {
        members(inputs).map(|at| self.rels[at]).collect()
    }
}

impl Sizes for InputSizes<'_> {
    fn rows(&self, inputs: Set) -> f64 {
        let is_keyed = self.unkeyed.iter().all(|&own| own & !inputs != 0);
        is_keyed.then(|| self.estimate.bound(&self.rels(inputs))).flatten().unwrap_or(f64::INFINITY)
    }

    fn pairs(&self, left: Set, right: Set) -> f64 {
        let is_keyed = self.unkeyed.iter().all(|&own| own & left == 0 || own & right == 0);
        is_keyed.then(|| self.estimate.pairs(&self.rels(left), &self.rels(right))).flatten().unwrap_or(f64::INFINITY)
    }
}

pub(super) fn is_key(condition: &Condition) -> bool {
    matches!(condition.comparison, Some((Comparison::Equal, _)))
}

/// A level's joins, and what is wanted of them.
pub(super) struct Candidate<'a> {
    level: &'a Level<'a>,
    pub terms: Terms,
    pub joins: Joins,
    pub conditions: Vec<Condition>,
    gates: Vec<usize>,
    /// For one process.
    pub readings: Vec<Reading>,
    groups: Vec<(Term, Order)>,
    needs: Vec<Need>,
    columns: Vec<(Node, Output)>,
}

/// A candidate's program, for a leader and so many workers.
pub(super) struct Variant {
    pub compiled: Compiled,
    readings: Vec<Reading>,
    pub workers: i32,
    /// To each process, without giving the result.
    pub cost: f64,
}

impl<'a> Candidate<'a> {
    /// It declines early if reading the inputs would cost far more than `rivals`.
    pub fn new(level: &'a Level, rivals: f64) -> Result<Candidate<'a>, Declined> {
        let root = level.root;
        let inputs: Vec<Rel> = root.base_rels().collect();
        Declined::NothingToDo.unless(inputs.iter().all(|own| !own.is_empty()))?;
        Declined::Lateral.unless(inputs.iter().all(|own| own.lateral_relids.is_null()))?;
        Declined::NullableExpression.unless(root.placeholder_list.is_null())?;
        Declined::TooLarge.unless(inputs.len() <= Set::BITS as usize)?;
        let readings = readings(root, &inputs, 0).ok_or(Declined::NothingToDo)?;
        Declined::Costlier
            .unless(level.is_forced || readings.iter().map(|own| own.cost).sum::<f64>() <= 2.0 * rivals)?;
        let mut terms = Terms::new(root, inputs);
        let joins = Joins::of(&terms)?;
        let smallest =
            members(joins.block.inputs).min_by(|&a, &b| readings[a].path.rows.total_cmp(&readings[b].path.rows));
        terms.anchor = smallest.ok_or(Declined::NothingToDo)?;
        terms.may_fail = if level.may_fail { Set::MAX } else { joins.preserved() };
        let conditions = joins.conditions(&mut terms)?;
        let gates = joins.gates.iter().map(|&gate| terms.gate(gate)).collect::<Result<_, _>>()?;
        let (groups, needs, columns) = Default::default();
        let candidate = Candidate { level, terms, joins, conditions, gates, readings, groups, needs, columns };
        Declined::Key.unless(candidate.has_keys()).map(|()| candidate)
    }

    /// False if the engine would test all pairs of two sides that PostgreSQL can join by an equality.
    fn has_keys(&self) -> bool {
        let sides = |(&written, own)| Some((self.terms.equated_sides(written)?, is_key(own)));
        let equalities: Vec<([Set; 2], bool)> =
            self.joins.written.iter().zip(&self.conditions).filter_map(sides).collect();
        let keys = || equalities.iter().filter(|own| own.1).map(|&([a, b], _)| a | b);
        equalities.iter().all(|&([left, right], _)| keys().any(|inputs| inputs & left != 0 && inputs & right != 0))
    }

    /// `add` says what is wanted of the join's rows.
    pub fn want<T>(&mut self, add: impl FnOnce(&mut Outputs) -> Result<T, Declined>) -> Result<T, Declined> {
        let mut outputs = Outputs::new(&mut self.terms);
        let result = add(&mut outputs)?;
        Outputs { groups: self.groups, needs: self.needs, columns: self.columns, .. } = outputs;
        let streams = 1 + self.needs.iter().filter(|need| !matches!(need, Need::All(..))).count();
        Declined::TooLarge.unless(streams * self.terms.inputs.len().max(16).pow(3) <= MOST_ORDERING).map(|()| result)
    }

    /// The expressions that an input computes.
    fn computed(&self, input: usize) -> Vec<Node> {
        self.terms.columns.iter().filter(|own| own.0.input == input).map(|own| own.1).collect()
    }

    fn query(&self, readings: &[Reading]) -> Query {
        let input = |(at, (rel, reading)): (usize, (&Rel, &Reading))| {
            let rows = if reading.is_partial { rel.rows } else { reading.path.rows };
            let is_filtered = rows < FILTERED * rel.tuples || rel.tuples <= 0.0;
            Input { rows, is_filtered, table: reading.table.map(u32::from), key: self.terms.key_of(at) }
        };
        Query {
            inputs: self.terms.inputs.iter().zip(readings).enumerate().map(input).collect(),
            columns: self.terms.columns.iter().map(|column| column.0.clone()).collect(),
            conditions: self.conditions.clone(),
            block: self.joins.block.clone(),
            groups: self.groups.clone(),
            needs: self.needs.clone(),
            sets: 0,
        }
    }

    pub fn variant(&self, workers: i32) -> Result<Variant, Declined> {
        let Terms { root, inputs, .. } = &self.terms;
        let readings = if workers == 0 { Some(self.readings.clone()) } else { readings(*root, inputs, workers) };
        let readings = readings.ok_or(Declined::NothingToDo)?;
        let others = self.joins.written.iter().zip(&self.conditions).filter(|(_, own)| own.comparison.is_none());
        let unkeyed = others.flat_map(|(&written, _)| self.terms.equated_inputs(written)).collect();
        let compiled = engine::compile(
            self.query(&readings),
            &InputSizes { rels: inputs, unkeyed, estimate: self.level.estimate },
        )?;

        let of_input = |at: usize| {
            let columns: f64 = self.computed(at).into_iter().map(|column| row_cost(*root, column)).sum();
            readings[at].cost + readings[at].path.rows * columns
        };
        let pooling = POOLING * compiled.storing * operator_cost()
            + WAITING * compiled.program.rounds() as f64 * page_and_setup_costs().1;
        let work =
            rows_of_one_process(compiled.work, workers) * operator_cost() + if workers > 0 { pooling } else { 0.0 };
        let cost = members(compiled.inputs).map(of_input).sum::<f64>() + work;
        Ok(Variant { compiled, readings, workers, cost })
    }

    /// All that the node needs of a variant.
    pub fn offer(&self, Variant { compiled, readings, .. }: Variant, gives: Gives, rows: f64, rivals: f64) -> Offer {
        let Terms { root, calls, orders, .. } = &self.terms;
        let on_nulls = |column: Node| {
            column.replacing(&column.columns().map(|var| (var.node(), var.node().null())).collect::<Vec<_>>())
        };
        let written = |are_keys: bool| {
            let own = self.joins.written.iter().zip(&self.conditions).filter(|(_, own)| is_key(own) == are_keys);
            let is_read =
                |&written: &Node| self.terms.inputs_of(written).is_some_and(|inputs| inputs & !compiled.inputs == 0);
            own.map(|(&written, _)| written).filter(is_read).collect()
        };
        let read = members(compiled.inputs);
        let (columns, outputs) = self.columns.iter().cloned().unzip();
        Offer {
            children: read.clone().map(|at| node::computing(*root, readings[at].path, &self.computed(at))).collect(),
            nulls: read.clone().map(|at| self.computed(at).into_iter().map(on_nulls).collect()).collect(),
            calls: calls.clone(),
            columns,
            keys: written(true),
            filters: written(false),
            gates: self.joins.gates.clone(),
            blueprint: Blueprint {
                program: compiled.program,
                inputs: compiled.inputs,
                partial: read.filter(|&at| readings[at].is_partial).fold(0, |set, at| set | 1 << at),
                orders: orders.clone(),
                outputs,
                gates: self.gates.clone(),
                gives,
                rows,
                rivals: rivals.min(f64::MAX),
                is_read_whole: !matches!(gives, Gives::Rows(_)) || root.tuple_fraction <= 0.0,
            },
        }
    }
}
