//! The receiving end of a fast transfer or a broadcast.
//!
//! It transmits only in answer: once for each burst, poll or offer. It never repeats an answer on a
//! timer, so a forged packet draws no more than one.

use super::{
    Inventory, data_overhead,
    tracker::{BurstTracker, Silence},
};
use crate::{
    codec::files::{
        classic::{self, HEADER_SEQ, Header},
        fast::{
            Body, Cue, Data, TurnNumber, Version,
            layout::{self, Placed},
            offer::Features,
            status::{Report, Status, WINDOW},
        },
        packet::Packet,
        parts::{MAX_ANSWER_LEN, OldCopy},
    },
    protocol::{Failure, Receiving, Stage, Tick, negotiation::Agreement, terms::Terms},
};
use bytes::Bytes;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tracing::debug;

/// A sender that has sent its header so often may not be hearing fast packets at all.
const HEADERS_BEFORE_CLASSIC: u32 = 3;
/// A header that follows sooner than this, for each hop, is a digipeater's copy.
const ECHO: Duration = Duration::from_secs(3);
/// A prompt that is repeated this soon after our answer was sent before the sender could hear that answer.
const REPEAT_WINDOW: Duration = Duration::from_secs(2);
/// A busy channel lengthens the silence that ends a transfer by at most this factor.
const MAX_STRETCH: u32 = 8;
/// On a lossy path an answer is sent twice if a byte takes less than this, as it does from 4800 bit/s. On a
/// slower path the second copy costs more, so it is sent only once a poll has shown that answers are lost too.
const CHEAP_BYTE: Duration = Duration::from_millis(2);

/// A data packet carries only the two lowest bits of its block number.
const BLOCK_MODULUS: u16 = 4;

/// How often an answer is sent. Two copies survive more loss, and the gap between them shows the speed.
#[derive(Clone, Copy, Debug)]
enum Copies {
    One = 1,
    Two = 2,
}

#[derive(Debug)]
pub(crate) struct Receiver {
    terms: Terms,
    agreement: Agreement,
    nonce: u16,
    silence: Duration,
    /// A broadcast is never answered.
    is_broadcast: bool,
    /// The latest packet was for another station, whose answer must not be collided with.
    is_overhearing: bool,
    inventory: Inventory,
    pieces: VecDeque<Placed>,
    stage: Stage,
    /// The file was on disk before the transfer.
    held: bool,
    /// What the done packet carries.
    note: Bytes,
    old_copy: Option<OldCopy>,
    tracker: BurstTracker,
    /// The sender has polled after sending data, so an answer seems to have been lost.
    polled: bool,
    last_prompt_answered: Option<(TurnNumber, Instant)>,
    /// The latest classic header, and when it last added to `headers_heard`.
    header: Option<(Header, Instant)>,
    headers_heard: u32,
    last_heard: Instant,
    deadline: Instant,
    /// How many copies of an answer are due.
    answers: u8,
    classic_ack: Option<u16>,
}

impl Receiver {
    /// The caller must then pass the packet that made the offer to `handle_packet`.
    pub fn new(
        terms: Terms,
        agreement: Agreement,
        nonce: u16,
        silence: Duration,
        inventory: Inventory,
        now: Instant,
    ) -> Self {
        Self {
            terms,
            agreement,
            nonce,
            silence,
            is_broadcast: false,
            is_overhearing: false,
            stage: if inventory.is_complete() { Stage::Complete } else { Stage::Gathering },
            inventory,
            pieces: VecDeque::new(),
            held: false,
            note: Bytes::new(),
            old_copy: None,
            tracker: BurstTracker::new(terms.byte_time()),
            polled: false,
            last_prompt_answered: None,
            header: None,
            headers_heard: 0,
            last_heard: now,
            deadline: now + silence,
            answers: 0,
            classic_ack: None,
        }
    }

    /// Sets what the done packet carries. A note that is too long to pass every TNC is left out.
    pub fn set_note(&mut self, note: Bytes) {
        self.note = if note.len() <= MAX_ANSWER_LEN { note } else { Bytes::new() };
    }

    /// Has each status describe the old copy.
    pub fn describe(&mut self, old_copy: Option<OldCopy>) {
        self.old_copy = old_copy;
    }

    /// From now on answers that the file is saved, but sends nothing until it is asked.
    pub(super) fn linger(&mut self) {
        self.stage = Stage::Lingering;
    }

    /// Has each status say that a part has been offered.
    pub(super) fn note_part(&mut self) {
        self.agreement.features = self.agreement.features.with(Features::PART, true);
    }

    /// The file is on disk already, and need not be sent.
    pub fn handle_held(&mut self, now: Instant) {
        self.held = true;
        self.handle_saved(now);
    }

    fn answer(&mut self, copies: Copies, now: Instant) {
        let cheap = self.tracker.byte_time().is_some_and(|byte| byte < CHEAP_BYTE);
        let lossy = self.tracker.is_lossy() && (cheap || self.polled);
        self.answers = self.answers.max(if lossy { Copies::Two } else { copies } as u8);
        self.tracker.stop_waiting();
        self.tracker.note_answered(now);
    }

    /// Answers a header, an offer or a poll, unless it is one of several that waited in a TNC together.
    fn handle_prompt(&mut self, turn: TurnNumber, token: u16, now: Instant) {
        let fresh = turn != self.tracker.turn()
            || self
                .last_prompt_answered
                .is_none_or(|(answered, at)| answered != turn || now - at > REPEAT_WINDOW);
        self.tracker.enter(turn);
        self.tracker.note_token(token);
        if fresh {
            self.last_prompt_answered = Some((turn, now));
            self.answer(Copies::Two, now);
        } else {
            debug!("not answering a repeat that waited in a TNC behind the last one");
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
        if self.stage == Stage::Lingering && data.turn == self.tracker.turn() {
            // Surplus frames of the burst that completed the file. Our answer is queued already.
            return;
        }
        if data.turn != self.tracker.turn() {
            // The sender has gone on, so answers that are still to be sent would only get in its way.
            self.answers = 0;
            self.classic_ack = None;
        }
        let offset = data.block.wrapping_sub(self.inventory.first()) % BLOCK_MODULUS;
        if offset < WINDOW {
            self.keep(self.inventory.first().saturating_add(offset), data.index, &data.symbols);
        }
        let bytes = self.terms.overhead
            + data_overhead(self.agreement.version, data.check)
            + data.symbols.len();
        if self.tracker.note_data(data, bytes, now) {
            self.answer(Copies::One, now);
        } else if self.may_answer_ahead() {
            debug!("answering ahead of the burst's end, since the TNC hands frames over late");
            self.tracker.note_answering_ahead();
            self.answer(Copies::One, now);
        }
    }

    /// Whether to send a status before the burst ends. Not if the remaining frames could complete
    /// the file, since the answer would then be that it is done.
    fn may_answer_ahead(&self) -> bool {
        let to_come = |left| u64::from(left) * u64::from(self.tracker.longest_symbols());
        self.agreement.version == Version::Two
            && self
                .tracker
                .left_before_next_delivery()
                .is_some_and(|left| to_come(left) < self.inventory.missing())
    }

    fn handle_header(&mut self, header: &Header, now: Instant) {
        self.handle_prompt(TurnNumber::default(), 0, now);
        if self.header.as_ref().is_none_or(|(_, counted)| now - *counted > ECHO * self.terms.hops) {
            self.header = Some((header.clone(), now));
            self.headers_heard += 1;
        }
        if self.headers_heard >= HEADERS_BEFORE_CLASSIC {
            debug!("the sender may not hear fast packets; adding a classic acknowledgement");
            self.classic_ack = Some(HEADER_SEQ);
        }
    }

    /// Classic data means that the sender has heard only our classic acknowledgement, and has fallen back.
    fn handle_classic_data(&mut self, seq: u16, burst_end: u16) {
        let Some((header, _)) = &self.header else { return };
        if self.headers_heard < HEADERS_BEFORE_CLASSIC {
            return;
        }
        match self.stage {
            Stage::Gathering => self.stage = Stage::Reverted(Box::new(header.clone())),
            // We have the file. But the sender believes an acknowledgement of the last packet only
            // once it has sent that packet, so until then acknowledge the one before.
            _ if seq == burst_end => self.classic_ack = Some(seq.max(header.last_seq - 1)),
            _ => {}
        }
    }

    fn status(&self) -> Status {
        let block = self.inventory.first();
        let Agreement { version, features } = self.agreement;
        Status {
            nonce: self.nonce,
            turn: self.tracker.turn(),
            doubled: self.answers > 0,
            early: self.tracker.is_waiting(),
            heard: self.tracker.heard(),
            gaps: self.tracker.gaps(),
            byte_time: self.tracker.byte_time(),
            report: (version == Version::Two)
                .then(|| Report { old_copy: self.old_copy, ..self.tracker.report(features) }),
            block,
            stocks: [0, 1].map(|offset| self.inventory.stock(block.saturating_add(offset))),
        }
    }
}

impl Receiving for Receiver {
    type Piece = Placed;

    fn handle_packet(&mut self, packet: &Packet, now: Instant) {
        match packet {
            Packet::Data(data) if !self.is_broadcast => self.handle_data(data, now),
            Packet::Fast(_, Body::Broadcast { nonce, block, index, symbols })
                if *nonce == self.nonce =>
            {
                self.keep(*block, *index, symbols);
            }
            Packet::Fast(_, Body::Offer { cue: Cue::Broadcast, .. }) => self.is_broadcast = true,
            Packet::Fast(_, Body::Offer { cue: Cue::Burst, turn, .. }) => self.tracker.enter(*turn),
            Packet::Fast(
                _,
                Body::Offer { cue: Cue::Answer, turn, token, .. } | Body::Poll { turn, token },
            ) => {
                self.polled |= self.tracker.has_heard_data();
                self.handle_prompt(*turn, *token, now);
            }
            Packet::Damaged { len } => return self.tracker.note_damaged(*len, now),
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
        self.is_overhearing = matches!(packet, Packet::Fast(_, Body::Broadcast { .. }));
        self.last_heard = now;
        self.deadline = now + self.silence;
    }

    fn handle_timeout(&mut self, tick: Tick) {
        match self.tracker.check_silence(tick.now) {
            Some(Silence::Ended) => self.answer(Copies::One, tick.now),
            Some(Silence::Stalled) => self.answers = Copies::One as u8,
            None => {}
        }
        // While others use the channel the sender may be waiting for its turn.
        if !self.is_broadcast
            && let Some(heard) = tick.traffic
        {
            let latest = self.last_heard + self.silence * MAX_STRETCH;
            self.deadline = self.deadline.max(heard + self.silence).min(latest);
        }
        if tick.now >= self.deadline {
            self.stage = match self.stage {
                Stage::Lingering => Stage::Closed,
                _ if self.is_broadcast => {
                    Stage::Failed(Failure::Incomplete((self.progress() * 100.0) as u8))
                }
                _ => Stage::Failed(Failure::Silence),
            };
        }
    }

    fn handle_saved(&mut self, now: Instant) {
        self.stage = Stage::Lingering;
        self.deadline = now + self.silence;
        if !self.is_overhearing {
            self.answer(Copies::One, now);
        }
    }

    fn restart_after_damage(&mut self, now: Instant) {
        self.inventory.clear();
        self.stage = Stage::Gathering;
        // A damaged frame has slipped through the short check. Reporting damage makes the sender use the long one.
        self.tracker.note_damaged(0, now);
        if !self.is_overhearing {
            self.answer(Copies::Two, now);
        }
    }

    fn poll_piece(&mut self) -> Option<Placed> {
        self.pieces.pop_front()
    }

    fn poll_transmit(&mut self) -> Option<Packet> {
        if self.is_broadcast {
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
            Stage::Lingering => Some(Packet::Fast(
                self.terms.id,
                Body::Done { nonce: self.nonce, held: self.held, note: self.note.clone() },
            )),
            _ => None,
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.tracker.deadline().into_iter().chain([self.deadline]).min()
    }

    fn stage(&self) -> &Stage {
        &self.stage
    }

    fn progress(&self) -> f64 {
        self.inventory.share()
    }
}
