//! Why something was not done, as EXPLAIN and `lpbound_switches` say it.

use arrayvec::ArrayString;

/// Its parts are those of one of PostgreSQL's messages.
#[derive(Clone, Copy)]
pub struct Cause {
    /// It follows "since".
    pub reason: &'static str,
    /// The function, table or further reason that it is about. It may be empty.
    pub detail: ArrayString<200>,
    /// What the user can do. It may be empty.
    pub hint: &'static str,
}

/// As much of a text as fits.
pub fn clipped<const BYTES: usize>(text: &str) -> ArrayString<BYTES> {
    ArrayString::from(&text[..text.floor_char_boundary(BYTES)]).unwrap_or_default()
}

impl Cause {
    pub fn about(self, detail: Option<String>) -> Cause {
        Cause { detail: clipped(&detail.unwrap_or_default()), ..self }
    }

    /// With the cause for which a part of lpbound, such as "the engine", has declined to help.
    pub fn after(self, part: &str, declined: Cause) -> Cause {
        let detail = format!("{part} declined, since {}: {}", declined.reason, declined.detail);
        let hint = if declined.hint.is_empty() { self.hint } else { declined.hint };
        Cause { hint, ..self.about(Some(detail)) }
    }
}

/// Declares an enum of reasons, each with its text and perhaps a hint. A test looks for each text in the manual.
macro_rules! reasons {
    ($(#[$doc:meta])* $name:ident { $($(#[$own:meta])* $variant:ident => $text:literal $(, $hint:literal)?;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$own])* $variant,)*
        }

        #[allow(dead_code, reason = "no enum needs all")]
        impl $name {
            pub const ALL: &[$name] = &[$($name::$variant,)*];

            pub fn cause(self) -> $crate::explain::Cause {
                let (reason, hint) = match self {
                    $($name::$variant => ($text, concat!($($hint)?)),)*
                };
                $crate::explain::Cause { reason, detail: Default::default(), hint }
            }

            /// Gives this reason unless something holds.
            pub fn unless(self, holds: bool) -> Result<(), $name> {
                if holds { Ok(()) } else { Err(self) }
            }
        }
    };
}

pub(crate) use reasons;
