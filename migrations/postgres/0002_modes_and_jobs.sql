-- Format 2.

-- Step: keys and webhooks
-- A publication FOR ALL TABLES refuses to update a table that has no key.
ALTER TABLE payhook_state REPLICA IDENTITY FULL;

-- A webhook's and a key's mode is `live`, `test` or `both`.
ALTER TABLE api_keys ADD mode TEXT NOT NULL DEFAULT 'both';
CREATE INDEX api_keys_by_merchant ON api_keys (merchant_id, id);

ALTER TABLE dashboard_passes ADD mode TEXT NOT NULL DEFAULT 'both';
-- The stored key behind it, since a revoked key's text can be imported again.
ALTER TABLE dashboard_passes ADD key_id UUID;
UPDATE dashboard_passes SET key_id = (SELECT id FROM api_keys k WHERE hash = key_hash AND (k.role = 'admin'
    OR (k.role = dashboard_passes.role AND coalesce(k.merchant_id, '') = coalesce(dashboard_passes.merchant_id, ''))));
CREATE INDEX dashboard_passes_by_merchant ON dashboard_passes (merchant_id);

ALTER TABLE webhooks ADD mode TEXT NOT NULL DEFAULT 'both';
-- The jobs that have yet to put its backlog in order. Nothing but a test is sent until there are none.
ALTER TABLE webhooks ADD reorderings BIGINT NOT NULL DEFAULT 0;
-- The end of the receiver's Retry-After.
ALTER TABLE webhooks ADD quiet_until BIGINT NOT NULL DEFAULT 0;
-- A merchant may have any number of deleted ones.
CREATE INDEX webhooks_in_use ON webhooks (merchant_id, id) WHERE status <> 'deleted';

-- What keeps it from sending, that only the operator can mend.
ALTER TABLE dispatchers ADD trouble TEXT;

ALTER TABLE webhook_health ADD last_failure_at BIGINT NOT NULL DEFAULT 0;
-- The time spent failing, which leaves out long spells with nothing to send.
ALTER TABLE webhook_health ADD failing_ms BIGINT NOT NULL DEFAULT 0;
UPDATE webhook_health SET last_failure_at = first_failure_at;
CREATE INDEX webhook_health_failing ON webhook_health (first_failure_at) WHERE failing;

-- Step: events
-- Test data has indexes of its own, which cost live data nothing.
CREATE INDEX test_events ON events (uid) WHERE NOT livemode;
CREATE INDEX test_events_by_merchant ON events (merchant_id, uid) WHERE NOT livemode;

-- Step: waiting deliveries
ALTER TABLE delivery_queue ADD livemode BOOLEAN NOT NULL DEFAULT TRUE;
-- When its event was accepted, or falls due if that is later. A key's order is by this, then by id.
ALTER TABLE delivery_queue ADD place BIGINT NOT NULL DEFAULT 0;
-- Where its schedule goes on, if the next attempt was brought forward by hand.
ALTER TABLE delivery_queue ADD resumes_at BIGINT;
DROP INDEX delivery_queue_by_order, delivery_queue_by_due, delivery_queue_by_status, delivery_queue_by_type;
UPDATE delivery_queue SET livemode = e.livemode, place = greatest(e.created_at, coalesce(e.deliver_at, 0)),
    due_at = coalesce(due_at, next_attempt_at),
    ordering_key = CASE WHEN w.ordered AND NOT e.test THEN coalesce(e.ordering_key, '') END
    FROM events e, webhooks w WHERE e.uid = event_uid AND w.number = webhook_number;
-- These conditions always hold, but only a search by the first column implies them. Without them, a newer planner
-- that takes the queue for empty looks for an id by walking one of these.
CREATE INDEX delivery_queue_by_due ON delivery_queue (webhook_number, due_at, id) WHERE webhook_number IS NOT NULL;
CREATE INDEX delivery_queue_by_status ON delivery_queue (webhook_number, status, id, hashtext(event_type || status))
    WHERE webhook_number IS NOT NULL;
CREATE INDEX delivery_queue_by_type ON delivery_queue (hashtext(event_type || status), id)
    WHERE hashtext(event_type || status) IS NOT NULL;
CREATE INDEX delivery_queue_by_order ON delivery_queue (webhook_number, ordering_key, place, id) WHERE ordering_key IS NOT NULL;
CREATE INDEX delivery_queue_tests ON delivery_queue (id) WHERE NOT livemode;
CREATE INDEX delivery_queue_tests_by_merchant ON delivery_queue (merchant_id, id) WHERE NOT livemode;
-- Another delivery may now be the first of its key.
UPDATE lanes SET due_at = 1 WHERE webhook_number IN (SELECT webhook_number FROM delivery_queue WHERE ordering_key IS NOT NULL);

-- Step: finished deliveries
ALTER TABLE webhook_deliveries ADD livemode BOOLEAN NOT NULL DEFAULT TRUE;
-- Both are set only on a success that has a key, so that a retry can tell what it has overtaken.
ALTER TABLE webhook_deliveries ADD ordering_key TEXT COLLATE "C";
ALTER TABLE webhook_deliveries ADD place BIGINT;
UPDATE webhook_deliveries SET livemode = FALSE WHERE event_uid IN (SELECT uid FROM events WHERE NOT livemode);
UPDATE webhook_deliveries SET ordering_key = coalesce(e.ordering_key, ''), place = greatest(e.created_at, coalesce(e.deliver_at, 0))
    FROM events e, webhooks w WHERE e.uid = event_uid AND w.number = webhook_number
    AND webhook_deliveries.status = 'succeeded' AND NOT e.test AND (w.ordered OR e.ordering_key IS NOT NULL);
CREATE INDEX webhook_deliveries_by_order ON webhook_deliveries (webhook_number, ordering_key, place) WHERE ordering_key IS NOT NULL;
CREATE INDEX webhook_deliveries_tests ON webhook_deliveries (id) WHERE NOT livemode;
CREATE INDEX webhook_deliveries_tests_by_merchant ON webhook_deliveries (merchant_id, id) WHERE NOT livemode;

-- Step: new tables
ALTER TABLE delivery_attempts ADD signed_with TEXT;

-- The statistics count test data under -1 minus the webhook's number. What waits moves there.
INSERT INTO stats_backlog SELECT -1 - webhook_number, count(*) FROM delivery_queue WHERE NOT livemode GROUP BY webhook_number;
INSERT INTO stats_backlog SELECT -1, count(*) FROM delivery_queue WHERE NOT livemode HAVING count(*) > 0;
INSERT INTO stats_backlog SELECT -1 - webhook_number, -waiting FROM stats_backlog WHERE webhook_number < 0
    ON CONFLICT (webhook_number) DO UPDATE SET waiting = stats_backlog.waiting + excluded.waiting;

-- Work that takes more than one transaction. Only the oldest job of an owner runs.
CREATE TABLE payhook_jobs (
    id UUID PRIMARY KEY,
    -- A merchant's id, after a line break for its erasure, or a tab for a batch's deliveries. NULL once the job has ended.
    owner TEXT COLLATE "C",
    kind TEXT NOT NULL,
    -- Counts the steps, so that of two processes that take the same one only one commits.
    steps BIGINT NOT NULL,
    state TEXT NOT NULL
);
CREATE INDEX payhook_jobs_by_owner ON payhook_jobs (owner, id) WHERE owner IS NOT NULL;
INSERT INTO payhook_jobs SELECT uid, chr(10) || merchant_id, 'erase', 0, '{}' FROM merchant_erasures;

-- The Idempotency-Key of a batch, once for each of its merchants.
CREATE TABLE payhook_batch_keys (
    name TEXT COLLATE "C" NOT NULL,
    merchant_id TEXT COLLATE "C" NOT NULL,
    -- A hash of the merchants and ids of the batch's events, in their order.
    shape BIGINT NOT NULL,
    -- It is deleted with this event.
    event_uid UUID NOT NULL,
    PRIMARY KEY (name, merchant_id)
);
CREATE INDEX payhook_batch_keys_by_event ON payhook_batch_keys (event_uid);

-- Other requests with an Idempotency-Key, for a day.
CREATE TABLE payhook_requests (
    -- A hash of the API key and the Idempotency-Key.
    name BYTEA PRIMARY KEY,
    -- The id of what the request makes, so that it makes no second one if it has to run again.
    uid UUID NOT NULL,
    request_hash BYTEA NOT NULL,
    -- Sealed, as the answer is: what a generated secret is made from.
    seed BYTEA NOT NULL,
    merchant_id TEXT COLLATE "C",
    answer BYTEA
);
CREATE INDEX payhook_requests_by_age ON payhook_requests (uid);
CREATE INDEX payhook_requests_by_merchant ON payhook_requests (merchant_id);

-- A hash, since the platform may have written a text too long for an index of any other kind.
CREATE INDEX payhook_outbox_rejected_by_merchant ON payhook_outbox_rejected USING hash (merchant_id);

-- Each is sealed PKCS#8. `version` orders the keys of one name, and the current one has no `retires_at`.
CREATE TABLE payhook_signing_keys (
    id UUID PRIMARY KEY,
    version BIGINT NOT NULL,
    name TEXT COLLATE "C" NOT NULL,
    private_key BYTEA NOT NULL,
    retires_at BIGINT
);

-- The transaction id that an old snapshot holds, and since when.
ALTER TABLE payhook_state ADD horizon BIGINT NOT NULL DEFAULT 0;
ALTER TABLE payhook_state ADD horizon_seen_at BIGINT NOT NULL DEFAULT 0;

ALTER TABLE payhook_outbox ADD inserted_at BIGINT;
ALTER TABLE payhook_outbox ALTER inserted_at SET DEFAULT CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT);
UPDATE payhook_outbox SET inserted_at = CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT);

-- Step: support and operations
ALTER TABLE payhook_state ADD paused_at BIGINT;
-- When a process last ran on it. Kept on SQLite alone, for `payhook copy`.
ALTER TABLE payhook_state ADD seen_at BIGINT NOT NULL DEFAULT 0;

ALTER TABLE api_keys ADD hint TEXT;
ALTER TABLE api_keys ADD created_by TEXT;
ALTER TABLE api_keys ADD last_used_at BIGINT;
ALTER TABLE api_keys ADD expires_at BIGINT;
ALTER TABLE dashboard_passes ADD user_name TEXT;

ALTER TABLE webhooks ADD external_id TEXT COLLATE "C";
ALTER TABLE webhooks ADD metadata TEXT;
ALTER TABLE webhooks ADD updated_at BIGINT;
CREATE UNIQUE INDEX webhooks_by_external_id ON webhooks (external_id, merchant_id) WHERE external_id IS NOT NULL;
-- `number > 0` keeps a search for one merchant's deleted webhooks from walking it.
CREATE INDEX webhooks_deleted ON webhooks (number) WHERE status = 'deleted' AND number > 0;

-- The publisher's own references, as a JSON array.
ALTER TABLE events ADD refs TEXT;
-- When its data was erased.
ALTER TABLE events ADD erased_at BIGINT;
ALTER TABLE payhook_outbox ADD refs TEXT;
ALTER TABLE payhook_outbox_rejected ADD refs TEXT;

-- The time that the statistics count it under.
ALTER TABLE webhook_deliveries ADD finished_at BIGINT;
CREATE INDEX delivery_attempts_by_error ON delivery_attempts (error_kind, delivery_id) WHERE error_kind IS NOT NULL;
CREATE INDEX delivery_attempts_by_status ON delivery_attempts (response_status, delivery_id) WHERE response_status >= 300;

-- Format 1 did not keep it, so its buckets get a bound that cuts no percentile.
ALTER TABLE stats_buckets ADD slowest_ms BIGINT NOT NULL DEFAULT 3600000;

-- Set for a job that people started: its merchant, or '' for all, and the mode of the key that started it.
ALTER TABLE payhook_jobs ADD merchant_id TEXT COLLATE "C";
ALTER TABLE payhook_jobs ADD mode TEXT;
ALTER TABLE payhook_jobs ADD stopped BOOLEAN NOT NULL DEFAULT FALSE;
CREATE INDEX payhook_jobs_listed ON payhook_jobs (id) WHERE merchant_id IS NOT NULL;
CREATE INDEX payhook_jobs_by_merchant ON payhook_jobs (merchant_id, id) WHERE merchant_id IS NOT NULL;
INSERT INTO payhook_jobs (id, owner, kind, steps, state)
    SELECT uid, chr(13) || 'references', 'backfill', 0, '{}' FROM events ORDER BY uid DESC LIMIT 1;

-- Hashes alone; store/log/references.rs explains them.
CREATE TABLE payhook_references (
    bucket BIGINT NOT NULL,
    last_uid UUID NOT NULL,
    first_uid UUID NOT NULL,
    entries BYTEA NOT NULL,
    PRIMARY KEY (bucket, last_uid)
);
ALTER TABLE payhook_references ALTER entries SET STORAGE EXTERNAL;

-- What a webhook took, for the events before `until_uid`.
CREATE TABLE payhook_subscriptions (
    webhook_number BIGINT NOT NULL,
    until_uid UUID NOT NULL,
    disabled BOOLEAN NOT NULL,
    mode TEXT NOT NULL,
    events TEXT NOT NULL,
    filter TEXT,
    PRIMARY KEY (webhook_number, until_uid)
);
CREATE INDEX payhook_subscriptions_by_age ON payhook_subscriptions (until_uid);

CREATE TABLE payhook_audit (
    uid UUID NOT NULL PRIMARY KEY,
    action TEXT COLLATE "C" NOT NULL,
    merchant_id TEXT COLLATE "C",
    target_id TEXT COLLATE "C",
    mode TEXT NOT NULL,
    changes TEXT NOT NULL,
    key_id TEXT COLLATE "C",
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
ALTER TABLE merchants ADD updated_at BIGINT;

ALTER TABLE dashboard_passes ADD return_url TEXT;
ALTER TABLE dashboard_passes ADD features TEXT;

-- What few attempts have, as JSON: the answer's headers, that its body was cut, that it was asked for by hand.
ALTER TABLE delivery_attempts ADD notes TEXT;

-- Raised by each change to the next table.
ALTER TABLE payhook_state ADD catalogue_version BIGINT NOT NULL DEFAULT 0;
CREATE TABLE payhook_event_types (
    name TEXT COLLATE "C" PRIMARY KEY,
    uid UUID NOT NULL,
    updated_at BIGINT NOT NULL,
    definition TEXT NOT NULL
);

-- Each webhook's last outage, which outlasts its row of webhook_health; domain/outage.rs explains the columns.
CREATE TABLE payhook_outages (
    webhook_number BIGINT PRIMARY KEY,
    recover_from BIGINT,
    has_losses BOOLEAN NOT NULL,
    is_open BOOLEAN NOT NULL,
    last_at BIGINT NOT NULL,
    day_began_at BIGINT NOT NULL,
    mails BIGINT NOT NULL
);
INSERT INTO payhook_outages SELECT webhook_number, first_failure_at - 60000, TRUE, TRUE, first_failure_at, 0, 0
    FROM webhook_health WHERE failing;

-- Mail that has yet to be sent, a row for each recipient.
CREATE TABLE payhook_mail (
    id UUID PRIMARY KEY,
    webhook_number BIGINT NOT NULL,
    recipient TEXT NOT NULL,
    notice TEXT NOT NULL,
    attempts BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    error TEXT
);
CREATE INDEX payhook_mail_by_due ON payhook_mail (due_at, id);
CREATE INDEX payhook_mail_by_webhook ON payhook_mail (webhook_number, id);

-- Step: channels
-- Each is a JSON array.
ALTER TABLE webhooks ADD channels TEXT;
ALTER TABLE payhook_subscriptions ADD channels TEXT;
ALTER TABLE events ADD channels TEXT;
ALTER TABLE payhook_outbox ADD channels TEXT;
ALTER TABLE payhook_outbox_rejected ADD channels TEXT;

-- A second name that Svix's API finds it by.
ALTER TABLE merchants ADD alias TEXT COLLATE "C";
CREATE UNIQUE INDEX merchants_by_alias ON merchants (alias) WHERE alias IS NOT NULL;

-- A process of format 1 that still runs would take a test key for a live one, and write rows with no mode or place.
-- Whatever it would do harm with needs one of these columns, so it fails, and its API answers 503.
ALTER TABLE payhook_state RENAME config_version TO revision;
ALTER TABLE api_keys RENAME hash TO key_hash;
ALTER TABLE dashboard_passes RENAME hash TO token_hash;
ALTER TABLE webhooks RENAME hidden TO unlisted;
ALTER TABLE merchant_erasures RENAME webhook_numbers TO webhooks;
ALTER TABLE stats_journal RENAME entries TO tallies;
ALTER TABLE dispatchers RENAME lanes TO lane_count;
DELETE FROM dispatchers;
UPDATE lanes SET owner = 0, due_at = 1 WHERE owner <> 0;
