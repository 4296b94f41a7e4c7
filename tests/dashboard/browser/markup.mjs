// Markup in everything that a merchant, publisher or receiver can write shows as the text it is.

import assert from "node:assert/strict";

import { ADMIN_KEY, ORIGIN, api, button, eventually, inBrowser, signIn, startReceiver } from "./rig.mjs";

const markup = (name) => `'"></textarea></title></pre><img/class=injected/src=x/onerror=alert(1)><u>${name}`;
const merchantId = markup("merchant");
const receiver = await startReceiver(() => [500, `<script>alert(1)</script>${markup("response")}`]);
const webhook = await api("webhooks", {
  merchantId,
  url: `${receiver.url}/'&lt;?${markup("url")}`,
  description: markup("description"),
  events: [markup("type")],
  filter: { [markup("filter")]: { exists: false } },
  retrySchedule: [],
});
const data = { [markup("name")]: markup("payload") };
const event = await api("events", { merchantId, id: markup("id"), type: markup("type"), orderingKey: markup("key"), data });
const delivery = `deliveries/${event.deliveries[0].id}`;
await api("keys", { role: "read", merchantId, name: markup("keyname") });
await eventually("the failure", async () => (await api(delivery)).status === "failed");

await inBrowser(async (page) => {
  async function expectAsText(...texts) {
    assert.equal(await page.locator("img[class], u, script:not([src])").count(), 0, page.url());
    const shown = await page.evaluate(() =>
      [document.body.textContent, ...[...document.querySelectorAll("input")].map((input) => input.value)].join());
    for (const text of texts) assert.ok(shown.includes(text), `${page.url()} lacks ${text}`);
  }
  const inJson = (name) => JSON.stringify(markup(name));
  const typed = encodeURIComponent(markup("typed"));
  await signIn(page, ADMIN_KEY);
  for (const [path, ...texts] of [
    ["", merchantId, markup("type"), "/'&lt;"],
    ["webhooks", markup("description"), markup("type"), merchantId],
    [`webhooks/${webhook.id}`, markup("description"), webhook.url, inJson("filter")],
    [`webhooks/${webhook.id}/edit`, markup("description"), webhook.url, inJson("filter")],
    ["deliveries", markup("id"), markup("type")],
    [`deliveries?eventId=${typed}&merchantId=${typed}`, markup("typed")],
    [`deliveries?status=${typed}`],
    [delivery, markup("response"), inJson("payload"), markup("id"), webhook.url],
    ["events", markup("id"), markup("type")],
    [`search?q=${encodeURIComponent(event.id)}`, inJson("name"), inJson("payload"), markup("key")],
    [`search?q=${typed}`, markup("typed")],
    ["audit", markup("description"), markup("keyname")],
    [`webhooks?url=${typed}`, markup("typed")],
    ["merchants", merchantId],
    ["keys", markup("keyname")],
    [`sign-in?next=/dashboard/${typed}`, markup("typed")],
  ]) {
    await page.goto(`${ORIGIN}/dashboard/${path}`);
    await expectAsText(...texts);
  }
  await page.goto(`${ORIGIN}/dashboard/webhooks/${webhook.id}`);
  await button(page, "Send test event").click();
  await page.locator("#test-outcome").waitFor();
  await expectAsText(markup("response"));
});
