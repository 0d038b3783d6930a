//! Constants, clauses and other expressions as the planner sees them.

use crate::pg::node::{Clause, Node, Ptr, Root};
use crate::pg::scalar::Constant;
use crate::pg::{Datum, Oid, lookup, sys};
use std::ptr::null_mut;

impl Node {
    /// What the planner charges for computing it once, with its subqueries.
    pub fn cost_per_row(self, root: Root) -> f64 {
        let mut cost = sys::QualCost::default();
        // SAFETY: an expression of this level. It writes the cost.
        unsafe { sys::cost_qual_eval_node(&mut cost, self.raw(), root.raw()) };
        cost.per_tuple
    }

    /// A column that stands for this expression, under the same labels. Nothing of PostgreSQL's may be given it.
    pub fn as_column(self, index: u32, number: i16) -> Node {
        let inner = self.unlabelled();
        // SAFETY: makes new nodes.
        unsafe {
            let var = sys::makeVar(index as _, number, inner.type_id(), -1, inner.collation(), 0);
            let form = sys::CoercionForm::COERCE_IMPLICIT_CAST;
            Node::new(sys::makeRelabelType(var.cast(), self.type_id(), -1, self.collation(), form).cast())
                .expect("a node")
        }
    }

    /// Evaluates stable functions and bound parameters, as PostgreSQL's own estimates do.
    pub fn evaluated(self, root: Root) -> Node {
        if self.cast::<sys::Const>().is_some() {
            return self;
        }
        // SAFETY: valid nodes; the result is a new tree.
        unsafe { Ptr::new(sys::estimate_expression_value(root.raw(), self.raw())) }.unwrap_or(self)
    }

    /// The arguments of a function's or an operator's call.
    pub fn arguments(self) -> Vec<Node> {
        let of_operator = || self.cast::<sys::OpExpr>().map(|call| call.args().collect());
        self.cast::<sys::FuncExpr>().map(|call| call.args().collect()).or_else(of_operator).unwrap_or_default()
    }

    /// A copy of such a call, in which one argument is another of the same type.
    pub fn with_argument(self, at: usize, argument: Node) -> Node {
        let call = self.copy();
        assert!(call.arguments()[at].type_id() == argument.type_id());
        let of_operator = || call.cast::<sys::OpExpr>().map(|call| call.args);
        let arguments = call.cast::<sys::FuncExpr>().map(|call| call.args).or_else(of_operator).expect("a call");
        // SAFETY: a cell of the copy's list.
        unsafe { (*(*arguments).elements.add(at)).ptr_value = argument.raw().cast() };
        call
    }

    /// Whether evaluating it twice on the same row may give two values. A subquery that is already
    /// planned hides its functions, so it is taken to be volatile if any in the statement is.
    pub fn may_vary(self, root: Root) -> bool {
        self.is_volatile()
            || (self.cast::<sys::Query>().is_none()
                && self.has_subplans()
                && root.glob().subroots().any(|sub| sub.parse().node().is_volatile()))
    }
}

impl Ptr<sys::Const> {
    /// `None` for NULL.
    pub fn value(self) -> Option<Constant> {
        let datum = if self.constbyval {
            crate::pg::scalar::extended(self.constvalue, self.constlen as i16)
        } else {
            self.constvalue
        };
        (!self.constisnull).then_some(Constant { datum, type_id: self.consttype })
    }

    /// Turns it into a parameter, of which nothing is known. Its query has not been planned.
    pub fn make_parameter(self, paramid: i32) {
        const { assert!(size_of::<sys::Param>() <= size_of::<sys::Const>()) };
        let parameter = sys::Param {
            xpr: sys::Expr { type_: sys::NodeTag::T_Param },
            paramkind: sys::ParamKind::PARAM_EXTERN,
            paramid,
            paramtype: self.consttype,
            paramtypmod: self.consttypmod,
            paramcollid: self.constcollid,
            location: self.location,
        };
        // SAFETY: it fits in the place of the node.
        unsafe { self.raw().cast::<sys::Param>().write(parameter) }
    }

    /// The elements of an array, with `None` for NULL. A NULL array has none.
    pub fn elements(self) -> Vec<Option<Constant>> {
        // SAFETY: the datum is checked to be an array, and the outputs have `count` entries.
        unsafe {
            if self.constisnull || sys::get_base_element_type(self.consttype) == Oid::INVALID {
                return Vec::new();
            }
            let array = sys::pg_detoast_datum(self.constvalue.cast_mut_ptr()).cast::<sys::ArrayType>();
            let (type_id, mut length, mut by_value, mut align) = ((*array).elemtype, 0, false, 0);
            sys::get_typlenbyvalalign(type_id, &mut length, &mut by_value, &mut align);
            let (mut values, mut nulls, mut count) = (null_mut(), null_mut(), 0);
            sys::deconstruct_array(array, type_id, length.into(), by_value, align, &mut values, &mut nulls, &mut count);
            (0..count as usize)
                .map(|at| (!*nulls.add(at)).then(|| Constant { datum: *values.add(at), type_id }))
                .collect()
        }
    }
}

impl Constant {
    pub fn boolean(value: bool) -> Constant {
        Constant { datum: Datum::from(value), type_id: sys::BOOLOID }
    }

    pub fn date(days: i32) -> Constant {
        Constant { datum: Datum::from(days), type_id: sys::DATEOID }
    }

    /// A `timestamp` or a `timestamptz`.
    pub fn time(type_id: Oid, microseconds: i64) -> Constant {
        assert!([sys::TIMESTAMPOID, sys::TIMESTAMPTZOID].contains(&type_id));
        Constant { datum: Datum::from(microseconds), type_id }
    }

    /// It has no collation.
    pub fn node(self) -> Node {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: writes the two outputs, and makes a node of a datum of this type.
        unsafe {
            sys::get_typlenbyval(self.type_id, &mut length, &mut by_value);
            let node = sys::makeConst(self.type_id, -1, Oid::INVALID, length.into(), self.datum, false, by_value);
            Node::new(node.cast()).expect("a node")
        }
    }

    /// The value of a type that is passed by value, such as an integer or a timestamp.
    pub fn word(self) -> i64 {
        self.datum.value() as i64
    }

    /// About the value of a `numeric`.
    pub fn number(self) -> Option<f64> {
        // SAFETY: the output function of this type, which gives a C string.
        let text =
            || unsafe { crate::pg::text::from_c(sys::OidOutputFunctionCall(sys::F_NUMERIC_OUT.into(), self.datum)) };
        (self.type_id == sys::NUMERICOID).then(text)??.parse().ok()
    }

    /// The months, days and microseconds of an interval.
    pub fn interval(self) -> Option<[i64; 3]> {
        // SAFETY: a datum of this type points to one.
        let interval = (self.type_id == sys::INTERVALOID)
            .then(|| unsafe { self.datum.cast_mut_ptr::<sys::Interval>().read_unaligned() })?;
        Some([interval.month.into(), interval.day.into(), interval.time])
    }

    /// The bytes of a text.
    pub fn text(self) -> Option<Vec<u8>> {
        // SAFETY: these types are varlenas.
        [sys::TEXTOID, sys::VARCHAROID]
            .contains(&self.type_id)
            .then(|| unsafe { crate::pg::scalar::with_payload(self.datum, <[u8]>::to_vec) })
    }

    /// The earliest and the latest local time that may stand for this `timestamptz`. They differ
    /// near a change of the session's offset, where local times do not follow instants in order.
    pub fn local_times(self) -> Option<[Constant; 2]> {
        const HOUR: i64 = 3_600_000_000;
        /// From about the year 1 to the year 10,000.
        const ORDINARY: std::ops::Range<i64> = -17_500_000 * HOUR..70_000_000 * HOUR;
        let (instant, local) =
            (self.word(), |time: i64| Constant { datum: Datum::from(time), type_id: sys::TIMESTAMPOID });
        if instant == i64::MIN || instant == i64::MAX {
            return Some([local(instant); 2]);
        } else if !ORDINARY.contains(&instant) {
            return None;
        }
        let offsets = [instant - 26 * HOUR, instant, instant + 26 * HOUR].map(|near| {
            // SAFETY: the cast takes and returns a value.
            let time = unsafe {
                sys::OidFunctionCall1Coll(sys::F_TIMESTAMP_TIMESTAMPTZ.into(), Oid::INVALID, Datum::from(near))
            };
            time.value() as i64 - near
        });
        Some([local(instant + offsets.iter().min()?), local(instant + offsets.iter().max()?)])
    }
}

impl Ptr<sys::RestrictInfo> {
    /// Whether this is an equality with a member of an equivalence class on one side.
    pub fn equates(self, member: Ptr<sys::EquivalenceMember>) -> bool {
        self.equated()
            .is_some_and(|sides| sides.iter().any(|side| side.unlabelled().equals(member.em_expr().unlabelled())))
    }

    /// The two sides, if this is an equality of a B-tree family.
    pub fn equated(self) -> Option<[Node; 2]> {
        let mut sides = self.clause().cast::<sys::OpExpr>().filter(|_| self.mergeopfamilies().next().is_some())?.args();
        Some([sides.next()?, sides.next()?])
    }

    /// Makes the planner take this filter to pass this share of the rows.
    pub fn set_selectivity(self, share: f64) {
        // SAFETY: the field in which the planner keeps its own estimate.
        unsafe { (*self.raw()).norm_selec = share.clamp(0.0, 1.0) }
    }

    /// PostgreSQL's own estimate of the share of rows that pass a filter.
    pub fn selectivity(self, root: Root) -> f64 {
        // SAFETY: valid nodes.
        unsafe { sys::clause_selectivity(root.raw(), self.raw().cast(), 0, sys::JoinType::JOIN_INNER, null_mut()) }
    }
}

impl Root {
    /// A column of the table that has this index in the range table, if it has such a column.
    pub fn column_of(self, index: usize, number: i16) -> Option<Ptr<sys::Var>> {
        let (type_id, collation) = lookup::column_type(self.parse().rtable().nth(index - 1)?.relid, number)?;
        // SAFETY: makes a node.
        unsafe { Ptr::new(sys::makeVar(index as _, number, type_id, -1, collation, 0)) }
    }
}

impl Ptr<sys::RangeTblEntry> {
    pub fn is_partitioned(self) -> bool {
        self.rtekind == sys::RTEKind::RTE_RELATION && self.relkind as u8 == sys::RELKIND_PARTITIONED_TABLE
    }
}

impl Ptr<sys::IndexOptInfo> {
    /// Whether it has every row that passes these clauses.
    pub fn covers(self, clauses: &[Clause]) -> bool {
        // SAFETY: valid nodes, which the function only reads.
        self.indpred.is_null()
            || unsafe {
                let list = clauses.iter().fold(null_mut(), |list, clause| sys::lappend(list, clause.clause.cast()));
                sys::predicate_implied_by(self.indpred, list, false)
            }
    }
}
