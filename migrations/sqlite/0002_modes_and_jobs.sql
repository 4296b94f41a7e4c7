-- The PostgreSQL twin of this file explains the changes.

-- Step: keys and webhooks
ALTER TABLE api_keys ADD mode TEXT NOT NULL DEFAULT 'both';
CREATE INDEX api_keys_by_merchant ON api_keys (merchant_id, id);

ALTER TABLE dashboard_passes ADD mode TEXT NOT NULL DEFAULT 'both';
ALTER TABLE dashboard_passes ADD key_id BLOB;
UPDATE dashboard_passes SET key_id = (SELECT id FROM api_keys k WHERE hash = key_hash AND (k.role = 'admin'
    OR (k.role = dashboard_passes.role AND coalesce(k.merchant_id, '') = coalesce(dashboard_passes.merchant_id, ''))));
CREATE INDEX dashboard_passes_by_merchant ON dashboard_passes (merchant_id);

ALTER TABLE webhooks ADD mode TEXT NOT NULL DEFAULT 'both';
ALTER TABLE webhooks ADD reorderings INTEGER NOT NULL DEFAULT 0;
ALTER TABLE webhooks ADD quiet_until INTEGER NOT NULL DEFAULT 0;
CREATE INDEX webhooks_in_use ON webhooks (merchant_id, id) WHERE status <> 'deleted';

ALTER TABLE dispatchers ADD trouble TEXT;

ALTER TABLE webhook_health ADD last_failure_at INTEGER NOT NULL DEFAULT 0;
ALTER TABLE webhook_health ADD failing_ms INTEGER NOT NULL DEFAULT 0;
UPDATE webhook_health SET last_failure_at = first_failure_at;
CREATE INDEX webhook_health_failing ON webhook_health (first_failure_at) WHERE failing;

-- Step: events
CREATE INDEX test_events ON events (uid) WHERE NOT livemode;
CREATE INDEX test_events_by_merchant ON events (merchant_id, uid) WHERE NOT livemode;

-- Step: waiting deliveries
ALTER TABLE delivery_queue ADD livemode BOOLEAN NOT NULL DEFAULT TRUE;
ALTER TABLE delivery_queue ADD place INTEGER NOT NULL DEFAULT 0;
ALTER TABLE delivery_queue ADD resumes_at INTEGER;
DROP INDEX delivery_queue_by_order;
UPDATE delivery_queue SET livemode = e.livemode, place = max(e.created_at, coalesce(e.deliver_at, 0)),
    due_at = coalesce(due_at, next_attempt_at),
    ordering_key = CASE WHEN w.ordered AND NOT e.test THEN coalesce(e.ordering_key, '') END
    FROM events e, webhooks w WHERE e.uid = event_uid AND w.number = webhook_number;
CREATE INDEX delivery_queue_by_order ON delivery_queue (webhook_number, ordering_key, place, id) WHERE ordering_key IS NOT NULL;
CREATE INDEX delivery_queue_tests ON delivery_queue (id) WHERE NOT livemode;
CREATE INDEX delivery_queue_tests_by_merchant ON delivery_queue (merchant_id, id) WHERE NOT livemode;
UPDATE lanes SET due_at = 1 WHERE webhook_number IN (SELECT webhook_number FROM delivery_queue WHERE ordering_key IS NOT NULL);

-- Step: finished deliveries
ALTER TABLE webhook_deliveries ADD livemode BOOLEAN NOT NULL DEFAULT TRUE;
ALTER TABLE webhook_deliveries ADD ordering_key TEXT;
ALTER TABLE webhook_deliveries ADD place INTEGER;
UPDATE webhook_deliveries SET livemode = FALSE WHERE event_uid IN (SELECT uid FROM events WHERE NOT livemode);
UPDATE webhook_deliveries SET ordering_key = coalesce(e.ordering_key, ''), place = max(e.created_at, coalesce(e.deliver_at, 0))
    FROM events e, webhooks w WHERE e.uid = event_uid AND w.number = webhook_number
    AND webhook_deliveries.status = 'succeeded' AND NOT e.test AND (w.ordered OR e.ordering_key IS NOT NULL);
CREATE INDEX webhook_deliveries_by_order ON webhook_deliveries (webhook_number, ordering_key, place) WHERE ordering_key IS NOT NULL;
CREATE INDEX webhook_deliveries_tests ON webhook_deliveries (id) WHERE NOT livemode;
CREATE INDEX webhook_deliveries_tests_by_merchant ON webhook_deliveries (merchant_id, id) WHERE NOT livemode;

-- Step: new tables
ALTER TABLE delivery_attempts ADD signed_with TEXT;

INSERT INTO stats_backlog SELECT -1 - webhook_number, count(*) FROM delivery_queue WHERE NOT livemode GROUP BY webhook_number;
INSERT INTO stats_backlog SELECT -1, count(*) FROM delivery_queue WHERE NOT livemode HAVING count(*) > 0;
INSERT INTO stats_backlog SELECT -1 - webhook_number, -waiting FROM stats_backlog WHERE webhook_number < 0
    ON CONFLICT (webhook_number) DO UPDATE SET waiting = stats_backlog.waiting + excluded.waiting;

CREATE TABLE payhook_jobs (
    id BLOB PRIMARY KEY,
    owner TEXT,
    kind TEXT NOT NULL,
    steps INTEGER NOT NULL,
    state TEXT NOT NULL
) WITHOUT ROWID;
CREATE INDEX payhook_jobs_by_owner ON payhook_jobs (owner, id) WHERE owner IS NOT NULL;
INSERT INTO payhook_jobs SELECT uid, char(10) || merchant_id, 'erase', 0, '{}' FROM merchant_erasures;

CREATE TABLE payhook_batch_keys (
    name TEXT NOT NULL,
    merchant_id TEXT NOT NULL,
    shape INTEGER NOT NULL,
    event_uid BLOB NOT NULL,
    PRIMARY KEY (name, merchant_id)
) WITHOUT ROWID;
CREATE INDEX payhook_batch_keys_by_event ON payhook_batch_keys (event_uid);

CREATE TABLE payhook_requests (
    name BLOB PRIMARY KEY,
    uid BLOB NOT NULL,
    request_hash BLOB NOT NULL,
    seed BLOB NOT NULL,
    merchant_id TEXT,
    answer BLOB
) WITHOUT ROWID;
CREATE INDEX payhook_requests_by_age ON payhook_requests (uid);
CREATE INDEX payhook_requests_by_merchant ON payhook_requests (merchant_id);

CREATE INDEX payhook_outbox_rejected_by_merchant ON payhook_outbox_rejected (merchant_id);

CREATE TABLE payhook_signing_keys (
    id BLOB PRIMARY KEY,
    version INTEGER NOT NULL,
    name TEXT NOT NULL,
    private_key BLOB NOT NULL,
    retires_at INTEGER
) WITHOUT ROWID;

ALTER TABLE payhook_state ADD horizon INTEGER NOT NULL DEFAULT 0;
ALTER TABLE payhook_state ADD horizon_seen_at INTEGER NOT NULL DEFAULT 0;

ALTER TABLE payhook_outbox ADD inserted_at INTEGER;
-- SQLite cannot add a column whose default is the time.
CREATE TRIGGER payhook_outbox_time AFTER INSERT ON payhook_outbox WHEN NEW.inserted_at IS NULL BEGIN
    UPDATE payhook_outbox SET inserted_at = CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER) WHERE position = NEW.position;
END;
UPDATE payhook_outbox SET inserted_at = CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER);

-- Step: support and operations
ALTER TABLE payhook_state ADD paused_at INTEGER;
ALTER TABLE payhook_state ADD seen_at INTEGER NOT NULL DEFAULT 0;

ALTER TABLE api_keys ADD hint TEXT;
ALTER TABLE api_keys ADD created_by TEXT;
ALTER TABLE api_keys ADD last_used_at INTEGER;
ALTER TABLE api_keys ADD expires_at INTEGER;
ALTER TABLE dashboard_passes ADD user_name TEXT;

ALTER TABLE webhooks ADD external_id TEXT;
ALTER TABLE webhooks ADD metadata TEXT;
ALTER TABLE webhooks ADD updated_at INTEGER;
CREATE UNIQUE INDEX webhooks_by_external_id ON webhooks (external_id, merchant_id) WHERE external_id IS NOT NULL;
CREATE INDEX webhooks_deleted ON webhooks (number) WHERE status = 'deleted' AND number > 0;

ALTER TABLE events ADD refs TEXT;
ALTER TABLE events ADD erased_at INTEGER;
ALTER TABLE payhook_outbox ADD refs TEXT;
ALTER TABLE payhook_outbox_rejected ADD refs TEXT;

ALTER TABLE webhook_deliveries ADD finished_at INTEGER;
CREATE INDEX delivery_attempts_by_error ON delivery_attempts (error_kind, delivery_id) WHERE error_kind IS NOT NULL;
CREATE INDEX delivery_attempts_by_status ON delivery_attempts (response_status, delivery_id) WHERE response_status >= 300;

ALTER TABLE stats_buckets ADD slowest_ms INTEGER NOT NULL DEFAULT 3600000;

ALTER TABLE payhook_jobs ADD merchant_id TEXT;
ALTER TABLE payhook_jobs ADD mode TEXT;
ALTER TABLE payhook_jobs ADD stopped BOOLEAN NOT NULL DEFAULT FALSE;
CREATE INDEX payhook_jobs_listed ON payhook_jobs (id) WHERE merchant_id IS NOT NULL;
CREATE INDEX payhook_jobs_by_merchant ON payhook_jobs (merchant_id, id) WHERE merchant_id IS NOT NULL;
INSERT INTO payhook_jobs (id, owner, kind, steps, state)
    SELECT uid, char(13) || 'references', 'backfill', 0, '{}' FROM events ORDER BY uid DESC LIMIT 1;

CREATE TABLE payhook_references (
    bucket INTEGER NOT NULL,
    last_uid BLOB NOT NULL,
    first_uid BLOB NOT NULL,
    entries BLOB NOT NULL,
    PRIMARY KEY (bucket, last_uid)
);

CREATE TABLE payhook_subscriptions (
    webhook_number INTEGER NOT NULL,
    until_uid BLOB NOT NULL,
    disabled BOOLEAN NOT NULL,
    mode TEXT NOT NULL,
    events TEXT NOT NULL,
    filter TEXT,
    PRIMARY KEY (webhook_number, until_uid)
);
CREATE INDEX payhook_subscriptions_by_age ON payhook_subscriptions (until_uid);

CREATE TABLE payhook_audit (
    uid BLOB NOT NULL PRIMARY KEY,
    action TEXT NOT NULL,
    merchant_id TEXT,
    target_id TEXT,
    mode TEXT NOT NULL,
    changes TEXT NOT NULL,
    key_id TEXT,
    actor_name TEXT,
    actor_user TEXT,
    request_id TEXT
);
CREATE INDEX payhook_audit_by_merchant ON payhook_audit (merchant_id, uid);
CREATE INDEX payhook_audit_by_target ON payhook_audit (target_id, uid);
CREATE INDEX payhook_audit_by_key ON payhook_audit (key_id, uid);
CREATE INDEX payhook_audit_by_action ON payhook_audit (action, uid);

-- Step: the portal
ALTER TABLE merchants ADD name TEXT;
ALTER TABLE merchants ADD alert_emails TEXT;
ALTER TABLE merchants ADD default_provider TEXT;
ALTER TABLE merchants ADD metadata TEXT;
ALTER TABLE merchants ADD updated_at INTEGER;

ALTER TABLE dashboard_passes ADD return_url TEXT;
ALTER TABLE dashboard_passes ADD features TEXT;

ALTER TABLE delivery_attempts ADD notes TEXT;

ALTER TABLE payhook_state ADD catalogue_version INTEGER NOT NULL DEFAULT 0;
CREATE TABLE payhook_event_types (
    name TEXT NOT NULL PRIMARY KEY,
    uid BLOB NOT NULL,
    updated_at INTEGER NOT NULL,
    definition TEXT NOT NULL
);

CREATE TABLE payhook_outages (
    webhook_number INTEGER PRIMARY KEY,
    recover_from INTEGER,
    has_losses BOOLEAN NOT NULL,
    is_open BOOLEAN NOT NULL,
    last_at INTEGER NOT NULL,
    day_began_at INTEGER NOT NULL,
    mails INTEGER NOT NULL
);
INSERT INTO payhook_outages SELECT webhook_number, first_failure_at - 60000, TRUE, TRUE, first_failure_at, 0, 0
    FROM webhook_health WHERE failing;

CREATE TABLE payhook_mail (
    id BLOB NOT NULL PRIMARY KEY,
    webhook_number INTEGER NOT NULL,
    recipient TEXT NOT NULL,
    notice TEXT NOT NULL,
    attempts INTEGER NOT NULL,
    due_at INTEGER NOT NULL,
    error TEXT
);
CREATE INDEX payhook_mail_by_due ON payhook_mail (due_at, id);
CREATE INDEX payhook_mail_by_webhook ON payhook_mail (webhook_number, id);

-- Step: channels
ALTER TABLE webhooks ADD channels TEXT;
ALTER TABLE payhook_subscriptions ADD channels TEXT;
ALTER TABLE events ADD channels TEXT;
ALTER TABLE payhook_outbox ADD channels TEXT;
ALTER TABLE payhook_outbox_rejected ADD channels TEXT;

ALTER TABLE merchants ADD alias TEXT;
CREATE UNIQUE INDEX merchants_by_alias ON merchants (alias) WHERE alias IS NOT NULL;

ALTER TABLE payhook_state RENAME config_version TO revision;
ALTER TABLE api_keys RENAME hash TO key_hash;
ALTER TABLE dashboard_passes RENAME hash TO token_hash;
ALTER TABLE webhooks RENAME hidden TO unlisted;
ALTER TABLE merchant_erasures RENAME webhook_numbers TO webhooks;
ALTER TABLE stats_journal RENAME entries TO tallies;
ALTER TABLE dispatchers RENAME lanes TO lane_count;
DELETE FROM dispatchers;
UPDATE lanes SET owner = 0, due_at = 1 WHERE owner <> 0;
