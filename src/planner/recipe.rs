//! What a plan that may have a trial carries along, so that the executor can plan its query again.

use super::planning::{Goal, Tally};
use crate::explain::reasons;
use crate::pg::node::Node;
use crate::pg::planning::plan::Statement;
use crate::pg::planning::query::Query;
use crate::safety::{Assessment, Meaning, Reading, Reason};
use crate::settings::Mode;

#[derive(Clone, Copy)]
pub struct Recipe {
    /// As it was before it was planned.
    pub query: Query,
    /// See [`Meaning`].
    pub levels: Option<Node>,
    /// What the plan was made for, and with which of the planner's options.
    pub goal: Goal,
    pub options: i32,
    /// Whether it was made without its parameters' values.
    pub is_generic: bool,
    pub safety: Assessment,
    pub skipped: Option<Skipped>,
    /// Whether a join was planned with fewer rows than its estimate.
    pub held_back: bool,
    pub has_join: bool,
    pub tally: Tally,
    /// The seconds that planning took.
    pub planning_time: f64,
    /// Tells it from the session's other cached plans.
    pub tag: u32,
}

reasons! {
    /// Why a plan of ours stands in the place of PostgreSQL's, though there is a trial.
    Skipped {
        /// The engine has spared the search for a plan.
        Unsearched => "finding it would take longer than the join";
        /// This is the plan from the mode's estimates.
        Disabled => "it does what a setting forbids";
    }
}

const GOALS: [Goal; 4] =
    [Goal::NativePlan, Goal::ModePlan(Mode::Bound), Goal::ModePlan(Mode::Scaled), Goal::ModePlan(Mode::Clamp)];

/// Stands for `None` in the place of an enum's number.
const NONE: u32 = u32::MAX;

impl Recipe {
    pub(super) fn attach(&self, statement: Statement) {
        let goal = GOALS.iter().position(|&goal| goal == self.goal).expect("the goal of a first plan");
        let Tally { scans, pairs, groupings, rows, pages, spared_time, spared_scans, rereads, correlates, skips } =
            self.tally;
        let Assessment { obstacle, has_volatile_outputs, reading, joins_local_time } = self.safety;
        let flags = [
            self.is_generic,
            self.held_back,
            self.has_join,
            rereads,
            has_volatile_outputs,
            joins_local_time,
            correlates,
            skips,
        ];
        let numbers = [
            goal as u32,
            self.options as u32,
            flags.into_iter().rfold(0, |bits, flag| bits << 1 | u32::from(flag)),
            obstacle.map_or(NONE, |reason| reason as u32),
            reading as u32,
            self.skipped.map_or(NONE, |skipped| skipped as u32),
            scans,
            pairs,
            groupings,
            (rows as f32).to_bits(),
            (pages as f32).to_bits(),
            (spared_time as f32).to_bits(),
            (spared_scans as f32).to_bits(),
            (self.planning_time as f32).to_bits(),
            self.tag,
        ];
        statement.attach(self.query, self.levels, &numbers);
        statement.tag(self.tag);
    }

    pub fn of(statement: Statement) -> Option<Recipe> {
        let (query, levels, numbers) = statement.attached()?;
        let [
            goal,
            options,
            flags,
            obstacle,
            reading,
            skipped,
            scans,
            pairs,
            groupings,
            rows,
            pages,
            time,
            cost,
            planning_time,
            tag,
        ] = numbers;
        let [is_generic, held_back, has_join, rereads, has_volatile_outputs, joins_local_time, correlates, skips] =
            std::array::from_fn(|at| flags >> at & 1 != 0);
        Some(Recipe {
            query,
            levels,
            goal: *GOALS.get(goal as usize)?,
            options: options as i32,
            is_generic,
            safety: Assessment {
                obstacle: Reason::ALL.get(obstacle as usize).copied(),
                has_volatile_outputs,
                reading: *Reading::ALL.get(reading as usize)?,
                joins_local_time,
            },
            skipped: Skipped::ALL.get(skipped as usize).copied(),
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
                rereads,
                correlates,
                skips,
            },
            planning_time: f32::from_bits(planning_time).into(),
            tag,
        })
    }

    /// `statement` is the plan that carries it.
    pub fn meaning(&self, statement: Statement) -> Meaning {
        Meaning { statement, levels: self.levels }
    }
}
