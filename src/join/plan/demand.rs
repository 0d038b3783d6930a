//! What a query needs of a join's rows: whose columns, and whether their repeats.

use super::aggregates::Summary;
use super::blueprint::Repeats;
use super::shape::Shape;
use crate::pg::node::{Node, Rel, Root};
use crate::pg::sys;
use lpbound_core::evaluate::{OuterKind, Set};

pub struct Demand {
    /// Right for any plan above the join.
    pub repeats: Repeats,
    pub is_aggregated: bool,
    /// The inputs whose columns are needed together.
    pub streams: Vec<Set>,
}

/// Whether a join has all relations of its level.
pub fn is_whole(root: Root, rel: Rel) -> bool {
    root.base_rels().all(|base| rel.relids().any(|index| index == base.relid as usize))
}

impl Demand {
    /// `None` if the node cannot give the join's columns.
    pub fn of(root: Root, rel: Rel, shape: &Shape) -> Option<Demand> {
        let outputs = shape.inputs_among(rel.outputs().collect());
        let is_right_side = root.join_info_list().any(|join| {
            matches!(join.jointype, sys::JoinType::JOIN_SEMI | sys::JoinType::JOIN_ANTI)
                && join.syn_righthand().eq(rel.relids())
        });
        let summarized = is_whole(root, rel).then(|| Demand::of_level(root, shape)).flatten();
        let streams = vec![(outputs | Demand::tested(shape)) & !shape.rights(&[OuterKind::Anti])];
        let repeats = if is_right_side { Repeats::Once } else { Repeats::Each };
        (outputs & shape.rights(&[OuterKind::Semi]) == 0)
            .then(|| summarized.unwrap_or(Demand { repeats, is_aggregated: false, streams }))
    }

    fn tested(shape: &Shape) -> Set {
        shape.inputs_of(shape.clauses.iter().flat_map(|clause| clause.clause_relids()))
    }

    /// Of the join of all relations, if the level groups its rows or leaves out their repeats.
    pub fn of_level(root: Root, shape: &Shape) -> Option<Demand> {
        let query = root.parse();
        let is_grouped = query.hasAggs || !query.groupClause.is_null();
        let is_summarized = is_grouped || (!query.distinctClause.is_null() && !query.hasWindowFuncs);
        let expressions: Vec<Node> =
            root.processed_tlist().map(|entry| entry.expr()).chain(query.havingQual()).collect();
        if !is_summarized
            || !query.groupingSets.is_null()
            || query.hasTargetSRFs
            || expressions.iter().any(|own| own.may_vary(root))
        {
            return None;
        }
        let summary = Summary::of(expressions)?;
        let shown = !shape.rights(&[OuterKind::Anti]);
        Some(Demand {
            repeats: if summary.counts_repeats { Repeats::Each } else { Repeats::Once },
            is_aggregated: !summary.aggregates.is_empty(),
            streams: summary.streams(Demand::tested(shape) & shown, |nodes| shape.inputs_among(nodes) & shown),
        })
    }

    /// Whether the node gives every row of the join.
    pub fn lists_all(&self) -> bool {
        self.repeats == Repeats::Each && !self.is_aggregated
    }
}
