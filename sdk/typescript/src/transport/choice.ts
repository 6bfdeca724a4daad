import { resolve } from "node:path";

import { invalid } from "../errors.js";
import { findCluster } from "../kube/cluster.js";
import { parseEndpoint } from "./endpoint.js";
import { LocalDaemon } from "./local-daemon.js";
import { direct, type Target } from "./target.js";
import { checkedToken, findToken } from "./token.js";

export interface ServerOptions {
  /**
   * `http://…`, `https://…`, `unix://PATH` or `local`. The default is MITOS_URL. If that is not set, the server is the
   * cluster of the kubeconfig or of this pod, provided that it serves mitos. Otherwise the server is `local`.
   */
  url?: string;
  /** By default MITOS_API_KEY, and then the credentials file. Neither default is sent to a cluster. */
  apiKey?: string;
  /** A file's path. By default KUBECONFIG, and then ~/.kube/config unless this is a pod. */
  kubeconfig?: string;
  /** By default the namespace of the context or the pod. Setting it is an error unless the server is a cluster. */
  namespace?: string;
}

/**
 * Selects the server. A server that is given by URL is known at once.
 * Otherwise each use looks for a cluster, until one search ends without an error.
 */
export function choose(options: ServerOptions, report: (line: string) => void): () => Promise<Target> {
  const { namespace } = options;
  const url = options.url || process.env.MITOS_URL;
  const apiKey = checkedToken(options.apiKey ?? "");
  const kubeconfig = options.kubeconfig && resolve(options.kubeconfig);

  const at = (address: string, why: string): Target => {
    if (namespace) {
      const remedy =
        "Leave namespace out, or use the kubeconfig of a cluster that runs mitos, with no url or MITOS_URL.";
      throw invalid("namespace", `it applies only to the cluster of a kubeconfig or a pod, and ${why}`, remedy);
    }
    return direct(address === "local" ? new LocalDaemon(report) : parseEndpoint(address), findToken(apiKey));
  };
  const search = async () =>
    (await findCluster(kubeconfig, namespace, apiKey)) ?? at("local", "no cluster that serves mitos.run is configured");

  let chosen = url ? Promise.resolve(at(url.trim(), "url or MITOS_URL names the server")) : undefined;
  return () =>
    (chosen ??= search().catch((error: unknown) => {
      chosen = undefined;
      throw error;
    }));
}
