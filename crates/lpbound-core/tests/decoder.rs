//! No stored bytes can make the decoder, or a bound computed from what it accepts, panic.

use fastrand::Rng;
use lpbound_core::Norms;
use lpbound_core::model::*;
use lpbound_core::summary::*;
use std::rc::Rc;

/// The summary, detail and roles of a table whose column 1 is a key, and whose column 2 repeats.
fn sample() -> [Vec<u8>; 3] {
    let mut sections = SectionWriter::default();
    for id in [1, 2] {
        let mut histogram = HistogramBuilder::new(8);
        (0..6u8).for_each(|value| histogram.add(&[value], 2));
        sections.add(Section::Histogram(id), &histogram.finish(0, 3));
    }
    let shape = [(1, 5), (2, 5)];
    let (mut join, mut grids) =
        (JoinColumnBuilder::new(2, 7, vec![0, 1, 2], &shape), GridsBuilder::new(&shape, &[(0, 1)]));
    let mut witnesses = WitnessesBuilder::new(7, vec![1, 2], Some(&[0, 1, 99]));
    for key in 0..6u8 {
        (0..2).for_each(|row| join.add_row(&[2 + row, 2 + key / 2]));
        grids.add_row(&[2, 2 + key / 2]);
        join.end_key(key.into());
        witnesses.offer(key.into(), |_| 2 + u16::from(key));
    }
    join.finish(&mut sections);
    grids.finish(&mut sections);
    sections.add(Section::Witnesses(1), &witnesses.finish().unwrap());
    let column = |id, norms| ColumnSummary { id, signature: [23, 0], collated: true, nulls: 1, norms };
    let (columns, groups) = (
        vec![column(1, Norms::of([1; 12])), column(2, Norms::of([2; 6]))],
        vec![GroupSummary { columns: vec![1, 2], norms: Norms::of([1; 12]) }],
    );
    let role = Role { column: 1, name: "id".into(), domain: 7, weight: 1.0, declared: (0, 0) };
    let roles = Roles { name: "things".into(), keys: vec![role.clone()], references: vec![role] };
    [Summary { origin: vec![1, 2], rows: 13, columns, groups }.encode(), sections.finish(), roles.encode()]
}

fn bound(summary: &[u8], detail: &[u8], roles: &[u8]) -> Result<f64, Damaged> {
    find_links(&[(1, Roles::decode(roles)?)]);
    let (summary, detail) = (Summary::decode(summary)?, Detail::decode(vec![detail.to_vec()])?);
    let table =
        Table { summary: &summary, detail: Some(&detail), unique: &[], drift: Drift::None, grouped: true, name: None };
    let range = |id| Filter::Cells(Selection::ranges(id, std::iter::once(2..5)));
    let either = Filter::any([Filter::Cells(Selection::null(1)), Filter::Values { column: 2, count: 2.0 }]);
    let relations = [Filter::all([range(1), range(2)]), either, Filter::TRUE]
        .map(|filter| Rc::new(table.relation(&filter, &[Some(1), Some(2)])));
    let at = |relation, column| ColumnRef { relation, column };
    let shape =
        Shape { classes: vec![vec![at(0, 0), at(1, 1), at(2, 1)], vec![at(0, 1), at(1, 0)]], ..Shape::default() };
    let join = Join::new(relations.into(), shape, Options::default());
    Ok(join.bound(join.all()).rows.max(join.groups(&[GroupKey::Column(at(0, 1)), GroupKey::Column(at(2, 0))]).rows))
}

#[test]
fn any_change_is_noticed_by_the_checksum() {
    let sample = sample();
    assert!(bound(&sample[0], &sample[1], &sample[2]).unwrap() > 0.0);
    for (part, at) in (0..3).flat_map(|part| (0..sample[part].len()).map(move |at| (part, at))) {
        let mut parts = sample.clone();
        parts[part][at] ^= 1 << (at % 8);
        assert_eq!(bound(&parts[0], &parts[1], &parts[2]), Err(Damaged));
    }
}

#[test]
fn damage_under_a_right_checksum_never_panics() {
    let (sample, mut rng, mut accepted) = (sample(), Rng::with_seed(1), 0);
    for _ in 0..30_000 {
        let mut parts = sample.clone();
        let bytes = &mut parts[[0, 1, 1, 1, 2][rng.usize(..5)]];
        bytes.truncate(bytes.len() - 4);
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            match rng.usize(..8) {
                0 => drop(bytes.splice(at..=at, [0xff; 9].into_iter().chain([1]))),
                1 => bytes.truncate(at + 1),
                2 | 3 => bytes[at] = rng.u8(..8),
                _ => bytes[at] = rng.u8(..),
            }
        }
        bytes.extend(crc32fast::hash(bytes).to_le_bytes());
        if let Ok(rows) = bound(&parts[0], &parts[1], &parts[2]) {
            assert!(rows >= 0.0);
            accepted += 1;
        }
    }
    assert!(accepted > 10_000);
}
