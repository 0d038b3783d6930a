//! Where a statement calls volatile functions.

use super::query::Query;
use crate::pg::lookup::with_row;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, sys, valid};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    None,
    /// Only in select lists, which a plan computes in its nodes' target lists.
    InOutputs,
    Anywhere,
}

fn is_volatile(function: Oid) -> bool {
    // SAFETY: a plain value.
    unsafe { sys::func_volatile(function) as u8 == sys::PROVOLATILE_VOLATILE }
}

fn is_users(function: Oid) -> bool {
    function.to_u32() >= sys::FirstNormalObjectId
}

pub fn reads_setting(function: Oid) -> bool {
    [sys::F_CURRENT_SETTING_TEXT, sys::F_CURRENT_SETTING_TEXT_BOOL].contains(&function.to_u32())
}

/// An aggregate is always marked immutable, whatever its own functions are.
fn aggregates_volatilely(aggregate: Oid) -> bool {
    // SAFETY: the cache of pg_aggregate. A window function has no row there.
    let functions = unsafe {
        with_row(sys::SysCacheIdentifier::AGGFNOID, aggregate, |row: &crate::pg::c::FormData_pg_aggregate, _| {
            [
                row.aggtransfn,
                row.aggfinalfn,
                row.aggcombinefn,
                row.aggserialfn,
                row.aggdeserialfn,
                row.aggmtransfn,
                row.aggminvtransfn,
                row.aggmfinalfn,
            ]
        })
    };
    functions.into_iter().flatten().filter_map(valid).any(is_volatile)
}

impl Ptr<sys::FuncExpr> {
    /// Until it is planned, a call lacks the arguments that have defaults.
    fn has_volatile_default(self) -> bool {
        let complete = |form: &sys::FormData_pg_proc, row: sys::HeapTuple| {
            // SAFETY: the call's own arguments, and its function's row. The result is a list of expressions.
            (form.pronargdefaults > 0).then(|| unsafe {
                Node::new(sys::expand_function_arguments(self.args, false, self.funcresulttype, row).cast())
            })?
        };
        // SAFETY: the cache of pg_proc by OID.
        unsafe { with_row(sys::SysCacheIdentifier::PROCOID, self.funcid, complete) }
            .flatten()
            .is_some_and(Node::is_volatile)
    }
}

impl Node {
    /// How this node itself, at such a place, counts.
    fn volatility(self, place: Volatility) -> Volatility {
        let (functions, aggregates) =
            (self.functions(), self.cast::<sys::Aggref>().is_some() || self.cast::<sys::WindowFunc>().is_some());
        // The planner does not see these, and may move them into a filter.
        if (aggregates && functions.iter().any(|&function| aggregates_volatilely(function)))
            || self.cast::<sys::FuncExpr>().is_some_and(Ptr::has_volatile_default)
        {
            Volatility::Anywhere
        } else if self.type_ == sys::NodeTag::T_NextValueExpr || functions.into_iter().any(is_volatile) {
            place
        } else {
            Volatility::None
        }
    }

    /// Whether it calls a function in a procedural language, which may well send notices.
    pub fn calls_procedural(self) -> bool {
        /// The OIDs of the languages `internal`, `c` and `sql`.
        const BUILT_IN: [u32; 3] = [12, 13, 14];
        let is_procedural = |form: &sys::FormData_pg_proc, _| !BUILT_IN.contains(&form.prolang.to_u32());
        // SAFETY: the cache of pg_proc by OID.
        let is_procedural = |function: Oid| unsafe { with_row(sys::SysCacheIdentifier::PROCOID, function, is_procedural) } == Some(true);
        self.descendants().into_iter().flat_map(Node::functions).any(is_procedural)
    }
}

impl Query {
    fn functions(self) -> impl Iterator<Item = Oid> {
        self.node().descendants().into_iter().flat_map(Node::functions)
    }

    /// Whether it reads a setting, and calls a function of the user's that may change one.
    pub fn may_change_own_settings(self) -> bool {
        self.functions().any(reads_setting)
            && self.functions().any(|function| is_users(function) && is_volatile(function))
    }

    /// Whether a later statement of the transaction may find other values for its functions, in the same time zone.
    pub fn depends_on_session(self) -> bool {
        // SAFETY: a plain value.
        let is_immutable = |function: Oid| unsafe { sys::func_volatile(function) as u8 == sys::PROVOLATILE_IMMUTABLE };
        self.functions().any(|function| {
            reads_setting(function)
                || function.to_u32() == sys::F_STATEMENT_TIMESTAMP
                || (is_users(function) && !is_immutable(function))
        })
    }

    /// Leaves out what a statement computes only once it is writing a row.
    pub fn volatility(self) -> Volatility {
        let (mut found, mut children) = (Volatility::None, Vec::new());
        let mut waiting = vec![(self.node(), Volatility::Anywhere)];
        while let Some((node, place)) = waiting.pop() {
            found = found.max(node.volatility(place));
            node.add_children(&mut children);
            let place_of = |child: Node| match node.cast::<sys::Query>() {
                Some(query) if child.address() == query.targetList.addr() => Some(Volatility::InOutputs),
                Some(query) => {
                    let late = [
                        query.returningList.addr(),
                        query.onConflict.addr(),
                        query.withCheckOptions.addr(),
                        query.mergeActionList.addr(),
                    ];
                    (!late.contains(&child.address())).then_some(Volatility::Anywhere)
                }
                None => Some(place),
            };
            waiting.extend(children.drain(..).filter_map(|child| Some((child, place_of(child)?))));
        }
        found
    }
}
