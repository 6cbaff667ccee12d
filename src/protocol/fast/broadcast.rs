//! Sending to whoever listens, with no answers.

use super::{
    OfferedFile,
    pacer::{Pace, Pacer, Unsent},
};
use crate::{
    codec::files::{
        fast::{
            BROADCAST_HEADER_LEN, Cue, MAX_BURST, TurnNumber,
            layout::{INDICES, Run},
        },
        framing::Framing,
        packet::Packet,
    },
    protocol::{
        Failure, Sending, Tick, Transmit,
        terms::SMALL_BUFFER,
        terms::byte_time_at,
        transmitter::{Class, Courtesy, Grant, TurnNeed, TurnRequest},
    },
};
use std::time::{Duration, Instant};

/// The offer is repeated for late listeners after this many frames.
const OFFER_EVERY: u64 = 16;
/// However short the broadcast, the offer is sent this often.
const LEAST_OFFERS: u64 = 3;
/// For a key-up's delays, and for another station to get in.
const PAUSE: Duration = Duration::from_secs(3);
/// If no bit rate is stated, each burst is given at once, fits in a small TNC, and is held to the
/// key-up limit at this rate unless a speed has been proved. Pacing single frames would give each a
/// key-up of its own on a faster channel.
const ASSUMED_BITRATE: u32 = 1200;
/// At a stated bit rate the TNC is fed a little faster than it sends, so that it never runs dry.
const PACE: f64 = 0.98;

/// The symbols of each block that one pass sends, in whole frames of `frame_symbols`.
///
/// Each pass starts at an index of its own, so that what a listener hears of several adds up.
pub(crate) fn broadcast_runs(
    offered: &OfferedFile,
    redundancy: f64,
) -> impl Iterator<Item = Run> + use<> {
    let layout = offered.layout;
    let frame = frame_symbols(offered);
    let frames = (f64::from(largest_block(offered).div_ceil(frame)) * redundancy).ceil() as u16;
    let count = frames * frame;
    let index = fastrand::Rng::with_seed(offered.terms.seed).u16(..=INDICES - count);
    (0..layout.blocks()).map(move |block| Run { block, index, count })
}

fn largest_block(offered: &OfferedFile) -> u16 {
    offered.layout.size(offered.layout.blocks().saturating_sub(1))
}

/// The symbols in each frame: the fewest that need no more frames than full ones would.
fn frame_symbols(offered: &OfferedFile) -> u16 {
    let size = largest_block(offered).max(1);
    size.div_ceil(size.div_ceil(offered.frame_symbols(BROADCAST_HEADER_LEN)))
}

/// How many of a pass's data frames, or of its offers, have been sent.
#[derive(Clone, Copy, Debug)]
struct Count {
    sent: u64,
    all: u64,
}

/// Sends a frame of each block in turn, so that any long enough stretch serves them all.
#[derive(Debug)]
pub(crate) struct BroadcastSender {
    offered: OfferedFile,
    /// The symbols to send of the first block. Every block sends the same indices.
    run: Run,
    bitrate: Option<u32>,
    frames: Count,
    offers: Count,
    burst: Option<Pacer>,
    /// The burst would be over but for other stations' traffic, so it no longer holds the turn.
    is_overdue: bool,
    now: Instant,
}

impl BroadcastSender {
    pub fn new(offered: OfferedFile, redundancy: f64, bitrate: Option<u32>, now: Instant) -> Self {
        let run = broadcast_runs(&offered, redundancy).next().unwrap_or(Run {
            block: 0,
            index: 0,
            count: 0,
        });
        let frames =
            u64::from(run.count / frame_symbols(&offered)) * u64::from(offered.layout.blocks());
        let offers = (frames / OFFER_EVERY + 2).max(LEAST_OFFERS);
        Self {
            offered,
            run,
            bitrate,
            frames: Count { sent: 0, all: frames },
            offers: Count { sent: 0, all: offers },
            burst: None,
            is_overdue: false,
            now,
        }
    }

    /// The bytes on the air of the longest burst, whatever the transmitter would allow.
    fn most_bytes(&self) -> usize {
        if self.bitrate.is_some() { usize::MAX } else { SMALL_BUFFER }
    }

    /// The next frame. Offers come first, last and evenly between.
    fn peek(&self) -> Option<Unsent> {
        let offered = &self.offered;
        let Count { sent: frame, all: frames } = self.frames;
        let Count { sent: offer, all: offers } = self.offers;
        if offer == offers {
            return None;
        }
        if frame * (offers - 1) >= offer * frames {
            let packet = offered.offer_packet(TurnNumber::default(), Cue::Broadcast, 0);
            let bytes = packet.emit().len() + offered.terms.overhead;
            return Some(Unsent { transmit: Transmit::Packet(packet), bytes });
        }
        let blocks = u64::from(offered.layout.blocks());
        let count = frame_symbols(offered);
        let index = self.run.index + (frame / blocks) as u16 * count;
        let run = Run { block: (frame % blocks) as u16, index, count };
        let bytes = offered.frame_bytes(BROADCAST_HEADER_LEN, count);
        Some(Unsent { transmit: Transmit::Broadcast(run), bytes })
    }

    /// When the TNC, and any digipeaters, should be done with the burst.
    fn over_at(&self, burst: &Pacer) -> Instant {
        let hops = self.offered.terms.hops;
        let beyond = burst.airtime().mul_f64(self.offered.stuffing * f64::from(hops) - 1.0);
        burst.ends_at() + beyond + PAUSE * hops
    }
}

impl Sending for BroadcastSender {
    type Outcome = ();

    fn handle_packet(&mut self, _: &Packet, _: Framing, _: Instant) {}

    fn handle_timeout(&mut self, tick: Tick) {
        self.now = tick.now;
        let Some(mut burst) = self.burst.take() else { return };
        let is_over = |burst: &Pacer| burst.deadline().is_none() && tick.now >= self.over_at(burst);
        let was_due = is_over(&burst);
        burst.observe(tick);
        self.burst = (!is_over(&burst)).then_some(burst);
        self.is_overdue |= was_due;
    }

    fn handle_turn(&mut self, grant: Grant, now: Instant) {
        let mut frames = Vec::new();
        let mut total = 0;
        while let Some(frame) = self.peek() {
            total += frame.bytes;
            let fits = total <= self.most_bytes()
                && grant.covers(frames.len() + 1, self.offered.air_bytes(total))
                && self.offered.window.is_none_or(|window| frames.len() < window);
            if !fits && !frames.is_empty() {
                break;
            }
            match frame.transmit {
                Transmit::Packet(_) => self.offers.sent += 1,
                _ => self.frames.sent += 1,
            }
            frames.push(frame);
        }
        let share = if self.bitrate.is_some() { PACE } else { 0.0 };
        let byte = self.bitrate.map_or(grant.speed.charged_byte(), byte_time_at);
        let pace = Pace { byte, lead: byte * SMALL_BUFFER as u32, share };
        self.is_overdue = false;
        self.burst = Some(Pacer::new(frames, pace, grant.ahead, now));
        self.now = now;
    }

    fn turn_need(&self) -> TurnNeed {
        if let Some(burst) = &self.burst {
            if self.is_overdue {
                return TurnNeed::None;
            }
            return TurnNeed::Held { unsent: self.offered.air_bytes(burst.unsent_bytes()) };
        }
        let frame = self.offered.terms.overhead + self.offered.paclen;
        let frames = self.frames.all - self.frames.sent + self.offers.all - self.offers.sent;
        let wanted = (frame * frames.min(MAX_BURST as u64) as usize).min(self.most_bytes());
        let wanted = self.offered.air_bytes(wanted);
        // No answer will show that the last burst has left the TNC, so starting sooner with a short
        // burst gains no time. Ask for room for a whole one.
        TurnNeed::Wanted(TurnRequest {
            class: Class::Bulk,
            courtesy: Courtesy::Alternate { gap: PAUSE },
            assumed_bitrate: Some(self.bitrate.unwrap_or(ASSUMED_BITRATE)),
            ..TurnRequest::burst(wanted, wanted)
        })
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.burst.as_mut()?.release(self.now)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.burst.as_ref().map(|burst| burst.deadline().unwrap_or(self.over_at(burst)))
    }

    fn poll_outcome(&mut self) -> Option<Result<(), Failure>> {
        (self.burst.is_none() && self.peek().is_none()).then_some(Ok(()))
    }

    fn progress(&self) -> f64 {
        self.frames.sent as f64 / self.frames.all.max(1) as f64
    }
}
