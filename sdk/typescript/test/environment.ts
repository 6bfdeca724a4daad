// The test environment, which test/sdkbed describes in environment variables.

import { devNull } from "node:os";

// Keep the tests from using the developer's own cluster.
if (!process.env.MITOS_TEST_IN_POD) {
  process.env.KUBECONFIG = process.env.MITOS_TEST_KUBECONFIG || devNull;
  delete process.env.KUBERNETES_SERVICE_HOST;
}

/** The address on which a test's mock servers listen. The mitos server must be able to reach it. */
export const HOST = process.env.MITOS_TEST_HOST || "127.0.0.1";

export const HOST_IN_GUEST = HOST === "127.0.0.1" ? "host.mitos.internal" : HOST;

/** The scenarios to skip. `preview` stands for the part of `ports` that uses a preview URL. */
export const WITHOUT = (process.env.MITOS_TEST_WITHOUT ?? "").split(",").filter(Boolean);
