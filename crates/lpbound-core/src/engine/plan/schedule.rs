//! When each table is filled, and which tables pass their keys to later scans (predicate transfer: Zhao et al., arXiv 2502.15181).

use super::compile::Compiler;
use super::query::{Block, Term};
use crate::engine::program::{Kind, Order, Role, Transfer};

/// Tables that scan others come first, since they free those. Then small inputs come before large ones, which their keys may filter.
fn rounds(compiler: &Compiler) -> Vec<Vec<usize>> {
    let tables = &compiler.program.tables;
    let input = |table: usize| tables[table].pipeline.input().map(|number| (number, &compiler.query.inputs[number]));
    let rows = |table: usize| input(table).map_or(0.0, |(_, own)| own.rows);
    let are_read_together = |a: usize, b: usize| match (input(a), input(b)) {
        (Some(a), Some(b)) => a.0 == b.0 || (a.1.table.is_some() && a.1.table == b.1.table),
        _ => a == b,
    };
    let mut is_filled = vec![false; tables.len()];
    let mut rounds = Vec::new();
    loop {
        let is_ready = |&table: &usize| {
            !is_filled[table] && tables[table].pipeline.tables_read().iter().all(|&own| is_filled[own])
        };
        let mut ready: Vec<usize> = (0..tables.len()).filter(is_ready).collect();
        let Some(first) = ready.iter().copied().min_by(|&a, &b| rows(a).total_cmp(&rows(b))) else { return rounds };
        ready.retain(|&table| are_read_together(first, table));
        ready.iter().for_each(|&table| is_filled[table] = true);
        rounds.push(ready);
    }
}

/// Adds the pairs of classes in which a row with the second is of no use without a match in the first.
fn add_dependences(compiler: &Compiler, block: &Block, found: &mut Vec<[usize; 2]>) {
    let Compiler { query, classes, .. } = *compiler;
    let is_in = |column: usize, block: &Block| query.inputs_of(&[column]) & block.inputs != 0;
    for special in &block.specials {
        for [a, b] in special.conditions.iter().filter_map(|&at| query.conditions[at].equated()) {
            let [left, right] = if is_in(a, &special.right) { [b, a] } else { [a, b] };
            let is_across = is_in(right, &special.right) && query.inputs_of(&[left]) & special.right.all_inputs() == 0;
            if is_across && (is_in(left, block) || query.columns[left].is_plain) {
                found.push([left, right].map(|column| classes.of(column)));
            }
            if is_across && is_in(left, block) && special.kind == Kind::Semi {
                found.push([right, left].map(|column| classes.of(column)));
            }
        }
        add_dependences(compiler, &special.right, found);
    }
}

/// For each column of each input, the smallest earlier table whose keys can filter it.
fn transfers(compiler: &Compiler) -> Vec<Transfer> {
    let Compiler { query, classes, program, contents, .. } = compiler;
    let mut dependences = Vec::new();
    add_dependences(compiler, &query.block, &mut dependences);
    let best = |column: usize| {
        let (input, place) = query.place_of(column);
        let class = classes.of(column);
        let filters = |key: usize| classes.of(key) == class || dependences.contains(&[classes.of(key), class]);
        let transfer = |table: usize| {
            let mut fields = contents[table].iter();
            let field = fields.position(|own| {
                own.role == Role::Key(Order::Identity) && matches!(own.term, Term::Column(key) if filters(key))
            })?;
            Some(Transfer { table, field, input, place })
        };
        let reads_input =
            |round: &Vec<usize>| round.iter().any(|&table| program.tables[table].pipeline.input() == Some(input));
        let earlier = program.rounds[..program.rounds.iter().position(reads_input)?].iter().flatten().copied();
        let records = |own: &Transfer| program.tables[own.table].records;
        let smallest = earlier.rev().filter_map(transfer).min_by(|a, b| records(a).total_cmp(&records(b)));
        smallest.filter(|own| records(own) < query.inputs[input].rows && program.compares(input, place))
    };
    (0..query.columns.len()).filter_map(best).collect()
}

pub(super) fn schedule(compiler: &mut Compiler) {
    compiler.program.rounds = rounds(compiler);
    compiler.program.transfers = transfers(compiler);
}
