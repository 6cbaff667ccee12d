// What the API sends. Made from the Rust by: UPDATE_TYPES=1 cargo test --lib web::api::types

export type BitrateBasis = "given" | "measured" | "assumed";

export type Phase = "preparing" | "waiting" | "calling" | "unanswered" | "busy" | "comparing" | "transferring" | "silent" | "resting" | "no_tnc" | "stopped" | "postponed" | "failed" | "cancelled" | "delivered" | "left" | "held";

export type Priority = "urgent" | "ordinary" | "bulk";

export type Station = { callsign: string, version: string, time: string, tnc: string, is_connected: boolean, is_stopped: boolean, is_file_server: boolean, bitrate: number, bitrate_basis: BitrateBasis, max_file_size: number, outbox_max_age_seconds: number, storage_problem: string | null, contacts_problem: string | null, unlisted_files: number, introduction: string | null, namesake_heard: string | null, };

export type Server = { callsign: string, is_asking: boolean, asked: string, error: string | null, listed: string | null, };

export type Listing = { is_incomplete: boolean, entries: Array<Row>, callsign: string, is_asking: boolean, asked: string, error: string | null, listed: string | null, };

export type Row = { path: string, modified: string, size: number | null, };

export type Echo = { is_answered: boolean, round_trip_seconds: number | null, bitrate: number | null, description: string, };

export type Transfer = { id: number, direction: Direction, peer: string, route: Array<string>, name: string, size: number, done: number, in_flight: number, seconds_left: number | null, outbox_id: number | null, phase: Phase, detail: string, };

export type Entry = { id: number, direction: Direction, to: string, carried_for: string | null, receipt: string | null, name: string, note: string | null, files: number, delivered_files: number, size: number, queued: string, recipients: Array<Recipient>, via: string, directory: string | null, priority: Priority, is_broadcast: boolean, fetch?: string, state: State, error: string | null, next_try: string | null, phase: Phase, detail: string, };

export type Recipient = { callsign: string, through: Array<string>, delivered_files: number, state: State, error: string | null, next_try: string | null, phase: Phase, detail: string, };

export type State = "sending" | "waiting" | "held" | "failed" | "left" | "cancelled" | "delivered";

export type PastTransfer = { id: number, number: number, direction: Direction, peer: string, route: Array<string>, name: string, note: string | null, priority: Priority, ended: string, seconds: number, outcome: Outcome, error: string | null, outbox_id: number | null, group_id: number | null, files: Array<PastFile>, more_files: number, size: number, reused: number, on_air: number | null, held_files: number, failed_files: number, };

export type PastFile = { name: string, size: number, was_held: boolean, saved_as: string | null, is_renamed: boolean, replaced_by: string | null, older_version: string | null, error: string | null, };

export type Outcome = "delivered" | "sent" | "left" | "failed" | "cancelled";

export type Direction = "sent" | "received";

export type LogRow = { id: number, number: number, time: string, direction: Direction, from: string, from_name: string | null, to: string, to_name: string | null, through: Array<string>, priority: Priority, name: string, note: string | null, files: Array<string>, size: number, is_repeat: boolean, outcome: Outcome, error: string | null, };

export type InboxFile = { saved_as: string, id: number, from: string, through: Array<string>, name: string, size: number, note: string | null, priority: Priority, received: string, is_read: boolean, folder: string | null, replaces: string | null, is_older_version: boolean, };

export type Heard = { callsign: string, last_heard: string, via: string, frames: number, is_file_server: boolean, };

export type Contact = { name: string, callsign: string, groups: Array<string>, via: string, through: string, };

export type Span = { id: number, callsign: string, start: string, end: string, is_ours: boolean, };

export type Line = { id: number, time: string, is_ours: boolean, text: string, };

export type Estimate = { files: Array<FileEstimate>, size: number, packed: number, seconds: number, };

export type FileEstimate = { name: string, size: number, original_size: number, original_seconds: number, is_photo: boolean, cannot_shrink: string | null, has_kept_location: boolean, error: string | null, };
