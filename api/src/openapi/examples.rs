//! Examples of the answers, kept together so that they tell one story: a payment whose first attempt failed.

use serde_json::{Value, json};

const WEBHOOK: &str = "01b97c1e-2a00-7c41-8f0d-5b1c7e9a3d20";
const EVENT: &str = "01b97c54-9e80-7a12-b4c6-0e7f52d1a8c3";
const DELIVERY: &str = "01b97c54-9e80-7a12-b4c6-0e7f91b46d07";
const SECRET: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
const TIME: &str = "2030-01-31T12:00:00.000Z";
const URL: &str = "https://example.com/hook";

/// The example for a schema of the document, by its name.
pub fn of(schema: &str) -> Option<Value> {
    if let Some(item) = schema.strip_prefix("Page_") {
        return Some(json!({"data": [of(item)?], "nextCursor": null}));
    }
    let event = json!({"merchantId": "shop-1", "type": "payment.succeeded", "data": {"id": "pi_1", "amount": 0.01}});
    let failure =
        json!({"responseStatus": 503, "responseBody": "Back soon", "errorKind": "status", "error": "answered 503"});
    Some(match schema {
        "Accepted" => json!({
            "id": EVENT, "merchantId": "shop-1", "type": "payment.succeeded", "createdAt": TIME,
            "deliveries": [{"id": DELIVERY, "webhookId": WEBHOOK}],
        }),
        "AcceptedBatch" => json!({"data": [of("Accepted")?]}),
        "Attempt" => join(
            json!({
                "number": 1, "attemptedAt": TIME, "durationMs": 84, "url": URL, "signedWith": "current",
                "responseHeaders": {"server": "nginx"}, "responseTruncated": false, "manual": false,
            }),
            failure,
        ),
        "BatchInput" => json!({"events": [event]}),
        "CreatedKey" => join(json!({"key": "phk_shown-only-this-once"}), of("Key")?),
        "Delivery" => {
            let delivery = json!({
                "id": DELIVERY, "merchantId": "shop-1", "webhookId": WEBHOOK, "eventId": EVENT,
                "eventType": "payment.succeeded", "livemode": true, "status": "retrying", "waitingFor": "schedule",
                "attempts": 1, "createdAt": TIME,
                "lastAttemptAt": TIME, "nextAttemptAt": "2030-01-31T12:01:00.084Z",
            });
            join(delivery, failure)
        }
        "Event" => join(
            event,
            json!({"id": EVENT, "livemode": true, "test": false, "references": [], "channels": [], "dataErased": false, "createdAt": TIME}),
        ),
        "EventRouting" => json!({"data": [{"webhookId": WEBHOOK, "deliveryId": DELIVERY}]}),
        "AuditRecord" => json!({
            "id": "01b97c1e-2a00-7c41-8f0d-5b1c7e9a3d21", "at": TIME, "action": "webhook.updated", "merchantId": "shop-1",
            "targetId": WEBHOOK, "actor": {"name": "Back office"}, "changes": {"status": {"old": "paused", "new": "active"}},
        }),
        "Job" | "BulkJob" => json!({
            "id": "01b97c60-1100-7b02-a6d4-3f9e0c7d5b18", "status": "running", "done": 500, "overtaken": 0,
            "action": "retry", "since": TIME, "skipOvertaken": false, "createdAt": TIME,
        }),
        "Key" => json!({
            "id": "01b97c10-6e60-7d55-9a31-c2f08e4b7716", "role": "manage", "merchantId": "shop-1", "mode": "both",
            "name": "Back office", "hint": "once", "createdAt": TIME,
        }),
        "EventType" => json!({
            "name": "payment.succeeded", "description": "A payment has been captured.", "example": event["data"],
            "schema": {"type": "object", "required": ["id", "amount"]}, "archived": false, "createdAt": TIME, "updatedAt": TIME,
        }),
        "Merchant" => {
            json!({"id": "shop-1", "name": "Tea House", "alertEmails": ["dev@shop.example"], "lockedFields": [], "createdAt": TIME, "updatedAt": TIME})
        }
        "PortalLink" => json!({"url": "https://hooks.example.com/dashboard/portal?token=4vQx", "expiresAt": TIME}),
        "Provider" => json!({
            "name": "sbtcpay", "description": "A JSON event, signed in a header", "retrySchedule": [60, 120, 240, 480],
            "timeoutMs": 10_000, "successRule": "a 2xx status", "allowsCallbackUrl": false, "values": [], "signingKeys": [],
        }),
        "QiwiHook" => json!({"hookId": WEBHOOK, "hookParameters": {"url": URL}, "hookType": "WEB", "txnType": "BOTH"}),
        "QiwiKey" => json!({"key": "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="}),
        "QiwiResponse" => json!({"response": "Webhook sent"}),
        "RejectedRow" => join(
            event,
            json!({"data": "[]", "reason": "`data` must be a JSON object", "rejectedAt": TIME, "rowId": DELIVERY, "isBase64": false}),
        ),
        "Replayed" => json!({"replayed": 12, "overtaken": 0}),
        "Retried" => json!({"retried": 3, "overtaken": 1}),
        "SigningKey" => json!({
            "id": "01b97c10-6e60-7d55-9a31-c2f08e4b7717", "name": "wise", "algorithm": "rsa", "createdAt": TIME,
            "publicKey": "-----BEGIN PUBLIC KEY-----\n…\n-----END PUBLIC KEY-----\n",
        }),
        "Jwks" => {
            json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "…", "kid": "01b97c10-6e60-7d55-9a31-c2f08e4b7717"}]})
        }
        "Secret" => json!({"secret": SECRET}),
        "Stats" => {
            let figures = json!({
                "succeeded": 0, "failed": 0, "cancelled": 0, "attempts": 1, "failedAttempts": 1, "successRate": null,
                "latency": {"meanMs": 84, "p50Ms": 100, "p95Ms": 100, "p99Ms": 100},
            });
            json!({
                "since": TIME, "until": "2030-01-31T13:00:00.000Z", "bucketSeconds": 3600, "totals": figures,
                "buckets": [join(json!({"start": TIME}), figures.clone())], "backlog": 1, "oldestDueSeconds": null,
            })
        }
        "Webhook" => json!({
            "id": WEBHOOK, "merchantId": "shop-1", "url": URL, "events": ["payment.*"], "channels": [], "provider": "sbtcpay",
            "status": "active", "retrySchedule": [60, 120, 240, 480], "timeoutMs": 10_000, "maxConcurrency": 32,
            "headers": {"X-Token": "********"}, "mode": "live", "ordered": false, "warnings": [], "createdAt": TIME,
            "updatedAt": TIME, "includeChildren": false, "temporary": false,
        }),
        _ => return None,
    })
}

fn join(mut first: Value, second: Value) -> Value {
    if let (Value::Object(first), Value::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}
