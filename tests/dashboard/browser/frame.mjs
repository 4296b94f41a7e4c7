// The example's page, on another site than the portal's, in browsers that refuse more and more cookies.

import assert from "node:assert/strict";

import { NO_COOKIES, NO_THIRD_PARTY_COOKIES, PLATFORM, besidePlatform, withPreferences } from "./platform.mjs";
import { api, axeFaults, button, eventually, link, require, see, startReceiver } from "./rig.mjs";

const { SCREENSHOTS } = process.env;
const receiver = await startReceiver(() => [200, "OK"]);
for (const name of ["refund.created", "refund.failed"]) await api(`event-types/${name}`, { description: "A refund.", example: { of: name } }, "PUT");

async function registerAndTest(portal, path) {
  await link(portal, "Webhooks").click();
  await portal.getByRole("link", { name: /^Create/ }).click();
  await portal.getByLabel("refund.*", { exact: true }).check();
  await portal.getByLabel("URL", { exact: true }).fill("ftp://shop.example/");
  await button(portal, "Create webhook").click();
  await portal.getByRole("alert").waitFor();
  await eventually("the focus on the wrong field", () => portal.evaluate(() => document.activeElement.name === "url"));
  await portal.getByLabel("URL", { exact: true }).fill(receiver.url + path);
  await button(portal, "Create webhook").click();
  await button(portal, "Copy secret").click();
  await button(portal, "Copied").waitFor();
  await portal.getByText("Change its type or data").click();
  await portal.getByLabel("Type", { exact: true }).fill("refund.failed");
  await button(portal, "Send test event").click();
  await see(portal, "Delivered. Your server answered 200.");
  assert.deepEqual(JSON.parse(receiver.requests.at(-1).body).data, { of: "refund.failed" });
  const [{ events, provider, id }] = (await api("webhooks")).data;
  assert.deepEqual([events, provider], [["refund.*"], "standard"]);
  assert.equal((await api(`audit?targetId=${id}`)).data[0].actor.user, "owner@shop.example");
  await link(portal, "Deliveries").click();
  await portal.getByRole("heading", { name: "Deliveries" }).waitFor();
  await api("events", { merchantId: "shop-1", id: `live${path.slice(1)}`, type: "refund.created", data: {} });
  await see(portal, `live${path.slice(1)}`);
  return id;
}

async function withPartitionedCookies(page, portal) {
  const id = await registerAndTest(portal, "/partitioned");
  assert.match(portal.url(), /\/dashboard\/as\/\w{16}\/deliveries$/);
  await portal.evaluate(() => (document.cookie = "plain=1; Secure; SameSite=None"));
  assert.equal(await portal.evaluate(() => document.cookie), "", "third-party cookies are not blocked");

  await link(portal, "Webhooks").click();
  await link(portal, "Create webhook").waitFor();
  await portal.evaluate(require("axe-core").source);
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/frame-${colorScheme}.png` });
    assert.deepEqual(await axeFaults(portal), []);
  }
  assert.ok(await portal.locator(".brand img").evaluate((logo) => logo.naturalWidth > 0));

  // The platform's page has the frame's cookies sent along, and even with the form's token it can forge nothing.
  const csrf = await portal.locator("[name=csrf]").first().inputValue();
  await page.evaluate(([action, token]) => {
    document.querySelector("iframe").contentWindow.location = "about:blank";
    document.body.insertAdjacentHTML("beforeend", `<iframe name="forged"></iframe><form method="post" target="forged" action="${action}"><input name="do" value="delete"><input name="csrf" value="${token}"></form>`);
    document.querySelector("form").submit();
  }, [`${portal.url()}/${id}`, csrf]);
  await see(page.frameLocator("[name=forged]"), "sent from another site");
  await api(`webhooks/${id}`);

  const refused = page.waitForEvent("console", (message) => message.text().includes("frame-ancestors"));
  await page.goto(PLATFORM.replace("localhost", "127.0.0.1"));
  await refused;
}

async function withNoCookies(page, portal) {
  await registerAndTest(portal, "/cookieless");
  const address = portal.url();
  assert.match(address, /\/dashboard\/in\/\w{64}\/deliveries$/);
  await Promise.all([page.waitForEvent("load"), link(portal, "Back to Acme Pay").click()]);
  assert.equal(page.url(), PLATFORM);
  await page.goto(address);
  await page.getByLabel("API key").waitFor();
}

await besidePlatform(async () => {
  await withPreferences(NO_THIRD_PARTY_COOKIES, withPartitionedCookies);
  await withPreferences(NO_COOKIES, withNoCookies);
});
