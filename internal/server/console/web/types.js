// The parts of api/openapi.yaml that the console reads. Only the type checker loads this file.

/** @typedef {{code: string, message: string, cause: string, remediation: string, context?: Record<string, unknown>}} Problem */
/** @typedef {{key?: {id: string, name?: string, org?: string, scopes?: string[]}}} Identity */
/**
 * @typedef {object} Sandbox
 * @property {string} id
 * @property {string} [name]
 * @property {string} phase
 * @property {string} [reason]
 * @property {string} isolation
 * @property {string} image
 * @property {string} [pool]
 * @property {string} [parent]
 * @property {number} cpu
 * @property {string} memory
 * @property {string} created_at
 * @property {string} [expires_at]
 * @property {Record<string, string>} [metadata]
 * @property {string} [workspace]
 * @property {string[]} [secrets]
 * @property {string} [org]
 */
/** @typedef {{unique_memory_bytes: number, shared_memory_bytes: number, unique_disk_bytes: number}} Usage */
/**
 * @typedef {object} Metering
 * @property {Usage} total
 * @property {Usage} spares
 * @property {(Usage & {id: string})[]} sandboxes
 * @property {number} committed_memory_bytes
 * @property {number} budget_memory_bytes
 */
/** @typedef {{target: string, reason: string, rule?: string, count: number, last_at: string}} Denial */
/** @typedef {{allow: string[] | null, denials: Denial[], unavailable?: string}} Network */
/** @typedef {{id: string, created_at: string, size_bytes: number}} Checkpoint */
/**
 * @typedef {object} Pool
 * @property {string} name
 * @property {string} [template]
 * @property {string} [image]
 * @property {{min_warm: number, max_warm: number}} [autoscale]
 * @property {number} ready
 * @property {number} desired
 * @property {number} in_use
 * @property {Problem} [error]
 */
/** @typedef {{name: string, revisions: number, resumable: boolean}} Workspace */
/**
 * @typedef {object} Revision
 * @property {string} id
 * @property {string} phase
 * @property {string} [parent]
 * @property {string} lineage
 * @property {string} [message]
 * @property {boolean} head
 * @property {boolean} resumable
 * @property {number} files
 * @property {number} size_bytes
 * @property {string} created_at
 * @property {{remote: string, branch: string, error?: Problem, notice?: string}} [push]
 */
/** @typedef {{added: string[], removed: string[], changed: string[]}} Diff */

export {};
