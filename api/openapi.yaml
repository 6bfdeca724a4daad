openapi: 3.0.3
info:
  title: mitos
  version: v1
  description: |
    Forkable microVM sandboxes. Wherever a path takes a sandbox's id, it also takes the sandbox's name.
    A request field that the server does not know is an error. Clients must ignore reply fields that they do not know.
  license: {name: Apache-2.0}
security:
  - bearer: []
paths:
  /healthz:
    get:
      operationId: health
      summary: Check that the server is running
      security: []
      responses:
        "200": {$ref: "#/components/responses/Healthy"}
  /readyz:
    get:
      operationId: readiness
      summary: Check that the server is ready for requests
      security: []
      responses:
        "200": {$ref: "#/components/responses/Healthy"}
  /v1/openapi.yaml:
    get:
      operationId: describe
      summary: Get this OpenAPI document
      responses:
        "200":
          description: The document
          content: {application/yaml: {}}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      operationId: metrics
      summary: Get Prometheus metrics. Only the operator may
      responses:
        "200":
          description: Prometheus's text format
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/metering:
    get:
      operationId: metering
      summary: Report the host memory and disk that sandboxes use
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
      summary: Commit a sandbox's workspace, if it has one, and end the sandbox. Its forks keep running
      parameters: [{name: force, in: query, description: Discard workspace changes that have not been committed, schema: {type: boolean}}]
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/terminate:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: finishSandbox
      summary: End a sandbox, with options for the last commit of its workspace, and return that commit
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
      summary: Copy a running sandbox with its processes, memory and disk. Either every child is created, or none is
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
      summary: Get the last 64 KiB of a sandbox's console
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
      summary: Get the CPU, memory and disk use that the guest reports
      responses:
        "200":
          description: The guest's CPU time, memory and disk
          content: {application/json: {schema: {$ref: "#/components/schemas/Vitals"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/network:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getNetwork
      summary: Get a sandbox's allowlist, and the connections that were denied
      responses:
        "200":
          description: The allowlist and the denials
          content: {application/json: {schema: {$ref: "#/components/schemas/NetworkStatus"}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setNetwork
      summary: Replace the allowlist, and close the connections that it no longer allows. A sandbox's own token may not call this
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
      summary: Store a sandbox on disk and end its VM. Pausing a paused sandbox does nothing
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/resume:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: resumeSandbox
      summary: Resume a paused sandbox, or with discard_memory boot a lost one from its disks. Resuming a running sandbox does nothing
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/ResumeRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/checkpoints:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: createCheckpoint
      summary: Store a snapshot of a sandbox. The sandbox keeps running
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CheckpointRequest"}}}
      responses:
        "201":
          description: The checkpoint
          content: {application/json: {schema: {$ref: "#/components/schemas/Checkpoint"}}}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: sandboxCheckpoints
      summary: List the checkpoints that a sandbox can roll back to, oldest first
      responses:
        "200":
          description: The sandbox's own checkpoints, and the checkpoints that it inherited when it was created
          content: {application/json: {schema: {$ref: "#/components/schemas/CheckpointList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/rollback:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: rollback
      summary: Restore the processes, memory and disk of a checkpoint. The sandbox keeps its id, name and token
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
      summary: Delete a checkpoint. Sandboxes that were created from it keep running
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/code:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: runCode
      summary: Run a cell in a stateful interpreter. Closing the connection interrupts the cell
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
      summary: Run a cell as runCode does, and stream its output
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CodeRequest"}}}
      responses:
        "200":
          description: One event per line. First come stdout, stderr and display events. The last event is an error, or a result with the whole CodeResult
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/code/interrupt:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: interruptCode
      summary: Interrupt the running cell, if there is one. Variables are kept
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CodeContext"}}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/code/reset:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: resetCode
      summary: End an interpreter, if it is running. The next cell starts a new interpreter
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/CodeContext"}}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/code/contexts:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: listCodeContexts
      summary: List the running interpreters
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
      summary: Run a command and stream its output. Closing the connection kills the command
      requestBody: {$ref: "#/components/requestBodies/Stream"}
      responses:
        "200": {$ref: "#/components/responses/Output"}
        default: {$ref: "#/components/responses/Error"}
  /v1/exec:
    post:
      operationId: execByToken
      summary: The same as exec, for the sandbox whose token is sent
      requestBody: {$ref: "#/components/requestBodies/Exec"}
      responses:
        "200": {$ref: "#/components/responses/Exec"}
        default: {$ref: "#/components/responses/Error"}
  /v1/exec/stream:
    post:
      operationId: execStreamByToken
      summary: The same as execStream, for the sandbox whose token is sent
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
      summary: List the running commands and the ended commands that the guest still remembers, oldest first
      responses:
        "200":
          description: The processes
          content: {application/json: {schema: {$ref: "#/components/schemas/ProcessList"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/processes/{process}:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/process"}]
    delete:
      operationId: removeProcess
      summary: Remove a command from the list. If it is still running, kill it and every process that it started
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/processes/{process}/output:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/process"}]
    get:
      operationId: followProcess
      summary: Stream a command's output until the command ends. Closing the connection leaves the command running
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
      summary: Stream the body to the standard input of a command that was started with open_stdin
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
      summary: Open a terminal over a WebSocket
      description: |
        Binary messages carry input and output. A text message from the client is a SocketMessage.
        A text message from the server is an Event: first start, and at the end exit or error.
        Closing the connection kills the command, if this route started it.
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
      summary: The same as terminal, for the sandbox whose token is sent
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
      summary: Forward an HTTP request with any method, or a WebSocket, to a server in the guest
      responses:
        "200": {description: "Whatever that server answers, with Content-Security-Policy: sandbox"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/tunnels/{port}:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/port"}]
    get:
      operationId: tunnelPort
      summary: Open a TCP connection to a port of the guest, over a WebSocket
      description: |
        Binary messages carry the bytes. A SocketMessage of the type eof, from either side, ends that direction.
      responses:
        "101": {$ref: "#/components/responses/Socket"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/previews:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: createPreview
      summary: Get a URL at which a browser can reach a port. The URL has an origin of its own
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
      summary: Read a regular file. If the read fails part way, the server drops the connection
      responses:
        "200":
          description: The file
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: writeFile
      summary: Write a file atomically, and create its parent folders
      parameters:
        - {name: mode, in: query, description: "In octal. By default the mode of the old file, or 644 for a new file", schema: {type: string}}
        - {name: user, in: query, description: The owner of new files and folders. By default the image's user, schema: {type: string}}
      requestBody: {$ref: "#/components/requestBodies/Bytes"}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeFile
      summary: Delete a file, or a folder with all its contents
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
      summary: Create a folder and its parents. It is not an error if the folder exists
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: user, in: query, description: The owner of new files and folders. By default the image's user, schema: {type: string}}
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
      summary: Rename a file or folder, and create the parent folders of its new path
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/MoveRequest"}}}
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/sandboxes/{id}/archive:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/path"}]
    get:
      operationId: readArchive
      summary: Read a folder's contents as a tar archive. If the read fails part way, the server drops the connection
      responses:
        "200":
          description: Files, folders and symlinks, with their modes and times
          content: {application/x-tar: {}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: writeArchive
      summary: Unpack a tar archive into a folder, overwriting files of the same name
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
          description: One event per line. A start event says that the watch is in place, and change events follow. A result event says that the folder is gone
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/sandboxes/{id}/workspace:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: bind
      summary: Bind a workspace to a sandbox, for the rest of the sandbox's life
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
          description: The commit. It is durable, so it survives a crash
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
      summary: Delete a workspace, and free the data that nothing else shares. No sandbox may be bound to the workspace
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
      summary: Commit the files of a tar archive as the new head
      parameters: [{name: message, in: query, description: The revision's message, schema: {type: string}}]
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
      parameters: [{name: against, in: query, description: The revision to compare with. By default the parent revision, schema: {type: string}}]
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
      summary: Push a revision to git, or retry the revision's failed push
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
      summary: Build a template, and create a pool with the same name. An existing template of that name is replaced only if the build succeeds
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/TemplateRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Progress"}
        "201": {$ref: "#/components/responses/Template"}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listTemplates
      summary: List templates, including the templates that were built automatically when an image was first used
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
      summary: Delete a template and the pool with the same name. Sandboxes of the template keep running
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /v1/contexts:
    post:
      operationId: addContext
      summary: Upload files for build steps to copy. The files are kept until no build has used them for a week
      requestBody:
        required: true
        content: {application/x-tar: {}}
      responses:
        "201":
          description: The digest to send as a template's context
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
          description: A summary of the transfer. In an event stream, progress events come before the summary
          content:
            application/json: {schema: {$ref: "#/components/schemas/Transfer"}}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}
        default: {$ref: "#/components/responses/Error"}
  /v1/pulls:
    post:
      operationId: pullTemplate
      summary: Copy a template to this server, and create a pool with the same name. An existing template of that name is replaced only if the pull succeeds
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PullRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Progress"}
        "201":
          description: A summary of the transfer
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
      summary: Verify all stored data, and repair what can be repaired. Only the operator may
      responses:
        "200":
          description: The findings. In an event stream, progress events come before the findings
          content:
            application/json: {schema: {$ref: "#/components/schemas/CheckResult"}}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}
        default: {$ref: "#/components/responses/Error"}
  /v1/store/gc:
    post:
      operationId: collect
      summary: Remove stored data that nothing needs. Only the operator may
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
      summary: Create a pool. The call returns once the pool's template is built, and the pool fills in the background
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PoolRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Progress"}
        "201": {$ref: "#/components/responses/Pool"}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listPools
      summary: List pools, including the pools that were created automatically for images and templates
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
      summary: Delete a pool and its spares. Sandboxes that were taken from the pool keep running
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
      summary: Pull the pool's image tag again, and replace the pool's spares
      responses:
        "200":
          description: The pool. If the request accepts events and there is slow work, progress events come before the pool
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
      summary: Revoke a key by its id. The tokens of the key's sandboxes stop working too, but the sandboxes keep running
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    bearer:
      type: http
      scheme: bearer
      description: The server's token, an API key, or a sandbox's token. A sandbox's token works only on that sandbox's routes
  parameters:
    id: {name: id, in: path, required: true, schema: {type: string}}
    name: {name: name, in: path, required: true, schema: {type: string}}
    revision: {name: revision, in: path, required: true, description: "A revision's id, a prefix of the id, or the word head", schema: {type: string}}
    process: {name: process, in: path, required: true, schema: {type: string}}
    port: {name: port, in: path, required: true, schema: {type: integer, minimum: 1, maximum: 65535}}
    path:
      name: path
      in: query
      required: true
      description: A relative path starts at the image's WORKDIR, or at /workspace if the image has none
      schema: {type: string}
    idempotencyKey:
      name: Idempotency-Key
      in: header
      description: A random value. A repeated request with the same value returns the sandboxes that the first request created, for as long as they exist
      schema: {type: string, maxLength: 255}
    cols: {name: cols, in: query, schema: {type: integer, default: 80}}
    rows: {name: rows, in: query, schema: {type: integer, default: 24}}
    command: {name: command, in: query, description: "A shell line. By default bash, or else sh", schema: {type: string}}
    cwd: {name: cwd, in: query, schema: {type: string}}
    user: {name: user, in: query, schema: {type: string}}
    attach: {name: process, in: query, description: Attach to this process instead of starting a command. The process keeps running after the connection closes, schema: {type: string}}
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
      description: The check passed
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
      description: One event per line. A new command begins with a start event. Then come stdout and stderr events, and at the end exit or error
      content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
    Progress:
      description: |
        Sent only if the request accepts application/x-ndjson and there is slow work to report.
        One event per line: progress events, and then a result or an error
      content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}

  schemas:
    Quantity:
      description: An amount as Kubernetes writes it, such as "2" or "512Mi"
      oneOf: [{type: string}, {type: number}]
    LeastIsolation:
      description: The weakest isolation that is acceptable. A node with weaker isolation answers NoCapacity
      type: string
      enum: [hardware, emulated]
    Metadata:
      description: The caller's own notes. They are stored unencrypted, and never reach the guest
      type: object
      additionalProperties: {type: string}
    MetadataRequest:
      type: object
      required: [metadata]
      properties:
        metadata: {type: object, additionalProperties: {type: string, nullable: true}, description: A null value removes its key}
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
        context: {type: object, description: "Facts about the failure. For build_failed, these are the step's index, kind, exit_code and last output"}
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
      description: Set at most one of image, template, pool, snapshot and language_pack. The default is the python pack
      allOf:
        - {$ref: "#/components/schemas/Idleness"}
        - {$ref: "#/components/schemas/ResumeRequest"}
        - {$ref: "#/components/schemas/Resources"}
        - type: object
          properties:
            image: {type: string, description: "A built-in pack, an OCI reference, or an absolute path on the server"}
            template: {type: string}
            pool: {type: string, description: "The sandbox has the pool's size. If the pool has no spare, a sandbox is restored for this request"}
            snapshot: {type: string, description: "A checkpoint's id. The sandbox has the checkpoint's size, and starts with the checkpoint's env"}
            language_pack: {type: string, description: "python, dev or shell"}
            name: {type: string, description: "A DNS label, unique among sandboxes"}
            env: {$ref: "#/components/schemas/Env"}
            secrets: {type: object, additionalProperties: {$ref: "#/components/schemas/Secret"}, description: Each secret becomes an environment variable}
            allow_secret_inheritance: {type: boolean, description: "Take the secrets of the checkpoint, or of the workspace's resumable head"}
            workspace: {type: string, description: A workspace to copy into /workspace. It is committed when the sandbox ends}
            outputs: {type: array, items: {$ref: "#/components/schemas/Output"}}
            network: {$ref: "#/components/schemas/Network"}
            replace_network: {type: boolean, description: "Use network as the whole allowlist, instead of adding it to the template's or checkpoint's"}
            ttl_seconds: {type: integer, format: int64, description: Forks expire with their parent}
            pause_on_expiry: {type: boolean, description: "When the TTL runs out, pause the sandbox and clear its TTL, instead of terminating it"}
            metadata: {$ref: "#/components/schemas/Metadata"}
            isolation: {$ref: "#/components/schemas/LeastIsolation"}
    Sandbox:
      type: object
      required: [id, phase, isolation, image, template, cpu, memory, disk, created_at]
      properties:
        id: {type: string, pattern: "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$"}
        name: {type: string}
        token: {type: string, description: Gives access to this sandbox only. Only the call that created the sandbox returns it}
        phase: {type: string, enum: [Ready, Paused, Lost]}
        reason: {type: string, description: "Why the sandbox was lost, is suspended or out of reach, or was kept after it should have ended"}
        workspace: {type: string}
        revision: {type: string, description: The revision that the sandbox's next commit builds on}
        notice: {type: string, description: Why the sandbox did not resume from its workspace's resumable head}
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
        secrets: {type: array, items: {type: string}, description: The names of the secrets that the sandbox can use}
        org: {type: string}
        key: {type: string, description: The id of the API key that created the sandbox}
    Secret:
      description: A secret with hosts is brokered. The guest gets a placeholder, and the proxy replaces it with the value in HTTPS headers sent to those hosts
      oneOf:
        - {type: string}
        - type: object
          required: [value]
          properties:
            value: {type: string}
            hosts: {type: array, items: {type: string}}
    Rules:
      description: Names, wildcards, addresses and CIDRs, each with an optional port, and presets such as pypi. A rule allows TCP, or UDP if it ends with /udp
      type: array
      items: {type: string}
    Network:
      type: object
      description: An allowlist. In a create request, it adds to what the template or the checkpoint allows
      required: [allow]
      properties:
        allow: {$ref: "#/components/schemas/Rules"}
    TemplateNetwork:
      type: object
      description: allow applies to the template's sandboxes. build_allow applies to its build steps, which by default can reach every public address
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
        rule: {type: string, description: The rule that would allow the target. Absent if no rule can}
        count: {type: integer}
        last_at: {type: string, format: date-time}
    Idleness:
      type: object
      properties:
        idle_timeout_seconds: {type: integer, format: int64, description: Apply on_idle once no request has used the guest for this long}
        on_idle: {type: string, enum: [pause, terminate], description: By default pause. The next request then resumes the sandbox}
    TTLRequest:
      type: object
      required: [ttl_seconds]
      properties:
        ttl_seconds: {type: integer, format: int64, description: 0 means that the sandbox never expires}
    ResumeRequest:
      type: object
      properties:
        discard_memory: {type: boolean, description: "Boot from the snapshot's disks. Files are kept, and processes are not"}
    RollbackRequest:
      allOf:
        - {$ref: "#/components/schemas/ResumeRequest"}
        - type: object
          properties:
            checkpoint: {type: string, description: By default the sandbox's newest checkpoint}
    CheckpointRequest:
      type: object
      properties:
        ephemeral: {type: boolean, description: Remove the checkpoint when the last sandbox that can roll back to it ends}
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
        size_bytes: {type: integer, format: int64, description: Counts only the data that the checkpoint shares with nothing else}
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
        ttl_seconds: {type: integer, format: int64, description: By default the children expire with the parent}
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
        unique_memory_bytes: {type: integer, format: int64, description: "Pages that the guest wrote, plus the VMM's own memory"}
        guest_memory_bytes: {type: integer, format: int64, description: The part of unique_memory_bytes that the guest wrote}
        shared_memory_bytes: {type: integer, format: int64, description: The size of the mapped snapshot. A total counts each snapshot once}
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
        committed_memory_bytes: {type: integer, format: int64, description: The memory that the server counts as taken when it decides whether a new sandbox fits}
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
        timeout_ms: {type: integer, format: int64, description: "After this long, kill the command and every process that it started. The default is 60000 for a blocking exec, and no limit otherwise"}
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
            detach: {type: boolean, description: "When the stream ends, leave the command running in the background instead of killing it"}
    Exit:
      type: object
      required: [exit_code, duration_ms, timed_out]
      properties:
        exit_code: {type: integer, description: "If a signal ended the command, 128 plus the signal's number"}
        duration_ms: {type: number}
        timed_out: {type: boolean}
        out_of_memory: {type: boolean, description: "The guest's kernel killed the command, or a process that it started, for lack of memory"}
        denials: {type: array, items: {$ref: "#/components/schemas/Denial"}, description: Present only if the sandbox ended with the command}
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
        cwd: {type: string, description: The folder in which the command started. Cut at 512 bytes}
        on_terminal: {type: boolean}
        stdout_bytes: {type: integer, format: int64, description: How much the command has printed. This is also the offset of its next output}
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
        process: {type: string, description: "In a start event, the command's id"}
        pid: {type: integer}
        data: {type: string, format: byte}
        offset: {type: integer, format: int64, description: Where data begins in its stream}
        skipped: {type: integer, format: int64, description: Bytes just before data that the guest no longer holds}
        exit_code: {type: integer}
        duration_ms: {type: number}
        timed_out: {type: boolean}
        out_of_memory: {type: boolean}
        commit: {$ref: "#/components/schemas/Commit"}
        denials: {type: array, items: {$ref: "#/components/schemas/Denial"}}
        display: {$ref: "#/components/schemas/Display"}
        change: {$ref: "#/components/schemas/FileChange"}
        message: {type: string, description: "In a progress event, one line of text"}
        result: {type: object, description: The body that the call would have had without progress}
        error: {$ref: "#/components/schemas/Error"}

    TerminalSize:
      type: object
      description: A command on a terminal keeps its input open, and all of its output is stdout. The default command is bash, or sh if there is no bash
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
        url: {type: string, description: Anyone who has this URL can reach the port}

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
            cwd: {type: string, description: "The folder in which the interpreter starts, if it is not running yet"}
            timeout_ms: {type: integer, format: int64, default: 60000, description: Interrupt the cell after this long}
    Display:
      type: object
      description: One representation of an object that a cell displayed
      required: [mime, data, index]
      properties:
        mime: {type: string, example: image/png}
        data: {type: string, description: "Text for text/*, JSON and SVG. Base64 for other images and PDF"}
        index: {type: integer, description: All representations of one object have the same index}
        main: {type: boolean, description: The object is the value of the cell's last expression}
        more: {type: boolean, description: Another representation of the same object follows}
    CodeError:
      type: object
      nullable: true
      required: [name, value, traceback]
      properties:
        name: {type: string, description: "The exception's type, TimeoutError, InterpreterDied, or for a shell ExitStatus"}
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
        owner: {type: string, description: "A name, or a number if the guest has no name for it"}
        group: {type: string}
        attributes: {type: object, additionalProperties: {type: string}, description: "The extended attributes in the user namespace, without the `user.` prefix"}
    MoveRequest:
      type: object
      required: [from, to]
      properties:
        from: {type: string}
        to: {type: string, description: The whole new path. An existing file at that path is replaced}
    FileChange:
      type: object
      required: [op, path]
      properties:
        op: {type: string, enum: [create, write, remove, rename, chmod, overflow], description: overflow says that changes were lost}
        path: {type: string, description: "Relative to the watched folder. A rename has the old path, and is followed by a create with the new path"}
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
        dockerfile: {type: string, description: The text of a Dockerfile}
        build_args: {type: object, additionalProperties: {type: string}, description: Not kept with the template}
        target: {type: string, description: "The stage to build, if not the last"}
        context: {type: string, description: The digest of the uploaded files that steps copy from}
        named_contexts: {type: object, additionalProperties: {type: string}, description: "Further sources that a Dockerfile names in FROM or --from. Each is the digest of an upload, or docker-image://IMAGE"}
        whole_context: {type: boolean, description: "The uploads hold their whole folders, and not just the files that the Dockerfile names. A build needs that if an ONBUILD trigger of its base reads a context"}
        compose: {$ref: "#/components/schemas/Compose"}
        init: {type: array, items: {type: string}, description: "Shell lines that run after the build steps, in the VM that is then snapshotted"}
        start: {type: string, description: "A shell line that is started before the snapshot, and so is running in every sandbox"}
        ready: {type: string, description: A shell line that succeeds once the start command is ready}
        volumes: {type: array, items: {$ref: "#/components/schemas/Volume"}}
        network: {$ref: "#/components/schemas/TemplateNetwork"}
        resources: {$ref: "#/components/schemas/Resources"}
        isolation: {$ref: "#/components/schemas/LeastIsolation"}
    Compose:
      type: object
      description: A Docker Compose stack that is brought up after the build steps, and so is running in every sandbox. The image must have Docker, as the dev pack does
      required: [files]
      properties:
        files: {type: array, items: {type: string}, description: "Paths in the template, which may be relative to its working directory. Later files override earlier files"}
        services: {type: array, items: {type: string}, description: "The services to start, with their dependencies. The default is all services"}
    BuildStep:
      type: object
      description: Set exactly one field
      properties:
        run: {type: string}
        copy: {$ref: "#/components/schemas/CopyStep"}
        env: {$ref: "#/components/schemas/Env"}
        workdir: {type: string}
        user: {type: string}
    CopyStep:
      type: object
      description: Copies files from the context, as a Dockerfile's COPY does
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
            labels: {type: object, additionalProperties: {type: string}, description: Added to the labels from the base and the Dockerfile}
            secrets: {type: object, additionalProperties: {type: string, format: byte}, description: "The values for a Dockerfile's secret mounts, by ID, in base64. Never stored"}
            ssh_keys: {type: object, additionalProperties: {type: string, format: byte}, description: "The private keys for a Dockerfile's ssh mounts, by ID, in base64. Never stored, and never put into a guest"}
    Template:
      allOf:
        - {$ref: "#/components/schemas/TemplateSpec"}
        - type: object
          required: [name, base, size_bytes, created_at]
          properties:
            name: {type: string}
            base: {type: string, description: The image that the template's last stage is built on}
            labels: {type: object, additionalProperties: {type: string}}
            origin: {type: string, description: Where the template was pulled from}
            size_bytes: {type: integer, format: int64, description: "The size on disk, including data shared with other templates"}
            created_at: {type: string, format: date-time}
    TemplateList:
      type: object
      required: [templates]
      properties:
        templates: {type: array, items: {$ref: "#/components/schemas/Template"}}
    RegistryAuth:
      type: object
      description: Used for this request only. Without it, the operator's requests use the daemon's Docker credentials, and an org's requests use none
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
        ref: {type: string, description: "The reference. For a registry, it includes the digest"}
        total_bytes: {type: integer, format: int64, description: "The size of the template's content, not counting zeros"}
        moved_bytes: {type: integer, format: int64, description: The compressed size of the data that had to be sent}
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
      description: A folder's path ends in a slash. A path that is not UTF-8, or that begins with a quote, is quoted as a Go string
      required: [added, removed, changed]
      properties:
        added: {type: array, items: {type: string}}
        removed: {type: array, items: {type: string}}
        changed: {type: array, items: {type: string}}
        truncated: {type: boolean, description: A recorded diff had over 2000 paths}
    Output:
      description: An option for a commit. A path limits the commit to that path, diff records the commit's diff, and git pushes the revision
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
        branch: {type: string, default: "mitos/{sandbox}", description: "May contain the placeholders {sandbox}, {workspace} and {revision}"}
        base: {type: string, description: The branch that a new branch starts from. By default the remote's default branch}
        username: {type: string}
        password: {type: string}
    GitPush:
      type: object
      description: The outcome of a push, with either a commit or an error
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
        outputs: {type: array, items: {$ref: "#/components/schemas/Output"}, description: These replace the sandbox's outputs of the same kind. An empty list removes all of the sandbox's outputs for this commit}
        resumable: {type: boolean, description: Also take a snapshot. A new sandbox of the workspace then resumes from it}
    TerminateRequest:
      allOf:
        - {$ref: "#/components/schemas/CommitRequest"}
        - type: object
          properties:
            force: {type: boolean, description: Discard workspace changes that have not been committed}
    Commit:
      type: object
      properties:
        revision: {$ref: "#/components/schemas/Revision"}
        unchanged: {type: boolean, description: "Nothing had changed, so no revision was made. If revision is present, it is the previous revision"}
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
        into: {type: string, description: "For a fork only. The target workspace, which is created if it does not exist"}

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
      description: Set at most one field. The default is one replica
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
        max_sandboxes: {type: integer, description: Paused sandboxes count too}
        max_memory: {$ref: "#/components/schemas/Quantity"}
        requests_per_minute: {type: integer}
    KeyRequest:
      allOf:
        - {$ref: "#/components/schemas/Quota"}
        - type: object
          properties:
            org: {type: string, description: "A DNS label. By default the caller's org, or `default` if the caller is the operator"}
            name: {type: string}
            email: {type: string}
            format: {type: string, enum: [e2b], description: Gives the token the format that E2B's older SDKs require}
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
            token: {type: string, description: Only the call that created the key returns it}
            created_at: {type: string, format: date-time}
            revoked_at: {type: string, format: date-time}
    KeyList:
      type: object
      required: [keys]
      properties:
        keys: {type: array, items: {$ref: "#/components/schemas/Key"}}
    Identity:
      type: object
      description: Who the caller is. For the server's operator, key is absent
      properties:
        key: {$ref: "#/components/schemas/Key"}
