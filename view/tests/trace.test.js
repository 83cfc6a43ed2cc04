// The page of a replay.
"use strict";

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { ALLOCATORS, LAPTOP, PHONE, file, follow, illegible, make, open, view } = require("./harness.js");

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
  assert(await page.isHidden("#cache"), "a replay has no cache to choose");
});

// Memory only grows here, so that every line ends near the chart's top, as a boot's do. Event N comes
// N - 1 milliseconds after the first. Every fifth frees nothing, and every seventh uses a pointer again.
const EVENTS = 5000;
const growth = Array.from({ length: EVENTS }, (_, n) => {
  const ptr = `ptr=ffff${(0x100000 + (n % 7 === 6 ? n - 1 : n) * 4096).toString(16).padStart(12, "0")}`;
  const alloc = `kmalloc: call_site=f+0x1/0x2 ${ptr} bytes_req=4096 bytes_alloc=4096 gfp_flags=GFP_KERNEL`;
  const event = n % 5 === 4 ? "kfree: call_site=f+0x1/0x2 ptr=(null)" : alloc;
  return `  sh-1  [000] .....  ${(1 + n / 1000).toFixed(6)}: ${event}\n`;
});
const GROWING = {
  TRACE: file("growing.txt", ["CPU:0 [LOST 3 EVENTS]\n", ...growth].join("")),
  APPEND: "quiet slab_nomerge",
  SMP: "2",
};
const AGAINST = "slub_min_order=6 slub_max_order=6";
const growing = view({ ...GROWING, AGAINST });

/** @param {import("playwright-core").Page} page */
const cardNames = (page) => page.locator(".card h2").allTextContents();

test("the chart's labels are all there and legible, however the lines end", async (t) => {
  for (const viewport of [LAPTOP, PHONE]) {
    const page = await open(t, growing, "", { viewport });
    for (const link of ["beside=all", "allocator=sheaves&beside=against"]) {
      await follow(page, link);
      assert.deepEqual(await illegible(page, ".chart > svg"), []);
      assert.equal(await page.locator(".chart .label").count(), (await cardNames(page)).length + 1);
    }
  }
});

test("the replay's settings and warnings are on the page, however quiet the kernel", async (t) => {
  const page = await open(t, growing);
  const text = await page.innerText("body");
  assert.match(text, /SMP=2.*APPEND=quiet slab_nomerge.*AGAINST=slub_min_order=6/s);
  assert.equal(text.match(/3 events were lost/g)?.length, 1);
});

test("AGAINST puts both runs side by side, and opens with an allocator that it changes", async (t) => {
  const page = await open(t, growing, "", { viewport: LAPTOP });
  assert.deepEqual(await cardNames(page), ["SLUB", `SLUB with ${AGAINST}`]);
  const [without, withIt] = await page
    .locator(".card")
    .evaluateAll((all) => all.map((card) => card.getBoundingClientRect().top));
  assert.equal(without, withIt);
  assert.match((await page.textContent(".card + .card tr:has-text('slabs_made')")) ?? "", /−[\d.]+%/);
  await page.selectOption("#allocator", "slob");
  assert.deepEqual(await cardNames(page), ["SLOB", `SLOB with ${AGAINST}`]);
  assert.equal(await page.locator(".card mark").count(), 0);

  // Each run has a moment at its own peak. The other must not pass an earlier one off as that.
  await page.selectOption("#allocator", "slub");
  await page.click(".card + .card button");
  assert.match((await page.textContent(".card + .card .held")) ?? "", /B, its peak$/);
  assert.match((await page.textContent(".card .held")) ?? "", /as after [\d,]+ events/);
});

test("Beside chooses the allocators to compare, and their peaks are marked", async (t) => {
  const page = await open(t, html);
  assert.equal(await page.locator(".chart .peak").count(), ALLOCATORS.length);
  await page.selectOption("#allocator", "slob");
  await page.selectOption("#beside", "slab");
  await page.waitForURL(/allocator=slob&beside=slab/);
  await page.reload();
  await page.waitForSelector(".card");
  assert.deepEqual(await cardNames(page), ["SLOB", "SLAB"]);
  assert.equal(await page.locator(".chart polyline").count(), 2);
  for (const way of [".chart .peak", ".card button"]) {
    await page.click("#first");
    await page.locator(way).nth(1).click();
    assert.match((await page.textContent("[data-allocator=slab] .held")) ?? "", /its peak$/);
  }
});

test("a step leaves the page where it was scrolled to", async (t) => {
  for (const viewport of [{ ...LAPTOP, height: 600 }, PHONE]) {
    const page = await open(t, html, "step=60", { viewport });
    const top = () => page.locator(".chart").evaluate((chart) => Math.round(chart.getBoundingClientRect().top));
    await page
      .locator(".card")
      .last()
      .evaluate((card) => card.scrollIntoView({ block: "end" }));
    const scrolled = await top();
    assert(scrolled < 0);
    for (const key of ["ArrowRight", "ArrowLeft"]) {
      await page.keyboard.press(key);
      await page.evaluate(() => new Promise(requestAnimationFrame));
      assert.equal(await top(), scrolled);
    }
  }
});

test("the figures are those of make replay", async (t) => {
  const { stdout } = make("replay", { ...GROWING, APPEND: `${GROWING.APPEND} ${AGAINST}` });
  const page = await open(t, growing);
  assert((await page.innerText("body")).includes(stdout.match(/^events=.*\d/m)?.[0] ?? "no counts"));
  for (const allocator of ALLOCATORS) {
    await follow(page, `allocator=${allocator}`);
    const said = stdout.match(new RegExp(`^allocator=${allocator} .*\\d`, "m"))?.[0].split(" ") ?? [];
    const shown = await page
      .locator(".card + .card .figures tr")
      .evaluateAll((rows) => rows.map((row) => `${row.children[0].textContent}=${row.children[1].textContent}`));
    assert.deepEqual(
      shown,
      said.slice(1).filter((word) => !word.includes("_bytes=")),
    );
  }
});

test("every moment counts events as make replay does, and has its own event's time", async (t) => {
  const page = await open(t, growing);
  assert.equal(await page.textContent("#current"), "after 5,000 events, 4.999000 s");
  const last = Number(await page.getAttribute("#slider", "max"));
  for (let step = 1; step <= last; step += 7) {
    await follow(page, `step=${step}`);
    const [events, seconds] = ((await page.textContent("#current")) ?? "").replaceAll(",", "").match(/[\d.]+/g) ?? [];
    assert.equal(seconds, ((Number(events) - 1) / 1000).toFixed(6));
  }
});
