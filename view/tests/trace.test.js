// The page of a replay.
"use strict";

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { ALLOCATORS, file, open, view } = require("./harness.js");

const ODD = `<img/src=x>"\\&`;

// 1,024 objects of 1 KiB are allocated, and then all but one are freed.
const pointers = Array.from(
  { length: 1024 },
  (_, n) => `ptr=ffff${(0x100000 + n * 1024).toString(16).padStart(12, "0")}`,
);
const events = [
  ...pointers.map(
    (ptr) => `kmem_cache_alloc: call_site=f+0x1/0x2 ${ptr} bytes_req=1024 bytes_alloc=1024 gfp_flags=GFP_KERNEL`,
  ),
  ...pointers.slice(1).map((ptr) => `kmem_cache_free: call_site=f+0x1/0x2 ${ptr} name=${ODD}`),
];
const html = view({
  TRACE: file("trace.txt", events.map((event) => `  sh-1  [000] .....  1.000000: ${event}\n`).join("")),
});

test("each allocator has a line, and at each moment its parts and its worst caches", async (t) => {
  const page = await open(t, html);
  assert.equal(await page.locator(".chart polyline").count(), ALLOCATORS.length);
  assert.equal(await page.textContent("#current"), "after 2,047 events");
  const asked = () => page.locator(".made-of tr:first-child td:nth-child(2)").allTextContents();
  assert.deepEqual(
    await asked(),
    ALLOCATORS.map(() => "1 KiB"),
  );
  assert((await page.textContent("[data-allocator=slab] .waste th"))?.includes(ODD));
  assert.equal(await page.locator("img").count(), 0);

  // The allocators' peaks are moments too, and come before the middle.
  await page.locator("#slider").fill("50");
  for (let tries = 0; (await page.textContent("#current")) !== "after 1,023 events"; tries++) {
    assert(tries < 9);
    await page.keyboard.press("ArrowRight");
  }
  assert.deepEqual(
    await asked(),
    ALLOCATORS.map(() => "1023 KiB"),
  );
  assert.match((await page.textContent("[data-allocator=slab] .held")) ?? "", /^1\.\d+ MiB, its peak$/);
  for (const allocator of ALLOCATORS) {
    const percents = await page.locator(`[data-allocator=${allocator}] .made-of td:last-child`).allTextContents();
    assert(Math.abs(percents.reduce((total, text) => total + Number.parseInt(text), 0) - 100) <= 2);
  }
});

test("a click on the chart goes to that moment, on a phone too", async (t) => {
  const page = await open(t, html, "", { viewport: { width: 360, height: 740 } });
  await page.locator(".chart > svg").click({ position: { x: 10, y: 50 } });
  assert.equal(await page.textContent("#current"), "after 0 events");
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  assert.equal(await page.locator("select:visible").count(), 1, "a replay has only the theme to choose");
});
