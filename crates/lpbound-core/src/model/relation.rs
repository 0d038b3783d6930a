//! A bag of rows known only by upper bounds, and what SQL's operators do to those bounds.

use super::keys::Keys;
use super::{Bound, Name, Subject};
use crate::norms::{times, whole};
use crate::summary::{ColumnId, EXPONENTS, Histogram};
use crate::{Curve, Norms};
use once_cell::unsync::OnceCell;
use std::rc::Rc;

/// The norms of a degree sequence, with their curve once a solver has needed it.
#[derive(Debug)]
pub(crate) struct Degrees {
    pub norms: Norms,
    /// Present only if proofs were asked for.
    pub subject: Option<Rc<Subject>>,
    curve: OnceCell<Rc<Curve>>,
}

impl Degrees {
    pub fn new(norms: Norms, subject: Option<Rc<Subject>>) -> Rc<Degrees> {
        Rc::new(Degrees { norms, subject, curve: OnceCell::new() })
    }

    /// Other norms for the same columns, after what `note` says.
    pub fn with(&self, norms: Norms, note: &'static str) -> Rc<Degrees> {
        let noted = |subject: &Rc<Subject>| Rc::new(Subject { names: subject.names.clone(), note: Some(note) });
        Degrees::new(norms, self.subject.as_ref().map(noted))
    }

    /// One query uses one set of norms throughout, so the first curve serves for all.
    pub fn curve(&self, restriction: Option<&[f64]>) -> &Rc<Curve> {
        let build = || restriction.map_or_else(|| Curve::new(&self.norms), |ps| Curve::restricted(&self.norms, ps));
        self.curve.get_or_init(|| Rc::new(build()))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    /// Of the values that are not NULL.
    pub degrees: Rc<Degrees>,
    pub nulls: f64,
    pub keys: Option<Rc<Keys>>,
    /// Tighter norms, for the rows in which another column of the relation is not NULL.
    pub given: Vec<(usize, Norms)>,
    /// For grouping: the histogram by whose cells the table's witnesses give this column.
    pub histogram: Option<(ColumnId, Rc<Histogram>)>,
    /// Whether it is an expression, which need not be NULL in a row that an outer join adds.
    pub computed: bool,
}

impl Column {
    /// Any function of a row.
    pub fn unknown(rows: f64, subject: Option<Rc<Subject>>) -> Column {
        Column {
            degrees: Degrees::new(Norms::at_most(rows), subject),
            nulls: rows,
            keys: None,
            given: Vec::new(),
            histogram: None,
            computed: true,
        }
    }

    pub fn norms(&self) -> &Norms {
        &self.degrees.norms
    }

    /// Tightens some degrees of this column for rows in which other columns are not NULL.
    pub fn tightened(&self, degrees: &Rc<Degrees>, is_present: impl Fn(usize) -> bool) -> Option<Rc<Degrees>> {
        let norms = self
            .given
            .iter()
            .filter(|(other, _)| is_present(*other))
            .map(|(_, norms)| *norms)
            .reduce(|a, b| a.min(&b))?;
        Some(degrees.with(norms.min(&degrees.norms), "in the rows whose other join columns are not NULL"))
    }

    /// The same values with other norms, in a relation of `rows` rows.
    pub fn changed(&self, norms: Norms, nulls: f64, rows: f64, note: &'static str) -> Column {
        let degrees = self.degrees.with(norms.within(rows), note);
        Column {
            degrees,
            nulls: nulls.min(rows),
            keys: None,
            given: Vec::new(),
            histogram: None,
            computed: self.computed,
        }
    }
}

/// The norms of several columns together, over the rows in which none is NULL.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub columns: Vec<usize>,
    pub norms: Norms,
}

/// The moments of two columns, each as its root. They hold for any subset of the rows.
#[derive(Clone, Debug)]
pub(crate) struct Moments {
    pub columns: [usize; 2],
    pub roots: [f64; EXPONENTS.len()],
}

/// A table after its filters, or the result of a query, with the columns that its user asked for.
#[derive(Clone, Debug)]
pub struct Relation {
    pub bound: Bound,
    pub(crate) columns: Vec<Column>,
    pub(crate) groups: Vec<Group>,
    pub(crate) moments: Vec<Moments>,
}

impl Relation {
    /// A relation of which only the size is known.
    pub fn unknown(bound: Bound, columns: usize) -> Relation {
        let columns = (0..columns).map(|_| Column::unknown(bound.rows, None)).collect();
        Relation::new(bound, columns, Vec::new())
    }

    pub(crate) fn new(bound: Bound, columns: Vec<Column>, groups: Vec<Group>) -> Relation {
        Relation { bound, columns, groups, moments: Vec::new() }
    }

    /// Says of a column that its degrees are at most these. Any other row is NULL there.
    pub fn with_degrees(mut self, column: usize, degrees: impl Iterator<Item = u64>) -> Relation {
        let norms = Norms { distinct: self.rows(), ..Norms::of(degrees) }.within(self.rows());
        self.columns[column].degrees = Degrees::new(norms, None);
        self
    }

    /// Says of a column that no value repeats.
    pub fn with_unique(mut self, column: usize) -> Relation {
        self.columns[column].degrees = Degrees::new(Norms::singles(self.rows()), None);
        self
    }

    /// `other` bounds the same rows, or some that all the rows of interest are among. Where it knows single keys at
    /// least as surely, its knowledge replaces ours. It may have further columns.
    pub fn min(&self, mut other: Relation) -> Relation {
        let further = other.columns.split_off(self.columns.len());
        let bound = self.bound.clone().min(other.bound);
        let column = |(own, other): (&Column, Column)| {
            let norms = own.norms().min(other.norms()).within(bound.rows);
            let writes = |column: &Column| column.keys.as_ref().map_or(f64::INFINITY, |keys| keys.writes);
            let (keys, histogram) = if writes(&other) <= writes(own) {
                (other.keys, other.histogram)
            } else {
                (own.keys.clone(), own.histogram.clone())
            };
            let degrees = if norms == *own.norms() {
                own.degrees.clone()
            } else {
                Degrees::new(norms, other.degrees.subject.clone())
            };
            let given = [&own.given[..], &other.given].concat();
            Column { degrees, nulls: own.nulls.min(other.nulls), keys, given, histogram, computed: own.computed }
        };
        Relation {
            columns: self.columns.iter().zip(other.columns).map(column).chain(further).collect(),
            groups: [&self.groups[..], &other.groups].concat(),
            moments: [&self.moments[..], &other.moments].concat(),
            bound,
        }
    }

    pub fn rows(&self) -> f64 {
        self.bound.rows
    }

    /// Whether it has no rows, or a column with no values.
    pub fn is_void(&self) -> bool {
        self.rows() == 0.0 || self.columns.iter().any(|column| column.norms().is_empty())
    }

    /// Without what is known of single keys.
    pub fn without_keys(mut self) -> Relation {
        self.columns.iter_mut().for_each(|column| column.keys = None);
        self
    }

    /// Without what witnesses know of single keys.
    pub fn without_witnesses(mut self) -> Relation {
        for column in &mut self.columns {
            column.keys.take_if(|keys| keys.witnesses.is_some());
        }
        self
    }

    /// Names the columns for proofs. `name` has one column name for each.
    pub fn named(mut self, name: &Name) -> Relation {
        for (column, label) in self.columns.iter_mut().zip(&name.columns) {
            let names = vec![Name { columns: vec![label.clone()], ..name.clone() }];
            column.degrees = Degrees::new(*column.norms(), Some(Rc::new(Subject { names, note: None })));
        }
        self
    }

    /// These columns, in this order. `None` is a value of which nothing is known.
    pub fn project(&self, columns: &[Option<usize>]) -> Relation {
        let column = |at: &Option<usize>| {
            at.map_or_else(
                || Column::unknown(self.rows(), None),
                |at| Column { given: Vec::new(), ..self.columns[at].clone() },
            )
        };
        let group = |group: &Group| {
            let place = |&old: &usize| columns.iter().position(|&new| new == Some(old));
            Some(Group { columns: group.columns.iter().map(place).collect::<Option<_>>()?, norms: group.norms })
        };
        Relation::new(
            self.bound.clone(),
            columns.iter().map(column).collect(),
            self.groups.iter().filter_map(group).collect(),
        )
    }

    /// Some of the rows, at most `bound` of them.
    pub fn limited(mut self, bound: Bound) -> Relation {
        let rows = bound.rows;
        if rows < self.rows() {
            self.bound = bound;
            for column in &mut self.columns {
                column.degrees = Degrees::new(column.norms().within(rows), column.degrees.subject.clone());
                column.nulls = column.nulls.min(rows);
            }
        }
        self
    }

    /// At most one row for each combination of these columns, in which NULL counts as a value.
    pub fn distinct_on(self, columns: &[usize]) -> Relation {
        let groups = self.grouped(columns);
        let bound = match columns {
            [] => Bound::stated(1.0, "one group"),
            _ => Bound::counted(groups.norms.distinct, 0.0, groups.subject.clone()),
        };
        let mut relation = self.limited(bound);
        let rows = relation.rows();
        if let [only] = *columns {
            let column = &mut relation.columns[only];
            let single = Norms::singles(column.norms().distinct);
            *column =
                Column { keys: column.keys.take(), ..column.changed(single, column.nulls.min(1.0), rows, "distinct") };
        } else if !columns.is_empty() {
            relation.groups.push(Group { columns: columns.to_vec(), norms: Norms::singles(rows) });
        }
        relation
    }

    /// The rows of all parts, which have `columns` columns each. No two parts share a value of a
    /// column for which `apart` holds.
    pub fn union(mut parts: Vec<Relation>, columns: usize, apart: impl Fn(usize) -> bool) -> Relation {
        if parts.len() == 1 {
            return parts.swap_remove(0);
        }
        let combine = |apart: bool, norms: &mut dyn Iterator<Item = Norms>| {
            norms.fold(Norms::EMPTY, |sum, next| if apart { sum.beside(&next) } else { sum.plus(&next) })
        };
        let column = |at: usize| {
            let mut norms = combine(apart(at), &mut parts.iter().map(|part| *part.columns[at].norms()));
            let filled = parts.iter().map(|part| &part.columns[at]).filter(|column| !column.norms().is_empty());
            let keys = Keys::union(filled.map(|column| column.keys.as_deref()), apart(at), &mut norms);
            Column {
                degrees: Degrees::new(norms, None),
                nulls: parts.iter().fold(0.0, |sum, part| sum + part.columns[at].nulls),
                keys: keys.map(Rc::new),
                given: Vec::new(),
                histogram: None,
                computed: parts.iter().any(|part| part.columns[at].computed),
            }
        };
        let group = |group: &Group| {
            let apart = group.columns.iter().any(|&at| apart(at));
            let norms = combine(apart, &mut parts.iter().map(|part| part.combined_norms(&group.columns)));
            Group { columns: group.columns.clone(), norms }
        };
        Relation {
            columns: (0..columns).map(column).collect(),
            groups: parts.first().map_or(Vec::new(), |first| first.groups.iter().map(group).collect()),
            moments: Vec::new(),
            bound: Bound::sum(parts.into_iter().map(|part| part.bound).collect()),
        }
    }

    /// The norms of one or more columns together, over the rows in which none is NULL.
    pub(crate) fn combined_norms(&self, columns: &[usize]) -> Norms {
        let mut norms = Norms::at_most(self.rows());
        let mut product = 1.0;
        for &at in columns {
            norms = norms.min(&self.columns[at].norms().refined());
            product = times(product, self.columns[at].norms().distinct);
        }
        norms.distinct = norms.distinct.min(product);
        for group in self.groups.iter().filter(|group| group.columns.iter().all(|at| columns.contains(at))) {
            let others = columns.iter().filter(|at| !group.columns.contains(at));
            let distinct =
                others.fold(group.norms.distinct, |count, &at| times(count, self.columns[at].norms().distinct));
            norms = norms.min(&Norms { distinct, ..group.norms });
        }
        norms.within(self.rows())
    }

    /// The most rows that agree on these columns: the ℓ∞ of [`Relation::combined_norms`], for less work.
    pub(crate) fn multiplicity(&self, columns: impl Iterator<Item = usize> + Clone) -> f64 {
        let is_held = |group: &&Group| group.columns.iter().all(|&at| columns.clone().any(|held| held == at));
        let groups = self.groups.iter().filter(is_held).map(|group| group.norms.max);
        whole(columns.clone().map(|at| self.columns[at].norms().max).chain(groups).fold(self.rows(), f64::min))
    }

    /// Names several columns together.
    pub(crate) fn subject(&self, columns: &[usize]) -> Option<Rc<Subject>> {
        let mut subjects = columns.iter().map(|&at| self.columns[at].degrees.subject.as_deref());
        let mut subject = subjects.next()??.clone();
        for other in subjects {
            subject.names[0].columns.extend(other?.names[0].columns.iter().cloned());
        }
        Some(Rc::new(subject))
    }

    pub(crate) fn combined(&self, columns: &[usize]) -> Rc<Degrees> {
        match *columns {
            [only] => self.columns[only].degrees.clone(),
            _ => Degrees::new(self.combined_norms(columns), self.subject(columns)),
        }
    }

    /// The rows in which any of these columns is NULL.
    pub(crate) fn nulls(&self, columns: &[usize]) -> f64 {
        columns.iter().fold(0.0, |sum, &at| sum + self.columns[at].nulls).min(self.rows())
    }

    /// The degrees of these columns as GROUP BY sees them, with NULL as a value.
    pub(crate) fn grouped(&self, columns: &[usize]) -> Rc<Degrees> {
        let mut norms = self.combined_norms(columns).beside(&Norms::at_most(self.nulls(columns)));
        let mut product = 1.0;
        for column in columns.iter().map(|&at| &self.columns[at]) {
            let alone = column.norms().beside(&Norms::one_key(column.nulls));
            norms = norms.min(&alone.refined());
            product = times(product, alone.distinct);
        }
        norms.distinct = norms.distinct.min(product);
        Degrees::new(norms.within(self.rows()), self.subject(columns))
    }
}
