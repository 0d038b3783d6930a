//! The next step of a trial: by its pin, or else by the policy, with what the statement's earlier runs have taught.

use super::executor::Pause;
use super::history::{Advice, History};
use super::kind::Kind;
use super::policy::Account;
use super::reason::Kept;
use super::rivals::{Action, Rivals};
use super::second::Refusal;
use crate::explain::Cause;
use crate::settings::{self, Trial};
use std::time::Duration;

/// A run that is over within this time never looks at what was learned.
const GLANCE: f64 = 200e-6;
/// A first plan has this share of the time of a plan that has beaten it before, in case it has become quick.
const HEAD_START: f64 = 0.05;

pub enum Step {
    Act(Action),
    Wait,
    /// There is no more to be done.
    Keep,
}

pub struct Schedule {
    pub rivals: Rivals,
    pinned: Option<Kind>,
    /// Workers take long to start and to stop, so a parallel plan has no head start.
    is_parallel: bool,
    /// Whether it has had a glance at what was learned, and the advice once it has asked.
    has_glanced: bool,
    advice: Option<Option<Advice>>,
    pub has_had_credit: bool,
    /// Whether it has run out of plans to try.
    pub has_given_up: bool,
    /// Why a second plan was of no use, and what has declined to help with one.
    pub obstacle: Option<Cause>,
    pub refusal: Option<Refusal>,
    pub has_lost_attempt: bool,
    /// The time of all plannings.
    pub planning_time: Duration,
}

impl Schedule {
    pub fn new(mut rivals: Rivals, pinned: Option<Kind>, is_parallel: bool) -> Schedule {
        pinned.inspect(|&kind| rivals.want(kind));
        Schedule {
            rivals,
            pinned,
            is_parallel,
            has_glanced: false,
            advice: None,
            has_had_credit: false,
            has_given_up: false,
            obstacle: None,
            refusal: None,
            has_lost_attempt: false,
            planning_time: Duration::ZERO,
        }
    }

    pub fn has_asked(&self) -> bool {
        self.advice.is_some()
    }

    /// Why the first plan has given the rows. `was_kept` says that it has not been open to its end.
    pub fn cause(&self, was_kept: bool) -> Cause {
        let reason = match self.advice.flatten() {
            _ if was_kept && !self.has_given_up => Kept::Committed,
            _ if self.has_lost_attempt => Kept::Lost,
            _ if self.rivals.has_no_plan() => Kept::NoOtherPlan,
            Some(Advice::Late(_)) => Kept::LostBefore,
            _ => Kept::TooSoon,
        };
        let own = self.refusal.map_or(reason.cause(), |(part, declined)| reason.cause().after(part, declined));
        self.obstacle.filter(|_| self.has_given_up || !self.has_lost_attempt).unwrap_or(own)
    }

    /// A pinned plan that has had to give way is one rival like the others.
    pub fn note_loss(&mut self, kind: Kind, time: f64, kept: f64) {
        self.pinned = None;
        self.rivals.note_loss(kind, time, kept);
    }

    fn ask(&mut self, history: &History) {
        let is_taken = |advice: &Advice| matches!(advice, Advice::Late(_)) || settings::trial() == Trial::On;
        let advice = history.advice().filter(is_taken);
        match advice {
            Some(Advice::Credit { winner: Some(winner), rows: None, .. }) => self.rivals.favour(winner.kind),
            Some(Advice::Credit { winner: Some(winner), .. }) => self.rivals.hasten(winner.kind),
            _ => {}
        }
        self.advice = Some(advice);
    }

    /// The account with its credit. `None` if the advice is to wait.
    fn advised(&mut self, account: Account) -> Option<Account> {
        let known = match self.advice.flatten() {
            None => 0.0,
            Some(Advice::Late(time)) => (account.spent >= time).then_some(0.0)?,
            Some(Advice::Credit { winner: Some(winner), .. })
                if account.spent < HEAD_START * winner.time && !self.is_parallel =>
            {
                return None;
            }
            // Until its bounds are known, a run with other values may be a small one.
            Some(Advice::Credit { known, winner: Some(winner), rows: Some(rows) }) => {
                let is_alike = self.rivals.plan(winner.kind).is_some_and(|plan| plan.rows >= rows);
                if is_alike { known } else { 0.0 }
            }
            Some(Advice::Credit { known, .. }) => known,
        };
        self.has_had_credit |= known > 0.0;
        // A plan's own time says more than any estimate. But one that was dropped might have gone on.
        let is_known = matches!(self.advice, Some(Some(Advice::Credit { winner: None, .. })));
        let expected = if is_known { known } else { account.expected.max(self.rivals.spared()) };
        Some(Account { known, expected, ..account })
    }

    pub fn next(&mut self, account: Account, pause: &Pause, history: &History) -> Step {
        if let Some(kind) = self.pinned.filter(|&kind| self.rivals.is_left(kind)) {
            return Step::Act(self.rivals.action(kind, f64::INFINITY));
        }
        if !self.has_glanced && (self.is_parallel || account.spent >= GLANCE) {
            self.has_glanced = true;
            if history.may_have_advice() {
                self.ask(history);
            }
        }
        let is_watching = self.rivals.watch(pause.waste, &account);
        let Some(advised) = self.advised(account) else { return Step::Wait };
        let Some((kind, bid)) = self.rivals.best() else { return if is_watching { Step::Wait } else { Step::Keep } };
        match advised.limit(bid) {
            None => Step::Wait,
            Some(limit) if self.has_asked() => Step::Act(self.rivals.action(kind, limit)),
            Some(_) => {
                self.has_glanced = true;
                self.ask(history);
                self.next(account, pause, history)
            }
        }
    }
}
