//! The receiving end of a fast transfer or a broadcast.
//!
//! It speaks only when spoken to: once for each burst, poll or offer. It never repeats itself, so a
//! forged packet earns no more than one answer.

use super::Inventory;
use crate::{
    codec::{
        classic::{self, HEADER_SEQ, Header},
        fast::{Body, Cue, DATA_HEADER_LEN, Data, Turn},
        layout::{self, Placed},
        packet::Packet,
        status::{Status, WINDOW},
    },
    protocol::{Failure, Receiving, Stage, Tick, meter::Meter, opening::Terms},
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// Allowance for a late frame.
const SLACK: Duration = Duration::from_millis(120);
/// A sender that has sent its header so often may not be hearing fast packets at all.
const HEADERS_BEFORE_CLASSIC: u32 = 3;
/// A header that follows sooner than this, for each hop, is a digipeater's copy.
const ECHO: Duration = Duration::from_secs(3);
/// Repeats that come within this time of an answer cannot have waited for it.
const PILE: Duration = Duration::from_secs(2);
/// A busy channel stretches the patience by at most this factor.
const MAX_STRETCH: u32 = 8;
/// With a gap in so many frames an answer is sent twice: if that takes no time to speak of, or
/// once a poll has shown that short frames are lost too.
const LOSSY: u32 = 25;
const CHEAP_BYTE: Duration = Duration::from_millis(2);
/// Longer than a TNC takes to key up again.
const LEAST_STALL: Duration = Duration::from_secs(2);

/// What has been heard of the latest burst.
#[derive(Clone, Copy, Debug, Default)]
struct Burst {
    turn: Turn,
    heard: u8,
    gaps: u8,
    /// The countdown and the bytes on the air of the last frame.
    last: Option<(u8, usize)>,
    /// When it should be over, if its last frame is lost.
    ends_at: Option<Instant>,
    /// When to tell the sender that it has stopped short, as it does if a TNC has dropped the rest.
    stalls_at: Option<Instant>,
    stalled: bool,
}

#[derive(Debug)]
pub(crate) struct Receiver {
    terms: Terms,
    nonce: u16,
    silence: Duration,
    /// A broadcast is never answered.
    mute: bool,
    inventory: Inventory,
    pieces: VecDeque<Placed>,
    stage: Stage,
    held: bool,
    burst: Burst,
    /// The bytes on the air of the longest frame of late.
    frame_bytes: usize,
    /// From frames in a row, and failing that across gaps, where a frame may never have been sent.
    meters: [Meter; 2],
    /// Frames and gaps in all.
    tally: (u32, u32),
    /// An answer seems to have been lost.
    polled: bool,
    prompted: Option<Instant>,
    /// With when it was last counted.
    header: Option<(Header, Instant)>,
    headers_heard: u32,
    last_heard: Instant,
    deadline: Instant,
    /// How many copies of an answer are due.
    answers: u8,
    classic_ack: Option<u16>,
}

impl Receiver {
    /// The packet that made the offer is to be handled next.
    pub fn new(
        terms: Terms,
        nonce: u16,
        silence: Duration,
        inventory: Inventory,
        now: Instant,
    ) -> Self {
        Self {
            terms,
            nonce,
            silence,
            mute: false,
            stage: if inventory.is_complete() { Stage::Complete } else { Stage::Gathering },
            inventory,
            pieces: VecDeque::new(),
            held: false,
            burst: Burst::default(),
            frame_bytes: 0,
            meters: Default::default(),
            tally: (0, 0),
            polled: false,
            prompted: None,
            header: None,
            headers_heard: 0,
            last_heard: now,
            deadline: now + silence,
            answers: 0,
            classic_ack: None,
        }
    }

    /// The file is on disk already, and need not be sent.
    pub fn handle_held(&mut self, now: Instant) {
        self.held = true;
        self.handle_saved(now);
    }

    /// What was gathered has proved wrong. The sender is asked for all of it again.
    pub fn handle_spoilt(&mut self) {
        self.inventory.clear();
        self.stage = Stage::Gathering;
        self.answer(true);
    }

    fn answer(&mut self, doubled: bool) {
        let cheap = self.byte_time().is_some_and(|byte| byte < CHEAP_BYTE);
        let lossy = self.tally.1 * LOSSY > self.tally.0 && (cheap || self.polled);
        self.answers = self.answers.max(1 + u8::from(doubled || lossy));
        (self.burst.ends_at, self.burst.stalls_at) = (None, None);
    }

    /// Answers a header, an offer or a poll, unless it is one of several that waited in a TNC together.
    fn handle_prompt(&mut self, turn: Turn, now: Instant) {
        let fresh = turn != self.burst.turn || self.prompted.is_none_or(|at| now - at > PILE);
        self.enter(turn);
        if fresh {
            self.prompted = Some(now);
            self.answer(true);
        }
    }

    fn enter(&mut self, turn: Turn) {
        if turn != self.burst.turn {
            self.burst = Burst { turn, ..Burst::default() };
        }
    }

    fn keep(&mut self, block: u16, index: u16, symbols: &[u8]) {
        if self.stage != Stage::Gathering {
            return;
        }
        for (index, symbol) in (index..).zip(layout::symbols(symbols)) {
            let slot = self.inventory.add(block, index);
            self.pieces.extend(slot.map(|slot| Placed { block, slot, index, symbol }));
        }
        if self.inventory.is_complete() {
            self.stage = Stage::Complete;
        }
    }

    fn handle_data(&mut self, data: &Data, now: Instant) {
        if self.stage == Stage::Lingering && data.turn == self.burst.turn {
            // Spares, after the answer that already waits in our TNC.
            return;
        }
        self.enter(data.turn);
        let offset = data.block.wrapping_sub(self.inventory.first()) & 3;
        if offset < WINDOW {
            self.keep(self.inventory.first().saturating_add(offset), data.index, &data.symbols);
        }
        if self.burst.last.is_some_and(|(countdown, _)| countdown <= data.countdown) {
            return;
        }
        self.measure(
            data.countdown,
            self.terms.overhead + DATA_HEADER_LEN + data.symbols.len(),
            now,
        );
        if data.countdown == 0 {
            return self.answer(false);
        }
        // With no measure of the speed there is no telling when it ends, and the sender will poll.
        let Some(frame) = self.byte_time().map(|byte| byte * self.frame_bytes as u32) else {
            return;
        };
        let left = frame * data.countdown.into();
        self.burst.ends_at = Some(now + left + left / 32 + SLACK);
        // The worse the channel, the longer a run of losses that is no surprise.
        let stall = (frame * (5 + 24 * self.tally.1 / self.tally.0) / 2).max(LEAST_STALL);
        self.burst.stalls_at =
            (!self.burst.stalled && stall + LEAST_STALL < left).then(|| now + stall);
    }

    fn byte_time(&self) -> Option<Duration> {
        self.meters.iter().find_map(Meter::byte_time)
    }

    fn measure(&mut self, countdown: u8, bytes: usize, now: Instant) {
        let before = self.burst.last.replace((countdown, bytes));
        let frames = before.map_or(0, |(before, _)| usize::from(before - countdown));
        // Across a gap, only frames of one size tell how long the missing ones were.
        let alike = before.is_some_and(|(_, size)| frames == 1 || size.abs_diff(bytes) < 4);
        self.meters[0].record(bytes, frames == 1, now);
        self.meters[1].record(bytes * frames, alike, now);
        self.frame_bytes = bytes.max(before.map_or(self.frame_bytes, |(_, size)| size));
        self.burst.heard += 1;
        self.burst.gaps += u8::from(frames > 1);
        self.tally = (self.tally.0.saturating_add(1), self.tally.1 + u32::from(frames > 1));
    }

    fn handle_header(&mut self, header: &Header, now: Instant) {
        self.handle_prompt(Turn::default(), now);
        if self.header.as_ref().is_none_or(|(_, counted)| now - *counted > ECHO * self.terms.hops) {
            self.header = Some((header.clone(), now));
            self.headers_heard += 1;
        }
        if self.headers_heard >= HEADERS_BEFORE_CLASSIC {
            self.classic_ack = Some(HEADER_SEQ);
        }
    }

    /// The sender has heard only our classic acknowledgement.
    fn handle_classic_data(&mut self, seq: u16, burst_end: u16) {
        let Some((header, _)) =
            self.header.as_ref().filter(|_| self.headers_heard >= HEADERS_BEFORE_CLASSIC)
        else {
            return;
        };
        match self.stage {
            Stage::Gathering => self.stage = Stage::Reverted(Box::new(header.clone())),
            // It believes an acknowledgement of the last packet only once it has sent that.
            _ if seq == burst_end => self.classic_ack = Some(seq.max(header.last_seq - 1)),
            _ => {}
        }
    }

    fn status(&self) -> Status {
        let block = self.inventory.first();
        let tail_lost = self.burst.last.is_some_and(|(countdown, _)| countdown > 0);
        Status {
            nonce: self.nonce,
            turn: self.burst.turn,
            doubled: self.answers > 0,
            early: self.burst.ends_at.is_some(),
            heard: self.burst.heard,
            gaps: self.burst.gaps + u8::from(tail_lost),
            byte_time: self.byte_time(),
            block,
            stocks: [0, 1].map(|offset| self.inventory.stock(block.saturating_add(offset))),
        }
    }
}

impl Receiving for Receiver {
    type Piece = Placed;

    fn handle_packet(&mut self, packet: &Packet, now: Instant) {
        match packet {
            Packet::Data(data) if !self.mute => self.handle_data(data, now),
            Packet::Fast(_, Body::Broadcast { nonce, block, index, symbols })
                if *nonce == self.nonce =>
            {
                self.keep(*block, *index, symbols);
            }
            Packet::Fast(_, Body::Offer { cue: Cue::Broadcast, .. }) => self.mute = true,
            Packet::Fast(_, Body::Offer { cue: Cue::Burst, turn, .. }) => self.enter(*turn),
            Packet::Fast(_, Body::Offer { cue: Cue::Answer, turn, .. } | Body::Poll(turn)) => {
                self.polled |= self.tally.0 > 0;
                self.handle_prompt(*turn, now);
            }
            Packet::Classic(_, classic::Body::Header(header)) => self.handle_header(header, now),
            Packet::Classic(_, classic::Body::Data { seq, burst_end, .. }) => {
                self.handle_classic_data(*seq, *burst_end);
            }
            Packet::Fast(_, Body::Bye) | Packet::Classic(_, classic::Body::Farewell)
                if self.stage == Stage::Lingering =>
            {
                self.stage = Stage::Closed;
            }
            _ => return,
        }
        (self.last_heard, self.deadline) = (now, now + self.silence);
    }

    fn handle_timeout(&mut self, tick: Tick) {
        if self.burst.ends_at.is_some_and(|at| tick.now >= at) {
            self.answer(false);
        } else if self.burst.stalls_at.take_if(|at| tick.now >= *at).is_some() {
            (self.burst.stalled, self.answers) = (true, 1);
        }
        // While others use the channel the sender may be waiting for its turn.
        if let Some(heard) = tick.traffic.filter(|_| !self.mute) {
            let latest = self.last_heard + self.silence * MAX_STRETCH;
            self.deadline = self.deadline.max(heard + self.silence).min(latest);
        }
        if tick.now >= self.deadline {
            self.stage = match self.stage {
                Stage::Lingering => Stage::Closed,
                _ if self.mute => {
                    Stage::Failed(Failure::Incomplete((self.progress() * 100.0) as u8))
                }
                _ => Stage::Failed(Failure::Silence),
            };
        }
    }

    fn handle_saved(&mut self, now: Instant) {
        self.stage = Stage::Lingering;
        self.deadline = now + self.silence;
        self.answer(false);
    }

    fn poll_piece(&mut self) -> Option<Placed> {
        self.pieces.pop_front()
    }

    fn poll_transmit(&mut self) -> Option<Packet> {
        if self.mute {
            return None;
        }
        let Some(left) = self.answers.checked_sub(1) else {
            return Some(Packet::Classic(
                self.terms.id,
                classic::Body::Ack(self.classic_ack.take()?),
            ));
        };
        self.answers = left;
        match self.stage {
            Stage::Gathering => Some(Packet::Status(self.status())),
            Stage::Lingering => {
                Some(Packet::Fast(self.terms.id, Body::Done { nonce: self.nonce, held: self.held }))
            }
            _ => None,
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        [self.burst.stalls_at, self.burst.ends_at, Some(self.deadline)].into_iter().flatten().min()
    }

    fn stage(&self) -> &Stage {
        &self.stage
    }

    fn progress(&self) -> f64 {
        self.inventory.share()
    }
}
