"""Forkable microVM sandboxes for AI agents."""

from ._access import Denial, NetworkStatus, Secret
from ._client import AsyncAgentRun
from ._commits import GitOutput, Output
from ._e2b import AsyncCommandHandle, AsyncCommands
from ._errors import AgentRunError
from ._files import AsyncFiles
from ._models import Checkpoint, CodeContext, FileChange, FileInfo, SandboxInfo, TemplateInfo
from ._process import AsyncProcess, AsyncPty
from ._results import CodeError, CodeResult, ExecResult, Result
from ._revisions import Commit, Diff, GitPush, Revision, WorkspaceInfo
from ._sandbox import AsyncSandbox
from ._sync.client import AgentRun, Template
from ._sync.commands import CommandHandle, Commands, Process, Pty
from ._sync.files import Files, Watch, Workspace
from ._sync.sandbox import Sandbox
from ._template import AsyncTemplate
from ._watch import AsyncWatch
from ._workspace import AsyncWorkspace

__all__ = [
    "AgentRun",
    "AgentRunError",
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
    "NetworkStatus",
    "Output",
    "Process",
    "Pty",
    "Result",
    "Revision",
    "Sandbox",
    "SandboxInfo",
    "Secret",
    "Template",
    "TemplateInfo",
    "Watch",
    "Workspace",
    "WorkspaceInfo",
]
