//! What a plan that may have a trial carries along, so that the executor can plan its query again.

use super::planning::{Goal, Tally};
use super::restriction::Restriction;
use crate::pg::planning::plan::Statement;
use crate::pg::planning::query::Query;
use crate::settings::Mode;

#[derive(Clone, Copy)]
pub struct Recipe {
    /// As it was before it was planned.
    pub query: Query,
    /// What the plan was made for, and with which of the planner's options.
    pub goal: Goal,
    pub options: i32,
    /// Whether it was made without its parameters' values.
    pub is_generic: bool,
    pub restriction: Restriction,
    /// Whether a join was planned with fewer rows than its estimate.
    pub held_back: bool,
    pub has_join: bool,
    pub tally: Tally,
    /// Tells it from the session's other cached plans.
    pub tag: u32,
}

const GOALS: [Goal; 4] =
    [Goal::NativePlan, Goal::ModePlan(Mode::Bound), Goal::ModePlan(Mode::Scaled), Goal::ModePlan(Mode::Clamp)];

impl Recipe {
    pub(super) fn attach(&self, statement: Statement) {
        let goal = GOALS.iter().position(|&goal| goal == self.goal).expect("the goal of a first plan");
        let Tally { scans, pairs, groupings, rows, pages, spared_time, spared_scans, meaning, rereads } = self.tally;
        let flags = [self.is_generic, self.held_back, self.has_join, rereads];
        let numbers = [
            goal as u32,
            self.options as u32,
            flags.into_iter().rfold(0, |bits, flag| bits << 1 | u32::from(flag)),
            self.restriction as u32,
            scans,
            pairs,
            groupings,
            (rows as f32).to_bits(),
            (pages as f32).to_bits(),
            (spared_time as f32).to_bits(),
            (spared_scans as f32).to_bits(),
            meaning,
            self.tag,
        ];
        statement.attach(self.query, &numbers);
        statement.tag(self.tag);
    }

    pub fn of(statement: Statement) -> Option<Recipe> {
        let (
            query,
            [goal, options, flags, restriction, scans, pairs, groupings, rows, pages, time, cost, meaning, tag],
        ) = statement.attached()?;
        let [is_generic, held_back, has_join, rereads] = std::array::from_fn(|at| flags >> at & 1 != 0);
        Some(Recipe {
            query,
            goal: *GOALS.get(goal as usize)?,
            options: options as i32,
            is_generic,
            restriction: *Restriction::ALL.get(restriction as usize)?,
            held_back,
            has_join,
            tally: Tally {
                scans,
                pairs,
                groupings,
                rows: f32::from_bits(rows).into(),
                pages: f32::from_bits(pages).into(),
                spared_time: f32::from_bits(time).into(),
                spared_scans: f32::from_bits(cost).into(),
                meaning,
                rereads,
            },
            tag,
        })
    }
}
