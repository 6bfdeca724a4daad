"""Running a kubeconfig's exec credential plugin. Its output holds a credential, so no error quotes it."""

from __future__ import annotations

import base64
import json
import math
import os
import subprocess
from contextlib import suppress

from .._call import Json
from .._errors import AgentRunError
from .._models import parse_time
from .failures import DEFAULT_REMEDY
from .section import Section

_VERSIONS = ("client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1")
# Long enough for a login in a browser.
_TIMEOUT = 300


def run_plugin(plugin: Section, cluster: Section) -> tuple[Section, float]:
    """Run the plugin. Return the status of its ExecCredential, and the time at which the credential expires."""
    version = plugin.text("apiVersion")
    if version not in _VERSIONS:
        raise plugin.error(f"the apiVersion of exec is not {' or '.join(_VERSIONS)}")
    interactive = plugin.text("interactiveMode") != "Never" and os.isatty(0)
    if plugin.text("interactiveMode") == "Always" and not interactive:
        raise _failure(plugin, "needs a terminal")
    spec: Json = {"interactive": interactive}
    if plugin.flag("provideClusterInfo"):
        spec["cluster"] = _cluster_info(cluster)

    output = _run(plugin, {"apiVersion": version, "kind": "ExecCredential", "spec": spec}, interactive)
    with suppress(ValueError, KeyError, TypeError, AgentRunError):
        status = Section(plugin.origin, dict(json.loads(output)["status"]))
        if status.text("token") or status.text("clientCertificateData"):
            expiry = status.text("expirationTimestamp")
            return status, parse_time(expiry).timestamp() if expiry else math.inf
    raise _failure(plugin, "printed no ExecCredential")


def _run(plugin: Section, request: Json, interactive: bool) -> bytes:
    command = plugin.text("command")
    env = {variable.text("name"): variable.text("value") for variable in plugin.sections("env")}
    try:
        # The plugin shares our stderr, where it may ask the user to log in.
        done = subprocess.run(
            [str(plugin.origin.parent / command) if os.sep in command else command, *plugin.texts("args")],
            env={**os.environ, **env, "KUBERNETES_EXEC_INFO": json.dumps(request, default=str)},
            stdin=None if interactive else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            timeout=_TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        why = f"did not end within {_TIMEOUT} s"
    except OSError as error:
        why = f"cannot be started ({error.strerror})"
    except ValueError:
        why = "cannot be given its args or env"
    else:
        if done.returncode == 0:
            return done.stdout
        why = f"exited with {done.returncode}"
    raise _failure(plugin, why)


def _cluster_info(cluster: Section) -> Json:
    extensions = {each.text("name"): each.fields.get("extension") for each in cluster.sections("extensions")}
    info = {
        **{name: cluster.fields.get(name) for name in ("server", "tls-server-name", "proxy-url")},
        "insecure-skip-tls-verify": cluster.flag("insecure-skip-tls-verify"),
        "certificate-authority-data": base64.b64encode(cluster.pem("certificate-authority").encode()).decode(),
        "config": extensions.get("client.authentication.k8s.io/exec"),
    }
    return {name: value for name, value in info.items() if value}


def _failure(plugin: Section, why: str) -> AgentRunError:
    cause = f"the exec plugin of {plugin.origin} {why}"
    return AgentRunError("unauthorized", "no credentials for the cluster", cause, DEFAULT_REMEDY)
