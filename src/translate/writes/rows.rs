//! The rows that one write reaches, with some of their columns.

use super::target::Target;
use crate::error::Error;
use crate::pg::node::Root;
use crate::pg::{lookup, sys};
use crate::translate::Translator;
use crate::translate::column::Column;
use crate::translate::counts::Keys;
use crate::translate::inputs::Inputs;
use crate::translate::level::Outside;
use crate::translate::query::Stage;
use lpbound_core::model::{Bound, ColumnRef, GroupKey, Relation};
use sys::CmdType::CMD_INSERT;

/// The columns are as they were before the write.
pub(super) struct Reached {
    pub relation: Relation,
    pub keys: Keys,
    /// All that pass the table's own filters. An action has none.
    pub table_rows: Bound,
}

impl Reached {
    pub fn project(&self, places: &[Option<usize>]) -> Reached {
        let keys = places.iter().map(|&at| self.keys[at?].clone()).collect();
        Reached { relation: self.relation.project(places), keys, table_rows: self.table_rows.clone() }
    }

    pub fn unknown(bound: Bound, columns: usize) -> Reached {
        Reached { relation: Relation::unknown(bound.clone(), columns), keys: vec![None; columns], table_rows: bound }
    }
}

fn column_of(target: &Target, inputs: &mut Inputs, number: i16) -> Option<ColumnRef> {
    // Asking for a column that the user may not read would hide the whole table from them.
    let var = target
        .root
        .column_of(target.index, number)
        .filter(|_| lookup::may_read_column(target.table, number) || !lookup::may_count(target.table))?;
    inputs.column(Column::of(var.node())?)
}

impl Translator {
    /// `picked` is for a cascade: some columns of the target, and the referenced rows with their keys.
    pub(super) fn reached(
        &mut self,
        target: &Target,
        wanted: &[i16],
        picked: Option<(&[i16], Reached)>,
    ) -> Result<Reached, Error> {
        let root = *target.root;
        if root.parse().commandType == CMD_INSERT {
            return Ok(Reached::unknown(self.select(root, &[], Stage::Distinct)?.bound, wanted.len()));
        }
        let mut inputs = Inputs::new(root)?;
        let columns: Vec<Option<ColumnRef>> =
            wanted.iter().map(|&number| column_of(target, &mut inputs, number)).collect();
        let outside = picked.map(|(referring, referenced)| {
            let pairs = referring
                .iter()
                .enumerate()
                .filter_map(|(at, &number)| Some((Some(at), column_of(target, &mut inputs, number)?)));
            let (places, columns): (Vec<Option<usize>>, Vec<ColumnRef>) = pairs.unzip();
            let Reached { relation, keys, .. } = referenced.project(&places);
            Outside { relation: relation.distinct_on(&Vec::from_iter(0..places.len())), keys, columns }
        });
        let level = self.level_joined(inputs, outside)?;
        let all = level.join.all();
        // A row of the target is written once, however many rows it joins. A view's is not among the relations.
        let own = level.places(std::iter::once(target.index));
        let bound = match own.only().filter(|_| !target.does(CMD_INSERT)) {
            Some(own) if all.has_several() => level.join.groups(&[GroupKey::Row(own)]),
            _ => level.join.bound(all),
        };
        let mut relation = level.result(all, &columns).limited(bound.clone());
        let table_rows = own.only().map_or(&bound, |own| &level.join.relations()[own].bound).clone();
        relation.bound = bound;
        Ok(Reached { relation, keys: columns.iter().map(|&at| level.values(at?, all)).collect(), table_rows })
    }

    /// The result of a WITH clause that writes, with the columns of these numbers.
    pub(in crate::translate) fn returned(&mut self, root: Root, wanted: &[Option<i16>]) -> Result<Relation, Error> {
        let target = Target::of(root).expect("a statement that writes");
        let kept = wanted.iter().filter_map(|&number| {
            let output = root.parse().returningList().nth(number? as usize - 1)?.cast::<sys::TargetEntry>()?;
            let var = Column::as_output(output.expr())?.var;
            let is_kept = var.varno as usize == target.index
                && !target.does(CMD_INSERT)
                && !target.may_change(target.table, var.varattno);
            is_kept.then_some((number?, var.varattno))
        });
        let (outputs, columns): (Vec<i16>, Vec<i16>) = kept.unzip();
        let reached = self.reached(&target, &columns, None)?;
        outputs.into_iter().zip(reached.keys).for_each(|(number, values)| self.keep_output(root, number, values));
        Ok(Relation::unknown(reached.relation.bound, wanted.len()))
    }
}
