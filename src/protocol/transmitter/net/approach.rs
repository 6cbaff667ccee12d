//! Getting the attention of a station that is busy with another, and has no net yet.
//!
//! A call made at a random moment collides with the other station's data, or waits in the TNC and
//! collides with its answer. So a knock goes at the one moment when the called station may be
//! listening. If that fails, the frame that it destroys is itself a [sign](super::interference).

use super::{
    Contention, NetEvent, Sighting,
    errand::{Errand, Party},
};
use crate::{
    codec::files::{net::Knock, priority::Priority},
    protocol::transmitter::SpeedModel,
};
use std::time::{Duration, Instant};

/// A station that has ignored so many knocks is of an older release.
const MAX_KNOCKS: u8 = 8;
/// Until it has ignored so many, our calls wait while it listens to a station that we cannot hear.
const PATIENT_KNOCKS: u8 = 5;
/// They wait for this long after its last answer to that station: one burst, and the next answer.
const BURST_WAIT: Duration = Duration::from_secs(35);
/// Repeats wait until no rival has been heard for this long. At 300 bit/s two calls that collide take as long.
const CROWD_WAIT: Duration = Duration::from_secs(10);
/// An answer may have a grant behind it, which makes a knock needless.
const GRANT_WAIT: Duration = Duration::from_millis(400);
/// A knock that has collided with an answer leaves a silence, in which a second one is heard. That
/// goes between one and two times this later.
const SECOND_KNOCK: Duration = Duration::from_millis(1400);
/// A knock that has fallen on a burst's first frame is repeated so many air bytes later, on its second.
const SECOND_FRAME: u32 = 330;
/// A call that has not been repeated for this long has been given up.
const MEMORY: Duration = Duration::from_secs(90);

/// Our latest call, until it is answered.
#[derive(Debug)]
pub(super) struct Approach {
    call: Errand,
    pub contention: Contention,
    /// A random share, by which stations that knock alike come to differ.
    chance: f64,
    knocks: u8,
    knock_at: Option<Instant>,
    /// Another knock is to follow the next after this long, unless the station is heard first.
    second_knock: Option<Duration>,
    /// A third follows at the same interval, since on a noisy path two lost frames prove nothing.
    has_third_knock: bool,
    busy_until: Option<Instant>,
    /// Our call has gone to the TNC since the station last ended a burst, and may still be waiting there.
    is_queued: bool,
    /// When the station was last heard at work with another, and whether the operator has been told.
    busy_at: Option<Instant>,
    pub has_said_busy: bool,
}

impl Approach {
    pub fn new(call: Errand, chance: f64) -> Self {
        Self {
            call,
            contention: Contention::default(),
            chance,
            knocks: 0,
            knock_at: None,
            second_knock: None,
            has_third_knock: false,
            busy_until: None,
            is_queued: false,
            busy_at: None,
            has_said_busy: false,
        }
    }

    pub fn party(&self) -> Party {
        self.call.party
    }

    pub fn note_repeat(&mut self, call: Errand) {
        self.call = call;
    }

    pub fn note_served(&mut self, errand: &Errand) {
        if errand.ticket == self.call.ticket {
            self.is_queued = true;
            self.contention.note_try();
        }
    }

    /// Any packet has been heard, so this is not the silence that a knock was waiting for.
    pub fn note_traffic(&mut self) {
        self.knock_at = None;
    }

    /// Another station has called the same one. In such a crowd our last call may still be waiting in
    /// the TNC, and a repeat would only pile up behind it.
    pub fn note_rival(&mut self, now: Instant) {
        if self.contention.lost > 0 {
            self.busy_until =
                self.busy_until.max(Some((now + CROWD_WAIT).min(self.call.since + MEMORY)));
        }
    }

    /// Notes a packet from the called station to another, which `is_hidden` from us.
    pub fn handle_heard(
        &mut self,
        sighting: Sighting,
        is_hidden: bool,
        speed: &SpeedModel,
        now: Instant,
    ) {
        let Sighting { envelope, packet, .. } = sighting;
        if envelope.via.is_under_way() {
            return;
        }
        let invites_burst = packet.invites_burst();
        let ends_burst = packet.frames_to_follow() == Some(0);
        if ends_burst || invites_burst {
            self.busy_at = Some(now);
        }
        let was_queued = (ends_burst || invites_burst) && std::mem::take(&mut self.is_queued);
        self.second_knock = match (ends_burst, invites_burst) {
            (true, _) if !was_queued => Some(self.pause()),
            (_, true) if is_hidden => Some(speed.likely_byte() * SECOND_FRAME),
            _ => None,
        };
        self.has_third_knock =
            invites_burst && is_hidden && self.call.party.priority == Priority::Urgent;
        self.knock_at = match (ends_burst, invites_burst) {
            _ if self.knocks >= MAX_KNOCKS || now - self.call.since > MEMORY => None,
            (true, _) if was_queued => Some(now + GRANT_WAIT + self.pause()),
            (true, _) => Some(now),
            (_, true) if is_hidden => Some(now + GRANT_WAIT),
            // Where all hear each other, a call that is waiting in the TNC has as good a chance as a knock.
            (_, true) if !was_queued => Some(now),
            _ => None,
        };
        let waits = invites_burst && is_hidden && self.knocks < PATIENT_KNOCKS;
        self.busy_until = waits.then_some(now + BURST_WAIT);
    }

    /// Until when our calls would only destroy another station's data.
    pub fn busy_until(&self) -> Option<Instant> {
        self.busy_until
    }

    pub fn knock(&self) -> Option<(Instant, Party, Knock)> {
        Some((self.knock_at?, self.call.party, self.contention.knock_for(&self.call)))
    }

    pub fn note_knock(&mut self, now: Instant) {
        self.contention.note_try();
        self.knock_at = self.second_knock.map(|pause| now + pause);
        // The further knock does not use up the patience.
        if !std::mem::take(&mut self.has_third_knock) {
            self.knocks += 1;
            self.second_knock = None;
        }
    }

    pub fn is_busy(&self, now: Instant) -> bool {
        self.busy_at.is_some_and(|at| now - at < BURST_WAIT * 2)
    }

    pub fn poll_event(&mut self) -> Option<NetEvent> {
        let is_news = self.busy_at.is_some() && !std::mem::replace(&mut self.has_said_busy, true);
        is_news.then_some(NetEvent::Busy { hub: self.call.party.peer })
    }

    fn pause(&self) -> Duration {
        SECOND_KNOCK.mul_f64(1.0 + self.chance)
    }
}
