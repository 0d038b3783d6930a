//! A bound with the product of statistics that proves it.

use crate::norms::{times, whole};
use std::fmt::Write;
use std::rc::Rc;

/// Some columns of one relation of a query, or with no columns its rows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Name {
    pub table: String,
    pub alias: String,
    pub columns: Vec<String>,
    pub filtered: bool,
    /// The borrowed columns and the expressions whose filters are used.
    pub filtered_by: Vec<String>,
    /// Those in which its rows were counted.
    pub indexes: Vec<String>,
}

/// The degree sequence that a statistic describes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Subject {
    /// One name, or several whose degrees are multiplied key by key.
    pub names: Vec<Name>,
    /// What was done to the stored sequence, beyond filters.
    pub note: Option<&'static str>,
}

/// Where a factor's value comes from.
#[derive(Clone, Debug)]
pub enum Source {
    /// An ℓp-norm; for p = 0, the distinct count.
    Norm { subject: Rc<Subject>, p: f64 },
    /// The sum of other bounds.
    Sum(Rc<[Bound]>),
    /// A number that the query itself gives, such as a limit.
    Stated(&'static str),
}

impl Source {
    /// A query that names a CTE twice at each level has a proof that doubles at each level. So a
    /// large sum keeps only its value.
    fn sum(terms: Vec<Bound>) -> Source {
        const MOST_FACTORS: usize = 4096;
        fn factors(bounds: &[Bound]) -> usize {
            let below = |factor: &Factor| if let Source::Sum(terms) = &factor.source { factors(terms) } else { 0 };
            bounds.iter().map(|bound| 1 + bound.proof.iter().map(|factor| 1 + below(factor)).sum::<usize>()).sum()
        }
        if factors(&terms) > MOST_FACTORS {
            Source::Stated("a sum too long to show")
        } else {
            Source::Sum(terms.into())
        }
    }
}

/// `value` to the power `weight`.
#[derive(Clone, Debug)]
pub struct Factor {
    pub value: f64,
    pub weight: f64,
    pub source: Source,
}

/// A whole number of rows, or infinity, that a query cannot exceed.
#[derive(Clone, Debug)]
pub struct Bound {
    pub rows: f64,
    /// Factors whose product rounds down to `rows`. Complete only if proofs were asked for.
    pub proof: Vec<Factor>,
}

impl Bound {
    pub(crate) fn from_source(rows: f64, source: Source) -> Bound {
        Bound { rows, proof: vec![Factor { value: rows, weight: 1.0, source }] }
    }

    /// A count that `subject` has as its ℓp-norm.
    pub(crate) fn counted(rows: f64, p: f64, subject: Option<Rc<Subject>>) -> Bound {
        match subject {
            Some(subject) => Bound::from_source(rows, Source::Norm { subject, p }),
            None => Bound::stated(rows, "distinct values of an expression"),
        }
    }

    pub fn stated(rows: f64, why: &'static str) -> Bound {
        Bound::from_source(rows, Source::Stated(why))
    }

    pub fn sum(terms: Vec<Bound>) -> Bound {
        Bound::from_source(terms.iter().fold(0.0, |sum, term| sum + term.rows), Source::sum(terms))
    }

    /// The smaller bound; on a tie, this one.
    pub fn min(self, other: Bound) -> Bound {
        if other.rows < self.rows { other } else { self }
    }

    pub fn times(self, other: Bound) -> Bound {
        let rows = whole(times(self.rows, other.rows));
        Bound { rows, proof: self.raised(1.0).into_iter().chain(other.raised(1.0)).collect() }
    }

    /// This bound as a factor of another, rounded as it is.
    pub(crate) fn raised(&self, weight: f64) -> Option<Factor> {
        match &self.proof[..] {
            [] => None,
            [only] if only.weight == 1.0 && only.value == self.rows => Some(Factor { weight, ..only.clone() }),
            _ => Some(Factor { value: self.rows, weight, source: Source::sum(vec![self.clone()]) }),
        }
    }

    /// The proof on one line, such as `|Q| ≤ ‖badges.userid‖₂ · ‖posts.owneruserid‖₂`.
    pub fn formula(&self, unicode: bool) -> String {
        let mut formula = String::from("|Q| ≤ ");
        self.write(&mut formula, unicode);
        if unicode { formula } else { formula.replacen('≤', "<=", 1) }
    }

    fn write(&self, out: &mut String, unicode: bool) {
        if self.proof.is_empty() {
            out.push_str(&number(self.rows));
        }
        for (at, factor) in self.proof.iter().enumerate() {
            if at > 0 {
                out.push_str(if unicode { " · " } else { " * " });
            }
            match &factor.source {
                Source::Norm { subject, p } if !subject.names.is_empty() => subject.write(out, *p, unicode),
                Source::Norm { .. } | Source::Stated(_) => out.push_str(&number(factor.value)),
                Source::Sum(terms) => {
                    out.push('(');
                    for (at, term) in terms.iter().enumerate() {
                        out.push_str(if at > 0 { " + " } else { "" });
                        term.write(out, unicode);
                    }
                    out.push(')');
                }
            }
            if (factor.weight - 1.0).abs() > 1e-6 {
                let _ = write!(out, "^{}", fraction(factor.weight));
            }
        }
    }
}

impl Subject {
    fn write(&self, out: &mut String, p: f64, unicode: bool) {
        let name = |name: &Name| {
            let by =
                if name.filtered_by.is_empty() { String::new() } else { format!("[{}]", name.filtered_by.join(", ")) };
            let table = match (name.filtered, unicode) {
                (false, _) => name.table.clone(),
                (true, true) => format!("σ{by}({})", name.table),
                (true, false) => format!("filtered{by}({})", name.table),
            };
            match &name.columns[..] {
                [] => table,
                [column] => format!("{table}.{column}"),
                columns => format!("{table}.({})", columns.join(", ")),
            }
        };
        let mut names = self.names.iter().map(name).collect::<Vec<_>>().join(if unicode { " ⊙ " } else { " .* " });
        if self.note.is_some() && self.names.len() == 1 {
            names.push(if unicode { '′' } else { '\'' });
        }
        let p = if p.is_finite() { p.to_string() } else { String::from(if unicode { "∞" } else { "inf" }) };
        let subscript = |c: char| c.to_digit(10).and_then(|digit| char::from_u32(0x2080 + digit)).unwrap_or(c);
        let _ = if self.names.iter().all(|name| name.columns.is_empty()) {
            write!(out, "|{names}|")
        } else if unicode {
            write!(out, "‖{names}‖{}", p.chars().map(subscript).collect::<String>())
        } else {
            write!(out, "||{names}||_{p}")
        };
    }
}

fn number(value: f64) -> String {
    if value.is_finite() { value.to_string() } else { String::from("Infinity") }
}

/// A weight as a small fraction where it is one.
fn fraction(weight: f64) -> String {
    let is_whole = |value: f64| (value - value.round()).abs() < 1e-6;
    match (1..=100).find(|&below| is_whole(weight * f64::from(below))) {
        Some(1) => format!("{weight:.0}"),
        Some(below) => format!("({:.0}/{below})", weight * f64::from(below)),
        None => format!("{weight:.6}"),
    }
}
