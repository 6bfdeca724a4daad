import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdir, readFile, symlink, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { TestContext } from "node:test";
import { promisify } from "node:util";

import { AgentRun, Template } from "@mitos/sdk";
import * as tar from "tar-stream";

import { failure, scratch, serve } from "../support.js";

interface Contexts {
  files: string[];
  links: Record<string, string>;
  cases: { src: string; ignore?: string; sent?: string[]; refused?: string }[];
}

export async function template_build(t: TestContext) {
  const [client, folder] = [new AgentRun(), await scratch(t)];
  await mkdir(join(folder, "app"));
  await writeFile(join(folder, "app/greet"), '#!/bin/sh\necho "$WORD"\n', { mode: 0o755 });
  await symlink("greet", join(folder, "app/link"));
  await symlink("app", join(folder, "alias"));
  const log: string[] = [];
  const built = await new Template(folder)
    .fromImage("shell")
    .workdir("/srv")
    .copy("alias", ".")
    .env("WORD", "hello")
    .run("./link | tee index.html")
    .volume("data", { size: "16Mi", mountPath: "/d", forkPolicy: "Fresh" })
    .setStart("httpd -f -p 8000", "wget -qO- 127.0.0.1:8000")
    .memory("192Mi")
    .allow("a.test")
    .build("ts-app", { client, noCache: true, onLog: (line) => log.push(line) });
  assert.equal(built.name, "ts-app");
  assert.ok(built.sizeBytes > 0);
  assert.match(log.join("\n"), /hello/);

  await using sandbox = await client.sandbox({ template: built.name });
  assert.equal(await (await sandbox.request(8000, "/")).text(), "hello\n");
  const { stdout } = await sandbox.exec("pwd; readlink link; ./greet; grep -o ' /d ' /proc/mounts");
  assert.equal(stdout, "/srv\ngreet\nhello\n /d \n");
  assert.deepEqual([(await sandbox.info()).memory, (await sandbox.network()).allow], ["192Mi", ["a.test"]]);

  const broken = new Template().fromImage("shell").env("A", "1").run("exit 3");
  const { context } = await failure("build_failed", broken.build("ts-broken"));
  assert.deepEqual([context.index, context.kind], [1, "run"]);
}

const DOCKERFILE = `FROM base AS app
ARG WORD
COPY main /seen
COPY --from=lib named /
RUN --mount=type=secret,id=key echo $WORD $(cat /named) $(od -An -tx1 /run/secrets/key) >> /seen
FROM absent.invalid/never
`;

export async function template_dockerfile(t: TestContext) {
  const folder = await scratch(t);
  const files = { "app/Dockerfile": DOCKERFILE, "app/main": "main ", "lib/named": "named" };
  for (const [name, text] of Object.entries(files)) {
    await mkdir(dirname(join(folder, name)), { recursive: true });
    await writeFile(join(folder, name), text);
  }
  const contexts = { lib: "../lib", base: "docker-image://shell" };
  const template = new Template(join(folder, "app"));
  template.fromDockerfile("Dockerfile", { target: "app", buildArgs: { WORD: "argument" }, contexts });
  await template.build("ts-dockerfile", { secrets: { key: Uint8Array.of(0xff, 0) } });
  await using sandbox = await new AgentRun().sandbox({ template: "ts-dockerfile" });
  assert.equal((await sandbox.exec("cat /seen")).stdout, "main argument named ff 00\n");
  const pooled = Object.keys((await template.toPool("warm")).spec.template).sort();
  assert.deepEqual(pooled, ["buildArgs", "context", "dockerfile", "image", "namedContexts", "target", "wholeContext"]);

  const refused = await failure("invalid_input", template.build("ts-dockerfile", { sshKeys: { default: "no key" } }));
  assert.match(refused.cause, /not a private key/);
  assert.throws(() => template.fromDockerfile("absent"), { code: "invalid_input" });
}

export async function template_spec(t: TestContext) {
  const folder = await scratch(t);
  const template = new Template(folder).fromImage("shell").env("mountPath", "€").user("root");
  template.setStart("sleep 999", "true").volume("data", { mountPath: "/d", forkPolicy: "Fresh" });
  template.allow("a.test").cpu("1").memory("192Mi").disk("1Gi");
  const spec = {
    image: "shell",
    buildSteps: [{ env: { mountPath: "€" } }, { user: "root" }],
    start: "sleep 999",
    ready: "true",
    volumes: [{ name: "data", mountPath: "/d", forkPolicy: "Fresh" }],
    network: { allow: ["a.test"] },
    resources: { cpu: "1", memory: "192Mi", disk: "1Gi" },
  };
  template.toSpec().buildSteps?.pop();
  assert.deepEqual(template.toSpec(), spec);
  assert.deepEqual(new Template().toSpec(), { image: "python" });
  const client = new AgentRun({ url: await serve(t, (_, response) => response.destroy()) });
  assert.deepEqual(await template.toPool("warm", 3, { client }), {
    apiVersion: "mitos.run/v1alpha1",
    kind: "SandboxPool",
    metadata: { name: "warm" },
    spec: { template: spec, replicas: 3 },
  });

  await writeFile(join(folder, "note"), "copied ");
  const pool = await template.copy(join(folder, "note"), "/note").toPool("warm");
  assert.equal(pool.spec.replicas, 1);
  assert.match(pool.spec.template.context ?? "", /^sha256:/);

  await writeFile(join(folder, "spec.json"), JSON.stringify(template.toSpec()));
  await promisify(execFile)("mitos", ["template", "build", "--name", "ts-spec", "--spec", join(folder, "spec.json")]);
  await using sandbox = await new AgentRun().sandbox({ template: "ts-spec" });
  assert.equal((await sandbox.exec("cat /note; echo $mountPath")).stdout, "copied €\n");
}

export async function template_catalog() {
  const run = new AgentRun();
  const built = await new Template().fromImage("shell").env("A", "1").build("ts-listed");
  assert.ok((await run.listTemplates()).some(({ name }) => name === "ts-listed"));
  assert.deepEqual((await run.templateInfo("ts-listed")).createdAt, built.createdAt);
  await run.removeTemplate("ts-listed");
  await failure("not_found", run.templateInfo("ts-listed"));
}

export async function template_store() {
  const run = new AgentRun();
  await new Template().fromImage("shell").env("WORD", "stored").build("ts-pushed");
  const pushed = await run.pushTemplate("ts-pushed", "ts-stored", { credentials: { identityToken: "unused" } });
  assert.deepEqual([pushed.template, pushed.totalBytes > 0], ["ts-pushed", true]);

  assert.equal((await run.pullTemplate("ts-stored", { name: "ts-pulled" })).template, "ts-pulled");
  await using sandbox = await run.sandbox({ template: "ts-pulled" });
  assert.equal((await sandbox.exec("echo $WORD")).stdout, "stored\n");

  await run.unpublishTemplate("ts-stored");
  await failure("not_found", run.pullTemplate("ts-stored"));
  for (const name of ["ts-pushed", "ts-pulled"]) await run.removeTemplate(name);
}

export async function template_context(t: TestContext) {
  const listed = await readFile(new URL("../../../contexts.json", import.meta.url), "utf8");
  const { files, links, cases } = JSON.parse(listed) as Contexts;
  const folder = await scratch(t);
  for (const name of files) {
    await mkdir(dirname(join(folder, name)), { recursive: true });
    await writeFile(join(folder, name), name);
  }
  for (const [name, target] of Object.entries(links)) await symlink(target, join(folder, name));

  const uploads: string[][] = [];
  const url = await serve(t, (request, response) => {
    const [names, archive] = [[] as string[], tar.extract()];
    uploads.push(names);
    archive.on("entry", ({ name }, content, next) => {
      names.push(name);
      content.on("end", next).resume();
    });
    request.pipe(archive).on("finish", () => response.end('{"digest": "sha256:0"}'));
  });
  const client = new AgentRun({ url });

  for (const encoding of ["utf8", "utf16le"] as const) {
    for (const { src, ignore = "", sent, refused = "" } of cases) {
      await writeFile(join(folder, ".dockerignore"), `\ufeff${ignore}`, encoding);
      const upload = async () => new Template(folder).copy(src, "/to/").toPool("warm", 1, { client });
      if (sent) await upload();
      else assert.ok((await failure("invalid_input", upload())).cause.includes(refused), src);
      assert.deepEqual(uploads.splice(0), sent ? [sent] : [], src);
    }
  }
}
