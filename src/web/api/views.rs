//! Each topic as JSON, which is the same for a GET and in an event.

use crate::actors::daemon::{Daemon, changes::Topic, servers::Known};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};

pub(super) fn name(topic: Topic) -> &'static str {
    match topic {
        Topic::Station => "station",
        Topic::Transfers => "transfers",
        Topic::Outbox => "outbox",
        Topic::History => "history",
        Topic::Heard => "heard",
        Topic::Channel => "channel",
        Topic::Monitor => "monitor",
        Topic::Servers => "servers",
    }
}

pub(super) fn json(daemon: &Daemon, topic: Topic) -> String {
    match topic {
        Topic::Station => text(&station(daemon)),
        Topic::Transfers => text(&daemon.jobs.list()),
        Topic::Outbox => text(&daemon.outbox.list()),
        Topic::History => daemon.history.read(text),
        Topic::Heard => text(&daemon.channel_monitor.heard()),
        Topic::Channel => text(&daemon.channel_monitor.spans()),
        Topic::Monitor => text(&daemon.channel_monitor.lines_after(0)),
        Topic::Servers => text(
            &daemon
                .servers
                .known()
                .iter()
                .map(|(callsign, known)| server(&callsign.to_string(), known))
                .collect::<Vec<_>>(),
        ),
    }
}

/// These values hold only text, numbers and lists, so this cannot fail.
pub(super) fn text(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

fn station(daemon: &Daemon) -> Value {
    let link = daemon.station.link();
    let settings = &daemon.settings;
    json!({
        "callsign": daemon.station.callsign().to_string(),
        "version": env!("CARGO_PKG_VERSION"),
        "time": Timestamp::now(),
        "tnc": settings.tnc,
        "is_connected": link.is_up(),
        "is_stopped": link.tnc().is_stopped(),
        "is_file_server": settings.serves,
        "bitrate": link.likely_bitrate(),
        "max_file_size": settings.downloads.max_file_size,
        "outbox_max_age_seconds": settings.max_age.as_secs(),
        "storage_problem": daemon.storage_problem(),
    })
}

/// Without its listing, which may be long.
pub(super) fn server(callsign: &str, known: &Known) -> Value {
    json!({
        "callsign": callsign,
        "is_asking": known.is_asking,
        "error": known.error,
        "listed": known.latest.as_ref().map(|latest| latest.time),
    })
}
