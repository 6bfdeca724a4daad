// The scenarios that every SDK passes, against the server that test/sdkbed names.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test, type TestContext } from "node:test";

import { WITHOUT } from "./environment.js";
import * as access from "./scenarios/access.js";
import * as clients from "./scenarios/clients.js";
import * as code from "./scenarios/code.js";
import * as commands from "./scenarios/commands.js";
import * as files from "./scenarios/files.js";
import * as lifecycle from "./scenarios/lifecycle.js";
import * as templates from "./scenarios/templates.js";
import * as workspaces from "./scenarios/workspaces.js";
import { TEST_TIMEOUT } from "./support.js";

const scenarios: Record<string, (t: TestContext) => Promise<void>> = {
  ...commands,
  ...code,
  ...files,
  ...lifecycle,
  ...clients,
  ...access,
  ...templates,
  ...workspaces,
};

test("every scenario of the shared list has a test", () => {
  const listed = JSON.parse(readFileSync(new URL("../../scenarios.json", import.meta.url), "utf8")) as object;
  assert.deepEqual(Object.keys(scenarios).sort(), Object.keys(listed).sort());
  for (const name of WITHOUT) assert.ok(name === "preview" || name in listed, `${name} is no scenario`);
});

for (const [name, scenario] of Object.entries(scenarios)) {
  const skip = WITHOUT.includes(name) && "left out by MITOS_TEST_WITHOUT";
  test(name, { timeout: 2 * TEST_TIMEOUT * 1000, skip }, scenario);
}
