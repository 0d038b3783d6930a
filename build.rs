//! Generates `src/pg/c.rs` from the headers of the server that the library is built for.

use std::path::PathBuf;
use std::process::Command;

/// Each header, with the functions, variables and types that are taken from it. Other types are pgrx's.
const WANTED: &[(&str, &str)] = &[
    ("access/genam.h", "index_getnext_tid"),
    ("access/heapam.h", "HeapTupleSatisfiesVisibility heap_freetuple heap_hot_search_buffer"),
    ("access/parallel.h", "WaitForParallelWorkersToAttach"),
    ("access/twophase.h", "TwoPhaseGetXidByVirtualXID"),
    ("access/xact.h", "GetCurrentCommandId"),
    ("catalog/partition.h", "get_partition_ancestors"),
    ("catalog/pg_aggregate.h", "FormData_pg_aggregate"),
    ("catalog/pg_constraint.h", "get_primary_key_attnos FormData_pg_constraint Anum_pg_constraint_conrelid"),
    ("catalog/pg_constraint.h", "ConstraintRelationId ConstraintRelidTypidNameIndexId DeconstructFkConstraintRow"),
    ("catalog/pg_inherits.h", "find_all_inheritors has_superclass has_subclass"),
    ("catalog/pg_rewrite.h", "RewriteRelationId"),
    ("commands/matview.h", "SetMatViewPopulatedState"),
    ("executor/execParallel.h", "ParallelExecutorInfo"),
    ("executor/executor.h", "standard_Executor(Start|Run|Finish|End) ExecFilterJunk ExecInitExtraTupleSlot"),
    ("executor/executor.h", "ExecSetExecProcNode InstrStartNode InstrStopNode"),
    ("executor/tqueue.h", "TupleQueueReaderNext"),
    ("executor/tuptable.h", "Exec(FetchSlot|ForceStore|Store)MinimalTuple slot_getsomeattrs_int"),
    ("miscadmin.h", "ProcessInterrupts check_stack_depth"),
    ("nodes/nodeFuncs.h", "(expression|query)_tree_(walker|mutator)(_impl)? lappend(_int)?"),
    ("nodes/nodeFuncs.h", "check_functions_in_node exprType"),
    ("nodes/nodes.h", "copyObjectImpl"),
    ("optimizer/geqo.h", "geqo geqo_eval Gene GeqoPrivateData"),
    ("optimizer/joininfo.h", "have_relevant_joinclause"),
    ("optimizer/paths.h", "standard_join_search"),
    ("optimizer/planner.h", "standard_planner"),
    ("parser/parse_agg.h", "build_aggregate_(trans|final)fn_expr"),
    ("pgtime.h", "pg_get_timezone_offset"),
    ("postmaster/interrupt.h", "SignalHandlerFor(ShutdownRequest|ConfigReload)"),
    ("rewrite/prs2lock.h", "RuleLock RewriteRule"),
    ("storage/barrier.h", "Barrier Barrier(Init|Attach|ArriveAndWait|Detach)"),
    ("storage/latch.h", "(Wait|Set|Reset)Latch"),
    ("storage/proc.h", "AuxiliaryPidGetProc"),
    ("tcop/tcopprot.h", "die"),
    ("tcop/utility.h", "standard_ProcessUtility"),
    ("utils/datum.h", "datumCopy"),
    ("utils/elog.h", "ThrowErrorData pg_re_throw errstart errcode geterrcode errmsg_internal errfinish"),
    ("utils/fmgrprotos.h", "int8(pl|_avg_accum|_numeric) numeric_(add|avg_accum|div|int8|mul|poly_sum|sum)"),
    ("utils/lsyscache.h", "get_oprrest"),
    ("utils/memutils.h", "AllocSetContextCreateInternal MemoryContext(AllocZero|Delete|Reset) palloc"),
    ("utils/pgstat_internal.h", "pgStatLocal PgStat_(LocalState|Snapshot|SubXactStatus) pgstat_get_xact_stack_level"),
    ("utils/plancache.h", "ResetPlanCache"),
    ("utils/relcache.h", "RelationIdGetRelation RelationClose"),
    ("utils/ruleutils.h", "pg_get_querydef"),
    ("utils/syscache.h", "SearchSysCache1 ReleaseSysCache"),
    ("utils/timeout.h", "TimeoutId timeout_handler_proc RegisterTimeout get_timeout_indicator"),
    ("utils/timeout.h", "enable_timeout_(after|every) disable_timeout"),
    ("utils/tuplestore.h", "tuplestore_(begin_heap|puttupleslot|gettupleslot)"),
];

fn pg_config(option: &str) -> String {
    let program = std::env::var("PGRX_PG_CONFIG_PATH").expect("PGRX_PG_CONFIG_PATH, which make sets");
    let output = Command::new(program).arg(option).output().expect("pg_config");
    String::from_utf8(output.stdout).expect("a path").trim().to_owned()
}

fn main() {
    println!("cargo::rerun-if-env-changed=PGRX_PG_CONFIG_PATH");
    let headers = std::iter::once("postgres.h").chain(WANTED.iter().map(|(header, _)| *header));
    let includes: String = headers.map(|header| format!("#include \"{header}\"\n")).collect();
    let names: Vec<&str> = WANTED.iter().flat_map(|(_, names)| names.split(' ')).collect();
    let bindings = bindgen::Builder::default()
        .header_contents("wanted.h", &includes)
        .clang_arg(format!("-I{}", pg_config("--includedir-server")))
        .clang_args(pg_config("--cppflags").split_whitespace())
        .allowlist_item(names.join("|"))
        .allowlist_recursively(false)
        .override_abi(bindgen::Abi::CUnwind, ".*")
        .default_enum_style(bindgen::EnumVariation::ModuleConsts)
        .rustified_enum("NodeTag")
        .generate_comments(false)
        .parse_callbacks(Box::new(bindgen::CargoCallbacks::new()))
        .generate()
        .expect("PostgreSQL's headers");
    let folder = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo's folder"));
    bindings.write_to_file(folder.join("c.rs")).expect("a file");
}
