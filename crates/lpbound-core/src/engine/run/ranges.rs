//! The right side of a join by a range or an inequality.
//!
//! Records that differ only in their last field are a *series*, which is sorted by that. A row on the left finds its range in a series
//! by a search, and gets one record that combines it. A segment tree has the parts for that.

use super::fold::fold;
use super::keys::{Numbered, compare};
use crate::engine::host::Host;
use crate::engine::program::{Comparison, Order, Role};
use crate::engine::vector::{BATCH, Batch, Value, Vector};
use std::ops::Range;

/// Some numbers, grouped by the number of what they belong to.
pub(super) struct Groups {
    pub starts: Vec<u32>,
    pub members: Vec<u32>,
}

impl Groups {
    /// Of the members that pass a test. `owners` has the group of each.
    pub fn new(owners: &[u32], count: usize, passes: impl Fn(usize) -> bool) -> Groups {
        let kept = || owners.iter().enumerate().filter(|(member, _)| passes(*member));
        let mut starts = vec![0; count + 2];
        kept().for_each(|(_, &owner)| starts[owner as usize + 2] += 1);
        (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut members = vec![0; starts.pop().unwrap_or(0) as usize];
        for (member, &owner) in kept() {
            let next = &mut starts[owner as usize + 1];
            members[*next as usize] = member as u32;
            *next += 1;
        }
        Groups { starts, members }
    }

    pub fn of(&self, owner: u32) -> Range<usize> {
        self.starts[owner as usize] as usize..self.starts[owner as usize + 1] as usize
    }
}

pub(super) struct Ranges {
    roles: Vec<Role>,
    order: Order,
    /// The records of each series in order, and their last field. If that is NULL, a record is in no range.
    series: Groups,
    sorted: Vector,
    /// For each field that combining changes: its values in that order, then those of each two of them, and so on.
    trees: Vec<Option<Vector>>,
    /// Where each level starts in a tree.
    levels: Vec<usize>,
}

/// Combines the values at these rows into new records.
fn combined(role: Role, values: &Vector, rows: &[u32], numbered: &Numbered, host: &dyn Host) -> Vector {
    let mut result = Vector::default();
    fold(role, &mut result, numbered, &values.pick(rows), host);
    result
}

fn tree(role: Role, values: &Vector, records: &[u32], levels: &[usize], host: &dyn Host) -> Vector {
    let mut tree = Vector::default();
    tree.extend(values, records);
    for level in levels.windows(2) {
        let below: Vec<u32> = (level[0] as u32..level[1] as u32).collect();
        for rows in below.chunks(BATCH) {
            host.interrupt();
            let count = rows.len() as u32;
            let numbered =
                Numbered { numbers: (0..count).map(|at| at / 2).collect(), new: (0..count).step_by(2).collect() };
            let pairs = combined(role, &tree, rows, &numbered, host);
            tree.extend(&pairs, &Vec::from_iter(0..count.div_ceil(2)));
        }
    }
    tree
}

impl Ranges {
    /// `owners` has the series of each record.
    pub fn new(records: &Batch, roles: &[Role], owners: &[u32], count: usize, host: &dyn Host) -> Ranges {
        let (Some(values), Some(&Role::Key(order))) = (records.columns.last(), roles.last()) else {
            unreachable!("a key")
        };
        let mut series = Groups::new(owners, count, |record| !values.is_null(record));
        let (mut longest, mut comparisons) = (0, 0usize);
        for owner in 0..count as u32 {
            let range = series.of(owner);
            longest = range.len().max(longest);
            series.members[range].sort_unstable_by(|&a, &b| {
                comparisons += 1;
                if comparisons.is_multiple_of(BATCH) {
                    host.interrupt();
                }
                compare(order, values.get(a as usize), values.get(b as usize), host)
            });
        }
        let mut levels = vec![0];
        for level in 0..longest.max(1).ilog2() {
            levels.push(levels[level as usize] + series.members.len().div_ceil(1 << level));
        }
        let tree_of = |(&role, values): (&Role, &std::rc::Rc<Vector>)| {
            (!matches!(role, Role::Key(_) | Role::Any)).then(|| tree(role, values, &series.members, &levels, host))
        };
        let trees = roles.iter().zip(&records.columns).map(tree_of).collect();
        Ranges { roles: roles.to_vec(), order, sorted: values.pick(&series.members), series, trees, levels }
    }

    /// The place of the first value in a range that is not less than a limit, and that of the first that is greater.
    fn around(&self, Range { start: mut low, end }: Range<usize>, limit: Value, host: &dyn Host) -> [usize; 2] {
        if let (Order::Identity, Value::Word(limit)) = (self.order, limit) {
            let words = &self.sorted.words[..end];
            let less = low + words[low..].partition_point(|&word| (word as i64) < limit as i64);
            return [less, less + usize::from(words.get(less) == Some(&limit))];
        }
        let ordering = |at: usize| compare(self.order, self.sorted.get(at), limit, host);
        let mut high = end;
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = std::hint::select_unpredictable(ordering(middle).is_lt(), (middle + 1, high), (low, middle));
        }
        // No two records of a series have the same last field.
        [low, low + usize::from(low < end && ordering(low).is_eq())]
    }

    /// Finds the runs of a series whose last field compares with some values in these ways.
    fn find<'a>(
        &self,
        series: u32,
        limits: impl Iterator<Item = (Comparison, Value<'a>)>,
        runs: &mut Vec<Range<usize>>,
        host: &dyn Host,
    ) {
        runs.clear();
        runs.push(self.series.of(series));
        for (comparison, limit) in limits {
            for at in 0..runs.len() {
                let Range { start, end } = runs[at];
                let [less, at_most] = self.around(start..end, limit, host);
                runs[at] = match comparison {
                    _ if limit == Value::Null => start..start,
                    Comparison::Less => start..less,
                    Comparison::AtMost => start..at_most,
                    Comparison::Equal => less..at_most,
                    Comparison::AtLeast => less..end,
                    Comparison::Greater => at_most..end,
                    Comparison::Unequal => {
                        runs.push(at_most..end);
                        start..less
                    }
                };
            }
        }
        runs.retain(|run| !run.is_empty());
    }

    /// Adds the places in a tree that together cover a run.
    fn cover(&self, Range { start: mut low, end: mut high }: Range<usize>, nodes: &mut Vec<u32>) {
        for &level in &self.levels {
            if low < high && low % 2 == 1 {
                nodes.push((level + low) as u32);
                low += 1;
            }
            if low < high && high % 2 == 1 {
                nodes.push((level + high - 1) as u32);
            }
            (low, high) = (low / 2, high / 2);
            if low >= high {
                return;
            }
        }
    }

    /// For some pairs of a row on the left and a series: the rows whose range has records, and a record for each of those.
    pub fn combine(
        &self,
        records: &Batch,
        left: &Batch,
        pairs: [&[u32]; 2],
        limits: &[(Comparison, usize)],
        host: &dyn Host,
    ) -> (Vec<u32>, Batch) {
        let (mut rows, mut firsts, mut runs, mut nodes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let mut numbered = Numbered { numbers: Vec::new(), new: Vec::new() };
        let has_trees = self.trees.iter().any(Option::is_some);
        for (&row, &series) in pairs[0].iter().zip(pairs[1]) {
            let limits = limits.iter().map(|&(comparison, field)| (comparison, left.columns[field].get(row as usize)));
            self.find(series, limits, &mut runs, host);
            let Some(first) = runs.first() else { continue };
            firsts.push(self.series.members[first.start]);
            numbered.new.push(nodes.len() as u32);
            runs.drain(..).filter(|_| has_trees).for_each(|run| self.cover(run, &mut nodes));
            numbered.numbers.resize(nodes.len(), rows.len() as u32);
            rows.push(row);
        }
        let field = |at: usize| match &self.trees[at] {
            Some(tree) => combined(self.roles[at], tree, &nodes, &numbered, host),
            None => records.columns[at].pick(&firsts),
        };
        (rows, Batch::new(firsts.len(), (0..self.roles.len()).map(field)))
    }
}
