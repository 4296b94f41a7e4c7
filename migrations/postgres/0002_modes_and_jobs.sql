CREATE INDEX api_keys_by_merchant ON api_keys (merchant_id, id);
CREATE INDEX dashboard_passes_by_merchant ON dashboard_passes (merchant_id);
CREATE INDEX webhook_health_failing ON webhook_health (first_failure_at) WHERE failing;
-- A hash, since the platform may have written a text too long for an index of any other kind.
CREATE INDEX payhook_outbox_rejected_by_merchant ON payhook_outbox_rejected USING hash (merchant_id);
