-- The PostgreSQL twin of this file explains the changes.

-- Step: signing keys
ALTER TABLE payhook_signing_keys ADD test_private_key BLOB;

-- Step: waiting deliveries
DROP INDEX delivery_queue_by_order;
CREATE INDEX delivery_queue_by_order ON delivery_queue (webhook_number, ordering_key, livemode, place, id)
    WHERE ordering_key IS NOT NULL;
UPDATE delivery_queue SET due_at = next_attempt_at
    WHERE due_at IS NULL AND webhook_number IN (SELECT webhook_number FROM delivery_queue WHERE NOT livemode);
UPDATE lanes SET due_at = 1 WHERE webhook_number IN (SELECT webhook_number FROM delivery_queue WHERE NOT livemode);

DROP INDEX delivery_queue_by_type;
CREATE INDEX delivery_queue_by_type ON delivery_queue (event_type, status, id) WHERE status <> 'pending';

-- Step: finished deliveries
ALTER TABLE webhook_deliveries ADD attempted_at INTEGER;
ALTER TABLE webhook_deliveries ADD duration_ms INTEGER;
ALTER TABLE webhook_deliveries ADD response_status INTEGER;
ALTER TABLE webhook_deliveries ADD fingerprint INTEGER;
ALTER TABLE webhook_deliveries ADD url TEXT;
ALTER TABLE webhook_deliveries ADD provider TEXT;
ALTER TABLE webhook_deliveries ADD signature TEXT;
ALTER TABLE webhook_deliveries ADD request_headers TEXT;
ALTER TABLE webhook_deliveries ADD response_body TEXT;
ALTER TABLE webhook_deliveries ADD signed_with TEXT;
ALTER TABLE webhook_deliveries ADD notes TEXT;
DROP INDEX webhook_deliveries_by_type;
CREATE INDEX webhook_deliveries_by_type ON webhook_deliveries (event_type, status, id) WHERE status <> 'succeeded';

-- Step: merchants, events and jobs
ALTER TABLE merchants ADD version INTEGER NOT NULL DEFAULT 0;
ALTER TABLE events ADD place INTEGER;
ALTER TABLE dispatchers ADD presence INTEGER;
UPDATE payhook_jobs SET kind = 'bulk', state = '{"order":{"action":"' || kind
    || '","since":"1970-01-01T00:00:00Z","skipOvertaken":false},"is_walking":true,"is_last":true,"walk":' || state || '}'
    WHERE kind IN ('retry', 'replay');

-- Step: upgrades and traces
ALTER TABLE payhook_state ADD oldest_format INTEGER NOT NULL DEFAULT 3;
CREATE TABLE payhook_nodes (
    id BLOB NOT NULL PRIMARY KEY,
    name TEXT NOT NULL,
    version TEXT NOT NULL,
    format INTEGER NOT NULL,
    seen_at INTEGER NOT NULL
);
ALTER TABLE webhooks ADD needs_format INTEGER NOT NULL DEFAULT 3;
ALTER TABLE events ADD traceparent TEXT;
ALTER TABLE payhook_outbox ADD traceparent TEXT;
ALTER TABLE payhook_outbox_rejected ADD traceparent TEXT;

-- Step: moving in
ALTER TABLE events ADD occurred_at INTEGER;
ALTER TABLE payhook_outbox ADD occurred_at TEXT;
ALTER TABLE payhook_outbox_rejected ADD occurred_at TEXT;
CREATE TABLE payhook_provider_files (
    name TEXT NOT NULL,
    hash INTEGER NOT NULL,
    stored_at INTEGER NOT NULL,
    -- A JSON array: the file, and then those that it extends.
    sources TEXT NOT NULL,
    PRIMARY KEY (name, hash)
);

-- Step: audits
CREATE TABLE payhook_data_keys (
    id INTEGER NOT NULL PRIMARY KEY,
    sealed BLOB NOT NULL,
    in_use BOOLEAN NOT NULL
);
ALTER TABLE payhook_state ADD seals_payloads BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE payhook_state ADD key_revision INTEGER NOT NULL DEFAULT 0;
ALTER TABLE payhook_nodes ADD key_revision INTEGER NOT NULL DEFAULT 0;
ALTER TABLE events ADD archive_file BLOB;
CREATE TABLE payhook_unwritten_files (
    id BLOB NOT NULL PRIMARY KEY,
    first_uid BLOB NOT NULL,
    last_uid BLOB NOT NULL,
    error TEXT
);
CREATE TABLE payhook_tombstones (
    hash BLOB NOT NULL PRIMARY KEY,
    until_uid BLOB NOT NULL
);

-- Step: scripts, marketplaces and pulling
CREATE TABLE payhook_api_versions (
    name TEXT NOT NULL,
    revision INTEGER NOT NULL,
    description TEXT NOT NULL,
    script TEXT,
    saved_at INTEGER NOT NULL,
    PRIMARY KEY (name, revision)
);
ALTER TABLE merchants ADD api_version TEXT;
ALTER TABLE merchants ADD locked_fields TEXT;
ALTER TABLE merchants ADD parent_uid BLOB;
CREATE INDEX merchants_by_parent ON merchants (parent_uid) WHERE parent_uid IS NOT NULL;
CREATE INDEX merchants_by_api_version ON merchants (api_version) WHERE api_version IS NOT NULL;
ALTER TABLE events ADD parent_uid BLOB;
CREATE INDEX events_by_parent ON events (parent_uid, uid) WHERE parent_uid IS NOT NULL;
ALTER TABLE webhooks ADD api_version TEXT;
ALTER TABLE webhooks ADD transformation TEXT;
ALTER TABLE webhooks ADD transforms BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE webhooks ADD include_children BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE webhooks ADD expires_at INTEGER;
CREATE INDEX webhooks_by_api_version ON webhooks (api_version) WHERE api_version IS NOT NULL;
CREATE INDEX webhooks_by_expiry ON webhooks (expires_at) WHERE expires_at IS NOT NULL;
ALTER TABLE delivery_queue ADD held_by TEXT;
ALTER TABLE delivery_queue ADD script_error TEXT;
CREATE INDEX delivery_queue_held ON delivery_queue (held_by) WHERE held_by IS NOT NULL;
ALTER TABLE webhook_deliveries ADD skipped_by TEXT;
CREATE TABLE payhook_receipts (
    delivery_id BLOB NOT NULL PRIMARY KEY,
    receipt BLOB NOT NULL,
    webhook_number INTEGER NOT NULL,
    ordering_key TEXT,
    livemode BOOLEAN NOT NULL,
    deadline INTEGER NOT NULL,
    attempt BLOB NOT NULL
);
CREATE INDEX payhook_receipts_by_webhook ON payhook_receipts (webhook_number, receipt);
CREATE INDEX payhook_receipts_by_deadline ON payhook_receipts (deadline);

-- Step: sources
ALTER TABLE payhook_outbox_rejected ADD source TEXT;
ALTER TABLE payhook_outbox_rejected ADD source_key TEXT;
ALTER TABLE payhook_outbox_rejected ADD is_base64 BOOLEAN NOT NULL DEFAULT FALSE;
CREATE UNIQUE INDEX payhook_outbox_rejected_by_key ON payhook_outbox_rejected (source_key) WHERE source_key IS NOT NULL;
CREATE TABLE payhook_sources (
    id BLOB NOT NULL PRIMARY KEY,
    name TEXT NOT NULL,
    lag INTEGER NOT NULL,
    error TEXT,
    seen_at INTEGER NOT NULL
);

ALTER TABLE payhook_state RENAME revision TO config_revision;
DELETE FROM dispatchers;
UPDATE lanes SET owner = 0, due_at = 1 WHERE owner <> 0;
