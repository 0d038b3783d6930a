//! The `lpbound.*` settings.

use crate::pg;
use crate::pg::setting::Choice;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};
use std::cell::Cell;

/// What the planner takes as a join's row count.
#[derive(PostgresGucEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    #[name = c"bound"]
    Bound,
    #[name = c"scaled"]
    Scaled,
    #[name = c"clamp"]
    Clamp,
    #[name = c"off"]
    Off,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trial {
    On,
    Off,
    /// PostgreSQL's plan runs to its end, and the attempts that there would have been are recorded.
    Watch,
}

/// For tests: a kind of second plan that comes first, and has its nodes wherever it can.
#[derive(PostgresGucEnum, Clone, Copy, PartialEq, Eq)]
pub enum Rewrite {
    #[name = c"off"]
    Off,
    #[name = c"narrowed"]
    Narrowed,
    #[name = c"unnested"]
    Unnested,
}

pub fn forced_rewrite() -> Option<Rewrite> {
    Some(REWRITE.get()).filter(|&rewrite| rewrite != Rewrite::Off)
}

pub fn trial() -> Trial {
    [Trial::On, Trial::Off, Trial::Watch][TRIAL.get()]
}

pub static MODE: GucSetting<Mode> = GucSetting::<Mode>::new(Mode::Bound);
static TRIAL: Choice = Choice::new();
pub static LOG_SWITCHES: GucSetting<bool> = GucSetting::<bool>::new(false);
static SWITCH_AFTER: GucSetting<i32> = GucSetting::<i32>::new(-1);
static LOST_ATTEMPTS: GucSetting<i32> = GucSetting::<i32>::new(0);
static REWRITE: GucSetting<Rewrite> = GucSetting::<Rewrite>::new(Rewrite::Off);
static STEP_CLOCK: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static ENABLE_JOIN: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static EXPLAIN: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static AUTOCOLLECT: GucSetting<bool> = GucSetting::<bool>::new(true);
static TABLE_BUDGET: GucSetting<i32> = GucSetting::<i32>::new(1024);
static MAX_TABLE_SIZE: GucSetting<i32> = GucSetting::<i32>::new(1024 * 1024);
static CACHE_SIZE: GucSetting<i32> = GucSetting::<i32>::new(32 * 1024);

/// Whether the plans that this session makes in mode `off` carry what another mode needs of them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OffPlans {
    NoneYet,
    /// They do not, so that a session which stays in `off` pays nothing.
    Bare,
    /// The session has left `off` before. It has planned its statements again once, and need not again.
    Complete,
}

thread_local!(static OFF_PLANS: Cell<OffPlans> = const { Cell::new(OffPlans::NoneYet) });

/// Whether a plan that is made now must carry its recipe, by which it follows later settings.
pub fn wants_recipes() -> bool {
    let wanted = MODE.get() != Mode::Off || OFF_PLANS.get() == OffPlans::Complete;
    if !wanted {
        OFF_PLANS.set(OffPlans::Bare);
    }
    wanted
}

/// For tests: the steps after which every trial switches, if it can.
pub fn forced_budget() -> Option<u64> {
    SWITCH_AFTER.get().try_into().ok()
}

/// For tests: how many attempts of each trial never finish.
pub fn forced_losses() -> u32 {
    LOST_ATTEMPTS.get() as u32
}

/// For tests: whether a trial measures time in steps.
pub fn has_step_clock() -> bool {
    STEP_CLOCK.get()
}

/// The bytes that one table's filter statistics may take.
pub fn table_budget() -> usize {
    TABLE_BUDGET.get() as usize * 1024
}

/// The bytes of the largest table that ANALYZE collects.
pub fn max_table_size() -> u64 {
    u64::try_from(MAX_TABLE_SIZE.get()).map_or(u64::MAX, |kilobytes| kilobytes * 1024)
}

/// Unless someone has set a size, the worker collects the tables that ANALYZE skips.
pub fn limits_the_worker() -> bool {
    pg::compat::setting_source(c"lpbound.max_table_size") != pg::sys::GucSource::PGC_S_DEFAULT
}

/// The bytes of statistics that a session keeps.
pub fn cache_size() -> usize {
    CACHE_SIZE.get() as usize * 1024
}

pub fn define() {
    extern "C-unwind" fn mode_changes(new: i32, _: *mut std::ffi::c_void) {
        if new != pgrx::guc::GucEnum::to_ordinal(&Mode::Off) && OFF_PLANS.get() == OffPlans::Bare {
            OFF_PLANS.set(OffPlans::Complete);
            pg::setting::replan();
        }
    }
    pg::setting::define_planner_choice(
        c"lpbound.mode",
        c"Chooses what the planner takes as a join's row count.",
        c"bound: the bound. scaled: at most the bound, with PostgreSQL's filter selectivities. \
          clamp: at most the bound, else PostgreSQL's estimate. off: PostgreSQL's estimate.",
        &MODE,
        mode_changes,
    );
    TRIAL.define(
        c"lpbound.trial",
        c"Runs PostgreSQL's own plan first, and gives it up only for a plan from the bounds that has finished sooner.",
        c"watch never gives it up, but records where the other plan would have been attempted.",
        &[&[c"on", c"true", c"yes", c"1"], &[c"off", c"false", c"no", c"0"], &[c"watch"]],
    );
    GucRegistry::define_bool_guc(
        c"lpbound.log_switches",
        c"Logs each switch from PostgreSQL's plan to the plan from the bounds.",
        c"",
        &LOG_SWITCHES,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"lpbound.debug_switch_after",
        c"Makes every trial switch after this many steps. For testing lpbound itself.",
        c"-1 turns this off.",
        &SWITCH_AFTER,
        -1,
        i32::MAX,
        GucContext::Userset,
        GucFlags::NO_SHOW_ALL,
    );
    GucRegistry::define_int_guc(
        c"lpbound.debug_lost_attempts",
        c"Makes the second plan endless in this many attempts of each trial. For testing lpbound itself.",
        c"",
        &LOST_ATTEMPTS,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::NO_SHOW_ALL,
    );
    GucRegistry::define_enum_guc(
        c"lpbound.debug_rewrite",
        c"Makes a forced switch take this kind of rewrite first. For testing lpbound itself.",
        c"",
        &REWRITE,
        GucContext::Userset,
        GucFlags::NO_SHOW_ALL,
    );
    GucRegistry::define_bool_guc(
        c"lpbound.debug_step_clock",
        c"Makes trials measure time in steps. For testing lpbound itself.",
        c"",
        &STEP_CLOCK,
        GucContext::Userset,
        GucFlags::NO_SHOW_ALL,
    );
    GucRegistry::define_bool_guc(
        c"lpbound.autocollect",
        c"Collects statistics in the background after autovacuum analyzes a table.",
        c"Needs lpbound in shared_preload_libraries.",
        &AUTOCOLLECT,
        GucContext::Sighup,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"lpbound.enable_join",
        c"Enables the planner's use of lpbound's join engine.",
        c"",
        &ENABLE_JOIN,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"lpbound.explain",
        c"Makes EXPLAIN show PostgreSQL's own estimate and the bound for each join.",
        c"",
        &EXPLAIN,
        GucContext::Userset,
        GucFlags::default(),
    );
    let kilobytes = |name, short, long, setting, range: std::ops::RangeInclusive<i32>| {
        GucRegistry::define_int_guc(
            name,
            short,
            long,
            setting,
            *range.start(),
            *range.end(),
            GucContext::Userset,
            GucFlags::UNIT_KB,
        );
    };
    kilobytes(
        c"lpbound.table_budget",
        c"Sets the space for one table's filter statistics.",
        c"Applies when the table is next collected. The unfiltered norms are always stored.",
        &TABLE_BUDGET,
        0..=16 * 1024,
    );
    kilobytes(
        c"lpbound.max_table_size",
        c"Sets the size of the largest table that ANALYZE scans.",
        c"-1 means no limit. The background worker keeps to it only if it is set. lpbound_analyze() collects a table of any size.",
        &MAX_TABLE_SIZE,
        -1..=i32::MAX,
    );
    kilobytes(
        c"lpbound.cache_size",
        c"Sets the memory for statistics that each session keeps.",
        c"",
        &CACHE_SIZE,
        0..=i32::MAX,
    );
    pg::setting::reserve_settings(c"lpbound");
}

pub fn allows_engine() -> bool {
    ENABLE_JOIN.get() && MODE.get() != Mode::Off
}
