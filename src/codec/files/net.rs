//! The two packets by which a net takes turns, as `docs/net-protocol.md` specifies them.

use super::priority::Priority;
use crate::codec::{
    ax25::callsign::Callsign,
    reader::{Reader, put_varint},
};
use std::{collections::BTreeSet, fmt, time::Duration};

/// The most stations that a grant lists as speakers and as waiting, in all. So many fit in a frame of 128 bytes.
pub(crate) const MAX_LISTED: usize = 56;
/// No grant binds a station for longer, whatever it says.
pub(crate) const LONGEST_LAPSE: Duration = Duration::from_secs(120);
/// The most that a knock can say of those that were lost.
const MAX_LOST: u8 = 7;
/// The salts that there are.
pub(crate) const SALTS: u8 = 64;
/// The unit of a slot's length, a turn's and a window's.
const TICK: Duration = Duration::from_millis(50);
const BADGE_BITS: u32 = 14;
/// The odd number nearest to 2³² divided by the golden ratio, which spreads a product's high bits well.
const SPREADER: u32 = 0x9E37_79B1;
const WANTS_BURST: u8 = 4;
const HEARS_OTHERS: u8 = 8;
const IS_QUICK: u8 = 0x80;

/// A station's request for a place in the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Knock {
    pub priority: Priority,
    /// It has data to send. Otherwise a slot will do, for an opening, a command or an answer.
    pub wants_burst: bool,
    /// The air bytes of what it has to send.
    pub bytes: u32,
    /// How many knocks it has made in vain, which shows how crowded the channel is.
    pub lost: u8,
    /// It has heard another station speak to the hub, so its TNC keeps it from colliding with that one.
    pub hears_others: bool,
    /// It has heard frames follow each other at 1200 bit/s or more, which a hub that hears only knocks cannot.
    pub is_quick: bool,
    /// How long even a short frame takes, if it has timed that to be long. Such a hub cannot time that either.
    pub frame_time: Option<Duration>,
}

/// A short stand-in for a callsign. Two stations rarely have the same, and only under one salt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Badge(u16);

impl Badge {
    pub fn of(callsign: Callsign, salt: u8) -> Self {
        let hash = crc32fast::hash(callsign.to_string().as_bytes());
        let product = hash.wrapping_mul(SPREADER).wrapping_mul(u32::from(salt) * 2 + 1);
        Self((product >> (u32::BITS - BADGE_BITS)) as u16)
    }
}

/// Who may transmit after a grant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Floor {
    /// Everyone, since the net is over.
    Closed,
    /// Whoever is not in the line may knock, at a random moment within `spread`.
    Window { spread: Duration },
    /// Each speaker in turn may send a few short frames. With no speakers, it only asks for silence.
    Slots { each: Duration, speakers: Vec<Badge> },
    /// One station may send a burst of up to `length`.
    Turn { length: Duration, speaker: Badge },
}

/// What a station in the line is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaited {
    Slot = 0,
    Turn = 1,
    /// Data from the hub.
    Data = 2,
    /// The answer to a call, which the hub has heard.
    Answer = 3,
}

/// The hub's word on who transmits next. It is the last frame of its transmission, and times count from its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Grant {
    pub floor: Floor,
    /// If nothing more is heard from the hub for this long, the net is over.
    pub lapse: Duration,
    pub salt: u8,
    /// The head of the line, in order. Only a window is sure to have it.
    pub line: Vec<(Badge, Awaited)>,
}

fn parse_time(reader: &mut Reader) -> Option<Duration> {
    Some(TICK * u32::from(u16::try_from(reader.varint()?).ok()?))
}

fn put_time(wire: &mut Vec<u8>, time: Duration) {
    put_varint(wire, time.as_millis().div_ceil(TICK.as_millis()).min(u16::MAX.into()) as u64);
}

impl Knock {
    pub(super) fn parse(mut reader: Reader) -> Option<Self> {
        let flags = reader.u8()?;
        let priorities = [Priority::Ordinary, Priority::Urgent, Priority::Bulk];
        Some(Self {
            priority: *priorities.get(usize::from(flags & 3))?,
            wants_burst: flags & WANTS_BURST != 0,
            lost: flags >> 4 & MAX_LOST,
            is_quick: flags & IS_QUICK != 0,
            hears_others: flags & HEARS_OTHERS != 0,
            bytes: reader.varint()?.try_into().ok()?,
            frame_time: parse_time(&mut reader),
        })
    }

    pub(super) fn emit(&self) -> Vec<u8> {
        let priority = match self.priority {
            Priority::Ordinary => 0,
            Priority::Urgent => 1,
            Priority::Bulk => 2,
        };
        let flags = (u8::from(self.wants_burst) * WANTS_BURST)
            | (u8::from(self.hears_others) * HEARS_OTHERS)
            | (u8::from(self.is_quick) * IS_QUICK);
        let mut wire = vec![self.lost.min(MAX_LOST) << 4 | flags | priority];
        put_varint(&mut wire, self.bytes.into());
        self.frame_time.into_iter().for_each(|time| put_time(&mut wire, time));
        wire
    }
}

impl Grant {
    pub(super) fn parse(mut reader: Reader) -> Option<Self> {
        fn entry(reader: &mut Reader) -> Option<(Badge, u16)> {
            reader.u16().map(|bits| (Badge(bits % (1 << BADGE_BITS)), bits >> BADGE_BITS))
        }
        let [first, lapse] = reader.array()?;
        let floor = match first / SALTS {
            0 => Floor::Closed,
            1 => Floor::Window { spread: parse_time(&mut reader)? },
            2 => Floor::Slots {
                each: parse_time(&mut reader)?,
                speakers: (0..reader.u8()?)
                    .map(|_| Some(entry(&mut reader)?.0))
                    .collect::<Option<_>>()?,
            },
            _ => Floor::Turn { length: parse_time(&mut reader)?, speaker: entry(&mut reader)?.0 },
        };
        let mut line = Vec::new();
        while !reader.0.is_empty() {
            let (badge, awaited) = entry(&mut reader)?;
            let kinds = [Awaited::Slot, Awaited::Turn, Awaited::Data, Awaited::Answer];
            line.push((badge, *kinds.get(usize::from(awaited))?));
        }
        Some(Self { floor, lapse: Duration::from_secs(lapse.into()), salt: first % SALTS, line })
    }

    pub(super) fn emit(&self) -> Vec<u8> {
        let (kind, time, speakers) = match &self.floor {
            Floor::Closed => (0, None, &[][..]),
            Floor::Window { spread } => (1, Some(spread), &[][..]),
            Floor::Slots { each, speakers } => (2, Some(each), &speakers[..]),
            Floor::Turn { length, speaker } => (3, Some(length), std::slice::from_ref(speaker)),
        };
        let lapse = self.lapse.as_secs().try_into().unwrap_or(u8::MAX);
        let mut wire = vec![kind * SALTS + self.salt % SALTS, lapse];
        time.into_iter().for_each(|&time| put_time(&mut wire, time));
        if matches!(self.floor, Floor::Slots { .. }) {
            wire.push(speakers.len() as u8);
        }
        let line =
            self.line.iter().map(|&(badge, awaited)| (awaited as u16) << BADGE_BITS | badge.0);
        wire.extend(speakers.iter().map(|badge| badge.0).chain(line).flat_map(u16::to_be_bytes));
        wire
    }

    /// Whether it gives `station` a slot or the turn.
    pub fn calls_on(&self, station: Callsign) -> bool {
        let badge = Badge::of(station, self.salt);
        match &self.floor {
            Floor::Closed | Floor::Window { .. } => false,
            Floor::Slots { speakers, .. } => speakers.contains(&badge),
            Floor::Turn { speaker, .. } => *speaker == badge,
        }
    }

    /// Whether it only asks for silence.
    pub fn is_stand_by(&self) -> bool {
        matches!(&self.floor, Floor::Slots { speakers, .. } if speakers.is_empty())
    }

    /// How many stations are ahead of `station` in the line, if it is listed as waiting for that.
    pub fn place_of(&self, station: Callsign, awaited: Awaited) -> Option<usize> {
        let entry = (Badge::of(station, self.salt), awaited);
        let ahead = &self.line[..self.line.iter().position(|&listed| listed == entry)?];
        // A station can wait for several things.
        let others = ahead.iter().map(|&(badge, _)| badge.0).filter(|&badge| badge != entry.0.0);
        Some(others.collect::<BTreeSet<_>>().len())
    }
}

impl fmt::Display for Knock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let wanted = if self.wants_burst { "turn" } else { "slot" };
        write!(f, "knock for a {wanted}, with {} bytes to send", self.bytes)
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.floor {
            Floor::Closed => f.write_str("the net is over"),
            Floor::Window { spread } => write!(f, "window of {spread:.1?}"),
            Floor::Slots { speakers, .. } if speakers.is_empty() => f.write_str("stand by"),
            Floor::Slots { each, speakers } => write!(f, "{} slots of {each:.1?}", speakers.len()),
            Floor::Turn { length, .. } => write!(f, "turn of up to {length:.0?}"),
        }?;
        if self.line.is_empty() { Ok(()) } else { write!(f, ", {} waiting", self.line.len()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{
        ax25::Envelope,
        files::{framing::Framing, packet::Packet},
        unhex,
    };

    fn badge(station: &str, salt: u8) -> Badge {
        Badge::of(station.parse().unwrap(), salt)
    }

    /// The vectors of `docs/net-protocol.md`, which a program of its own has worked out from that text.
    #[test]
    fn the_published_vectors_hold() {
        let millis = Duration::from_millis;
        let grant = |floor, lapse, salt, line| {
            (
                "W1AW>QST",
                Packet::Grant(Grant { floor, lapse: Duration::from_secs(lapse), salt, line }),
            )
        };
        let knock = Knock {
            priority: Priority::Urgent,
            wants_burst: true,
            bytes: 2000,
            lost: 2,
            hears_others: false,
            is_quick: false,
            frame_time: None,
        };
        let costly = Knock { frame_time: Some(millis(4500)), ..knock };
        let for_slot = Knock { wants_burst: false, bytes: 70, ..knock };
        let quick = Knock { priority: Priority::Ordinary, lost: 7, is_quick: true, ..for_slot };
        let in_company =
            Knock { priority: Priority::Bulk, lost: 0, hears_others: true, ..for_slot };
        let [first, second, third] = ["K1ABC", "K2DEF", "N0CALL-7"].map(|it| badge(it, 5));
        let line = vec![(first, Awaited::Slot), (second, Awaited::Turn), (third, Awaited::Data)];
        let window = Floor::Window { spread: millis(1500) };
        let slots = Floor::Slots { each: millis(1250), speakers: vec![first, second] };
        let stand_by = Floor::Slots { each: Duration::ZERO, speakers: Vec::new() };
        let turn = Floor::Turn { length: millis(30_000), speaker: first };
        for (hex, (envelope, packet)) in [
            ("e5 25 d00f 9f4b2643", ("N0CALL>W1AW", Packet::Knock(knock))),
            ("e5 25 d00f 5a b6f60c6b", ("N0CALL>W1AW", Packet::Knock(costly))),
            ("e5 f0 46 1e8b9144", ("N0CALL>W1AW", Packet::Knock(quick))),
            ("e5 0a 46 f0d89873", ("N0CALL>W1AW", Packet::Knock(in_company))),
            (
                "ef 45 4b 00 d281 be54744e",
                grant(
                    Floor::Window { spread: Duration::ZERO },
                    75,
                    5,
                    vec![(first, Awaited::Answer)],
                ),
            ),
            ("ef 00 00 8dd5c2f8", grant(Floor::Closed, 0, 0, Vec::new())),
            ("ef 45 4b 1e 1281 79ac bf46 e7c7d2a2", grant(window, 75, 5, line)),
            ("ef 85 4b 19 02 1281 39ac eb7c66c0", grant(slots, 75, 5, Vec::new())),
            ("ef 80 4b 00 00 79408319", grant(stand_by, 75, 0, Vec::new())),
            ("ef c5 4b d804 1281 f75f712d", grant(turn, 75, 5, Vec::new())),
        ] {
            let (envelope, mut wire): (Envelope, _) = (envelope.parse().unwrap(), unhex(hex));
            assert_eq!(packet.encode(&envelope, Framing::Checked), wire);
            assert_eq!(Packet::decode(&envelope, &wire.clone().into()).unwrap().0, packet);
            wire[2] ^= 1;
            let (damaged, _) = Packet::decode(&envelope, &wire.into()).unwrap();
            assert!(matches!(damaged, Packet::Damaged { .. }));
        }
        assert_eq!([badge("K1ABC", 0), badge("N0CALL-7", 0)], [Badge(0x2a68), Badge(0x05c0)]);
    }
}
