CREATE TABLE payhook_outbox (
    position BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    uid UUID NOT NULL DEFAULT gen_random_uuid(), -- Tells a row that is read twice.
    merchant_id TEXT NOT NULL,
    type TEXT NOT NULL,
    data JSON NOT NULL, -- JSONB would reorder its keys.
    id TEXT,
    livemode BOOLEAN,
    ordering_key TEXT,
    deliver_at TIMESTAMPTZ,
    occurred_at TIMESTAMPTZ,
    callback_url TEXT,
    refs TEXT[],
    channels TEXT[],
    traceparent TEXT
) WITH (vacuum_truncate = false);
