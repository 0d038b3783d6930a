//! The equalities along which one relation's keys pick the rows of another that matter to a join.

use lpbound_core::model::{ColumnRef, JoinKind, OuterJoin, RelationSet, Shape};

/// A row of `to` makes no difference to the join unless `from` has its value.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub from: ColumnRef,
    pub to: ColumnRef,
}

/// Whether an outer or an anti join lies between two relations. It keeps rows of one that have no match in the other.
fn separates(join: &OuterJoin, pair: [usize; 2]) -> bool {
    let divides = |side: RelationSet| side.contains(pair[0]) != side.contains(pair[1]);
    match join.kind {
        JoinKind::Semi => false,
        JoinKind::Left | JoinKind::Anti => divides(join.right),
        JoinKind::Full => divides(join.left) || divides(join.right),
    }
}

pub(super) fn links(shape: &Shape) -> Vec<Link> {
    let mut links = Vec::new();
    for class in &shape.classes {
        let pairs = class.iter().flat_map(|&from| class.iter().map(move |&to| Link { from, to }));
        links.extend(pairs.filter(|link| {
            let pair = [link.from.relation, link.to.relation];
            pair[0] != pair[1] && !shape.outer_joins.iter().any(|join| separates(join, pair))
        }));
    }
    let left_joins = shape.outer_joins.iter().filter(|join| join.kind == JoinKind::Left);
    let conditions = left_joins.flat_map(|join| &join.conditions);
    links.extend(conditions.filter_map(|condition| Some(Link { from: condition.left?, to: condition.right? })));
    links
}
