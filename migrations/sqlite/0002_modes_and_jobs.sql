-- The PostgreSQL twin of this file explains the changes.

CREATE INDEX api_keys_by_merchant ON api_keys (merchant_id, id);
CREATE INDEX dashboard_passes_by_merchant ON dashboard_passes (merchant_id);
CREATE INDEX webhook_health_failing ON webhook_health (first_failure_at) WHERE failing;
CREATE INDEX payhook_outbox_rejected_by_merchant ON payhook_outbox_rejected (merchant_id);
