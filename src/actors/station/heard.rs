//! The stations that have been heard.

use crate::{
    codec::{
        ax25::{Envelope, Frame, Repeater, Via, callsign::Callsign},
        files::{classic, fast, packet::Packet},
    },
    store::state::{Content, as_text},
};
use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// The file in the state directory that holds the list.
pub(crate) const HEARD_NAME: &str = "heard.json";
/// How a file server's beacon starts, in the Go suite and in kissferry.
pub(crate) const SERVER_BEACON: &str = ">KISS File Server";
/// How the beacon of a kissferry station that serves no files starts.
pub(crate) const STATION_BEACON: &str = ">Packet file station";
/// This is more than share one channel. When the list is full, the station heard longest ago is forgotten.
const MAX_STATIONS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "Heard"))]
pub(crate) struct HeardStation {
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub callsign: Callsign,
    #[cfg_attr(test, ts(type = "string"))]
    pub last_heard: Timestamp,
    /// The digipeaters that its latest frame had passed.
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub via: Via,
    pub frames: u64,
    pub is_file_server: bool,
}

/// The station that was heard last comes first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct HeardList(pub Vec<HeardStation>);

impl Content for HeardList {}

impl HeardList {
    /// Notes an AX.25 frame with this envelope.
    pub fn note(&mut self, envelope: &Envelope, frame: &Bytes, time: Timestamp) {
        let callsign = envelope.source;
        let before = self
            .0
            .iter()
            .position(|station| station.callsign == callsign)
            .map(|place| self.0.remove(place));
        let passed = envelope.via[..envelope.via.passed()]
            .iter()
            .map(|&hop| Repeater { repeated: false, ..hop });
        let station = HeardStation {
            callsign,
            last_heard: time,
            via: passed.collect::<Vec<_>>().try_into().unwrap_or_default(),
            frames: before.as_ref().map_or(1, |before| before.frames.saturating_add(1)),
            is_file_server: serves(frame)
                .or(before.as_ref().map(|before| before.is_file_server))
                .unwrap_or(false),
        };
        self.0.truncate(MAX_STATIONS - 1);
        self.0.insert(0, station);
    }
}

/// Whether the sender of `frame` is a file server, or `None` if the frame does not tell.
fn serves(frame: &Bytes) -> Option<bool> {
    let Frame { envelope, info, .. } = Frame::from_bytes(frame.clone()).ok()?;
    match Packet::decode(&envelope, &info).map(|(packet, _)| packet) {
        Some(Packet::Fast(_, fast::Body::Pong(pong))) => Some(pong.serves),
        Some(Packet::Classic(_, classic::Body::Response { success: true, .. })) => Some(true),
        _ if info.starts_with(SERVER_BEACON.as_bytes()) => Some(true),
        _ if info.starts_with(STATION_BEACON.as_bytes()) => Some(false),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_station_is_listed_with_the_path_that_its_frame_has_passed() {
        const FORMAT_1: &str = concat!(
            r#"[{"callsign":"W1AW-1","last_heard":"1970-01-01T00:00:00Z","#,
            r#""via":"A,B","frames":2,"is_file_server":true}]"#
        );
        let mut heard = HeardList::default();
        let mut note = |line: &str| {
            let frame: Frame = line.parse().unwrap();
            heard.note(&frame.envelope, &frame.to_bytes(), Timestamp::UNIX_EPOCH)
        };
        note("W1AW-1>BEACON:>KISS File Server W1AW-1");
        note("W1AW-1>CQ,A,B*,C:hello");
        assert_eq!(serde_json::to_string(&heard).unwrap(), FORMAT_1);
    }
}
