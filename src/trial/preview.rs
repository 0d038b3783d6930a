//! All plans that a trial of a query could attempt, made and timed as it would do that.

use super::executor::{self, Attempt, Loss, Pause};
use super::kind::Kind;
use super::reason::Kept;
use super::second::{self, SecondPlan};
use super::show;
use crate::explain::Cause;
use crate::pg::planning::plan::{Arguments, Statement};
use crate::pg::planning::query::Query;
use crate::pg::running::execution::Execution;
use crate::pg::sys::{self, CmdType};
use crate::pg::xact;
use crate::planner::Recipe;
use crate::safety;
use crate::settings::{MODE, Mode};
use std::time::Duration;

pub struct Preview {
    /// `None` for PostgreSQL's plan.
    pub kind: Option<Kind>,
    pub plan: String,
    /// `None` unless it has run to its end.
    pub time: Option<Duration>,
    /// The query that it is the plan of, if that has been rewritten and only reads.
    pub sql: Option<String>,
    /// Why it has not finished, or why there is no better one.
    pub cause: Option<Cause>,
}

/// PostgreSQL's plan comes first. With a `limit` in seconds, each is run. The query must then be one that only reads.
pub fn previews(query: Query, arguments: Arguments, limit: Option<f64>) -> Vec<Preview> {
    let mode = (MODE.get() == Mode::Off).then_some((c"lpbound.mode", c"bound"));
    // A plan that is watched is always PostgreSQL's own, and has its recipe.
    let settings: Vec<_> = mode.into_iter().chain([(c"lpbound.trial", c"watch")]).collect();
    xact::with_settings(&settings, || {
        let first = arguments.plan(query.copy());
        first.while_started(arguments, limit.is_some(), |execution| {
            executor::before_run(execution, |pause| Previewer { execution, pause, limit }.all()).unwrap_or_default()
        })
    })
}

struct Previewer<'a> {
    execution: Execution,
    pause: &'a Pause<'a>,
    limit: Option<f64>,
}

impl Previewer<'_> {
    fn all(&self) -> Vec<Preview> {
        let first = self.execution.statement();
        let mut previews = vec![self.preview(None, first, 0)];
        let cause = match Recipe::of(first) {
            None => Some(Kept::NoChoice.cause()),
            Some(recipe) => match safety::check_execution(&recipe.safety) {
                Err(reason) => Some(reason.cause_in(first)),
                Ok(()) => self.add_rivals(&recipe, &mut previews),
            },
        };
        previews[0].cause = previews[0].cause.or(cause);
        previews
    }

    /// Gives the cause for which there is none, if that is so.
    fn add_rivals(&self, recipe: &Recipe, previews: &mut Vec<Preview>) -> Option<Cause> {
        let mut plans: Vec<SecondPlan> = Vec::new();
        let mut cause = Kept::NoOtherPlan.cause();
        let mut is_split = false;
        for kind in Kind::ALL {
            let is_wider = matches!(kind, Kind::Wider | Kind::Widest);
            if (is_wider && !is_split) || (kind == Kind::Unnested && !recipe.tally.correlates) {
                continue;
            }
            let planning = || self.execution.make(|| second::find(self.execution, recipe, kind.goal()));
            let Ok(found) = self.pause.plan(f64::INFINITY, planning) else { continue };
            is_split = found.is_split;
            let refusal = found.refusal.map(|(part, declined)| Kept::NoOtherPlan.cause().after(part, declined));
            match found.plan {
                Err(declined) => cause = declined.cause(self.execution.statement()).or(refusal).unwrap_or(cause),
                Ok(plan) if plans.iter().any(|known| known.statement.has_shape_of(plan.statement)) => {}
                Ok(plan) => {
                    let query = show::rewritten(recipe, kind.goal()).query;
                    let sql = (query != recipe.query && has_own_sql(recipe.query)).then(|| query.sql());
                    previews.push(Preview { sql, ..self.preview(Some(kind), plan.statement, plan.depth) });
                    plans.push(plan);
                }
            }
        }
        plans.is_empty().then_some(cause)
    }

    fn preview(&self, kind: Option<Kind>, statement: Statement, depth: usize) -> Preview {
        let attempt =
            self.limit.map(|limit| Attempt { statement, depth, limit, too_many_rows: u64::MAX, is_endless: false });
        let (time, cause) = match attempt.map(|attempt| self.pause.time(attempt)) {
            None => (None, None),
            Some(Ok(time)) => (Some(time), None),
            Some(Err(Loss::Time)) => (None, Some(Kept::CutOff.cause())),
            Some(Err(Loss::Effect)) => (None, Some(Kept::HasEffect.cause())),
            Some(Err(Loss::Error(report))) if kind.is_none() => report.raise(),
            Some(Err(Loss::Error(report))) => (None, Some(Kept::Failed.cause().about(Some(report.message())))),
        };
        Preview { kind, plan: statement.explained(self.execution.arguments(0)), time, sql: None, cause }
    }
}

/// Whether a query means the same once it is printed. PostgreSQL can print a write only as it was parsed. And it prints a view as
/// its definition, whose tables would then have the caller's policies and not those of the view's owner.
fn has_own_sql(query: Query) -> bool {
    let only_reads = query.commandType == CmdType::CMD_SELECT && !query.hasModifyingCTE;
    let has_view =
        query.levels().flat_map(|level| level.rtable()).any(|entry| entry.relkind as u8 == sys::RELKIND_VIEW);
    only_reads && !(has_view && query.levels().any(|level| level.hasRowSecurity))
}
