//! `LpBoundMemoize`: remembers the rows of a correlated subquery for each of its arguments.
//!
//! Arguments are the same only if their bytes are, so NULL matches NULL, and equal values that print differently stay apart.
//! Rows are remembered only if all of them were read. All are forgotten when the memory is full, or any other parameter changes.

use super::relay::{self, Relay, Slot};
use crate::join::plan::custom::{self, Parts, list, private_lists};
use crate::join::plan::{Provider, primary_key};
use crate::pg::node::{Ptr, Root, cells, members};
use crate::pg::planning::level::Fence;
use crate::pg::planning::paths::{Path, page_and_setup_costs, paths};
use crate::pg::scalar::with_payload;
use crate::pg::{memory, sys};
use rustc_hash::FxHashMap;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::rc::Rc;

/// A subquery that costs less than this many pages is as quick to run again.
const LEAST_PAGES: f64 = 2.0;
/// About the bytes that an entry takes beside its key and its rows.
const OVERHEAD: usize = 96;

/// Whether an argument is another for each row of the level around.
fn has_unique_argument(parent: Root) -> bool {
    let query = parent.parse();
    let columns: Vec<i16> =
        parent.plan_params().filter_map(|own| own.item().cast::<sys::Var>()).map(|var| var.varattno).collect();
    let [table] = query.rtable().filter(|entry| entry.inFromCl || query.resultRelation > 0).collect::<Vec<_>>()[..]
    else {
        return false;
    };
    let key = (table.rtekind == sys::RTEKind::RTE_RELATION).then(|| primary_key(table.relid)).flatten();
    key.is_some_and(|key| key.iter().all(|column| columns.contains(column)))
}

/// Called when a level has all its paths. Puts the node on top of each.
pub fn offer(root: Root, is_forced: bool) -> Option<()> {
    let (query, parent, result) = (root.parse(), root.parent_root()?, root.result());
    let is_correlated = root.is_correlated() && (is_forced || !has_unique_argument(parent));
    // EXPLAIN can print a window function only at its own node, and the columns of a set operation belong to no relation.
    let is_plain = !query.hasWindowFuncs && !query.hasTargetSRFs && query.setOperations.is_null();
    let has_effects =
        query.commandType != sys::CmdType::CMD_SELECT || !root.rowMarks.is_null() || query.node().is_volatile();
    let is_costly = is_forced || result.least_cost() > LEAST_PAGES * page_and_setup_costs().0;
    let is_wanted = (is_correlated || root.is_fenced(Fence::Remembered)) && is_costly && !result.is_empty();
    (is_wanted && is_plain && !has_effects).then_some(())?;
    // SAFETY: appends to a list of integers. Nothing has been built on the level's paths, and each stays below the one that replaces it.
    unsafe {
        let arguments = root.ancestors().flat_map(|level| level.plan_params());
        let numbers = arguments.fold(null_mut(), |numbers, argument| sys::lappend_int(numbers, argument.paramId));
        let remembering = paths(result.pathlist).filter_map(|path| Path::new(path)).map(|path| {
            let own = sys::Path { pathtarget: sys::copy_pathtarget(path.pathtarget), parallel_safe: false, ..*path };
            let own = sys::Path { parent: result.raw(), parallel_aware: false, parallel_workers: 0, ..own };
            custom::path(Provider::Memoize, own, &[path], &[numbers])
        });
        ((*result.raw()).pathlist, (*result.raw()).partial_pathlist) = (list(remembering), null_mut());
    }
    Some(())
}

/// # Safety
/// The path is from [`offer`], and `children` has the plan of its input.
pub unsafe fn memoize_plan(
    path: *mut sys::CustomPath,
    targets: *mut sys::List,
    _: *mut sys::List,
    children: *mut sys::List,
) -> *mut sys::Plan {
    // SAFETY: the caller's promise.
    let (input, private) = unsafe { (relay::only_child(children), (*path).custom_private) };
    relay::plan(Provider::Memoize, input, Parts { targets, private, ..Parts::default() })
}

/// A parameter of the executor's, with the length of its type.
struct Argument {
    number: usize,
    length: i16,
    is_by_value: bool,
}

impl Argument {
    /// Adds its present value to a key.
    ///
    /// # Safety
    /// `values` are those of the execution, and this one is set.
    unsafe fn add_to(&self, key: &mut Vec<u8>, values: *const sys::ParamExecData) {
        // SAFETY: the caller's promise. A datum that is not NULL is of its type.
        unsafe {
            let sys::ParamExecData { value, isnull, .. } = *values.add(self.number);
            let mut add = |bytes: &[u8]| key.extend(bytes.len().to_ne_bytes().iter().chain(bytes));
            match self.length {
                _ if isnull => key.extend(usize::MAX.to_ne_bytes()),
                _ if self.is_by_value => add(&value.value().to_ne_bytes()),
                -1 => with_payload(value, add),
                -2 => add(CStr::from_ptr(value.cast_mut_ptr()).to_bytes()),
                length => add(std::slice::from_raw_parts(value.cast_mut_ptr(), length as usize)),
            }
        }
    }
}

enum State {
    /// Its arguments have not been looked up.
    Starting,
    /// Its input is running. With the key, and the rows so far, unless they are too many to remember.
    Reading(Option<(Vec<u8>, Vec<u64>)>),
    /// With the rows that are remembered, and where the next begins.
    Repeating(Rc<[u64]>, usize),
}

pub struct Memoize {
    relay: Relay,
    arguments: Vec<Argument>,
    /// The parameters from outside that are no arguments.
    others: Vec<usize>,
    known: FxHashMap<Vec<u8>, Rc<[u64]>>,
    bytes: usize,
    state: State,
    has_read: bool,
}

impl Memoize {
    /// # Safety
    /// `node` is the state of a plan of this node, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32) -> Memoize {
        // SAFETY: the caller's promise. The statement has a type for each parameter.
        unsafe {
            let relay = Relay::begin(node, flags);
            let [numbers] = private_lists(relay.plan().custom_private);
            let is_argument = |&number: &usize| cells(numbers).iter().any(|cell| cell.int_value as usize == number);
            let (arguments, others): (Vec<usize>, _) = members(relay.plan().scan.plan.extParam).partition(is_argument);
            let statement = Ptr::new((*(*node).ss.ps.state).es_plannedstmt).expect("a statement");
            let arguments = arguments.into_iter().map(|number| {
                let (mut length, mut is_by_value) = (0, false);
                sys::get_typlenbyval(cells(statement.paramExecTypes)[number].oid_value, &mut length, &mut is_by_value);
                Argument { number, length, is_by_value }
            });
            let (arguments, known) = (arguments.collect(), FxHashMap::default());
            Memoize { relay, arguments, others, known, bytes: 0, state: State::Starting, has_read: false }
        }
    }

    fn start(&mut self) -> State {
        let mut key = Vec::new();
        // SAFETY: whoever runs a subquery has set its arguments. The input is the node's own.
        unsafe {
            let values = (*self.relay.context()).ecxt_param_exec_vals;
            self.relay.in_scratch(|| self.arguments.iter().for_each(|argument| argument.add_to(&mut key, values)));
            if let Some(rows) = self.known.get(&key) {
                return State::Repeating(rows.clone(), 0);
            }
            if std::mem::replace(&mut self.has_read, true) && (*self.relay.input).chgParam.is_null() {
                sys::ExecReScan(self.relay.input);
            }
        }
        State::Reading(Some((key, Vec::new())))
    }

    fn remember(&mut self, key: Vec<u8>, rows: Vec<u64>) {
        let bytes = OVERHEAD + key.capacity() + 8 * rows.len();
        if self.bytes + bytes > memory::hash_bytes() {
            self.reset();
        }
        self.bytes += bytes;
        self.known.insert(key, rows.into());
    }

    /// Shows the next row, and says whether there is one.
    fn advance(&mut self) -> bool {
        match &mut self.state {
            State::Starting => {
                self.state = self.start();
                self.advance()
            }
            State::Repeating(rows, at) if *at < rows.len() => {
                // SAFETY: these are whole rows that it has stored.
                *at += unsafe { self.relay.show_stored(&rows[*at..]) };
                true
            }
            State::Repeating(..) => false,
            State::Reading(entry) if self.relay.read() => {
                entry.iter_mut().for_each(|(_, rows)| self.relay.in_scratch(|| self.relay.store(rows)));
                entry.take_if(|(_, rows)| 8 * rows.len() > memory::hash_bytes() / 4);
                true
            }
            State::Reading(entry) => {
                entry.take().into_iter().for_each(|(key, rows)| self.remember(key, rows));
                self.state = State::Repeating(Rc::default(), 0);
                false
            }
        }
    }

    /// The next row, or null at the end.
    pub fn next_row(&mut self) -> Slot {
        self.advance().then(|| self.relay.output()).flatten().unwrap_or(null_mut())
    }

    pub fn rescan(&mut self) {
        self.state = State::Starting;
        self.relay.pass_on_changes();
        // SAFETY: null or a valid set.
        if unsafe { members((*self.relay.node).ss.ps.chgParam) }.any(|number| self.others.contains(&number)) {
            self.reset();
        }
    }

    pub fn reset(&mut self) {
        (self.known, self.bytes) = Default::default();
    }
}
