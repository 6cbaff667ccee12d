//! A station's part in another's net: keeping quiet, knocking, and using what it is granted.
//!
//! A grant is a stranger's word. It only holds frames back or shortens a burst, and only for a bounded time.

use super::{
    Contention, NetEvent, Sighting,
    approach::Approach,
    errand::{Errand, Party, Purpose},
    hub::OVERDUE,
};
use crate::codec::{
    ax25::callsign::Callsign,
    files::{
        net::{Awaited, Badge, Floor, Grant, Knock, LONGEST_LAPSE, MAX_LISTED},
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
const LONGEST_WAIT: Duration = OVERDUE.saturating_mul(2);
/// Nothing waits for longer than this unless the hub has meanwhile listed us in its line.
const LONGEST_WAIT_UNLISTED: Duration = Duration::from_secs(300);
/// A hub that has kept us waiting for so long is then ignored for this time.
const DISTRUST: Duration = Duration::from_secs(600);
/// The hub's own data shows that its net goes on, for at least as long as a turn and its answer take.
const ALIVE: Duration = Duration::from_secs(40);
/// Short frames may join those that we have sent in our turn for this long, while the TNC keys up.
const JOINING: Duration = Duration::from_millis(300);
/// The last word of an exchange waits this long after the hub's transmission for a slot of its own.
const LAST_WORD_WAIT: Duration = Duration::from_secs(2);
/// When a net ends or lapses, a station waits for up to this long for each lost try, or for each station ahead of it.
const SCATTERING: Duration = Duration::from_secs(3);

/// A station that has lost so many tries protests if the hub goes on from a window to a long burst: it knocks once
/// more, during that burst. The hub cannot hear a collision, but it does notice the frame that this destroys.
const PROTEST_FROM: u8 = 4;
/// One that hears the others protests sooner, since its TNC waits for the burst's end.
const HARMLESS_PROTEST_FROM: u8 = 3;
/// After so many protests it gives that up, since the hub seems not to hear it at all.
const MAX_PROTESTS: u8 = 6;
/// A protest goes within the time of so many air bytes, which is a little less than two full frames.
const PROTEST_SPREAD: u32 = 470;
/// A first knock goes within this time, however long the window.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Protest {
    None,
    /// It is due when the hub goes on to a long burst without having heard us.
    Pending,
    At(Instant),
}

/// The latest grant, for as long as the hub has sent nothing after it.
#[derive(Debug)]
struct Standing {
    grant: Grant,
    at: Instant,
    /// When the hub can hear again.
    audible_at: Instant,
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
    joined_at: Instant,
    granted_at: Instant,
    heard_at: Instant,
    lapses_at: Instant,
    /// The latest grant has closed the net, so the hub's data does not keep that alive.
    is_closed: bool,
    /// When we were last in the hub's line, or may have been beyond the end of its list.
    listed_at: Option<Instant>,
    distrusted_until: Option<Instant>,
    /// The hub has sent us a burst, which we may answer without a grant.
    may_answer: bool,
    /// When we last did so.
    answered_at: Option<Instant>,
    /// The lost tries count from when we were last listed or given a slot.
    pub contention: Contention,
    protest: Protest,
    protests: u8,
    /// The callsign under which we have dealt with the hub.
    local: Option<Callsign>,
    /// How many were ahead of us when we were last listed, as the operator has been told.
    pub ahead: Option<usize>,
    /// The hub has been heard at work with others, and whether the operator has been told that.
    is_busy: bool,
    has_said_busy: bool,
    news: VecDeque<NetEvent>,
}

impl Membership {
    /// `approach` is our call to the hub, if one is unanswered.
    pub fn new(hub: Callsign, approach: Option<&Approach>, now: Instant) -> Self {
        Self {
            hub,
            standing: None,
            joined_at: now,
            granted_at: now,
            heard_at: now,
            lapses_at: now,
            is_closed: false,
            listed_at: None,
            distrusted_until: None,
            may_answer: false,
            answered_at: None,
            contention: approach.map(|approach| approach.contention).unwrap_or_default(),
            protest: Protest::None,
            protests: 0,
            local: approach.map(|approach| approach.party().local),
            ahead: None,
            is_busy: false,
            has_said_busy: approach.is_some_and(|approach| approach.has_said_busy),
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

    /// By which the least worth remembering sorts first. A forger must not get its distrust forgotten.
    pub fn worth(&self) -> (Option<Instant>, Instant) {
        (self.distrusted_until, self.heard_at)
    }

    /// Notes a packet from the hub. A `byte` takes so long on the air.
    pub fn handle_heard(
        &mut self,
        sighting: Sighting,
        byte: Duration,
        chance: &mut Rng,
        now: Instant,
    ) {
        let Sighting { envelope, packet, is_to_us, wait, .. } = sighting;
        self.heard_at = now;
        self.standing = None;
        self.is_busy |= match packet {
            Packet::Grant(grant) => {
                matches!(grant.floor, Floor::Turn { .. }) || grant.line.len() > 1
            }
            _ => !is_to_us,
        };
        if is_to_us {
            self.protest = Protest::None;
            self.local = Some(envelope.destination);
        }
        let begins_burst = match packet {
            Packet::Grant(grant) => matches!(grant.floor, Floor::Turn { .. } | Floor::Closed),
            _ => packet.frames_to_follow() > Some(1),
        };
        if self.protest == Protest::Pending && begins_burst {
            self.protest = Protest::At(now + (byte * PROTEST_SPREAD).mul_f64(chance.f64()));
        }
        let Packet::Grant(grant) = packet else {
            if packet.is_data() && now < self.lapses_at && !self.is_closed {
                self.may_answer = is_to_us;
                self.lapses_at =
                    self.lapses_at.max(now + ALIVE).min(self.granted_at + LONGEST_LAPSE);
            }
            return;
        };
        self.may_answer = false;
        self.granted_at = now;
        self.is_closed = grant.floor == Floor::Closed;
        let lapse = if self.is_closed { Duration::ZERO } else { grant.lapse };
        let company = u32::from(self.contention.lost).max(self.ahead.unwrap_or(0) as u32);
        let scatter = (SCATTERING * company).mul_f64(chance.f64());
        let lapse =
            if self.protest == Protest::None { lapse } else { lapse.max(byte * PROTEST_SPREAD) };
        self.lapses_at = now + (lapse + scatter).min(LONGEST_LAPSE);
        // Its times count from the last digipeater's copy.
        if envelope.via.is_under_way() {
            return;
        }
        let mut knock_at = None;
        if let Floor::Window { spread } = grant.floor {
            self.protest = Protest::None;
            // A long window may be so only in case of a crowd, which a first knock need not expect.
            let spread = if self.contention.lost == 0 { spread.min(FIRST_SPREAD) } else { spread };
            // Behind a full list, an earlier knock may have been heard. So we knock ever more rarely.
            let may_knock =
                grant.line.len() < MAX_LISTED || chance.u8(..=self.contention.lost) == 0;
            knock_at = may_knock.then(|| now + wait + spread.mul_f64(chance.f64()));
        }
        self.note_place(grant, now);
        self.standing = Some(Standing {
            grant: grant.clone(),
            at: now,
            audible_at: now + wait,
            used_at: None,
            has_burst: false,
            knock_at,
        });
    }

    fn note_place(&mut self, grant: &Grant, now: Instant) {
        let Some(local) = self.local else { return };
        let places = [Awaited::Slot, Awaited::Turn, Awaited::Data, Awaited::Answer]
            .map(|it| grant.place_of(local, it));
        if places != [None; 4] || grant.line.len() >= MAX_LISTED {
            self.listed_at = Some(now);
        }
        if places[0].or(places[1]).is_some() {
            self.note_heard_by_hub();
        }
        let is_window = matches!(grant.floor, Floor::Window { .. });
        let is_invited = grant.calls_on(local) || (is_window && places == [None; 4]);
        if is_invited {
            self.protest = Protest::None;
            self.news.push_back(NetEvent::Invited { by: self.hub });
        }
        let Some(ahead) = places[1].or(places[2]) else {
            self.ahead.take_if(|_| is_window);
            return;
        };
        if self.ahead.replace(ahead) != Some(ahead) && ahead > 0 {
            self.news.push_back(NetEvent::InLine { hub: self.hub, ahead });
        }
    }

    /// What an errand to the hub may do.
    pub fn leave(&self, errand: &Errand, now: Instant) -> Leave {
        let is_burst = errand.purpose == Purpose::Burst;
        // A client's next command rides with the answer that ends its download.
        let joins_answer = !is_burst && self.answered_at.is_some_and(|at| now - at < JOINING);
        if joins_answer
            || (errand.is_answer
                && (self.may_answer || (self.is_closed && errand.since > self.granted_at)))
        {
            return Leave::Go(Permit::default());
        }
        let opens_at =
            match self.standing.as_ref().and_then(|it| it.slot_for(errand.party.local, is_burst)) {
                Some((slot, permit)) if slot.contains(&now) => return Leave::Go(permit),
                Some((slot, _)) if now < slot.start => Some(slot.start),
                _ => None,
            };
        let mut until = opens_at.map_or(self.lapses_at, |at| at.min(self.lapses_at));
        until = until.min(self.patience_ends_at(errand));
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
        self.ahead.take_if(|_| errand.purpose == Purpose::Burst);
        self.answered_at = (errand.is_answer && self.may_answer).then_some(now);
        self.note_heard_by_hub();
        if let Some(standing) = &mut self.standing {
            standing.used_at.get_or_insert(now);
            standing.has_burst |= errand.purpose == Purpose::Burst;
        }
    }

    fn note_heard_by_hub(&mut self) {
        self.contention.lost = 0;
        self.protest = Protest::None;
        self.protests = 0;
    }

    fn patience_ends_at(&self, errand: &Errand) -> Instant {
        let since = errand.since.max(self.joined_at);
        let unlisted_since = self.listed_at.map_or(since, |at| at.max(since));
        (since + LONGEST_WAIT).min(unlisted_since + LONGEST_WAIT_UNLISTED)
    }

    /// Notes the `errands` that wait for the hub, and gives up on it if it has kept one waiting for too long.
    pub fn note_waiting(&mut self, errands: &[Errand], now: Instant) {
        self.local = errands.first().map(|errand| errand.party.local).or(self.local);
        let is_calling = errands.iter().any(|errand| errand.purpose == Purpose::Call);
        if is_calling && self.is_busy && !std::mem::replace(&mut self.has_said_busy, true) {
            self.news.push_back(NetEvent::Busy { hub: self.hub });
        }
        // The hub is not to blame while we rest, since we do not ask it for a place.
        if errands.iter().any(|errand| errand.must_rest) {
            self.listed_at = Some(now);
        }
        if errands.iter().any(|errand| now >= self.patience_ends_at(errand)) {
            debug!("{} has given no turn for too long; ignoring its grants", self.hub);
            self.distrusted_until = Some(now + DISTRUST);
        }
    }

    /// When to knock for `errands`, which wait for the hub, and what to say.
    pub fn knock(&self, errands: &[Errand]) -> Option<(Instant, Party, Knock)> {
        let grant = self.standing.as_ref().map(|standing| &standing.grant);
        let is_unlisted = |errand: &&Errand| {
            let awaited =
                if errand.purpose == Purpose::Burst { Awaited::Turn } else { Awaited::Slot };
            let is_listed = |awaited| {
                grant.is_some_and(|it| it.place_of(errand.party.local, awaited).is_some())
            };
            !(errand.purpose.is_last_word()
                || errand.must_rest
                || is_listed(awaited)
                || (errand.is_repeat && is_listed(Awaited::Answer)))
        };
        let first =
            errands.iter().filter(is_unlisted).min_by_key(|it| it.purpose == Purpose::Burst)?;
        let at = match self.protest {
            Protest::At(at) => at,
            _ if first.since > self.reserved_until() + JOINING => return None,
            _ => self.standing.as_ref()?.knock_at?.max(first.since),
        };
        // One slot must take all our short frames.
        let is_alike =
            |it: &&Errand| (it.purpose == Purpose::Burst) == (first.purpose == Purpose::Burst);
        let bytes =
            errands.iter().filter(is_alike).map(|it| it.bytes).fold(0, usize::saturating_add);
        Some((at, first.party, self.contention.knock_for(&Errand { bytes, ..*first })))
    }

    pub fn note_knock(&mut self) {
        self.contention.note_try();
        self.protests += u8::from(matches!(self.protest, Protest::At(_)));
        let was_in_window = self.standing.as_ref().is_some_and(|standing| {
            standing.knock_at.is_some() && standing.grant.line.len() < MAX_LISTED
        });
        let Contention { lost, hears_others } = self.contention;
        let from = if hears_others { HARMLESS_PROTEST_FROM } else { PROTEST_FROM };
        let protests = was_in_window && lost >= from && self.protests < MAX_PROTESTS;
        self.protest = if protests { Protest::Pending } else { Protest::None };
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
                let answer_delay = (*each * (speakers.len() - place) as u32).min(LONGEST_LAPSE);
                let is_brief = speakers.len() > 1;
                (
                    self.at + *each * place as u32,
                    *each / 2,
                    Permit { answer_delay, is_brief, ..permit },
                )
            }
            _ => return None,
        };
        let start = start.max(self.audible_at);
        let end = self.used_at.map_or(start + length, |used| used + JOINING);
        Some((start..end, permit))
    }
}
