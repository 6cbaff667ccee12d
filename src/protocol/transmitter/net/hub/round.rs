//! The time between a hub's grant and its next transmission.

use super::{line::COMMAND, plan::LONGEST_TURN, timing::Timing};
use crate::{
    codec::{ax25::callsign::Callsign, files::packet::Packet},
    protocol::transmitter::net::{Errand, Purpose, Sighting, errand::Route},
};
use std::time::{Duration, Instant};

/// After the last frame of a round, our own transfers get this long to say what they want next.
/// Most of it passes during the other station's TX tail.
const SETTLING: Duration = Duration::from_millis(60);
/// They get this long for an answer that is owed, since that may wait for the disk.
const ANSWER_WAIT: Duration = Duration::from_secs(1);
/// The rest of a burst may take this many times as long as our estimate says.
const SPEED_MARGIN: f64 = 1.03;
/// No round waits longer in silence, whatever route a station claims. That is less than a grant's lapse.
const LONGEST_SILENCE: Duration = Duration::from_secs(70);
/// Whatever is heard, a round ends this long after its time.
const LONGEST_OVERRUN: Duration = Duration::from_secs(90);
/// A burst counts as jammed if it has lost at least so many frames, and one in so many.
const JAMMED_FRAMES: u16 = 3;
const JAMMED_ONE_IN: u16 = 4;

/// What the hub has granted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Agenda {
    /// The hub goes on listening for `afterwards`, for stations that know of no windows.
    Window {
        spread: Duration,
        afterwards: Duration,
    },
    Slots {
        each: Duration,
        speakers: Vec<Callsign>,
    },
    Turn {
        length: Duration,
        speaker: Callsign,
    },
}

impl Agenda {
    pub fn speakers(&self) -> &[Callsign] {
        match self {
            Self::Window { .. } => &[],
            Self::Slots { speakers, .. } => speakers,
            Self::Turn { speaker, .. } => std::slice::from_ref(speaker),
        }
    }
}

/// What has arrived of a speaker's burst.
#[derive(Clone, Copy, Debug)]
struct Burst {
    /// Its frames, from the first that arrived.
    frames: u16,
    heard: u16,
    /// For how many frames there was time before the first that arrived, up to two.
    lost_before: usize,
}

#[derive(Debug)]
pub(super) struct Round {
    pub agenda: Agenda,
    pub began: Instant,
    route: Route,
    /// The speakers that have been heard.
    heard: Vec<Callsign>,
    burst: Option<Burst>,
    /// How long it lasts if nothing is heard, from the start of our own transmission.
    length: Duration,
    until: Instant,
    /// When the channel is free of our grant, and of all that has been heard since.
    quiet_at: Instant,
    /// When a knock that follows our grant at once has been heard. No window ends sooner.
    knocks_heard_at: Instant,
    /// The station that is owed an answer. The round ends as soon as that is ready, but not before `until`.
    owed: Option<Callsign>,
    /// When its latest data came. What was ready before that answers only a call that came with the data.
    data_at: Option<Instant>,
    /// Something has shown that the grant has been on the air.
    has_begun: bool,
}

impl Round {
    pub fn new(agenda: Agenda, route: Route, timing: &Timing, now: Instant) -> Self {
        let is_window = matches!(agenda, Agenda::Window { .. });
        let timing = if is_window { timing.for_window() } else { *timing };
        let listening = match agenda {
            Agenda::Window { spread, afterwards } => spread + timing.knock_slot(route) + afterwards,
            Agenda::Slots { each, ref speakers } => {
                each * speakers.len() as u32 + timing.turnaround() / 2
            }
            // A digipeater may be the first that we hear of a burst, once it has all of it.
            Agenda::Turn { length, .. } => (timing.first_frame() + length) * route.hops() - length,
        };
        let delivery = timing.delivery(route, now).min(LONGEST_SILENCE / 2);
        let listening = listening.min(LONGEST_SILENCE - delivery);
        let quiet_at = timing.spoken_until() + delivery;
        let length = quiet_at - now + listening;
        Self {
            agenda,
            route,
            length,
            until: quiet_at + listening,
            quiet_at,
            knocks_heard_at: quiet_at + timing.knock_slot(route),
            has_begun: false,
            ..Self::pause(now)
        }
    }

    /// For the moment after our own burst has been answered, or a net has opened.
    pub fn pause(now: Instant) -> Self {
        Self {
            agenda: Agenda::Slots { each: Duration::ZERO, speakers: Vec::new() },
            began: now,
            route: Route::default(),
            heard: Vec::new(),
            burst: None,
            length: Duration::ZERO,
            until: now + SETTLING,
            quiet_at: now,
            knocks_heard_at: now,
            owed: None,
            data_at: None,
            has_begun: true,
        }
    }

    pub fn has_invited(&self, station: Callsign) -> bool {
        !self.has_begun && self.agenda.speakers().contains(&station)
    }

    pub fn silent_speakers(&self) -> impl Iterator<Item = Callsign> {
        self.agenda.speakers().iter().copied().filter(|speaker| !self.heard.contains(speaker))
    }

    /// Whether the speaker's burst has lost more than noise usually takes.
    pub fn was_jammed(&self) -> bool {
        self.burst.is_some_and(|Burst { frames, heard, lost_before, .. }| {
            let lost = frames.saturating_sub(heard);
            lost_before > 1 || (lost >= JAMMED_FRAMES && lost * JAMMED_ONE_IN >= frames)
        })
    }

    /// Notes a packet, and returns whether it is the first from one of the speakers. It `has_arrived`
    /// if it is for us and has passed its digipeaters.
    pub fn handle_heard(
        &mut self,
        sighting: Sighting,
        has_arrived: bool,
        timing: &mut Timing,
        now: Instant,
    ) -> bool {
        let Sighting { envelope, packet, bytes, .. } = sighting;
        let station = envelope.source;
        let rest = rest_of_transmission(sighting, has_arrived, timing);
        let had_time_for = |lost: &usize| {
            let frames = timing.airtime(bytes * (lost + 1));
            self.route.hops() == 1 && now - self.quiet_at >= frames + timing.turnaround() / 4
        };
        let lost_before = (1..=2).filter(had_time_for).count();
        // Before a frame of a burst, what seems to be a pause may be frames that were lost.
        let had_pause = !packet.is_data()
            && now - self.quiet_at >= timing.airtime(bytes) + timing.turnaround() / 2;
        self.quiet_at = now + rest.mul_f64(SPEED_MARGIN) + SETTLING;
        let speakers = self.agenda.speakers();
        // A knock was made before our grant was heard, and may have waited in its TNC.
        let is_knock = matches!(packet, Packet::Knock(_));
        let place = speakers.iter().position(|&speaker| speaker == station && !is_knock);
        let is_first_word = place.is_some() && has_arrived && !self.heard.contains(&station);
        match place {
            Some(place) if has_arrived => {
                if place == 0 && !self.has_begun {
                    timing.note_reply(bytes, self.route, now);
                }
                // A frame that comes before its slot is left over from the round before.
                let is_in_slot = match self.agenda {
                    Agenda::Slots { each, .. } => now - self.began >= each * place as u32,
                    _ => true,
                };
                if place + 1 == speakers.len() && is_in_slot {
                    // A station that has asked something in its turn may have a burst behind that.
                    let more = match self.agenda {
                        Agenda::Turn { .. } if !packet.is_data() => timing.full_frame(),
                        // A client's next command may be behind its farewell.
                        _ if packet.is_farewell() => timing.airtime(COMMAND),
                        _ => Duration::ZERO,
                    };
                    self.until = self.quiet_at + more;
                }
                if let Some(to_follow) = packet.frames_to_follow() {
                    let burst = self.burst.get_or_insert(Burst {
                        frames: to_follow + 1,
                        heard: 0,
                        lost_before,
                    });
                    burst.heard = burst.heard.saturating_add(1);
                }
                self.has_begun = true;
            }
            // Stations that hear each other knock one after another, so a window lasts for as long as they come.
            None if is_knock && matches!(self.agenda, Agenda::Window { .. }) => {
                self.until = self.until.max(now + timing.turnaround() / 3);
                self.has_begun = true;
            }
            // Our grant may still be waiting in the TNC for this transmission to end.
            None if !self.has_begun && !had_pause => self.until = self.quiet_at + self.length,
            _ => self.has_begun |= had_pause,
        }
        if is_first_word {
            self.heard.push(station);
        }
        if has_arrived {
            self.owed =
                (packet.is_data() || packet.is_call() || packet.is_prompt()).then_some(station);
            self.data_at = packet.is_data().then_some(now);
        }
        is_first_word
    }

    /// When it ends, with `errands` waiting. A window that `is_satisfied` need not run its course.
    pub fn ends_at(&self, errands: &[Errand], is_satisfied: bool) -> Instant {
        let is_cut_short = is_satisfied && matches!(self.agenda, Agenda::Window { .. });
        let end = if is_cut_short {
            self.quiet_at.max(self.knocks_heard_at)
        } else {
            self.until.max(self.quiet_at)
        };
        let end = end.min(self.began + self.length + LONGEST_OVERRUN);
        let is_fresh =
            |it: &&Errand| it.purpose == Purpose::Receipt || Some(it.since) >= self.data_at;
        match self.owed {
            Some(station)
                if !errands.iter().filter(is_fresh).any(|it| it.party.peer == station) =>
            {
                end + ANSWER_WAIT
            }
            _ => end,
        }
    }
}

/// For how long the channel will be busy with what a frame belongs to.
fn rest_of_transmission(sighting: Sighting, has_arrived: bool, timing: &Timing) -> Duration {
    let Sighting { envelope, packet, bytes, .. } = sighting;
    let rest = timing.airtime(bytes) * packet.frames_behind().into();
    // Each digipeater sends it all again, and a burst to another station is answered.
    let repeats = (envelope.via.len() - envelope.via.passed()) as u32;
    let keyups = if has_arrived { 0 } else { repeats.max(packet.is_data().into()) };
    // A countdown is a stranger's word. A burst that is really longer shows that with each further frame.
    (rest.min(LONGEST_TURN) * (1 + repeats) + timing.turnaround() * keyups).min(LONGEST_SILENCE)
}
