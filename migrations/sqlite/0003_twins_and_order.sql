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

ALTER TABLE payhook_state RENAME revision TO config_revision;
DELETE FROM dispatchers;
UPDATE lanes SET owner = 0, due_at = 1 WHERE owner <> 0;
