// A lesson's page: what it turns to, what it says, and whether that can be read.
"use strict";

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { ALLOCATORS, LAPTOP, PHONE, file, follow, illegible, open, view } = require("./harness.js");

const COMMANDS = [
  "create a 200 nomerge",
  "alloc a 3",
  "cpu=1 kmalloc 1000",
  "show a",
  "flagstone> cpu=1 kfree $",
  "> alloc a 1",
  "$ kmalloc 1000",
  "peek $ 4k",
  "alloc a 2",
  "let p",
  "kmalloc 24",
  "kfree $p",
  "create wide 4000 nomerge",
  "alloc wide 5000",
  "free wide 2500 every=2",
  "shrink wide",
  "create traced 64 debug=T",
  "alloc traced 70",
];
const html = view({
  SCRIPT: file("lesson.txt", `${COMMANDS.join("\n")}\n# That is <b>all</b>.\n\n# Questions?`),
  APPEND: "quiet slab_min_objects=4",
  MEM: "6G",
});

/** @param {string} command */
const stepOf = (command) => COMMANDS.indexOf(command) + 1;

test("the picture follows a command that has cpu= or a pasted prompt in front", async (t) => {
  const page = await open(t, html);
  for (const [command, cache] of Object.entries({
    "cpu=1 kmalloc 1000": "kmalloc-1k",
    "show a": "a",
    "flagstone> cpu=1 kfree $": "kmalloc-1k",
    "> alloc a 1": "a",
    "$ kmalloc 1000": "kmalloc-1k",
  })) {
    await follow(page, `step=${stepOf(command)}&allocator=slub`);
    assert.equal(await page.textContent(".pane h2 code"), cache, command);
  }
});

test("an address leads back to the cache that it came from, although SLOB's pages do not tell", async (t) => {
  const page = await open(t, html, `step=${stepOf("kfree $p")}&allocator=slob&beside=slub`);
  assert.deepEqual(await page.locator(".pane h2 code").allTextContents(), ["a", "a"]);
});

test("buddy's numbers are legible on a phone, and side by side on a laptop", async (t) => {
  for (const viewport of [PHONE, { width: 800, height: 600 }, { width: 1024, height: 768 }, LAPTOP]) {
    const page = await open(t, html, "", { viewport });
    for (const command of ["alloc a 3", "alloc wide 5000", "shrink wide"]) {
      for (const pair of ["allocator=slab&beside=slob", "allocator=slub&beside=sheaves", "allocator=slab"]) {
        await follow(page, `step=${stepOf(command)}&${pair}`);
        assert.deepEqual(await illegible(page, ".buddy"), [], `${viewport.width} px, ${command}, ${pair}`);
      }
    }
  }
});

test("the comments after the last command are its closing caption", async (t) => {
  for (const viewport of [PHONE, LAPTOP]) {
    const page = await open(t, html, `step=${COMMANDS.length}`, { viewport });
    assert.match((await page.textContent("#script")) ?? "", /alloc traced 70That is <b>all<\/b>\. Questions\?$/);
    const [list, caption] = [
      await page.locator("#script").boundingBox(),
      await page.locator("#script p").boundingBox(),
    ];
    assert(list && caption && caption.y + caption.height <= list.y + list.height, "it is in sight");
  }
});

test("a long output keeps its end, and the log does not crowd out a result", async (t) => {
  const page = await open(t, html, `step=${stepOf("peek $ 4k")}`);
  const lines = ((await page.textContent(".output")) ?? "").split("\n");
  const [first, last] = [lines[0], lines[lines.length - 1]].map((line) => BigInt(line.split(":")[0]));
  assert.equal(last - first, 4096n - 16n);
  assert.equal(lines.filter((line) => /196 more lines/.test(line)).length, 1);
  for (const allocator of ALLOCATORS) {
    await follow(page, `step=${stepOf("alloc traced 70")}&allocator=${allocator}`);
    assert.match((await page.textContent(".output")) ?? "", /^allocated=70 [^\n]*$/);
  }
});

test("a script's page has its settings, and the warnings of the allocators that are shown", async (t) => {
  const page = await open(t, html, "allocator=slub");
  assert.match(await page.innerText("body"), /MEM=6G.*APPEND=quiet slab_min_objects=4/s);
  assert.doesNotMatch(await page.innerText("body"), /no effect/);
  await page.selectOption("#beside", "slob");
  assert.match(await page.innerText("body"), /slab_min_objects has no effect on SLOB/);
});

test("AGAINST runs a script twice, side by side", async (t) => {
  const twice = view({ CMD: "create a 4000 nomerge; alloc a 8", ALLOCATOR: "slub", AGAINST: "slub_max_order=0" });
  const page = await open(t, twice, "step=2");
  assert.deepEqual(await page.locator(".pane h2").allTextContents(), [
    "SLUBa8 in use · 1 slab of 8 × 3.91 KiB · 8 pages",
    "SLUB with slub_max_order=0a8 in use · 8 slabs of 1 × 3.91 KiB · 8 pages",
  ]);
});
