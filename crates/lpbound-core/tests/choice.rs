//! Which statistics a table keeps within its budget.

use lpbound_core::DegreeSequence;
use lpbound_core::summary::choice::{self, Choice, Counted, Declared, Hint, KeyType};
use lpbound_core::summary::{ColumnSummary, HistogramBuilder, SectionWriter};

const ROWS: u64 = 100_000;

/// Chooses among columns that are given by their hints and their numbers of values.
fn choose(columns: &[(Hint, u64)], budget: usize) -> (Choice, usize) {
    let declared = |&(hint, _): &(Hint, u64)| Declared {
        name: String::new(),
        hint,
        key_type: KeyType::Usual,
        domain: Some(0),
        refers_to: (0, 0),
    };
    let counted = |(id, &(_, values)): (u16, &(Hint, u64))| {
        let (mut degrees, mut histogram) =
            (DegreeSequence::default(), HistogramBuilder::new(choice::cells(columns.len(), budget)));
        degrees.add(ROWS / values, values);
        (0..values).for_each(|value| histogram.add(&value.to_le_bytes(), ROWS / values));
        let summary = ColumnSummary { id, signature: [0; 2], collated: false, nulls: 0, norms: degrees.norms() };
        Counted {
            summary,
            is_exact: true,
            heavy: Vec::new(),
            histogram: Some(histogram.finish(0, 64)),
            collated_histogram: None,
        }
    };
    let (declared, counted): (Vec<_>, Vec<_>) =
        (columns.iter().map(declared).collect(), (1..).zip(columns).map(counted).collect());
    let mut sections = SectionWriter::default();
    (choice::choose(&declared, &counted, ROWS, budget, &mut sections), sections.size())
}

#[test]
fn join_columns_repeat_and_follow_the_schemas_hints() {
    let columns =
        [(Hint::Index, ROWS), (Hint::None, 10), (Hint::None, 1000), (Hint::ForeignKey, 50), (Hint::None, 100)];
    assert_eq!(choose(&columns, 1 << 20).0.joins, [3, 2, 4]);
}

#[test]
fn a_smaller_budget_keeps_less() {
    let columns = [(Hint::Name, 500); 20];
    let kept = [0, 64 << 10, 1 << 20].map(|budget| {
        let (choice, bytes) = choose(&columns, budget);
        assert!(bytes <= budget);
        choice.joins.len() * choice.filters.len()
    });
    assert!(kept[0] == 0 && kept[0] < kept[1] && kept[1] < kept[2], "{kept:?}");
}
