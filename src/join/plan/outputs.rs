//! What a level wants of its join's rows: their groups, the values that go with those, and their aggregates.

use super::aggregates::{Aggregate, Kind};
use super::blueprint::{Output, SortKey};
use super::declined::Declined;
use super::terms::{Terms, Use};
use crate::pg::node::Node;
use crate::pg::scalar::Scalar;
use crate::pg::sys;
use lpbound_core::engine::{Need, Order, Role, Term};

pub(super) struct Outputs<'a> {
    pub terms: &'a mut Terms,
    pub groups: Vec<(Term, Order)>,
    pub needs: Vec<Need>,
    /// The columns of the scan tuple.
    pub columns: Vec<(Node, Output)>,
}

fn is_never_null(expression: Node) -> bool {
    if let Some(case) = expression.cast::<sys::CaseExpr>() {
        return case.args().all(|arm| is_never_null(arm.result())) && case.defresult().is_some_and(is_never_null);
    }
    expression.cast::<sys::Const>().is_some_and(|constant| !constant.constisnull)
        || expression.cast::<sys::CoalesceExpr>().is_some_and(|first| first.args().any(is_never_null))
}

impl<'a> Outputs<'a> {
    pub fn new(terms: &'a mut Terms) -> Outputs<'a> {
        Outputs { terms, groups: Vec::new(), needs: Vec::new(), columns: Vec::new() }
    }

    /// The input whose primary key an expression is a column of, and that column.
    fn key_column(&self, expression: Node) -> Option<(usize, i16)> {
        let var = expression.unlabelled().cast::<sys::Var>()?;
        let input = self.terms.input_at(var.varno as usize)?;
        self.terms.keys[input].as_ref()?.contains(&var.varattno).then_some((input, var.varattno))
    }

    /// Called first. What follows from a primary key among them need not be compared.
    pub fn group_by(&mut self, groups: &[(Node, Order)]) -> Result<(), Declined> {
        let key_column = |&(group, order): &(Node, Order)| self.key_column(group).filter(|_| order == Order::Identity);
        let present: Vec<(usize, i16)> = groups.iter().filter_map(key_column).collect();
        let is_fixed = |input: usize| {
            self.terms.keys[input].as_ref().is_some_and(|key| key.iter().all(|&own| present.contains(&(input, own))))
        };
        let follows = |group: &&(Node, Order)| {
            let inputs = self.terms.inputs_of(group.0).filter(|inputs| inputs.is_power_of_two());
            key_column(group).is_none() && inputs.is_some_and(|only| is_fixed(only.trailing_zeros() as usize))
        };
        let (dependent, compared): (Vec<&(Node, Order)>, Vec<_>) = groups.iter().partition(follows);
        for &(group, order) in compared {
            self.columns.push((group, Output::Field(self.groups.len())));
            self.groups.push((self.terms.term(group)?, order));
        }
        dependent.into_iter().try_for_each(|&(group, _)| self.add(group, Role::Any))
    }

    /// The field for a need, which is added if it is missing.
    fn field(&mut self, need: Need) -> usize {
        let place = self.needs.iter().position(|own| *own == need).unwrap_or(self.needs.len());
        self.needs.extend((place == self.needs.len()).then_some(need));
        self.groups.len() + place
    }

    fn field_for(&mut self, expression: Node, role: Role) -> Result<usize, Declined> {
        let term = self.terms.term(expression)?;
        Ok(self.field(Need::All(term, role)))
    }

    /// The field with the number of a group's rows.
    pub fn weight(&mut self) -> usize {
        self.field(Need::All(Term::One, Role::Sum))
    }

    /// Adds the value of each row, or of some one row of each group.
    pub fn add(&mut self, expression: Node, role: Role) -> Result<(), Declined> {
        let field = self.field_for(expression, role)?;
        self.columns.push((expression, Output::Field(field)));
        Ok(())
    }

    /// Adds what an expression above the grouping is computed from.
    pub fn add_parts(&mut self, expression: Node) -> Result<(), Declined> {
        let mut waiting = vec![expression];
        while let Some(node) = waiting.pop() {
            match (node.type_, node.cast::<sys::Aggref>()) {
                _ if self.columns.iter().any(|known| known.0.equals(node)) => {}
                (_, Some(aggregate)) => {
                    let output = self.aggregate(aggregate)?;
                    self.columns.push((node, output));
                }
                (sys::NodeTag::T_Var, _) => self.add(node, Role::Any)?,
                (sys::NodeTag::T_GroupingFunc | sys::NodeTag::T_PlaceHolderVar, _) => return Err(Declined::Grouping),
                _ => node.add_children(&mut waiting),
            }
        }
        Ok(())
    }

    /// The key by which an aggregate tells its values apart, if it has DISTINCT.
    fn distinct_key(&mut self, aggregate: Aggregate, value: Node) -> Result<Option<(Term, Order)>, Declined> {
        let Some((clause, argument)) = aggregate.aggdistinct().zip(aggregate.args()).next() else { return Ok(None) };
        let argument = argument.expr();
        let order = match Scalar::of(value.type_id(), value.collation()) {
            Some(widened) if value.type_id() != argument.type_id() => self.terms.order_of(widened, Use::Matching)?,
            _ => self.terms.order_in(clause, argument, Use::Matching)?,
        };
        Ok(Some((self.terms.term(value)?, order)))
    }

    /// Of an aggregate's values that are not NULL.
    fn count(&mut self, aggregate: Aggregate, value: Node) -> Result<usize, Declined> {
        let Some(key) = self.distinct_key(aggregate, value)? else {
            return if is_never_null(value) {
                Ok(self.weight())
            } else {
                self.field_for(value.tested(true), Role::Sum)
            };
        };
        // The distinct values of a key are its table's rows.
        let column = aggregate.args().next().and_then(|argument| self.key_column(argument.expr()));
        let is_key = column.is_some_and(|(input, _)| self.terms.keys[input].as_ref().is_some_and(|key| key.len() == 1));
        let presence = (is_key && key.1 == Order::Identity).then(|| self.terms.term(value.tested(true))).transpose()?;
        let rows = if let Some(Term::Column(column)) = presence { Some(column) } else { None };
        Ok(self.field(Need::CountDistinct { key, rows }))
    }

    fn sum(&mut self, aggregate: Aggregate, value: Node, role: Role, is_average: bool) -> Result<Output, Declined> {
        let value = value.widened();
        let sum = match self.distinct_key(aggregate, value)? {
            Some(key) => self.field(Need::Distinct { keys: vec![key], at: 0, role }),
            None => self.field_for(value, role)?,
        };
        Ok(Output::Sum { sum, role, count: self.count(aggregate, value)?, is_average })
    }

    fn aggregate(&mut self, aggregate: Aggregate) -> Result<Output, Declined> {
        let kind = aggregate.kind().ok_or(Declined::Aggregate)?;
        let Some(value) = aggregate.args().next().map(|first| first.expr().only_if(aggregate.aggfilter())) else {
            return Ok(Output::Count(match aggregate.aggfilter() {
                Some(filter) => self.field_for(filter, Role::Sum)?,
                None => self.weight(),
            }));
        };
        match kind {
            Kind::Count => self.count(aggregate, value).map(Output::Count),
            Kind::Sum(role) => self.sum(aggregate, value, role, false),
            Kind::Average(role) => self.sum(aggregate, value, role, true),
            Kind::Least | Kind::Greatest => {
                let scalar = Scalar::of(value.type_id(), aggregate.inputcollid).ok_or(Declined::Type)?;
                let order = self.terms.order_of(scalar, Use::Sorting)?;
                let role = if kind == Kind::Least { Role::Least(order) } else { Role::Greatest(order) };
                self.field_for(value, role).map(Output::Field)
            }
            Kind::Bits(role) => self.field_for(value, role).map(Output::Field),
            Kind::Collection => self.collection(aggregate),
        }
    }

    /// Lists an aggregate's distinct arguments, with the order in which PostgreSQL would pass them.
    fn collection(&mut self, aggregate: Aggregate) -> Result<Output, Declined> {
        let condition = aggregate.aggfilter();
        let values: Vec<Node> = aggregate.args().map(|argument| argument.expr()).collect();
        let terms = values.iter().map(|value| value.only_if(condition)).chain(condition.map(Node::truth));
        let mut keys: Vec<(Term, Order)> =
            terms.map(|value| Ok((self.terms.term(value)?, Order::Identity))).collect::<Result<_, Declined>>()?;
        let mut sorted_by = Vec::new();
        for clause in aggregate.aggdistinct() {
            let argument = aggregate.args().position(|own| own.ressortgroupref == clause.tleSortGroupRef);
            let Some(argument) = argument.filter(|&at| values[at].cast::<sys::Const>().is_none()) else { continue };
            keys[argument].1 = self.terms.order_in(clause, values[argument], Use::Matching)?;
            let order = self.terms.order_in(clause, values[argument], Use::Sorting)?;
            sorted_by.push(SortKey { argument, order, nulls_first: clause.nulls_first });
        }
        let list = |at: usize| self.field(Need::Distinct { keys: keys.clone(), at, role: Role::List });
        let mut arguments: Vec<usize> = (0..keys.len()).map(list).collect();
        Ok(Output::Collection { filter: condition.and_then(|_| arguments.pop()), arguments, sorted_by })
    }
}
