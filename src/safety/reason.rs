//! Why a statement keeps its first plan.

use crate::explain::reasons;

reasons! {
    Reason {
        Volatile => "it calls a volatile function", "If the function only reads, mark it STABLE.";
        Unversioned => "it reads a sequence, xmax, cmin or cmax";
        Foreign => "it uses a foreign table in a way that is not known to be safe";
        RemoteView => "a remote relation may call volatile functions", "Point the foreign table at a table, and not at a view.";
        UnknownNode => "it has a node that is not known to be safe";
        TooDeep => "its plan is nested too deeply";
        Notice => "planning it sends a notice";
        ParallelProcedure => "its workers call a function in a procedural language", "Mark the function PARALLEL RESTRICTED.";
        SessionAndCode => "it reads the session, which its triggers or functions may change", "Pass the value as a parameter.";
        SessionAndClient => "it reads the session, which may change between fetches", "Pass the value as a parameter.";
        Updatable => "WHERE CURRENT OF may use it";
        Serializable => "the transaction is serializable", "If REPEATABLE READ is enough for it, use that.";
        Constraint => "its snapshot may not agree with a constraint", "Run it in a transaction of its own.";
        LocalTime => "it compares timestamp with timestamptz", "Cast one side to the type of the other.";
        OtherMeaning => "its functions or partitions have changed since it was planned";
        EffectInJoin => "the second plan would lock rows or call a volatile function within a join";
        OtherEnding => "the second plan differs in what follows a write";
        SharedSubquery => "a subquery would be read both in an attempt and after it";
    }
}
