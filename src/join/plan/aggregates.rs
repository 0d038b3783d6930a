//! The aggregates above a join, and what repeated rows do to them.

use crate::pg::node::{Node, Ptr};
use crate::pg::{lookup, sys};
use lpbound_core::evaluate::Set;

pub type Aggregate = Ptr<sys::Aggref>;

/// The kind of an aggregate that is not of an ordered set.
pub const NORMAL: u8 = b'n';

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Count,
    Sum,
    Average,
    Least,
    Greatest,
    /// Any other to which repeats make no difference.
    Distinct,
}

impl Kind {
    pub fn counts_repeats(self) -> bool {
        matches!(self, Kind::Count | Kind::Sum | Kind::Average)
    }
}

impl Aggregate {
    pub fn is_built_in(self) -> bool {
        self.aggfnoid.to_u32() < sys::FirstGenbkiObjectId
    }

    /// `None` if its result cannot be had exactly from weights, as that of a sum of floats cannot.
    pub fn kind(self) -> Option<Kind> {
        let name = || lookup::function_name(self.aggfnoid).unwrap_or_default();
        let kind = match self.aggfnoid.to_u32() {
            _ if self.aggkind as u8 != NORMAL || self.node().has_subplans() => return None,
            _ if !self.aggdistinct.is_null() => return Some(Kind::Distinct),
            _ if !self.aggorder.is_null() || !self.is_built_in() => return None,
            sys::F_COUNT_ | sys::F_COUNT_ANY => Kind::Count,
            sys::F_SUM_INT2 | sys::F_SUM_INT4 | sys::F_SUM_INT8 | sys::F_SUM_NUMERIC => Kind::Sum,
            sys::F_AVG_INT2 | sys::F_AVG_INT4 | sys::F_AVG_INT8 | sys::F_AVG_NUMERIC => Kind::Average,
            _ => match &*name() {
                "min" | "bool_and" | "every" => Kind::Least,
                "max" | "bool_or" => Kind::Greatest,
                "bit_and" | "bit_or" => Kind::Distinct,
                _ => return None,
            },
        };
        Some(kind)
    }
}

/// The outputs and filters of a step that groups rows.
pub struct Summary {
    pub aggregates: Vec<Aggregate>,
    pub counts_repeats: bool,
    /// All their nodes but those within an aggregate.
    outside: Vec<Node>,
}

impl Summary {
    /// `None` if some aggregate has to see every row.
    pub fn of(expressions: impl IntoIterator<Item = Node>) -> Option<Summary> {
        let outside: Vec<Node> = expressions.into_iter().flat_map(Node::outside_aggregates).collect();
        let aggregates: Vec<Aggregate> = outside.iter().filter_map(|node| node.cast()).collect();
        let kinds: Vec<Kind> = aggregates.iter().map(|aggregate| aggregate.kind()).collect::<Option<_>>()?;
        Some(Summary { aggregates, counts_repeats: kinds.into_iter().any(Kind::counts_repeats), outside })
    }

    /// Aggregates of different inputs need not see them together. So each set of inputs that no other includes is a *stream* of
    /// rows, with the `common` ones and those of the groups. `inputs` gives those whose columns are among some nodes.
    pub fn streams(&self, common: Set, inputs: impl Fn(Vec<Node>) -> Set) -> Vec<Set> {
        let common = common | inputs(self.outside.clone());
        let aggregated = self.aggregates.iter().map(|aggregate| inputs(aggregate.node().descendants()));
        let mut all: Vec<Set> = aggregated.chain([0]).map(|inputs| inputs | common).collect();
        all.sort_unstable();
        all.dedup();
        all.iter().copied().filter(|&own| !all.iter().any(|&other| other != own && own & !other == 0)).collect()
    }
}
