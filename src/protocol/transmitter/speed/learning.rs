//! What each answer and each heard frame adds to the model of a port.

use super::{
    BUNCHING, CERTAIN_ACCESS, CONTRADICTION, LONGEST_SHORT_FRAME, RADIO_ROUND_TRIP, SpeedModel,
    TURNAROUND_SPREAD,
    evidence::{ByteTime, Evidence, Exchange, LEAST_ERROR, Pair, lower},
    frame_cost::FrameCost,
};
use crate::{
    codec::kiss::{KissFrame, TX_DELAY, TX_TAIL},
    protocol::{
        meter::{JITTER, LONGEST_COPY, TOGETHER},
        terms::{FASTEST_BITRATE, SLOWEST_BITRATE, USUAL_TURNAROUND, byte_time_at},
        transmitter::request::{Confirmation, Measurement, Trust},
    },
};
use std::time::{Duration, Instant};

/// A receiver's measurement from a single pair of frames is taken to be no worse than this, as a share.
const GREATEST_ERROR: f64 = 0.25;

impl SpeedModel {
    /// Forgets what is old by `now`. The time that is `excused` does not count.
    pub fn age(&mut self, excused: Duration, now: Instant) {
        self.evidence.age(excused, now);
    }

    /// Takes the TX delay or tail from a command that sets it, and ignores any other frame.
    pub fn note_command(&mut self, frame: &KissFrame) {
        self.tx_delay = frame.time_set_by(TX_DELAY).or(self.tx_delay);
        self.tx_tail = frame.time_set_by(TX_TAIL).or(self.tx_tail);
    }

    pub fn assume(&mut self, byte: Duration) {
        self.evidence.update(|evidence| evidence.assumed_byte = Some(byte));
    }

    pub fn note_heard_byte(&mut self, byte: Duration) {
        self.evidence.update(|evidence| evidence.heard_byte = Some(byte));
    }

    /// Notes that a frame of `bytes` has been heard `gap` after the one before. The gap before a call between
    /// two lone stations has most likely had a pause in it, and so needs no margin.
    pub fn note_spacing(&mut self, gap: Duration, bytes: usize, is_lone_call: bool) {
        let byte = gap / bytes as u32;
        if byte >= byte_time_at(FASTEST_BITRATE) {
            self.evidence.update(|evidence| lower(&mut evidence.spacing_byte, byte));
        }
        if gap >= TOGETHER {
            let bound = if is_lone_call { gap } else { gap * BUNCHING };
            self.evidence.update(|evidence| {
                lower(&mut evidence.heard_frame, gap);
                lower(&mut evidence.heard_frame_bound, bound);
            });
            self.prove_frame(gap * BUNCHING, false);
        }
    }

    /// Notes that the first frame of a burst has come `time` after we sent the status that drew it.
    pub fn note_reply(&mut self, time: Duration) {
        self.evidence.update(|evidence| evidence.latest_reply = Some(time));
    }

    /// Takes another station's word for the `time` of a short frame, unless we know better.
    pub fn note_told_frame(&mut self, time: Duration, bytes: usize) {
        let cost = FrameCost::new(time.min(LONGEST_SHORT_FRAME), bytes);
        if !self.evidence().heard_frame.is_some_and(|heard| cost.is_refuted_by(heard)) {
            self.frame_cost.get_or_insert(cost);
        }
    }

    /// Notes that a short frame of `bytes` has come `gap` after the one that it was sent right behind.
    pub fn note_short_frame(&mut self, gap: Duration, bytes: usize) {
        if (TOGETHER..=LONGEST_COPY).contains(&gap) {
            self.frame_cost = Some(FrameCost::new(gap, bytes).after(self.frame_cost));
            self.prove_frame(gap * BUNCHING, true);
        }
    }

    /// A frame has taken no longer than `time`. Unless that `is_prompt`, it may be far more, and sets no first bound.
    fn prove_frame(&mut self, time: Duration, is_prompt: bool) {
        self.frame_cost.take_if(|cost| cost.is_refuted_by(time));
        if is_prompt || self.evidence().proven_frame.is_some() {
            self.evidence.update(|evidence| lower(&mut evidence.proven_frame, time));
        }
    }

    /// Learns from an answer, and returns whether it shows that its frames have left the TNC.
    /// `silence` is the longest time without a heard frame while it was awaited.
    pub fn record(&mut self, answer: &Confirmation, silence: Duration) -> bool {
        let is_timely = match answer.trust {
            Trust::Proof => answer.elapsed() >= self.shortest(answer.claimed),
            Trust::Progress | Trust::Hint => {
                self.could_be_answered(answer.claimed, answer.elapsed())
                    && !self.may_have_followed_on(answer)
            }
        };
        let mut measurement = answer.measurement.filter(|&it| self.is_plausible(it, silence));
        if let Some(Measurement::Pair { gap, bytes }) = answer.measurement {
            // If the opening was too quick for the pair's speed, the pair shows only what a frame costs.
            let Evidence { timed_byte, proven_byte, .. } = *self.evidence();
            let earlier = timed_byte.filter(|_| proven_byte.is_none()).unwrap_or(Duration::MAX);
            let slowest = answer.exchange().slowest_byte().min(earlier);
            measurement.take_if(|_| Pair::new(gap, bytes).quickest_byte() > slowest);
        }
        if is_timely && answer.witnessed > 0 {
            if self.is_contradicted(answer, measurement, silence) {
                self.evidence.update(|evidence| {
                    let quickest_exchange = evidence.quickest_exchange;
                    *evidence = Evidence { quickest_exchange, ..Evidence::default() };
                });
            }
            self.record_exchange(answer);
        }
        if let Some(measurement) = measurement {
            self.record_measurement(measurement);
        }
        is_timely && answer.trust != Trust::Hint
    }

    /// On the air, the first frame of a pair follows a longer silence than the second. A gap that
    /// lacks it was made by a busy computer, and must not undo what is proven.
    fn is_plausible(&self, measurement: Measurement, silence: Duration) -> bool {
        let Measurement::Pair { gap, bytes } = measurement else { return true };
        let proven = self.evidence().proven_byte.unwrap_or(Duration::MAX);
        silence > gap || Pair::new(gap, bytes).byte <= proven
    }

    /// Whether the port has become slower than was proved, as it does when the modem's mode is changed.
    fn is_contradicted(
        &self,
        answer: &Confirmation,
        measurement: Option<Measurement>,
        silence: Duration,
    ) -> bool {
        let Evidence { proven_byte: Some(proven), quickest_exchange, .. } = *self.evidence() else {
            return false;
        };
        let slowest = proven.mul_f64(CONTRADICTION);
        match measurement {
            Some(Measurement::Pair { gap, bytes }) => {
                Pair::new(gap, bytes).quickest_byte() > proven
            }
            Some(Measurement::Reported { byte, .. }) => byte > slowest,
            None => {
                let quickest = quickest_exchange.map_or(CERTAIN_ACCESS, |it| it.elapsed);
                let turnaround =
                    (quickest * TURNAROUND_SPREAD).clamp(RADIO_ROUND_TRIP, CERTAIN_ACCESS);
                let bytes = answer.worked_off.unwrap_or(answer.claimed) + answer.answer_bytes;
                answer.is_first && silence > (turnaround + slowest * bytes as u32) * answer.hops
            }
        }
    }

    fn record_exchange(&mut self, answer: &Confirmation) {
        let elapsed = answer.elapsed();
        let exchange = answer.exchange();
        let is_slow = elapsed >= RADIO_ROUND_TRIP;
        // Only a proof can show that a port which seemed to be a radio is quicker than one.
        let counts_as_quickest =
            is_slow || answer.trust == Trust::Proof || !self.has_seen_only_radio();
        let on_air = Exchange { elapsed: elapsed.saturating_sub(USUAL_TURNAROUND), ..exchange };
        self.evidence.update(|evidence| {
            if !answer.was_delayed {
                lower(&mut evidence.guessed_byte, on_air.slowest_byte() / answer.hops);
                lower(&mut evidence.timed_byte, exchange.slowest_byte() / answer.hops);
            }
            if counts_as_quickest {
                lower(&mut evidence.quickest_exchange, exchange);
            }
        });
        if answer.frames > 0 {
            // The answer is a frame too.
            self.prove_frame(elapsed / (answer.frames as u32 + 1), !answer.was_delayed);
            let length = answer.witnessed / answer.frames;
            self.frame_cost.iter_mut().for_each(|cost| cost.note_proven_length(length));
        }
        match answer.trust {
            Trust::Hint if is_slow => {
                self.assume(exchange.slowest_byte().min(byte_time_at(SLOWEST_BITRATE)))
            }
            Trust::Hint => {}
            Trust::Progress => self.record_progress(exchange, answer.worked_off),
            Trust::Proof => {
                let byte = exchange.slowest_byte();
                self.prove(byte);
                // A pair that was timed too long would cast doubt on every later answer.
                self.evidence.update(|evidence| {
                    if let Some(pair) = evidence.pair.take_if(|it| byte + it.error / 2 < it.byte) {
                        evidence.estimate.take_if(|estimate| *estimate == pair.estimate());
                    }
                });
            }
        }
    }

    fn record_progress(&mut self, exchange: Exchange, worked_off: Option<usize>) {
        // The answer may be forged, so it cannot show more speed than a pair has.
        let floor = self.evidence().pair.map_or(Duration::ZERO, |pair| {
            pair.byte + self.longest_keyup(pair.byte) / exchange.bytes as u32
        });
        self.prove(exchange.slowest_byte().max(floor));
        let Some(bytes) = worked_off else { return };
        // A TNC that drops what it cannot hold will do so again, and stay keyed no longer. One that
        // was reset meanwhile will not, so it takes two bursts in a row, and the slower counts.
        let byte = Exchange { bytes, ..exchange }.slowest_byte().max(floor);
        if let Some(earlier) = self.evidence().unwitnessed_byte {
            self.prove(byte.max(earlier));
        }
        self.evidence.update(|evidence| evidence.unwitnessed_byte = Some(byte));
    }

    fn prove(&mut self, byte: Duration) {
        self.evidence.update(|evidence| lower(&mut evidence.proven_byte, byte));
    }

    fn record_measurement(&mut self, measurement: Measurement) {
        let estimate = match measurement {
            Measurement::Pair { gap, bytes } => {
                let pair = Pair::new(gap, bytes);
                self.evidence.update(|evidence| evidence.pair = Some(pair));
                pair.estimate()
            }
            Measurement::Reported { byte, bytes } => {
                let byte = byte.min(self.longest_byte().mul_f64(CONTRADICTION));
                let timed = byte.as_secs_f64() * bytes as f64;
                ByteTime { byte, error: LEAST_ERROR + (JITTER / timed).min(GREATEST_ERROR) }
            }
        };
        if !self.estimate().is_some_and(|present| estimate.adds_nothing_to(present)) {
            self.evidence.update(|evidence| evidence.estimate = Some(estimate));
        }
    }
}
