//! What has become of each statement's trials, for the view `lpbound_switches` and for its later runs.

mod file;
mod identity;
mod literals;
mod past_runs;
mod table;

pub use file::{load, save};
pub(super) use identity::{pin_of, query_id};
pub(super) use past_runs::{Advice, Win};
pub use table::{Entry, all, attach, request, reset};

use super::kind::Kind;
use super::reason::SLOW;
use crate::explain::Cause;
use crate::pg::planning::plan::Statement;
use crate::pg::running::execution::Execution;
use crate::pg::{Oid, lookup, text, xact};
use crate::planner::Recipe;
use crate::{catalog, error, settings};
use once_cell::unsync::OnceCell;
use past_runs::Situation;
use std::time::Duration;
use table::{Figures, Key};

/// One run's access to its statement's entry. Nothing is computed or locked until it is needed.
pub(super) struct History {
    execution: Execution,
    first: Statement,
    recipe: Recipe,
    /// After an error, a function's owner may still be the current user.
    user: Oid,
    key: OnceCell<Key>,
    situation: OnceCell<Situation>,
}

/// How a run has gone in which the first plan gave the rows.
pub(super) struct Ending {
    /// Whether an attempt was left out for `watch`, and whether the query was planned again for nothing.
    pub was_watched: bool,
    pub was_replanned: bool,
    pub had_credit: bool,
    pub planning_time: Duration,
    pub cause: Cause,
}

/// Tests that force a trial's course neither follow what was learned, nor add to it.
fn learns() -> bool {
    settings::forced_budget().is_none() && settings::forced_losses() == 0
}

/// For a pin: the kind of plan that has last won for a statement of this database, whoever ran it.
pub fn last_winner(query: i64) -> Kind {
    let database = lookup::current_database();
    let figures = all().into_iter().map(|entry| entry.figures);
    let own = figures.filter(|figures| (figures.key.database, figures.key.query) == (database, query));
    own.max_by_key(|figures| figures.last_switch).map_or(Kind::Bounds, |figures| figures.last_winner)
}

impl History {
    pub fn new(execution: Execution, first: Statement, recipe: Recipe) -> History {
        History {
            execution,
            first,
            recipe,
            user: lookup::current_user(),
            key: OnceCell::new(),
            situation: OnceCell::new(),
        }
    }

    fn key(&self) -> Key {
        let key = || Key {
            user: self.user,
            database: lookup::current_database(),
            query: query_id(self.execution, &self.recipe),
        };
        *self.key.get_or_init(key)
    }

    fn situation(&self) -> Situation {
        *self.situation.get_or_init(|| identity::situation(self.execution, self.first, &self.recipe))
    }

    /// Changes the entry, which is made if there is none.
    fn update(&self, change: impl Fn(&mut Figures)) {
        let (key, now) = (self.key(), xact::now());
        if table::change(key, now, &change).is_none() {
            let signature = identity::signature(&self.recipe);
            table::add(key, signature, text::encoding(), &literals::normalized(self.execution, self.recipe.query), now);
            table::change(key, now, &change);
        }
    }

    /// Whether something has been learned of a statement like this one. It takes no lock.
    pub fn may_have_advice(&self) -> bool {
        table::is_marked(identity::signature(&self.recipe))
    }

    /// Whether this run would be advised to attempt the second plan almost at once.
    pub fn expects_to_win(&self) -> bool {
        let expects = || {
            let situation = self.situation();
            table::change(self.key(), xact::now(), |figures| figures.past_runs.expects_to_win(&situation))
        };
        learns() && self.may_have_advice() && expects() == Some(true)
    }

    /// Called at most once in a run.
    pub fn advice(&self) -> Option<Advice> {
        learns().then(|| table::change(self.key(), xact::now(), |_| ()))??;
        let situation = self.situation();
        table::change(self.key(), xact::now(), |figures| figures.past_runs.advise(&situation))?
    }

    pub fn note_lost_attempts(&self, count: u64, time: Duration) {
        self.update(|figures| {
            figures.lost_attempts += count;
            figures.lost_time += time;
        });
    }

    /// The statement itself has been cancelled within an attempt, or has failed there.
    pub fn note_unfinished_attempt(&self, time: Duration) {
        self.update(|figures| {
            (figures.second_time, figures.last_second_time) = (figures.second_time + time, Some(time))
        });
    }

    /// `first` is the first plan's own time, `dropped` all until the winning attempt, and `second` that attempt's.
    pub fn note_switch(&self, [first, dropped, second]: [Duration; 3], win: Win) {
        let (situation, now) = (self.situation(), xact::now());
        let is_learned = learns() && pin_of(self.execution, &self.recipe).is_none();
        self.update(|figures| {
            let watched = figures.known_time.filter(|known| known.0 == situation.fingerprint()).map(|known| known.1);
            let native =
                figures.past_runs.first_time(&situation).max(watched.unwrap_or_default().max(first).as_secs_f64());
            figures.saved_time += native - (first + second).as_secs_f64();
            figures.switches += 1;
            figures.dropped_time += dropped;
            figures.second_time += second;
            (figures.last_second_time, figures.last_switch) = (Some(second), Some(now));
            figures.last_winner = win.kind;
            if is_learned {
                figures.past_runs.note_win(&situation, first.as_secs_f64(), win);
            }
        });
        if is_learned {
            table::mark(identity::signature(&self.recipe));
        }
        if settings::LOG_SWITCHES.get() {
            let [first, lost, second] = [first, dropped - first, second].map(|time| 1e3 * time.as_secs_f64());
            error::log(&format!(
                "lpbound switched plans: queryid={} first={first:.3} ms lost={lost:.3} ms second={second:.3} ms",
                self.key().query
            ));
        }
    }

    /// The winning plan has delivered its rows.
    pub fn note_delivery(&self, time: Duration, planning_time: Duration) {
        table::change(self.key(), xact::now(), |figures| {
            figures.second_time += time;
            figures.saved_time -= (time + planning_time).as_secs_f64();
        });
    }

    /// With `lpbound.trial = watch`, there would have been an attempt.
    pub fn note_watched(&self) {
        self.situation();
        self.update(|figures| figures.watched += 1);
    }

    /// That run has ended, or has been cancelled.
    pub fn note_watched_time(&self, time: Duration) {
        let fingerprint = self.situation().fingerprint();
        self.update(|figures| {
            figures.watched_time += time;
            figures.known_time = Some((fingerprint, time));
        });
    }

    /// A run that teaches nothing: it could not switch, or has been cancelled.
    pub fn note_slow_run(&self, time: Duration, cause: Cause) {
        if catalog::is_installed() {
            self.update(|figures| figures.add_native_run(time, cause));
        }
    }

    /// The first plan has given the rows that were asked for.
    pub fn note_first_plan(&self, time: Duration, ending: Ending) {
        let Ending { was_watched, was_replanned, had_credit, planning_time, cause } = ending;
        let is_notable = was_replanned || was_watched || (time >= SLOW && catalog::is_installed());
        if !is_notable && table::change(self.key(), xact::now(), |_| ()).is_none() {
            return;
        }
        let situation = self.situation();
        let is_learned = !was_watched && learns() && pin_of(self.execution, &self.recipe).is_none();
        self.update(|figures| {
            figures.add_native_run(time, cause);
            figures.last_native_time = Some(time);
            figures.known_time = Some((situation.fingerprint(), time));
            figures.saved_time -= planning_time.as_secs_f64();
            if is_learned {
                figures.past_runs.note_finish(&situation, time.as_secs_f64(), was_replanned, had_credit);
            }
        });
        if is_learned {
            table::mark(identity::signature(&self.recipe));
        }
    }
}
