// Staff sign in through an identity provider.

import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";

import { startIdentityProvider } from "../../interop/identity_provider.mjs";
import { api, inBrowser, link, open, ORIGIN, see } from "./rig.mjs";

const { ISSUER_PORT } = process.env;
const provider = await startIdentityProvider(Number(ISSUER_PORT), `${ORIGIN}/dashboard/sign-in/oidc/return`);
const person = { name: "Test Person", email: "staff@pay.example" };

await inBrowser(async (page) => {
  async function signInAs(groups, tamper) {
    Object.assign(provider, { person: { ...person, groups }, tamper });
    await page.context().clearCookies();
    await open(page, "sign-in?next=/dashboard/events");
    await link(page, "Sign in with your work account").click();
  }
  const isIn = () => page.getByRole("heading", { name: "Events", exact: true }).waitFor();
  const statusOf = async (path) => (await open(page, path)).status();

  await signInAs(["everyone", "payments"]);
  await isIn();
  assert.equal(await statusOf("keys"), 200);
  const [record] = (await api("audit?action=staff.signed_in")).data;
  assert.equal(record.actor.user, "Test Person (staff@pay.example)");

  await provider.rotateKeys();
  await signInAs(["helpdesk"], {});
  await isIn();
  assert.equal(await statusOf("keys"), 403);

  const refusals = [
    [["everyone"], undefined, "is in no group"],
    [["payments"], { nonce: "another" }, "nonce"],
    [["payments"], { iss: "http://127.0.0.1:1" }, "issuer"],
    [["payments"], { aud: "another-client" }, "audience"],
    [["payments"], { exp: 1 }, "Expired"],
    [["payments"], { signWith: generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey }, "Signature"],
  ];
  for (const [groups, tamper, cause] of refusals) {
    await signInAs(groups, tamper);
    await see(page, cause);
    await open(page, "events");
    await page.getByLabel("API key").waitFor();
  }

  provider.tamper = undefined;
  const begun = await page.request.get(`${ORIGIN}/dashboard/sign-in/oidc`, { maxRedirects: 0 });
  await page.goto(begun.headers().location.replace(/state=[^&]*/, "state=another"));
  await see(page, "not begun in this browser");
  assert.equal((await api("audit?action=staff.signed_in")).data.length, 2);
}, `http://127.0.0.1:${ISSUER_PORT}/`);
