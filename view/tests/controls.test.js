// Moving through the sample, by every means and on every kind of screen.
"use strict";

const assert = require("node:assert/strict");
const fs = require("node:fs");
const { test } = require("node:test");
const zlib = require("node:zlib");
const { ALLOCATORS, file, follow, open, view } = require("./harness.js");

const html = view({});

test("buttons, keys, the slider and the script all move to a step, which the address links to", async (t) => {
  const page = await open(t, html);
  const marked = async () => Number(await page.textContent("#script [aria-current] i"));
  const last = (await page.locator("#script li").count()) - 1;
  /** @type {[() => Promise<unknown>, number][]} */
  const moves = [
    [() => page.keyboard.press("ArrowLeft"), 0],
    [() => page.click("#next"), 1],
    [() => page.keyboard.press("ArrowRight"), 2],
    [() => page.click("#end"), last],
    [() => page.keyboard.press("ArrowRight"), last],
    [() => page.click("#back"), last - 1],
    [() => page.keyboard.press("Home"), 0],
    [() => page.locator("#slider").fill("9"), 9],
    [() => page.locator("#slider").press("ArrowLeft"), 8],
    [() => page.getByRole("button", { name: "free inode 4" }).click(), 5],
  ];
  for (const [move, step] of moves) {
    await move();
    assert.equal(await marked(), step, String(move));
  }
  await page.selectOption("#beside", "slub");
  await page.waitForURL(/#step=5&beside=slub$/);
  await page.reload();
  assert.equal(await marked(), 5);
  assert.equal(await page.textContent("#current"), "free inode 4");
  assert.equal(await page.locator(".pane").count(), 2);
  await follow(page, "step=999&allocator=nonsense&cache=nonsense");
  assert.equal(await marked(), last);
  assert.equal(await page.getAttribute(".pane", "data-allocator"), ALLOCATORS[0]);
});

test("every step of every allocator is drawn, with its legend", async (t) => {
  const page = await open(t, html);
  const steps = await page.locator("#script li").count();
  for (const allocator of ALLOCATORS) {
    for (let step = 0; step < steps; step++) {
      await follow(page, `step=${step}&allocator=${allocator}`);
      assert.equal(await page.locator(`.pane[data-allocator=${allocator}] .band`).count(), 4);
      assert.doesNotMatch((await page.textContent("#stage")) ?? "", /undefined|NaN|null|Error:|Stopped/);
    }
    assert.match((await page.textContent(".report")) ?? "", /^BUG buffer: redzone-overwritten\n.*found=0x41/);
  }
  assert.match((await page.textContent("#legend")) ?? "", /in use.*changed by this step/);
});

test("the sample shows a block of buddy's split, and merged again", async (t) => {
  const page = await open(t, html);
  const said = [];
  for (let step = 15; step <= 19; step++) {
    await follow(page, `step=${step}`);
    said.push(await page.textContent(".said"));
  }
  assert.match(said.join(), /split.*merged/s);
});

test("a stock that the page has no name for is drawn at its level", async (t) => {
  const renamed = fs.readFileSync(html(), "utf8").replace(/(?<=id="film">)[^<]+/, (packed) => {
    const film = zlib.gunzipSync(Buffer.from(packed, "base64")).toString();
    const other = film.replaceAll("parked=node0-shared", "parked=node0-loft").replaceAll("=cpu1", "=cpu0-pocket");
    return zlib.gzipSync(other).toString("base64");
  });
  const page = await open(t, () => file("renamed.html", renamed), "step=6&allocator=slab");
  assert.equal(await page.locator(".stock:has-text('cpu0 pocket') .cell.cpu").count(), 12);
  await follow(page, "step=11&allocator=slab");
  assert.equal(await page.locator(".stock:has-text('node 0 loft') .cell.node").count(), 12);
});

test("a command that one allocator lacks is marked there, and the rest goes on", async (t) => {
  const page = await open(t, html, "step=8&allocator=slab&beside=slob");
  assert.deepEqual(await page.locator(".pane:has(.lacks)").evaluateAll((all) => all.map((e) => e.dataset.allocator)), [
    "slob",
  ]);
  assert.equal(await page.textContent("#script [aria-current] small"), "n/a");
  await page.click("#next");
  await page.click("#next");
  assert.match((await page.textContent("[data-allocator=slob] .said")) ?? "", /allocated=30/);
});

test("the keyboard reaches each object, and then goes back to the steps", async (t) => {
  const page = await open(t, html, "step=2");
  await page.focus("#slider");
  // The script can be scrolled, and so is a stop on the way.
  for (let stops = 0; stops < 3 && (await page.locator(".strip:focus").count()) === 0; stops++) {
    await page.keyboard.press("Tab");
  }
  const first = await page.textContent("#tip");
  await page.keyboard.press("ArrowRight");
  assert.match((await page.textContent("#tip")) ?? "", /state=free parked=cpu0/);
  assert.notEqual(await page.textContent("#tip"), first);
  assert.equal(await page.locator(".pointed").count(), 2, "in its stock, and in its slab");
  await page.keyboard.press("Escape");
  await page.keyboard.press("ArrowRight");
  assert.equal(await page.textContent("#script [aria-current] i"), "3");
});

test("objects fly to their new place, unless the reader wants no motion", async (t) => {
  for (const reducedMotion of /** @type {const} */ (["no-preference", "reduce"])) {
    const page = await open(t, html, "step=4", { reducedMotion });
    const flying = await page.evaluate(() => {
      document.getElementById("next")?.click();
      return document.getAnimations().length;
    });
    assert.equal(flying, reducedMotion === "reduce" ? 0 : 4);
  }
});

test("a phone needs no sideways scrolling, and a tap tells what an object is", async (t) => {
  const page = await open(t, html, "", { viewport: { width: 360, height: 740 }, hasTouch: true, isMobile: true });
  for (const link of ["step=23&beside=slob", "step=11&beside=slub"]) {
    await follow(page, link);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  }
  await page.locator(".pane .cell.live").first().tap();
  assert.match((await page.textContent("#tip:visible")) ?? "", /state=live/);
});

test("the theme follows the system unless one is chosen", async (t) => {
  const page = await open(t, html, "", { colorScheme: "dark" });
  const red = () => page.evaluate(() => Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)));
  assert((await red()) < 64);
  await page.selectOption("#theme", "light");
  assert((await red()) > 192);
});
