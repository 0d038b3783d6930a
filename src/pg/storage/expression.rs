//! The expressions that a table's indexes and `CREATE STATISTICS` name, and their values in its rows.

use super::table::Table;
use crate::pg::lookup::{self, with_row};
use crate::pg::node::{Node, nodes};
use crate::pg::{Datum, Oid, compat, sys, text};
use std::ptr::null_mut;

/// As the planner would have it in a query, on the first entry of the range table.
#[derive(Clone, Copy)]
pub struct Expression {
    /// The index or statistics object, and the place among its expressions.
    pub object: Oid,
    pub place: usize,
    pub node: Node,
    /// As it was written, before constants were folded and functions inlined.
    written: Node,
}

/// A signature keeps an expression's place in this many values. An index or statistics object has no more.
const PLACES: u32 = 32;

/// Whether the text of a type's values is the same under all settings. That of a float or of bytea is not.
fn has_one_text(type_id: Oid) -> bool {
    use sys::{BOOLOID, INT2OID, INT4OID, INT8OID, JSONBOID, JSONOID, NUMERICOID, TEXTOID, UUIDOID, VARCHAROID};
    [BOOLOID, INT2OID, INT4OID, INT8OID, JSONBOID, JSONOID, NUMERICOID, TEXTOID, UUIDOID, VARCHAROID].contains(&type_id)
}

/// Whether a node gives values whose meaning an ALTER can change, though no function does: rows, or the rules of text search.
fn is_alterable(node: Node) -> bool {
    use sys::NodeTag::{T_CoerceViaIO, T_Const, T_FuncExpr, T_OpExpr, T_RelabelType, T_RowExpr, T_Var};
    let is_typed =
        matches!(node.type_, T_Var | T_Const | T_FuncExpr | T_OpExpr | T_RelabelType | T_CoerceViaIO | T_RowExpr);
    is_typed
        && ([sys::REGCONFIGOID, sys::REGDICTIONARYOID].contains(&node.type_id())
            || (node.type_id() != sys::RECORDOID && lookup::holds_row_type(node.type_id())))
}

/// # Safety
/// `column` of a row of this cache is null or a list of expressions.
unsafe fn stored(cache: sys::SysCacheIdentifier::Type, object: Oid, column: i16) -> Vec<Expression> {
    // SAFETY: the caller's promise. The text is copied while its row is pinned.
    unsafe {
        let text = |_: &Oid, row: sys::HeapTuple| {
            let mut null = false;
            let datum = sys::SysCacheGetAttr(cache as i32, row, column, &mut null);
            (!null).then(|| sys::text_to_cstring(datum.cast_mut_ptr()))
        };
        let Some(text) = with_row(cache, object, text).flatten() else { return Vec::new() };
        let expression = |(place, node): (usize, Node)| Expression { object, place, node, written: node };
        nodes(sys::stringToNode(text).cast()).take(PLACES as usize).enumerate().map(expression).collect()
    }
}

impl Table {
    /// Those that depend on its columns alone. This runs functions that they call, as planning a query on the table does.
    pub fn expressions(&self) -> Vec<Expression> {
        self.written_expressions().into_iter().filter_map(Expression::folded).collect()
    }

    pub fn has_expressions(&self) -> bool {
        !self.written_expressions().is_empty()
    }

    /// The text of the expression that has a signature. It runs none of the owner's functions.
    pub fn expression_name(&self, [object, check]: [u32; 2]) -> Option<String> {
        let is_it = |own: &Expression| own.object.to_u32() == object && own.place as u32 == check % PLACES;
        self.written_expressions().into_iter().find(is_it).map(|expression| expression.sql(self))
    }

    /// A partial index is left out, since its expression may fail on other rows.
    fn written_expressions(&self) -> Vec<Expression> {
        use sys::SysCacheIdentifier::{INDEXRELID, RELOID, STATEXTOID};
        // SAFETY: each cache with its own row type and columns.
        unsafe {
            let is_whole = |form: &sys::FormData_pg_index, row: sys::HeapTuple| {
                form.indisvalid && sys::heap_attisnull(row, i32::from(compat::INDEX_EXPRESSIONS) + 1, null_mut())
            };
            let compares =
                |form: &sys::FormData_pg_class, _| [sys::BTREE_AM_OID, sys::HASH_AM_OID].contains(&form.relam);
            let indexes = self.indexes().into_iter().filter(|(id, columns)| {
                columns.contains(&0)
                    && with_row(INDEXRELID, *id, is_whole) == Some(true)
                    && with_row(RELOID, *id, compares) == Some(true)
            });
            let of_indexes = indexes.flat_map(|(id, _)| stored(INDEXRELID, id, compat::INDEX_EXPRESSIONS));
            let objects = self.statistics_groups().into_iter();
            of_indexes
                .chain(objects.flat_map(|(id, _)| stored(STATEXTOID, id, compat::STATISTICS_EXPRESSIONS)))
                .collect()
        }
    }
}

impl Expression {
    fn folded(self) -> Option<Expression> {
        // SAFETY: a valid expression, of which a folded copy is made.
        let node = unsafe {
            // Folding would compute what a stable function gives just now.
            let is_fixed = !sys::contain_mutable_functions(self.written.raw());
            let node = Node::new(is_fixed.then(|| sys::eval_const_expressions(null_mut(), self.written.raw()))?)?;
            sys::fix_opfuncids(node.raw());
            node.unlabelled()
        };
        let mut casts = node.descendants().into_iter().filter_map(Node::cast::<sys::CoerceViaIO>);
        let is_plain = node.columns().next().is_some()
            && node.columns().all(|var| var.varattno > 0)
            && !node.descendants().into_iter().any(is_alterable);
        (is_plain && node.cast::<sys::Var>().is_none() && casts.all(|cast| has_one_text(cast.arg().type_id())))
            .then_some(Expression { node, ..self })
    }

    /// Whether the current user may call all that it calls.
    pub fn may_compute(&self) -> bool {
        self.functions().all(lookup::may_execute)
    }

    fn functions(&self) -> impl Iterator<Item = Oid> {
        [self.written, self.node].into_iter().flat_map(Node::descendants).flat_map(Node::functions)
    }

    pub fn sql(&self, table: &Table) -> String {
        // SAFETY: an expression on the columns of an open table.
        unsafe {
            let context = sys::deparse_context_for(c"t".as_ptr(), table.class().oid);
            text::from_c(sys::deparse_expression(self.written.unlabelled().raw(), context, false, false))
                .unwrap_or_default()
        }
    }

    /// Stays the same for as long as the expression means the same.
    pub fn signature(&self) -> [u32; 2] {
        let own = self.functions().filter(|&id| !lookup::is_built_in(id));
        let mut words: Vec<u32> = own.flat_map(|id| lookup::function_version(id).unwrap_or_default()).collect();
        // SAFETY: a valid node, whose text is a C string.
        let tree = unsafe { std::ffi::CStr::from_ptr(sys::nodeToString(self.node.raw().cast())) };
        words.extend(tree.to_bytes().iter().map(|&byte| u32::from(byte)));
        [self.object.to_u32(), lpbound_core::summary::checksum(&words) / PLACES * PLACES + self.place as u32]
    }
}

impl Node {
    /// A copy of an expression on the first entry of a range table, for another entry and other column numbers.
    pub fn moved(self, index: u32, number: impl Fn(i16) -> Option<i16>) -> Option<Node> {
        // SAFETY: a valid node, of which only a copy is changed.
        unsafe {
            let copy = Node::new(sys::copyObjectImpl(self.raw().cast()).cast())?;
            for var in copy.columns() {
                ((*var.raw()).varno, (*var.raw()).varattno) = (index as _, number(var.varattno)?);
                ((*var.raw()).varnosyn, (*var.raw()).varattnosyn) = (index, var.varattno);
            }
            Some(copy)
        }
    }
}

/// Computes an expression on the rows of one table. It lives in the memory context in which it was made.
pub(super) struct Evaluator {
    state: *mut sys::ExprState,
    context: *mut sys::ExprContext,
    /// The attributes that it reads and that may be TOASTed.
    varlenas: Vec<i16>,
}

impl Evaluator {
    pub fn new(table: &Table, expression: Node) -> Evaluator {
        let is_varlena = |number: &i16| table.forms().any(|form| form.attnum == *number && form.attlen == -1);
        let varlenas = expression.columns().map(|var| var.varattno).filter(is_varlena).collect();
        // SAFETY: an expression on the columns of an open table. The slot has its own copy of the description.
        unsafe {
            let context = sys::CreateStandaloneExprContext();
            let description = sys::CreateTupleDescCopyConstr((*table.0).rd_att);
            (*context).ecxt_scantuple = sys::MakeSingleTupleTableSlot(description, &sys::TTSOpsHeapTuple);
            Evaluator { state: sys::ExecInitExpr(expression.raw().cast(), null_mut()), context, varlenas }
        }
    }

    /// The value for one row, in the current memory context. First `before_reading` is shown each varlena that it may read.
    ///
    /// # Safety
    /// `row` is an aligned row of the table, in a heap's format.
    pub unsafe fn evaluate(&self, row: &[u8], before_reading: impl Fn(Datum)) -> Option<Datum> {
        let mut tuple = sys::HeapTupleData {
            t_len: row.len() as u32,
            t_data: row.as_ptr().cast_mut().cast(),
            ..Default::default()
        };
        let mut is_null = false;
        // SAFETY: the caller's promise. The slot does not own the tuple, and is given another before it is read again.
        unsafe {
            let slot = sys::ExecStoreHeapTuple(&mut tuple, (*self.context).ecxt_scantuple, false);
            for &number in &self.varlenas {
                let input = sys::slot_getattr(slot, number.into(), &mut is_null);
                if !is_null {
                    before_reading(input);
                }
            }
            (*self.context).ecxt_per_tuple_memory = sys::CurrentMemoryContext;
            let result = sys::ExecEvalExpr(self.state, self.context, &mut is_null);
            (!is_null).then_some(result)
        }
    }
}
