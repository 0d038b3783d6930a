//! When the second plan is made and attempted, and for how long.
//!
//! Only [`allowance`] keeps the promise of twice the time. All else chooses when to spend it, and may be wrong.
//! Work is in *steps*: rows that a node gives or rejects, and pages. Times are in seconds.

/// All attempts and plannings together take this share of the first plan's time, and this much more. What is left of twice
/// the time and 2 ms is for counting steps, which may add a fifth, and for ending an attempt.
const SHARE: f64 = 0.6;
const SLACK: f64 = 1e-3;
/// The usual time of a step. Ten times as much counts as a step too, since sorts and functions take none.
pub const STEP: f64 = 40e-9;
const SLOW_STEP: f64 = 10.0 * STEP;
/// A plan runs about 2 ms, and this many times as long as its planning took, before the query is planned again.
const LEAST_STEPS: f64 = 50_000.0;
const PLANNINGS: f64 = 4.0;
/// An estimate that is off by less than this factor says nothing.
const MARGIN: f64 = 2.0;
/// A plan that does as much as reading its tables this many times is in doubt, whatever the second plan may cost; and this many
/// times, whatever PostgreSQL expects.
const FEW_READINGS: f64 = 4.0;
const MOST_READINGS: f64 = 32.0;
/// The steps that any plan takes for a row of the last join.
const STEPS_PER_RESULT: f64 = 3.0;
/// Each attempt gets at least this many times as long as the last, and up to this many if that was far from its end.
const GROWTH: f64 = 2.0;
const MOST_GROWTH: f64 = 8.0;
/// A good plan takes about this many times as long as its scans alone.
const WORK_PER_SCAN: f64 = 1.5;
/// Eager aggregation sorts what it reads. It takes up to this many readings, in steps that are this much slower than most.
const EAGER_READINGS: f64 = 3.0;
const EAGER_STEP: f64 = 1.75;
/// The time in which parallel workers start.
const WORKER_START: f64 = 5e-3;

/// The plan by indexes is a bet on few rows. An attempt at it has at most this time, and this share of the first plan's. Each has
/// this many times as long as the last, and the first as long as this many steps take.
const BET: f64 = 5e-3;
const BET_SHARE: f64 = 0.125;
const BET_GROWTH: f64 = 3.0;
const BET_STEPS: f64 = 20_000.0;
/// With no other plan to attempt, the first is watched for wasted rows during this share of the work that PostgreSQL expects.
const WATCHED_SHARE: f64 = 1.0 / 16.0;

/// Whether much of the first plan's work goes into rows that one of its nodes rejects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waste {
    #[default]
    None,
    Expected,
    /// PostgreSQL has expected far more of them to pass, or reads a subquery again and again.
    Needless,
}

/// What is known of the first plan before it runs, in steps.
#[derive(Clone, Copy, Debug)]
pub struct First {
    /// What PostgreSQL expects of the plan, in all its processes.
    pub expected: f64,
    /// Its scans that run to their end, whatever its joins find.
    pub unavoidable: f64,
    /// Reading each of the query's tables once, and the pages that they have.
    pub reading: f64,
    pub pages: f64,
    pub planning: f64,
    pub is_parallel: bool,
}

/// The same for the second plan, whose costs rest on bounds.
#[derive(Clone, Copy, Debug)]
pub struct Second {
    /// The most that it should take, and what its scans alone do.
    pub worst: f64,
    pub unavoidable: f64,
    pub processes: f64,
    /// If it aggregates eagerly, a bound on the rows that other plans form instead.
    pub spared: Option<f64>,
    /// Whether it only counts the rows of its joins, so that the bounds prove `worst`. That says nothing of the time of a step.
    pub is_proved: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// Of the first plan: its steps, the rows of its last join, and its time.
    pub steps: f64,
    pub results: f64,
    pub spent: f64,
    pub waste: Waste,
    /// The time that making the first plan took.
    pub planning_time: f64,
    /// The time of all plannings and attempts.
    pub lost: f64,
    /// The limit within which the planning or attempt in question was last tried in vain, or zero.
    pub last_limit: f64,
    /// The pages that this process read then.
    pub last_pages: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Go on with the first plan, probably until it has taken this many steps.
    Wait(f64),
    /// Make the second plan within this time.
    Plan(f64),
    /// Run it within this time.
    Attempt(f64),
}

/// The time that may yet go into plannings and attempts, where the first plan is sure to take this long.
fn allowance(first_time: f64, now: &Progress) -> f64 {
    SHARE * first_time + SLACK - now.lost
}

/// The limit for a plan that runs in the place of PostgreSQL's search for its own, and of that one's scans. `None` if it would
/// not be worth another attempt.
pub fn in_place_of(search_time: f64, scans: f64, now: &Progress) -> Option<f64> {
    // No steps are counted, so it may have all of that time.
    Some(search_time + scans * STEP + SLACK - now.lost).filter(|&limit| limit >= GROWTH * now.last_limit)
}

/// Goes on with the first plan until it has run for this time.
pub fn wait_until(time: f64, now: &Progress) -> Action {
    Action::Wait(now.steps + (time - now.spent) / STEP)
}

/// For a first plan that is about to be kept, though the query has not been planned again.
pub fn last_chance(now: &Progress) -> Action {
    let limit = allowance(now.spent, now);
    if now.last_limit == 0.0 && limit >= now.time_to_plan() { Action::Plan(limit) } else { Action::Wait(0.0) }
}

/// Plans the query again as soon as the first plan has earned the time, whatever the estimates say.
pub fn plan_soon(now: &Progress) -> Action {
    now.when(0.0, now.time_to_plan(), Action::Plan(allowance(now.spent, now)))
}

impl First {
    /// The work before which nothing is done.
    fn earliest(&self) -> f64 {
        LEAST_STEPS + PLANNINGS * self.planning
    }

    /// The work that shows PostgreSQL's estimates to be wrong.
    fn overrun(&self) -> f64 {
        self.earliest().max((MARGIN * self.expected).min(MOST_READINGS * self.reading))
    }
}

impl Progress {
    fn work(&self) -> f64 {
        self.steps.max(self.spent / SLOW_STEP)
    }

    /// No planning begins with less. Parts of it cannot be cancelled, and those may take as long as all of the first did.
    fn time_to_plan(&self) -> f64 {
        MARGIN * self.planning_time
    }

    /// Gives `action` once the first plan has done the work that is `due`, and has earned the time that is `needed`.
    fn when(&self, due: f64, needed: f64, action: Action) -> Action {
        let needed = needed.max(GROWTH * self.last_limit);
        let is_time = self.work() >= due && allowance(self.spent, self) >= needed;
        if is_time { action } else { Action::Wait(due.max((needed - SLACK) / SHARE / STEP)) }
    }
}

/// For the plan by indexes, which is made only for a first plan that wastes rows. `None` if there is no point in waiting for that.
pub fn decide_on_bet(first: &First, second: Option<&Second>, now: &Progress) -> Option<Action> {
    let due = match now.waste {
        Waste::Needless => first.earliest(),
        Waste::Expected if now.work() >= first.overrun() => first.earliest(),
        _ => {
            let end = (PLANNINGS * first.earliest()).max(WATCHED_SHARE * first.expected);
            return (now.work() < end).then_some(Action::Wait(end));
        }
    };
    let most = BET + BET_SHARE * now.spent;
    let limit = allowance(now.spent, now).min(most);
    let Some(second) = second else {
        return Some(now.when(due, now.time_to_plan(), Action::Plan(allowance(now.spent, now))));
    };
    let needed = (BET_GROWTH * now.last_limit).max(MARGIN * second.unavoidable.max(BET_STEPS / MARGIN) * STEP);
    // A bet that scans whole tables itself gains only on a first plan that does far more.
    let scans = FEW_READINGS * second.unavoidable;
    let is_nearly_done = first.expected < MARGIN * scans;
    let due = due.max(scans).max(if is_nearly_done { first.overrun() } else { 0.0 });
    let later = Action::Wait(now.steps + (needed - most) / BET_SHARE / STEP);
    Some(if needed > most { later } else { now.when(due, needed, Action::Attempt(limit)) })
}

/// For a plan from the bounds.
pub fn decide(first: &First, second: Option<&Second>, now: &Progress) -> Action {
    let (earliest, overrun, limit) = (first.earliest(), first.overrun(), allowance(now.spent, now));
    let Some(second) = second else {
        // Before its workers start, a long plan's scans pay for a look at what else there is.
        let lent = allowance(first.unavoidable * STEP / PLANNINGS, now);
        if first.is_parallel
            && now.lost == 0.0
            && first.unavoidable > PLANNINGS * earliest
            && lent >= now.time_to_plan()
        {
            return Action::Plan(lent);
        }
        let is_expensive = first.expected > PLANNINGS * earliest;
        return now.when(if is_expensive { earliest } else { overrun }, now.time_to_plan(), Action::Plan(limit));
    };
    let due = match second.is_proved {
        _ if MARGIN * second.worst < first.expected => earliest,
        _ if second.spared > Some(MARGIN * FEW_READINGS * first.reading) => earliest,
        true if second.worst < first.expected.min(MARGIN * first.unavoidable) => earliest,
        true => overrun.min(earliest + MARGIN * second.worst),
        false if second.spared.is_some() => overrun.max(second.worst.min(FEW_READINGS * first.reading)),
        false => overrun.max(second.worst.min(FEW_READINGS * first.reading)) + STEPS_PER_RESULT * now.results,
    };
    // Bounds are often far too high, so the scans say more. An attempt that just fails costs more than one that comes late.
    let likely = match second.spared {
        Some(_) => EAGER_STEP * second.worst.min(EAGER_READINGS * first.reading),
        None => second.worst.min(WORK_PER_SCAN * second.unavoidable),
    };
    let start = if second.processes > 1.0 { WORKER_START } else { 0.0 };
    let by_cost = start + MARGIN * likely * STEP / second.processes;
    // Costs know little of functions and disks. How far the last attempt came does.
    let pages = first.pages * (second.unavoidable / first.reading).min(1.0) / second.processes;
    let by_progress = now.last_limit * (WORK_PER_SCAN * pages / now.last_pages.max(1.0)).min(MOST_GROWTH);
    now.when(due, by_cost.max(by_progress), Action::Attempt(limit))
}
