//! Every metric, in one place, as `docs/metrics.md` lists them. Labels are enums, so that none can
//! take its value from the air.

use metrics::{
    Gauge, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
};
use std::time::Duration;
use tokio::sync::Notify;

macro_rules! labels {
    ($($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal),+ $(,)? })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $name { $($(#[$variant_doc])* $variant),+ }

        impl $name {
            const ALL: &[Self] = &[$(Self::$variant),+];

            fn label(self) -> &'static str {
                match self { $(Self::$variant => $text),+ }
            }
        }
    )+};
}

labels! {
    Direction { Sent = "sent", Received = "received" }
    /// Why a frame went no further.
    Dropped {
        /// Oversized, or damaged between the TNC and us.
        Kiss = "kiss",
        /// Not AX.25.
        Malformed = "malformed",
        /// A subscriber or a session did not keep up.
        Lag = "lag",
        /// It was to be sent while the TNC was away.
        LinkDown = "link_down",
        /// It was to be sent while the operator had stopped all transmitting.
        Stopped = "stopped",
        /// It was an answer, and a newer one took its place while it waited.
        Overtaken = "overtaken",
    }
    /// The protocol that a transfer had settled on.
    Carrier { None = "none", Classic = "classic", Fast = "fast" }
    Outcome {
        Success = "success", NoAnswer = "no_answer", Silence = "silence", Refused = "refused",
        Corrupt = "corrupt", Cancelled = "cancelled", IoError = "io_error",
    }
    Repeat {
        Opening = "opening", Data = "data", Acknowledgement = "acknowledgement", Poll = "poll",
        Command = "command",
    }
    /// What a digipeater or a bridge has done with a frame that was its to repeat.
    Repeating { Repeated = "repeated", Duplicate = "duplicate", Stale = "stale", Overflow = "overflow" }
    Verb {
        List = "list", Get = "get", Put = "put", Delete = "del", Rename = "ren",
        MakeDirectory = "mkd", Unknown = "unknown",
    }
    Answer { Success = "success", Denied = "denied", Busy = "busy", Failed = "failed", Repeated = "repeated" }
}

const BUILD_INFO: &str = "kissferry_build_info";
const LINK_UP: &str = "kissferry_link_up";
const RECONNECTS: &str = "kissferry_link_reconnects_total";
const FRAMES: &str = "kissferry_frames_total";
const BYTES: &str = "kissferry_bytes_total";
const DROPPED: &str = "kissferry_frames_dropped_total";
const LAG: &str = "kissferry_subscriber_lag_frames";
const QUEUE: &str = "kissferry_queue_depth_frames";
const TRANSFERS: &str = "kissferry_transfers_total";
const SESSIONS: &str = "kissferry_sessions_active";
const TASKS: &str = "kissferry_tasks";
const GOODPUT: &str = "kissferry_goodput_bytes_per_second";
const DURATION: &str = "kissferry_transfer_duration_seconds";
const TURNAROUND: &str = "kissferry_turnaround_seconds";
const LINE: &str = "kissferry_net_line_stations";
const LINE_WAIT: &str = "kissferry_net_wait_seconds";
const REPEATS: &str = "kissferry_repeats_total";
const COMMANDS: &str = "kissferry_commands_total";
const REPEATING: &str = "kissferry_repeater_frames_total";
const BEACONS: &str = "kissferry_beacons_total";
const PASSTHROUGH: &str = "kissferry_passthrough_clients";
const AGW: &str = "kissferry_agw_clients";

/// Each histogram and the upper bounds of its buckets.
pub(crate) const BUCKETS: [(&str, &[f64]); 4] = [
    (
        GOODPUT,
        &[10.0, 20.0, 35.0, 60.0, 90.0, 120.0, 150.0, 250.0, 500.0, 750.0, 1000.0, 2000.0, 5000.0],
    ),
    (DURATION, &[2.0, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1200.0, 3600.0]),
    (TURNAROUND, &[0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 30.0]),
    (LINE_WAIT, &[1.0, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 900.0]),
];

/// Rung for each histogram sample, which an exporter holds in memory until it is tidied away.
pub(crate) static SAMPLED: Notify = Notify::const_new();

/// Describes every metric and starts each series at zero, so that a first event shows as an increase.
pub(crate) fn register() {
    describe_gauge!(BUILD_INFO, "Always 1, with the version as a label");
    describe_gauge!(LINK_UP, "Whether the TNC is connected");
    describe_counter!(RECONNECTS, "Connections to the TNC that replaced a lost one");
    describe_counter!(FRAMES, "KISS frames to and from the TNC");
    describe_counter!(BYTES, "Their bytes, without KISS framing");
    describe_counter!(DROPPED, "Frames that went no further");
    describe_gauge!(LAG, "Frames that the slowest subscriber has yet to read");
    describe_gauge!(QUEUE, "Frames that wait to be written to the TNC");
    describe_counter!(TRANSFERS, "Transfers that have ended");
    describe_gauge!(SESSIONS, "Transfers under way, or waiting to repeat their last word");
    describe_gauge!(TASKS, "Tasks alive in the runtime");
    describe_histogram!(GOODPUT, "File bytes per second of successful transfers");
    describe_histogram!(DURATION, "How long successful transfers took");
    describe_histogram!(TURNAROUND, "From the end of a burst to its answer, with our own key-up");
    describe_gauge!(LINE, "Stations that wait for a turn in the net that this one runs");
    describe_histogram!(LINE_WAIT, "How long bursts waited for their turns in that net");
    describe_counter!(REPEATS, "Packets sent because another may have been lost");
    describe_counter!(COMMANDS, "File server commands heard");
    describe_counter!(REPEATING, "Frames that a digipeater or a bridge was to repeat");
    describe_counter!(BEACONS, "Identification beacons sent");
    describe_gauge!(PASSTHROUGH, "Programs connected to the passthrough");
    describe_gauge!(AGW, "Programs connected to the AGW port");

    gauge!(BUILD_INFO, "version" => env!("CARGO_PKG_VERSION")).set(1);
    gauge!(PASSTHROUGH).increment(0);
    gauge!(AGW).increment(0);
    [RECONNECTS, BEACONS].into_iter().for_each(|name| counter!(name).increment(0));
    drop([TURNAROUND, LINE_WAIT].map(|name| histogram!(name)));
    Dropped::ALL.iter().for_each(|&reason| dropped(reason, 0));
    Repeating::ALL.iter().for_each(|&outcome| repeating(outcome, 0));
    Repeat::ALL.iter().for_each(|kind| counter!(REPEATS, "kind" => kind.label()).increment(0));
    for &verb in Verb::ALL {
        Answer::ALL.iter().for_each(|&answer| commands(verb, answer).increment(0));
    }
    for &direction in Direction::ALL {
        [FRAMES, BYTES]
            .into_iter()
            .for_each(|name| counter!(name, "direction" => direction.label()).increment(0));
        drop(Presence::session(direction));
        for &carrier in Carrier::ALL {
            Outcome::ALL
                .iter()
                .for_each(|&outcome| transfers(direction, carrier, outcome).increment(0));
        }
        for carrier in [Carrier::Classic, Carrier::Fast] {
            drop([GOODPUT, DURATION].map(|name| by_transfer(name, direction, carrier)));
        }
    }
}

/// What is read off a link when the metrics are asked for, rather than kept up to date.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Readings {
    pub up: bool,
    pub lag: usize,
    pub control_queue: usize,
    pub bulk_queue: usize,
    /// The stations that wait for us to give them a turn.
    pub line: usize,
}

impl Readings {
    /// Those of a program with both links, which is up only if both are.
    pub fn and(self, other: Self) -> Self {
        Self {
            up: self.up && other.up,
            lag: self.lag.max(other.lag),
            control_queue: self.control_queue + other.control_queue,
            bulk_queue: self.bulk_queue + other.bulk_queue,
            line: self.line + other.line,
        }
    }
}

pub(crate) fn readings(link: Readings, tasks: usize) {
    gauge!(LINK_UP).set(u8::from(link.up));
    gauge!(LAG).set(link.lag as f64);
    gauge!(QUEUE, "lane" => "control").set(link.control_queue as f64);
    gauge!(QUEUE, "lane" => "bulk").set(link.bulk_queue as f64);
    gauge!(LINE).set(link.line as f64);
    gauge!(TASKS).set(tasks as f64);
}

pub(crate) fn reconnected() {
    counter!(RECONNECTS).increment(1);
}

pub(crate) fn frame(direction: Direction, bytes: usize) {
    counter!(FRAMES, "direction" => direction.label()).increment(1);
    counter!(BYTES, "direction" => direction.label()).increment(bytes as u64);
}

pub(crate) fn dropped(reason: Dropped, frames: u64) {
    counter!(DROPPED, "reason" => reason.label()).increment(frames);
}

pub(crate) fn transfer(direction: Direction, carrier: Carrier, outcome: Outcome) {
    transfers(direction, carrier, outcome).increment(1);
}

/// A successful transfer that carried `bytes` of its file.
pub(crate) fn delivery(direction: Direction, carrier: Carrier, bytes: u64, elapsed: Duration) {
    by_transfer(DURATION, direction, carrier).record(elapsed);
    if bytes > 0 && !elapsed.is_zero() {
        by_transfer(GOODPUT, direction, carrier).record(bytes as f64 / elapsed.as_secs_f64());
    }
    SAMPLED.notify_one();
}

pub(crate) fn turnaround(time: Duration) {
    histogram!(TURNAROUND).record(time);
    SAMPLED.notify_one();
}

pub(crate) fn line_wait(time: Duration) {
    histogram!(LINE_WAIT).record(time);
    SAMPLED.notify_one();
}

pub(crate) fn repeat(kind: Repeat) {
    counter!(REPEATS, "kind" => kind.label()).increment(1);
}

pub(crate) fn command(verb: Verb, answer: Answer) {
    commands(verb, answer).increment(1);
}

pub(crate) fn repeating(outcome: Repeating, frames: usize) {
    counter!(REPEATING, "outcome" => outcome.label()).increment(frames as u64);
}

pub(crate) fn beacon() {
    counter!(BEACONS).increment(1);
}

fn transfers(direction: Direction, carrier: Carrier, outcome: Outcome) -> metrics::Counter {
    counter!(TRANSFERS, "direction" => direction.label(), "protocol" => carrier.label(), "outcome" => outcome.label())
}

fn by_transfer(name: &'static str, direction: Direction, carrier: Carrier) -> metrics::Histogram {
    histogram!(name, "direction" => direction.label(), "protocol" => carrier.label())
}

fn commands(verb: Verb, answer: Answer) -> metrics::Counter {
    counter!(COMMANDS, "verb" => verb.label(), "outcome" => answer.label())
}

/// Counts in a gauge for as long as it lives.
#[derive(Debug)]
pub(crate) struct Presence(Gauge);

impl Presence {
    pub fn session(direction: Direction) -> Self {
        Self::enter(gauge!(SESSIONS, "direction" => direction.label()))
    }

    pub fn passthrough_client() -> Self {
        Self::enter(gauge!(PASSTHROUGH))
    }

    pub fn agw_client() -> Self {
        Self::enter(gauge!(AGW))
    }

    fn enter(gauge: Gauge) -> Self {
        gauge.increment(1);
        Self(gauge)
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}
