//! Queries that look for a few rows among many: a page, a least or greatest value, and an IN that is too large to hash.

use super::{Column, Generator};

/// One row, which PostgreSQL takes for a million.
const INFLATED: &str = "generate_series(1, (SELECT 1)) i, generate_series(1, (SELECT 1)) j";

impl Generator<'_> {
    pub(super) fn search(&mut self) -> String {
        let sources = self.pick(&[1, 1, 2]);
        let (from, columns) = self.join(0, sources);
        let filters: Vec<String> = (0..self.pick(&[1, 1, 2])).map(|_| self.filter(&columns, 1)).collect();
        let (filter, column) = (filters.join(" AND "), self.pick(&columns).sql);
        // The first columns are those that most often have an index.
        let keys: Vec<&Column> = columns.iter().filter(|column| column.is_canonical).take(3).collect();
        if keys.is_empty() || self.chance(50) {
            let test = self.membership(&columns);
            return match self.rng.usize(..4) {
                0 => format!("SELECT {column} AS c0, {test} AS c1 FROM {from} WHERE {filter}"),
                1 => format!("SELECT {column} AS c0 FROM {from} WHERE {filter} OR {test}"),
                2 => format!("SELECT {column} AS c0 FROM {from} WHERE ({test}) IS NOT FALSE"),
                _ => format!("SELECT {column} AS c0 FROM {from} WHERE {test}"),
            };
        }
        let (key, direction) = (self.pick(&keys), self.pick(&["", "DESC", "NULLS FIRST"]));
        match self.pick(&["min", "max", "", "", ""]) {
            extreme @ ("min" | "max") if key.family == super::Family::Number => {
                format!("SELECT {extreme}({}) AS c0 FROM {from} WHERE {filter}", key.sql)
            }
            _ => {
                let limit = self.pick(&["1", "5", "20 OFFSET 3"]);
                format!("SELECT {} AS c0 FROM {from} WHERE {filter} ORDER BY 1 {direction} LIMIT {limit}", key.sql)
            }
        }
    }

    /// An IN or a NOT IN of one column or two.
    fn membership(&mut self, columns: &[Column]) -> String {
        let asked: Vec<Column> = (0..self.pick(&[1, 1, 1, 2])).map(|_| self.pick(columns)).collect();
        let values: Vec<String> = asked.iter().map(|column| self.operand(column, columns)).collect();
        let (depth, negation) = (self.pick(&[0, 0, 1]), self.pick(&["", "NOT ", "NOT "]));
        let subquery = self.select(depth, &[], Some(&asked)).0;
        format!("({}) {negation}IN (SELECT s.* FROM ({subquery}) s, {INFLATED})", values.join(", "))
    }
}
