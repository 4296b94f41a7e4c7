// The example platform, on another site than the portal's, and browsers that treat cookies in their own ways.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { fileURLToPath } from "node:url";

import { ADMIN_KEY, FLAGS, ORIGIN, require } from "./rig.mjs";

const { PLATFORM_PORT, CHROMIUM } = process.env;
export const PLATFORM = `http://localhost:${PLATFORM_PORT}/`;
/** Preferences as Chromium's settings page stores them. */
export const NO_THIRD_PARTY_COOKIES = { cookie_controls_mode: 1, block_third_party_cookies: true };
export const NO_COOKIES = { default_content_setting_values: { cookies: 2 } };

export async function besidePlatform(visit) {
  const env = { PAYHOOK_URL: ORIGIN, KEY: ADMIN_KEY, PORT: PLATFORM_PORT };
  const platform = spawn(process.execPath, [fileURLToPath(new URL("../../../examples/embed/server.mjs", import.meta.url))], { env });
  try {
    await once(platform.stdout, "data");
    await visit();
  } finally {
    platform.kill();
  }
}

/** Visits the platform's page and the portal in it. */
export async function withPreferences(preferences, visit) {
  const profile = mkdtempSync(`${tmpdir()}/payhook-profile-`);
  mkdirSync(`${profile}/Default`);
  writeFileSync(`${profile}/Default/Preferences`, JSON.stringify({ profile: preferences }));
  const options = { executablePath: CHROMIUM, args: FLAGS, ignoreHTTPSErrors: true };
  const context = await require("playwright-core").chromium.launchPersistentContext(profile, options);
  try {
    context.setDefaultTimeout(60_000);
    const [page, faults] = [await context.newPage(), []];
    page.on("pageerror", (error) => faults.push(error.message));
    await page.goto(PLATFORM);
    await visit(page, page.frames()[1]);
    assert.deepEqual(faults, []);
  } finally {
    await context.close();
    rmSync(profile, { recursive: true, maxRetries: 5 });
  }
}
