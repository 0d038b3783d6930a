//! Why a statement keeps its first plan.

macro_rules! reasons {
    ($($name:ident => $text:literal,)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum Reason {
            $($name,)*
        }

        impl Reason {
            pub const ALL: &[Reason] = &[$(Reason::$name,)*];

            /// As EXPLAIN says it, after "since".
            pub fn text(self) -> &'static str {
                match self {
                    $(Reason::$name => $text,)*
                }
            }
        }
    };
}

reasons! {
    Volatile => "it calls a volatile function",
    Unversioned => "it reads a sequence, xmax, cmin or cmax",
    Foreign => "it uses a foreign table",
    UnknownNode => "it has a node that is not known to be safe",
    TooDeep => "its plan is nested too deeply",
    Notice => "planning it sends a notice",
    ParallelProcedure => "its workers call a function in a procedural language",
    SessionAndCode => "it reads the session, which its triggers or functions may change",
    SessionAndClient => "it reads the session, which may change between fetches",
    Updatable => "WHERE CURRENT OF may use it",
    Serializable => "the transaction is serializable",
    Constraint => "its snapshot may not agree with a constraint",
    LocalTime => "it compares timestamp with timestamptz",
    OtherMeaning => "its functions or partitions have changed since it was planned",
    EffectInJoin => "the second plan would lock rows or call a volatile function within a join",
    OtherEnding => "the second plan differs in what follows a write",
    SharedSubquery => "a subquery would be read both in an attempt and after it",
}
