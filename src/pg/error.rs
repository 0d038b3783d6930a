//! Errors that cross Rust frames with every field intact.
//!
//! pgrx turns an error of PostgreSQL into a panic that keeps only its message, detail and hint, in
//! UTF-8. So while our code runs, an error context callback copies each error whole, and that
//! copy is what PostgreSQL gets back.

use super::allocation::{self, OutOfMemory};
use super::memory::Context;
use super::{sys, text};
use crate::pg::c::{ThrowErrorData, errcode, errfinish, errmsg_internal, errstart, geterrcode, pg_re_throw};
use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::panic::CaughtError;
use std::any::Any;
use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null;

macro_rules! report {
    ($($field:ident),*) => {
        /// An error, warning or notice, in the database's encoding.
        #[derive(Debug, Default)]
        pub struct Report {
            code: i32,
            cursorpos: i32,
            internalpos: i32,
            lineno: i32,
            /// Whether this is a Rust panic: a bug of ours, which left PostgreSQL's state sound.
            pub is_panic: bool,
            /// The value of ours that it reports, until it is handed to PostgreSQL.
            cause: Option<Box<dyn Any + Send>>,
            $($field: Option<CString>),*
        }

        impl Report {
            /// # Safety
            /// The strings of `data` are null or valid.
            unsafe fn copy(data: &sys::ErrorData) -> Report {
                // SAFETY: the caller's promise.
                let own = |text: *const c_char| (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_owned());
                let (code, cursorpos, internalpos, lineno) = (data.sqlerrcode, data.cursorpos, data.internalpos, data.lineno);
                Report { code, cursorpos, internalpos, lineno, is_panic: false, cause: None, $($field: own(data.$field)),* }
            }

            fn data(&self, level: u32, string: impl Fn(&CStr) -> *const c_char) -> sys::ErrorData {
                sys::ErrorData {
                    elevel: level as i32,
                    sqlerrcode: self.code,
                    cursorpos: self.cursorpos,
                    internalpos: self.internalpos,
                    lineno: self.lineno,
                    $($field: self.$field.as_deref().map_or(null(), &string) as _,)*
                    ..Default::default()
                }
            }
        }
    };
}

report!(
    message,
    detail,
    detail_log,
    hint,
    context,
    schema_name,
    table_name,
    column_name,
    datatype_name,
    constraint_name,
    internalquery,
    filename,
    funcname
);

impl Report {
    pub fn new(code: Code, message: &str) -> Report {
        Report {
            code: code as i32,
            message: Some(text::encode(message)),
            filename: Some(c"lpbound".into()),
            ..Report::default()
        }
    }

    pub fn with_hint(self, hint: &str) -> Report {
        Report { hint: Some(text::encode(hint)), ..self }
    }

    pub fn with_detail(self, detail: &str) -> Report {
        Report { detail: Some(text::encode(detail)), ..self }
    }

    pub fn with_cause(self, cause: impl Any + Send) -> Report {
        Report { cause: Some(Box::new(cause)), ..self }
    }

    pub fn cause<T: Any>(&self) -> Option<&T> {
        self.cause.as_ref()?.downcast_ref()
    }

    /// Makes a position refer to `query`, and not to the statement that passed it to us.
    pub fn within_query(self, query: &CStr) -> Report {
        match self.cursorpos {
            0 => self,
            position => Report { cursorpos: 0, internalpos: position, internalquery: Some(query.into()), ..self },
        }
    }

    pub fn message(&self) -> String {
        self.message.as_ref().map_or_else(String::new, |message| text::decode(message.to_bytes()))
    }

    pub fn sqlstate(&self) -> String {
        (0..5).map(|at| char::from(b'0' + (self.code >> (6 * at) & 0x3f) as u8)).collect()
    }

    pub fn is(&self, code: Code) -> bool {
        self.code == code as i32
    }

    /// Whether it says the same as another, from the same place.
    pub fn is_like(&self, other: &Report) -> bool {
        self.code == other.code && self.message == other.message && self.filename == other.filename
    }

    /// Unwinds to the nearest [`catch`] or [`guard`].
    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }

    /// Sends this as a message below ERROR, such as `sys::WARNING`.
    pub fn send(&self, level: u32) {
        assert!(level < sys::PGERROR);
        // SAFETY: the strings outlive the call, which returns at such a level.
        unsafe { sys::ThrowErrorData(&mut self.data(level, CStr::as_ptr)) }
    }

    /// Logs this without its statement and its context, which may hold secrets.
    pub fn log_alone(&self) {
        // SAFETY: variables of this process, which are put back. Nothing is raised at this level.
        unsafe {
            let statement = std::ptr::replace(&raw mut sys::debug_query_string, std::ptr::null());
            let context = std::ptr::replace(&raw mut sys::error_context_stack, std::ptr::null_mut());
            self.send(sys::LOG);
            (sys::debug_query_string, sys::error_context_stack) = (statement, context);
        }
    }

    /// `copied` is PostgreSQL's last error within the work that has unwound.
    fn from_panic(Unwound { payload, copied }: Unwound) -> Report {
        let copied = copied.map(|report| *report);
        let payload = match payload.downcast::<Report>() {
            Ok(report) => return *report,
            Err(payload) => payload,
        };
        if payload.is::<Thrown>() {
            // SAFETY: the error is still on PostgreSQL's stack, and is copied before that is emptied.
            return Context::under_top().run(|| unsafe {
                let report = Report::copy(&*sys::CopyErrorData());
                let report = copied.filter(|copied| copied.message == report.message).unwrap_or(report);
                sys::FlushErrorState();
                report
            });
        } else if let Some(OutOfMemory(bytes)) = payload.downcast_ref() {
            let detail = format!("Failed on request of size {bytes} in lpbound.");
            return Report::new(Code::ERRCODE_OUT_OF_MEMORY, "out of memory").with_detail(&detail);
        } else if let Some(CaughtError::PostgresError(error)) = payload.downcast_ref() {
            // An error that was thrown again did not pass the callback.
            let same = |copy: &Report| {
                copy.message.as_ref().is_some_and(|message| message.to_string_lossy() == error.message())
            };
            return copied.filter(same).unwrap_or_else(|| Report::new(error.sql_error_code(), error.message()));
        }
        let message = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        let message = format!("internal error in lpbound: {}", message.unwrap_or("unknown panic"));
        Report { is_panic: true, ..Report::new(Code::ERRCODE_INTERNAL_ERROR, &message) }
    }
}

/// Why some work has unwound.
struct Unwound {
    payload: Box<dyn Any + Send>,
    /// With the context of what the work called, and not yet that of its own callers.
    copied: Option<Box<Report>>,
}

/// Reads the report that PostgreSQL is building. Copying it takes memory, which may be what it is about.
///
/// # Safety
/// Called by an error context callback.
unsafe fn read_report(read: impl FnOnce(&sys::ErrorData)) {
    allocation::release_reserve();
    Context::under_top().run(|| {
        // SAFETY: the caller's promise.
        let data = unsafe { &*sys::CopyErrorData() };
        read(data);
        if data.elevel < sys::PGERROR as i32 {
            allocation::take_reserve();
        }
    });
}

extern "C-unwind" fn copy_error(copied: *mut c_void) {
    // SAFETY: PostgreSQL calls this while a report is being built. The cell is that of `unwinding`.
    unsafe {
        read_report(|data| {
            if data.elevel == sys::PGERROR as i32 {
                (*copied.cast::<Cell<Option<Box<Report>>>>()).set(Some(Box::new(Report::copy(data))));
            }
        });
    }
}

fn is_notice(data: &sys::ErrorData) -> bool {
    data.elevel < sys::PGERROR as i32 && (data.output_to_client || data.elevel >= sys::WARNING as i32)
}

/// Runs `work`, and cancels it in place of sending a notice or logging a warning. Then `was_heard` is set.
pub fn without_notices<T>(was_heard: &Cell<bool>, work: impl FnOnce() -> T) -> T {
    extern "C-unwind" fn refuse(was_heard: *mut c_void) {
        let mut is_refused = false;
        // SAFETY: PostgreSQL calls this while a report is being built, and allows for an error then. The cell is the one above.
        // This frame holds nothing to drop.
        unsafe {
            read_report(|data| is_refused = is_notice(data));
            if is_refused {
                (*was_heard.cast::<Cell<bool>>()).set(true);
                if sys::CritSectionCount == 0 && sys::IsTransactionState() && errstart(sys::PGERROR as i32, null()) {
                    errcode(Code::ERRCODE_QUERY_CANCELED as i32);
                    errmsg_internal(c"canceling work that would send a notice".as_ptr());
                    errfinish(c"lpbound".as_ptr(), 0, null());
                }
            }
        }
    }
    with_callback(refuse, std::ptr::from_ref(was_heard).cast_mut().cast(), work)
}

/// Runs `work`, and calls `heard` whenever the client is about to get a notice or the log a warning.
pub fn listening<T>(heard: &dyn Fn(), work: impl FnOnce() -> T) -> T {
    extern "C-unwind" fn listen(heard: *mut c_void) {
        // SAFETY: PostgreSQL calls this while a report is being built, with the reference below.
        unsafe {
            read_report(|data| {
                if is_notice(data) {
                    (*heard.cast::<&dyn Fn()>())();
                }
            });
        }
    }
    with_callback(listen, (&raw const heard).cast_mut().cast(), work)
}

/// Runs `work`, during which PostgreSQL calls `callback` for each report.
fn with_callback<T>(callback: extern "C-unwind" fn(*mut c_void), arg: *mut c_void, work: impl FnOnce() -> T) -> T {
    struct Restore(*mut sys::ErrorContextCallback);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the stack of callbacks as it was before.
            unsafe { sys::error_context_stack = self.0 }
        }
    }
    // SAFETY: the entry is on the stack of callbacks only while this frame lives.
    unsafe {
        let mut entry = sys::ErrorContextCallback { previous: sys::error_context_stack, callback: Some(callback), arg };
        let _restore = Restore(std::ptr::replace(&raw mut sys::error_context_stack, &raw mut entry));
        work()
    }
}

/// Unwinds our frames for an error that stays on PostgreSQL's stack.
struct Thrown;

/// Calls other code, such as the hook before ours. Its error unwinds to [`guard`], and goes on untouched.
///
/// # Safety
/// `call` holds nothing to drop, does not panic, and calls only functions without pgrx's wrapper.
pub unsafe fn forward<T: Copy>(call: impl FnOnce() -> T) -> T {
    let mut result = None;
    // SAFETY: the sequence of PG_TRY, and the caller's promise.
    unsafe {
        let (handler, callbacks, context) =
            (sys::PG_exception_stack, sys::error_context_stack, sys::CurrentMemoryContext);
        cee_scape::call_with_sigsetjmp(false, |buffer| {
            sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result = Some(call());
            0
        });
        (sys::PG_exception_stack, sys::error_context_stack) = (handler, callbacks);
        result.unwrap_or_else(|| {
            sys::CurrentMemoryContext = context;
            resume_unwind(Box::new(Thrown))
        })
    }
}

fn unwinding<T>(work: impl FnOnce() -> T) -> Result<T, Unwound> {
    allocation::take_reserve();
    let copied: Cell<Option<Box<Report>>> = Cell::new(None);
    let outcome =
        with_callback(copy_error, (&raw const copied).cast_mut().cast(), || catch_unwind(AssertUnwindSafe(work)));
    outcome.map_err(|payload| Unwound { payload, copied: copied.take() })
}

/// Runs `work`, and returns its error. Unless that is a panic, the caller must raise it again or
/// roll back a subtransaction.
pub fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Box<Report>> {
    unwinding(work).map_err(|unwound| Box::new(Report::from_panic(unwound)))
}

/// Runs `work`. If other code within it is cancelled, calls `note`, and lets the error go on. No lightweight lock is held at such a point.
pub fn noting_cancellation<T>(work: impl FnOnce() -> T, note: impl FnOnce()) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        // SAFETY: that error is still on PostgreSQL's stack.
        if payload.is::<Thrown>() && unsafe { geterrcode() } == Code::ERRCODE_QUERY_CANCELED as i32 {
            note();
        }
        resume_unwind(payload)
    })
}

/// Runs our own work for PostgreSQL, and gives it any error in its own way.
///
/// # Safety
/// The frames between PostgreSQL and this call hold nothing to drop: an error jumps over them.
pub unsafe fn guard<T>(work: impl FnOnce() -> T) -> T {
    let report = match unwinding(work) {
        Ok(value) => return value,
        Err(unwound) if unwound.payload.is::<Thrown>() => {
            drop(unwound);
            // SAFETY: the error is still on PostgreSQL's stack.
            unsafe { pg_re_throw() };
            #[allow(unreachable_code, reason = "the header of 18 says so in a way that bindgen does not read")]
            {
                unreachable!("an error does not return")
            }
        }
        Err(unwound) => Report::from_panic(unwound),
    };
    // SAFETY: the strings are moved to memory that lasts until the error is handled, and the
    // report is dropped before the jump.
    unsafe {
        let mut data = report.data(sys::PGERROR, |text| sys::MemoryContextStrdup(sys::ErrorContext, text.as_ptr()));
        drop(report);
        ThrowErrorData(&mut data);
    }
    unreachable!("an error does not return")
}

/// Adds to a list from a callback, out of which a failed allocation must not unwind.
///
/// # Safety
/// `list` points to a `Vec<T>` that is not in use, and the callback's frame holds nothing to drop.
pub unsafe fn push_from_callback<T: Copy>(list: *mut c_void, item: T) {
    // SAFETY: the caller's promise.
    unsafe {
        let list = &mut *list.cast::<Vec<T>>();
        if list.len() == list.capacity() {
            guard(|| list.reserve(1));
        }
        list.push(item);
    }
}
