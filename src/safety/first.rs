//! What a finished plan allows, in any execution. It is found once, when the plan is made.

use super::expressions::Findings;
use super::nodes;
use super::reason::Reason;
use crate::pg::Oid;
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::storage::foreign::is_of_postgres_fdw;
use crate::pg::storage::table::Table;
use crate::pg::sys::{self, AggStrategy, NodeTag};

/// Counting a node's rows takes a further frame on the stack, which a plan much deeper than this may not have room for.
const MOST_DEPTH: usize = 256;

/// When a plan reads the session.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Reading {
    #[default]
    Never,
    /// Only below a sort or an aggregate that has read all its input by then.
    BeforeFirstRow,
    BetweenRows,
    /// Perhaps also as it starts, to leave out partitions.
    FromStart,
}

impl Reading {
    pub const ALL: [Reading; 4] = [Reading::Never, Reading::BeforeFirstRow, Reading::BetweenRows, Reading::FromStart];
}

#[derive(Clone, Copy, Default)]
pub struct Assessment {
    /// Why no execution of the plan may hold rows back or switch.
    pub obstacle: Option<Reason>,
    /// Whether its target lists call volatile functions. It can switch until it first computes one of those.
    pub has_volatile_outputs: bool,
    pub reading: Reading,
    pub joins_local_time: bool,
}

/// What all nodes of a plan compute, but for those that write.
#[derive(Default)]
pub(super) struct Survey {
    pub all: Findings,
    /// Whether a volatile function is called outside the target lists.
    filters_volatilely: bool,
    prunes_partitions: bool,
    writers: Vec<Plan>,
}

impl Survey {
    pub fn of(statement: Statement) -> Survey {
        let mut survey = Survey::default();
        let mut waiting: Vec<(Plan, usize)> = statement.plans().into_iter().map(|plan| (plan, 0)).collect();
        while let Some((plan, depth)) = waiting.pop() {
            if depth > MOST_DEPTH {
                survey.all.refuse(Reason::TooDeep);
            }
            survey.add(plan);
            waiting.extend(plan.children().into_iter().map(|child| (child, depth + 1)));
        }
        survey
    }

    fn add(&mut self, plan: Plan) {
        if plan.type_ == NodeTag::T_ModifyTable {
            return self.writers.push(plan);
        }
        let conditions = match nodes::expressions(plan) {
            Ok(expressions) => Findings::of(expressions),
            Err(reason) => Findings { obstacle: Some(reason), ..Findings::default() },
        };
        self.filters_volatilely |= conditions.is_volatile;
        self.all.merge(conditions);
        plan.targetlist().into_iter().for_each(|outputs| self.all.add_all(outputs));
        nodes::frame_functions(plan).for_each(|function| self.all.add_function(function));
        // What the session writes to a remote table is seen by each cursor that is opened there afterwards.
        self.all.reads_session |= plan.type_ == NodeTag::T_ForeignScan;
        self.prunes_partitions |= nodes::prunes_partitions(plan);
    }

    /// Invariant 1: what keeps a plan from being dropped, or from being attempted.
    pub fn check_effects(&self, statement: Statement) -> Result<(), Reason> {
        self.all.obstacle.map_or(Ok(()), Err)?;
        if self.filters_volatilely {
            return Err(Reason::Volatile);
        }
        // A pause would connect to the servers of the partitions that were left out.
        let only_reads = statement.commandType == sys::CmdType::CMD_SELECT
            && statement.rowMarks.is_null()
            && self.writers.is_empty();
        Reason::Foreign.unless((only_reads && !self.prunes_partitions) || !statement.has_foreign_table())?;
        statement.rtable().try_for_each(check_relation)
    }

    /// Invariant 1, for a first plan's workers. One could call a function just after the leader has dropped the plan.
    fn check_workers(&self, statement: Statement) -> Result<(), Reason> {
        match statement.parallelModeNeeded {
            true if self.all.is_volatile => Err(Reason::Volatile),
            // It may well send a notice.
            true if self.all.calls_procedural => Err(Reason::ParallelProcedure),
            _ => Ok(()),
        }
    }

    fn reading(&self, statement: Statement) -> Reading {
        // User code within the plan, as below a sort, may run before the first row too.
        let has_phases = !self.all.runs_user_code && !statement.hasModifyingCTE;
        if !self.all.reads_session {
            Reading::Never
        } else if self.prunes_partitions {
            Reading::FromStart
        } else if has_phases && is_done_reading_at_first_row(statement.planTree()) {
            Reading::BeforeFirstRow
        } else {
            Reading::BetweenRows
        }
    }

    /// Invariant 2, for the user code that the statement itself runs.
    fn check_user_code(&self, statement: Statement, reading: Reading) -> Result<(), Reason> {
        let runs_user_code =
            || self.all.runs_user_code || self.writers.iter().any(|&writer| writing_runs_user_code(statement, writer));
        match reading {
            Reading::BetweenRows | Reading::FromStart if runs_user_code() => Err(Reason::SessionAndCode),
            _ => Ok(()),
        }
    }
}

impl Assessment {
    pub fn of(statement: Statement) -> Assessment {
        let survey = Survey::of(statement);
        let reading = survey.reading(statement);
        let allowed = survey
            .check_effects(statement)
            .and_then(|()| survey.check_workers(statement))
            .and_then(|()| survey.check_user_code(statement, reading));
        Assessment {
            obstacle: allowed.err(),
            has_volatile_outputs: survey.all.is_volatile,
            reading,
            joins_local_time: survey.all.joins_local_time,
        }
    }
}

fn check_relation(entry: Ptr<sys::RangeTblEntry>) -> Result<(), Reason> {
    match entry.relkind as u8 {
        _ if entry.rtekind != sys::RTEKind::RTE_RELATION => Ok(()),
        sys::RELKIND_RELATION | sys::RELKIND_PARTITIONED_TABLE | sys::RELKIND_MATVIEW => Ok(()),
        // The last is that of ON CONFLICT's `excluded`.
        sys::RELKIND_VIEW | sys::RELKIND_TOASTVALUE | sys::RELKIND_COMPOSITE_TYPE => Ok(()),
        sys::RELKIND_FOREIGN_TABLE => Reason::Foreign.unless(is_of_postgres_fdw(entry.relid)),
        sys::RELKIND_SEQUENCE => Err(Reason::Unversioned),
        _ => Err(Reason::UnknownNode),
    }
}

/// Whether the nodes from the top down to one that takes all its input at once compute nothing that may read the session.
fn is_done_reading_at_first_row(mut plan: Plan) -> bool {
    loop {
        let strategy = nodes::strategy(plan);
        // It has only one row.
        if strategy == Some(AggStrategy::AGG_PLAIN) {
            return true;
        } else if plan.type_ != NodeTag::T_ModifyTable && may_read_session(plan) {
            return false;
        } else if plan.type_ == NodeTag::T_Sort || strategy == Some(AggStrategy::AGG_HASHED) {
            return true;
        }
        let [only] = plan.children()[..] else { return false };
        plan = only;
    }
}

fn may_read_session(plan: Plan) -> bool {
    let mut own = Survey::default();
    own.add(plan);
    own.all.obstacle.is_some() || own.all.reads_session || own.all.has_subquery
}

/// Whether writing a row may run a trigger, or a volatile function that may change the session.
fn writing_runs_user_code(statement: Statement, writer: Plan) -> bool {
    let Some(targets) = nodes::targets(statement, writer) else { return true };
    let Ok(mut expressions) = nodes::expressions(writer) else { return true };
    for target in targets {
        let Some(conditions) = conditions_of(target) else { return true };
        expressions.extend(conditions);
    }
    // RETURNING may read `xmax`, so the functions are looked at one by one.
    let mut found = Findings::default();
    for node in expressions.into_iter().flat_map(|expression| expression.descendants()) {
        node.functions().into_iter().for_each(|function| found.add_function(function));
        let checks = node.cast::<sys::CoerceToDomain>().map(|cast| nodes::domain_checks(cast.resulttype));
        found.runs_user_code |= checks.into_iter().flatten().any(|check| check.is_volatile());
    }
    found.runs_user_code
}

fn conditions_of(target: Oid) -> Option<Vec<Node>> {
    // The planner has locked it.
    nodes::row_conditions(&Table::open(target, sys::NoLock as i32, true)?)
}
