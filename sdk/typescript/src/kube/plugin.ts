// Running a kubeconfig's exec credential plugin. Its output holds a credential, so no error quotes it.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { sep } from "node:path";
import { isatty } from "node:tty";

import { AgentRunError, codeOf } from "../errors.js";
import { DEFAULT_REMEDY } from "./failures.js";
import { Section } from "./section.js";

const VERSIONS = ["client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1"];

/** Long enough for a login in a browser. */
const TIMEOUT = 300;

interface Issued {
  token: string;
  cert: string;
  key: string;
  expires: number;
}

export async function runPlugin(plugin: Section, cluster: Section): Promise<Issued> {
  const apiVersion = plugin.text("apiVersion");
  if (!VERSIONS.includes(apiVersion)) throw plugin.error(`the apiVersion of exec is not ${VERSIONS.join(" or ")}`);
  const interactive = plugin.text("interactiveMode") !== "Never" && isatty(0);
  if (plugin.text("interactiveMode") === "Always" && !interactive) throw failure(plugin, "needs a terminal");
  const spec = { interactive, cluster: plugin.flag("provideClusterInfo") ? await clusterInfo(cluster) : undefined };

  const issued = parse(await run(plugin, { apiVersion, kind: "ExecCredential", spec }, interactive));
  if (!issued) throw failure(plugin, "printed no ExecCredential");
  return issued;
}

async function run(plugin: Section, request: object, interactive: boolean): Promise<string> {
  const command = plugin.text("command").includes(sep) ? plugin.path("command") : plugin.text("command");
  const args = plugin.texts("args");
  const variables = plugin.sections("env").map((each) => [each.text("name"), each.text("value")] as const);
  const env = { ...process.env, ...Object.fromEntries(variables), KUBERNETES_EXEC_INFO: JSON.stringify(request) };
  const signal = AbortSignal.timeout(TIMEOUT * 1000);
  let why: string;
  try {
    // The plugin shares our stderr, where it may ask the user to log in.
    const child = spawn(command, args, { env, signal, stdio: [interactive ? "inherit" : "ignore", "pipe", "inherit"] });
    let output = "";
    child.stdout.setEncoding("utf8").on("data", (text: string) => (output += text));
    await once(child, "close", { signal });
    if (child.exitCode === 0) return output;
    why = `exited with ${String(child.exitCode ?? child.signalCode)}`;
  } catch (error) {
    why = signal.aborted ? `did not end within ${TIMEOUT} s` : `cannot be started (${String(codeOf(error))})`;
  }
  throw failure(plugin, why);
}

function parse(output: string): Issued | undefined {
  try {
    const status = new Section("", JSON.parse(output) as Record<string, unknown>).section("status");
    const [token, cert] = [status.text("token"), status.text("clientCertificateData")];
    const expiry = status.text("expirationTimestamp");
    const expires = expiry ? Date.parse(expiry) : Infinity;
    if (!(token || cert) || Number.isNaN(expires)) return undefined;
    return { token, cert, key: status.text("clientKeyData"), expires };
  } catch {
    return undefined;
  }
}

async function clusterInfo(cluster: Section): Promise<object> {
  const extension = cluster
    .sections("extensions")
    .find((each) => each.text("name") === "client.authentication.k8s.io/exec");
  const copied = ["server", "tls-server-name", "proxy-url", "insecure-skip-tls-verify"];
  return {
    ...Object.fromEntries(copied.map((name) => [name, cluster.raw(name)])),
    "certificate-authority-data":
      Buffer.from(await cluster.pem("certificate-authority")).toString("base64") || undefined,
    config: extension?.raw("extension"),
  };
}

function failure(plugin: Section, why: string): AgentRunError {
  const [message, cause] = ["no credentials for the cluster", `the exec plugin of ${plugin.origin} ${why}`];
  return new AgentRunError({ code: "unauthorized", message, cause, remediation: DEFAULT_REMEDY });
}
