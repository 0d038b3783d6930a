//! The second plans of one trial, and how far each has come.

use super::kind::Kind;
use super::policy::{self, Action, First, Progress};
use super::second::{Found, SecondPlan};

#[derive(Clone, Copy, Default)]
enum Stage {
    /// There is no reason to make it, or it has been made and is of no use.
    #[default]
    Out,
    Wanted,
    Ready(SecondPlan),
}

#[derive(Clone, Copy, Default)]
struct Rival {
    stage: Stage,
    is_made: bool,
    /// As in [`Progress`].
    last_limit: f64,
    last_pages: f64,
}

pub struct Rivals([Rival; Kind::ALL.len()]);

impl Rivals {
    pub fn new() -> Rivals {
        let is_wanted = |kind| matches!(kind, Kind::Bounds | Kind::Indexes);
        Rivals(
            Kind::ALL.map(|kind| Rival {
                stage: if is_wanted(kind) { Stage::Wanted } else { Stage::Out },
                ..Rival::default()
            }),
        )
    }

    pub fn plan(&self, kind: Kind) -> Option<SecondPlan> {
        if let Stage::Ready(plan) = self.0[kind as usize].stage { Some(plan) } else { None }
    }

    /// The plan from the bounds that stands by.
    pub fn of_bounds(&self) -> Option<SecondPlan> {
        [Kind::Bounds, Kind::Wider, Kind::Widest].into_iter().find_map(|kind| self.plan(kind))
    }

    /// Whether planning for it has come to an end, with or without a plan.
    pub fn is_made(&self, kind: Kind) -> bool {
        self.0[kind as usize].is_made
    }

    /// The trial's progress, as it concerns one of them.
    pub fn progress(&self, kind: Kind, now: &Progress) -> Progress {
        let Rival { last_limit, last_pages, .. } = self.0[kind as usize];
        Progress { last_limit, last_pages, ..*now }
    }

    /// The first action that is due, or else the shortest wait. `None` if nothing is left to wait for.
    pub fn decide(&self, first: &First, now: &Progress) -> Option<(Kind, Action)> {
        let action = |kind: Kind| {
            let second = match self.0[kind as usize].stage {
                Stage::Out => return None,
                Stage::Wanted => None,
                Stage::Ready(plan) => Some(plan.estimate),
            };
            let (second, now) = (second.as_ref(), &self.progress(kind, now));
            match kind {
                Kind::Indexes => Some((kind, policy::decide_on_bet(first, second, now)?)),
                _ => Some((kind, policy::decide(first, second, now))),
            }
        };
        let steps = |action: Action| if let Action::Wait(steps) = action { steps } else { -1.0 };
        Kind::ALL.into_iter().filter_map(action).min_by(|a, b| steps(a.1).total_cmp(&steps(b.1)))
    }

    /// A planning has ended, after this time.
    pub fn note_planning(&mut self, kind: Kind, found: Found, time: f64) {
        let mut plan = found.plan.ok();
        // Of the plans from the bounds, the cheaper stands by.
        let known = Kind::ALL[..Kind::Indexes as usize].iter().find_map(|&other| Some((other, self.plan(other)?)));
        if let Some(((other, known), new)) = known.zip(plan).filter(|_| kind != Kind::Indexes) {
            match new.estimate.worst < known.estimate.worst && !new.statement.has_shape_of(known.statement) {
                true => self.0[other as usize].stage = Stage::Out,
                false => plan = None,
            }
        }
        self.0[kind as usize] =
            Rival { stage: plan.map_or(Stage::Out, Stage::Ready), is_made: true, ..Rival::default() };
        // A search among more tables would not have ended in that time.
        if let Some(wider) = kind.wider().filter(|&wider| found.is_split && !self.is_made(wider)) {
            self.0[wider as usize] = Rival { stage: Stage::Wanted, last_limit: time, ..Rival::default() };
        }
    }

    /// A planning or an attempt has run out of time.
    pub fn note_loss(&mut self, kind: Kind, limit: f64, pages: f64) {
        let rival = &mut self.0[kind as usize];
        (rival.last_limit, rival.last_pages) = (limit, pages);
    }
}
