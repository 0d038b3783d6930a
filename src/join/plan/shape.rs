//! A join of the planner's as inputs and keys, where the node would give the same rows.

use super::blueprint::{Form, KeySource, Nulls};
use crate::pg::node::{Clause, Node, Ptr, Rel, Root};
use crate::pg::scalar::{Hasher, Scalar};
use crate::pg::{Oid, sys};
use lpbound_core::evaluate::{Outer, OuterKind, Set};

const MOST: usize = Set::BITS as usize;

pub struct Shape {
    pub inputs: Vec<Rel>,
    pub keys: Vec<(KeySource, Node)>,
    pub variables: usize,
    pub outers: Vec<Outer>,
    /// Tested on each row whose keys match.
    pub clauses: Vec<Clause>,
    /// The addresses of the equivalence classes that have keys.
    pub classes: Vec<usize>,
    /// By its index in the range table, each relation's input as a set.
    owners: Vec<Set>,
}

/// How some values become words that are equal when they are, under the equality of some operator families.
fn form(expressions: &[Node], collation: Oid, families: &[Oid], inputs: usize) -> Option<Form> {
    // A key is computed for every row, also for those that a join with a third input would have removed.
    if inputs > 2 && expressions.iter().any(|expression| expression.may_fail()) {
        return None;
    }
    let scalars: Vec<Scalar> =
        expressions.iter().map(|expression| Scalar::of(expression.type_id(), collation)).collect::<Option<_>>()?;
    let domain = |scalar: &Scalar| Some(Hasher::new(*scalar).filter(|_| families.contains(&scalar.family))?.domain);
    let domains: Vec<u64> = scalars.iter().map(domain).collect::<Option<_>>()?;
    let form = |scalar: &Scalar| match scalar.operand {
        _ if scalar.is_word() => Form::Word,
        sys::TEXTOID | sys::BPCHAROID | sys::UUIDOID | sys::BYTEAOID if scalar.is_ordered_by_bytes() => Form::Bytes,
        _ => Form::Hash,
    };
    scalars.iter().map(form).max().filter(|_| domains.iter().all(|&domain| domain == domains[0]))
}

/// Whether nothing will ask to recheck a join of this level, and all its conditions are on its tables' own columns.
pub fn is_plain_level(root: Root) -> bool {
    // A row lock, and an UPDATE or DELETE, may run the join again for one changed row.
    matches!(root.parse().commandType, sys::CmdType::CMD_SELECT | sys::CmdType::CMD_INSERT)
        && root.rowMarks.is_null()
        && !root.hasPseudoConstantQuals
        && root.placeholder_list.is_null()
}

/// The right sides of the special joins that a join performs itself.
fn right_sides(root: Root, relids: &[usize]) -> Option<Vec<(OuterKind, Rel)>> {
    let is_within = |side: &[usize], other: &[usize]| side.iter().all(|index| other.contains(index));
    let mut sides: Vec<(OuterKind, Rel)> = Vec::new();
    // Each comes after those below it.
    for join in root.join_info_list().collect::<Vec<_>>().into_iter().rev() {
        let (left, right): (Vec<usize>, Vec<usize>) = (join.syn_lefthand().collect(), join.syn_righthand().collect());
        let is_apart = |side: &[usize]| is_within(relids, side) || side.iter().all(|index| !relids.contains(index));
        let is_inside = |side: &(OuterKind, Rel)| right.iter().all(|&index| side.1.relids().any(|own| own == index));
        if (is_apart(&right) && (join.jointype != sys::JoinType::JOIN_FULL || is_apart(&left)))
            || sides.iter().any(is_inside)
        {
            continue;
        }
        let kind = match join.jointype {
            sys::JoinType::JOIN_SEMI => OuterKind::Semi,
            sys::JoinType::JOIN_ANTI => OuterKind::Anti,
            sys::JoinType::JOIN_LEFT => OuterKind::Left,
            _ => return None,
        };
        let is_performed = is_within(&right, relids) && join.min_lefthand().all(|index| relids.contains(&index));
        sides.insert(0, (kind, root.right_side(join).filter(|_| is_performed)?));
    }
    Some(sides)
}

impl Shape {
    /// Of the join with these indexes, which may name outer joins too.
    pub fn of(root: Root, relids: &[usize]) -> Option<Shape> {
        let sides = right_sides(root, relids)?;
        let is_right = |index: usize| sides.iter().any(|side| side.1.relids().any(|own| own == index));
        let own = relids.iter().filter(|&&index| !is_right(index)).filter_map(|&index| root.rel(index));
        let inputs: Vec<Rel> = own.chain(sides.iter().map(|side| side.1)).collect();
        if !is_plain_level(root)
            || inputs.len() > MOST
            || inputs.iter().any(|input| input.lateral_relids().next().is_some())
        {
            return None;
        }
        let mut owners: Vec<Set> = vec![0; relids.iter().max()? + 1];
        for (at, input) in inputs.iter().enumerate() {
            input.relids().for_each(|index| owners[index] = 1 << at);
        }
        let rights = (inputs.len() - sides.len()..).zip(&sides);
        let outers = rights.map(|(right, side)| Outer { kind: side.0, right, left: right }).collect();
        let mut shape =
            Shape { inputs, keys: Vec::new(), variables: 0, outers, clauses: Vec::new(), classes: Vec::new(), owners };
        shape.add_classes(root, relids)?;
        shape.add_clauses(relids)?;
        let semi = shape.rights(&[OuterKind::Semi]);
        // A volatile clause must be tested as often as in any other plan.
        let is_testable =
            |clause: &Clause| shape.inputs_of(clause.clause_relids()) & semi == 0 && !clause.clause().may_vary(root);
        let is_fit = shape.clauses.iter().all(is_testable) && shape.keys.iter().all(|key| !key.1.may_vary(root));
        let has_conditions =
            shape.outers.iter().all(|outer| outer.kind == OuterKind::Semi || outer.left != outer.right);
        (is_fit && has_conditions && (1..=MOST).contains(&shape.variables)).then_some(shape)
    }

    pub fn inputs_of(&self, indexes: impl Iterator<Item = usize>) -> Set {
        indexes.fold(0, |set, index| set | self.owners.get(index).unwrap_or(&0))
    }

    /// The inputs whose columns some of these nodes are.
    pub fn inputs_among(&self, nodes: Vec<Node>) -> Set {
        self.inputs_of(nodes.into_iter().filter_map(Node::cast::<sys::Var>).map(|var| var.varno as usize))
    }

    /// The right sides of the joins of some kinds.
    pub fn rights(&self, kinds: &[OuterKind]) -> Set {
        self.outers.iter().filter(|outer| kinds.contains(&outer.kind)).fold(0, |set, outer| set | 1 << outer.right)
    }

    /// The variables of each input.
    pub fn sets(&self) -> Vec<Set> {
        let mut sets: Vec<Set> = vec![0; self.inputs.len()];
        self.keys.iter().for_each(|(key, _)| sets[key.input] |= 1 << key.variable);
        sets
    }

    fn add_variable(&mut self, keys: impl Iterator<Item = (usize, Node, Nulls)>, collation: Oid, form: Form) {
        let variable = self.variables;
        self.keys
            .extend(keys.map(|(input, node, nulls)| (KeySource { input, variable, collation, form, nulls }, node)));
        self.variables += 1;
    }

    /// Adds the keys of a class, if it can have them, and says whether they stand for all its equalities.
    fn add_class(&mut self, class: Ptr<sys::EquivalenceClass>, relids: &[usize]) -> bool {
        let (mut keys, mut expressions, mut is_exact): (Vec<(usize, Node, Nulls)>, Vec<Node>, bool) =
            (Vec::new(), Vec::new(), true);
        let members = class.ec_members().filter(|member| !member.em_is_child);
        for member in members.filter(|member| member.em_relids().all(|index| relids.contains(&index))) {
            let inputs = self.inputs_of(member.em_relids());
            let input = inputs.trailing_zeros() as usize;
            is_exact &= inputs.is_power_of_two();
            // An input has made its own members equal.
            if inputs.is_power_of_two() && keys.iter().all(|key| key.0 != input) {
                keys.push((input, member.em_expr(), Nulls::Dropped));
                expressions.push(member.em_expr());
            }
        }
        if keys.len() < 2 {
            return is_exact;
        }
        let Some(form) =
            form(&expressions, class.ec_collation, &class.ec_opfamilies().collect::<Vec<Oid>>(), self.inputs.len())
        else {
            return false;
        };
        self.add_variable(keys.into_iter(), class.ec_collation, form);
        self.classes.push(class.address());
        is_exact && form != Form::Hash
    }

    fn add_classes(&mut self, root: Root, relids: &[usize]) -> Option<()> {
        let (nullable, mut exact, mut has_others) =
            (self.rights(&[OuterKind::Anti, OuterKind::Left]), Vec::new(), false);
        for class in root.eq_classes().filter(|class| class.ec_members().nth(1).is_some()) {
            let inputs = self.inputs_of(class.ec_relids());
            // On the side of an outer join that may be NULL, a class can hold for the joined rows only.
            if inputs & nullable != 0
                && (!inputs.is_power_of_two() || class.ec_relids().any(|index| self.is_own_join(index, relids)))
            {
                return None;
            } else if inputs.count_ones() < 2 {
                continue;
            }
            let is_exact =
                !class.ec_has_const && !class.ec_has_volatile && !class.ec_broken && self.add_class(class, relids);
            exact.extend(is_exact.then_some(class.address()));
            has_others |= !is_exact;
        }
        if has_others {
            let inner = self.inputs.iter().enumerate().filter(|(at, _)| nullable >> at & 1 == 0);
            self.clauses = root.implied_equalities(inner.map(|(_, &input)| input));
            self.clauses.retain(|clause| !exact.contains(&clause.parent_ec.addr()));
        }
        Some(())
    }

    /// Whether an index names an outer join that the node performs.
    fn is_own_join(&self, index: usize, relids: &[usize]) -> bool {
        relids.contains(&index) && self.owners[index] == 0
    }

    fn add_clauses(&mut self, relids: &[usize]) -> Option<()> {
        let mut seen: Vec<Clause> = Vec::new();
        for clause in self.inputs.clone().into_iter().flat_map(|input| input.joininfo()) {
            if seen.contains(&clause) || !clause.required_relids().all(|index| relids.contains(&index)) {
                continue;
            }
            seen.push(clause);
            match clause.is_pushed_down {
                // It has versions for several orders of outer joins.
                _ if clause.is_repeat() => return None,
                true if self.clauses.contains(&clause) => {}
                true => self.clauses.push(clause),
                false => self.add_condition(clause)?,
            }
        }
        Some(())
    }

    /// A condition of a left or anti join must be an exact equality, between its right side and one input that is on no such side.
    fn add_condition(&mut self, clause: Clause) -> Option<()> {
        let (rights, mut sides) =
            (self.rights(&[OuterKind::Semi, OuterKind::Anti, OuterKind::Left]), clause.equated()?);
        let mut inputs = [self.inputs_of(clause.left_relids()), self.inputs_of(clause.right_relids())];
        if inputs[0] & rights != 0 {
            (sides, inputs) = ([sides[1], sides[0]], [inputs[1], inputs[0]]);
        }
        let is_simple = inputs.iter().all(|set| set.is_power_of_two()) && inputs[0] & rights == 0;
        let [left, right] = inputs.map(|set| set.trailing_zeros() as usize);
        let count = self.inputs.len();
        let is_its_own = self.inputs_of(clause.required_relids()) & rights == inputs[1];
        let outer = self.outers.iter_mut().find(|outer| outer.right == right && outer.kind != OuterKind::Semi)?;
        let collation = clause.clause().cast::<sys::OpExpr>()?.inputcollid;
        let form = form(&sides, collation, &clause.mergeopfamilies().collect::<Vec<Oid>>(), count)?;
        if !is_simple || !is_its_own || form == Form::Hash || ![left, right].contains(&outer.left) {
            return None;
        }
        outer.left = left;
        self.add_variable(
            [(left, sides[0], Nulls::Marked), (right, sides[1], Nulls::Dropped)].into_iter(),
            collation,
            form,
        );
        let is_narrow =
            |side: &Node| Scalar::of(side.type_id(), collation).is_some_and(|scalar| !scalar.fills_a_word());
        if !sides.iter().all(is_narrow) {
            self.add_variable(
                [(left, sides[0], Nulls::Flagged), (right, sides[1], Nulls::Flagged)].into_iter(),
                collation,
                form,
            );
        }
        Some(())
    }
}
