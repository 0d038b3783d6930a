//! The aggregates that the engine can compute without seeing each row.

use crate::pg::node::Ptr;
use crate::pg::{lookup, sys};
use lpbound_core::engine::Role;

pub type Aggregate = Ptr<sys::Aggref>;

/// The kind of an aggregate that is not of an ordered set.
const NORMAL: u8 = b'n';

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Count,
    /// With the role of its partial sums.
    Sum(Role),
    Average(Role),
    Least,
    Greatest,
    Bits(Role),
    /// It has DISTINCT, and its result is as large as its distinct values, as that of `string_agg` is.
    Collection,
}

impl Aggregate {
    pub fn kind(self) -> Option<Kind> {
        use sys::*;
        let is_plain = self.aggkind as u8 == NORMAL && self.aggfnoid.to_u32() < FirstGenbkiObjectId;
        let kind = match self.aggfnoid.to_u32() {
            _ if !is_plain || self.node().has_subplans() => return None,
            F_COUNT_ | F_COUNT_ANY => Kind::Count,
            F_SUM_INT2 | F_SUM_INT4 => Kind::Sum(Role::Sum),
            F_SUM_INT8 => Kind::Sum(Role::WideSum),
            F_SUM_NUMERIC => Kind::Sum(Role::NumericSum),
            F_SUM_FLOAT4 | F_SUM_FLOAT8 => Kind::Sum(Role::FloatSum),
            F_AVG_INT2 | F_AVG_INT4 | F_AVG_INT8 => Kind::Average(Role::WideSum),
            F_AVG_NUMERIC => Kind::Average(Role::NumericSum),
            F_AVG_FLOAT4 | F_AVG_FLOAT8 => Kind::Average(Role::FloatSum),
            F_BIT_AND_INT2 | F_BIT_AND_INT4 | F_BIT_AND_INT8 => Kind::Bits(Role::BitAnd),
            F_BIT_OR_INT2 | F_BIT_OR_INT4 | F_BIT_OR_INT8 => Kind::Bits(Role::BitOr),
            _ => match &*lookup::function_name(self.aggfnoid)? {
                "min" | "bool_and" | "every" => Kind::Least,
                "max" | "bool_or" => Kind::Greatest,
                name if name.contains("_agg") && !self.aggdistinct.is_null() => return Some(Kind::Collection),
                _ => return None,
            },
        };
        // An order is a way to fix the rounding of a sum, or the choice among equal values.
        Some(kind).filter(|_| self.aggorder.is_null())
    }

    /// Whether it is `count(*)` and no more.
    pub fn counts_rows(self) -> bool {
        self.aggfnoid.to_u32() == sys::F_COUNT_ && self.aggfilter.is_null()
    }
}
