//! What the paths and plans of our nodes have in common.

use crate::pg::node::cells;
use crate::pg::planning::paths::Path;
use crate::pg::planning::plan::Plan;
use crate::pg::{compat, sys};
use once_cell::sync::OnceCell;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Provider {
    /// The engine has two names: for when it only joins or counts or has a search, and for when it groups.
    Join,
    Aggregate,
    Lookup,
    Memoize,
    SkipScan,
}

/// The tables of a node's callbacks, which hold only pointers to static things.
pub struct Methods {
    pub path: sys::CustomPathMethods,
    pub scan: sys::CustomScanMethods,
    pub exec: sys::CustomExecMethods,
}

// SAFETY: they are never changed.
unsafe impl Sync for Methods {}

static METHODS: [OnceCell<&Methods>; 5] = [const { OnceCell::new() }; 5];

impl Provider {
    /// Sets the node's callbacks, and lets its plan be written out and read back, as for a parallel worker.
    ///
    /// # Safety
    /// The callbacks make and run this provider's plans.
    pub unsafe fn register(self, methods: &'static Methods) {
        METHODS[self as usize].get_or_init(|| {
            // SAFETY: the methods are static.
            unsafe { sys::RegisterCustomScanMethods(&methods.scan) };
            methods
        });
    }

    /// That of a path of the engine's.
    pub(super) fn of_engine(path: &sys::CustomPath) -> Provider {
        if std::ptr::eq(path.methods, &Provider::Join.methods().path) { Provider::Join } else { Provider::Aggregate }
    }

    fn methods(self) -> &'static Methods {
        METHODS[self as usize].get().expect("the methods")
    }
}

pub fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut sys::List {
    // SAFETY: appends to a list of pointers.
    items.into_iter().fold(null_mut(), |list, item| unsafe { sys::lappend(list, item.cast()) })
}

/// A copy in the current memory context.
pub fn made<T>(node: T) -> *mut T {
    // SAFETY: new memory of its size.
    unsafe {
        let place = sys::palloc(size_of::<T>()).cast::<T>();
        place.write(node);
        place
    }
}

/// A list of one string, with which a plan's private data begins.
pub fn serialized(blueprint: &impl Serialize) -> *mut sys::List {
    let text = CString::new(serde_json::to_vec(blueprint).expect("plain data")).expect("JSON");
    // SAFETY: copies a C string into a new node.
    list([unsafe { sys::makeString(sys::pstrdup(text.as_ptr())) }])
}

/// # Safety
/// `private` is a list of this many lists.
pub unsafe fn private_lists<const COUNT: usize>(private: *mut sys::List) -> [*mut sys::List; COUNT] {
    // SAFETY: the caller's promise.
    std::array::from_fn(|at| unsafe { cells(private)[at].ptr_value.cast() })
}

/// A path with the relation, target, order and costs of `path`.
pub fn path(provider: Provider, mut path: sys::Path, children: &[Path], private: &[*mut sys::List]) -> *mut sys::Path {
    (path.type_, path.pathtype) = (sys::NodeTag::T_CustomPath, sys::NodeTag::T_CustomScan);
    children.iter().for_each(|child| compat::inherit_disabling(&mut path, child));
    #[allow(clippy::needless_update, reason = "later versions have more fields")]
    let custom = sys::CustomPath {
        path,
        flags: sys::CUSTOMPATH_SUPPORT_PROJECTION,
        custom_paths: list(children.iter().map(|child| child.raw())),
        custom_private: list(private.iter().copied()),
        methods: &provider.methods().path,
        ..Default::default()
    };
    made(custom).cast()
}

/// The lists of a plan.
#[derive(Default)]
pub struct Parts {
    pub targets: *mut sys::List,
    pub qual: *mut sys::List,
    pub children: *mut sys::List,
    pub expressions: *mut sys::List,
    pub private: *mut sys::List,
    /// The target list of its scan tuple.
    pub columns: *mut sys::List,
}

pub fn plan(provider: Provider, parts: Parts) -> *mut sys::Plan {
    let plan = sys::Plan {
        type_: sys::NodeTag::T_CustomScan,
        targetlist: parts.targets,
        qual: parts.qual,
        ..Default::default()
    };
    let custom = sys::CustomScan {
        scan: sys::Scan { plan, scanrelid: 0 },
        flags: sys::CUSTOMPATH_SUPPORT_PROJECTION,
        custom_plans: parts.children,
        custom_exprs: parts.expressions,
        custom_private: parts.private,
        custom_scan_tlist: parts.columns,
        custom_relids: null_mut(),
        methods: &provider.methods().scan,
    };
    made(custom).cast()
}

impl Plan {
    fn as_own(self, provider: Provider) -> Option<*mut sys::CustomScan> {
        let custom = (self.type_ == sys::NodeTag::T_CustomScan).then(|| self.raw().cast::<sys::CustomScan>())?;
        // SAFETY: the cast follows the tag.
        std::ptr::eq(unsafe { (*custom).methods }, &provider.methods().scan).then_some(custom)
    }

    pub fn is_of(self, provider: Provider) -> bool {
        self.as_own(provider).is_some()
    }

    /// What it carries, if it is this provider's.
    pub fn private<T: DeserializeOwned>(self, provider: Provider) -> Option<T> {
        let custom = self.as_own(provider)?;
        // SAFETY: the list begins as `serialized` made it.
        let text =
            unsafe { CStr::from_ptr((*cells((*custom).custom_private)[0].ptr_value.cast::<sys::String>()).sval) };
        Some(serde_json::from_slice(text.to_bytes()).expect("a blueprint"))
    }
}
