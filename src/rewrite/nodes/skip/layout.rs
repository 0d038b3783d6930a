//! Which rows of its table a level needs, and how an index has them.

use crate::join::plan::aggregates::Kind;
use crate::pg::node::{Node, Ptr, Rel, Root};
use crate::pg::scalar::Scalar;
use crate::pg::{Oid, lookup, sys};
use serde::{Deserialize, Serialize};

pub(super) type Index = Ptr<sys::IndexOptInfo>;

/// An index is skipped through only if its groups have this many rows.
const LEAST_ROWS: f64 = 10.0;

/// A column by whose order the first row of a group is chosen.
struct OrderKey {
    column: Node,
    /// It comes first for which this operator is true.
    operator: Oid,
    collation: Oid,
    has_nulls_first: bool,
}

/// What a level wants of its table.
pub(super) struct Wanted {
    /// Each with its equality.
    groups: Vec<(Node, Oid)>,
    order: Vec<OrderKey>,
}

/// What the node has to know of its index.
#[derive(Serialize, Deserialize)]
pub(super) struct Layout {
    /// The places of its key columns that are not fixed by a filter: first those of the groups, and then those of the order.
    pub columns: Vec<usize>,
    pub groups: usize,
    pub is_backward: bool,
    /// Whether the index has NULL before the last of those columns' values, though it is wanted after them.
    pub passes_nulls: bool,
    /// Whether the order has further keys, so that all rows with the same values count.
    pub takes_ties: bool,
}

/// The one order by which all aggregates of a level are the first value.
fn order_of_aggregates(root: Root) -> Option<Vec<OrderKey>> {
    let outputs = root.processed_tlist().map(|entry| entry.expr()).chain(root.parse().havingQual());
    let aggregates: Vec<Ptr<sys::Aggref>> = outputs.flat_map(Node::descendants).filter_map(Node::cast).collect();
    let Some(&first) = aggregates.first() else { return Some(Vec::new()) };
    let column = first.args().next()?.expr();
    let strategy = match first.kind()? {
        Kind::Least => 1,
        Kind::Greatest => 5,
        _ => return None,
    };
    let scalar = Scalar::of(column.type_id(), column.collation())?;
    let operator = lookup::family_operator(scalar.family, scalar.operand, scalar.operand, strategy);
    let is_one = first.aggfilter.is_null() && aggregates.iter().all(|other| other.node().equals(first.node()));
    is_one.then(|| vec![OrderKey { column, operator, collation: first.inputcollid, has_nulls_first: false }])
}

impl Wanted {
    pub fn of(root: Root, rel: Rel) -> Option<Wanted> {
        let query = root.parse();
        let is_grouped = query.hasAggs || root.hasHavingQual || !query.groupClause.is_null();
        let clauses: Vec<_> = if is_grouped { query.groupClause().collect() } else { query.distinctClause().collect() };
        let is_alone = rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL && root.base_rels().nth(1).is_none();
        let is_plain = query.groupingSets.is_null() && !query.hasWindowFuncs && !query.hasTargetSRFs;
        (!clauses.is_empty() && is_alone && is_plain && !rel.indexlist.is_null() && rel.is_stored_table(root))
            .then_some(())?;

        let key = |clause: Ptr<sys::SortGroupClause>| {
            root.processed_tlist()
                .find(|entry| entry.ressortgroupref == clause.tleSortGroupRef)
                .map(|entry| entry.expr())
        };
        let groups = clauses.iter().map(|&clause| Some((key(clause)?, clause.eqop))).collect::<Option<_>>()?;
        let further =
            query.sortClause().filter(|own| clauses.iter().all(|other| other.tleSortGroupRef != own.tleSortGroupRef));
        let further = further.map(|clause| {
            let column = key(clause)?;
            Some(OrderKey {
                column,
                operator: clause.sortop,
                collation: column.collation(),
                has_nulls_first: clause.nulls_first,
            })
        });
        let order = if is_grouped { order_of_aggregates(root)? } else { further.collect::<Option<_>>()? };
        let is_repeatable = rel.baserestrictinfo().all(|own| !own.pseudoconstant && !own.clause().may_vary(root));
        (is_repeatable && !query.node().is_volatile()).then_some(Wanted { groups, order })
    }

    /// An estimate of the groups, if they are few.
    pub fn few_groups(&self, root: Root, rel: Rel) -> Option<f64> {
        let equalities: Vec<[Node; 2]> = rel.baserestrictinfo().filter_map(|filter| filter.equated()).collect();
        let is_fixed = |column: Node| {
            let fixes = |own: Node, value: Node| own.equals(column) && !value.has_columns();
            equalities.iter().any(|&[left, right]| fixes(left, right) || fixes(right, left))
        };
        let open = self.groups.iter().map(|group| group.0).filter(|&column| !is_fixed(column));
        let groups = open.map(|column| root.distinct_values(column, rel.rows)).product();
        (LEAST_ROWS * groups < rel.rows).then_some(groups)
    }

    /// `fixed` are the places of the key columns that filters fix.
    pub fn layout(&self, index: Index, fixed: &[usize]) -> Option<Layout> {
        (index.relam == sys::BTREE_AM_OID && (index.indpred.is_null() || index.predOK) && !index.hypothetical)
            .then_some(())?;
        let is_group_at = |place: usize, &(column, equality): &(Node, Oid)| {
            let (family, collation) = index.order_of(place);
            let is_alike =
                lookup::strategy(equality, family) == 3 && lookup::same_equality(collation, column.collation());
            is_alike && column.as_own_column().is_some() && index.has_key(place, column)
        };
        let mut open: Vec<&(Node, Oid)> = self.groups.iter().collect();
        open.retain(|group| !fixed.iter().any(|&place| is_group_at(place, group)));
        let mut places = (0..index.nkeycolumns as usize).filter(|place| !fixed.contains(place));
        let mut columns = Vec::new();
        while !open.is_empty() {
            let place = places.next().filter(|&place| open.iter().any(|group| is_group_at(place, group)))?;
            open.retain(|group| !is_group_at(place, group));
            columns.push(place);
        }
        let mut layout =
            Layout { groups: columns.len(), columns, is_backward: false, passes_nulls: false, takes_ties: false };
        let followed = self
            .order
            .iter()
            .zip(places)
            .take_while(|&(key, place)| layout.follow(index, place, key).is_some())
            .count();
        layout.takes_ties = followed < self.order.len();
        (followed > 0 || self.order.is_empty()).then_some(layout)
    }
}

impl Layout {
    /// Adds a key of the order, if the index has that at this place.
    fn follow(&mut self, index: Index, place: usize, key: &OrderKey) -> Option<()> {
        let (family, collation) = index.order_of(place);
        let is_column =
            key.column.as_own_column().is_some() && index.has_key(place, key.column) && collation == key.collation;
        let strategy = Some(lookup::strategy(key.operator, family)).filter(|own| is_column && [1, 5].contains(own))?;
        let [is_descending, has_nulls_first] = index.direction_of(place);
        let is_backward = (strategy == 5) != is_descending;
        let meets_nulls_first = has_nulls_first != is_backward;
        let is_first = self.columns.len() == self.groups;
        let agrees = (is_first || is_backward == self.is_backward) && (meets_nulls_first || !key.has_nulls_first);
        (agrees && !self.passes_nulls).then_some(())?;
        (self.is_backward, self.passes_nulls) = (is_backward, meets_nulls_first && !key.has_nulls_first);
        self.columns.push(place);
        Some(())
    }
}

/// Whether some index may have a level's groups in its first columns, and those are few.
pub fn may_skip(root: Root, rel: Rel, is_forced: bool) -> bool {
    let Some(wanted) = Wanted::of(root, rel) else { return false };
    let filtered: Vec<Node> =
        rel.baserestrictinfo().flat_map(|filter| filter.clause().columns()).map(Ptr::node).collect();
    let has_layout = rel.indexlist().any(|index| {
        let is_filtered = |&place: &usize| filtered.iter().any(|&column| index.has_key(place, column));
        let most_fixed = (0..index.nkeycolumns as usize).take_while(is_filtered).count();
        (0..=most_fixed).any(|count| wanted.layout(index, &Vec::from_iter(0..count)).is_some())
    });
    has_layout && (is_forced || wanted.few_groups(root, rel).is_some())
}
