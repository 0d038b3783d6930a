//! An EXISTS or a NOT EXISTS that closes a cycle, as in "friends of friends who are not friends".
//!
//! Tested last, it would need all rows of the join before it. But EXISTS is an inner join with the distinct keys of its subquery,
//! which a search can take. And what NOT EXISTS leaves of a sum is that of all rows, less that of the rows for which EXISTS holds.

use super::query::{Need, Query, Special, Term};
use crate::engine::program::{Kind, Role};

impl Query {
    /// Whether a semi or anti join of the whole query has one input, and only equalities with several others.
    fn closes_cycle(&self, special: &Special) -> bool {
        let right = &special.right;
        let is_across = |&at: &usize| {
            let inputs = self.tested_by(&[at]);
            self.conditions[at].equated().is_some() && inputs & right.inputs != 0 && inputs & self.block.inputs != 0
        };
        let is_plain = right.inputs.is_power_of_two() && right.specials.is_empty() && right.conditions.is_empty();
        is_plain && special.conditions.iter().all(is_across) && self.tested_by(&special.conditions).count_ones() > 2
    }

    /// Removes the first special join of some kind that closes a cycle.
    fn take_closing(&mut self, kind: Kind) -> Option<Special> {
        let place =
            self.block.specials.iter().position(|special| special.kind == kind && self.closes_cycle(special))?;
        Some(self.block.specials.remove(place))
    }

    fn join_as_set(&mut self, special: Special) {
        self.block.inputs |= special.right.inputs;
        self.block.conditions.extend(special.conditions);
        self.sets |= special.right.inputs;
    }

    /// Makes inner joins of the semi joins that close cycles, unless a column of theirs is wanted.
    pub(super) fn join_sets(&mut self) {
        let outputs =
            self.needs.iter().filter_map(|need| if let Need::All(term, _) = need { Some(term) } else { None });
        let wanted = outputs.fold(0, |set, term| set | self.inputs_of(term.columns()));
        let is_wanted = |special: &Special| special.kind == Kind::Semi && special.right.inputs & wanted != 0;
        if self.block.specials.iter().any(is_wanted) {
            return;
        }
        while let Some(special) = self.take_closing(Kind::Semi) {
            self.join_as_set(special);
        }
    }

    /// Two queries whose sums differ by this one's. Their last need is the number of rows.
    pub(super) fn as_difference(&self) -> Option<[Query; 2]> {
        let mut all = self.clone();
        let special = all.take_closing(Kind::Anti)?;
        // Nothing that may fail is computed for the rows that are then taken away.
        let is_plain =
            |term: &Term| !matches!(term, Term::Call(_)) && self.inputs_of(term.columns()) & special.right.inputs == 0;
        let is_sum =
            |need: &Need| matches!(need, Need::All(term, Role::Sum | Role::WideSum | Role::Any) if is_plain(term));
        if !self.needs.iter().all(is_sum) || !self.groups.iter().all(|(term, _)| is_plain(term)) {
            return None;
        }
        all.needs.push(Need::All(Term::One, Role::Sum));
        let mut matched = all.clone();
        matched.join_as_set(special);
        Some([all, matched])
    }
}
