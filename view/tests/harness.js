// Making pages as a user does, and opening them in Chromium.
"use strict";

const assert = require("node:assert/strict");
const { spawnSync } = require("node:child_process");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const { after } = require("node:test");
const { pathToFileURL } = require("node:url");
const { chromium } = require("playwright-core");

const ALLOCATORS = (process.env.ALLOCATORS ?? "").split(/\s+/).filter(Boolean);
assert(ALLOCATORS.length > 0, "run these with make test-view");

const folder = fs.mkdtempSync(path.join(os.tmpdir(), "view $test "));
const browser = chromium.launch({ executablePath: process.env.CHROMIUM, args: ["--disable-gpu"] });

after(async () => {
  await (await browser).close();
  fs.rmSync(folder, { recursive: true });
});

/**
 * @param {string} name
 * @param {string | Buffer} contents
 */
function file(name, contents) {
  fs.writeFileSync(path.join(folder, name), contents);
  return path.join(folder, name);
}

/**
 * Runs `make view`, which has a time limit of its own for each boot.
 * @param {Record<string, string>} variables
 */
function tryView(variables) {
  const out = fs.mkdtempSync(path.join(folder, "page "));
  const words = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
  const { status, stderr } = spawnSync("make", ["view", ...words], {
    cwd: path.join(__dirname, "../.."),
    env: { ...process.env, VIEW_OUT: out },
    encoding: "utf8",
  });
  return { status, stderr, html: path.join(out, "index.html") };
}

/** @param {Record<string, string>} variables */
function view(variables) {
  const { status, stderr, html } = tryView(variables);
  assert.equal(status, 0, stderr);
  return html;
}

/**
 * Opens a page for one test, which fails if the page throws or asks for anything but itself.
 * @param {import("node:test").TestContext} test
 * @param {string} html
 * @param {string} link
 * @param {import("playwright-core").BrowserContextOptions} options
 */
async function open(test, html, link = "", options = {}) {
  const page = await (await browser).newPage({ offline: true, reducedMotion: "reduce", ...options });
  const url = pathToFileURL(html).href;
  /** @type {unknown[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(error));
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  test.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(`${url}#${link}`);
  await page.waitForSelector("#stage h2");
  return page;
}

/**
 * Follows a link within the page.
 * @param {import("playwright-core").Page} page
 * @param {string} link
 */
function follow(page, link) {
  return page.evaluate((link) => {
    history.replaceState(null, "", `#${link}`);
    dispatchEvent(new HashChangeEvent("hashchange"));
  }, link);
}

module.exports = { ALLOCATORS, file, follow, open, tryView, view };
