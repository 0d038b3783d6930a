//! Batches together give the whole join, each within its memory.

mod spill;

use fastrand::Rng;
use lpbound_core::evaluate::batches::{Block, Layout, Store};
use spill::File;

fn triangles(edges: &[Vec<[u64; 2]>]) -> usize {
    let paths = edges[0].iter().flat_map(|a| edges[1].iter().filter(|b| b[0] == a[1]).map(|b| [b[1], a[0]]));
    paths.map(|path| edges[2].iter().filter(|&&c| c == path).count()).sum()
}

#[test]
fn every_triangle_is_in_exactly_one_batch() {
    let layouts: Vec<Layout> =
        (0..3).map(|at| Layout { variables: vec![at, (at + 1) % 3], has_columns: false }).collect();
    let mut rng = Rng::with_seed(1);
    // With one key, hashing cuts nothing, and the cells are joined in chunks.
    for (keys, rows, memory, spills) in [(20, 300, 1 << 20, false), (20, 300, 8 << 10, true), (1, 100, 8 << 10, true)] {
        let edges: Vec<Vec<[u64; 2]>> =
            (0..3).map(|_| (0..rows).map(|_| [rng.u64(..keys), rng.u64(..keys)]).collect()).collect();
        let mut store = Store::<File>::new(layouts.clone(), memory);
        for (input, edges) in edges.iter().enumerate() {
            edges.iter().for_each(|edge| store.add(input, edge));
            assert!(store.end(input));
        }
        let (mut batches, mut counts) = (store.finish(), Vec::new());
        while let Some(batch) = batches.next_batch() {
            let bytes: usize =
                batch.iter().flatten().map(|block| layouts[0].bytes(block.rows, block.words.len())).sum();
            assert!(bytes <= memory);
            let rows = |blocks: &Vec<Block>| {
                blocks.iter().flat_map(|block| layouts[0].records(block)).map(|(_, keys)| [keys[0], keys[1]]).collect()
            };
            counts.push(triangles(&batch.iter().map(rows).collect::<Vec<_>>()));
        }
        assert_eq!((counts.iter().sum::<usize>(), counts.len() > 1), (triangles(&edges), spills));
    }
}
