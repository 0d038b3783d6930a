//! Which of a table's references a query joins by, and the filters that the table borrows through each.

use super::Translator;
use super::basis::Basis;
use super::column::Var;
use super::filter::Filters;
use super::inputs::Inputs;
use super::names::{borrowed_name, reference_name};
use crate::catalog;
use crate::pg::node::Rel;
use crate::pg::scalar::Scalar;
use lpbound_core::model::{
    self, Bound, ColumnRef, Drift, Filter, Loan, MAX_LOANS, Mirror, Narrowing, Relation, RelationSet, Selection, Shape,
    Width,
};
use lpbound_core::summary::{ColumnId, FIRST_CELL, Reference};
use std::rc::Rc;

/// What one loan says of the borrower's rows.
struct Terms {
    filter: Filter,
    /// This many rows may be of interest though they fail the filter, since the referenced tables have changed.
    moved: f64,
    /// The names of the filter's columns, for a proof.
    names: Vec<String>,
}

/// A relation that a reference leads to.
#[derive(Clone, Copy)]
struct Reached {
    place: usize,
    needs: RelationSet,
    moved: f64,
}

/// An anti join whose only condition is that two columns are equal.
pub(super) type Absence = [ColumnRef; 2];

fn column(inputs: &Inputs, relation: usize, (id, signature): (ColumnId, [u32; 2])) -> Option<ColumnRef> {
    let is_it = |var: &Option<Var>| {
        var.is_some_and(|var| var.varattno == id as i16 && catalog::signature(var.vartype, var.varcollid) == signature)
    };
    Some(ColumnRef { relation, column: inputs.wanted[relation].iter().position(is_it)? })
}

/// Whether `equal` holds for each column of a reference from one relation to another.
fn joins_by(
    inputs: &Inputs,
    reference: &Reference,
    [from, to]: [usize; 2],
    equal: impl Fn([ColumnRef; 2]) -> bool,
) -> bool {
    inputs.root.entry(inputs.rels[to]).relid.to_u32() == reference.table
        && reference.key.iter().all(|pair| {
            column(inputs, from, pair.own).zip(column(inputs, to, pair.key)).is_some_and(|pair| equal(pair.into()))
        })
}

impl Translator {
    /// For each relation, how it is narrowed by those that it refers to.
    pub(super) fn narrowings(
        &self,
        inputs: &Inputs,
        shape: &Shape,
        absences: &[Absence],
    ) -> Vec<Option<Rc<Narrowing>>> {
        (0..inputs.rels.len()).map(|place| self.narrowing(inputs, shape, absences, place)).collect()
    }

    fn narrowing(&self, inputs: &Inputs, shape: &Shape, absences: &[Absence], place: usize) -> Option<Rc<Narrowing>> {
        let (root, basis) = (inputs.root, self.bases.get(&inputs.rels[place].address())?.clone());
        let references = basis.statistics.known_detail()?.references();
        let is_too_new = basis.statistics.is_unseen();
        let is_equal =
            |pair: [ColumnRef; 2]| shape.classes.iter().any(|class| pair.iter().all(|at| class.contains(at)));
        // A referenced table must have statistics that the user may see.
        let referenced = |to: usize| self.bases.get(&inputs.rels[to].address());
        let (mut reached, mut loans, mut terms): (Vec<Vec<Reached>>, Vec<Loan>, Vec<Terms>) = Default::default();
        let (mut mirrors, mut mirrored, table) = (Vec::new(), Vec::new(), basis.statistics.origin.table);
        for (at, reference) in references.iter().enumerate() {
            let start = [Reached { place, needs: RelationSet::EMPTY, moved: 0.0 }];
            let mut found = Vec::new();
            for from in reference.through.map_or(&start[..], |through| &reached[through]) {
                for to in (0..inputs.rels.len())
                    .filter(|&to| to != from.place && joins_by(inputs, reference, [from.place, to], is_equal))
                {
                    let Some((referenced, gap)) = referenced(to).zip(self.gap(
                        root,
                        inputs.rels[to],
                        &inputs.wanted[to],
                        &reference.states,
                        is_too_new,
                    )) else {
                        continue;
                    };
                    let (needs, moved) =
                        (from.needs | RelationSet::single(to), from.moved + reference.moved_by(gap.writes));
                    found.push(Reached { place: to, needs, moved });
                    let (filter, names) = self.borrowed_filter(inputs, &basis, at, inputs.rels[to], referenced);
                    let key: Vec<usize> =
                        reference.key.iter().filter_map(|pair| Some(column(inputs, to, pair.key)?.column)).collect();
                    let known = mirrors.len();
                    for (id, summary) in
                        reference.columns[1..].iter().filter(|_| loans.len() < MAX_LOANS && reference.through.is_none())
                    {
                        if let Some(of) =
                            column(inputs, to, (*id, summary.signature)).filter(|of| !key.contains(&of.column))
                        {
                            mirrors.push(Mirror { of, needs, key: key.clone() });
                            mirrored.push((
                                summary.id,
                                self.options.explain.then(|| borrowed_name(table, references, at, *id)).flatten(),
                            ));
                        }
                    }
                    // Rows that have moved may have any value in a mirror.
                    if (filter != Filter::TRUE || (moved > 0.0 && mirrors.len() > known)) && loans.len() < MAX_LOANS {
                        loans.push(Loan::Matched(needs));
                        terms.push(Terms { filter, moved, names });
                    }
                }
            }
            reached.push(found);
            for &pair @ [own, key] in
                absences.iter().filter(|pair| pair[0].relation == place && reference.through.is_none())
            {
                let (rel, var) = (inputs.rels[key.relation], inputs.wanted[place][own.column]?);
                // Only the fingerprint of a word proves that a row has a match.
                let is_exact = Scalar::of(var.vartype, var.varcollid).is_some_and(|scalar| scalar.is_word());
                let is_whole = rel.is_stored_table(root)
                    && rel.baserestrictinfo().next().is_none()
                    && referenced(key.relation).is_some();
                let applies = is_exact
                    && is_whole
                    && loans.len() < MAX_LOANS
                    && joins_by(inputs, reference, [place, key.relation], |other| other == pair);
                if let Some(gap) = applies
                    .then(|| self.gap(root, rel, &inputs.wanted[key.relation], &reference.states, is_too_new))
                    .flatten()
                {
                    let names = self.options.explain.then(|| reference_name(table, references, at)).flatten();
                    let filter = Filter::Cells(Selection::null(reference.presence().id));
                    loans.push(Loan::Unmatched(key.relation));
                    terms.push(Terms {
                        filter,
                        moved: reference.moved_by(gap.writes + gap.deletes),
                        names: names.into_iter().collect(),
                    });
                }
            }
        }
        let rel = inputs.rels[place];
        let is_estimate = self.purpose == super::Purpose::Planning && !self.fears_the_worst() && !loans.is_empty();
        let arrivals =
            if is_estimate && !root.entry(rel).inh { basis.statistics.arrivals(rel.pages.into()) } else { 0.0 };
        let is_of_use = !loans.is_empty() || !mirrors.is_empty();
        let borrower = Borrower { basis, terms, mirrored, arrivals };
        is_of_use.then(|| Narrowing::new(loans, mirrors, move |held, width| borrower.relation(held, width)))
    }

    /// A referenced table's filters, on the columns that are borrowed through the reference at some place. With their names.
    fn borrowed_filter(
        &self,
        inputs: &Inputs,
        basis: &Basis,
        at: usize,
        rel: Rel,
        referenced: &Basis,
    ) -> (Filter, Vec<String>) {
        let (table, detail) = (basis.statistics.origin.table, basis.statistics.known_detail());
        let references = detail.map_or(&[][..], |detail| detail.references());
        let (borrowed, presence) = (&references[at].columns[1..], references[at].presence());
        let columns = |var: Var| {
            let (_, summary) = borrowed.iter().find(|(id, _)| *id as i16 == var.varattno)?;
            (summary.signature == catalog::signature(var.vartype, var.varcollid)).then_some(summary)
        };
        let through = [table, referenced.statistics.origin.table];
        let mut filters = Filters::new(self.purpose, inputs.root, rel.relid, &columns, detail, through);
        let mut filter = filters.all(referenced.clauses.iter().map(|clause| clause.clause()), 0);
        if presence.nulls > 0 && filter.may_pass_nulls() {
            filter = Filter::all([
                filter,
                Filter::Cells(Selection::ranges(presence.id, std::iter::once(FIRST_CELL..FIRST_CELL + 1))),
            ]);
        }
        let name = |id: ColumnId| match borrowed.iter().find(|(_, summary)| summary.id == id) {
            Some(&(own, _)) => borrowed_name(table, references, at, own),
            None => reference_name(table, references, at),
        };
        let names =
            if self.options.explain { filter.columns().into_iter().filter_map(name).collect() } else { Vec::new() };
        (filter, names)
    }
}

struct Borrower {
    basis: Rc<Basis>,
    terms: Vec<Terms>,
    /// The borrowed column of each mirror, with its name for a proof.
    mirrored: Vec<(ColumnId, Option<String>)>,
    /// For an estimate: the rows written since collection.
    arrivals: f64,
}

impl Borrower {
    fn under(&self, terms: &[&Terms], mirrored: &[(ColumnId, Option<String>)]) -> Relation {
        let (mut table, moved): (model::Table, f64) = (self.basis.table(), terms.iter().map(|terms| terms.moved).sum());
        table.drift = match table.drift {
            drift if moved == 0.0 => drift,
            Drift::None => Drift::Writes(moved),
            Drift::Writes(writes) => Drift::Writes(writes + moved),
            Drift::Growth(factor) => Drift::Writes(moved + (table.summary.rows as f64 * (factor - 1.0)).ceil()),
        };
        if let Some(name) = &mut table.name {
            name.filtered |= terms.iter().any(|terms| terms.filter != Filter::TRUE);
            name.filtered_by.extend(terms.iter().flat_map(|terms| terms.names.clone()));
            name.columns.extend(mirrored.iter().map(|(_, name)| name.clone().unwrap_or_default()));
        }
        let ids: Vec<Option<ColumnId>> =
            self.basis.ids.iter().copied().chain(mirrored.iter().map(|(id, _)| Some(*id))).collect();
        let filter = Filter::all(terms.iter().map(|terms| terms.filter.clone()).chain([self.basis.filter.clone()]));
        let relation = self.basis.shown(table.relation(&filter, &ids));
        if self.arrivals > 0.0 && relation.is_void() {
            return Relation::unknown(
                Bound::stated(relation.rows() + self.arrivals, "rows written since collection"),
                ids.len(),
            );
        }
        relation
    }

    /// The table under the terms of the loans that are `held`, as bits.
    fn relation(&self, held: u64, width: Width) -> Relation {
        let all: Vec<&Terms> =
            self.terms.iter().enumerate().filter(|(at, _)| held >> at & 1 == 1).map(|(_, terms)| terms).collect();
        let relation = self.under(&all, if width == Width::Own { &[] } else { &self.mirrored });
        // One referenced table that has changed must not spoil what the others say.
        let exact: Vec<&Terms> = all.iter().copied().filter(|terms| terms.moved == 0.0).collect();
        if exact.is_empty() || exact.len() == all.len() { relation } else { self.under(&exact, &[]).min(relation) }
    }
}
