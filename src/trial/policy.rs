//! When a second plan is made or attempted, and for how long. Times are in seconds.
//!
//! There is one [`Account`]. It earns a share of the first plan's time, and pays for every planning and attempt. That alone keeps the
//! promise of twice the time. All else chooses how to spend it, and may be wrong.
//!
//! Each planning or attempt that could come next has a [`Bid`]. There is one rule: take the most promising bid, once the account can
//! pay for it and the first plan is likely to go on for long enough. If it loses, its price doubles.

/// The account earns this share of the time that the first plan has run, and starts with this much. What is left of twice
/// the time and 2 ms is for counting steps, which may add a fifth, and for ending an attempt.
const SHARE: f64 = 0.6;
const SLACK: f64 = 1e-3;
/// Of a time that the first plan is known to take, it has this share at once.
const CREDIT: f64 = 0.8;
/// A bid has to promise that it takes this many times less than the rest of the first plan.
const PAYOFF: f64 = 2.0;
/// A first plan is taken to need this many times what is expected of it. One that has overrun that more times over is taken to do so
/// again, up to the most.
const LEAST_OVERRUN: f64 = 1.5;
const MOST_OVERRUN: f64 = 16.0;
/// After a loss, a bid asks for this many times the time that was wasted, and at least for this share of the work that was kept.
const GROWTH: f64 = 2.0;
const SLICE: f64 = 0.15;
/// Each loss makes it this much more doubtful, up to the most.
const DOUBT_GROWTH: f64 = 1.3;
const MOST_DOUBT: f64 = 16.0;
/// No attempt has less time than this.
const LEAST_PRICE: f64 = 0.5e-3;
/// A planning may have to load statistics for this long, beside its own work. Most find nothing better, so the first of a kind has to
/// promise as much as an attempt of this further time.
const LOADING: f64 = 2.5e-3;
const PLANNING_STAKE: f64 = 16e-3;
/// The same for one that needs only the catalog, and ends at once if it has nothing to try.
const QUICK_LOADING: f64 = 1.5e-3;
const SMALL_STAKE: f64 = 2e-3;

#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    /// The first plan's time so far, and what it is expected to take in all.
    pub spent: f64,
    pub expected: f64,
    /// What it is known to take at least, as from an earlier run.
    pub known: f64,
    /// The time of all plannings and attempts.
    pub paid: f64,
}

impl Account {
    pub fn balance(&self) -> f64 {
        (SHARE * self.spent).max(CREDIT * self.known) + SLACK - self.paid
    }

    /// The time that the first plan is likely still to take.
    fn remaining(&self) -> f64 {
        let expected = self.expected.max(self.known);
        let overrun = (self.spent / expected).clamp(LEAST_OVERRUN, MOST_OVERRUN);
        overrun * expected.max(self.spent) - self.spent
    }

    /// The time limit for a bid, if it is to be taken now.
    pub fn limit(&self, bid: Bid) -> Option<f64> {
        // Credit is not given again unless it pays, so no doubt holds it back.
        let worth = if self.known > self.spent { f64::INFINITY } else { self.remaining() / (PAYOFF * bid.doubt) };
        (self.balance().min(worth) >= bid.price).then(|| self.balance().min(GROWTH * worth))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bid {
    /// The time that it is expected to take.
    price: f64,
    /// About how many such bids it takes for one to succeed.
    doubt: f64,
}

impl Bid {
    /// For a plan that is `likely` to take some time, and should take no more than the `worst`.
    pub fn of_plan(likely: f64, worst: f64) -> Bid {
        let price = likely.min(worst).max(LEAST_PRICE);
        Bid { price, doubt: (worst / price).clamp(1.0, MOST_DOUBT) }
    }

    /// For a planning like one that has taken this time. Parts of it cannot be cancelled, and those may take as long as all of that did.
    pub fn of_planning(time: f64) -> Bid {
        let price = LOADING + GROWTH * time;
        Bid { price, doubt: 1.0 + PLANNING_STAKE / price }
    }

    /// The same for one that needs no statistics.
    pub fn of_quick_planning(time: f64) -> Bid {
        let price = QUICK_LOADING + GROWTH * time;
        Bid { price, doubt: 1.0 + SMALL_STAKE / price }
    }

    /// For a planning that is known to be worth its time, which is likely to be more than this.
    pub fn again(time: f64) -> Bid {
        Bid::of_plan(GROWTH * time, GROWTH * time)
    }

    /// For making or attempting a plan that has won in an earlier run, which has also shown that the account can pay.
    pub fn of_winner() -> Bid {
        Bid { price: 0.0, doubt: 1.0 }
    }

    /// After it has run out of time. `kept` is all work on its plan that need not be done again.
    pub fn after_loss(self, wasted: f64, kept: f64) -> Bid {
        let price = (GROWTH * wasted).max(SLICE * kept).max(LEAST_PRICE);
        // A plan that keeps its work is taken to be at least half done.
        let most_doubt = if wasted < kept { SLICE.recip() } else { MOST_DOUBT };
        Bid { price, doubt: (DOUBT_GROWTH * self.doubt).min(most_doubt) }
    }

    /// The least is the most promising.
    pub fn rank(self) -> f64 {
        self.price * self.doubt
    }
}
