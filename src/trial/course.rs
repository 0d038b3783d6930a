//! How a pin, or what a statement's earlier runs have taught, changes the policy's course in one run.

use super::history::{Advice, History};
use super::kind::Kind;
use super::policy::{self, Action, Progress};
use super::rivals::Rivals;
use crate::settings::{self, Trial};
use once_cell::unsync::OnceCell;
use std::cell::Cell;

/// A run that is over within this time never looks at what was learned.
const GLANCE: f64 = 200e-6;
/// An early attempt has this much beside its limit, as the policy's own have.
const SLACK: f64 = 1e-3;

/// What to do, and with which plan.
pub type Step = (Kind, Action);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Early {
    NotYet,
    Planning,
    Attempting,
    Over,
}

pub struct Course {
    pinned: Option<Kind>,
    /// Workers take long to start and to stop, so a parallel plan has no head start.
    is_parallel: bool,
    may_have_won: OnceCell<bool>,
    advice: OnceCell<Option<Advice>>,
    early: Cell<Early>,
}

impl Course {
    pub fn new(pinned: Option<Kind>, is_parallel: bool) -> Course {
        Course {
            pinned,
            is_parallel,
            may_have_won: OnceCell::new(),
            advice: OnceCell::new(),
            early: Cell::new(Early::NotYet),
        }
    }

    /// To a second plan.
    pub fn is_pinned(&self) -> bool {
        self.pinned.is_some()
    }

    pub fn has_asked(&self) -> bool {
        self.advice.get().is_some()
    }

    /// Whether the last action was an attempt that advice had brought forward.
    pub fn is_early(&self) -> bool {
        self.early.get() == Early::Attempting
    }

    /// `usual` is what the policy would do, if anything.
    pub fn adjust(&self, usual: Option<Step>, now: &Progress, rivals: &Rivals, history: &History) -> Option<Step> {
        if let Some(kind) = self.pinned.filter(|&kind| rivals.progress(kind, now).last_limit == 0.0) {
            if !rivals.is_made(kind) {
                return Some((kind, Action::Plan(f64::INFINITY)));
            } else if rivals.plan(kind).is_some() {
                return Some((kind, Action::Attempt(f64::INFINITY)));
            }
        }
        let may_have_won =
            || (self.is_parallel || now.spent >= GLANCE) && *self.may_have_won.get_or_init(|| history.may_have_won());
        let (kind, action) = usual?;
        if !self.has_asked() && matches!(action, Action::Wait(_)) && !may_have_won() {
            return usual;
        }
        match *self.advice.get_or_init(|| history.advice()) {
            Some(Advice::Late(time)) if now.spent < time => Some((kind, policy::wait_until(time, now))),
            Some(Advice::Early { after, .. }) if now.spent < after && !self.is_parallel => {
                Some((kind, policy::wait_until(after, now)))
            }
            Some(Advice::Early { kind, allowance, limit, rows, .. }) if settings::trial() == Trial::On => {
                let (early, step) = match (self.early.get(), rivals.plan(kind)) {
                    // Until its bounds are known, a run with other values may be a small one.
                    (Early::NotYet | Early::Planning, None) if rows.is_some() && !rivals.is_made(kind) => {
                        (Early::Planning, Some((kind, policy::plan_soon(&rivals.progress(kind, now)))))
                    }
                    (Early::NotYet, None) => (Early::Planning, Some((kind, Action::Plan(allowance + SLACK)))),
                    (Early::Planning, Some(plan)) if Some(plan.rows) >= rows => (
                        Early::Attempting,
                        Some((kind, Action::Attempt(limit.min(allowance - now.lost).max(0.0) + SLACK))),
                    ),
                    _ => (Early::Over, usual),
                };
                self.early.set(early);
                step
            }
            _ => usual,
        }
    }
}
