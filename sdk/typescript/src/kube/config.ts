// Finding the configured cluster, in a kubeconfig or from the pod that this program runs in.

import { access, readFile } from "node:fs/promises";
import { homedir } from "node:os";
import { delimiter, join, resolve } from "node:path";

import { codeOf } from "../errors.js";
import { decodeText } from "../text.js";
import { isMapping, Section } from "./section.js";

const SERVICE_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount";

export interface Context {
  cluster: Section;
  user: Section;
  namespace: string;
}

/** The order is a kubeconfig from the option or KUBECONFIG, then the pod's service account, then ~/.kube/config. */
export async function findContext(kubeconfig: string | undefined): Promise<Context | undefined> {
  const listed = process.env.KUBECONFIG;
  const pod = await podContext();
  if (pod && !kubeconfig && !listed) return pod;

  const paths = listed ? listed.split(delimiter).filter(Boolean) : [join(homedir(), ".kube", "config")];
  const files = await Promise.all(kubeconfig ? [read(kubeconfig, true)] : paths.map((path) => read(path, false)));
  const context = currentContext(files);
  return context ? { ...context, namespace: context.namespace || pod?.namespace || "" } : pod;
}

/** As in kubectl, the first file that sets the current context or defines a name wins. */
function currentContext(files: Section[]): Context | undefined {
  const chooser = files.find((file) => file.text("current-context"));
  if (!chooser) return undefined;
  const named = (kind: string, referrer: Section, field = kind): Section => {
    const entries = files.flatMap((file) => file.sections(`${kind}s`));
    const entry = entries.find((each) => each.text("name") === referrer.text(field));
    if (!entry) throw referrer.error(`the ${kind} in use is not defined`);
    return entry.section(kind);
  };
  const context = named("context", chooser, "current-context");
  const user = context.text("user") ? named("user", context) : new Section(context.origin);
  return { cluster: named("cluster", context), user, namespace: context.text("namespace") };
}

async function read(path: string, required: boolean): Promise<Section> {
  const empty = new Section(resolve(path));
  let raw: Buffer;
  try {
    raw = await readFile(empty.origin);
  } catch (error) {
    const code = String(codeOf(error));
    if (!required && ["ENOENT", "ENOTDIR"].includes(code)) return empty;
    throw empty.error(`it cannot be read (${code})`);
  }
  const fields = raw.length > 0 ? await parse(raw) : {};
  if (!isMapping(fields)) throw empty.error("it is not a mapping in YAML or JSON");
  return new Section(empty.origin, fields);
}

/** Returns undefined if the text cannot be parsed. The parser's errors and warnings would quote its secrets. */
async function parse(raw: Buffer): Promise<unknown> {
  const yaml = await import("yaml");
  try {
    return yaml.parse(decodeText(raw, { fatal: true }), { logLevel: "error", merge: true, uniqueKeys: false }) ?? {};
  } catch {
    return undefined;
  }
}

async function podContext(): Promise<Context | undefined> {
  const host = process.env.KUBERNETES_SERVICE_HOST;
  if (!host) return undefined;
  const token = join(SERVICE_ACCOUNT, "token");
  try {
    await access(token);
  } catch {
    return undefined;
  }
  const server = `https://${host.includes(":") ? `[${host}]` : host}:${process.env.KUBERNETES_SERVICE_PORT || "443"}`;
  return {
    cluster: new Section(join(SERVICE_ACCOUNT, "ca.crt"), { server, "certificate-authority": "ca.crt" }),
    user: new Section(token, { tokenFile: token }),
    namespace: (await readFile(join(SERVICE_ACCOUNT, "namespace"), "utf8").catch(() => "")).trim(),
  };
}
