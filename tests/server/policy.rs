//! The trial's policy, which needs no server.

#[path = "../../src/trial/policy.rs"]
mod rules;

use fastrand::Rng;
use rules::{
    Action, First, Progress, Second, Waste, decide, decide_on_bet, in_place_of, last_chance, plan_soon, wait_until,
};

const LOOKUP: First =
    First { expected: 2e3, unavoidable: 0.0, reading: 1e6, pages: 1e4, planning: 2500.0, is_parallel: false };
const REPORT: First = First { expected: 4e6, unavoidable: 1e6, ..LOOKUP };
const PARALLEL_REPORT: First = First { is_parallel: true, ..REPORT };
const HASHING: Second = Second { worst: 5e6, unavoidable: 1e6, processes: 1.0, spared: None, is_proved: false };
const COUNTING: Second = Second { worst: 1.4e6, is_proved: true, ..HASHING };

const SLOWER_COUNTING: Second = Second { worst: 2.6e6, ..COUNTING };

/// After this many steps of the usual length.
fn after(steps: f64) -> Progress {
    Progress { steps, spent: steps * 40e-9, ..Progress::default() }
}

#[test]
fn a_plan_that_is_about_to_be_kept_has_one_chance_of_a_second() {
    assert!(matches!(last_chance(&after(1e5)), Action::Plan(limit) if limit < 1e5 * 40e-9 + 1e-3));
    assert!(matches!(last_chance(&Progress { last_limit: 0.003, ..after(1e5) }), Action::Wait(_)));
}

#[test]
fn a_planning_that_is_brought_forward_has_only_the_time_that_was_earned() {
    assert!(matches!(plan_soon(&after(1e4)), Action::Plan(limit) if limit < 1e4 * 40e-9 + 1e-3));
    let cut_short = |steps: f64| Progress { last_limit: 0.002, lost: 0.002, ..after(steps) };
    assert!(matches!(plan_soon(&cut_short(1e5)), Action::Wait(_)));
    assert!(matches!(plan_soon(&cut_short(3e5)), Action::Plan(limit) if limit >= 0.004));
}

#[test]
fn a_wait_for_some_time_is_one_for_the_steps_of_that_time() {
    assert!(matches!(wait_until(0.008, &after(1e5)), Action::Wait(steps) if steps.round() == 2e5));
}

#[test]
fn each_situation_has_its_action() {
    let lost_once = Progress { lost: 0.2, last_limit: 0.2, last_pages: 1e4, ..after(12e6) };
    let later = Progress { steps: 30e6, spent: 1.2, ..lost_once };
    let table = [
        ("a short query", LOOKUP, None, after(5e4), "Wait"),
        ("far more work than expected", LOOKUP, None, after(6e4), "Plan"),
        ("few steps, but slow ones", LOOKUP, None, Progress { spent: 0.1, ..after(100.0) }, "Plan"),
        ("no time yet for the second plan's scans", LOOKUP, Some(HASHING), after(1e6), "Wait"),
        ("time for them", LOOKUP, Some(HASHING), after(7e6), "Attempt"),
        (
            "a join that may multiply rows",
            REPORT,
            Some(Second { worst: 1e12, spared: Some(1e10), ..HASHING }),
            Progress { spent: 0.8, ..after(2e6) },
            "Attempt",
        ),
        (
            "one that cannot",
            REPORT,
            Some(Second { worst: 1e12, spared: Some(1e6), ..HASHING }),
            Progress { spent: 0.8, ..after(2e6) },
            "Wait",
        ),
        ("rows that any plan has to give", LOOKUP, Some(HASHING), Progress { results: 2e6, ..after(7e6) }, "Wait"),
        (
            "but for one that aggregates eagerly",
            LOOKUP,
            Some(Second { worst: 3e3, spared: Some(2e6), ..HASHING }),
            Progress { results: 2e6, ..after(2e6) },
            "Attempt",
        ),
        ("an attempt that would be no longer than the last", LOOKUP, Some(HASHING), lost_once, "Wait"),
        ("one that is twice as long", LOOKUP, Some(HASHING), later, "Attempt"),
        ("unless the last was far from its end", LOOKUP, Some(HASHING), Progress { last_pages: 1e3, ..later }, "Wait"),
        ("a long query looks early", REPORT, None, after(6e4), "Plan"),
        ("but runs on while it is as expected", REPORT, Some(HASHING), after(7e6), "Wait"),
        ("until it is not", REPORT, Some(HASHING), after(9e6), "Attempt"),
        ("a proof does not lift the limit", REPORT, Some(COUNTING), after(6e4), "Wait"),
        ("but a count comes before the first plan has overrun", REPORT, Some(SLOWER_COUNTING), after(6e6), "Attempt"),
        ("the same without a proof", REPORT, Some(Second { is_proved: false, ..SLOWER_COUNTING }), after(6e6), "Wait"),
        (
            "no time yet for a planning that is slow",
            LOOKUP,
            None,
            Progress { planning_time: 0.02, ..after(6e4) },
            "Wait",
        ),
        ("a parallel plan looks before it starts", PARALLEL_REPORT, None, after(0.0), "Plan"),
    ];
    for (situation, first, second, now, expected) in table {
        let action = decide(&first, second.as_ref(), &now);
        assert!(format!("{action:?}").starts_with(expected), "{situation}: {action:?}");
    }
    assert!(in_place_of(1.0, 1e6, &lost_once).is_some_and(|limit| limit + lost_once.lost < 1.042));
    assert_eq!(in_place_of(0.5, 1e6, &lost_once), None);
}

#[test]
fn a_bet_is_made_only_on_wasted_rows_and_takes_a_fifth_of_the_time_at_most() {
    let bet = Second { worst: f64::INFINITY, unavoidable: 0.0, ..HASHING };
    let action =
        |first, waste, steps| format!("{:?}", decide_on_bet(&first, None, &Progress { waste, ..after(steps) }));
    assert!(action(REPORT, Waste::Needless, 7e4).starts_with("Some(Plan"));
    assert!(action(LOOKUP, Waste::Expected, 7e4).starts_with("Some(Plan"));
    assert!(action(REPORT, Waste::Expected, 7e4).starts_with("Some(Wait"));
    assert_eq!([action(REPORT, Waste::Expected, 1e6), action(LOOKUP, Waste::None, 1e6)], ["None"; 2]);
    let mut now = Progress { waste: Waste::Needless, ..after(1.0) };
    while now.spent < 100.0 {
        if let Some(Action::Attempt(limit)) = decide_on_bet(&REPORT, Some(&bet), &now) {
            (now.lost, now.last_limit) = (now.lost + limit, limit);
        }
        assert!(now.lost <= (0.2 * now.spent + 0.01).min(0.6 * now.spent + 1.001e-3), "{now:?}");
        (now.steps, now.spent) = (1.01 * now.steps, 1.01 * now.spent);
    }
    assert!(now.last_limit > 1.0);
}

#[test]
fn a_bet_that_scans_a_table_waits_until_there_is_much_to_gain() {
    let bet = Second { worst: f64::INFINITY, unavoidable: 4e4, ..HASHING };
    for (expected, due) in [(4e6, 1.6e5), (1.5e5, 3e5), (100.0, 1.6e5)] {
        let action = |steps| {
            let now = Progress { waste: Waste::Needless, spent: 0.02, ..after(steps) };
            decide_on_bet(&First { expected, ..REPORT }, Some(&bet), &now)
        };
        assert!(matches!([action(0.9 * due), action(due)], [Some(Action::Wait(_)), Some(Action::Attempt(_))]));
    }
}

/// The time of a statement whose first plan, second planning and second plan take these times.
fn simulate(first: &First, second: &Second, step: f64, [own, planning, other]: [f64; 3]) -> f64 {
    let (mut now, mut known) = (Progress { last_pages: first.pages, ..Progress::default() }, None);
    while now.spent < own {
        match decide(first, known, &now) {
            Action::Wait(_) => now.spent = own.min(now.spent * 1.02 + 1e-5),
            Action::Plan(limit) if planning <= limit => {
                (now.lost, now.last_limit, known) = (now.lost + planning, 0.0, Some(second))
            }
            Action::Attempt(limit) if other <= limit => return now.spent + now.lost + other,
            Action::Plan(limit) | Action::Attempt(limit) => (now.lost, now.last_limit) = (now.lost + limit, limit),
        }
        now.steps = now.spent / step;
    }
    own + now.lost
}

#[test]
fn whatever_the_estimates_a_statement_takes_at_most_twice_the_first_plans_time_and_2_ms() {
    let mut rng = Rng::with_seed(1);
    let mut between = |low: f64, high: f64| low * (high / low).powf(rng.f64());
    for round in 0..20_000 {
        let (own, step) = (between(1e-5, 1e3), between(5e-9, 1e-5));
        // Only this is true: the first plan does its unavoidable scans. A proof says nothing of time.
        let unavoidable = own / 40e-9 * between(1e-6, 1.0);
        let (expected, reading, planning) = (between(1.0, 1e12), between(1.0, 1e9), between(1e3, 1e7));
        let first =
            First { expected, unavoidable, reading, pages: between(1.0, 1e7), planning, is_parallel: round % 2 == 0 };
        let (worst, is_proved) = (between(1.0, 1e12), round % 3 == 0);
        let spared = Some(between(1.0, 1e12)).filter(|&rows| rows > 1e6);
        let second = Second { worst, unavoidable: between(1.0, 1e9), processes: between(1.0, 4.0), spared, is_proved };
        let time = simulate(&first, &second, step, [own, between(1e-5, 10.0), between(1e-5, 1e9)]);
        assert!(time <= 2.0 * own + 2e-3, "{time} for {own}: {first:?} {second:?}");
    }
}

#[test]
fn a_quick_second_plan_wins_within_twelve_times_its_own_time() {
    for other in [0.08, 0.1, 0.15, 0.3, 1.0, 5.0, 100.0] {
        let time = simulate(&LOOKUP, &HASHING, 40e-9, [1e9, 1e-3, other]);
        assert!(time <= 12.0 * other, "{time} for {other}");
    }
}
