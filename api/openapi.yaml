openapi: 3.0.3
info:
  title: mitos
  version: v1
  description: |
    Forkable microVM sandboxes. Wherever a path takes a sandbox's id, its name serves as well.
    A request field that the server does not know is an error. Clients must ignore reply fields that they do not know.
  license: {name: Apache-2.0}
security:
  - bearer: []
paths:
  /healthz:
    get:
      operationId: health
      summary: Whether the server runs
      security: []
      responses:
        "200": {$ref: "#/components/responses/Healthy"}
  /readyz:
    get:
      operationId: readiness
      summary: Whether the server takes requests
      security: []
      responses:
        "200": {$ref: "#/components/responses/Healthy"}
  /v1/openapi.yaml:
    get:
      operationId: describe
      summary: This document
      responses:
        "200":
          description: The document
          content: {application/yaml: {}}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics, for the operator alone
      responses:
        "200":
          description: Prometheus's text format
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/metering:
    get:
      operationId: metering
      summary: What running sandboxes cost the host
      responses:
        "200":
          description: Usage in bytes
          content: {application/json: {schema: {$ref: "#/components/schemas/Metering"}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes:
    post:
      operationId: createSandbox
      summary: Create a sandbox that is ready for use
      parameters: [{$ref: "#/components/parameters/idempotencyKey"}]
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CreateRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Progress"}
        "201": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listSandboxes
      summary: List sandboxes, oldest first
      responses:
        "200":
          description: The sandboxes
          content: {application/json: {schema: {$ref: "#/components/schemas/SandboxList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getSandbox
      summary: Describe a sandbox
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: terminateSandbox
      summary: End a sandbox, once any workspace of it is committed; its forks run on
      parameters: [{name: force, in: query, description: Discard what has not been committed, schema: {type: boolean}}]
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/terminate:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: finishSandbox
      summary: End a sandbox, and shape and describe the last commit of its workspace
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/TerminateRequest"}}}
      responses:
        "200":
          description: The commit, which is empty if there is no workspace
          content: {application/json: {schema: {$ref: "#/components/schemas/Commit"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/fork:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: forkSandbox
      summary: Copy a running sandbox with its processes, memory and disk; every child is made, or none
      parameters: [{$ref: "#/components/parameters/idempotencyKey"}]
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/ForkRequest"}}}
      responses:
        "201":
          description: The children, each with its token
          content: {application/json: {schema: {$ref: "#/components/schemas/ForkResult"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/logs:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: sandboxLogs
      summary: The last 64 KiB of the console
      responses:
        "200":
          description: What the guest's kernel and the VMM printed
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/ttl:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: setTTL
      summary: Set when a sandbox expires, counted from now
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/TTLRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/metadata:
    parameters: [{$ref: "#/components/parameters/id"}]
    patch:
      operationId: setMetadata
      summary: Change some keys of a sandbox's metadata
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/MetadataRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/vitals:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getVitals
      summary: What a guest says of its own load
      responses:
        "200":
          description: Its CPU time, memory and disk
          content: {application/json: {schema: {$ref: "#/components/schemas/Vitals"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/network:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getNetwork
      summary: What a sandbox may reach, and what it was denied
      responses:
        "200":
          description: The allowlist and the denials
          content: {application/json: {schema: {$ref: "#/components/schemas/NetworkStatus"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setNetwork
      summary: Replace the allowlist, and cut connections that it does not allow; a sandbox's own token may not
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Network"}}}
      responses:
        "200":
          description: The allowlist and the denials
          content: {application/json: {schema: {$ref: "#/components/schemas/NetworkStatus"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/pause:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: pauseSandbox
      summary: Store a sandbox on disk and end its VM; one that is paused stays so
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/resume:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: resumeSandbox
      summary: Let a paused sandbox carry on; one that runs is left alone
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/ResumeRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/checkpoints:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: createCheckpoint
      summary: Store a snapshot of a sandbox, which runs on
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CheckpointRequest"}}}
      responses:
        "201":
          description: The checkpoint
          content: {application/json: {schema: {$ref: "#/components/schemas/Checkpoint"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: sandboxCheckpoints
      summary: List what a sandbox can roll back to, oldest first
      responses:
        "200":
          description: Its own checkpoints, and those that it was born with
          content: {application/json: {schema: {$ref: "#/components/schemas/CheckpointList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/rollback:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: rollback
      summary: Put back the processes, memory and disk of a checkpoint; the id, name and token stay
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/RollbackRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/snapshots:
    get:
      operationId: listCheckpoints
      summary: List every checkpoint, oldest first
      responses:
        "200":
          description: The checkpoints
          content: {application/json: {schema: {$ref: "#/components/schemas/CheckpointList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/snapshots/{name}:
    parameters: [{$ref: "#/components/parameters/name"}]
    get:
      operationId: getCheckpoint
      summary: Describe a checkpoint
      responses:
        "200":
          description: The checkpoint
          content: {application/json: {schema: {$ref: "#/components/schemas/Checkpoint"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeCheckpoint
      summary: Delete a checkpoint; sandboxes that came from it run on
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/code:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: runCode
      summary: Run a cell in a stateful interpreter; hanging up interrupts it
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CodeRequest"}}}
      responses:
        "200":
          description: The cell ran. An exception, a timeout or the death of the interpreter is a normal result
          content: {application/json: {schema: {$ref: "#/components/schemas/CodeResult"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/code/stream:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: runCodeStream
      summary: runCode, with output as it comes
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CodeRequest"}}}
      responses:
        "200":
          description: One event a line. stdout, stderr and display, then error, or a result that is the whole CodeResult
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/code/interrupt:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: interruptCode
      summary: Interrupt the cell that runs, if any; variables are kept
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CodeContext"}}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/code/reset:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: resetCode
      summary: End an interpreter, if it runs; the next cell starts a new one
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CodeContext"}}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/code/contexts:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: listCodeContexts
      summary: List the interpreters that run
      responses:
        "200":
          description: The contexts
          content: {application/json: {schema: {$ref: "#/components/schemas/CodeContextList"}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/exec:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: exec
      summary: Run a command and return its output
      requestBody: {$ref: "#/components/requestBodies/Exec"}
      responses:
        "200": {$ref: "#/components/responses/Exec"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/exec/stream:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: execStream
      summary: Run a command and stream its output; hanging up kills it
      requestBody: {$ref: "#/components/requestBodies/Stream"}
      responses:
        "200": {$ref: "#/components/responses/Output"}
        default: {$ref: "#/components/responses/Error"}
  /v1/exec:
    post:
      operationId: execByToken
      summary: exec, in the sandbox whose token is sent
      requestBody: {$ref: "#/components/requestBodies/Exec"}
      responses:
        "200": {$ref: "#/components/responses/Exec"}
        default: {$ref: "#/components/responses/Error"}
  /v1/exec/stream:
    post:
      operationId: execStreamByToken
      summary: execStream, in the sandbox whose token is sent
      requestBody: {$ref: "#/components/requestBodies/Stream"}
      responses:
        "200": {$ref: "#/components/responses/Output"}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/processes:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: startProcess
      summary: Start a command in the background
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/ProcessRequest"}}}
      responses:
        "201":
          description: The process
          content: {application/json: {schema: {$ref: "#/components/schemas/Process"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listProcesses
      summary: List the commands that run or are remembered, oldest first
      responses:
        "200":
          description: The processes
          content: {application/json: {schema: {$ref: "#/components/schemas/ProcessList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/processes/{process}:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/process"}]
    delete:
      operationId: removeProcess
      summary: Forget a command; if it still runs, kill it with all that it started
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/processes/{process}/output:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/process"}]
    get:
      operationId: followProcess
      summary: Stream a command's output until it ends; hanging up leaves it running
      parameters:
        - {name: stdout_offset, in: query, schema: {type: integer, format: int64, minimum: 0}}
        - {name: stderr_offset, in: query, schema: {type: integer, format: int64, minimum: 0}}
      responses:
        "200": {$ref: "#/components/responses/Output"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/processes/{process}/stdin:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/process"}]
    post:
      operationId: writeStdin
      summary: Feed the body, as it arrives, to a command that was started with open_stdin
      parameters:
        - {name: close, in: query, description: End the input after this body, schema: {type: boolean}}
      requestBody: {$ref: "#/components/requestBodies/Bytes"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/processes/{process}/signal:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/process"}]
    post:
      operationId: signalProcess
      summary: Signal a command's process group
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/SignalRequest"}}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/processes/{process}/resize:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/process"}]
    post:
      operationId: resizeTerminal
      summary: Resize the terminal of a command that has one
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/TerminalSize"}}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/pty:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: terminal
      summary: A terminal, over a WebSocket
      description: |
        Binary messages carry input and output. Text messages are a SocketMessage from the client, and from
        the server an Event: start, and at last exit or error. Hanging up kills a command that this route started.
      parameters:
        - {$ref: "#/components/parameters/cols"}
        - {$ref: "#/components/parameters/rows"}
        - {$ref: "#/components/parameters/command"}
        - {$ref: "#/components/parameters/cwd"}
        - {$ref: "#/components/parameters/user"}
        - {$ref: "#/components/parameters/attach"}
      responses:
        "101": {$ref: "#/components/responses/Socket"}
        default: {$ref: "#/components/responses/Error"}
  /v1/pty:
    get:
      operationId: terminalByToken
      summary: terminal, in the sandbox whose token is sent
      parameters:
        - {$ref: "#/components/parameters/cols"}
        - {$ref: "#/components/parameters/rows"}
        - {$ref: "#/components/parameters/command"}
        - {$ref: "#/components/parameters/cwd"}
        - {$ref: "#/components/parameters/user"}
        - {$ref: "#/components/parameters/attach"}
      responses:
        "101": {$ref: "#/components/responses/Socket"}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/ports/{port}/{rest}:
    parameters:
      - {$ref: "#/components/parameters/id"}
      - {$ref: "#/components/parameters/port"}
      - {name: rest, in: path, required: true, description: "The path on the guest's server, with any slashes", schema: {type: string}}
    get:
      operationId: proxyPort
      summary: HTTP and WebSocket to a server in the guest, with any method
      responses:
        "200": {description: "Whatever that server answers, with Content-Security-Policy: sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/tunnels/{port}:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/port"}]
    get:
      operationId: tunnelPort
      summary: A TCP connection to a port of the guest, over a WebSocket
      description: |
        Binary messages carry the bytes. A SocketMessage of the type eof, from either side, ends that direction.
      responses:
        "101": {$ref: "#/components/responses/Socket"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/previews:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: createPreview
      summary: Get a URL, with an origin of its own, at which a browser reaches a port
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/PreviewRequest"}}}
      responses:
        "200":
          description: The URL, which works until the sandbox ends or the server restarts
          content: {application/json: {schema: {$ref: "#/components/schemas/Preview"}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/files:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/path"}]
    get:
      operationId: readFile
      summary: Read a regular file; the connection is dropped if it cannot be read whole
      responses:
        "200":
          description: The file
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: writeFile
      summary: Replace a file whole or not at all, and make its parents
      parameters:
        - {name: mode, in: query, description: "In octal. By default that of the old file, or 644", schema: {type: string}}
        - {name: user, in: query, description: Who owns what is new. By default the image's user, schema: {type: string}}
      requestBody: {$ref: "#/components/requestBodies/Bytes"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeFile
      summary: Delete a file, or a folder with all that it holds
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/dir:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: readDir
      summary: List a folder
      parameters:
        - {name: path, in: query, description: By default the working directory, schema: {type: string}}
      responses:
        "200":
          description: The entries, sorted by name
          content: {application/json: {schema: {$ref: "#/components/schemas/Dir"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: makeDir
      summary: Make a folder and its parents, unless it exists
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: user, in: query, description: Who owns what is new. By default the image's user, schema: {type: string}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/stat:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/path"}]
    get:
      operationId: stat
      summary: Describe a file, a folder or a link
      responses:
        "200":
          description: The entry
          content: {application/json: {schema: {$ref: "#/components/schemas/DirEntry"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/move:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: move
      summary: Rename a file or folder, and make the parents of its new path
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/MoveRequest"}}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/archive:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/path"}]
    get:
      operationId: readArchive
      summary: Read what a folder holds, as a tar archive; the connection is dropped if it cannot be read whole
      responses:
        "200":
          description: Files, folders and symlinks, with their modes and times
          content: {application/x-tar: {}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: writeArchive
      summary: Unpack a tar archive into a folder, over what is there
      requestBody:
        content: {application/x-tar: {}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/watch:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/path"}]
    get:
      operationId: watch
      summary: Stream the changes in a folder
      parameters:
        - {name: recursive, in: query, schema: {type: boolean}}
      responses:
        "200":
          description: One event a line. start once the watch is in place, then change; result if the folder goes away
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/workspace:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: bind
      summary: Give a sandbox a workspace, for the rest of its life
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/BindRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/commit:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: commit
      summary: Make a revision of a sandbox's workspace
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CommitRequest"}}}
      responses:
        "200":
          description: The commit, which outlives a crash
          content: {application/json: {schema: {$ref: "#/components/schemas/Commit"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces:
    post:
      operationId: createWorkspace
      summary: Make an empty workspace
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/WorkspaceRequest"}}}
      responses:
        "201":
          description: The workspace
          content: {application/json: {schema: {$ref: "#/components/schemas/Workspace"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listWorkspaces
      summary: List workspaces
      responses:
        "200":
          description: The workspaces
          content: {application/json: {schema: {$ref: "#/components/schemas/WorkspaceList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces/{name}:
    parameters: [{$ref: "#/components/parameters/name"}]
    get:
      operationId: getWorkspace
      summary: Describe a workspace
      responses:
        "200":
          description: The workspace
          content: {application/json: {schema: {$ref: "#/components/schemas/Workspace"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeWorkspace
      summary: Delete a workspace that no sandbox is bound to, and free what nothing else shares
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces/{name}/fork:
    parameters: [{$ref: "#/components/parameters/name"}]
    post:
      operationId: forkWorkspace
      summary: Make a revision's files the head of another workspace
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/BranchRequest"}}}
      responses:
        "201":
          description: The new head
          content: {application/json: {schema: {$ref: "#/components/schemas/Revision"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces/{name}/revert:
    parameters: [{$ref: "#/components/parameters/name"}]
    post:
      operationId: revertWorkspace
      summary: Make a new head with a revision's files
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/BranchRequest"}}}
      responses:
        "201":
          description: The new head
          content: {application/json: {schema: {$ref: "#/components/schemas/Revision"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces/{name}/revisions:
    parameters: [{$ref: "#/components/parameters/name"}]
    post:
      operationId: importFiles
      summary: Make the files of an archive the head
      parameters: [{name: message, in: query, description: What to say of the revision, schema: {type: string}}]
      requestBody:
        required: true
        content: {application/x-tar: {}}
      responses:
        "200":
          description: The commit
          content: {application/json: {schema: {$ref: "#/components/schemas/Commit"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listRevisions
      summary: List a workspace's revisions
      responses:
        "200":
          description: The revisions, newest first
          content: {application/json: {schema: {$ref: "#/components/schemas/RevisionList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces/{name}/revisions/{revision}:
    parameters: [{$ref: "#/components/parameters/name"}, {$ref: "#/components/parameters/revision"}]
    get:
      operationId: getRevision
      summary: Describe a revision
      responses:
        "200":
          description: The revision
          content: {application/json: {schema: {$ref: "#/components/schemas/Revision"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces/{name}/revisions/{revision}/diff:
    parameters: [{$ref: "#/components/parameters/name"}, {$ref: "#/components/parameters/revision"}]
    get:
      operationId: diffRevision
      summary: Compare a revision with another
      parameters: [{name: against, in: query, description: By default its parent, schema: {type: string}}]
      responses:
        "200":
          description: The paths
          content: {application/json: {schema: {$ref: "#/components/schemas/Diff"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces/{name}/revisions/{revision}/archive:
    parameters: [{$ref: "#/components/parameters/name"}, {$ref: "#/components/parameters/revision"}]
    get:
      operationId: exportFiles
      summary: Download a revision's files
      responses:
        "200":
          description: The files
          content: {application/x-tar: {}}
        default: {$ref: "#/components/responses/Error"}
  /v1/workspaces/{name}/revisions/{revision}/push:
    parameters: [{$ref: "#/components/parameters/name"}, {$ref: "#/components/parameters/revision"}]
    post:
      operationId: pushRevision
      summary: Push a revision to git, or repeat its push that failed
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/RevisionPushRequest"}}}
      responses:
        "200":
          description: The push
          content: {application/json: {schema: {$ref: "#/components/schemas/GitPush"}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/templates:
    post:
      operationId: buildTemplate
      summary: Build a template, with a pool of its name; one of the same name is replaced only on success
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/TemplateRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Progress"}
        "201": {$ref: "#/components/responses/Template"}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listTemplates
      summary: List templates, with those made for images on first use
      responses:
        "200":
          description: The templates
          content: {application/json: {schema: {$ref: "#/components/schemas/TemplateList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/templates/{name}:
    parameters: [{$ref: "#/components/parameters/name"}]
    get:
      operationId: getTemplate
      summary: Describe a template
      responses:
        "200": {$ref: "#/components/responses/Template"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeTemplate
      summary: Delete a template, with the pool of its name; its sandboxes run on
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/contexts:
    post:
      operationId: addContext
      summary: Upload files for builds to copy from; they stay until no build has used them for a week
      requestBody:
        required: true
        content: {application/x-tar: {}}
      responses:
        "201":
          description: What to give as a template's context
          content: {application/json: {schema: {$ref: "#/components/schemas/BuildContext"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/templates/{name}/push:
    parameters: [{$ref: "#/components/parameters/name"}]
    post:
      operationId: pushTemplate
      summary: Copy a template to a registry, another node or the server's store
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/PushRequest"}}}
      responses:
        "200":
          description: What moved; or progress, and then that
          content:
            application/json: {schema: {$ref: "#/components/schemas/Transfer"}}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}
        default: {$ref: "#/components/responses/Error"}
  /v1/pulls:
    post:
      operationId: pullTemplate
      summary: Copy a template here, with a pool of its name; one of the same name is replaced only on success
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PullRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Progress"}
        "201":
          description: What moved
          content: {application/json: {schema: {$ref: "#/components/schemas/Transfer"}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/store/templates/{name}:
    parameters: [{$ref: "#/components/parameters/name"}]
    delete:
      operationId: unpublishTemplate
      summary: Delete a template from the server's store
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/store/check:
    post:
      operationId: check
      summary: Read all that is stored, and mend what can be; for the operator only
      responses:
        "200":
          description: What was found; or progress, and then that
          content:
            application/json: {schema: {$ref: "#/components/schemas/CheckResult"}}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}
        default: {$ref: "#/components/responses/Error"}
  /v1/store/gc:
    post:
      operationId: collect
      summary: Remove stored data that nothing needs; for the operator only
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CollectRequest"}}}
      responses:
        "200":
          description: What was removed
          content: {application/json: {schema: {$ref: "#/components/schemas/CollectResult"}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/pools:
    post:
      operationId: createPool
      summary: Make a pool; it returns once its template is built, and fills in the background
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PoolRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Progress"}
        "201": {$ref: "#/components/responses/Pool"}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listPools
      summary: List pools, with those made for images and templates
      responses:
        "200":
          description: The pools
          content: {application/json: {schema: {$ref: "#/components/schemas/PoolList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/pools/{name}:
    parameters: [{$ref: "#/components/parameters/name"}]
    get:
      operationId: getPool
      summary: Describe a pool
      responses:
        "200": {$ref: "#/components/responses/Pool"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removePool
      summary: Delete a pool and its spares; its sandboxes run on
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/pools/{name}/scale:
    parameters: [{$ref: "#/components/parameters/name"}]
    post:
      operationId: scalePool
      summary: Replace a pool's size
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PoolSize"}}}
      responses:
        "200": {$ref: "#/components/responses/Pool"}
        default: {$ref: "#/components/responses/Error"}
  /v1/pools/{name}/refresh:
    parameters: [{$ref: "#/components/parameters/name"}]
    post:
      operationId: refreshPool
      summary: Replace a pool's spares, after pulling its image's tag again
      responses:
        "200":
          description: The pool, or if the request accepts events and there is slow work, progress and then that
          content:
            application/json: {schema: {$ref: "#/components/schemas/Pool"}}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}
        default: {$ref: "#/components/responses/Error"}

  /v1/whoami:
    get:
      operationId: whoami
      summary: Describe the caller's key
      responses:
        "200":
          description: Who the caller is
          content: {application/json: {schema: {$ref: "#/components/schemas/Identity"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys:
    post:
      operationId: createKey
      summary: Make an API key
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/KeyRequest"}}}
      responses:
        "201":
          description: The key, with its token
          content: {application/json: {schema: {$ref: "#/components/schemas/Key"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listKeys
      summary: List keys, oldest first
      responses:
        "200":
          description: The keys
          content: {application/json: {schema: {$ref: "#/components/schemas/KeyList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys/{name}:
    parameters: [{$ref: "#/components/parameters/name"}]
    delete:
      operationId: revokeKey
      summary: Revoke a key, by its id, and with it its sandboxes' tokens; the sandboxes run on
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    bearer:
      type: http
      scheme: bearer
      description: The server's token, an API key, or a sandbox's own for the routes of that sandbox
  parameters:
    id: {name: id, in: path, required: true, schema: {type: string}}
    name: {name: name, in: path, required: true, schema: {type: string}}
    revision: {name: revision, in: path, required: true, description: "An id, the beginning of one, or head", schema: {type: string}}
    process: {name: process, in: path, required: true, schema: {type: string}}
    port: {name: port, in: path, required: true, schema: {type: integer, minimum: 1, maximum: 65535}}
    path:
      name: path
      in: query
      required: true
      description: A relative path starts at the image's WORKDIR, else at /workspace
      schema: {type: string}
    idempotencyKey:
      name: Idempotency-Key
      in: header
      description: A random value. A repeat with the same one gets the sandboxes that the first made, for as long as they exist
      schema: {type: string, maxLength: 255}
    cols: {name: cols, in: query, schema: {type: integer, default: 80}}
    rows: {name: rows, in: query, schema: {type: integer, default: 24}}
    command: {name: command, in: query, description: "A shell line. By default bash, or else sh", schema: {type: string}}
    cwd: {name: cwd, in: query, schema: {type: string}}
    user: {name: user, in: query, schema: {type: string}}
    attach: {name: process, in: query, description: "Attach to this process instead, and leave it running afterwards", schema: {type: string}}
  requestBodies:
    Exec:
      required: true
      content: {application/json: {schema: {$ref: "#/components/schemas/ExecRequest"}}}
    Stream:
      required: true
      content: {application/json: {schema: {$ref: "#/components/schemas/StreamRequest"}}}
    Bytes:
      content: {application/octet-stream: {}}
  responses:
    Done: {description: Done}
    Socket: {description: A WebSocket}
    Healthy:
      description: It does
      content: {application/json: {schema: {type: object, properties: {status: {type: string}}}}}
    Error:
      description: What failed, why, and what to do
      content: {application/json: {schema: {$ref: "#/components/schemas/ErrorResponse"}}}
    Sandbox:
      description: The sandbox
      content: {application/json: {schema: {$ref: "#/components/schemas/Sandbox"}}}
    Template:
      description: The template
      content: {application/json: {schema: {$ref: "#/components/schemas/Template"}}}
    Pool:
      description: The pool
      content: {application/json: {schema: {$ref: "#/components/schemas/Pool"}}}
    Exec:
      description: The command ran, or could not be launched. A non-zero exit is a normal result
      content: {application/json: {schema: {$ref: "#/components/schemas/ExecResult"}}}
    Output:
      description: One event a line. A new command's start, then stdout and stderr, then exit or error
      content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
    Progress:
      description: |
        Only if the request accepts application/x-ndjson and there is slow work to tell of.
        One event a line: progress, then result or error
      content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}

  schemas:
    Quantity:
      description: An amount as Kubernetes writes it, such as "2" or "512Mi"
      oneOf: [{type: string}, {type: number}]
    LeastIsolation:
      description: A node that offers less answers NoCapacity
      type: string
      enum: [hardware, emulated]
    Metadata:
      description: The caller's own notes. They are stored in the clear, and never reach the guest
      type: object
      additionalProperties: {type: string}
    MetadataRequest:
      type: object
      required: [metadata]
      properties:
        metadata: {type: object, additionalProperties: {type: string, nullable: true}, description: null removes a key}
    Vitals:
      type: object
      required: [busy_seconds, idle_seconds, memory_bytes, used_memory_bytes, cached_memory_bytes, disk_bytes, used_disk_bytes]
      properties:
        busy_seconds: {type: number, description: "Since the guest's boot, for all of its CPUs together"}
        idle_seconds: {type: number}
        memory_bytes: {type: integer, format: int64}
        used_memory_bytes: {type: integer, format: int64}
        cached_memory_bytes: {type: integer, format: int64}
        disk_bytes: {type: integer, format: int64}
        used_disk_bytes: {type: integer, format: int64}
    Env:
      type: object
      additionalProperties: {type: string}
    Error:
      type: object
      required: [code, message, cause, remediation, context]
      properties:
        code:
          type: string
          enum: [invalid_input, unauthorized, forbidden, not_found, conflict, build_failed, pull_failed, push_failed, commit_failed, corrupt, boot_failed, launch_failed,
            setup_failed, sandbox_lost, guest_unresponsive, incompatible_snapshot, disk_full, NoCapacity, unreachable, internal,
            sandbox_paused, KernelUnavailable, port_closed, SecretInheritanceDenied, quota_exceeded, rate_limited]
        message: {type: string, minLength: 1}
        cause: {type: string, minLength: 1}
        remediation: {type: string, minLength: 1}
        context: {type: object, description: "For build_failed: the step's index, kind, exit_code and last output"}
    ErrorResponse:
      type: object
      required: [error]
      properties:
        error: {$ref: "#/components/schemas/Error"}

    Resources:
      type: object
      properties:
        cpu: {$ref: "#/components/schemas/Quantity"}
        memory: {$ref: "#/components/schemas/Quantity"}
        disk: {$ref: "#/components/schemas/Quantity"}
    CreateRequest:
      description: At most one of image, template, pool, snapshot and language_pack. With none, the python pack
      allOf:
        - {$ref: "#/components/schemas/Idleness"}
        - {$ref: "#/components/schemas/ResumeRequest"}
        - {$ref: "#/components/schemas/Resources"}
        - type: object
          properties:
            image: {type: string, description: "A built-in pack, an OCI reference, or an absolute path on the server"}
            template: {type: string}
            pool: {type: string, description: "Its sandboxes have its size. If it is empty, one is restored on the spot"}
            snapshot: {type: string, description: "A checkpoint's id. The sandbox has its size, and starts from its env"}
            language_pack: {type: string, description: python or shell}
            name: {type: string, description: "A DNS label, unique among sandboxes"}
            env: {$ref: "#/components/schemas/Env"}
            secrets: {type: object, additionalProperties: {$ref: "#/components/schemas/Secret"}, description: Each becomes a variable}
            allow_secret_inheritance: {type: boolean, description: "Take the secrets of the checkpoint, or of the workspace's resumable head"}
            workspace: {type: string, description: "It fills /workspace, and is committed when the sandbox ends"}
            outputs: {type: array, items: {$ref: "#/components/schemas/Output"}}
            network: {$ref: "#/components/schemas/Network"}
            replace_network: {type: boolean, description: "network is the whole allowlist, and does not add to the template's or checkpoint's"}
            ttl_seconds: {type: integer, format: int64, description: Forks expire with their parent}
            pause_on_expiry: {type: boolean, description: "When its TTL runs out, it is paused and no longer has one"}
            metadata: {$ref: "#/components/schemas/Metadata"}
            isolation: {$ref: "#/components/schemas/LeastIsolation"}
    Sandbox:
      type: object
      required: [id, phase, isolation, image, template, cpu, memory, disk, created_at]
      properties:
        id: {type: string, pattern: "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$"}
        name: {type: string}
        token: {type: string, description: "Opens this sandbox only. Given once, by the call that made it"}
        phase: {type: string, enum: [Ready, Paused, Lost]}
        reason: {type: string, description: "Why it was lost, stands still, or was kept after its end"}
        workspace: {type: string}
        revision: {type: string, description: What its next commit builds on}
        notice: {type: string, description: Why it did not carry on from a resumable head}
        isolation: {type: string, enum: [hardware, emulated]}
        image: {type: string}
        template: {type: string}
        pool: {type: string}
        parent: {type: string}
        cpu: {type: integer}
        memory: {$ref: "#/components/schemas/Quantity"}
        disk: {$ref: "#/components/schemas/Quantity"}
        volumes: {type: array, items: {$ref: "#/components/schemas/Volume"}}
        created_at: {type: string, format: date-time}
        expires_at: {type: string, format: date-time}
        pause_on_expiry: {type: boolean}
        metadata: {$ref: "#/components/schemas/Metadata"}
        idle_timeout_seconds: {type: integer, format: int64}
        on_idle: {type: string, enum: [pause, terminate]}
        secrets: {type: array, items: {type: string}, description: The names of those that it can use}
        org: {type: string}
        key: {type: string, description: The id of the API key that made it}
    Secret:
      description: With hosts it is brokered. The guest gets a placeholder, which becomes the value in HTTPS headers to those names
      oneOf:
        - {type: string}
        - type: object
          required: [value]
          properties:
            value: {type: string}
            hosts: {type: array, items: {type: string}}
    Rules:
      description: Names, wildcards, addresses and CIDRs, each with an optional port, and presets such as pypi
      type: array
      items: {type: string}
    Network:
      type: object
      description: In a create, it adds to what the template or the checkpoint allows
      required: [allow]
      properties:
        allow: {$ref: "#/components/schemas/Rules"}
    TemplateNetwork:
      type: object
      description: allow is for its sandboxes. build_allow is for its steps, which by default reach every public address
      properties:
        allow: {$ref: "#/components/schemas/Rules"}
        build_allow: {$ref: "#/components/schemas/Rules"}
    NetworkStatus:
      allOf:
        - {$ref: "#/components/schemas/Network"}
        - type: object
          required: [denials]
          properties:
            denials: {type: array, items: {$ref: "#/components/schemas/Denial"}}
            unavailable: {type: string, description: Why this node gives its sandboxes no network at all}
    Denial:
      type: object
      required: [target, reason, count, last_at]
      properties:
        target: {type: string}
        reason: {type: string}
        rule: {type: string, description: "What would allow it, if anything can"}
        count: {type: integer}
        last_at: {type: string, format: date-time}
    Idleness:
      type: object
      properties:
        idle_timeout_seconds: {type: integer, format: int64, description: Act once no request has used the guest for this long}
        on_idle: {type: string, enum: [pause, terminate], description: "By default pause, and the next request resumes it"}
    TTLRequest:
      type: object
      required: [ttl_seconds]
      properties:
        ttl_seconds: {type: integer, format: int64, description: 0 for never}
    ResumeRequest:
      type: object
      properties:
        discard_memory: {type: boolean, description: "Boot from the snapshot's disks. Files are kept, and processes are not"}
    RollbackRequest:
      allOf:
        - {$ref: "#/components/schemas/ResumeRequest"}
        - type: object
          properties:
            checkpoint: {type: string, description: By default the sandbox's newest}
    CheckpointRequest:
      type: object
      properties:
        ephemeral: {type: boolean, description: Remove it with the last sandbox that can roll back to it}
        metadata: {$ref: "#/components/schemas/Metadata"}
    Checkpoint:
      type: object
      required: [id, sandbox, image, created_at, size_bytes]
      properties:
        id: {type: string}
        sandbox: {type: string}
        image: {type: string}
        template: {type: string}
        created_at: {type: string, format: date-time}
        org: {type: string}
        ephemeral: {type: boolean}
        metadata: {$ref: "#/components/schemas/Metadata"}
        size_bytes: {type: integer, format: int64, description: What it shares with nothing else}
    CheckpointList:
      type: object
      required: [checkpoints]
      properties:
        checkpoints: {type: array, items: {$ref: "#/components/schemas/Checkpoint"}}
    SandboxList:
      type: object
      required: [sandboxes]
      properties:
        sandboxes: {type: array, items: {$ref: "#/components/schemas/Sandbox"}}
    ForkRequest:
      type: object
      properties:
        replicas: {type: integer, minimum: 1, maximum: 256, default: 1}
        allow_secret_inheritance: {type: boolean, description: Give the children the parent's secrets}
        ttl_seconds: {type: integer, format: int64, description: By default they expire with the parent}
    ForkResult:
      type: object
      required: [sandboxes, pause_ms]
      properties:
        sandboxes: {type: array, items: {$ref: "#/components/schemas/Sandbox"}}
        pause_ms: {type: number, description: From freezing the parent's workload to thawing it}
    Usage:
      type: object
      required: [unique_memory_bytes, guest_memory_bytes, shared_memory_bytes, unique_disk_bytes]
      properties:
        unique_memory_bytes: {type: integer, format: int64, description: "Pages that the guest wrote, and the VMM's own"}
        guest_memory_bytes: {type: integer, format: int64, description: The part of that which the guest wrote}
        shared_memory_bytes: {type: integer, format: int64, description: The snapshot that is mapped. A total counts each once}
        unique_disk_bytes: {type: integer, format: int64}
    SandboxUsage:
      allOf:
        - {$ref: "#/components/schemas/Usage"}
        - type: object
          required: [id]
          properties:
            id: {type: string}
    Metering:
      type: object
      required: [total, sandboxes, spares, committed_memory_bytes, budget_memory_bytes]
      properties:
        total: {$ref: "#/components/schemas/Usage"}
        sandboxes: {type: array, items: {$ref: "#/components/schemas/SandboxUsage"}}
        spares: {$ref: "#/components/schemas/Usage"}
        committed_memory_bytes: {type: integer, format: int64, description: What admission counts as taken}
        budget_memory_bytes: {type: integer, format: int64}

    ExecRequest:
      type: object
      description: Exactly one of command, argv and code
      properties:
        command: {type: string, description: A line for /bin/sh}
        argv: {type: array, items: {type: string}}
        code: {type: string, description: "Run by Python where the image has it, else by the shell"}
        stdin: {type: string}
        stdin_base64: {type: string, format: byte}
        env: {$ref: "#/components/schemas/Env"}
        cwd: {type: string}
        user: {type: string, description: "A name or number, with an optional :group"}
        timeout_ms: {type: integer, format: int64, description: "Ends the command and all that it started. 60000 for a blocking exec, else none"}
    ProcessRequest:
      allOf:
        - {$ref: "#/components/schemas/ExecRequest"}
        - type: object
          properties:
            open_stdin: {type: boolean, description: Keep standard input open for writeStdin}
            terminal: {$ref: "#/components/schemas/TerminalSize"}
    StreamRequest:
      allOf:
        - {$ref: "#/components/schemas/ProcessRequest"}
        - type: object
          properties:
            terminate: {type: boolean, description: "End the sandbox when the stream ends, however that happens"}
            detach: {type: boolean, description: "When the stream ends, the command becomes a background process, and is not killed"}
    Exit:
      type: object
      required: [exit_code, duration_ms, timed_out]
      properties:
        exit_code: {type: integer, description: "128 plus the signal's number, if one ended it"}
        duration_ms: {type: number}
        timed_out: {type: boolean}
        denials: {type: array, items: {$ref: "#/components/schemas/Denial"}, description: Only if the sandbox ended with the command}
        commit: {$ref: "#/components/schemas/Commit"}
    ExecResult:
      allOf:
        - {$ref: "#/components/schemas/Exit"}
        - type: object
          required: [stdout, stderr, truncated]
          properties:
            stdout: {type: string}
            stderr: {type: string}
            stdout_base64: {type: string, format: byte, description: "The exact bytes, when they are not UTF-8"}
            stderr_base64: {type: string, format: byte}
            truncated: {type: boolean, description: A stream was cut at 16 MiB}
            error: {$ref: "#/components/schemas/Error"}
    Process:
      type: object
      required: [id, pid, argv, started_at]
      properties:
        id: {type: string}
        pid: {type: integer}
        argv: {type: array, items: {type: string}, description: Cut at 512 bytes}
        cwd: {type: string, description: Where it started. Cut at 512 bytes}
        on_terminal: {type: boolean}
        stdout_bytes: {type: integer, format: int64, description: "What it has printed, and so the offset of what it prints next"}
        stderr_bytes: {type: integer, format: int64}
        started_at: {type: string, format: date-time}
        exit: {$ref: "#/components/schemas/Exit"}
    ProcessList:
      type: object
      required: [processes]
      properties:
        processes: {type: array, items: {$ref: "#/components/schemas/Process"}}
    SignalRequest:
      type: object
      required: [signal]
      properties:
        signal: {type: string, example: TERM}
    Event:
      type: object
      required: [type]
      properties:
        type: {type: string, enum: [start, stdout, stderr, display, change, exit, progress, result, error]}
        process: {type: string, description: "start: the command's id"}
        pid: {type: integer}
        data: {type: string, format: byte}
        offset: {type: integer, format: int64, description: Where data begins in its stream}
        skipped: {type: integer, format: int64, description: Bytes just before data that the guest no longer holds}
        exit_code: {type: integer}
        duration_ms: {type: number}
        timed_out: {type: boolean}
        commit: {$ref: "#/components/schemas/Commit"}
        denials: {type: array, items: {$ref: "#/components/schemas/Denial"}}
        display: {$ref: "#/components/schemas/Display"}
        change: {$ref: "#/components/schemas/FileChange"}
        message: {type: string, description: "progress: one line"}
        result: {type: object, description: The body that the call would have had without progress}
        error: {$ref: "#/components/schemas/Error"}

    TerminalSize:
      type: object
      description: A command on a terminal keeps its input open, and all of its output is stdout. With no command it is bash, or else sh
      required: [cols, rows]
      properties:
        cols: {type: integer, minimum: 1, maximum: 10000}
        rows: {type: integer, minimum: 1, maximum: 10000}
    SocketMessage:
      type: object
      required: [type]
      properties:
        type: {type: string, enum: [resize, eof]}
        cols: {type: integer}
        rows: {type: integer}
    PreviewRequest:
      type: object
      required: [port]
      properties:
        port: {type: integer, minimum: 1, maximum: 65535}
    Preview:
      type: object
      required: [url]
      properties:
        url: {type: string, description: Whoever has it reaches the port}

    CodeContext:
      type: object
      description: One interpreter, with variables of its own. It starts on first use
      properties:
        language: {type: string, default: python, description: "python, javascript or shell"}
        context: {type: string, default: default, description: A DNS label}
    CodeContextList:
      type: object
      required: [contexts]
      properties:
        contexts: {type: array, items: {$ref: "#/components/schemas/CodeContext"}}
    CodeRequest:
      allOf:
        - {$ref: "#/components/schemas/CodeContext"}
        - type: object
          required: [code]
          properties:
            code: {type: string}
            env: {$ref: "#/components/schemas/Env"}
            cwd: {type: string, description: "Where its interpreter starts, if that does not run yet"}
            timeout_ms: {type: integer, format: int64, default: 60000, description: Interrupts the cell}
    Display:
      type: object
      description: One form of something that a cell showed
      required: [mime, data, index]
      properties:
        mime: {type: string, example: image/png}
        data: {type: string, description: "Text for text/*, JSON and SVG. Base64 for other images and PDF"}
        index: {type: integer, description: The same for all forms of one thing}
        main: {type: boolean, description: It is the value of the last expression}
        more: {type: boolean, description: Another form of the same thing follows}
    CodeError:
      type: object
      nullable: true
      required: [name, value, traceback]
      properties:
        name: {type: string, description: "The exception's type; or TimeoutError, InterpreterDied, or ExitStatus for a shell"}
        value: {type: string}
        traceback: {type: string}
    CodeResult:
      type: object
      required: [text, results, stdout, stderr, error, duration_ms, timed_out, truncated]
      properties:
        text: {type: string, nullable: true, description: The value of the last expression}
        results: {type: array, items: {$ref: "#/components/schemas/Display"}}
        stdout: {type: string}
        stderr: {type: string}
        error: {$ref: "#/components/schemas/CodeError"}
        duration_ms: {type: number}
        timed_out: {type: boolean}
        truncated: {type: boolean, description: "A stream was cut at 16 MiB, or results were left out past 32 MiB"}

    DirEntry:
      type: object
      required: [name, type, size, mode, modified_at]
      properties:
        name: {type: string}
        type: {type: string, enum: [file, dir, symlink, other]}
        size: {type: integer, format: int64}
        mode: {type: integer, description: "The permission bits, with setuid, setgid and sticky"}
        modified_at: {type: string, format: date-time}
        target: {type: string, description: Where a symlink points}
        owner: {type: string, description: "A name, or a number where the guest has none"}
        group: {type: string}
        attributes: {type: object, additionalProperties: {type: string}, description: "Its extended attributes of the namespace user, without that prefix"}
    MoveRequest:
      type: object
      required: [from, to]
      properties:
        from: {type: string}
        to: {type: string, description: The whole new path. A file that is there is replaced}
    FileChange:
      type: object
      required: [op, path]
      properties:
        op: {type: string, enum: [create, write, remove, rename, chmod, overflow], description: overflow says that changes were lost}
        path: {type: string, description: "Relative to the folder. A rename gives the old one, and a create of the new one follows"}
    Dir:
      type: object
      required: [entries]
      properties:
        entries: {type: array, items: {$ref: "#/components/schemas/DirEntry"}}

    TemplateSpec:
      type: object
      description: Exactly one of image and dockerfile
      properties:
        image: {type: string, description: "A built-in pack, a template, an OCI reference or a file"}
        build_steps: {type: array, items: {$ref: "#/components/schemas/BuildStep"}}
        dockerfile: {type: string, description: The text of one}
        build_args: {type: object, additionalProperties: {type: string}, description: Not kept with the template}
        target: {type: string, description: "The stage to build, if not the last"}
        context: {type: string, description: The digest of the uploaded files that steps copy from}
        init: {type: array, items: {type: string}, description: "Shell lines that run after the steps, in the VM of the snapshot"}
        start: {type: string, description: A shell line that is running in the snapshot}
        ready: {type: string, description: A shell line that succeeds once that is ready}
        volumes: {type: array, items: {$ref: "#/components/schemas/Volume"}}
        network: {$ref: "#/components/schemas/TemplateNetwork"}
        resources: {$ref: "#/components/schemas/Resources"}
        isolation: {$ref: "#/components/schemas/LeastIsolation"}
    BuildStep:
      type: object
      description: Exactly one of these
      properties:
        run: {type: string}
        copy: {$ref: "#/components/schemas/CopyStep"}
        env: {$ref: "#/components/schemas/Env"}
        workdir: {type: string}
        user: {type: string}
    CopyStep:
      type: object
      description: As a Dockerfile's COPY, from the context
      required: [src, dest]
      properties:
        src: {type: string}
        dest: {type: string}
    Volume:
      type: object
      required: [name]
      properties:
        name: {type: string}
        size: {$ref: "#/components/schemas/Quantity"}
        mount_path: {type: string, description: By default /NAME}
        fork_policy: {type: string, enum: [Snapshot, Clone, Fresh, Share], default: Snapshot}
    BuildContext:
      type: object
      required: [digest]
      properties:
        digest: {type: string}
    TemplateRequest:
      allOf:
        - {$ref: "#/components/schemas/TemplateSpec"}
        - type: object
          required: [name]
          properties:
            name: {type: string}
            no_cache: {type: boolean, description: Run every step again}
    Template:
      allOf:
        - {$ref: "#/components/schemas/TemplateSpec"}
        - type: object
          required: [name, base, size_bytes, created_at]
          properties:
            name: {type: string}
            base: {type: string, description: What its last stage is built on}
            labels: {type: object, additionalProperties: {type: string}}
            origin: {type: string, description: Where it was pulled from}
            size_bytes: {type: integer, format: int64, description: "On disk, with what it shares with other templates"}
            created_at: {type: string, format: date-time}
    TemplateList:
      type: object
      required: [templates]
      properties:
        templates: {type: array, items: {$ref: "#/components/schemas/Template"}}
    RegistryAuth:
      type: object
      description: Used for this request only. Without it, the operator gets the daemon's Docker credentials and an org none
      properties:
        username: {type: string}
        password: {type: string}
        identity_token: {type: string}
        registry_token: {type: string}
    PushRequest:
      type: object
      properties:
        ref: {type: string, description: "An OCI reference, mitos://HOST:PORT/NAME, or a name in the server's store. By default the template's name"}
        credentials: {$ref: "#/components/schemas/RegistryAuth"}
    PullRequest:
      type: object
      required: [ref]
      properties:
        ref: {type: string}
        name: {type: string, description: "By default the last part of ref, without its tag"}
        credentials: {$ref: "#/components/schemas/RegistryAuth"}
    Transfer:
      type: object
      required: [template, ref, total_bytes, moved_bytes]
      properties:
        template: {type: string}
        ref: {type: string, description: "With its digest, where it is a registry's"}
        total_bytes: {type: integer, format: int64, description: "The template's content, without its zeros"}
        moved_bytes: {type: integer, format: int64, description: "What had to be sent, compressed"}
    CheckResult:
      type: object
      required: [templates, manifests, chunks, problems]
      properties:
        templates: {type: integer}
        manifests: {type: integer}
        chunks: {type: integer}
        problems: {type: array, items: {$ref: "#/components/schemas/Problem"}}
    Problem:
      type: object
      required: [what, cause, repaired]
      properties:
        what: {type: string}
        cause: {type: string}
        repaired: {type: boolean}
        remediation: {type: string}
    CollectRequest:
      type: object
      properties:
        all: {type: boolean, description: Empty the build cache too}
    CollectResult:
      type: object
      required: [chunks, freed_bytes]
      properties:
        chunks: {type: integer}
        freed_bytes: {type: integer, format: int64}

    WorkspaceRequest:
      type: object
      required: [name]
      properties:
        name: {type: string}
    Workspace:
      type: object
      required: [name, revisions, resumable, created_at]
      properties:
        name: {type: string}
        head: {type: string, description: Absent before the first commit}
        revisions: {type: integer}
        resumable: {type: boolean, description: The head has a snapshot}
        created_at: {type: string, format: date-time}
    WorkspaceList:
      type: object
      required: [workspaces]
      properties:
        workspaces: {type: array, items: {$ref: "#/components/schemas/Workspace"}}
    Revision:
      type: object
      required: [id, workspace, phase, lineage, head, resumable, files, size_bytes, created_at]
      properties:
        id: {type: string}
        workspace: {type: string}
        phase: {type: string, enum: [Committed, Pending]}
        parent: {type: string}
        lineage: {type: string, description: "root, fromClaim:SANDBOX or fromWorkspaceRevision:REVISION"}
        message: {type: string}
        head: {type: boolean}
        resumable: {type: boolean}
        files: {type: integer}
        size_bytes: {type: integer, format: int64}
        created_at: {type: string, format: date-time}
        diff: {$ref: "#/components/schemas/Diff"}
        push: {$ref: "#/components/schemas/GitPush"}
    RevisionList:
      type: object
      required: [revisions]
      properties:
        revisions: {type: array, items: {$ref: "#/components/schemas/Revision"}}
    Diff:
      type: object
      description: A folder ends in a slash. A path that is not UTF-8, or begins with a quote, is quoted as in Go
      required: [added, removed, changed]
      properties:
        added: {type: array, items: {type: string}}
        removed: {type: array, items: {type: string}}
        changed: {type: array, items: {type: string}}
        truncated: {type: boolean, description: A recorded diff had over 2000 paths}
    Output:
      description: A path narrows the commit, diff records its diff, and git pushes it
      oneOf:
        - {type: string}
        - type: object
          properties:
            path: {type: string}
            diff: {type: boolean}
            git: {$ref: "#/components/schemas/GitOutput"}
    GitOutput:
      type: object
      required: [remote]
      properties:
        remote: {type: string}
        branch: {type: string, default: "mitos/{sandbox}", description: "It may hold {sandbox}, {workspace} and {revision}"}
        base: {type: string, description: "The branch that a new one grows from. By default the remote's default"}
        username: {type: string}
        password: {type: string}
    GitPush:
      type: object
      description: It has a commit or an error
      required: [remote, branch]
      properties:
        remote: {type: string}
        branch: {type: string}
        commit: {type: string}
        error: {$ref: "#/components/schemas/Error"}
        notice: {type: string, description: "Names what the revision has and the commit lacks, such as changes inside a submodule"}
    RevisionPushRequest:
      type: object
      properties:
        git: {$ref: "#/components/schemas/GitOutput"}
    CommitRequest:
      type: object
      properties:
        message: {type: string}
        outputs: {type: array, items: {$ref: "#/components/schemas/Output"}, description: "They replace the sandbox's of the same kind, and an empty list replaces all"}
        resumable: {type: boolean, description: "Also take a snapshot, which a new sandbox of the workspace carries on from"}
    TerminateRequest:
      allOf:
        - {$ref: "#/components/schemas/CommitRequest"}
        - type: object
          properties:
            force: {type: boolean, description: Discard what has not been committed}
    Commit:
      type: object
      properties:
        revision: {$ref: "#/components/schemas/Revision"}
        unchanged: {type: boolean, description: "No revision was made, and any that is given is the last one"}
        notice: {type: string, description: Set if the revision did not become the head}
    BindRequest:
      type: object
      required: [workspace]
      properties:
        workspace: {type: string}
        outputs: {type: array, items: {$ref: "#/components/schemas/Output"}}
    BranchRequest:
      type: object
      required: [revision]
      properties:
        revision: {type: string}
        into: {type: string, description: For a fork only. It is made if need be}

    Autoscale:
      type: object
      description: Keeps clamp(sandboxes in use + target_spare, min_warm, max_warm) spares
      required: [max_warm]
      properties:
        min_warm: {type: integer}
        max_warm: {type: integer}
        target_spare: {type: integer}
        cooldown_seconds: {type: integer, default: 30, description: How long a surplus must last before it is dropped}
    PoolSize:
      type: object
      description: At most one of these. With neither, one replica
      properties:
        replicas: {type: integer, minimum: 0, maximum: 1000}
        autoscale: {$ref: "#/components/schemas/Autoscale"}
    PoolSpec:
      description: Exactly one of template and image
      allOf:
        - {$ref: "#/components/schemas/PoolSize"}
        - type: object
          properties:
            template: {type: string}
            image: {type: string}
            resources: {$ref: "#/components/schemas/Resources"}
            isolation: {$ref: "#/components/schemas/LeastIsolation"}
    PoolRequest:
      allOf:
        - {$ref: "#/components/schemas/PoolSpec"}
        - type: object
          required: [name]
          properties:
            name: {type: string}
    Pool:
      allOf:
        - {$ref: "#/components/schemas/PoolRequest"}
        - type: object
          required: [ready, desired, in_use]
          properties:
            ready: {type: integer}
            desired: {type: integer}
            in_use: {type: integer}
            error: {$ref: "#/components/schemas/Error"}
    PoolList:
      type: object
      required: [pools]
      properties:
        pools: {type: array, items: {$ref: "#/components/schemas/Pool"}}

    Quota:
      type: object
      properties:
        max_sandboxes: {type: integer, description: Paused ones count}
        max_memory: {$ref: "#/components/schemas/Quantity"}
        requests_per_minute: {type: integer}
    KeyRequest:
      allOf:
        - {$ref: "#/components/schemas/Quota"}
        - type: object
          properties:
            org: {type: string, description: "A DNS label. By default the caller's own, or for the operator, default"}
            name: {type: string}
            email: {type: string}
            format: {type: string, enum: [e2b], description: Gives the token the form that E2B's older SDKs insist on}
            scopes:
              type: array
              description: By default sandboxes and templates
              items: {type: string, enum: [read, sandboxes, templates, keys, private-network]}
    Key:
      type: object
      allOf:
        - {$ref: "#/components/schemas/KeyRequest"}
        - type: object
          required: [id, org, scopes, created_at]
          properties:
            id: {type: string}
            token: {type: string, description: "Given once, by the call that made it"}
            created_at: {type: string, format: date-time}
            revoked_at: {type: string, format: date-time}
    KeyList:
      type: object
      required: [keys]
      properties:
        keys: {type: array, items: {$ref: "#/components/schemas/Key"}}
    Identity:
      type: object
      description: The server's operator has no key
      properties:
        key: {$ref: "#/components/schemas/Key"}
