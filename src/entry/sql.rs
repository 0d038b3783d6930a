//! The symbols that the SQL scripts name.

use crate::functions;
use crate::pg::running::fmgr::dispatch;
use crate::pg::{Datum, sys};

/// Exports Rust functions under the names that the SQL script gives.
macro_rules! sql_functions {
    ($($symbol:ident = $function:path;)*) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn info() -> &'static sys::Pg_finfo_record {
                &sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($symbol))]
            unsafe extern "C-unwind" fn call(info: sys::FunctionCallInfo) -> Datum {
                // SAFETY: PostgreSQL calls this, and this frame holds nothing to drop.
                unsafe { dispatch(info, |call| functions::once_updated(call, $function)) }
            }
        };
    )*};
}

sql_functions! {
    lpbound_analyze = functions::analyze;
    lpbound_compare = functions::compare;
    lpbound_edit_statistic = functions::edit_statistic;
    lpbound_estimate = functions::estimate;
    lpbound_explain = functions::explain;
    lpbound_pin = functions::pin;
    lpbound_plans = functions::plans;
    lpbound_shard_statistics = functions::shard_statistics;
    lpbound_statistic = functions::statistic;
    lpbound_switches_reset = functions::reset_switches;
    lpbound_table_stats = functions::table_stats;
    lpbound_table_status = functions::table_status;
    lpbound_trial_rows = functions::trials;
    // The scripts of earlier versions declare these, and later ones drop them.
    lpbound_statistic_changed = functions::dropped;
    lpbound_switches = functions::dropped;
    lpbound_trials = functions::dropped;
}
