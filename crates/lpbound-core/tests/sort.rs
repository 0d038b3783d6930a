//! The sorters agree with the standard library's, in memory and spilled.

mod spill;

use fastrand::Rng;
use lpbound_core::sort::*;
use spill::{File, SPILLED};
use std::collections::BTreeMap;

/// Calls `check` with a memory limit and some words: few or many, alike or far apart.
fn each_input(mut check: impl FnMut(usize, &[u64])) {
    let mut rng = Rng::with_seed(1);
    for (rows, values, step) in [(0, 1, 1), (1, 1, 1), (60_000, 7, 1), (60_000, 5000, 1 << 50), (150_000, u64::MAX, 1)]
    {
        let mut words: Vec<u64> = (0..rows).map(|_| rng.u64(..values) * step).collect();
        check(1 << 16, &words);
        words.sort_unstable();
        check(1 << 26, &words);
    }
    assert!(SPILLED.get() > 0);
}

fn counted<T: Ord>(values: impl Iterator<Item = T>) -> Vec<(T, u64)> {
    let mut counts = BTreeMap::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    counts.into_iter().collect()
}

#[test]
fn words_are_counted_in_order() {
    each_input(|memory, words| {
        let (mut counter, mut found) = (WordCounter::<File>::new(memory, &|| ()), Vec::new());
        words.iter().for_each(|&word| counter.add(word));
        counter.drain(|word, rows| found.push((word, rows)));
        assert!(found == counted(words.iter().copied()));
    });
}

#[test]
fn records_are_sorted_by_their_keys() {
    each_input(|memory, words| {
        let (mut sorter, mut found) = (WordSorter::<2, 1, File>::new(memory, &|| ()), Vec::new());
        let mut records: Vec<[u64; 2]> = (0..).zip(words).map(|(at, &word)| [word, at]).collect();
        records.iter().for_each(|&record| sorter.add(record));
        sorter.drain(|&record| found.push(record));
        assert!(found.is_sorted_by_key(|record| record[0]));
        records.sort_unstable();
        found.sort_unstable();
        assert!(found == records);
    });
}

#[test]
fn images_are_counted_in_order() {
    // Some are empty, some differ only in trailing zeros, and some only after a long prefix.
    let image = |word: &u64| {
        [&b"a common prefix"[..(word % 3 * 7) as usize], &word.to_le_bytes()[..(word % 9) as usize]].concat()
    };
    each_input(|memory, words| {
        let (mut counter, mut found) =
            (ImageCounter::<_, File>::new(Bytewise, memory, &|| ()), Vec::<(Vec<u8>, u64)>::new());
        words.iter().for_each(|word| counter.add(&image(word), 1));
        counter.drain(|image, rows, is_same| match found.last_mut().filter(|_| is_same) {
            Some(last) => last.1 += rows,
            None => found.push((image.to_vec(), rows)),
        });
        assert!(found == counted(words.iter().map(image)));
    });
}
