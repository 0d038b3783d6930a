//! What is learned from a statement's runs, and the advice that follows for the next. Times are in seconds.
//!
//! One query id stands for runs with all kinds of values. So the first plan's time is remembered for its values, and a win is taken to
//! hold for others only once it has held for several. Losses only ever delay attempts, so they count for all values together.

use crate::trial::kind::Kind;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};
use std::hash::BuildHasher;

/// This many sets of values are remembered.
const MOST_VALUES: usize = 8;
/// Attempts are put off after this many losses. Wins for this many sets of values count for others too.
const MANY_LOSSES: u32 = 2;
const MANY_WINS: usize = 3;
/// Advice is checked by a run without it: after this many runs, then twice as many each time, up to the most.
const FIRST_CHECK: u32 = 32;
const LATEST_CHECK: u32 = 1024;
/// A time is known until this share of the rows of the statement's tables has been written.
const WRITTEN: f64 = 0.01;
/// After losses, the first plan runs this many times as long as it ever took to finish.
const BEYOND_LOSSES: f64 = 1.5;
/// Other values are like those that won if the second plan's bounds are at least this share of theirs.
const ALIKE: f64 = 0.5;

/// What is known of a run before it starts.
#[derive(Clone, Copy)]
pub struct Situation {
    /// A fingerprint of its tables: their indexes, and their last ANALYZE.
    pub tables: u64,
    /// One of its constants and parameters.
    pub values: u64,
    /// One of the first plan's shape, and whether that was made without the parameters' values.
    pub shape: u64,
    pub is_generic: bool,
    /// The rows of its tables, and a count of the writes to those.
    pub rows: f64,
    pub writes: u64,
}

impl Situation {
    /// It is the same for two runs in which the first plan does the same work.
    pub fn fingerprint(&self) -> u64 {
        FxBuildHasher.hash_one((self.tables, self.values, self.shape, self.writes))
    }
}

/// A second plan that has won.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Win {
    pub kind: Kind,
    pub time: f64,
    /// Those of its largest join.
    pub rows: f64,
}

#[derive(Clone, Copy)]
pub enum Advice {
    /// The first plan is `known` to take at least this time, and to take no more if there is no `winner`. If that has won for other
    /// values, it must have at least these `rows`.
    Credit { known: f64, winner: Option<Win>, rows: Option<f64> },
    /// Do nothing before this time.
    Late(f64),
}

/// Says which runs go without advice.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Checks {
    made: u32,
    runs_since: u32,
}

impl Checks {
    fn is_due(&self) -> bool {
        self.runs_since >= (FIRST_CHECK << self.made.min(16)).min(LATEST_CHECK)
    }

    /// Counts a run, and says whether it is to have the advice.
    fn allow(&mut self) -> bool {
        let is_due = self.is_due();
        *self = if is_due {
            Checks { made: self.made + 1, runs_since: 0 }
        } else {
            Checks { runs_since: self.runs_since + 1, ..*self }
        };
        !is_due
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
enum Outcome {
    /// The place is free.
    #[default]
    None,
    /// The first plan has finished, and no attempt has yet had the credit for its time.
    Finished,
    Won(Win),
    /// It has finished in spite of that credit.
    Lost,
}

/// What is known of the runs with one set of values.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Runs {
    values: u64,
    outcome: Outcome,
    /// The first plan's time, until it finished or was dropped. The others are as in the [`Situation`] of that run.
    first_time: f64,
    shape: u64,
    is_generic: bool,
    writes: u64,
    checks: Checks,
}

impl Runs {
    /// A prepared statement keeps what was learned when its plan turns generic.
    fn hold_in(&self, situation: &Situation) -> bool {
        let is_same_plan = self.shape == situation.shape || self.is_generic != situation.is_generic;
        is_same_plan && situation.writes.abs_diff(self.writes) as f64 <= WRITTEN * situation.rows
    }

    fn win(&self) -> Option<Win> {
        if let Outcome::Won(win) = self.outcome { Some(win) } else { None }
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct PastRuns {
    tables: u64,
    /// The most recently used come first.
    runs: [Runs; MOST_VALUES],
    general_checks: Checks,
    /// The runs that were planned again in vain, those of them that had credit, and the longest time in which the first plan finished one.
    losses: u32,
    credited_losses: u32,
    longest: f64,
    loss_checks: Checks,
}

impl PastRuns {
    fn forget_unless_for(&mut self, situation: &Situation) {
        if self.tables != situation.tables {
            *self = PastRuns { tables: situation.tables, ..PastRuns::default() };
        }
    }

    fn place_of(&self, situation: &Situation) -> Option<usize> {
        let place =
            self.runs.iter().position(|runs| !matches!(runs.outcome, Outcome::None) && runs.values == situation.values);
        place.filter(|_| self.tables == situation.tables)
    }

    fn known(&self, situation: &Situation) -> Option<Runs> {
        self.place_of(situation).map(|at| self.runs[at]).filter(|runs| runs.hold_in(situation))
    }

    /// Those of a run's values. If there are none, they take the place of the least recently used, and first of some without a win.
    fn runs_of(&mut self, situation: &Situation) -> &mut Runs {
        self.forget_unless_for(situation);
        let place = self.place_of(situation);
        let oldest = || self.runs.iter().rposition(|runs| runs.win().is_none()).unwrap_or(MOST_VALUES - 1);
        let moved = place.unwrap_or_else(oldest);
        self.runs[..=moved].rotate_right(1);
        if place.is_none() {
            self.runs[0] = Runs { values: situation.values, ..Runs::default() };
        }
        &mut self.runs[0]
    }

    fn note(&mut self, situation: &Situation, outcome: Outcome, first_time: f64) {
        let Situation { shape, is_generic, writes, .. } = *situation;
        let runs = self.runs_of(situation);
        *runs = Runs { outcome, first_time, shape, is_generic, writes, ..*runs };
    }

    /// What the wins of all values have in common, if there are enough and no run has lost.
    fn general(&self) -> Option<Runs> {
        let all = self.runs.iter().filter_map(|runs| Some((*runs, runs.win()?)));
        let common = |(latest, win): (Runs, Win), (other, theirs): (Runs, Win)| {
            let win = Win { time: win.time.max(theirs.time), rows: win.rows.min(theirs.rows), ..win };
            (Runs { first_time: latest.first_time.min(other.first_time), outcome: Outcome::Won(win), ..latest }, win)
        };
        Some(all.clone().reduce(common)?.0).filter(|_| self.losses == 0 && all.count() >= MANY_WINS)
    }

    /// What the first plan is known to take at least.
    pub fn first_time(&self, situation: &Situation) -> f64 {
        self.known(situation).map_or(0.0, |runs| runs.first_time)
    }

    pub fn expects_to_win(&self, situation: &Situation) -> bool {
        self.known(situation).is_some_and(|runs| runs.win().is_some() && !runs.checks.is_due())
    }

    pub fn advise(&mut self, situation: &Situation) -> Option<Advice> {
        self.forget_unless_for(situation);
        let late = Advice::Late(BEYOND_LOSSES * self.longest);
        if let Some(own) = self.known(situation) {
            let is_hopeless = own.win().is_none() && self.credited_losses >= MANY_LOSSES;
            let advice = match own.outcome {
                Outcome::Lost => late,
                _ if is_hopeless => late,
                _ => Advice::Credit { known: own.first_time, winner: own.win(), rows: None },
            };
            return self.runs_of(situation).checks.allow().then_some(advice);
        }
        match self.general().filter(|runs| runs.hold_in(situation)) {
            Some(runs) => {
                let rows = runs.win().map(|win| ALIKE * win.rows);
                self.general_checks.allow().then_some(Advice::Credit {
                    known: runs.first_time,
                    winner: runs.win(),
                    rows,
                })
            }
            None => (self.losses >= MANY_LOSSES && self.loss_checks.allow()).then_some(late),
        }
    }

    /// The first plan has been dropped after this time, which says little if it was known to take longer.
    pub fn note_win(&mut self, situation: &Situation, first_time: f64, win: Win) {
        match self.known(situation).filter(|runs| runs.first_time > first_time) {
            Some(_) => self.runs_of(situation).outcome = Outcome::Won(win),
            // A plan that had no limit, or the credit of other values, may have taken longer than the first would have.
            None if first_time > win.time => self.note(situation, Outcome::Won(win), first_time),
            None => {}
        }
    }

    /// The first plan has finished after this time.
    pub fn note_finish(&mut self, situation: &Situation, time: f64, was_replanned: bool, had_credit: bool) {
        let was_lost = self.known(situation).is_some_and(|runs| matches!(runs.outcome, Outcome::Lost));
        let is_lost = if was_replanned { had_credit } else { was_lost };
        self.note(situation, if is_lost { Outcome::Lost } else { Outcome::Finished }, time);
        if was_replanned {
            self.losses = self.losses.saturating_add(1);
            self.credited_losses = self.credited_losses.saturating_add(had_credit.into());
            self.longest = self.longest.max(time);
        }
    }

    /// Whether the second plan has won for some values, and whether it keeps losing for others.
    pub fn verdicts(&self) -> [bool; 2] {
        let has_won = self.runs.iter().any(|runs| runs.win().is_some());
        [has_won, self.losses >= MANY_LOSSES]
    }
}
