//! Keeps a join's steps near its inputs, its bound and its output, where streaming does not.
//!
//! Streaming is nearly always quicker than storing tables. So unless it is sure to keep within the allowance, it is tried, and
//! gives way only once it has used that up. The two then take turns with growing allowances.

use super::scanned::Scanned;
use super::{Multiway, Phase};
use crate::evaluate::batches::{Batches, SpillFile};
use crate::evaluate::bound::{agm_bound, polymatroid_bound};
use crate::evaluate::panda;
use crate::evaluate::records::{Records, Writer};
use crate::evaluate::reduce::reduce;
use crate::evaluate::sets::Set;
use crate::evaluate::team::Team;
use std::rc::Rc;

impl<File: SpillFile> Multiway<File> {
    pub fn steps(&self) -> u64 {
        let listing = if let Phase::Listed(listed) = &self.phase { listed.evaluation.meter.steps } else { 0 };
        self.work.0.steps + self.space.meter.steps + listing
    }

    /// Runs what has been started to its end, and gives the sum of its weights, unless it takes more than so many steps beside its rows.
    fn total_within(&mut self, allowance: f64) -> Option<u64> {
        let (mut end, mut total) = (self.steps().saturating_add(allowance as u64), 0u64);
        let total = loop {
            let left = end.saturating_sub(self.steps());
            self.space.meter.allow(left);
            if let Phase::Listed(listed) = &mut self.phase {
                listed.evaluation.meter.allow(left);
            }
            match self.advance_in_batch(&mut || true) {
                _ if self.steps() >= end => break None,
                Some(weight) => (end, total) = (end.saturating_add(1), total.saturating_add(weight)),
                None if self.next_batch(&mut || true).is_none() => break Some(total),
                None => {}
            }
        };
        self.space.meter.allow(u64::MAX);
        self.stop();
        total
    }

    /// Is called once streaming has been started on some reduced inputs, and has given no row.
    pub(super) fn keep_to_the_bound(
        &mut self,
        inputs: Vec<Rc<Records<File>>>,
        is_cyclic: bool,
        team: &mut dyn Team<File>,
    ) {
        let patience = self.patience;
        let size: f64 = inputs.iter().map(|records| records.rows as f64).sum();
        let (loads, for_each) =
            (self.batches.as_ref().map_or(0.0, Batches::most_loads), patience * (size + 2.0).log2());
        if !is_cyclic {
            if loads >= patience * size && loads >= patience * (size + self.rows_of(&inputs)) {
                self.stop();
                self.phase = Phase::Scanned(Scanned::fused(&inputs, &self.is_free, &mut self.space));
            }
            return;
        }
        // A listing keeps to the bound of a graph pattern by itself, and any search to the AGM bound.
        let is_graph =
            self.is_listed && loads == 0.0 && inputs.iter().all(|records| records.layout.variables.len() < 3);
        // Where the first rows are wanted early, or processes share the work, it steps in only against too many batches.
        let search = || agm_bound(inputs.iter().map(|records| (records.rows as f64, records.variables())));
        let most = loads + if self.may_wait { search() } else { 0.0 };
        if (is_graph && patience > 0.0) || most <= for_each * size || inputs.len() == Set::BITS as usize {
            return;
        }
        let (bound, factors) = polymatroid_bound(&inputs, &mut self.space);
        let (mut allowance, free) = (
            for_each * (size + bound),
            self.is_free.iter().rfold(0, |set: Set, &is_free| set << 1 | Set::from(is_free)),
        );
        if allowance < most && !self.may_wait {
            self.has_all = team.claim();
            if !self.has_all {
                return self.stop();
            }
        }
        while allowance < most {
            match self.total_within(allowance) {
                Some(total) if free == 0 => return self.give_only(total),
                Some(_) => return self.stream(&inputs, true, &mut || true),
                None => self.space.meter.allow(if patience > 0.0 { allowance as u64 } else { u64::MAX }),
            }
            let combinations = panda::combinations(&inputs, &factors, &mut self.space);
            self.space.meter.allow(u64::MAX);
            if combinations.is_some() {
                // With an input that has all variables, the join is acyclic.
                return self.start_on(inputs.into_iter().map(Some).chain([combinations]).collect(), free, &mut || true);
            }
            allowance = 4.0 * allowance + 1.0;
            self.stream(&inputs, true, &mut || true);
        }
    }

    /// The rows of an acyclic join.
    fn rows_of(&mut self, inputs: &[Rc<Records<File>>]) -> f64 {
        let mut rows = 0.0;
        for (_, records) in reduce(inputs.iter().cloned().map(Some).collect(), 0, &mut self.space).inputs {
            records.each(&mut self.space, |record, _| rows += records.layout.weight(record) as f64);
        }
        rows
    }

    fn give_only(&mut self, weight: u64) {
        let mut writer = Writer::weighted(0, &self.space);
        if weight > 0 {
            writer.add(std::iter::empty(), weight, &[], &mut self.space);
        }
        self.phase = Phase::Scanned(Scanned::new(writer.finish(&mut self.space)));
    }
}
