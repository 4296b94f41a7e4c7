-- The PostgreSQL twin of this file explains the tables.

CREATE TABLE payhook_state (
    config_version INTEGER NOT NULL,
    data_key BLOB,
    admin_key_issued BOOLEAN NOT NULL
);
INSERT INTO payhook_state VALUES (0, NULL, FALSE);

CREATE TABLE merchants (
    id TEXT PRIMARY KEY,
    uid BLOB NOT NULL
) WITHOUT ROWID;
CREATE INDEX merchants_by_age ON merchants (uid);

CREATE TABLE merchant_erasures (
    uid BLOB NOT NULL PRIMARY KEY,
    merchant_id TEXT NOT NULL,
    last_event_uid BLOB NOT NULL,
    webhook_numbers TEXT NOT NULL
);

CREATE TABLE api_keys (
    id BLOB PRIMARY KEY,
    hash BLOB NOT NULL UNIQUE,
    role TEXT NOT NULL,
    merchant_id TEXT,
    name TEXT
) WITHOUT ROWID;

-- Sessions of the dashboard, and the portal links that start them.
CREATE TABLE dashboard_passes (
    hash BLOB PRIMARY KEY,
    kind TEXT NOT NULL,
    -- The key behind it, which need not be a stored one.
    key_hash BLOB NOT NULL,
    role TEXT NOT NULL,
    merchant_id TEXT,
    expires_at INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX dashboard_passes_by_expiry ON dashboard_passes (expires_at);

CREATE TABLE webhooks (
    number INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    merchant_id TEXT NOT NULL,
    version INTEGER NOT NULL,
    status TEXT NOT NULL,
    hidden BOOLEAN NOT NULL,
    provider TEXT NOT NULL,
    url TEXT NOT NULL,
    events TEXT NOT NULL,
    filter TEXT,
    ordered BOOLEAN NOT NULL,
    retry_schedule TEXT,
    timeout_ms INTEGER,
    max_concurrency INTEGER NOT NULL,
    rate_limit INTEGER,
    description TEXT,
    disabled_reason TEXT,
    secrets BLOB NOT NULL
);
CREATE INDEX webhooks_by_merchant ON webhooks (merchant_id, id);
CREATE INDEX webhooks_by_version ON webhooks (version);

CREATE TABLE webhook_health (
    webhook_number INTEGER PRIMARY KEY,
    merchant_id TEXT NOT NULL,
    failures INTEGER NOT NULL,
    first_failure_at INTEGER NOT NULL,
    failing BOOLEAN NOT NULL
);

CREATE TABLE events (
    uid BLOB NOT NULL PRIMARY KEY,
    created_at INTEGER NOT NULL,
    merchant_id TEXT NOT NULL,
    -- NULL unless the publisher chose one: the id is then the text of uid, and needs no index of its own.
    id TEXT,
    type TEXT NOT NULL,
    livemode BOOLEAN NOT NULL,
    test BOOLEAN NOT NULL,
    idempotency_key TEXT,
    ordering_key TEXT,
    deliver_at INTEGER,
    callback_url TEXT,
    data TEXT NOT NULL
);
CREATE UNIQUE INDEX events_by_id ON events (id, merchant_id) WHERE id IS NOT NULL;
CREATE UNIQUE INDEX events_by_idempotency_key ON events (idempotency_key, merchant_id) WHERE idempotency_key IS NOT NULL;
CREATE INDEX events_by_type ON events (type, uid);

-- An index by merchant would have each commit write a page for each of its merchants. So this view stands in for one:
-- new entries are appended to one table, and move in bulk to another that is sorted by merchant.
CREATE TABLE index_of_new_events (
    uid BLOB PRIMARY KEY,
    merchant_id TEXT NOT NULL,
    type TEXT NOT NULL
) WITHOUT ROWID;
CREATE TABLE index_of_older_events (
    merchant_id TEXT NOT NULL,
    uid BLOB NOT NULL,
    type TEXT NOT NULL,
    PRIMARY KEY (merchant_id, uid)
) WITHOUT ROWID;
CREATE VIEW events_by_merchant AS
    SELECT merchant_id, uid, type FROM index_of_new_events
    UNION ALL SELECT merchant_id, uid, type FROM index_of_older_events;
CREATE TRIGGER index_event AFTER INSERT ON events BEGIN
    INSERT INTO index_of_new_events VALUES (new.uid, new.merchant_id, new.type);
END;
CREATE TRIGGER sort_new_events AFTER INSERT ON events WHEN new.rowid % 2048 = 0 BEGIN
    INSERT INTO index_of_older_events SELECT merchant_id, uid, type FROM index_of_new_events ORDER BY merchant_id, uid;
    DELETE FROM index_of_new_events;
END;
CREATE TRIGGER unindex_event AFTER DELETE ON events BEGIN
    DELETE FROM index_of_new_events WHERE uid = old.uid;
    DELETE FROM index_of_older_events WHERE merchant_id = old.merchant_id AND uid = old.uid;
END;

CREATE TABLE delivery_queue (
    position INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    event_uid BLOB NOT NULL,
    webhook_number INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    step INTEGER NOT NULL,
    size INTEGER NOT NULL,
    next_attempt_at INTEGER NOT NULL,
    due_at INTEGER,
    replayed BOOLEAN NOT NULL,
    status TEXT NOT NULL,
    merchant_id TEXT NOT NULL,
    event_type TEXT NOT NULL,
    ordering_key TEXT,
    -- Due over a second after the time in its id. The indexes keep such rows apart, so that the fresh rows of all
    -- webhooks share a few pages: a commit writes each page that it touches whole.
    delayed BOOLEAN AS (printf('%012X', next_attempt_at - 1000) > hex(substr(id, 1, 6))) STORED
);
CREATE INDEX delivery_queue_by_due ON delivery_queue (delayed, webhook_number, due_at, id);
CREATE INDEX delivery_queue_by_status ON delivery_queue (delayed, webhook_number, status, id, event_type);
CREATE INDEX delivery_queue_by_type ON delivery_queue (event_type, status, id);
CREATE INDEX delivery_queue_retrying ON delivery_queue (status, id) WHERE status <> 'pending';
CREATE INDEX delivery_queue_by_order ON delivery_queue (webhook_number, ordering_key, position) WHERE ordering_key IS NOT NULL;

CREATE TABLE webhook_deliveries (
    id BLOB PRIMARY KEY,
    event_uid BLOB NOT NULL,
    webhook_number INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    replayed BOOLEAN NOT NULL,
    status TEXT NOT NULL,
    merchant_id TEXT NOT NULL,
    event_type TEXT NOT NULL
) WITHOUT ROWID;
CREATE INDEX webhook_deliveries_by_status ON webhook_deliveries (webhook_number, status, id, event_type);
CREATE INDEX webhook_deliveries_by_type ON webhook_deliveries (event_type, status, id);
CREATE INDEX webhook_deliveries_undelivered ON webhook_deliveries (status, id) WHERE status <> 'succeeded';

CREATE TABLE delivery_attempts (
    delivery_id BLOB NOT NULL,
    number INTEGER NOT NULL,
    attempted_at INTEGER NOT NULL,
    duration_ms INTEGER NOT NULL,
    response_status INTEGER,
    fingerprint INTEGER,
    merchant_id TEXT NOT NULL,
    url TEXT NOT NULL,
    provider TEXT NOT NULL,
    signature TEXT,
    request_headers TEXT,
    error_kind TEXT,
    error TEXT,
    response_body TEXT,
    PRIMARY KEY (delivery_id, number)
) WITHOUT ROWID;

CREATE TABLE dispatchers (
    id INTEGER PRIMARY KEY,
    renewed_at INTEGER NOT NULL,
    lease_until INTEGER NOT NULL,
    lanes INTEGER NOT NULL,
    hint_port INTEGER
);

CREATE TABLE lanes (
    webhook_number INTEGER PRIMARY KEY,
    owner INTEGER NOT NULL,
    due_at INTEGER
);
CREATE INDEX lanes_by_owner ON lanes (owner, due_at);

CREATE TABLE lane_wakeups (
    id INTEGER PRIMARY KEY,
    created_at INTEGER NOT NULL,
    origin INTEGER NOT NULL,
    entries TEXT NOT NULL
);

CREATE TABLE stats_journal (
    id INTEGER PRIMARY KEY,
    created_at INTEGER NOT NULL,
    entries TEXT NOT NULL
);

CREATE TABLE stats_backlog (
    webhook_number INTEGER PRIMARY KEY,
    waiting INTEGER NOT NULL
);

CREATE TABLE stats_buckets (
    width INTEGER NOT NULL,
    webhook_number INTEGER NOT NULL,
    start INTEGER NOT NULL,
    succeeded INTEGER NOT NULL,
    failed INTEGER NOT NULL,
    cancelled INTEGER NOT NULL,
    failed_attempts INTEGER NOT NULL,
    duration_ms INTEGER NOT NULL,
    within_10 INTEGER NOT NULL,
    within_25 INTEGER NOT NULL,
    within_50 INTEGER NOT NULL,
    within_100 INTEGER NOT NULL,
    within_250 INTEGER NOT NULL,
    within_500 INTEGER NOT NULL,
    within_1000 INTEGER NOT NULL,
    within_2500 INTEGER NOT NULL,
    within_5000 INTEGER NOT NULL,
    within_10000 INTEGER NOT NULL,
    within_60000 INTEGER NOT NULL,
    PRIMARY KEY (webhook_number, width, start)
) WITHOUT ROWID;
CREATE INDEX stats_minutes_by_age ON stats_buckets (start) WHERE width + 0 = 60000;

CREATE TABLE payhook_outbox (
    position INTEGER PRIMARY KEY,
    merchant_id TEXT,
    type TEXT,
    data TEXT,
    id TEXT,
    livemode BOOLEAN,
    ordering_key TEXT,
    deliver_at TEXT,
    callback_url TEXT
);

CREATE TABLE payhook_outbox_rejected (
    uid BLOB NOT NULL PRIMARY KEY,
    reason TEXT NOT NULL,
    merchant_id TEXT,
    type TEXT,
    data TEXT,
    id TEXT,
    livemode TEXT,
    ordering_key TEXT,
    deliver_at TEXT,
    callback_url TEXT
);
