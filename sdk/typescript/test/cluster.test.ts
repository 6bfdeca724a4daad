// Finding a cluster and calling it, against a stand-in for its API server.

import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs/promises";
import http from "node:http";
import { syncBuiltinESMExports } from "node:module";
import net from "node:net";
import { delimiter, join } from "node:path";
import { test } from "node:test";
import { inspect } from "node:util";

import { AgentRun, type AgentRunError, type ErrorCode } from "@mitos/sdk";

import { ApiServer, data, DISCOVERY, gateway, kubeconfig, pem, status } from "./kube.js";
import { failure, serve, setEnv } from "./support.js";

const SECRET = "do-not-quote";
const WAYS_OUT = /kubeconfig.*MITOS_URL=local/;

async function refused(code: ErrorCode, work: Promise<unknown>): Promise<AgentRunError> {
  const error = await failure(code, work);
  assert.ok(!inspect(error, { depth: null }).includes(SECRET));
  return error;
}

/** Falling back to the local daemon gives setup_failed, because there is no CLI on PATH. */
const goesLocal = (work: Promise<unknown>) => failure("setup_failed", work);

test("the gateway is found at first use", async (t) => {
  const api = await ApiServer.start(t);
  await goesLocal(api.ask());
  const run = new AgentRun();
  api.write(kubeconfig({ ...api.cluster, server: `${api.url}/prefix/` }));
  await Promise.all([run.list(), run.list()]);
  const list = `/prefix${gateway("default")}/v1/sandboxes`;
  assert.deepEqual(
    api.seen.map(({ path }) => path),
    [`/prefix${DISCOVERY}`, list, list],
  );
  await goesLocal(api.ask({ url: "local" }));
  api.discovery = 404;
  await goesLocal(api.ask());
});

test("the namespace is never ignored", async (t) => {
  const [api, namespace] = [await ApiServer.start(t), "mine"];
  await refused("invalid_input", api.ask({ namespace }));
  api.write(kubeconfig(api.cluster, {}, "team"));
  assert.ok((await api.ask()).path.startsWith(gateway("team")));
  assert.ok((await api.ask({ namespace })).path.startsWith(gateway(namespace)));
  for (const options of [{ namespace: "../x" }, { namespace, url: api.url }, { namespace, url: "local" }]) {
    await refused("invalid_input", api.ask(options));
  }
  api.discovery = 404;
  await refused("invalid_input", api.ask({ namespace }));
});

test("a kubeconfig is read in any common encoding", async (t) => {
  const api = await ApiServer.start(t);
  const yaml = `current-context: here
contexts:
- name: here
  context: {cluster: here, user: here}
clusters:
- name: here
  cluster:
    server: ${api.url}
    certificate-authority-data: ${data("ca.crt")}
users:
- name: here
  user:
    token: mine
`;
  for (const clean of [yaml, JSON.stringify(kubeconfig(api.cluster, { token: "mine" }), null, "\t")]) {
    for (const text of [clean, `\ufeff${clean.replaceAll("\n", "\r\n")}`]) {
      for (const content of [text, Buffer.from(text, "utf16le"), Buffer.from(text, "utf16le").swap16()]) {
        api.write(content);
        assert.equal((await api.ask()).headers.authorization, "Bearer mine");
      }
    }
  }
});

test("a list of kubeconfigs is merged", async (t) => {
  const api = await ApiServer.start(t);
  const first = api.write({ users: [{ name: "here", user: { tokenFile: "token" } }], clusters: null }, "a/config");
  api.write("\ufefffirst\r\n", "a/token");
  const second = api.write(kubeconfig({ server: api.url, "certificate-authority": "ca" }, { token: "x" }), "b/config");
  api.write(pem("ca.crt"), "b/ca");
  const third = api.write(kubeconfig(api.cluster, { token: "third" }, "", "other"), "third");
  const absent = join(api.home, "absent");
  process.env.KUBECONFIG = [absent, "", api.write("# empty", "empty"), first, second, third].join(delimiter);
  assert.equal((await api.ask()).headers.authorization, "Bearer first");
  assert.equal((await api.ask({ kubeconfig: third })).headers.authorization, "Bearer third");
  await refused("invalid_input", api.ask({ kubeconfig: absent }));
});

test("a bad kubeconfig is refused without being quoted", async (t) => {
  const api = await ApiServer.start(t);
  const clusters = [
    { server: `https://me:${SECRET}@127.0.0.1` },
    { "certificate-authority-data": SECRET },
    { "certificate-authority-data": data("ada.key") },
    { "insecure-skip-tls-verify": true },
    { "insecure-skip-tls-verify": SECRET },
    { "proxy-url": `socks5://me:${SECRET}@127.0.0.1` },
  ];
  const users = [
    { token: `${SECRET}\nmore` },
    { token: [SECRET] },
    { tokenFile: SECRET },
    { "client-certificate-data": data("ada.crt"), "client-key-data": data("bob.key") },
    { "client-certificate-data": data("ada.crt") },
    { "auth-provider": { name: "oidc", config: { "id-token": SECRET } } },
    { exec: { apiVersion: SECRET } },
    { as: `${SECRET}\n` },
  ];
  for (const content of [
    ...[`token: [${SECRET}`, SECRET, `current-context: ${SECRET}`, Buffer.from([0x80, 0x81])],
    ...clusters.map((cluster) => kubeconfig({ ...api.cluster, ...cluster })),
    ...users.map((user) => kubeconfig(api.cluster, user)),
  ]) {
    api.write(content);
    assert.match((await refused("invalid_input", api.ask())).remediation, /MITOS_URL=local/);
  }
  assert.deepEqual(api.seen, []);
});

test("a pod uses its service account", async (t) => {
  const api = await ApiServer.start(t);
  const moved = (path: string) => path.replace("/var/run/secrets/kubernetes.io/serviceaccount", api.home);
  const { access, readFile } = fs;
  t.mock.method(fs, "access", (path: string) => access(moved(path)));
  t.mock.method(fs, "readFile", (path: string, encoding?: "utf8") => readFile(moved(path), encoding));
  syncBuiltinESMExports();
  t.after(() => {
    t.mock.restoreAll();
    syncBuiltinESMExports();
  });
  setEnv(t, { KUBERNETES_SERVICE_HOST: "127.0.0.1", KUBERNETES_SERVICE_PORT: String(api.port) });
  await goesLocal(api.ask());

  for (const [name, text] of Object.entries({ token: "", namespace: "pods", "ca.crt": pem("ca.crt") }))
    api.write(text, name);
  const { headers, path } = await api.ask({ kubeconfig: api.write(kubeconfig(api.cluster, { token: "given" })) });
  assert.deepEqual([headers.authorization, path], ["Bearer given", `${gateway("pods")}/v1/sandboxes`]);

  let now = Date.now();
  t.mock.method(Date, "now", () => now);
  const run = new AgentRun();
  for (const token of ["old", "new"]) {
    api.write(token, "token");
    assert.equal((await api.ask(run)).headers.authorization, `Bearer ${token}`);
    now += 60_000;
  }
});

test("a token that is refused is read again", async (t) => {
  const [api, run] = [await ApiServer.start(t), new AgentRun()];
  api.write(kubeconfig(api.cluster, { tokenFile: "token" }));
  api.write("old", ".kube/token");
  await run.list();
  api.revoked = "Bearer old";
  await refused("unauthorized", run.list());
  api.write("new", ".kube/token");
  await run.list();
});

test("only an explicit mitos token is sent, and no credential in the clear", async (t) => {
  const api = await ApiServer.start(t);
  api.write(kubeconfig(api.cluster));
  api.write("not even JSON", "credentials.json");
  await api.ask();
  process.env.MITOS_API_KEY = SECRET;
  await api.ask();
  assert.equal((await api.ask({ apiKey: "explicit" })).headers["x-mitos-token"], "explicit");

  const plain: unknown[] = [];
  const server = await serve(t, ({ headers }, response) => {
    plain.push(headers);
    response.end('{"sandboxes": []}');
  });
  api.write(kubeconfig({ server }, { token: SECRET }));
  await new AgentRun().list();
  assert.equal(plain.length, 2);
  assert.doesNotMatch(JSON.stringify([api.seen, plain]), new RegExp(`${SECRET}|authorization`));
});

test("a client certificate is presented", async (t) => {
  const api = await ApiServer.start(t);
  for (const name of ["ada.crt", "ada.key"]) api.write(pem(name), `.kube/${name}`);
  api.write(kubeconfig(api.cluster, { "client-certificate": "ada.crt", "client-key": "ada.key" }));
  assert.equal((await api.ask()).user, "ada");
  api.write(
    kubeconfig(api.cluster, { "client-certificate-data": data("bob.crt"), "client-key-data": data("bob.key") }),
  );
  assert.equal((await api.ask()).user, "bob");
});

test("the server is verified", async (t) => {
  const api = await ApiServer.start(t);
  for (const cluster of [
    { ...api.cluster, "tls-server-name": "api.test" },
    { server: api.url, "insecure-skip-tls-verify": true },
  ]) {
    api.write(kubeconfig(cluster));
    await api.ask();
  }
  for (const cluster of [
    { ...api.cluster, "tls-server-name": "other.test" },
    { ...api.cluster, "certificate-authority-data": data("stranger.crt") },
    { server: api.url },
  ]) {
    api.write(kubeconfig(cluster));
    assert.match((await refused("unreachable", api.ask())).cause, /certificate/);
  }
});

test("a proxy is used", async (t) => {
  const api = await ApiServer.start(t);
  const tunnels = new Set<string>();
  const proxy = http.createServer().listen(0, "127.0.0.1");
  t.after(() => proxy.close());
  proxy.on("connect", ({ url = "", headers }, socket) => {
    tunnels.add(`${url} ${String(headers["proxy-authorization"])}`);
    const onward = net.connect(api.port, "127.0.0.1").on("error", () => socket.destroy());
    socket.on("error", () => onward.destroy()).write("HTTP/1.1 200 OK\r\n\r\n");
    socket.pipe(onward).pipe(socket);
  });
  await once(proxy, "listening");
  const url = `http://me:word@127.0.0.1:${(proxy.address() as net.AddressInfo).port}`;
  const cluster = { ...api.cluster, server: "https://localhost:1", "proxy-url": url };
  api.write(kubeconfig({ ...cluster, "tls-server-name": "api.test" }));
  await api.ask();
  assert.deepEqual([...tunnels], ["localhost:1 Basic bWU6d29yZA=="]);
  api.write(kubeconfig(cluster));
  assert.match((await refused("unreachable", api.ask())).cause, /certificate/);
});

test("impersonation is honoured", async (t) => {
  const api = await ApiServer.start(t);
  const user = { as: "zoë", "as-uid": "7", "as-groups": ["a", "b"], "as-user-extra": { "a.test/scope": ["view"] } };
  api.write(kubeconfig(api.cluster, user));
  await api.ask();
  for (const { headers } of api.seen) {
    const sent = ["user", "uid", "group", "extra-a.test%2fscope"].map((name) => headers[`impersonate-${name}`]);
    assert.deepEqual(sent, [Buffer.from("zoë").toString("latin1"), "7", "a, b", "view"]);
  }
});

test("an exec plugin's credentials are kept until they expire", async (t) => {
  const api = await ApiServer.start(t);
  const runs = join(api.home, "runs");
  const exec = {
    apiVersion: "client.authentication.k8s.io/v1",
    command: "./plugin",
    args: [join(api.home, "issued")],
    env: [{ name: "RUNS", value: runs }],
    provideClusterInfo: true,
  };
  api.write(kubeconfig(api.cluster, { exec }));
  assert.match((await refused("unauthorized", api.ask())).cause, /cannot be started/);
  api.write('#!/bin/sh\necho "$KUBERNETES_EXEC_INFO" >> "$RUNS"; /bin/cat "$1" 2> /dev/null', ".kube/plugin");
  assert.match((await refused("unauthorized", api.ask())).cause, /exited with 1/);
  api.write(SECRET, "issued");
  assert.match((await refused("unauthorized", api.ask())).cause, /no ExecCredential/);

  await fs.rm(runs);
  api.write({ status: { token: "issued", expirationTimestamp: "2999-01-01T00:00:00Z" } }, "issued");
  assert.equal((await api.ask()).headers.authorization, "Bearer issued");
  const { spec } = JSON.parse(await fs.readFile(runs, "utf8")) as { spec: { cluster: object } };
  assert.deepEqual(spec.cluster, api.cluster);

  const run = new AgentRun();
  for (const name of ["ada", "bob"]) {
    const pair = { clientCertificateData: pem(`${name}.crt`), clientKeyData: pem(`${name}.key`) };
    api.write({ status: { ...pair, expirationTimestamp: "2001-01-01T00:00:00Z" } }, "issued");
    assert.equal((await api.ask(run)).user, name);
  }
});

test("the failures of the API server get mitos error codes", async (t) => {
  const [api, run] = [await ApiServer.start(t), new AgentRun()];
  api.write(kubeconfig(api.cluster, {}, "team"));
  const codes: Record<number, ErrorCode> = { 401: "unauthorized", 403: "forbidden", 429: "rate_limited" };
  for (const number of [401, 403, 429, 404, 502, 503, 504]) {
    const code = codes[number] ?? "unreachable";
    api.replies = [
      [number, status("as it says")],
      [number, SECRET],
    ];
    assert.match((await refused(code, run.createWorkspace("notes"))).cause, /as it says/);
    const { remediation } = await refused(code, run.createWorkspace("notes"));
    assert.equal(remediation.includes("`mitos-user` in the namespace team"), number === 403);
  }

  const ours = JSON.stringify({ error: { code: "not_found", message: "m", cause: "c", remediation: "r" } });
  for (const call of [() => run.sandbox(), () => run.list()]) {
    api.replies = [
      [503, "service unavailable"],
      [404, ours],
    ];
    await refused("not_found", call());
  }

  const later = new AgentRun();
  for (api.discovery of [401, 403, 500]) {
    assert.match((await refused(codes[api.discovery] ?? "unreachable", later.list())).remediation, WAYS_OUT);
  }
  api.discovery = 200;
  await later.list();
});

test("a silent cluster is unreachable, and a signal ends the wait for it", async (t) => {
  const api = await ApiServer.start(t);
  const silent = net.createServer((socket) => socket.resume()).listen(0, "127.0.0.1");
  t.after(() => silent.close());
  await once(silent, "listening");
  api.write(kubeconfig({ server: `https://127.0.0.1:${(silent.address() as net.AddressInfo).port}` }));
  const run = new AgentRun();
  await assert.rejects(run.sandbox({ signal: AbortSignal.timeout(50) }), { name: "TimeoutError" });
  assert.match((await refused("unreachable", run.sandbox())).remediation, WAYS_OUT);
});
