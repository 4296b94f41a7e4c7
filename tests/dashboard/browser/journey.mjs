// From signing in, through a new webhook and its failure, to the cause and a retry that works.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { createHmac } from "node:crypto";
import { promisify } from "node:util";

import { ORIGIN, api, button, copyWith, inBrowser, link, see, signIn, startReceiver } from "./rig.mjs";

const receiver = await startReceiver(() => [200, "OK"]);
const { key } = await api("keys", { role: "manage", merchantId: "shop" });

await inBrowser(async (page) => {
  await page.goto(`${ORIGIN}/dashboard`);
  await page.getByLabel("API key").fill("not-a-key-0123456789");
  await button(page, "Sign in").click();
  await see(page, "The key is unknown");
  await signIn(page, ` ${key} `);

  await link(page, "Create your first webhook").click();
  await page.getByLabel("URL", { exact: true }).fill("ftp://shop.example/");
  await page.locator("label", { hasText: /^cpay$/ }).click();
  assert.match(await page.locator(".about:visible").innerText(), /success[^]*9 attempts/);
  await button(page, "Create webhook").click();
  await page.getByRole("alert").waitFor();
  await page.getByLabel("URL", { exact: true }).fill(`${receiver.url}/hook`);
  await button(page, "Create webhook").click();
  await see(page, "Webhook created");
  const secret = await copyWith(page, "Copy secret");

  await button(page, "Send test event").click();
  assert.match(await page.locator("#test-outcome").innerText(), /CPay needs the body[^]*OK/);

  await link(page, "Deliveries").click();
  await api("events", { merchantId: "shop", id: "order-7", type: "order.paid", data: { note: "it's 支付宝 $HOME" } });
  // No reload: the log refreshes itself.
  await page.locator("tr", { hasText: "order-7" }).getByText("Retrying").click();
  assert.match(await page.locator("#cause").innerText(), /Answered 200, but CPay needs the body .?success/);
  assert.match(await page.locator(".timeline").innerText(), /5 more[^]*Attempt 2[^]*Due[^]*Attempt 1[^]*Failed/);
  assert.equal(await page.locator("#response-body").innerText(), "OK");

  const sent = receiver.requests.at(-1);
  assert.equal(await copyWith(page, "Copy body"), sent.body);
  assert.ok(!(await page.content()).includes(secret));
  const signed = (await copyWith(page, "Copy text")).replace("********", secret);
  const { sign } = JSON.parse(new URLSearchParams(sent.body).get("param"));
  assert.equal(createHmac("sha256", secret).update(signed).digest("hex"), sign);
  await promisify(execFile)("sh", ["-c", await copyWith(page, "Copy as curl")], { env: { PATH: process.env.PATH } });
  assert.notEqual(receiver.requests.at(-1), sent);
  assert.deepEqual(receiver.requests.at(-1), sent);

  receiver.answer = () => [200, "success"];
  await button(page, "Retry now").click();
  await page.locator(".titled .badge", { hasText: "Succeeded" }).waitFor();
  assert.equal(await page.locator("#cause").count(), 0);

  await button(page, "Sign out").click();
  await page.getByLabel("API key").waitFor();
});
