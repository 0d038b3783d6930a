//! How a level of a query is used by the levels around it.

use crate::pg::node::{Node, Ptr, Rel, Root, cells};
use crate::pg::sys;

impl Ptr<sys::SubPlan> {
    /// Whether it is that of an IN, and is neither hashed nor correlated.
    pub fn is_reread(self) -> bool {
        self.subLinkType == sys::SubLinkType::ANY_SUBLINK && !self.useHashTable && self.parParam.is_null()
    }
}

/// Why a rewrite has given a subquery an OFFSET 0. It stands in the place of the subquery's identifier, which nothing else uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fence {
    /// It is not correlated, and its rows will be looked up.
    ReadOnce = 1,
    /// Its rows will be remembered for each argument.
    Remembered,
}

impl Root {
    pub fn is_fenced(self, fence: Fence) -> bool {
        self.parent_root().is_some() && i128::from(self.parse().queryId) == fence as i128
    }

    pub fn ancestors(self) -> impl Iterator<Item = Root> {
        std::iter::successors(self.parent_root(), |level| level.parent_root())
    }

    /// Whether this is a subquery in an expression. Those are planned after their parent's CTEs,
    /// and before it has any relations.
    pub fn is_in_expression(self) -> bool {
        self.parent_root().is_some_and(|parent| {
            // SAFETY: a list, which grows by one for each CTE that has been planned.
            let planned = unsafe { cells(parent.cte_plan_ids) }.len();
            parent.simple_rel_array.is_null() && planned == parent.parse().cteList().count()
        })
    }

    /// Whether the planner expects only some number of its rows to be read, as under a LIMIT.
    pub fn stops_early(self) -> bool {
        self.tuple_fraction >= 1.0
    }

    /// Whether it has an IN that runs its subquery again for each row, though that does not depend on the row.
    pub fn rereads_subquery(self) -> bool {
        let is_planned = self.parse().hasSubLinks && !self.glob().subplans.is_null();
        is_planned && self.parse().node().descendants().into_iter().filter_map(Node::cast).any(Ptr::is_reread)
    }

    /// Whether it may run once for each row of another level, or for each round of a recursion.
    pub fn runs_repeatedly(self) -> bool {
        let levels =
            std::iter::once(self).chain(self.ancestors()).take_while(|level| !level.is_fenced(Fence::ReadOnce));
        levels.filter_map(Root::parent_root).any(|parent| parent.hasRecursion || !parent.plan_params.is_null())
    }

    /// Whether it takes values from the rows of the level just around it.
    pub fn is_correlated(self) -> bool {
        self.parent_root().is_some_and(|parent| !parent.plan_params.is_null())
    }

    /// The level whose rows a subquery or CTE scan reads.
    pub fn source_of(self, rel: Rel) -> Option<Root> {
        match self.entry(rel) {
            entry if entry.rtekind == sys::RTEKind::RTE_CTE && !entry.self_reference => self.cte_root(entry),
            _ => rel.subroot(),
        }
    }

    pub fn base_rels(self) -> impl Iterator<Item = Rel> {
        self.rels().filter(|rel| rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL)
    }
}
