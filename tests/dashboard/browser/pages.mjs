// Opens every page on a day of made-up traffic: wide and narrow, light and dark. With SCREENSHOTS set to a folder, it
// saves a picture of each.

import assert from "node:assert/strict";
import { setTimeout as pause } from "node:timers/promises";

import { ADMIN_KEY, ORIGIN, api, axeFaults, button, eventually, inBrowser, moveClock, require, signIn, startReceiver } from "./rig.mjs";

const { SCREENSHOTS } = process.env;
const HOUR = 3_600_000;
// The theme changes only colours, so two looks check both themes and both widths.
const LOOKS = [["wide", 1280, "light"], ...(SCREENSHOTS ? [["wide", 1280, "dark"], ["narrow", 375, "light"]] : []), ["narrow", 375, "dark"]];

async function check(page, name) {
  await page.evaluate(require("axe-core").source);
  for (const [size, width, colorScheme] of LOOKS) {
    const where = `${name}-${size}-${colorScheme}`;
    await page.setViewportSize({ width, height: 860 });
    await page.emulateMedia({ colorScheme, reducedMotion: "reduce" });
    if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/${where}.png`, fullPage: name !== "docs", caret: "initial" });
    const faults = await axeFaults(page);
    if (await page.evaluate(() => document.documentElement.scrollWidth > innerWidth)) faults.push("scrolls sideways");
    found.push(...faults.map((fault) => `${where}: ${fault}`));
  }
}

async function tradeForADay() {
  let [hour, answered] = [0, 0];
  const receiver = await startReceiver(async ({ url }) => {
    const turn = answered++;
    await pause(15 + ((turn * 37) % (hour === 15 ? 400 : 60)));
    if (url.includes("orders")) return [200, hour > 20 ? '{"ok":true}' : "success"];
    return hour === 15 && turn % 3 === 0 ? [502, "<h1>Bad Gateway</h1>"] : [200, "success"];
  });
  const register = (merchantId, path, provider, events, description, retrySchedule) =>
    api("webhooks", { merchantId, url: receiver.url + path, provider, events, description, retrySchedule });
  const failing = await register("tea-house", "/cpay/orders", "cpay", ["order.*"], "Order fulfilment");
  await register("tea-house", "/hooks/payments", "sbtcpay", ["payment.*", "refund.created"], "Accounting", []);
  await register("book-shop", "/webhooks/pay", "standard", ["*"], "Storefront", []);
  for (; hour < 24; hour++) {
    await moveClock(hour * HOUR);
    const events = Array.from({ length: 24 + Math.round(16 * Math.sin(hour / 3.5)) }, (_, n) => ({
      merchantId: n % 4 === 3 ? "book-shop" : "tea-house",
      id: `evt_${(hour * 1000 + n + 7e9).toString(36)}`,
      type: n % 8 === 1 ? "order.paid" : "payment.succeeded",
      data: { orderId: `${hour}0${n}`, orderAmount: `${12 + n}.50`, currency: "USD", remark: "Улун, 250 g" },
    }));
    await api("events/batch", { events });
    await eventually("the hour's deliveries", async () => (await api("deliveries?status=pending")).data.length === 0);
  }
  return { failing, delivery: (await api("deliveries?status=retrying")).data.at(-1) };
}

const found = [];
await inBrowser(async (page) => {
  async function open(pages) {
    for (const [name, path] of Object.entries(pages)) {
      await page.goto(`${ORIGIN}/dashboard/${path}`);
      await check(page, name);
    }
  }
  await open({ "sign-in": "sign-in", docs: "../docs" });
  await signIn(page, ADMIN_KEY);
  await open({ "empty-overview": "", "empty-log": "deliveries", "not-found": "nowhere" });

  const { failing, delivery } = await tradeForADay();
  const example = { orderId: "1001", orderAmount: "12.50", currency: "USD" };
  for (const [name, description] of Object.entries({
    "order.paid": "An order has been paid in full.",
    "order.expired": "Nobody paid in time.",
    "payment.succeeded": "A payment has been captured.",
    "payment.failed": "A payment was declined.",
    "refund.created": "Money is on its way back.",
  })) {
    await api(`event-types/${name}`, { description, example, schema: { type: "object", required: ["orderId"] } }, "PUT");
  }
  await api("merchants/tea-house", { name: "Tea House" }, "PUT");
  await api("keys", { role: "publish", name: "Checkout service" });
  await api("keys", { role: "manage", merchantId: "tea-house", name: "Tea House backend" });
  await api("jobs", { action: "retry", since: "2020-01-01T00:00:00Z", errorKind: "dns" });
  await signIn(page, ADMIN_KEY);
  await open({ operator: "", merchants: "merchants", keys: "keys", jobs: "jobs", audit: "audit?limit=10", search: "search?q=tea" });
  await page.goto((await api("portal-links", { merchantId: "tea-house" })).url);
  await open({
    overview: "",
    webhooks: "webhooks",
    create: "webhooks/new",
    edit: `webhooks/${failing.id}/edit`,
    log: "deliveries?limit=10",
    delivery: `deliveries/${delivery.id}`,
    events: "events?limit=10",
    "event-types": "event-types",
    alerts: "alerts",
    recover: `webhooks/${failing.id}/recover`,
    event: `events/${delivery.eventId}`,
  });
  await page.goto(`${ORIGIN}/dashboard/webhooks/${failing.id}`);
  await button(page, "Send test event").click();
  await eventually("the outcome on a phone's screen", () => page.locator("#test-outcome").evaluate((it) => it.getBoundingClientRect().top >= 0 && it.getBoundingClientRect().top + 40 < innerHeight));
  await check(page, "webhook");
  const top = async (selector) => (await page.locator(selector).boundingBox()).y;
  assert.ok((await top("#secret")) < (await top("#activity")));
  await button(page, "Rotate").click();
  await check(page, "dialog");
  await page.goto(`${ORIGIN}/dashboard/deliveries`);
  assert.ok((await top("#log")) < 430, "filters fill the first screen of a phone");
  await page.getByText("Filters", { exact: true }).click();
  await page.getByLabel("Event type").waitFor();
});
assert.deepEqual(found, []);
