//! The trial's policy, which needs no server.

#[path = "../../src/trial/policy.rs"]
mod rules;

use fastrand::Rng;
use rules::{Account, Bid};

/// A second plan, and what is thought of it. Times are in seconds.
#[derive(Clone, Copy, Debug)]
struct Rival {
    bid: Bid,
    time: f64,
    /// Whether a lost attempt keeps its work.
    resumes: bool,
}

fn rival(likely: f64, time: f64, resumes: bool) -> Rival {
    Rival { bid: Bid::of_plan(likely, likely), time, resumes }
}

/// The time of a statement whose first plan takes `own`.
fn simulate(mut account: Account, own: f64, rivals: &[Rival]) -> f64 {
    let mut rivals: Vec<(Rival, f64)> = rivals.iter().map(|&rival| (rival, 0.0)).collect();
    while account.spent < own {
        let (best, kept) = rivals.iter_mut().min_by(|a, b| a.0.bid.rank().total_cmp(&b.0.bid.rank())).unwrap();
        match account.limit(best.bid) {
            None => account.spent = own.min(account.spent * 1.02 + 1e-5),
            Some(limit) if best.time - *kept <= limit => return account.spent + account.paid + best.time - *kept,
            Some(limit) => {
                account.paid += limit;
                *kept += if best.resumes { limit } else { 0.0 };
                best.bid = best.bid.after_loss(if best.resumes { 0.0 } else { limit }, *kept);
            }
        }
    }
    own + account.paid
}

fn expecting(expected: f64) -> Account {
    Account { expected, ..Account::default() }
}

#[test]
fn whatever_the_estimates_a_statement_takes_at_most_twice_the_first_plans_time_and_2_ms() {
    let mut rng = Rng::with_seed(1);
    let mut between = |low: f64, high: f64| low * (high / low).powf(rng.f64());
    for round in 0..5000 {
        let own = between(1e-5, 1e3);
        // Only this is true: the first plan takes as long as it is known to.
        let known = if round % 3 == 0 { own * between(0.1, 1.0) } else { 0.0 };
        let account = Account { known, ..expecting(between(1e-6, 1e6)) };
        let bids = [
            Bid::of_plan(between(1e-5, 1e3), between(1e-5, 1e9)),
            Bid::of_planning(between(1e-5, 1.0)),
            Bid::of_quick_planning(between(1e-5, 1.0)),
            Bid::again(between(1e-5, 1.0)),
            Bid::of_winner(),
        ];
        let rivals = bids.map(|bid| Rival { bid, time: between(1e-5, 1e9), resumes: round % 2 == 0 });
        let time = simulate(account, own, &rivals[..=round % 5]);
        assert!(time <= 1.8 * own + 1.001e-3, "{time} for {own}: {account:?} {rivals:?}");
    }
}

#[test]
fn a_plan_that_keeps_its_work_wins_within_three_times_its_own_time_and_any_other_within_eleven() {
    for time in [0.02, 0.1, 0.15, 0.3, 1.0, 5.0, 100.0] {
        for likely in [time / 300.0, time / 7.0, time / 1.1, time] {
            let [resumed, restarted] =
                [true, false].map(|resumes| simulate(expecting(1e-4), 1e9, &[rival(likely, time, resumes)]));
            assert!(
                resumed <= 3.0 * time && restarted <= 11.0 * time,
                "{resumed} and {restarted} for {time} and {likely}"
            );
        }
    }
}

#[test]
fn a_small_gain_costs_a_first_run_nothing_and_is_taken_once_the_time_is_known() {
    let half = [rival(0.5, 0.5, true)];
    assert_eq!(simulate(expecting(1.0), 1.0, &half), 1.0);
    assert_eq!(simulate(Account { known: 1.0, ..expecting(1.0) }, 1.0, &half), 0.5);
}

#[test]
fn a_hopeless_rival_takes_little_from_a_plan_that_runs_as_expected() {
    let time = simulate(expecting(10.0), 10.0, &[rival(1e-3, 1e9, false)]);
    assert!(time < 12.0, "{time}");
}

#[test]
fn one_of_which_nothing_is_known_takes_less_than_an_eighth() {
    let guess = Rival { bid: Bid::of_plan(0.0, f64::INFINITY), time: 1e9, resumes: false };
    for own in [0.05, 0.2, 1.0, 3.0, 10.0, 100.0] {
        let time = simulate(expecting(own), own, &[guess]);
        assert!(time < 1.125 * own, "{time} for {own}");
    }
}

#[test]
fn a_doubtful_plan_that_keeps_its_work_is_not_given_up_near_its_end() {
    let doubtful = Rival { bid: Bid::of_plan(0.02, 100.0), time: 0.6, resumes: true };
    let time = simulate(expecting(2.0), 2.0, &[doubtful]);
    assert!(time < 1.7, "{time}");
}

#[test]
fn it_does_not_starve_a_better_one() {
    assert!(simulate(expecting(1e-4), 1e9, &[rival(1e-3, 1e9, false), rival(1.0, 1.0, true)]) < 3.5);
}

#[test]
fn a_query_is_planned_again_only_if_it_is_long_or_far_over_its_estimate() {
    let is_planned =
        |expected: f64, spent: f64| Account { spent, ..expecting(expected) }.limit(Bid::of_planning(2e-4)).is_some();
    assert!(!is_planned(1e-4, 1e-3) && !is_planned(0.01, 0.005) && !is_planned(0.01, 0.015));
    assert!(is_planned(1e-4, 4e-3) && is_planned(0.1, 4e-3) && is_planned(0.01, 0.03));
}
