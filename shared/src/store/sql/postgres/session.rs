//! What payhook sets for its own statements, whatever the server, the database or the role has.

const SETTINGS: [&str; 17] = [
    // The queue swings between empty and millions of rows faster than its statistics follow. Every query has an
    // index made for it, so one plan that uses it is always right.
    "enable_seqscan = off",
    "enable_bitmapscan = off",
    "enable_mergejoin = off",
    "enable_hashjoin = off",
    "enable_material = off",
    "enable_sort = off",
    "enable_indexscan = on",
    "enable_nestloop = on",
    "max_parallel_workers_per_gather = 0",
    "plan_cache_mode = force_generic_plan",
    "jit = off",
    // A statement must see what was committed before a lock was granted.
    "default_transaction_isolation = 'read committed'",
    "exit_on_error = off",
    "array_nulls = on",
    // A frozen process must not keep its locks.
    "idle_in_transaction_session_timeout = '5s'",
    // Shorter than our patience, so that a statement we have given up on does not go on and commit later.
    "lock_timeout = '6s'",
    "statement_timeout = '7s'",
];

/// The limits that work on whole tables must be free of.
pub const LIFT_LIMITS: &str = "SET LOCAL lock_timeout = 0; SET LOCAL statement_timeout = 0;
    SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL enable_seqscan = on; SET LOCAL enable_sort = on;
    SET LOCAL enable_hashjoin = on; SET LOCAL enable_mergejoin = on";

pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// The statements that set up a session or, if `local`, one transaction.
pub fn settings(local: bool, server_version: u32, search_path: Option<&str>) -> String {
    let scope = if local { "LOCAL" } else { "SESSION" };
    let newer = [(140_000, "idle_session_timeout = 0"), (170_000, "transaction_timeout = 0")];
    let newer = newer.into_iter().filter(|(since, _)| server_version >= *since).map(|(_, setting)| setting);
    let mut script: String =
        SETTINGS.into_iter().chain(newer).map(|setting| format!("SET {scope} {setting}; ")).collect();
    script.extend(search_path.map(|path| format!("SELECT set_config('search_path', {}, {local}); ", literal(path))));
    // Any other level waits for the disk too, and may be the operator's choice about replicas.
    script
        + &format!(
            "SELECT set_config('synchronous_commit', 'on', {local}) WHERE current_setting('synchronous_commit') = 'off'"
        )
}
