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
        ax25::{Envelope, FRAMING_LEN, callsign::Callsign},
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
pub(crate) struct Line {
    pub id: u64,
    time: Timestamp,
    is_ours: bool,
    text: String,
}

/// One transmission. Its times are reckoned from the bit rate, since KISS does not report them.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Span {
    #[serde(with = "as_text")]
    callsign: Callsign,
    start: Timestamp,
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
        while self.station.link().up().await.is_ok() {
            self.changes.note(Topic::Station);
            self.station.link().tnc().down().await;
            self.changes.note(Topic::Station);
        }
    }

    fn note(&self, frame: &Bytes, is_ours: bool) {
        let sighting = Sighting::new(frame);
        let time = Timestamp::now();
        self.note_line(sighting.line(), time, is_ours);
        let Some(envelope) = &sighting.envelope else { return };
        let is_from_us = envelope.source == self.station.callsign();
        // Some TNCs echo what they send. So a heard frame with our callsign is a transmission of its own only if a
        // digipeater has repeated it.
        if is_ours || !is_from_us || envelope.via.passed() > 0 {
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

    /// The TNC hands over a heard frame when it has ended, so its span ends at `time`. A frame of ours is noted when
    /// the TNC gets it, so its span starts at `time`, or after the frames that the TNC still holds.
    fn note_span(&self, envelope: &Envelope, len: usize, time: Timestamp, is_ours: bool) {
        let air_time =
            byte_time_at(self.station.link().likely_bitrate()) * (len + FRAMING_LEN) as u32;
        let callsign = envelope.via[..envelope.via.passed()]
            .last()
            .map_or(envelope.source, |hop| hop.callsign);
        let mut spans = lock(&self.spans);
        if !is_ours && let Some(last) = spans.back_mut() {
            last.end = last.end.min(time);
        }
        let start = if is_ours {
            spans.back().map_or(time, |last| last.end.max(time))
        } else {
            time.saturating_sub(air_time).unwrap_or(time)
        };
        let end = start.saturating_add(air_time).unwrap_or(start);
        match spans.back_mut() {
            Some(last)
                if last.callsign == callsign
                    && start.duration_since(last.end) < SAME_TRANSMISSION =>
            {
                last.end = end
            }
            _ => push_within(&mut spans, Span { callsign, start, end, is_ours }, MAX_SPANS),
        }
        self.changes.note(Topic::Channel);
    }

    pub fn heard(&self) -> HeardList {
        self.heard.read(HeardList::clone)
    }

    pub fn spans(&self) -> VecDeque<Span> {
        lock(&self.spans).clone()
    }

    /// The lines of the monitor that follow the one with this ID.
    pub fn lines_after(&self, id: u64) -> Vec<Line> {
        lock(&self.lines).iter().filter(|line| line.id > id).cloned().collect()
    }

    pub(super) async fn save(&self) {
        self.heard.save().await;
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.heard.problem()
    }
}

fn push_within<T>(items: &mut VecDeque<T>, item: T, most: usize) {
    if items.len() == most {
        items.pop_front();
    }
    items.push_back(item);
}
