//! Offers the planner a multiway join where one is right, at a cost that follows from the bound.

use super::keys::Key;
use crate::pg::node::{Clause, Node, Ptr, Rel, Root};
use crate::pg::planning::custom::{Offer, unit_costs};
use crate::pg::scalar::{Hasher, Scalar};
use crate::pg::{memory, sys};
use lpbound_core::evaluate::batches::Layout;
use lpbound_core::evaluate::shares::{Shares, Size};
use lpbound_core::{Curve, Norms, Program, Variable};
use std::rc::Rc;

/// The evaluator's search for an order takes time exponential in the variables.
const MOST_VARIABLES: usize = 12;

/// The base relations of a join that is a plain inner join of them, which nothing will ask to recheck.
fn inputs(root: Root, rel: Rel) -> Option<Vec<Rel>> {
    let query = root.parse();
    // A row lock, and an UPDATE or DELETE, may run the join again for one changed row.
    let rechecks = query.commandType != sys::CmdType::CMD_SELECT && query.commandType != sys::CmdType::CMD_INSERT
        || !root.rowMarks.is_null();
    if rechecks
        || rel.reloptkind != sys::RelOptKind::RELOPT_JOINREL
        || root.hasPseudoConstantQuals
        || !root.placeholder_list.is_null()
    {
        return None;
    }
    let inputs: Vec<Rel> = rel.relids().map(|index| root.rel(index)).collect::<Option<_>>()?;
    let all_or_none = |side: Vec<usize>| {
        inputs.iter().all(|input| side.contains(&(input.relid as usize)) == side.contains(&(inputs[0].relid as usize)))
    };
    let inner = root.join_info_list().all(|join| {
        all_or_none(join.syn_righthand().collect())
            && (join.jointype != sys::JoinType::JOIN_FULL || all_or_none(join.syn_lefthand().collect()))
    });
    (inner && inputs.iter().all(|input| input.lateral_relids().next().is_none())).then_some(inputs)
}

/// The keys of a class in these inputs, if all can be made words that are equal when they are, and
/// whether equal words mean equal keys.
fn keys(class: Ptr<sys::EquivalenceClass>, inputs: &[Rel], variable: usize) -> Option<(Vec<Key>, bool)> {
    let (mut keys, mut domain, mut exact): (Vec<Key>, _, _) = (Vec::new(), None, true);
    let place = |index: usize| inputs.iter().position(|input| input.relid as usize == index);
    for member in class.ec_members().filter(|member| !member.em_is_child) {
        match member.em_relids().map(place).collect::<Option<Vec<usize>>>().as_deref() {
            Some(&[input]) => {
                let (expression, collation) = (member.em_expr(), class.ec_collation);
                let scalar = Scalar::of(expression.type_id(), collation)
                    .filter(|scalar| class.ec_opfamilies().any(|family| family == scalar.family))?;
                Hasher::new(scalar).filter(|hasher| *domain.get_or_insert(hasher.domain) == hasher.domain)?;
                exact &= scalar.is_word();
                // An input's scan has made its own members equal.
                if keys.iter().all(|key| key.input != input) {
                    keys.push(Key { input, variable, expression, collation });
                }
            }
            Some(_) => exact = false,
            None => {}
        }
    }
    (keys.len() > 1).then_some((keys, exact))
}

/// The evaluator works on distinct keys, so duplicates that loosen the join's bound cost it nothing.
fn agm_bound(inputs: &[Rel], sizes: &[Size]) -> f64 {
    let mut program = Program::default();
    let unknown = Rc::new(Curve::new(&Norms::new(f64::INFINITY, [f64::INFINITY; 10], f64::INFINITY)));
    for (input, size) in inputs.iter().zip(sizes) {
        program.add_relation(
            input.rows,
            1.0,
            size.variables.iter().map(|&variable| (Variable(variable), unknown.clone())),
        );
    }
    program.solve_general().unwrap_or(f64::INFINITY)
}

/// `bound` is the join's bound, and `bound_by` gives that from only the equivalence classes with some
/// addresses. The evaluator's work is limited by the equalities that it has keys for.
pub fn offer(root: Root, rel: Rel, bound: f64, bound_by: impl FnOnce(&[usize]) -> f64) -> Option<Offer> {
    let inputs = inputs(root, rel)?;
    let (mut all_keys, mut keyed_classes, mut exact_classes) = (Vec::new(), Vec::new(), Vec::new());
    for class in root.eq_classes().filter(|class| !class.ec_has_const && !class.ec_has_volatile && !class.ec_broken) {
        if let Some((keys, exact)) = keys(class, &inputs, keyed_classes.len()) {
            all_keys.extend(keys);
            exact_classes.extend(exact.then_some(class.address()));
            keyed_classes.push(class.address());
        }
    }
    let (mut clauses, variables) = (root.join_clauses(&inputs)?, keyed_classes.len());
    clauses.retain(|clause| !exact_classes.contains(&clause.parent_ec.addr()));
    // A volatile clause must be tested as often as in any other plan.
    if !(1..=MOST_VARIABLES).contains(&variables) || clauses.iter().any(|clause| clause.clause().may_vary(root)) {
        return None;
    }

    // It forms every row whose keys match, and only then tests the other clauses.
    let is_keyed = |clause: &Clause| {
        let is_key = |side: &Node| all_keys.iter().any(|key| key.expression.equals(*side));
        keyed_classes.contains(&clause.parent_ec.addr())
            && clause.equated().is_some_and(|sides| sides.iter().all(is_key))
    };
    let (bound, tested) = match clauses.iter().all(is_keyed) {
        true => (bound, rel.rows),
        false => [bound_by(&keyed_classes).max(bound); 2].into(),
    };

    let size = |(at, input): (usize, &Rel)| {
        let variables: Vec<usize> = all_keys.iter().filter(|key| key.input == at).map(|key| key.variable).collect();
        let words = variables.len() + input.width().min(rel.width()).div_ceil(4);
        Size {
            bytes: input.rows
                * Layout { variables: variables.clone(), has_columns: rel.width() > 0 }.bytes(1, words) as f64,
            variables,
        }
    };
    let (sizes, memory): (Vec<Size>, _) = (inputs.iter().enumerate().map(size).collect(), memory::hash_bytes());
    let mut loads: f64 = inputs.iter().map(|input| input.rows).sum();
    if sizes.iter().map(|size| size.bytes).sum::<f64>() > memory as f64 {
        // Each row is written twice, and loaded for each combination and chunk that needs it.
        let shares = Shares::choose(&sizes, memory);
        let chunks = (shares.bytes(&sizes) / memory as f64).max(1.0).powi(inputs.len() as i32 - 1);
        let repeats = |size: &Size| (shares.combinations() / shares.cells(&size.variables)) as f64 * chunks;
        loads += inputs.iter().zip(&sizes).map(|(input, size)| input.rows * repeats(size)).sum::<f64>();
    }
    // Loading a row costs about as much as hashing it does in a hash join, twice over.
    let (tuple, operator) = unit_costs();
    let startup = loads * (2.0 * tuple) + operator * (400 + (inputs.len() << variables)) as f64;
    // PostgreSQL's joins are charged for returning its own estimate of their rows, not the bound. On
    // a cycle the bound is far above both, and charging it here alone would hide the gain.
    let cyclic = inputs.len() > 2 && all_keys.len() >= inputs.len() + variables;
    let run = if cyclic { bound.min(agm_bound(&inputs, &sizes)) * operator } else { bound * operator + tested * tuple };
    let expressions = all_keys.iter().map(|key| key.expression).collect();
    Some(Offer {
        inputs,
        expressions,
        numbers: all_keys.iter().flat_map(Key::numbers).collect(),
        clauses,
        tested,
        startup,
        run,
    })
}
