// Publishes an event through a client generated from /openapi.json. .ci/check/typescript-client.sh runs it.
import assert from "node:assert/strict";
import createClient from "openapi-fetch";
import type { paths } from "./schema.js";

const payhook = createClient<paths>({
  baseUrl: process.env.PAYHOOK_URL,
  headers: { Authorization: `Bearer ${process.env.PAYHOOK_ADMIN_KEY}` },
});
const merchantId = "shop-1";

const webhook = await payhook.POST("/api/v1/webhooks", {
  body: { merchantId, url: "http://127.0.0.1:1/hook", events: ["payment.*"], filter: { amount: { gt: 0 } } },
});
assert.ok(webhook.data, webhook.error?.detail);

const event = await payhook.POST("/api/v1/events", {
  body: { merchantId, type: "payment.succeeded", data: { id: "pi_1", amount: 0.01 } },
});
assert.ok(event.data, event.error?.detail);

const log = await payhook.GET("/api/v1/webhooks/{id}/deliveries", {
  params: { path: { id: webhook.data.id }, query: { status: "pending" } },
});
assert.deepEqual(log.data?.data.map((delivery) => delivery.eventId), [event.data.id]);

// @ts-expect-error The generated types know that an event needs its type.
const refused = await payhook.POST("/api/v1/events", { body: { merchantId, data: {} } });
assert.equal(refused.error?.field, "type");

console.log(`the generated client published event ${event.data.id}`);
