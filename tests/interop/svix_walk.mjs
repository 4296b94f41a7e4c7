// Svix's SDK through every operation, with a receiver that verifies. Arguments: payhook's URL and an admin key.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout } from "node:timers/promises";
import { MessageStatus, Svix, Webhook } from "svix";

const [serverUrl, token] = process.argv.slice(2);
const svix = new Svix(token, { serverUrl });
const received = [];
const receiver = createServer(async (request, response) => {
  received.push({ body: await text(request), headers: request.headers });
  response.end("thanks");
}).listen(0, "127.0.0.1");
await once(receiver, "listening");
const url = `http://127.0.0.1:${receiver.address().port}/`;

async function until(probe) {
  while (!(await probe())) await setTimeout(20);
}

async function verified(number, secret) {
  await until(() => received.length > number);
  return new Webhook(secret).verify(received[number].body, received[number].headers);
}

await svix.health.get();
const schemas = { 1: { type: "object", examples: [{ amount: 1 }] } };
await svix.eventType.create({ name: "invoice.paid", description: "Paid" });
await svix.eventType.update("invoice.paid", { description: "Paid in full", schemas });
await svix.eventType.patch("invoice.paid", { deprecated: true });
assert.deepEqual((await svix.eventType.get("invoice.paid")).schemas, schemas);
assert.equal((await svix.eventType.list()).data[0].description, "Paid in full");

const app = await svix.application.create({ name: "Shop", uid: "shop.1" });
await assert.rejects(svix.application.create({ name: "Shop", uid: "shop.1" }), { code: 409 });
assert.equal((await svix.application.getOrCreate({ name: "Other", uid: "shop.1" })).id, app.id);
await svix.application.update(app.id, { name: "Tea", uid: "shop.1" });
await svix.application.patch("shop.1", { metadata: { plan: "gold" } });
assert.deepEqual((await svix.application.get("shop.1")).metadata, { plan: "gold" });
assert.equal((await svix.application.list()).data[0].name, "Tea");

const endpoint = await svix.endpoint.create(app.id, { url, uid: "main.1" });
await assert.rejects(svix.endpoint.create(app.id, { url: "no" }), (error) => error.body.detail[0].loc[1] === "url");
await svix.endpoint.update(app.id, "main.1", { url, uid: "main.1", filterTypes: ["invoice.paid"] });
await svix.endpoint.patch(app.id, "main.1", { channels: ["eu"], rateLimit: 500 });
assert.deepEqual((await svix.endpoint.get(app.id, endpoint.id)).filterTypes, ["invoice.paid"]);
assert.deepEqual((await svix.endpoint.list(app.id)).data[0].channels, ["eu"]);
await svix.endpoint.updateHeaders(app.id, "main.1", { headers: { Authorization: "Bearer hush", "X-Old": "1" } });
await svix.endpoint.patchHeaders(app.id, "main.1", { headers: { "X-Shop": "tea" }, deleteHeaders: ["X-Old"] });
const headers = await svix.endpoint.getHeaders(app.id, "main.1");
assert.deepEqual(headers, { headers: { "X-Shop": "tea" }, sensitive: ["Authorization"] });
const { key } = await svix.endpoint.getSecret(app.id, "main.1");

const payload = { amount: 5, note: "Иван 🎉" };
await svix.message.create(app.id, { eventType: "invoice.paid", payload, channels: ["us"] });
const message = await svix.message.create(app.id, { eventType: "invoice.paid", eventId: "inv.7", payload, channels: ["eu"] });
assert.deepEqual(await verified(0, key), payload);
assert.deepEqual([received[0].headers["svix-id"], received[0].headers.authorization], [message.id, "Bearer hush"]);
assert.deepEqual((await svix.message.get(app.id, "inv.7")).payload, payload);
assert.equal((await svix.message.list(app.id, { channel: "eu", eventTypes: ["invoice.paid", "a"] })).data.length, 1);

const attempts = svix.messageAttempt;
await until(async () => (await svix.endpoint.getStats(app.id, "main.1")).success === 1);
const [attempt] = (await attempts.listByMsg(app.id, "inv.7", { status: MessageStatus.Success })).data;
assert.equal((await attempts.get(app.id, message.id, attempt.id)).response, "thanks");
assert.equal((await attempts.listByEndpoint(app.id, "main.1", { withMsg: true })).data[0].msg.eventId, "inv.7");
assert.equal((await attempts.listAttemptedMessages(app.id, "main.1")).data[0].id, message.id);
assert.equal((await attempts.listAttemptedDestinations(app.id, message.id)).data[0].status, MessageStatus.Success);

await svix.endpoint.rotateSecret(app.id, "main.1", {});
const rotated = (await svix.endpoint.getSecret(app.id, "main.1")).key;
assert.notEqual(rotated, key);
await attempts.resend(app.id, message.id, "main.1");
assert.deepEqual([await verified(1, key), await verified(1, rotated)], [payload, payload]);
await svix.endpoint.sendExample(app.id, "main.1", { eventType: "invoice.paid" });
assert.deepEqual(await verified(2, rotated), { amount: 1 });
assert.equal((await svix.endpoint.recover(app.id, "main.1", { since: app.createdAt })).task, "endpoint.recover");

const access = await svix.authentication.appPortalAccess(app.id, {});
const portal = new Svix(access.token, { serverUrl });
assert.equal((await portal.endpoint.get(app.id, "main.1")).url, url);
await portal.authentication.logout();
await assert.rejects(portal.application.get(app.id), { code: 401 });

await attempts.expungeContent(app.id, message.id, attempt.id);
assert.equal((await attempts.get(app.id, message.id, attempt.id)).response, "EXPUNGED");
await svix.message.expungeContent(app.id, message.id);
assert.deepEqual((await svix.message.get(app.id, message.id)).payload, { expired: true });
await svix.endpoint.delete(app.id, "main.1");
await svix.eventType.delete("invoice.paid");
assert.deepEqual((await svix.eventType.list()).data, []);
const specRaw = "webhooks: {pet.new: {post: {description: A pet, x-svix-group-name: Pets}}}";
assert.equal((await svix.eventType.importOpenapi({ specRaw, dryRun: true })).data.toModify[0].name, "pet.new");
assert.deepEqual((await svix.eventType.importOpenapi({ specRaw, replaceAll: true })).data.modified, ["pet.new"]);
assert.equal((await svix.eventType.get("pet.new")).groupName, "Pets");
await svix.eventType.delete("pet.new");
await svix.authentication.expireAll(app.id, {});
await svix.application.delete(app.id);
await assert.rejects(svix.application.get(app.id), { code: 404 });
receiver.close();
receiver.closeAllConnections();
