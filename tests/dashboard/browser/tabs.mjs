// Every tab and frame keeps its own merchant, role and mode, whatever the browser does with cookies.

import assert from "node:assert/strict";

import { NO_COOKIES, NO_THIRD_PARTY_COOKIES, PLATFORM, besidePlatform, withPreferences } from "./platform.mjs";
import { api, button, link, moveClock, see, startReceiver } from "./rig.mjs";

const receiver = await startReceiver(() => [200, "OK"]);
const portalLink = async (fields) => (await api("portal-links", { returnUrl: PLATFORM, ...fields })).url;
const webhook = await api("webhooks", { merchantId: "a", url: `${receiver.url}/first`, events: ["*"], mode: "live" });
await api("webhooks", { merchantId: "a", url: `${receiver.url}/sandbox`, events: ["*"], mode: "test" });
await api("webhooks", { merchantId: "b", url: receiver.url, events: ["*"] });
const account = (page) => page.locator(".account p").innerText();
let published = 0;

async function tabsKeepApart(page, portal) {
  async function openTab(fields) {
    const tab = await page.context().newPage();
    await tab.goto(await portalLink(fields));
    await link(tab, "Deliveries").click();
    await tab.getByRole("heading", { name: "Deliveries", exact: true }).waitFor();
    return tab;
  }
  const [tester, reader] = [await openTab({ merchantId: "a", mode: "test" }), await openTab({ merchantId: "a", role: "read" })];
  const [watcher, maker] = [await openTab({ merchantId: "a" }), await openTab({ merchantId: "a" })];
  await link(maker, "Webhooks").click();
  await link(maker, "Create webhook").click();
  await maker.getByLabel("URL", { exact: true }).fill(`${receiver.url}/made`);
  await openTab({ merchantId: "a" });
  await openTab({ merchantId: "b" });

  await button(maker, "Create webhook").click();
  await see(maker, "Webhook created");
  const [made] = (await api("webhooks?url=made")).data;
  assert.equal(made.merchantId, "a");
  await api(`webhooks/${made.id}`, undefined, "DELETE");

  const round = ++published;
  for (const [merchantId, id, livemode] of [["b", "of-b", true], ["a", "live-of-a", true], ["a", "test-of-a", false]]) {
    await api("events", { merchantId, id: `${id}-${round}`, livemode, type: "paid", data: {} });
  }
  // With no click: the log refreshes itself.
  for (const [tab, hidden] of [[watcher, /of-b/], [tester, /of-b|live-of-a/]]) {
    await tab.bringToFront();
    await see(tab, `test-of-a-${round}`);
    assert.doesNotMatch(await tab.locator("main").innerText(), hidden);
  }
  await link(reader, "Webhooks").click();
  await reader.getByRole("link", { name: /first/ }).click();
  await see(reader, "The role read can only look");
  await reader.evaluate(() => (location.search = "?secret=shown"));
  await see(reader, "Not allowed");
  assert.ok(!(await reader.content()).includes(webhook.secret));
  assert.equal(await link(reader, "Back to Acme Pay").getAttribute("href"), PLATFORM);

  for (const [from, owner] of [[portal, /^shop-1/], [reader, /^a\s+Role: read/]]) {
    await (from.page?.() ?? from).bringToFront();
    const [opened] = await Promise.all([page.context().waitForEvent("page"), link(from, "Events").click({ modifiers: ["Control"] })]);
    await opened.getByRole("heading", { name: "Events", exact: true }).waitFor();
    assert.match(await account(opened), owner);
  }
  return watcher;
}

await besidePlatform(async () => {
  await withPreferences(NO_COOKIES, tabsKeepApart);
  await withPreferences(NO_THIRD_PARTY_COOKIES, async (page, portal) => {
    const tab = await tabsKeepApart(page, portal);
    const late = await portalLink({ merchantId: "a" });
    await moveClock(13 * 3_600_000);
    await tab.reload();
    await see(tab, "Your session has ended");
    assert.equal(await link(tab, "Back to Acme Pay").getAttribute("href"), PLATFORM);
    await tab.goto(late);
    await see(tab, "This link has expired");
    await link(tab, "Back to Acme Pay").click();
    await tab.waitForURL(PLATFORM);
  });
});
