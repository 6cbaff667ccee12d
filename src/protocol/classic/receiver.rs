//! The receiving end of a classic transfer.
//!
//! The original sender never repeats data on a timer, and answers every acknowledgement with a
//! burst. So this end must acknowledge again when data stops, and must never acknowledge one burst twice.

use crate::{
    codec::files::{
        classic::{ACK_SNIFF_LEN, Body, CUT_SHORT, DATA_PREFIX_LEN, HEADER_SEQ, Header},
        packet::Packet,
    },
    protocol::{
        Failure, Receiving, Stage, Tick,
        meter::Meter,
        retry::{Retry, Verdict},
        terms::Terms,
    },
};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};
use tracing::{debug, trace};

/// Packets further than this past a gap are not kept.
const MAX_AHEAD: u16 = 64;
/// Allowance for a late frame, and the least that a turnaround takes on a radio.
const SLACK: Duration = Duration::from_millis(250);
/// How long an unlucky TNC may take to win the channel. Until a packet has been lost, that is the likelier
/// reason for silence, so we wait this much longer: a needless acknowledgement costs a whole burst.
const SLOW_ACCESS: Duration = Duration::from_millis(2500);
/// After this many unanswered repeats, each waits as long as all before it. Otherwise a header that
/// asks for short timeouts and an hour's patience would draw repeats for an hour.
const STEADY_REPEATS: u32 = 16;
/// So many short chunks show that every frame is cut, and not just one that lost a byte.
const CHUNKS_TO_JUDGE: u16 = 3;

#[derive(Clone, Copy, Debug)]
enum Timer {
    /// A burst is coming in, and should be over by then.
    BurstEnd(Instant),
    /// We have acknowledged, and the sender should go on.
    Answer,
}

/// A data packet that has arrived.
#[derive(Clone, Copy, Debug)]
struct HeardPacket {
    seq: u16,
    burst_end: u16,
    at: Instant,
}

#[derive(Debug)]
pub(crate) struct Receiver {
    terms: Terms,
    header: Header,
    stage: Stage,
    /// Every packet up to this one is held.
    held: u16,
    bytes: u64,
    longest_chunk: u64,
    ahead: BTreeMap<u16, Bytes>,
    pieces: VecDeque<Bytes>,
    last_heard: Option<HeardPacket>,
    meter: Meter,
    frame_bytes: u32,
    /// From an acknowledgement to the first packet that it draws.
    reply_time: Duration,
    /// The sender has not stopped transmitting since we acknowledged, so it cannot have heard that.
    ack_unheard: bool,
    lossy: bool,
    /// The header has come again after the file was saved.
    restarted: bool,
    timer: Timer,
    retry: Retry,
    ack_due: Option<u16>,
}

impl Receiver {
    pub fn new(terms: Terms, header: Header, now: Instant) -> Self {
        let mut receiver = Self {
            terms,
            header,
            stage: Stage::Gathering,
            held: HEADER_SEQ,
            bytes: 0,
            longest_chunk: 0,
            ahead: BTreeMap::new(),
            pieces: VecDeque::new(),
            last_heard: None,
            meter: Meter::default(),
            frame_bytes: 0,
            reply_time: terms.patience.timeout * terms.hops / 2,
            ack_unheard: false,
            lossy: false,
            restarted: false,
            timer: Timer::Answer,
            retry: Retry::new(terms.patience, terms.seed, now),
            ack_due: None,
        };
        if receiver.header.last_seq == HEADER_SEQ {
            receiver.stage = Stage::Complete;
        } else {
            receiver.acknowledge(HEADER_SEQ, now);
        }
        receiver
    }

    fn acknowledge(&mut self, seq: u16, now: Instant) {
        self.ack_due = Some(seq);
        self.await_answer(now);
    }

    fn await_answer(&mut self, now: Instant) {
        self.timer = Timer::Answer;
        // Long enough for the second packet of a burst whose first was lost.
        let wait = (self.reply_time * 3 / 2 + self.frame_time()).max(SLACK * 4);
        let wait = if self.lossy { wait } else { wait + SLOW_ACCESS };
        self.retry.start(Duration::ZERO, wait, now);
    }

    fn measured_frame_time(&self) -> Option<Duration> {
        let stated = if self.frame_bytes > 0 { self.terms.byte_time() } else { None };
        self.meter.byte_time().or(stated).map(|byte| byte * self.frame_bytes)
    }

    fn frame_time(&self) -> Duration {
        self.measured_frame_time().unwrap_or(self.reply_time)
    }

    fn handle_data(&mut self, seq: u16, burst_end: u16, chunk: &Bytes, now: Instant) {
        self.measure(seq, burst_end, chunk.len(), now);
        if self.stage == Stage::Gathering
            && let Err(flaw) = self.keep(seq, chunk)
        {
            self.stage = Stage::Failed(Failure::Malformed(flaw));
        }
        match self.stage {
            Stage::Gathering if self.held == self.header.last_seq => self.stage = Stage::Complete,
            Stage::Gathering | Stage::Lingering if seq >= burst_end => self.end_burst(now),
            Stage::Gathering | Stage::Lingering => {
                let left = self.frame_time() * (burst_end - seq).min(MAX_AHEAD).into();
                let left = left.min(self.terms.patience.timeout * 6);
                self.timer =
                    Timer::BurstEnd(now + left + left / 16 + SLACK + self.meter.uncertainty());
            }
            _ => {}
        }
    }

    fn measure(&mut self, seq: u16, burst_end: u16, len: usize, now: Instant) {
        let bytes = len + DATA_PREFIX_LEN + self.terms.overhead;
        self.frame_bytes = self.frame_bytes.max(bytes as u32);
        let previous = self.last_heard.replace(HeardPacket { seq, burst_end, at: now });
        if let Timer::Answer = self.timer {
            let elapsed = now - self.retry.started();
            let airtime = self.meter.byte_time().map(|byte| byte * bytes as u32);
            // A packet that follows the last with no pause shows that the sender never stopped to
            // listen. On a link as quick as a cable there is no pause to look for.
            self.ack_unheard = previous.zip(airtime).is_some_and(|(previous, airtime)| {
                airtime > SLACK / 5 && now - previous.at < airtime + SLACK / 2
            });
            if !self.ack_unheard && self.retry.repeats() == 0 {
                let blend = (self.reply_time * 3 + elapsed.min(self.reply_time * 2)) / 4;
                self.reply_time = if previous.is_none() { elapsed } else { blend };
            }
        }
        let adjacent = matches!(self.timer, Timer::BurstEnd(_))
            && previous
                .is_some_and(|previous| previous.seq == seq - 1 && previous.burst_end == burst_end);
        self.meter.record(bytes, adjacent, now);
    }

    fn end_burst(&mut self, now: Instant) {
        if std::mem::take(&mut self.ack_unheard) {
            debug!("not answering this burst, since our last acknowledgement is still in the TNC");
            self.await_answer(now);
        } else {
            self.acknowledge(self.seq_to_ack(), now);
        }
    }

    /// Usually the last packet held. But a sender that has started the saved file again under the same ID believes
    /// an acknowledgement of the last packet only once it has sent that. Until then it gets the one before.
    fn seq_to_ack(&self) -> u16 {
        match (&self.stage, self.last_heard) {
            (Stage::Lingering, Some(last)) if self.restarted && last.burst_end < self.held => {
                self.held - 1
            }
            _ => self.held,
        }
    }

    fn keep(&mut self, seq: u16, chunk: &Bytes) -> Result<(), &'static str> {
        if seq <= self.held || seq - self.held > MAX_AHEAD || seq > self.header.last_seq {
            trace!("not keeping packet {seq}, with all up to {} held", self.held);
            return Ok(());
        }
        let chunk = match self.header.base64 {
            true => BASE64_STANDARD.decode(chunk).map_err(|_| "a packet is not Base64")?.into(),
            false => chunk.clone(),
        };
        self.lossy |= seq - self.held > 1;
        self.ahead.insert(seq, chunk);
        while let Some(chunk) = self.held.checked_add(1).and_then(|next| self.ahead.remove(&next)) {
            self.held += 1;
            self.bytes += chunk.len() as u64;
            if self.bytes > self.header.packed_size {
                return Err("there is more data than the header declares");
            }
            self.longest_chunk = self.longest_chunk.max(chunk.len() as u64);
            self.pieces.push_back(chunk);
        }
        if self.is_cut() { Err(CUT_SHORT) } else { Ok(()) }
    }

    /// Whether the chunks are too short ever to add up to the file. Finding that out at the end
    /// would waste the whole transfer.
    fn is_cut(&self) -> bool {
        let held = self.held - HEADER_SEQ;
        let all = self.header.last_seq - HEADER_SEQ;
        // A chunk that ends early to hide an `ACK:` is shorter than `ACK_SNIFF_LEN`, and is no measure of the rest.
        held >= CHUNKS_TO_JUDGE
            && self.longest_chunk >= ACK_SNIFF_LEN as u64
            && self.longest_chunk * u64::from(all) < self.header.packed_size
    }

    /// Whether to skip a repeat of the acknowledgement, although it is not yet time to give up.
    fn repeated_enough(&self) -> bool {
        // Anyone can forge a header, so a header without data draws only a few repeats. So does a saved file.
        let unprompted = self.last_heard.is_none() || self.stage == Stage::Lingering;
        let repeats = self.retry.repeats();
        match unprompted {
            true => repeats >= self.terms.patience.retries.min(5),
            false => repeats >= STEADY_REPEATS && !(repeats + 1).is_power_of_two(),
        }
    }
}

impl Receiving for Receiver {
    type Piece = Bytes;

    fn handle_packet(&mut self, packet: &Packet, now: Instant) {
        match (packet, &self.stage) {
            // The original sender accepts no other answer to a header, whatever we hold.
            (Packet::Classic(_, Body::Header(_)), Stage::Gathering | Stage::Lingering) => {
                self.restarted = self.stage == Stage::Lingering;
                self.acknowledge(HEADER_SEQ, now);
            }
            (Packet::Classic(_, Body::Data { seq, burst_end, chunk }), _) => {
                self.handle_data(*seq, *burst_end, chunk, now);
            }
            (Packet::Classic(_, Body::Farewell), Stage::Lingering) => self.stage = Stage::Closed,
            _ => {}
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        match self.timer {
            Timer::BurstEnd(at) if tick.now >= at => {
                debug!("the burst should be over, and its last packet has not come");
                self.end_burst(tick.now);
            }
            Timer::BurstEnd(_) => {}
            Timer::Answer => match (self.retry.check(tick), &self.stage) {
                (Verdict::Wait, _) => {}
                (Verdict::Repeat, _) if !self.repeated_enough() => {
                    debug!("no data has followed the acknowledgement; repeating it");
                    self.ack_due = Some(self.seq_to_ack());
                    self.retry.repeat(Duration::ZERO, tick.now);
                }
                (Verdict::GiveUp, Stage::Lingering) => self.stage = Stage::Closed,
                (Verdict::Repeat, _) => self.retry.repeat(Duration::ZERO, tick.now),
                (Verdict::GiveUp, _) => self.stage = Stage::Failed(Failure::Silence),
            },
        }
    }

    fn handle_saved(&mut self, now: Instant) {
        self.stage = Stage::Lingering;
        self.acknowledge(self.held, now);
    }

    fn poll_piece(&mut self) -> Option<Bytes> {
        self.pieces.pop_front()
    }

    fn poll_transmit(&mut self) -> Option<Packet> {
        self.ack_due.take().map(|seq| Packet::Classic(self.terms.id, Body::Ack(seq)))
    }

    fn poll_timeout(&self) -> Option<Instant> {
        Some(match self.timer {
            Timer::BurstEnd(at) => at,
            Timer::Answer => self.retry.deadline(),
        })
    }

    fn stage(&self) -> &Stage {
        &self.stage
    }

    fn progress(&self) -> f64 {
        f64::from(self.held - HEADER_SEQ) / f64::from((self.header.last_seq - HEADER_SEQ).max(1))
    }
}
