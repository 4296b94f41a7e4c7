// A page says what is so.

import assert from "node:assert/strict";

import { ADMIN_KEY, ORIGIN, api, button, inBrowser, link, moveClock, open, search, see, signIn, startReceiver, waitForCount } from "./rig.mjs";

const receiver = await startReceiver(({ url }) => [Number(url.slice(1, 4)) || 200, "OK"]);
const register = (merchantId, fields) => api("webhooks", { merchantId, url: receiver.url, events: ["*"], retrySchedule: [], ...fields });
const publish = (merchantId, fields) => api("events", { merchantId, type: "paid", data: { amount: 5 }, ...fields });
const shown = (page, selector = "main") => page.locator(selector).innerText();

async function searchFindsEveryMeaning(page) {
  await publish("by-id", { id: "7777" });
  await publish("by-order", { id: "ordered", references: ["7777", "1234"] });
  await api("merchants/by-order", { name: "Über Tee" }, "PUT");
  await waitForCount("events?reference=7777", 1);
  await search(page, "7777");
  assert.match(await shown(page), /by-order[^]*by-id/);
  await open(page, "events?merchantId=by-order");
  await search(page, "7777");
  assert.match(page.url(), /events\/ordered/);
  await open(page, "events");
  await search(page, "#1234");
  assert.match(page.url(), /events\/ordered/);
  await search(page, "über");
  assert.match(await shown(page, "tbody"), /Über Tee/);
}

async function theOverviewKeepsToItsMode(page) {
  await register("modes", { url: `${receiver.url}/500/sandbox`, mode: "test", retrySchedule: [0, 0, 0, 0, 0] });
  await register("modes", { mode: "live" });
  await publish("modes", { livemode: false });
  await waitForCount("webhooks?failing=true", 1);
  await api("sending", { paused: true }, "PUT");
  await publish("modes");
  await open(page, "?merchantId=modes");
  await link(page, "Test").click();
  await see(page.locator("section", { hasText: "Failing webhooks" }), "sandbox");
  await link(page, "Live").click();
  await see(page, "No webhook is failing");
  assert.doesNotMatch(await shown(page), /None is due now/);
  await button(page, "Auto-refresh").waitFor();
  await api("sending", { paused: false }, "PUT");
}

async function theSecretThatSignsIsNamed(page) {
  const { id, secret } = await register("rotating");
  await open(page, `webhooks/${id}`);
  for (let turn = 0; turn < 2; turn++) {
    await button(page, "Rotate").click();
    const choices = await page.locator("[name=overlapSeconds] option").allInnerTexts();
    assert.equal(choices.filter((choice) => /not at all/i.test(choice)).length, 1);
    await page.locator("[name=overlapSeconds]").selectOption("3600");
    await Promise.all([page.waitForEvent("load"), button(page, "Rotate secret").click()]);
  }
  assert.ok((await shown(page, "#signs-when")).includes(`ends in ${secret.replace(/=+$/, "").slice(-4)} alone signs now`));
}

async function aFilterIsTried(page) {
  const { id } = await register("filtered");
  await publish("filtered");
  await open(page, `webhooks/${id}/edit`);
  await page.getByLabel("Filter", { exact: true }).fill('{"object.amount": 5}');
  await button(page, "Save changes").click();
  await see(page, "The filter matches 0 of 1 recent events");
}

async function anUnsignedTestSaysSo(page) {
  const { id } = await register("wallet", { provider: "qiwi", url: `${receiver.url}/401` });
  await open(page, `webhooks/${id}`);
  assert.match(await shown(page, "#unsigned"), /sends no signature/);
  await button(page, "Send test event").click();
  await see(page.locator("#test-outcome"), "This request had no signature");
}

async function aDeliveryAdmitsWhatItLacks(page) {
  const issuer = await startReceiver(() => [200, '{"access_token": "t"}']);
  await register("erasing", { provider: "standard", auth: { type: "oauth2", tokenUrl: issuer.url, clientId: "c", clientSecret: "s" } });
  const { id, deliveries } = await publish("erasing");
  await waitForCount("deliveries?merchantId=erasing&status=succeeded", 1);
  await moveClock(600_000);
  await open(page, `deliveries/${deliveries[0].id}`);
  assert.match(await shown(page, "#curl-caveats"), /timestamp has expired[^]*lacks the OAuth2 token/);

  await link(page, id).click();
  await button(page, "Erase data").click();
  await button(page, "Erase for good").click();
  await see(page, "have been erased");
  await open(page, `deliveries/${deliveries[0].id}`);
  await page.locator("#erased").waitFor();
  assert.equal(await page.getByRole("button", { name: /Send again|Retry/ }).count(), 0);
  await open(page, "events?merchantId=erasing");
  assert.match(await shown(page, "tbody"), /erased/i);
}

async function listsOfferWhatThereIs(page) {
  await api("keys", { role: "read", name: "Desk" });
  await open(page, "audit");
  await page.getByLabel("Action").selectOption("key.created");
  await button(page, "Filter").click();
  await page.waitForURL(/action=key.created/);
  assert.equal(await page.locator("tbody tr").count(), 1);
  assert.match(await page.getByLabel("By key").innerText(), /Desk/);

  for (let twin = 0; twin < 2; twin++) await register("twins");
  await open(page, "webhooks?merchantId=twins");
  assert.equal(new Set(await page.locator("td.lead").allInnerTexts()).size, 2);

  await page.goto(`${ORIGIN}/docs`);
  const receiving = await shown(page, "#receiving");
  assert.ok(["Webhook-Id", "signature", "qiwi"].every((word) => receiving.includes(word)) && !receiving.includes("bidali"), receiving);
  const terms = (await page.locator("dt code").allTextContents()).join(" ");
  assert.ok(["secret", "tokenUrl", "hookType"].every((name) => terms.includes(name)), terms);
}

await inBrowser(async (page) => {
  await signIn(page, ADMIN_KEY);
  await searchFindsEveryMeaning(page);
  await theOverviewKeepsToItsMode(page);
  await theSecretThatSignsIsNamed(page);
  await aFilterIsTried(page);
  await anUnsignedTestSaysSo(page);
  await aDeliveryAdmitsWhatItLacks(page);
  await listsOfferWhatThereIs(page);
});
