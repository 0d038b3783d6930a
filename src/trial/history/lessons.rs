//! What is learned from a statement's runs, and the advice that follows for the next. Times are in seconds.
//!
//! One query id stands for runs with all kinds of values. So a win is remembered for its values, and is taken to hold for others
//! only once it has held for several. Losses only ever delay attempts, so they are remembered for all values together.

use crate::trial::kind::Kind;
use serde::{Deserialize, Serialize};

/// The wins of this many sets of values are remembered.
const MOST_VALUES: usize = 8;
/// This many wins or losses are a lesson; and wins for this many sets of values are one for others too.
const LESSON: u32 = 2;
const GENERAL_LESSON: usize = 3;
/// Advice is checked by a run without it: after this many runs, then twice as many each time, up to the most.
const FIRST_CHECK: u32 = 32;
const LATEST_CHECK: u32 = 1024;
/// A win is checked once this share of the rows of the statement's tables has been written.
const WRITTEN: f64 = 0.01;
/// The first plan still has this share of the second's time, in case it has become quick.
const HEAD_START: f64 = 0.05;
/// An early attempt has up to this many times as long as the second plan took.
const PATIENCE: f64 = 3.0;
/// After losses, the first plan runs this many times as long as it ever took to finish.
const BEYOND_LOSSES: f64 = 1.5;
/// Other values are like those that won if the second plan's bounds are at least this share of theirs.
const ALIKE: f64 = 0.5;

/// What is known of a run before it starts.
#[derive(Clone, Copy)]
pub struct Situation {
    /// A fingerprint of its tables: their indexes, and their last ANALYZE.
    pub tables: u64,
    /// One of its constants and parameters, and of the first plan's shape.
    pub values: u64,
    /// The rows of its tables, and a count of the writes to those.
    pub rows: f64,
    pub writes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Advice {
    /// Attempt this plan `after` this time, for at most `limit`. Its planning and the attempt together have the `allowance`.
    /// If the wins were for other values, it must have at least these `rows` in its largest join.
    Early { kind: Kind, after: f64, allowance: f64, limit: f64, rows: Option<f64> },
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
struct Wins {
    values: u64,
    /// Those in a row that the first plan was given its full time for.
    count: u32,
    /// At the last of those: how long the first plan had run without finishing, the count of writes, and the second plan's rows.
    first_time: f64,
    writes: u64,
    rows: f64,
    kind: Kind,
    second_time: f64,
    checks: Checks,
}

impl Wins {
    fn hold_in(&self, situation: &Situation) -> bool {
        self.count >= LESSON && situation.writes.abs_diff(self.writes) as f64 <= WRITTEN * situation.rows
    }

    /// Even a lost attempt then takes no longer than the first plan is known to.
    fn advice(&self, rows: Option<f64>) -> Advice {
        Advice::Early {
            kind: self.kind,
            after: HEAD_START * self.second_time,
            allowance: self.first_time,
            limit: PATIENCE * self.second_time,
            rows,
        }
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Lessons {
    tables: u64,
    /// The most recently used come first.
    wins: [Wins; MOST_VALUES],
    general_checks: Checks,
    /// The runs that were planned again in vain, and the longest time in which the first plan finished one.
    losses: u32,
    longest: f64,
    loss_checks: Checks,
}

impl Lessons {
    fn forget_unless_for(&mut self, situation: &Situation) {
        if self.tables != situation.tables {
            *self = Lessons { tables: situation.tables, ..Lessons::default() };
        }
    }

    fn place_of(&self, situation: &Situation) -> Option<usize> {
        self.wins.iter().position(|wins| wins.count > 0 && wins.values == situation.values)
    }

    /// Those of a run's values, which take the place of the least recently used if there are none.
    fn wins_of(&mut self, situation: &Situation) -> &mut Wins {
        let place = self.place_of(situation);
        self.wins[..=place.unwrap_or(MOST_VALUES - 1)].rotate_right(1);
        if place.is_none() {
            self.wins[0] = Wins { values: situation.values, ..Wins::default() };
        }
        &mut self.wins[0]
    }

    /// What the wins of all values have in common, if there are enough and no run has lost.
    fn general(&self) -> Option<Wins> {
        let all = self.wins.iter().copied().filter(|wins| wins.count > 0);
        let common = |latest: Wins, other: Wins| Wins {
            count: LESSON,
            first_time: latest.first_time.min(other.first_time),
            second_time: latest.second_time.max(other.second_time),
            rows: latest.rows.min(other.rows),
            ..latest
        };
        all.clone().reduce(common).filter(|_| self.losses == 0 && all.count() >= GENERAL_LESSON)
    }

    pub fn expects_to_win(&self, situation: &Situation) -> bool {
        let own = self.place_of(situation).map(|at| &self.wins[at]);
        self.tables == situation.tables && own.is_some_and(|wins| wins.hold_in(situation) && !wins.checks.is_due())
    }

    pub fn advise(&mut self, situation: &Situation) -> Option<Advice> {
        self.forget_unless_for(situation);
        match self.place_of(situation).map(|at| self.wins[at]) {
            Some(own) if own.count >= LESSON => {
                let wins = self.wins_of(situation);
                (wins.hold_in(situation) && wins.checks.allow()).then(|| wins.advice(None))
            }
            Some(_) => None,
            None => match self.general().filter(|wins| wins.hold_in(situation)) {
                Some(wins) => self.general_checks.allow().then(|| wins.advice(Some(ALIKE * wins.rows))),
                None => (self.losses >= LESSON && self.loss_checks.allow())
                    .then_some(Advice::Late(BEYOND_LOSSES * self.longest)),
            },
        }
    }

    /// `first_time` is unknown if the attempt was an early one.
    pub fn note_win(
        &mut self,
        situation: &Situation,
        first_time: Option<f64>,
        second_time: f64,
        (kind, rows): (Kind, f64),
    ) {
        self.forget_unless_for(situation);
        match first_time {
            // A plan that had no limit may have taken longer than the first would have.
            Some(first_time) if first_time > second_time => {
                let wins = self.wins_of(situation);
                *wins = Wins {
                    count: wins.count.saturating_add(1),
                    first_time,
                    writes: situation.writes,
                    rows,
                    kind,
                    second_time,
                    ..*wins
                };
            }
            Some(_) => {}
            None => self.place_of(situation).into_iter().for_each(|at| self.wins[at].second_time = second_time),
        }
    }

    /// Forgets what the advice rested on.
    pub fn note_early_loss(&mut self, situation: &Situation) {
        match self.place_of(situation) {
            Some(at) => self.wins[at] = Wins::default(),
            None => self.losses = self.losses.max(1),
        }
    }

    pub fn note_vain_trial(&mut self, situation: &Situation, time: f64) {
        self.forget_unless_for(situation);
        self.place_of(situation).into_iter().for_each(|at| self.wins[at] = Wins::default());
        self.losses = self.losses.saturating_add(1);
        self.longest = self.longest.max(time);
    }

    /// Whether the second plan keeps winning for some values, and whether it keeps losing for others.
    pub fn verdicts(&self) -> [bool; 2] {
        [self.wins.iter().any(|wins| wins.count >= LESSON) || self.general().is_some(), self.losses >= LESSON]
    }
}
