//! What a level wants of its join's rows: their groups, the values that go with those, and their aggregates.

use super::blueprint::Output;
use super::terms::Terms;
use crate::join::plan::aggregates::{Aggregate, Kind};
use crate::pg::node::{Node, Ptr};
use crate::pg::scalar::Scalar;
use crate::pg::sys;
use lpbound_core::eager::{Need, Order, Role, Stream, Term};

pub(super) struct Outputs<'a> {
    pub terms: &'a mut Terms,
    pub groups: Vec<(Term, Order)>,
    /// The first has one record for each group. Each other is for one aggregate.
    pub streams: Vec<Stream>,
    /// The columns of the scan tuple.
    pub columns: Vec<(Node, Output)>,
    /// Each input's primary key. Each execution checks that its snapshot agrees.
    keys: Vec<Option<Vec<i16>>>,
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
        let keys = terms.inputs.iter().map(|&rel| terms.root.primary_key(rel)).collect();
        Outputs { terms, groups: Vec::new(), streams: vec![Stream::default()], columns: Vec::new(), keys }
    }

    /// The input whose primary key an expression is a column of, and that column.
    fn key_column(&self, expression: Node) -> Option<(usize, i16)> {
        let var = expression.unlabelled().cast::<sys::Var>()?;
        let input = self.terms.input_at(var.varno as usize)?;
        self.keys[input].as_ref()?.contains(&var.varattno).then_some((input, var.varattno))
    }

    /// Called first. What follows from a primary key among them need not be compared.
    pub fn group_by(&mut self, groups: &[(Node, Order)]) -> Option<()> {
        let key_column = |&(group, order): &(Node, Order)| self.key_column(group).filter(|_| order == Order::Identity);
        let present: Vec<(usize, i16)> = groups.iter().filter_map(key_column).collect();
        let is_fixed = |input: usize| {
            self.keys[input].as_ref().is_some_and(|key| key.iter().all(|&own| present.contains(&(input, own))))
        };
        let follows = |group: &&(Node, Order)| {
            let inputs = self.terms.inputs_of(group.0).filter(|inputs| inputs.is_power_of_two());
            key_column(group).is_none() && inputs.is_some_and(|only| is_fixed(only.trailing_zeros() as usize))
        };
        let (dependent, mut compared): (Vec<&(Node, Order)>, Vec<_>) = groups.iter().partition(follows);
        // Records are likely to come in the order of a key.
        compared.sort_by_key(|group| key_column(group).is_none());
        for &(group, order) in compared {
            self.columns.push((group, Output::Field(self.groups.len())));
            self.groups.push((self.terms.term(group)?, order));
        }
        dependent.into_iter().try_for_each(|&(group, _)| self.add_any(group))
    }

    /// The field of a stream for a need, which is added if it is missing.
    fn field(&mut self, stream: usize, term: Term, role: Role) -> usize {
        let (needs, need) = (&mut self.streams[stream].needs, Need { term, role });
        if !needs.contains(&need) {
            needs.push(need.clone());
        }
        self.groups.len() + needs.iter().take_while(|own| **own != need).count()
    }

    fn field_for(&mut self, stream: usize, expression: Node, role: Role) -> Option<usize> {
        let term = self.terms.term(expression)?;
        Some(self.field(stream, term, role))
    }

    /// The field with the number of a group's rows.
    pub fn weight(&mut self) -> usize {
        self.field(0, Term::One, Role::Sum)
    }

    /// Adds the value of some one row of each group.
    pub fn add_any(&mut self, expression: Node) -> Option<()> {
        let field = self.field_for(0, expression, Role::Any)?;
        self.columns.push((expression, Output::Field(field)));
        Some(())
    }

    /// Adds what an expression above the grouping is computed from.
    pub fn add_parts(&mut self, expression: Node) -> Option<()> {
        let mut waiting = vec![expression];
        while let Some(node) = waiting.pop() {
            match node.type_ {
                _ if self.columns.iter().any(|known| known.0.equals(node)) => {}
                sys::NodeTag::T_Var => self.add_any(node)?,
                sys::NodeTag::T_Aggref => {
                    let output = self.aggregate(node.cast()?)?;
                    self.columns.push((node, output));
                }
                sys::NodeTag::T_GroupingFunc | sys::NodeTag::T_PlaceHolderVar => return None,
                _ => node.add_children(&mut waiting),
            }
        }
        Some(())
    }

    fn count(&mut self, value: Node) -> Option<usize> {
        if is_never_null(value) { Some(self.weight()) } else { self.field_for(0, value.tested(true), Role::Sum) }
    }

    fn aggregate(&mut self, aggregate: Aggregate) -> Option<Output> {
        let kind = aggregate.kind().filter(|_| aggregate.is_built_in())?;
        let Some(value) = aggregate.args().next().map(|first| first.expr().only_if(aggregate.aggfilter())) else {
            return Some(Output::Count(match aggregate.aggfilter() {
                Some(filter) => self.field_for(0, filter, Role::Sum)?,
                None => self.weight(),
            }));
        };
        match kind {
            Kind::Count => self.count(value).map(Output::Count),
            Kind::Sum | Kind::Average => {
                let is_numeric = [sys::F_SUM_NUMERIC, sys::F_AVG_NUMERIC].contains(&aggregate.aggfnoid.to_u32());
                let of_integers = if aggregate.aggtype == sys::INT8OID { Role::Sum } else { Role::WideSum };
                let sum = self.field_for(0, value, if is_numeric { Role::NumericSum } else { of_integers })?;
                Some(Output::Sum { sum, count: self.count(value)?, is_numeric, is_average: kind == Kind::Average })
            }
            Kind::Least | Kind::Greatest => {
                let order = self.terms.order_of(Scalar::of(value.type_id(), aggregate.inputcollid)?, true)?;
                let role = if kind == Kind::Least { Role::Least(order) } else { Role::Greatest(order) };
                self.field_for(0, value, role).map(Output::Field)
            }
            Kind::Distinct => {
                self.streams.push(Stream::default());
                let stream = self.streams.len() - 1;
                match aggregate.aggfnoid.to_u32() {
                    sys::F_COUNT_ANY => self.count_distinct(aggregate, value, stream),
                    _ => self.list_distinct(aggregate, stream),
                }
            }
        }
    }

    fn count_distinct(&mut self, aggregate: Aggregate, value: Node, stream: usize) -> Option<Output> {
        let argument = aggregate.args().next()?.expr();
        let order = self.terms.order_in(aggregate.aggdistinct().next()?, argument, false)?;
        let is_key = |(input, _): (usize, i16)| self.keys[input].as_ref().is_some_and(|key| key.len() == 1);
        // The distinct values of a key are its table's rows.
        if order == Order::Identity
            && self.key_column(argument).is_some_and(is_key)
            && let Term::Column(column) = self.terms.term(value.tested(true))?
        {
            self.streams[stream].summed_once = Some(column);
            return Some(Output::SumOf { stream, field: self.groups.len() });
        }
        Some(Output::CountOf { stream, field: self.field_for(stream, value, Role::Key(order))? })
    }

    /// Gives a stream an aggregate's distinct arguments, in the order in which PostgreSQL would pass them.
    fn list_distinct(&mut self, aggregate: Aggregate, stream: usize) -> Option<Output> {
        let (condition, identity) = (aggregate.aggfilter(), Role::Key(Order::Identity));
        let filter = condition.map_or(Some(None), |own| self.field_for(stream, own.truth(), identity).map(Some))?;
        let mut arguments = vec![None; aggregate.args().count()];
        for clause in aggregate.aggdistinct() {
            let (at, argument) =
                aggregate.args().enumerate().find(|(_, own)| own.ressortgroupref == clause.tleSortGroupRef)?;
            let value = argument.expr().only_if(condition);
            if !clause.nulls_first && !is_never_null(value) {
                self.field_for(stream, value.tested(false), identity)?;
            }
            let order = self.terms.order_in(clause, argument.expr(), !is_constant(argument.expr()))?;
            arguments[at] = Some(self.field_for(stream, value, Role::Key(order))?);
        }
        let unsorted = |(field, argument): (Option<usize>, Ptr<sys::TargetEntry>)| {
            field.or_else(|| self.field_for(stream, argument.expr().only_if(condition), identity))
        };
        let arguments = arguments.into_iter().zip(aggregate.args()).map(unsorted).collect::<Option<_>>()?;
        Some(Output::Aggregate { stream, filter, arguments })
    }

    /// Leaves out the first stream if it has nothing that another has not. Says whether it is still there.
    pub fn trim(&mut self) -> bool {
        if !self.streams[0].needs.is_empty() || self.streams.len() == 1 {
            return true;
        }
        self.streams.remove(0);
        for (_, output) in &mut self.columns {
            if let Output::CountOf { stream, .. } | Output::SumOf { stream, .. } | Output::Aggregate { stream, .. } =
                output
            {
                *stream -= 1;
            }
        }
        false
    }
}

fn is_constant(expression: Node) -> bool {
    expression.cast::<sys::Const>().is_some()
}
