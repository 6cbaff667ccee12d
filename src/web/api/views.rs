//! Each topic as JSON, which is the same for a GET and in an event.

use crate::{
    Callsign,
    actors::{
        daemon::{Daemon, changes::Topic, servers::Known},
        link::BitrateBasis,
    },
};
use jiff::Timestamp;
use serde::Serialize;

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
        Topic::Inbox => "inbox",
        Topic::Contacts => "contacts",
    }
}

/// A topic in JSON.
pub(super) enum View {
    Whole(String),
    /// A list whose rows have IDs, and are in the order of those.
    Rows(Vec<(u64, String)>),
}

impl View {
    pub fn of(daemon: &Daemon, topic: Topic) -> Self {
        let Daemon { jobs, outbox, history, channel_monitor, servers, .. } = daemon;
        match topic {
            Topic::Station => Self::Whole(text(&Station::of(daemon))),
            Topic::Transfers => Self::rows(&jobs.list(), |job| job.id),
            Topic::Outbox => Self::rows(&outbox.list(), |entry| entry.id),
            Topic::History => history.read(|records| Self::rows(records, |record| record.id)),
            Topic::Heard => Self::Whole(text(&channel_monitor.heard())),
            Topic::Contacts => Self::Whole(text(&daemon.contacts.roster().contacts())),
            Topic::Channel => Self::rows(&channel_monitor.spans(), |span| span.id),
            Topic::Monitor => Self::rows(&channel_monitor.lines(), |line| line.id),
            Topic::Servers => {
                let known = servers.known();
                Self::Whole(text(&Vec::from_iter(
                    known.iter().map(|(&it, known)| Server::of(it, known)),
                )))
            }
            Topic::Inbox => {
                history.inbox(|inbox| Self::rows(&inbox.list(), |file| file.arrival.id))
            }
        }
    }

    fn rows<'a, T: Serialize + 'a>(
        items: impl IntoIterator<Item = &'a T>,
        id: fn(&T) -> u64,
    ) -> Self {
        Self::Rows(items.into_iter().map(|item| (id(item), text(item))).collect())
    }

    pub fn into_json(self) -> String {
        match self {
            Self::Whole(json) => json,
            Self::Rows(rows) => list(rows.into_iter().map(|(_, row)| row)),
        }
    }
}

/// A list of values that are JSON already.
pub(super) fn list(rows: impl Iterator<Item = String>) -> String {
    format!("[{}]", rows.collect::<Vec<_>>().join(","))
}

/// These values hold only text, numbers and lists, so this cannot fail.
fn text(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(super) struct Station {
    callsign: String,
    version: &'static str,
    #[cfg_attr(test, ts(type = "string"))]
    time: Timestamp,
    tnc: String,
    is_connected: bool,
    is_stopped: bool,
    is_file_server: bool,
    bitrate: u32,
    bitrate_basis: BitrateBasis,
    max_file_size: u64,
    outbox_max_age_seconds: u64,
    storage_problem: Option<String>,
    contacts_problem: Option<String>,
    unlisted_files: u64,
    introduction: Option<String>,
    #[cfg_attr(test, ts(type = "string | null"))]
    namesake_heard: Option<Timestamp>,
}

impl Station {
    fn of(daemon: &Daemon) -> Self {
        let link = daemon.station.link();
        let settings = &daemon.settings;
        Self {
            callsign: daemon.station.callsign().to_string(),
            version: env!("CARGO_PKG_VERSION"),
            time: Timestamp::now(),
            tnc: settings.tnc.clone(),
            is_connected: link.is_up(),
            is_stopped: link.tnc().is_stopped(),
            is_file_server: settings.serves,
            bitrate: link.likely_bitrate(),
            bitrate_basis: link.bitrate_basis(),
            max_file_size: settings.downloads.max_file_size,
            outbox_max_age_seconds: settings.max_age.as_secs(),
            storage_problem: daemon.storage_problem(),
            contacts_problem: daemon.contacts.problem(),
            unlisted_files: daemon.history.inbox(|inbox| inbox.forgotten),
            introduction: settings.introduction.clone(),
            namesake_heard: daemon.station.namesake_heard(),
        }
    }
}

/// A file server, without its listing, which may be long.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(super) struct Server {
    callsign: String,
    is_asking: bool,
    #[cfg_attr(test, ts(type = "string"))]
    asked: Timestamp,
    error: Option<String>,
    #[cfg_attr(test, ts(type = "string | null"))]
    listed: Option<Timestamp>,
}

impl Server {
    pub fn of(callsign: Callsign, known: &Known) -> Self {
        Self {
            callsign: callsign.to_string(),
            is_asking: known.is_asking,
            asked: known.asked,
            error: known.error.clone(),
            listed: known.latest.as_ref().map(|latest| latest.time),
        }
    }
}
