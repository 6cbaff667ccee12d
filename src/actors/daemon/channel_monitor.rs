//! Watching the channel: who has been heard, who has been on the air lately, and the latest frames.

use super::{
    changes::{Changes, Topic},
    outbox::Outbox,
    stored::Stored,
};
use crate::{
    actors::{
        lock,
        station::{
            Station,
            heard::{HEARD_NAME, HeardList},
        },
    },
    codec::{
        ax25::{Envelope, FRAMING_LEN, callsign::Callsign, marks},
        sighting::Sighting,
    },
    protocol::terms::byte_time_at,
    store::state::{StateDirectory, as_text},
};
use bytes::Bytes;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use std::{
    collections::VecDeque,
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

/// The list of stations changes with every frame. Saving it that often would wear out an SD card.
const SAVE_PAUSE: Duration = Duration::from_secs(30);
/// This many lines fill a few screens of the page's monitor.
const MAX_LINES: usize = 200;
const MAX_LINE_LEN: usize = 400;
/// A busy channel carries this many transmissions in a quarter of an hour.
const MAX_SPANS: usize = 400;
/// Frames of one station that are less than this far apart count as one transmission.
const SAME_TRANSMISSION: SignedDuration = SignedDuration::from_millis(500);

#[derive(Clone, Debug, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Line {
    pub id: u64,
    #[cfg_attr(test, ts(type = "string"))]
    time: Timestamp,
    is_ours: bool,
    text: String,
}

/// One transmission. Its times are reckoned from the bit rate, since KISS does not report them.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Span {
    pub id: u64,
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    callsign: Callsign,
    #[cfg_attr(test, ts(type = "string"))]
    start: Timestamp,
    #[cfg_attr(test, ts(type = "string"))]
    end: Timestamp,
    is_ours: bool,
}

pub(crate) struct ChannelMonitor {
    station: Station,
    heard: Arc<Stored<HeardList>>,
    lines: Mutex<VecDeque<Line>>,
    spans: Mutex<VecDeque<Span>>,
    outbox: Arc<Outbox>,
    changes: Changes,
}

impl ChannelMonitor {
    pub(super) async fn start(
        station: &Station,
        state: &Arc<StateDirectory>,
        outbox: Arc<Outbox>,
        changes: Changes,
    ) -> io::Result<Arc<Self>> {
        let link = station.link();
        let mut heard_frames = link.subscribe();
        let mut sent_frames = link.subscribe_to_sent();
        let heard = Stored::open(link, state, HEARD_NAME, SAVE_PAUSE).await?;
        let channel_monitor = Arc::new(Self {
            station: station.clone(),
            heard,
            lines: Mutex::default(),
            spans: Mutex::default(),
            outbox,
            changes,
        });
        let watching = Arc::clone(&channel_monitor);
        link.spawn_until_closed(async move {
            loop {
                tokio::select! {
                    biased;
                    Some(frame) = sent_frames.recv_ax25() => watching.note(&frame, true),
                    Some(frame) = heard_frames.recv_ax25() => watching.note(&frame, false),
                    else => break,
                }
            }
        });
        link.spawn_until_closed(Arc::clone(&channel_monitor).watch_tnc());
        Ok(channel_monitor)
    }

    async fn watch_tnc(self: Arc<Self>) {
        let note =
            || [Topic::Station, Topic::Outbox].into_iter().for_each(|it| self.changes.note(it));
        while self.station.link().up().await.is_ok() {
            note();
            self.station.link().tnc().down().await;
            note();
        }
    }

    fn note(&self, frame: &Bytes, is_ours: bool) {
        let sighting = Sighting::new(frame);
        let time = Timestamp::now();
        self.note_line(sighting.line(), time, is_ours);
        let Some(envelope) = &sighting.envelope else { return };
        let is_from_us = envelope.source == self.station.callsign();
        // Some TNCs echo what they send. So a heard frame with our callsign is a transmission of its own only if a
        // digipeater or a bridge has repeated it.
        if is_ours || !is_from_us || marks::is_repeated(envelope, frame) {
            self.note_span(envelope, frame.len(), time, is_ours);
        }
        if !is_ours && !is_from_us {
            self.heard.change(|heard| heard.note(envelope, frame, time));
            self.outbox.note_heard(envelope.source);
            self.changes.note(Topic::Heard);
        }
    }

    fn note_line(&self, mut text: String, time: Timestamp, is_ours: bool) {
        text.truncate(text.floor_char_boundary(MAX_LINE_LEN));
        let mut lines = lock(&self.lines);
        let id = lines.back().map_or(1, |line| line.id + 1);
        push_within(&mut lines, Line { id, time, is_ours, text }, MAX_LINES);
        self.changes.note(Topic::Monitor);
    }

    fn note_span(&self, envelope: &Envelope, len: usize, time: Timestamp, is_ours: bool) {
        let air_time =
            byte_time_at(self.station.link().likely_bitrate()) * (len + FRAMING_LEN) as u32;
        let callsign = envelope.via[..envelope.via.passed()]
            .last()
            .map_or(envelope.source, |hop| hop.callsign);
        add_frame(&mut lock(&self.spans), callsign, is_ours, air_time, time);
        self.changes.note(Topic::Channel);
    }

    pub fn heard(&self) -> HeardList {
        self.heard.read(HeardList::clone)
    }

    pub fn spans(&self) -> VecDeque<Span> {
        lock(&self.spans).clone()
    }

    pub fn lines(&self) -> VecDeque<Line> {
        lock(&self.lines).clone()
    }

    pub(super) async fn save(&self) {
        self.heard.save().await;
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.heard.problem()
    }
}

/// The TNC hands over a heard frame when it has ended, so its span ends at `time`. A frame of ours is noted when the
/// TNC gets it, so its span starts at `time`, or after the frames that the TNC still holds.
fn add_frame(
    spans: &mut VecDeque<Span>,
    callsign: Callsign,
    is_ours: bool,
    air_time: Duration,
    time: Timestamp,
) {
    let mut span = Span {
        id: spans.back().map_or(1, |last| last.id + 1),
        callsign,
        start: time,
        end: time,
        is_ours,
    };
    let ours = spans.iter_mut().rfind(|span| span.is_ours).filter(|ours| ours.end > time);
    if is_ours {
        span.start = ours.map_or(time, |ours| ours.end);
    } else {
        span.start = time.saturating_sub(air_time).unwrap_or(time);
        ours.into_iter().for_each(|ours| ours.give_way(time));
    }
    span.end = span.start.saturating_add(air_time).unwrap_or(time);
    let latest =
        spans.iter_mut().rfind(|last| last.callsign == callsign && last.is_ours == is_ours);
    match latest.filter(|last| span.start.duration_since(last.end) < SAME_TRANSMISSION) {
        Some(last) => last.end = span.end,
        None => push_within(spans, span, MAX_SPANS),
    }
}

impl Span {
    /// Corrects a span of ours in which a frame was heard at `time`. Early in the span, that shows that the TNC was
    /// still waiting for a clear channel. Later, it shows that the TNC has been quicker than we reckoned.
    fn give_way(&mut self, time: Timestamp) {
        let (past, left) = (time.duration_since(self.start), self.end.duration_since(time));
        if past < left {
            self.end = time.saturating_add(past + left).unwrap_or(self.end);
            self.start = time;
        } else {
            self.end = time;
        }
    }
}

fn push_within<T>(items: &mut VecDeque<T>, item: T, most: usize) {
    if items.len() == most {
        items.pop_front();
    }
    items.push_back(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_is_heard_before_our_burst_has_begun_does_not_erase_it() {
        let mut spans = VecDeque::new();
        let frames = [(true, 10, 0), (true, 10, 0), (false, 1, 1), (false, 1, 2), (false, 1, 21)];
        for (is_ours, seconds, at) in frames {
            let callsign = if is_ours { "N0CALL" } else { "W1AW" }.parse().unwrap();
            let time = Timestamp::from_second(at).unwrap();
            add_frame(&mut spans, callsign, is_ours, Duration::from_secs(seconds), time);
        }
        let drawn =
            spans.iter().map(|span| (span.is_ours, span.start.as_second(), span.end.as_second()));
        assert_eq!(drawn.collect::<Vec<_>>(), [(true, 2, 21), (false, 0, 2), (false, 20, 21)]);
    }
}
