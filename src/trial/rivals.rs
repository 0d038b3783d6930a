//! The second plans of one trial, and how far each has come.

use super::executor::Waste;
use super::kind::Kind;
use super::policy::{Account, Bid};
use super::second::{Found, SecondPlan};

/// The first plan is watched for wasted rows for this long, and for this share of its expected time.
const WATCHED: f64 = 8e-3;
const WATCHED_SHARE: f64 = 1.0 / 16.0;

#[derive(Clone, Copy)]
enum Stage {
    /// There is no reason to make it.
    Unwanted,
    Wanted(Bid),
    /// With the time of the work that lost attempts at it have left.
    Ready(SecondPlan, Bid, f64),
    /// It has been made, and is of no use.
    Out,
}

/// What to do with one of them, and its time limit.
#[derive(Clone, Copy)]
pub enum Action {
    Plan(Kind, f64),
    Attempt(Kind, f64),
}

pub struct Rivals {
    stages: [Stage; Kind::ALL.len()],
    planning_time: f64,
    /// The one that has won in an earlier run.
    favourite: Option<Kind>,
}

impl Rivals {
    /// For a first plan that took this time to make, and may have correlated subqueries.
    pub fn new(planning_time: f64, correlates: bool) -> Rivals {
        let stages = Kind::ALL.map(|kind| match kind {
            Kind::Bounds if !correlates => Stage::Wanted(Bid::of_planning(planning_time)),
            Kind::Unnested if correlates => Stage::Wanted(Bid::of_planning(planning_time)),
            Kind::Narrowed => Stage::Wanted(Bid::of_quick_planning(planning_time)),
            _ => Stage::Unwanted,
        });
        Rivals { stages, planning_time, favourite: None }
    }

    pub fn plan(&self, kind: Kind) -> Option<SecondPlan> {
        if let Stage::Ready(plan, ..) = self.stages[kind as usize] { Some(plan) } else { None }
    }

    /// Whether planning for it has come to an end, with or without a plan.
    pub fn is_made(&self, kind: Kind) -> bool {
        matches!(self.stages[kind as usize], Stage::Ready(..) | Stage::Out)
    }

    /// Whether it can still be planned or attempted.
    pub fn is_left(&self, kind: Kind) -> bool {
        !matches!(self.stages[kind as usize], Stage::Out)
    }

    /// Whether the plan from the bounds has been made, and no planning has given anything to attempt.
    pub fn has_no_plan(&self) -> bool {
        self.is_made(Kind::Bounds) && Kind::ALL.into_iter().all(|kind| self.plan(kind).is_none())
    }

    /// What the first plan may take, by the bounds on the joins that a second plan spares.
    pub fn spared(&self) -> f64 {
        Kind::ALL.into_iter().filter_map(|kind| self.plan(kind)).map(|plan| plan.spared).fold(0.0, f64::max)
    }

    /// Makes it a rival, if it has been none.
    pub fn want(&mut self, kind: Kind) {
        if let stage @ Stage::Unwanted = &mut self.stages[kind as usize] {
            *stage = Stage::Wanted(Bid::of_planning(self.planning_time));
        }
    }

    /// Makes one that has won for other values as soon as the account can pay for that.
    pub fn hasten(&mut self, kind: Kind) {
        if !self.is_made(kind) {
            self.stages[kind as usize] = Stage::Wanted(Bid::again(self.planning_time));
        }
    }

    /// Puts one that has won before ahead of the others, until it loses.
    pub fn favour(&mut self, kind: Kind) {
        self.want(kind);
        self.favourite = Some(kind);
    }

    /// The plan by indexes is a rival of a first plan that wastes rows. Says whether it may yet become one.
    pub fn watch(&mut self, waste: Waste, account: &Account) -> bool {
        if waste == Waste::Needless || (waste == Waste::Expected && account.spent > 2.0 * account.expected) {
            self.want(Kind::Indexes);
        }
        let is_unwanted = matches!(self.stages[Kind::Indexes as usize], Stage::Unwanted);
        is_unwanted && account.spent < WATCHED.max(WATCHED_SHARE * account.expected)
    }

    fn bid(&self, kind: Kind) -> Option<Bid> {
        let (Stage::Wanted(bid) | Stage::Ready(_, bid, _)) = self.stages[kind as usize] else { return None };
        Some(if self.favourite == Some(kind) { Bid::of_winner() } else { bid })
    }

    /// The most promising one. `None` if there is none left.
    pub fn best(&self) -> Option<(Kind, Bid)> {
        let bids = Kind::ALL.into_iter().filter_map(|kind| Some((kind, self.bid(kind)?)));
        bids.min_by(|a, b| a.1.rank().total_cmp(&b.1.rank()))
    }

    /// What comes next for one of them.
    pub fn action(&self, kind: Kind, limit: f64) -> Action {
        if self.is_made(kind) { Action::Attempt(kind, limit) } else { Action::Plan(kind, limit) }
    }

    /// A planning has ended, after this time.
    pub fn note_planning(&mut self, kind: Kind, found: Found, time: f64) {
        let is_known = |new: &SecondPlan| {
            Kind::ALL
                .into_iter()
                .filter_map(|other| self.plan(other))
                .any(|known| new.statement.has_shape_of(known.statement))
        };
        let mut plan = found.plan.ok().filter(|new| !is_known(new));
        // Of the plans from the bounds, the cheaper stands by.
        let known = Kind::ALL
            .into_iter()
            .filter(|other| other.is_from_bounds())
            .find_map(|other| Some((other, self.plan(other)?)));
        if let Some(((other, known), new)) = known.zip(plan).filter(|_| kind.is_from_bounds()) {
            match new.cost < known.cost {
                true => self.stages[other as usize] = Stage::Out,
                false => plan = None,
            }
        }
        self.stages[kind as usize] = plan.map_or(Stage::Out, |plan| Stage::Ready(plan, plan.bid, 0.0));
        // It is the plan from the bounds too, but its rewrite may be for the worse.
        if kind == Kind::Unnested {
            self.want(Kind::Bounds);
        }
        if let Some(wider) = kind.wider().filter(|&wider| found.is_split && !self.is_made(wider)) {
            self.stages[wider as usize] = Stage::Wanted(Bid::of_planning(time));
        }
    }

    /// A planning or an attempt has failed with an error that the rewrite may have added.
    pub fn rule_out(&mut self, kind: Kind) {
        self.stages[kind as usize] = Stage::Out;
        if kind.is_from_bounds() {
            self.stages[Kind::Bounds as usize] = Stage::Wanted(Bid::of_planning(self.planning_time));
        }
    }

    /// A planning or an attempt has run out of this time. `kept` is all work on its plan that need not be done again.
    pub fn note_loss(&mut self, kind: Kind, time: f64, kept: f64) {
        self.favourite.take_if(|favourite| *favourite == kind);
        match &mut self.stages[kind as usize] {
            // What was worth beginning is worth finishing, and the statistics that it has loaded stay.
            Stage::Wanted(bid) => *bid = Bid::again(time),
            Stage::Ready(_, bid, known) => {
                *bid = bid.after_loss(time + *known - kept, kept);
                *known = kept;
            }
            Stage::Unwanted | Stage::Out => {}
        }
    }
}
