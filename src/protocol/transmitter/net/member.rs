//! A station's part in another's net: keeping quiet, knocking, and using what it is granted.
//!
//! A grant is a stranger's word. It only holds frames back or shortens a burst, and only for a bounded time.

use super::{
    NetEvent, Sighting,
    approach::{Approach, Protest},
    errand::{Errand, Party, Purpose},
    hub::OVERDUE,
};
use crate::codec::{
    ax25::callsign::Callsign,
    files::{
        net::{Awaited, Badge, Floor, Grant, Knock, LONGEST_LAPSE},
        packet::Packet,
    },
};
use fastrand::Rng;
use std::{
    collections::VecDeque,
    ops::Range,
    time::{Duration, Instant},
};
use tracing::debug;

/// However many grants are heard, nothing waits for its turn for longer. An honest hub calls it well before.
const LONGEST_WAIT: Duration = OVERDUE.saturating_add(Duration::from_secs(300));
/// A hub that has kept us waiting for so long is then ignored for this time.
const DISTRUST: Duration = Duration::from_secs(600);
/// The hub's own data shows that its net goes on, for at least as long as a turn and its answer take.
const ALIVE: Duration = Duration::from_secs(40);
/// Short frames may join those that we have sent in our turn for this long, while the TNC keys up.
const JOINING: Duration = Duration::from_millis(300);
/// The last word of an exchange waits this long after the hub's transmission for a slot of its own.
const LAST_WORD_WAIT: Duration = Duration::from_secs(2);
/// When a net ends, a station whose knocks were lost waits for up to this long for each, since it has company.
const SCATTERING: Duration = Duration::from_secs(3);

/// After so many knocks have been lost, the hub seems not to know how large the crowd is. Each station
/// then lets some short windows pass, so that one gets through and tells it.
const HOPEFUL_KNOCKS: u8 = 2;
/// It knocks as if it had twice as many rivals for each further loss, up to so many.
const MAX_RIVALS: f64 = 8.0;
/// A first knock goes within this time, however long the window. A shorter window counts as short.
const FIRST_SPREAD: Duration = Duration::from_secs(3);

/// What a net lets an errand do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leave {
    /// It must wait, and time alone changes that no sooner than `until`.
    Wait {
        until: Option<Instant>,
    },
    Go(Permit),
    /// It is not worth a turn.
    Drop,
}

/// The terms on which an errand may go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Permit {
    /// The longest that a burst may take.
    pub longest: Option<Duration>,
    /// For how long the answer will be held up by other stations' slots.
    pub answer_delay: Duration,
    /// It goes in a slot, which has no room for a second copy.
    pub is_brief: bool,
    /// The hub has given us the channel, so nothing is owed to the neighbours.
    pub is_granted: bool,
}

/// The latest grant, for as long as the hub has sent nothing after it.
#[derive(Debug)]
struct Standing {
    grant: Grant,
    at: Instant,
    /// When we first used it.
    used_at: Option<Instant>,
    has_burst: bool,
    /// When to knock, if it is a window and we have drawn a time.
    knock_at: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Membership {
    pub hub: Callsign,
    standing: Option<Standing>,
    granted_at: Instant,
    heard_at: Instant,
    lapses_at: Instant,
    distrusted_until: Option<Instant>,
    /// The hub has sent us a burst, which we may answer without a grant.
    may_answer: bool,
    /// When we last did so.
    answered_at: Option<Instant>,
    /// Our knocks since we were last listed or given a slot.
    lost: u8,
    /// Our calls were lost before the net opened. Unless its first round is a window, we knock during that.
    protest: Option<Protest>,
    /// The callsign under which we have dealt with the hub.
    local: Option<Callsign>,
    /// What the operator has been told of our place in the line.
    told: Option<usize>,
    news: VecDeque<NetEvent>,
}

impl Membership {
    /// `approach` is our call to the hub, if one is unanswered.
    pub fn new(hub: Callsign, approach: Option<&Approach>, now: Instant) -> Self {
        Self {
            hub,
            standing: None,
            granted_at: now,
            heard_at: now,
            lapses_at: now,
            distrusted_until: None,
            may_answer: false,
            answered_at: None,
            lost: 0,
            protest: approach.and_then(Approach::protest),
            local: approach.map(|approach| approach.party().local),
            told: None,
            news: VecDeque::new(),
        }
    }

    pub fn is_binding(&self, now: Instant) -> bool {
        now < self.lapses_at && self.distrusted_until.is_none_or(|until| now >= until)
    }

    /// Whether there is nothing left to remember.
    pub fn is_over(&self, now: Instant) -> bool {
        now >= self.lapses_at && self.distrusted_until.is_none_or(|until| now >= until)
    }

    pub fn heard_at(&self) -> Instant {
        self.heard_at
    }

    /// Notes a packet from the hub.
    pub fn handle_heard(&mut self, sighting: Sighting, chance: &mut Rng, now: Instant) {
        let Sighting { envelope, packet, is_to_us, .. } = sighting;
        self.heard_at = now;
        self.standing = None;
        if is_to_us {
            self.protest = None;
            self.local = Some(envelope.destination);
        }
        let Packet::Grant(grant) = packet else {
            if packet.is_data() && now < self.lapses_at {
                self.may_answer = is_to_us;
                self.lapses_at =
                    self.lapses_at.max(now + ALIVE).min(self.granted_at + LONGEST_LAPSE);
            }
            return;
        };
        self.may_answer = false;
        self.granted_at = now;
        self.lapses_at = now + grant.lapse.min(LONGEST_LAPSE);
        // Its times count from the last digipeater's copy.
        if envelope.via.passed() < envelope.via.len() {
            return;
        }
        if matches!(grant.floor, Floor::Window { .. } | Floor::Closed)
            && self.protest.take().is_some()
        {
            self.lost = 1;
        }
        let mut knock_at = None;
        match grant.floor {
            Floor::Closed => {
                self.lapses_at = now + (SCATTERING * self.lost.into()).mul_f64(chance.f64());
            }
            Floor::Window { spread } if chance.f64() < self.eagerness(spread) => {
                // A long window may be so only in case of a crowd, which a first knock need not expect.
                let spread = if self.lost == 0 { spread.min(FIRST_SPREAD) } else { spread };
                knock_at = Some(now + spread.mul_f64(chance.f64()));
            }
            _ => {}
        }
        self.note_place(grant);
        self.standing = Some(Standing {
            grant: grant.clone(),
            at: now,
            used_at: None,
            has_burst: false,
            knock_at,
        });
    }

    /// The chance with which we knock in a window of this `spread`.
    fn eagerness(&self, spread: Duration) -> f64 {
        let rivals = 2.0_f64.powi(self.lost.into()).min(MAX_RIVALS);
        if self.lost < HOPEFUL_KNOCKS || spread >= FIRST_SPREAD {
            1.0
        } else {
            (1.0 + spread.as_secs_f64()) / rivals
        }
    }

    fn note_place(&mut self, grant: &Grant) {
        let Some(local) = self.local else { return };
        let places =
            [Awaited::Slot, Awaited::Turn, Awaited::Data].map(|it| grant.place_of(local, it));
        if places[0].or(places[1]).is_some() {
            self.lost = 0;
        }
        let badge = Badge::of(local, grant.salt);
        let is_invited = match &grant.floor {
            Floor::Closed => false,
            Floor::Window { .. } => places == [None; 3],
            Floor::Slots { speakers, .. } => speakers.contains(&badge),
            Floor::Turn { speaker, .. } => *speaker == badge,
        };
        if is_invited {
            self.news.push_back(NetEvent::Invited { by: self.hub });
        }
        let Some(ahead) = places[1].or(places[2]) else { return };
        if self.told.replace(ahead) != Some(ahead) && ahead > 0 {
            self.news.push_back(NetEvent::InLine { hub: self.hub, ahead });
        }
    }

    /// What an errand to the hub may do.
    pub fn leave(&self, errand: &Errand, now: Instant) -> Leave {
        let is_burst = errand.purpose == Purpose::Burst;
        // A client's next command rides with the answer that ends its download.
        let joins_answer = !is_burst && self.answered_at.is_some_and(|at| now - at < JOINING);
        if joins_answer || (errand.is_answer && self.may_answer) {
            return Leave::Go(Permit::default());
        }
        let opens_at =
            match self.standing.as_ref().and_then(|it| it.slot_for(errand.party.local, is_burst)) {
                Some((slot, permit)) if slot.contains(&now) => return Leave::Go(permit),
                Some((slot, _)) if now < slot.start => Some(slot.start),
                _ => None,
            };
        let mut until = opens_at.unwrap_or(self.lapses_at).min(errand.since + LONGEST_WAIT);
        if errand.purpose.is_last_word() && opens_at.is_none() {
            let is_passed_over = self.granted_at > errand.since;
            until = until.min(errand.since + LAST_WORD_WAIT);
            match errand.purpose {
                Purpose::Farewell if is_passed_over || now >= until => return Leave::Drop,
                // A refusal must go, or the hub would wait in vain.
                _ if now >= until => return Leave::Go(Permit::default()),
                _ => {}
            }
        }
        Leave::Wait { until: Some(until) }
    }

    /// Until when the channel is the net's, for other traffic. That may begin at the end of a window.
    pub fn reserved_until(&self) -> Instant {
        match &self.standing {
            Some(Standing { grant: Grant { floor: Floor::Window { spread }, .. }, at, .. }) => {
                self.lapses_at.min(*at + *spread)
            }
            _ => self.lapses_at,
        }
    }

    pub fn note_served(&mut self, errand: &Errand, now: Instant) {
        self.local = Some(errand.party.local);
        self.protest = None;
        self.answered_at = (errand.is_answer && self.may_answer).then_some(now);
        self.lost = 0;
        if let Some(standing) = &mut self.standing {
            standing.used_at.get_or_insert(now);
            standing.has_burst |= errand.purpose == Purpose::Burst;
        }
    }

    /// Gives up on a hub that has kept one of `errands` waiting for too long.
    pub fn check_patience(&mut self, errands: &[Errand], now: Instant) {
        self.local = errands.first().map(|errand| errand.party.local).or(self.local);
        if errands.iter().any(|errand| now - errand.since >= LONGEST_WAIT) {
            debug!("{} has given no turn for too long; ignoring its grants", self.hub);
            self.distrusted_until = Some(now + DISTRUST);
        }
    }

    /// When to knock for `errands`, which wait for the hub, and what to say.
    pub fn knock(&self, errands: &[Errand]) -> Option<(Instant, Party, Knock)> {
        let Standing { grant, knock_at, at, .. } = self.standing.as_ref()?;
        if let Some(Protest { party, knock, delay }) = self.protest {
            let is_under_way =
                !matches!(&grant.floor, Floor::Slots { speakers, .. } if speakers.is_empty());
            return is_under_way.then_some((*at + delay, party, knock));
        }
        let is_unlisted = |errand: &&Errand| {
            let awaited =
                if errand.purpose == Purpose::Burst { Awaited::Turn } else { Awaited::Slot };
            !errand.purpose.is_last_word() && grant.place_of(errand.party.local, awaited).is_none()
        };
        let first =
            errands.iter().filter(is_unlisted).min_by_key(|it| it.purpose == Purpose::Burst)?;
        Some(((*knock_at)?.max(first.since), first.party, super::knock_for(first, self.lost)))
            .filter(|&(at, ..)| Some(at) <= self.window_end())
    }

    fn window_end(&self) -> Option<Instant> {
        self.standing.as_ref().map(|_| self.reserved_until() + JOINING)
    }

    pub fn note_knock(&mut self) {
        self.protest = None;
        self.lost = self.lost.saturating_add(1);
        self.standing.iter_mut().for_each(|standing| standing.knock_at = None);
    }

    pub fn poll_event(&mut self) -> Option<NetEvent> {
        self.news.pop_front()
    }
}

impl Standing {
    /// When `local` may begin to send, if the grant names it.
    fn slot_for(&self, local: Callsign, is_burst: bool) -> Option<(Range<Instant>, Permit)> {
        let badge = Badge::of(local, self.grant.salt);
        let permit = Permit { is_granted: true, ..Permit::default() };
        let (start, length, permit) = match &self.grant.floor {
            &Floor::Turn { length, speaker }
                if speaker == badge && !(is_burst && self.has_burst) =>
            {
                (self.at, length, Permit { longest: Some(length), ..permit })
            }
            Floor::Slots { each, speakers } if !is_burst => {
                let place = speakers.iter().position(|&speaker| speaker == badge)?;
                let answer_delay = *each * (speakers.len() - place) as u32;
                let is_brief = speakers.len() > 1;
                (
                    self.at + *each * place as u32,
                    *each / 2,
                    Permit { answer_delay, is_brief, ..permit },
                )
            }
            _ => return None,
        };
        let end = self.used_at.map_or(start + length, |used| used + JOINING);
        Some((start..end, permit))
    }
}
