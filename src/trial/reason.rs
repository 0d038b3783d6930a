//! Why a statement that could have switched has run to its end with the plan that it began with.

use crate::explain::reasons;
use std::time::Duration;

/// A statement that takes this long is given a reason, and a row in `lpbound_switches`.
pub const SLOW: Duration = Duration::from_millis(100);

reasons! {
    Kept {
        NoChoice => "it has no join, subquery or index that another plan could use better";
        Watched => "lpbound.trial is watch", "Set lpbound.trial to on.";
        Pinned => "it is pinned";
        OtherPinned => "the other is pinned";
        TooSoon => "it ended before an attempt was worth its time", "Compare the plans with lpbound_plans, and pin a quicker one.";
        NoOtherPlan => "lpbound found no other plan";
        Lost => "no attempt finished in the time allowed", "Compare the plans with lpbound_plans, and pin a quicker one.";
        LostBefore => "attempts have lost in earlier runs", "Compare the plans with lpbound_plans, and pin a quicker one.";
        Failed => "the second plan failed";
        Committed => "its rows filled work_mem, or it had an effect, before an attempt won", "If it has many rows, raise work_mem.";
        HasEffect => "a function wrote or sent a notice";
        CutOff => "it was cut off at the time limit", "Pass a higher time_limit.";
        Cancelled => "it was cancelled before an attempt won";
    }
}
