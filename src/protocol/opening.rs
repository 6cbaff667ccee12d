//! The start of a transfer: announce the file until the receiver answers.

use super::{
    Event, Failure, Sending, Tick, Transmit,
    meter::{LONGEST_COPY, TOGETHER},
    retry::{Retry, Verdict},
    terms::{RoundTrip, Terms},
    transmitter::{Confirmation, Grant, Mark, Measurement, Sent, Trust, TurnNeed, TurnRequest},
};
use crate::codec::files::{
    classic::{self, HEADER_SEQ},
    fast::{self, Version, status::Status},
    framing::Framing,
    packet::Packet,
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tracing::debug;

/// So many challenges and reports restart the timer, as signs that the receiver hears us. Later ones are ignored.
const MAX_CHALLENGES: u32 = 8;
/// An announcement that waits longer than this behind our other frames counts as delayed, so a slow
/// answer to it is not taken for a slow channel.
const LITTLE_AHEAD: Duration = Duration::from_secs(1);

/// What the receiver says to an announcement.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reply {
    Classic,
    Fast(Version, Status),
    /// The receiver needs no data; `held` if that is because it had the file already.
    Done {
        version: Version,
        held: bool,
    },
}

/// The frames of one try.
pub(crate) type Try = Vec<(Packet, Framing)>;

/// What to send until it is answered: each of `first` once, and then `repeated` round and round.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tries {
    pub first: Vec<Try>,
    pub repeated: Vec<Try>,
    /// What to send instead to a station that runs a net, and so reads the shortest form.
    pub to_hub: Option<Try>,
    /// The offer's nonce, which a fast answer must echo. `None` if only a classic answer will do.
    pub nonce: Option<u16>,
}

impl Tries {
    /// Makes `next` the try that follows the first so many that were `made`.
    fn continue_with(&mut self, next: Try, made: usize) {
        self.first = (0..made).map(|number| self.nth(number).to_vec()).chain([next]).collect();
    }

    pub fn nth(&self, number: usize) -> &[(Packet, Framing)] {
        let mut all = self.first.iter().chain(self.repeated.iter().cycle());
        all.nth(number).map_or(&[], Vec::as_slice)
    }
}

/// A file of one frame, which goes with each try. Beside a long transfer the channel is free only once in half a
/// minute, so the file arrives a whole burst sooner than if it waited for the answer.
#[derive(Clone, Debug)]
pub(crate) struct Enclosure {
    /// It stands in for the try's first frame, which is the one that a collision with another station's answer takes.
    pub offer: Packet,
    /// The data twice, as a burst of two frames.
    pub data: [Packet; 2],
}

impl Enclosure {
    /// The frames to add to a try, the best choice first.
    fn choices(&self) -> [Vec<&Packet>; 3] {
        let Self { offer, data: [first, last] } = self;
        [vec![offer, first, last], vec![offer, last], vec![last]]
    }
}

/// The result of an opening that was answered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Opened {
    pub reply: Reply,
    pub trip: RoundTrip,
    /// What the reply shows to have left our TNC. It holds only if the reply is not to an earlier opening.
    pub confirmation: Confirmation,
}

/// A try that has been given to the TNC.
#[derive(Clone, Copy, Debug)]
struct SentTry {
    at: Instant,
    /// It waited behind other frames of ours.
    was_delayed: bool,
    /// Its answer had to wait for a turn in a net.
    was_in_net: bool,
    /// The file went with it.
    had_enclosure: bool,
    /// The end of its first frame, once that is known.
    mark: Option<Mark>,
    /// The air bytes of its shortest frame, which may be the only one that went out.
    least_bytes: usize,
    /// The air bytes of all its frames.
    bytes: usize,
}

#[derive(Debug)]
enum State {
    /// The next try waits for its turn.
    Due,
    Asking,
    /// The first copy of the answer has come, and the second may come `until` then.
    Pairing {
        opened: Opened,
        until: Instant,
    },
    Finished(Result<Opened, Failure>),
}

/// Repeats a header or an offer until it is answered.
#[derive(Debug)]
pub(crate) struct Opening {
    terms: Terms,
    tries: Tries,
    is_urgent: bool,
    enclosure: Option<Enclosure>,
    state: State,
    sent: Vec<SentTry>,
    wait: Duration,
    retry: Retry,
    challenges: u32,
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event>,
}

impl Opening {
    /// Makes each try in turn, for as long as no answer comes within about `wait`.
    pub fn new(terms: Terms, tries: Tries, wait: Duration, now: Instant) -> Self {
        Self {
            terms,
            tries,
            is_urgent: false,
            enclosure: None,
            state: State::Due,
            sent: Vec::new(),
            wait,
            retry: Retry::new(terms.patience, terms.seed, now).scattered(),
            challenges: 0,
            transmits: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    /// For an urgent file.
    pub fn urgent(self, enclosure: Option<Enclosure>) -> Self {
        Self { is_urgent: true, enclosure, ..self }
    }

    fn bytes_of(&self, enclosed: &[&Packet]) -> usize {
        enclosed.iter().map(|packet| self.terms.bytes_on_air(packet, Framing::Checked)).sum()
    }

    /// As much of the enclosure as `grant` has room for, beside the next try.
    fn enclosed(&self, grant: &Grant) -> Vec<Packet> {
        let fits = |choice: &Vec<&Packet>| {
            let bytes = self.next_lens().sum::<usize>() + self.bytes_of(choice);
            self.next_lens().count() + choice.len() <= grant.frames
                && grant.speed.weight(bytes) <= grant.room
        };
        let best = self.enclosure.iter().flat_map(Enclosure::choices).find(fits);
        best.into_iter().flatten().cloned().collect()
    }

    /// The bytes on the air of each frame of the next try.
    fn next_lens(&self) -> impl Iterator<Item = usize> {
        let frames = self.tries.nth(self.sent.len());
        frames.iter().map(|(packet, framing)| self.terms.bytes_on_air(packet, *framing))
    }

    fn reply(&self, packet: &Packet, framing: Framing) -> Option<Reply> {
        let version = Version::of(framing);
        match *packet {
            Packet::Classic(_, classic::Body::Ack(HEADER_SEQ)) => {
                self.has_sent_header().then_some(Reply::Classic)
            }
            Packet::Status(status) if Some(status.nonce) == self.tries.nonce => {
                Some(Reply::Fast(version, status))
            }
            Packet::Fast(_, fast::Body::Done { nonce, held, .. })
                if Some(nonce) == self.tries.nonce =>
            {
                Some(Reply::Done { version, held })
            }
            _ => None,
        }
    }

    fn has_sent_header(&self) -> bool {
        let mut frames = (0..self.sent.len()).flat_map(|number| self.tries.nth(number));
        frames.any(|(packet, _)| matches!(packet, Packet::Classic(..)))
    }

    /// `None` if nothing has been sent that `reply` could answer.
    fn opened_by(&self, reply: Reply, answer_bytes: usize, now: Instant) -> Option<Opened> {
        let last = self.sent.last()?;
        let before = self.sent.iter().rev().nth(1);
        let answered = before.unwrap_or(last);
        let asked_bytes = answered.least_bytes.min(last.least_bytes);
        // The time that was spent waiting for other stations is unknown, so a usual trip stands in.
        let was_in_net = answered.was_in_net || last.was_in_net;
        // Nor is it known how much of an enclosure the answer has waited for.
        let is_untimed = was_in_net || answered.had_enclosure || last.had_enclosure;
        let longest = if is_untimed { self.terms.usual_trip().elapsed } else { Duration::MAX };
        let trip = RoundTrip {
            elapsed: longest.min(now - answered.at),
            bytes: asked_bytes + answer_bytes,
            repeated_bytes: if before.is_some() { last.bytes } else { 0 },
        };
        // A fast reply echoes the offer's nonce. A classic one may be left over from an earlier attempt.
        let trust = if matches!(reply, Reply::Classic) { Trust::Hint } else { Trust::Proof };
        // Any try may be the one that is answered, and in a net several can be on their way. So a proof
        // counts from the first.
        let first = self.sent.first()?;
        let through = first.mark.unwrap_or_default();
        let confirmation = Confirmation {
            claimed: asked_bytes,
            witnessed: asked_bytes,
            frames: 1,
            answer_bytes,
            hops: self.terms.hops,
            is_first: !answered.was_delayed,
            was_delayed: is_untimed,
            ..Confirmation::new(trust, through, first.at, now)
        };
        Some(Opened { reply, trip, confirmation })
    }

    fn handle_first_answer(&mut self, reply: Reply, bytes: usize, now: Instant) {
        let Some(opened) = self.opened_by(reply, bytes, now) else { return };
        debug!("the opening was answered within {:.2?}", opened.trip.elapsed);
        self.state = match reply {
            // Waiting for the second copy costs nothing, since the channel is busy with that copy anyway.
            Reply::Fast(_, Status { doubled: true, .. }) => {
                // On some modems it takes as long as the announcement did, however short it is.
                let longest = (opened.trip.elapsed / 2).min(LONGEST_COPY);
                State::Pairing { opened, until: now + longest }
            }
            _ => State::Finished(Ok(opened)),
        };
    }
}

impl Opened {
    /// Adds the second copy of the answer, whose gap from the first shows the speed.
    fn add_copy(&mut self, bytes: usize, now: Instant) {
        let gap = now - self.confirmation.answered_at;
        self.trip.elapsed += gap;
        self.trip.bytes += bytes;
        self.confirmation.answered_at = now;
        self.confirmation.answer_bytes += bytes;
        if gap >= TOGETHER {
            self.confirmation.measurement = Some(Measurement::Pair { gap, bytes });
        }
    }
}

impl Sending for Opening {
    type Outcome = Opened;

    fn handle_packet(&mut self, packet: &Packet, framing: Framing, now: Instant) {
        let is_unanswered =
            matches!(self.state, State::Due | State::Asking) && !self.sent.is_empty();
        // We answer a challenge with a signature, and a report of a cut with the same try in pieces. Either is
        // about as long as an announcement and draws the same reply. So wait for that reply afresh.
        let wait = match (packet, self.sent.first()) {
            (Packet::Garbled { .. }, Some(first)) => {
                Some(self.wait + (now - first.at).min(self.wait * 2) * 2)
            }
            _ => packet.challenge().map(|_| self.wait),
        };
        if let Some(wait) = wait.filter(|_| is_unanswered && self.challenges < MAX_CHALLENGES) {
            self.challenges += 1;
            self.retry.start(Duration::ZERO, wait, now);
            self.state = State::Asking;
        }
        let Some(reply) = self.reply(packet, framing) else { return };
        let bytes = self.terms.bytes_on_air(packet, framing);
        match self.state {
            State::Due | State::Asking => self.handle_first_answer(reply, bytes, now),
            State::Pairing { mut opened, .. } => {
                if matches!(reply, Reply::Fast(_, Status { doubled: false, .. })) {
                    opened.add_copy(bytes, now);
                }
                self.state = State::Finished(Ok(opened));
            }
            State::Finished(_) => {}
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        if let Some(short) = self.tries.to_hub.take_if(|_| tick.is_invited && tick.is_member) {
            self.tries.continue_with(short, self.sent.len());
        }
        self.state = match self.state {
            State::Pairing { opened, .. } => State::Finished(Ok(opened)),
            State::Asking => {
                let next = match self.retry.check(tick) {
                    Verdict::Wait => return,
                    Verdict::Repeat => State::Due,
                    Verdict::GiveUp => State::Finished(Err(Failure::NoAnswer)),
                };
                let tries = self.sent.len() as u32;
                self.events.push_back(match tick.is_invited {
                    true => Event::PassedOver { tries },
                    false => Event::Unanswered { tries },
                });
                next
            }
            State::Due | State::Finished(_) => return,
        };
    }

    fn handle_turn(&mut self, grant: Grant, now: Instant) {
        let enclosed = self.enclosed(&grant);
        let enclosed_bytes = self.bytes_of(&Vec::from_iter(&enclosed));
        let ahead = grant.ahead + grant.speed.likely_byte() * enclosed_bytes as u32;
        if self.sent.is_empty() {
            self.retry.start(ahead, self.wait, now);
        } else {
            self.retry.repeat(ahead, now);
            self.events.push_back(Event::RepeatedOpening);
        }
        self.retry.allow_for(grant.answer_delay);
        let frames = self.tries.nth(self.sent.len()).iter().cloned();
        let frames = frames.chain(enclosed.into_iter().map(|packet| (packet, Framing::Checked)));
        self.transmits
            .extend(frames.map(|(packet, framing)| Transmit::Announcement(packet, framing)));
        self.sent.push(SentTry {
            at: now,
            was_delayed: ahead + grant.answer_delay > LITTLE_AHEAD,
            was_in_net: !grant.answer_delay.is_zero(),
            had_enclosure: enclosed_bytes > 0,
            mark: None,
            least_bytes: self.next_lens().min().unwrap_or(0),
            bytes: self.next_lens().sum(),
        });
        self.state = State::Asking;
    }

    fn handle_sent(&mut self, _: &Packet, sent: Sent) {
        if let Some(last) = self.sent.last_mut() {
            last.mark.get_or_insert(sent.mark);
        }
    }

    fn turn_need(&self) -> TurnNeed {
        match self.state {
            State::Due => {
                let call = TurnRequest::call(self.next_lens().sum(), self.sent.len());
                let most = self.enclosure.iter().flat_map(Enclosure::choices).next();
                let wanted = call.least + self.bytes_of(&most.unwrap_or_default());
                TurnNeed::Wanted(TurnRequest { wanted, is_pressing: self.is_urgent, ..call })
            }
            // Our other transfers wait for the first answer only. After that the station may be absent.
            State::Asking | State::Pairing { .. } if self.is_urgent && self.sent.len() == 1 => {
                TurnNeed::Held { unsent: 0 }
            }
            _ => TurnNeed::None,
        }
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        match self.state {
            State::Asking => Some(self.retry.deadline()),
            State::Pairing { until, .. } => Some(until),
            State::Due | State::Finished(_) => None,
        }
    }

    fn poll_outcome(&mut self) -> Option<Result<Self::Outcome, Failure>> {
        match &self.state {
            State::Finished(outcome) => Some(outcome.clone()),
            _ => None,
        }
    }

    fn progress(&self) -> f64 {
        0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{
        testing::offered,
        transmitter::{SpeedModel, USUAL_KEYUP},
    };

    #[test]
    fn an_answer_proves_no_speed_by_a_later_try_that_may_still_be_in_the_tnc() {
        let (terms, start) = (offered(100).terms, Instant::now());
        let prompt = (Packet::Fast(terms.id, fast::Body::Bye), Framing::Checked);
        let nonce = Some(terms.nonce);
        let tries = Tries { first: Vec::new(), repeated: vec![vec![prompt]], to_hub: None, nonce };
        let mut opening = Opening::new(terms, tries, terms.first_wait(), start);
        let grant = Grant::whole(SpeedModel::new(None, start), USUAL_KEYUP);
        for seconds in [0, 3, 4] {
            opening.handle_turn(grant, start + Duration::from_secs(seconds));
        }
        let reply = Reply::Fast(Version::Two, Status::default());
        let opened = opening.opened_by(reply, 30, start + Duration::from_secs(4)).unwrap();
        assert_eq!(opened.confirmation.sent_at, start);
    }
}
