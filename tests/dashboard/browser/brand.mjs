// A wide logo, a dark one and a fixed theme. The server has either the name beside its logo, or the logo alone and dark.

import assert from "node:assert/strict";

import { api, inBrowser } from "./rig.mjs";

await inBrowser(async (page) => {
  await page.goto((await api("portal-links", { merchantId: "shop" })).url);
  const [brand, logo] = [page.locator(".brand"), page.locator(".brand img")];
  for (const width of [1280, 375]) {
    await page.setViewportSize({ width, height: 860 });
    assert.ok((await brand.boundingBox()).height < 70, "the name breaks over many lines");
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  }
  const look = async (colorScheme) => {
    await page.emulateMedia({ colorScheme });
    await page.reload();
    const background = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    return { isDark: Number(background.match(/\d+/)[0]) < 100, logoWidth: await logo.evaluate((image) => image.naturalWidth) };
  };
  const [light, dark] = [{ isDark: false, logoWidth: 400 }, { isDark: true, logoWidth: 401 }];
  if ((await logo.getAttribute("alt")) === "") {
    assert.equal(await brand.innerText(), "Acme Payments");
    assert.deepEqual([await look("light"), await look("dark")], [light, dark]);
  } else {
    assert.equal((await brand.innerText()).trim(), "");
    assert.deepEqual([await look("light"), await look("dark")], [dark, dark]);
  }
});
