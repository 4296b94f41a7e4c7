// A button does what was shown, and nothing else.

import assert from "node:assert/strict";

import { ADMIN_KEY, api, button, count, eventually, inBrowser, link, open, see, signIn, startReceiver, waitForCount } from "./rig.mjs";

const receiver = await startReceiver(({ body }) => [body.includes("refused") ? 500 : 200, ""]);
const register = (merchantId, fields) => api("webhooks", { merchantId, url: receiver.url, events: ["*"], retrySchedule: [], ...fields });
const publish = (merchantId, fields) => api("events", { merchantId, type: "paid", data: {}, ...fields });
const alert = (page) => page.getByRole("alert").innerText();

async function countJob(page, action, merchantId) {
  await open(page, "jobs");
  await page.getByLabel("Action").selectOption(action);
  await page.getByLabel("Events from").fill("2020-01-01T00:00");
  await page.getByLabel("Merchant").fill(merchantId);
  await button(page, "Dry run").click();
}

async function aJobRunsOnlyWhatWasCounted(page) {
  for (const merchantId of ["small", "large"]) await register(merchantId, { status: "paused" });
  for (const merchantId of ["small", "small", "small", "large", "large"]) await publish(merchantId);
  await countJob(page, "cancel", "small");
  await see(page, "3 deliveries match");
  await page.getByLabel("Merchant").fill("");
  assert.equal(await button(page, "Start job").count(), 0);
  await button(page, "Dry run").click();
  await button(page, "Start job").click();
  await see(page, "Cancel 5 deliveries, for all merchants?");

  await countJob(page, "cancel", "small");
  await button(page, "Start job").click();
  await publish("small");
  await see(page, "Cancel 3 deliveries?");
  await button(page, "Yes, start it").click();
  await page.locator(".badge.finished").waitFor();
  assert.deepEqual([await count("deliveries?status=cancelled"), await count("deliveries?status=pending")], [3, 3]);

  await countJob(page, "retry", "smal");
  assert.match(await alert(page), /No such merchant/);
}

async function aJobSaysWhatItLeavesOut(page) {
  await register("ordered", { ordered: true });
  await publish("ordered", { orderingKey: "k", data: { refused: true } });
  await publish("ordered", { orderingKey: "k" });
  await waitForCount("deliveries?merchantId=ordered&status=succeeded", 1);
  await countJob(page, "retry", "ordered");
  await see(page, "1 event left out as overtaken");
  await button(page, "Start job").click();
  await page.locator("tr", { hasText: "1 event left out as overtaken" }).locator(".badge.finished").waitFor();

  // As a page that was made while the job still ran.
  const [{ id }] = (await api("jobs")).data;
  await page.locator("#job-form").evaluate((form, job) => {
    form.setAttribute("action", `${form.getAttribute("action")}/${job}/stop`);
    form.submit();
  }, id);
  await see(page, "The job had already finished");
}

async function aFormSavesOnlyWhatWasEdited(page) {
  const { id } = await register("edited");
  await open(page, `webhooks/${id}/edit`);
  const changes = { url: `${receiver.url}/moved`, events: ["paid"], headers: { "X-Token": "new" } };
  await api(`webhooks/${id}`, changes, "PATCH");
  await page.getByLabel("Description").fill("Mine");
  await button(page, "Save changes").click();
  await see(page, "Changes saved");
  const { url, events, headers, description } = await api(`webhooks/${id}`);
  assert.deepEqual([url, events, Object.keys(headers), description], [changes.url, ["paid"], ["X-Token"], "Mine"]);

  await link(page, "Edit").click();
  await page.getByLabel("Description").fill("Mine again");
  await api(`webhooks/${id}`, { description: "Theirs" }, "PATCH");
  await button(page, "Save changes").click();
  assert.match(await alert(page), /“Description” was changed to “Theirs”/);
  assert.equal((await api(`webhooks/${id}`)).description, "Theirs");

  for (const [label, text, refusal] of [
    ["Client secret", "s3cret", /“OAuth2 token URL” is required/],
    ["Its private key", "key", /“Client certificate” is required/],
    ["Timeout", "999999", /^“Timeout” must/],
  ]) {
    await open(page, `webhooks/${id}/edit`);
    await page.getByLabel(label, { exact: true }).fill(text);
    await button(page, "Save changes").click();
    assert.match(await alert(page), refusal);
  }
}

async function aTestHasItsOwnTypesData(page) {
  const examples = { "a.small": { of: "small" }, "b.none": undefined, "c.large": { of: "x".repeat(9000) } };
  for (const [name, example] of Object.entries(examples)) await api(`event-types/${name}`, { description: name, example }, "PUT");
  const { id } = await register("tested", { url: `${receiver.url}/tested`, provider: "standard" });
  for (const type of ["b.none", "c.large"]) {
    await open(page, `webhooks/${id}`);
    await page.getByText("Change its type or data").click();
    await page.getByLabel("Type", { exact: true }).fill("a.small");
    await page.getByLabel("Type", { exact: true }).fill(type);
    await button(page, "Send test event").click();
    await see(page, "Delivered.");
    const sent = JSON.parse(receiver.requests.at(-1).body);
    assert.deepEqual([sent.type, sent.data.of], [type, examples[type]?.of]);
  }
}

async function typesCanBeTakenAndSent(page) {
  for (let n = 0; n < 20; n++) await api(`event-types/z.${n}`, { description: "More." }, "PUT");
  const { id } = await register("typed", { events: ["b.none"], provider: "standard" });
  await publish("typed", { id: "skipped", type: "a.small" });
  const firstType = page.locator("section", { hasText: "a.small" });
  await open(page, "event-types?merchantId=typed");
  assert.equal(await page.locator("main section").count(), 20);
  await link(page, "Next").waitFor();
  await button(firstType, "Subscribe").click();
  await see(page, "now takes that event type");
  assert.deepEqual((await api(`webhooks/${id}`)).events, ["b.none", "a.small"]);
  await open(page, "event-types?merchantId=typed");
  await button(firstType, "Send the example").click();
  await see(page, "Delivered.");
  assert.deepEqual(JSON.parse(receiver.requests.at(-1).body).data, { of: "small" });

  await open(page, "events/skipped?merchantId=typed");
  await button(page, "Send it now").click();
  await eventually("the skipped event", () => receiver.requests.at(-1).headers["webhook-id"] === "skipped");
}

async function slipsAreRefused(page) {
  await open(page, "alerts?merchantId=typed");
  await page.getByLabel("Mail addresses").fill("Dev <dev.shop.example>");
  await page.locator("main form[method=post] button.primary").click();
  assert.match(await alert(page), /dev\.shop\.example/);

  await open(page, "keys");
  await page.getByRole("textbox", { name: "Merchant" }).fill("typde");
  await button(page, "Create key").click();
  assert.match(await alert(page), /No such merchant/);
  assert.equal(await count("merchants?search=typde"), 0);
}

await inBrowser(async (page) => {
  await signIn(page, ADMIN_KEY);
  await aJobRunsOnlyWhatWasCounted(page);
  await aJobSaysWhatItLeavesOut(page);
  await aFormSavesOnlyWhatWasEdited(page);
  await aTestHasItsOwnTypesData(page);
  await typesCanBeTakenAndSent(page);
  await slipsAreRefused(page);
});
