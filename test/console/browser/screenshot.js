// Takes the manual's screenshot. It creates real sandboxes, and leaves them running. See docs/console.md.

import { launch, mitos, open, startConsole } from "./harness.js";

const fork = async (id, replicas) => (await mitos("sandbox", "fork", id, "--replicas", String(replicas))).split("\n");
const fill = (id, mebibytes) => mitos("sandbox", "exec", id, `yes | head -c ${mebibytes}m >> /dev/shm/data`);

await mitos("ws", "create", "app");
const agent = await mitos("sandbox", "create", "--name", "agent", "--workspace", "app", "--allow", "pypi");
await mitos("sandbox", "exec", agent, "echo 'make the tests pass' > task.md; sleep 3600 >/dev/null 2>&1 &");
await fill(agent, 120);
const [first, second, third] = await fork(agent, 3);
const [tried] = await fork(first, 2);
await fork(second, 2);
await Promise.all([fill(tried, 60), fill(third, 25)]);
await mitos("sandbox", "checkpoint", first);

const [browser, served] = [await launch(), await startConsole()];
try {
  const { page, row, press, enter, shows, see } = await open(browser, served.link, {
    viewport: { width: 1280, height: 800 },
  });
  await row(first).click();
  await mitos("sandbox", "terminate", "--force", second);
  await see("Ended");
  await press("Terminal");
  await shows("#");
  await enter("cat task.md; pgrep -a sleep; ls --color -F /usr");
  await shows(/share/);
  await enter("getent hosts telemetry.example || echo denied");
  await shows(/^denied$/);
  await page.getByRole("region", { name: "Denied egress" }).waitFor();
  await see("Saved by sharing");
  await page.mouse.move(0, 0);
  await page.screenshot({ path: process.argv[2] });
} finally {
  await Promise.all([browser.close(), served.stop()]);
}
