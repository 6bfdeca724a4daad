"""Forkable microVM sandboxes for AI agents."""

from ._access import Denial, NetworkStatus, Secret
from ._client import AsyncAgentRun
from ._commits import GitOutput, Output
from ._distribution import RegistryAuth, Transfer
from ._e2b import AsyncCommandHandle, AsyncCommands
from ._errors import AgentRunError
from ._files import AsyncFiles
from ._keys import ApiKey
from ._models import Checkpoint, CodeContext, FileChange, FileInfo, SandboxInfo, TemplateInfo
from ._pools import Autoscale, PoolInfo
from ._process import AsyncProcess, AsyncPty
from ._results import CodeError, CodeResult, ExecResult, Result
from ._revisions import Commit, Diff, GitPush, Revision, WorkspaceInfo
from ._sandbox import AsyncSandbox
from ._sync.client import AgentRun, Template
from ._sync.commands import CommandHandle, Commands, Process, Pty
from ._sync.files import Files, Watch, Workspace
from ._sync.sandbox import Sandbox
from ._template import AsyncTemplate
from ._usage import Metering, Usage, Vitals
from ._watch import AsyncWatch
from ._workspace import AsyncWorkspace

__all__ = [
    "AgentRun",
    "AgentRunError",
    "ApiKey",
    "AsyncAgentRun",
    "AsyncCommandHandle",
    "AsyncCommands",
    "AsyncFiles",
    "AsyncProcess",
    "AsyncPty",
    "AsyncSandbox",
    "AsyncTemplate",
    "AsyncWatch",
    "AsyncWorkspace",
    "Autoscale",
    "Checkpoint",
    "CodeContext",
    "CodeError",
    "CodeResult",
    "CommandHandle",
    "Commands",
    "Commit",
    "Denial",
    "Diff",
    "ExecResult",
    "FileChange",
    "FileInfo",
    "Files",
    "GitOutput",
    "GitPush",
    "Metering",
    "NetworkStatus",
    "Output",
    "PoolInfo",
    "Process",
    "Pty",
    "RegistryAuth",
    "Result",
    "Revision",
    "Sandbox",
    "SandboxInfo",
    "Secret",
    "Template",
    "TemplateInfo",
    "Transfer",
    "Usage",
    "Vitals",
    "Watch",
    "Workspace",
    "WorkspaceInfo",
]
