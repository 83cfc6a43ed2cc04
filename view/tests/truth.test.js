// The picture says what the kernel's own commands say.
"use strict";

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { ALLOCATORS, file, follow, open, view } = require("./harness.js");

const ODD = `</script><img/src=x>"'\\&$'é`;
const COMMANDS = [
  "create a 200 nomerge",
  "alloc a 70",
  "whatis $",
  "free a 10 cpu=1",
  "whatis $",
  "free a 9 every=3 cpu=2",
  "shrink a",
  "whatis $",
  "create checked 64 debug=FZU",
  "alloc checked 2",
  "whatis $",
  "poke $+64 1",
  "kfree $",
  "whatis $",
  "alloc_pages 7",
  "buddyinfo",
  "kmalloc 1000",
  "kfree 8",
  `create ${ODD} 8 nomerge`,
  `alloc ${ODD} 3`,
  "create b 4000",
  "create twin 4000",
  "alloc twin 1",
  "destroy a",
  "crash panic",
  "meminfo",
];
const html = view({ SCRIPT: file("<b>.txt", `# <i>note</i>\n${COMMANDS.join("\n")}`), NUMA: "2" });

/** @param {string} command */
const stepOf = (command) => COMMANDS.indexOf(command) + 1;

test("pointing at an object tells what whatis does", async (t) => {
  const page = await open(t, html);
  for (const allocator of ALLOCATORS) {
    for (const step of COMMANDS.flatMap((command, n) => (command === "whatis $" ? n + 1 : []))) {
      await follow(page, `step=${step}&allocator=${allocator}`);
      const said = (await page.textContent(".output")) ?? "";
      const drawn = page.locator(".slab .cell:text-is('$'), .slab .cell.set-aside");
      if (said.includes("kind=page")) {
        assert.equal(await drawn.count(), 0, "its slab has gone back to buddy");
        continue;
      }
      await drawn.hover();
      assert.equal(await page.textContent("#tip"), said, `${allocator} ${step}`);
    }
  }
});

test("the slabs have each object in use once, and a step marks what it changed", async (t) => {
  const page = await open(t, html);
  for (const allocator of ALLOCATORS.filter((allocator) => allocator !== "slob")) {
    for (const [command, live] of Object.entries({ "alloc a 70": 70, "free a 10 cpu=1": 60, "shrink a": 51 })) {
      await follow(page, `step=${stepOf(command)}&allocator=${allocator}`);
      assert.equal(await page.locator(".slab .cell.live").count(), live, `${allocator}: ${command}`);
      assert.match((await page.textContent(".pane h2 small")) ?? "", new RegExp(`^${live} in use`));
    }
    await follow(page, `step=${stepOf("free a 10 cpu=1")}&allocator=${allocator}`);
    assert.equal(await page.locator(".slab .changed").count(), 10, allocator);
    assert.match((await page.textContent(".sentence")) ?? "", /^free/);
    await page.click("#next");
    assert.equal(await page.locator(".pane .changed, .pane mark").count(), 0, "looking changes nothing");
  }
});

test("buddy's lists are those of buddyinfo", async (t) => {
  const page = await open(t, html);
  for (const allocator of ALLOCATORS) {
    await follow(page, `step=${stepOf("alloc_pages 7")}&allocator=${allocator}`);
    assert((await page.locator(".buddy mark").count()) > 0);
    await page.click("#next");
    const lines = ((await page.textContent(".output")) ?? "").split("\n");
    const counts = lines.flatMap((line) => line.trim().split(/\s+/).slice(4));
    assert.equal(counts.length, 22);
    assert.deepEqual(await page.locator(".buddy .zone b").allTextContents(), counts);
  }
});

test("the picture follows the script to a kmalloc class, through an alias, and stays on a chosen cache", async (t) => {
  const page = await open(t, html, `step=${stepOf("kmalloc 1000")}&allocator=slub&beside=slob`);
  assert.deepEqual(await page.locator(".pane h2 code").allTextContents(), ["kmalloc-1k", "kmalloc"]);
  await follow(page, `step=${stepOf("kfree 8")}&allocator=slab`);
  assert.equal(await page.textContent(".pane h2 code"), "kmalloc-1k", "a refused command reaches no other cache");
  await follow(page, `step=${stepOf("alloc twin 1")}&allocator=slub`);
  assert.match((await page.textContent(".pane h2")) ?? "", /twinmerged into \S+ · \d+ in use/);
  await page.selectOption("#cache", "checked");
  assert.equal(await page.textContent(".pane h2 code"), "checked");
  await page.click("#first");
  assert.match((await page.textContent(".pane")) ?? "", /no such cache at this step/);
});

test("names and comments stay text", async (t) => {
  const page = await open(t, html, `step=${stepOf(`alloc ${ODD} 3`)}`);
  assert.equal(await page.textContent(".pane h2 code"), ODD);
  assert.equal(await page.textContent("#script p"), "<i>note</i>");
  assert.equal(await page.title(), "<b>.txt · Flagstone");
  await page.selectOption("#cache", ODD);
  await page.waitForURL(/cache=/);
  await page.reload();
  await page.locator(".slab .live").first().hover();
  assert((await page.textContent("#tip"))?.includes(`cache=${ODD} `));
  assert.equal(await page.locator("img").count(), 0);
});

test("an error and a crash show at their steps", async (t) => {
  const page = await open(t, html, `step=${stepOf("destroy a")}`);
  assert.match((await page.textContent(".said")) ?? "", /Error:.*objects-remaining|Error:.*51/s);
  await page.click("#next");
  assert.match((await page.textContent(".said")) ?? "", /Stopped.*asked to panic/s);
  await page.click("#next");
  assert.match((await page.textContent(".said")) ?? "", /^Stopped/);
});
