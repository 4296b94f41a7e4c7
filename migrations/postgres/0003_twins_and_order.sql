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

-- A process of format 2 that still runs would sign test data with the live key. It can neither send nor publish
-- without this column.
ALTER TABLE payhook_state RENAME revision TO config_revision;
DELETE FROM dispatchers;
UPDATE lanes SET owner = 0, due_at = 1 WHERE owner <> 0;
