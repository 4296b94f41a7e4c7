-- Format 3.

-- Step: signing keys
-- The twin that signs whatever is not live, sealed as `private_key` is. An older key gets it when it is first needed.
ALTER TABLE payhook_signing_keys ADD test_private_key BYTEA;

-- Step: waiting deliveries
-- Live and test data each have an order of their own.
DROP INDEX delivery_queue_by_order;
CREATE INDEX delivery_queue_by_order ON delivery_queue (webhook_number, ordering_key, livemode, place, id)
    WHERE ordering_key IS NOT NULL;
-- What was parked behind the other mode may now be the first of its key.
UPDATE delivery_queue SET due_at = next_attempt_at
    WHERE due_at IS NULL AND webhook_number IN (SELECT webhook_number FROM delivery_queue WHERE NOT livemode);
UPDATE lanes SET due_at = 1 WHERE webhook_number IN (SELECT webhook_number FROM delivery_queue WHERE NOT livemode);

-- Only what has failed once is indexed by type. The rest is found by its event.
DROP INDEX delivery_queue_by_type;
CREATE INDEX delivery_queue_by_type ON delivery_queue (hashtext(event_type || status), id)
    WHERE hashtext(event_type || status) IS NOT NULL AND status <> 'pending';

-- Step: finished deliveries
-- The attempt that succeeded, with the columns of delivery_attempts. It moves there if the delivery is sent again.
ALTER TABLE webhook_deliveries ADD attempted_at BIGINT, ADD duration_ms BIGINT, ADD response_status BIGINT,
    ADD fingerprint BIGINT, ADD url TEXT, ADD provider TEXT, ADD signature TEXT, ADD request_headers TEXT,
    ADD response_body TEXT, ADD signed_with TEXT, ADD notes TEXT;
DROP INDEX webhook_deliveries_by_type;
CREATE INDEX webhook_deliveries_by_type ON webhook_deliveries (hashtext(event_type || status), id) WHERE status <> 'succeeded';

-- Step: merchants, events and jobs
-- Drawn anew with each change to the merchant's webhooks, so that a commit can tell whether its routing still holds.
ALTER TABLE merchants ADD version BIGINT NOT NULL DEFAULT 0;
-- Its place in the order of acceptance, if it came after an event that a wrong clock has dated later.
ALTER TABLE events ADD place BIGINT;
-- Names the lock that its process holds for as long as it lives, if it can hold one.
ALTER TABLE dispatchers ADD presence BIGINT;
-- A retry or a replay is a bulk job for one webhook.
UPDATE payhook_jobs SET kind = 'bulk', state = '{"order":{"action":"' || kind
    || '","since":"1970-01-01T00:00:00Z","skipOvertaken":false},"is_walking":true,"is_last":true,"walk":' || state || '}'
    WHERE kind IN ('retry', 'replay');

-- Step: upgrades and traces
-- The oldest format whose release may run here. `payhook migrate --finish` raises it.
ALTER TABLE payhook_state ADD oldest_format BIGINT NOT NULL DEFAULT 3;
-- The servers that run, so that an upgrade is not finished under an older one.
CREATE TABLE payhook_nodes (
    id UUID NOT NULL PRIMARY KEY,
    name TEXT NOT NULL,
    version TEXT NOT NULL,
    format BIGINT NOT NULL,
    seen_at BIGINT NOT NULL
);
-- A release of an older format leaves the webhook alone, since it uses something that only a newer one knows.
ALTER TABLE webhooks ADD needs_format BIGINT NOT NULL DEFAULT 3;
-- As in W3C Trace Context.
ALTER TABLE events ADD traceparent TEXT;
ALTER TABLE payhook_outbox ADD traceparent TEXT;
ALTER TABLE payhook_outbox_rejected ADD traceparent TEXT;

-- Step: moving in
-- When it happened, if the publisher has said.
ALTER TABLE events ADD occurred_at BIGINT;
ALTER TABLE payhook_outbox ADD occurred_at TIMESTAMPTZ;
ALTER TABLE payhook_outbox_rejected ADD occurred_at TEXT;
-- Every form of a provider's file that a dispatcher has started with, for showing an old request.
CREATE TABLE payhook_provider_files (
    name TEXT COLLATE "C" NOT NULL,
    hash BIGINT NOT NULL,
    stored_at BIGINT NOT NULL,
    -- A JSON array: the file, and then those that it extends.
    sources TEXT NOT NULL,
    PRIMARY KEY (name, hash)
);

-- Step: audits
-- Each is sealed with the master key. The newest that is in use seals, and the others still open what they sealed.
CREATE TABLE payhook_data_keys (
    id BIGINT NOT NULL PRIMARY KEY,
    sealed BYTEA NOT NULL,
    in_use BOOLEAN NOT NULL
);
ALTER TABLE payhook_state ADD seals_payloads BOOLEAN NOT NULL DEFAULT FALSE;
-- Raised by each change to those two. A node notes the one that it goes by.
ALTER TABLE payhook_state ADD key_revision BIGINT NOT NULL DEFAULT 0;
ALTER TABLE payhook_nodes ADD key_revision BIGINT NOT NULL DEFAULT 0;
-- The archive's file that has it, or that is to have it while the next table lists that file.
ALTER TABLE events ADD archive_file UUID;
CREATE TABLE payhook_unwritten_files (
    id UUID NOT NULL PRIMARY KEY,
    first_uid UUID NOT NULL,
    last_uid UUID NOT NULL,
    error TEXT
);
-- Keyed hashes of the merchants, events and references that were erased, for reading the archive.
CREATE TABLE payhook_tombstones (
    hash BYTEA NOT NULL PRIMARY KEY,
    until_uid UUID NOT NULL
);

-- Step: scripts, marketplaces and pulling
-- Every revision, so that an old request can be shown. A deleted version's last has no script.
CREATE TABLE payhook_api_versions (
    name TEXT COLLATE "C" NOT NULL,
    revision BIGINT NOT NULL,
    description TEXT NOT NULL,
    script TEXT,
    saved_at BIGINT NOT NULL,
    PRIMARY KEY (name, revision)
);
ALTER TABLE merchants ADD api_version TEXT;
ALTER TABLE merchants ADD locked_fields TEXT;
-- Not the parent's id, which a new merchant may get after an erasure.
ALTER TABLE merchants ADD parent_uid UUID;
CREATE INDEX merchants_by_parent ON merchants (parent_uid) WHERE parent_uid IS NOT NULL;
CREATE INDEX merchants_by_api_version ON merchants (api_version) WHERE api_version IS NOT NULL;
-- Its merchant's parent when it was accepted.
ALTER TABLE events ADD parent_uid UUID;
CREATE INDEX events_by_parent ON events (parent_uid, uid) WHERE parent_uid IS NOT NULL;
ALTER TABLE webhooks ADD api_version TEXT;
ALTER TABLE webhooks ADD transformation TEXT;
ALTER TABLE webhooks ADD transforms BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE webhooks ADD include_children BOOLEAN NOT NULL DEFAULT FALSE;
-- Set for a temporary one. Each poll puts it off.
ALTER TABLE webhooks ADD expires_at BIGINT;
CREATE INDEX webhooks_by_api_version ON webhooks (api_version) WHERE api_version IS NOT NULL;
CREATE INDEX webhooks_by_expiry ON webhooks (expires_at) WHERE expires_at IS NOT NULL;
-- The kind of script that has failed on it since its last attempt, and how.
ALTER TABLE delivery_queue ADD held_by TEXT;
ALTER TABLE delivery_queue ADD script_error TEXT;
CREATE INDEX delivery_queue_held ON delivery_queue (held_by) WHERE held_by IS NOT NULL;
-- The kind of script that chose to send nothing.
ALTER TABLE webhook_deliveries ADD skipped_by TEXT;
-- Deliveries that a poll has fetched and not yet answered. `attempt` is sealed.
CREATE TABLE payhook_receipts (
    delivery_id UUID NOT NULL PRIMARY KEY,
    receipt UUID NOT NULL,
    webhook_number BIGINT NOT NULL,
    ordering_key TEXT,
    livemode BOOLEAN NOT NULL,
    deadline BIGINT NOT NULL,
    attempt BYTEA NOT NULL
);
CREATE INDEX payhook_receipts_by_webhook ON payhook_receipts (webhook_number, receipt);
CREATE INDEX payhook_receipts_by_deadline ON payhook_receipts (deadline);

-- Step: sources
-- For a source's message, `data` has all of it, in Base64 if it is not text. `source_key` tells it when it comes again.
ALTER TABLE payhook_outbox_rejected ADD source TEXT;
ALTER TABLE payhook_outbox_rejected ADD source_key TEXT;
ALTER TABLE payhook_outbox_rejected ADD is_base64 BOOLEAN NOT NULL DEFAULT FALSE;
CREATE UNIQUE INDEX payhook_outbox_rejected_by_key ON payhook_outbox_rejected (source_key) WHERE source_key IS NOT NULL;
-- What each process last saw of each source that it reads.
CREATE TABLE payhook_sources (
    id UUID NOT NULL PRIMARY KEY,
    name TEXT NOT NULL,
    lag BIGINT NOT NULL,
    error TEXT,
    seen_at BIGINT NOT NULL
);

-- A process of format 2 that still runs would sign test data with the live key. It can neither send nor publish
-- without this column.
ALTER TABLE payhook_state RENAME revision TO config_revision;
DELETE FROM dispatchers;
UPDATE lanes SET owner = 0, due_at = 1 WHERE owner <> 0;
