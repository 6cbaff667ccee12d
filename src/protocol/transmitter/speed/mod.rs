//! What a transmission costs on one radio port.
//!
//! A KISS TNC says nothing about its speed. Speeds that are measured from the arrival of frames
//! cannot be relied on, since a stalled cable makes frames arrive together and a status can be
//! forged. So the model has two sides:
//!
//! - The *bound* limits the length of a transmission. Only the operator and our own clock can
//!   tighten it: if so many bytes were answered within so many seconds, they took no longer than that.
//! - The *estimate* serves timers, pacing, the duty cycle and display. It can only loosen the bound.
//!
//! A transmission costs a key-up and its air bytes. On most modems, all that a frame costs beside its
//! own bytes is in [`air_bytes`]. The rest is in [`SpeedModel::weight`].

mod evidence;
mod frame_cost;
mod learning;

pub(crate) use evidence::ByteTime;
pub(super) use evidence::{Exchange, GENERATION};

use evidence::{Evidence, LEAST_ERROR, Pair, Recent};
use frame_cost::FrameCost;

use super::request::Confirmation;
use crate::{
    codec::ax25::{FRAMING_LEN, stuffing::stuffed_bits},
    protocol::terms::{BYTE_AT_1200, SLOWEST_BITRATE, byte_time_at},
};
use std::time::{Duration, Instant};

/// The bits of an air byte: stuffing adds a 62nd to random data.
const AIR_BYTE_BITS: f64 = 8.0 * 63.0 / 62.0;
/// The air bytes of a frame with 256 bytes of information.
pub(super) const FULL_FRAME: usize = 275;
/// The TX delay of a TNC that was told none: Direwolf's 300 ms, with a margin for slower radios.
pub(super) const ASSUMED_TX_DELAY: Duration = Duration::from_millis(400);
/// The TX tail of a TNC that was told none, which is Direwolf's.
pub(super) const ASSUMED_TX_TAIL: Duration = Duration::from_millis(100);
/// What the bound allows for a key-up before any exchange was timed, beside the delays that were set.
const UNTIMED_KEYUP: Duration = Duration::from_secs(1);
/// No TNC waits longer between keying up and its first frame: KISS can ask for 2.55 s at most.
const LONGEST_KEYUP: Duration = Duration::from_secs(3);
/// A TNC with the usual settings fails to take a clear channel in this time once in 100,000 tries.
pub(crate) const CERTAIN_ACCESS: Duration = Duration::from_secs(4);
/// An exchange that took this long has crossed a radio channel, where two key-ups with the usual
/// delays take 0.9 s. A quicker one may have crossed only a cable.
const RADIO_ROUND_TRIP: Duration = Duration::from_secs(1);
/// No two radios key up, send a frame each and release the channel in this time.
const CABLE_ROUND_TRIP: Duration = Duration::from_millis(60);
/// A real answer waits for our key-up and for its own. A quarter of the quickest exchange, up to
/// this, is less than they can take, and more than the gap between two frames of one key-up.
pub(crate) const QUICKEST_TURNAROUND: Duration = Duration::from_millis(500);
/// An exchange may take this many times as long as the quickest, through the luck of channel access.
const TURNAROUND_SPREAD: u32 = 4;
/// However coarsely a pair was timed, a byte is given this share of its result.
const LEAST_SHARE_OF_PAIR: f64 = 0.75;
/// With no pair to go by, a quick answer may show this many times the speed that is proven.
const CREDIBLE_GAIN: f64 = 2.0;
/// A measurement that is more than this many times slower than the bound contradicts it.
const CONTRADICTION: f64 = 1.25;
/// A channel counts as one of 1200 bit/s from this measurement on. The next slower usual one has 600.
const LEAST_QUICK_BITRATE: u32 = 900;
/// Our clock bears an estimate out if the bound is no more than this many times slower.
const BORNE_OUT: f64 = 1.5;
/// Until something has been timed, a channel may be as slow as this. At any lower rate, an opening could not be
/// repeated once within a transmission of the usual length.
const UNTIMED_BITRATE: u32 = 100;
/// An exchange that seems slower than this has waited for something else, or was repeated.
const LEAST_CREDIBLE_BITRATE: u32 = 50;
/// A longer gap between two frames has most likely been a pause. Five such frames fit in a usual transmission.
const LONGEST_SHORT_FRAME: Duration = Duration::from_millis(5900);
/// Two frames that are further apart than this have not followed each other on any modem.
const LONGEST_GAP: Duration = Duration::from_secs(25);
/// A cable that hands frames over at intervals can shorten the gap between two by up to this factor, or to nothing.
const BUNCHING: u32 = 2;
/// A frame that takes this long costs as much as the turnaround that it might save.
const COSTLY_FRAME: Duration = Duration::from_millis(1500);
/// More air bytes than any burst has.
const AMPLE: usize = 1 << 24;

/// What `frame` takes on the air.
pub(crate) fn air_bytes(frame: &[u8]) -> usize {
    let bits = (frame.len() + FRAMING_LEN) * 8 + stuffed_bits(frame);
    (bits as f64 / AIR_BYTE_BITS).round() as usize
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SpeedModel {
    /// The time of a byte at the operator's bit rate.
    stated_byte: Option<Duration>,
    /// What the TNC has been told.
    tx_delay: Option<Duration>,
    tx_tail: Option<Duration>,
    evidence: Recent,
    /// Only a doubled answer shows it, so it must outlast the evidence of a long transfer.
    frame_cost: Option<FrameCost>,
}

impl SpeedModel {
    pub fn new(stated_bitrate: Option<u32>, now: Instant) -> Self {
        Self {
            stated_byte: stated_bitrate.map(byte_time_at),
            tx_delay: None,
            tx_tail: None,
            evidence: Recent::new(now),
            frame_cost: None,
        }
    }

    fn evidence(&self) -> &Evidence {
        self.evidence.get()
    }

    pub fn is_stated(&self) -> bool {
        self.stated_byte.is_some()
    }

    /// Whether the speed has been stated, or an exchange has lately been timed.
    pub fn is_known(&self) -> bool {
        self.is_stated() || self.is_timed()
    }

    pub(super) fn is_timed(&self) -> bool {
        self.evidence().quickest_exchange.is_some()
    }

    /// Whether the estimate rests on more than a guess.
    pub fn is_measured(&self) -> bool {
        self.estimate().is_some() || self.evidence().heard_byte.is_some()
    }

    /// Whether an exchange has been quicker than any two radios can turn round.
    pub(super) fn is_cable(&self) -> bool {
        self.evidence().quickest_exchange.is_some_and(|it| it.elapsed < CABLE_ROUND_TRIP)
    }

    /// The bound: a transmission of `bytes` lasts no longer than this.
    pub fn longest(&self, bytes: usize) -> Duration {
        if bytes == 0 {
            return Duration::ZERO;
        }
        let at = |byte: Duration| self.longest_keyup(byte) + byte * bytes as u32;
        let mut longest = at(self.unproven_byte());
        if let Some(proven) = self.evidence().proven_byte {
            longest = longest.min(proven * bytes as u32);
        }
        if let Some(stated) = self.stated_byte {
            longest = longest.max(at(stated));
        }
        match self.evidence().estimate {
            Some(estimate) => longest.max(estimate.byte * bytes as u32),
            None => longest,
        }
    }

    /// The bound for openings, answers and their repeats. They are what tests a stated bit rate, so until one has been
    /// answered they cannot rely on it.
    pub(super) fn longest_short(&self, bytes: usize) -> Duration {
        if self.is_timed() || bytes == 0 {
            return self.longest(bytes);
        }
        let heard = self.evidence().spacing_byte.unwrap_or(Duration::MAX);
        let byte = heard.min(byte_time_at(UNTIMED_BITRATE));
        self.longest(bytes).max(UNTIMED_KEYUP + byte * bytes as u32)
    }

    /// The longest that another station's frame can take. A channel on which nothing has been timed has not shown us
    /// any such station, so there the slowest usual speed will do.
    pub(super) fn longest_foreign_frame(&self) -> Duration {
        let usual = UNTIMED_KEYUP + byte_time_at(SLOWEST_BITRATE) * FULL_FRAME as u32;
        let longest = self.longest(FULL_FRAME);
        if self.is_known() { longest } else { longest.min(usual) }
    }

    /// The most air bytes that are sure to be over within `time`.
    pub(super) fn bytes_within(&self, time: Duration) -> usize {
        let mut fitting = 0;
        for bit in (0..AMPLE.ilog2()).rev() {
            let more = fitting + (1 << bit);
            if self.longest(more) <= time {
                fitting = more;
            }
        }
        fitting
    }

    /// The longest that one byte of a burst can take.
    pub fn longest_byte(&self) -> Duration {
        let proven = self.evidence().proven_byte.unwrap_or(Duration::MAX);
        proven.min(self.unproven_byte()).max(self.stated_byte.unwrap_or_default())
    }

    /// The least that the bit rate can be.
    pub(super) fn least_bitrate(&self) -> f64 {
        AIR_BYTE_BITS / self.longest_byte().as_secs_f64()
    }

    /// The time of a byte as far as no exchange has proved less: what is stated or usual, unless what has been timed
    /// is slower.
    fn unproven_byte(&self) -> Duration {
        let Evidence { proven_byte, assumed_byte, guessed_byte, timed_byte, .. } = *self.evidence();
        let Evidence { spacing_byte, estimate, pair, .. } = *self.evidence();
        let claimed = self.stated_byte.or(assumed_byte.filter(|_| proven_byte.is_none()));
        let byte = claimed.unwrap_or(byte_time_at(SLOWEST_BITRATE));
        if let Some(pair) = pair {
            return if pair.quickest_byte() > byte { pair.byte } else { byte };
        }
        let suspected = match guessed_byte {
            Some(guessed) if guessed <= byte.mul_f64(CONTRADICTION) => return byte.max(guessed),
            Some(_) => timed_byte.unwrap_or(byte).min(byte_time_at(LEAST_CREDIBLE_BITRATE)),
            // In a net, every exchange may have waited for a turn. Only heard frames then test what is stated.
            None if self.is_stated() && self.is_timed() => byte_time_at(SLOWEST_BITRATE),
            None if claimed.is_some() => return byte,
            None => byte_time_at(UNTIMED_BITRATE),
        };
        let measured = spacing_byte.into_iter().chain(estimate.map(|estimate| estimate.byte));
        measured.fold(suspected, Duration::min).max(byte)
    }

    /// The stated time of a byte, unless what has been timed contradicts it.
    fn believed_byte(&self) -> Option<Duration> {
        self.stated_byte.filter(|stated| self.longest_byte() <= stated.mul_f64(CONTRADICTION))
    }

    /// Whether the port seems to be slower than its stated bit rate.
    pub fn is_overstated(&self) -> bool {
        self.is_stated() && self.believed_byte().is_none()
    }

    /// As a doubled answer has shown it, or else the time that a sender takes to follow our status.
    fn frame_cost(&self) -> Option<FrameCost> {
        let Evidence { heard_frame, latest_reply, .. } = *self.evidence();
        self.frame_cost.or_else(|| FrameCost::of_reply(heard_frame?, latest_reply?))
    }

    /// Whether even the shortest frame takes so long that none is to be sent merely in case.
    pub(super) fn has_costly_frames(&self) -> bool {
        self.least_frame() >= COSTLY_FRAME
    }

    /// The time of the shortest frame, if frames have a cost of their own, and otherwise zero.
    pub fn least_frame(&self) -> Duration {
        self.likely_frame(0)
    }

    /// The air bytes that a frame of `bytes` counts for: more than those, on a modem whose frames have a cost of
    /// their own.
    pub fn weight(&self, bytes: usize) -> usize {
        let Some(cost) = self.frame_cost().filter(|_| bytes > 0) else { return bytes };
        let byte = self.longest_byte().max(Duration::from_nanos(1));
        bytes + cost.surcharge(bytes, byte).div_duration_f64(byte) as usize
    }

    /// The time of a short frame, if the frames of a burst have been measured to take less than twice as long.
    pub fn dominant_frame_cost(&self) -> Option<Duration> {
        let measured = self.evidence().estimate.filter(|_| self.evidence().pair.is_none())?;
        self.frame_cost.filter(|cost| cost.dominates(measured.byte)).map(|cost| cost.time)
    }

    /// The likeliest time of a frame of `bytes`.
    pub fn likely_frame(&self, bytes: usize) -> Duration {
        let byte = self.likely_byte();
        byte * bytes as u32
            + self.frame_cost().map_or(Duration::ZERO, |it| it.surcharge(bytes, byte))
    }

    /// The longest that a short frame can take, as far as frames have been timed. A station that only answers has
    /// no more to go by than the gaps between those that it hears.
    pub(super) fn longest_short_frame(&self) -> Duration {
        let Evidence { proven_frame, heard_frame_bound, .. } = *self.evidence();
        let timed = proven_frame.into_iter().chain(heard_frame_bound).min();
        let untimed = if self.is_timed() { Duration::ZERO } else { LONGEST_SHORT_FRAME };
        timed.unwrap_or(untimed).min(LONGEST_SHORT_FRAME)
    }

    /// The least gap between two heard frames, or zero if none was short enough to have been no pause.
    pub(super) fn heard_frame(&self) -> Duration {
        self.evidence()
            .heard_frame
            .filter(|&gap| gap <= LONGEST_GAP)
            .unwrap_or_default()
            .min(LONGEST_SHORT_FRAME)
    }

    /// The most frames that are sure to be over within `time`, if none is longer than those that have been timed.
    /// Bytes alone do not show that, since a modem may take as long for a short frame as for a full one.
    pub(super) fn frames_within(&self, time: Duration) -> usize {
        let Some(frame) = self.evidence().proven_frame else { return usize::MAX };
        time.saturating_sub(self.likely_keyup()).div_duration_f64(frame) as usize
    }

    /// The longest that keying up and down can take, if a byte takes `byte`.
    fn longest_keyup(&self, byte: Duration) -> Duration {
        let told = self.tx_delay.unwrap_or_default() + self.tx_tail.unwrap_or_default();
        let Some(Exchange { elapsed, bytes }) = self.evidence().quickest_exchange else {
            return UNTIMED_KEYUP + told;
        };
        // The time that the exchange took beyond its bytes went on two key-ups, ours and theirs.
        // Ours may be the longer, so it is given all of that time up to a usual key-up, and at least half.
        let both = elapsed.saturating_sub(byte * bytes as u32);
        (both / 2).clamp(both.min(ASSUMED_TX_DELAY + ASSUMED_TX_TAIL), LONGEST_KEYUP).max(told)
    }

    /// The speed as it was measured on our own transfers, or else stated.
    pub fn estimate(&self) -> Option<ByteTime> {
        self.evidence().estimate.or(self.believed_byte().map(ByteTime::exactly))
    }

    /// The likeliest time of a byte. With nothing to go by, that is 1200 bit/s.
    pub fn likely_byte(&self) -> Duration {
        let Evidence { estimate, heard_byte, guessed_byte, .. } = *self.evidence();
        // An exchange that seems slower than any usual channel has more likely lost a frame.
        let guessed =
            guessed_byte.unwrap_or_default().clamp(BYTE_AT_1200, byte_time_at(SLOWEST_BITRATE));
        let unmeasured = heard_byte.unwrap_or(guessed).min(self.longest_byte());
        self.believed_byte().or(estimate.map(|estimate| estimate.byte)).unwrap_or(unmeasured)
    }

    /// As [`Self::likely_byte`] if that is measured. Otherwise it is the longest that the heard frames allow, for
    /// timing that would run ahead of the TNC if the channel were slower than a guess.
    pub(super) fn cautious_byte(&self) -> Duration {
        if self.is_measured() {
            return self.likely_byte();
        }
        self.evidence()
            .spacing_byte
            .unwrap_or(Duration::MAX)
            .clamp(BYTE_AT_1200, byte_time_at(SLOWEST_BITRATE))
            .min(self.longest_byte())
    }

    /// As [`Self::likely_byte`], but an exchange that was slower than any usual channel is taken at its word.
    pub fn patient_byte(&self) -> Duration {
        let guessed = self.evidence().guessed_byte.filter(|_| !self.is_measured());
        self.likely_byte().max(guessed.unwrap_or_default().min(self.longest_byte()))
    }

    /// Whether the channel has shown itself to be of 1200 bit/s or more.
    pub(super) fn is_quick(&self) -> bool {
        self.cautious_byte() <= byte_time_at(LEAST_QUICK_BITRATE)
    }

    /// What a byte counts for against the duty cycle. Frames can arrive faster than they were sent,
    /// so an estimate above 1200 bit/s counts only once our clock bears it out.
    pub fn charged_byte(&self) -> Duration {
        let likely = self.likely_byte();
        if self.is_borne_out() { likely } else { likely.max(BYTE_AT_1200).min(self.longest_byte()) }
    }

    /// Whether the bound is near the estimate.
    pub fn is_borne_out(&self) -> bool {
        self.believed_byte().is_some()
            || self.longest_byte() <= self.likely_byte().mul_f64(BORNE_OUT)
    }

    pub(super) fn likely_tx_tail(&self) -> Duration {
        self.tx_tail.unwrap_or(ASSUMED_TX_TAIL)
    }

    pub fn likely_keyup(&self) -> Duration {
        self.tx_delay.unwrap_or(ASSUMED_TX_DELAY) + self.likely_tx_tail()
    }

    /// Whether every recent exchange has been slow enough to have crossed a radio channel.
    fn has_seen_only_radio(&self) -> bool {
        self.evidence().quickest_exchange.is_some_and(|it| it.elapsed >= RADIO_ROUND_TRIP)
    }

    /// No true answer comes sooner after a burst has ended.
    fn quickest_turnaround(&self) -> Duration {
        match self.evidence().quickest_exchange {
            Some(Exchange { elapsed, .. }) if self.has_seen_only_radio() => {
                QUICKEST_TURNAROUND.min(elapsed / TURNAROUND_SPREAD)
            }
            _ => Duration::ZERO,
        }
    }

    /// The least time that `bytes` take at the stated bit rate, and zero if none is stated.
    pub(super) fn shortest(&self, bytes: usize) -> Duration {
        (self.stated_byte.unwrap_or_default() * bytes as u32).mul_f64(1.0 - LEAST_ERROR)
    }

    /// Whether `bytes` can have been sent and answered in this time. An answer that proves nothing
    /// is believed only then, since it may have taken the channel before our TNC did.
    fn could_be_answered(&self, bytes: usize, elapsed: Duration) -> bool {
        let Some(on_air) = elapsed.checked_sub(self.quickest_turnaround()) else { return false };
        match self.evidence().pair {
            Some(pair) if !self.is_stated() => {
                on_air >= Pair::least_time(pair.quickest_byte(), bytes)
            }
            _ => on_air >= self.shortest(bytes),
        }
    }

    /// Whether `answer` may have come straight behind another frame, in a transmission that began
    /// before our frames could go out. It is then an answer to something older.
    fn may_have_followed_on(&self, answer: &Confirmation) -> bool {
        let own_airtime = self.longest_byte() * answer.answer_bytes as u32;
        self.has_seen_only_radio() && answer.elapsed() < own_airtime + self.quickest_turnaround()
    }

    /// Whether an answer that echoes `bytes` of data may pass for a proof without a poll. Anyone who
    /// has the file can work the echo out, and could so tighten the bound, unless that is stated.
    pub fn is_credible(&self, bytes: usize, elapsed: Duration) -> bool {
        let turnaround = self.quickest_turnaround();
        let airtime = match self.evidence().pair {
            _ if self.is_stated() => return true,
            Some(pair) => Pair::least_time(pair.byte, bytes).mul_f64(LEAST_SHARE_OF_PAIR),
            None if turnaround.is_zero() => Duration::ZERO,
            None => (self.longest_byte() * bytes as u32).div_f64(CREDIBLE_GAIN).min(CERTAIN_ACCESS),
        };
        self.could_be_answered(bytes, elapsed) && elapsed >= turnaround + airtime
    }
}
