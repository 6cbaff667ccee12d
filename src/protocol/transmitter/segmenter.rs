//! Getting a packet across a path whose frames are too short for it.
//!
//! Data is made to fit by its sender. An opening, a command, a response or a signature cannot be, and goes in
//! [pieces](Piece). That happens to a station that is known to read them, once the operator has stated a limit, the
//! station has reported a cut, or it has sent pieces itself. A path that drops long frames shows none of that, so every
//! third try of a packet goes the other way: in pieces if the tries before were whole, and whole if they were not.

use super::{make_room, request::FrameLimit};
use crate::codec::{
    ax25::{Envelope, callsign::Callsign},
    files::{
        fast::{Body, offer::Features},
        framing::Framing,
        packet::Packet,
        piece::{self, LEAST_CUT, LEAST_FRAME, LONGEST_PACKET, Piece},
    },
};
use bytes::Bytes;
use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::{Duration, Instant},
};

/// After this long the station may be running another program, or another modem.
const EXPIRY: Duration = Duration::from_secs(600);
/// The packets that may be half gathered at one time: one from each station of a large net.
const MAX_GATHERINGS: usize = 64;
/// The different packets to one station whose tries are counted: two forms of opening, a signature and a command.
const COUNTED_PACKETS: usize = 4;
/// Two tries in a row are seldom lost to noise.
const OTHER_WAY_EVERY: u32 = 3;
/// The pieces of the first such try have this length, which is the least that an operator can state.
const FIRST_GUESS: usize = 64;
/// So many garbled packets in a row are reported to one station, which covers the tries of an opening. Without a
/// limit, two stations that garble each other's reports would never stop.
const MAX_REPORTS: u32 = 16;

/// How often a packet has been sent.
#[derive(Clone, Copy, Debug)]
struct Tries {
    mark: u16,
    len: usize,
    count: u32,
    /// How many of those have gone in pieces for a known limit.
    splits: usize,
    since: Instant,
}

/// What is known of the frames that reach one station.
#[derive(Debug)]
struct Reach {
    /// The operator's limit.
    stated: Option<usize>,
    /// When it last showed that it reads pieces.
    reader_at: Option<Instant>,
    /// The limit that it has shown, and when.
    learnt: Option<(FrameLimit, Instant)>,
    /// The longest frame of our latest call, if a longer call before it has gone unanswered.
    suspected: Option<usize>,
    /// The newest is last.
    tries: VecDeque<Tries>,
    /// The latest long frame, if it has gone whole.
    last_whole: Option<(Bytes, Tries)>,
    /// The reports that it has had since its last intact packet, and when it had the latest.
    reports: Option<(u32, Instant)>,
    used_at: Instant,
}

impl Reach {
    fn reads_pieces(&self, now: Instant) -> bool {
        self.reader_at.is_some_and(|at| now - at < EXPIRY)
    }

    fn limit(&self, now: Instant) -> Option<FrameLimit> {
        self.learnt.filter(|&(_, at)| now - at < EXPIRY).map(|(limit, _)| limit)
    }

    fn learnt(&self, now: Instant) -> Option<usize> {
        self.limit(now).map(|(FrameLimit::Cut(len) | FrameLimit::Suspected(len))| len)
    }

    fn stated(&self, now: Instant) -> Option<usize> {
        self.stated.filter(|_| self.reads_pieces(now))
    }

    fn count_try(&mut self, info: &[u8], now: Instant) -> Tries {
        let (mark, len) = (piece::mark_of(info), info.len());
        let place = self.tries.iter().position(|it| (it.mark, it.len) == (mark, len));
        let earlier = place.and_then(|place| self.tries.remove(place));
        let mut tries = earlier.unwrap_or(Tries { mark, len, count: 0, splits: 0, since: now });
        tries.count += 1;
        if self.tries.len() == COUNTED_PACKETS {
            self.tries.pop_front();
        }
        self.tries.push_back(tries);
        tries
    }
}

/// The pieces that have come of one packet.
#[derive(Debug)]
struct Gathering {
    /// A digipeater's copies are gathered apart, since they differ in this.
    envelope: Envelope,
    mark: u16,
    last: u8,
    shares: BTreeMap<u8, Bytes>,
}

/// A frame of ours of which only so many bytes have `arrived`.
#[derive(Debug)]
pub(super) struct CutFrame {
    pub frame: Bytes,
    pub arrived: usize,
    pub sent_at: Instant,
}

/// A packet of ours that is about to be sent.
#[derive(Clone, Debug)]
pub(super) struct Parcel {
    pub frame: Bytes,
    pub envelope: Envelope,
    pub info: Bytes,
    pub packet: Packet,
    pub framing: Framing,
}

#[derive(Debug, Default)]
pub(super) struct Segmenter {
    reaches: HashMap<Callsign, Reach>,
    /// The newest is last.
    gatherings: VecDeque<Gathering>,
}

impl Segmenter {
    fn reach(&mut self, station: Callsign, now: Instant) -> &mut Reach {
        make_room(&mut self.reaches, station, |reach| reach.used_at);
        let reach = self.reaches.entry(station).or_insert(Reach {
            stated: None,
            reader_at: None,
            learnt: None,
            suspected: None,
            tries: VecDeque::new(),
            last_whole: None,
            reports: None,
            used_at: now,
        });
        reach.used_at = now;
        reach
    }

    pub fn keep_to(&mut self, station: Callsign, paclen: usize, now: Instant) {
        self.reach(station, now).stated = Some(paclen);
    }

    pub fn reads_pieces(&self, station: Callsign, now: Instant) -> bool {
        self.reaches.get(&station).is_some_and(|reach| reach.reads_pieces(now))
    }

    pub fn limit(&self, station: Callsign, now: Instant) -> Option<FrameLimit> {
        let reach = self.reaches.get(&station)?;
        reach.limit(now).or(reach.suspected.map(FrameLimit::Suspected))
    }

    /// The pieces in which `parcel` is to go, or `None` if it goes whole. Unless we `may_guess`, an unanswered packet
    /// has more likely collided, and longer tries would only make that worse.
    pub fn split(&mut self, parcel: &Parcel, may_guess: bool, now: Instant) -> Option<Vec<Piece>> {
        let Parcel { envelope, info, packet, .. } = parcel;
        match packet {
            _ if info.len() <= LEAST_FRAME || packet.is_data() || packet.is_broadcast() => {
                return None;
            }
            // A ping is as long as it is in order to test the path.
            Packet::Piece(_) | Packet::Fast(_, Body::Ping { .. } | Body::Pong(_)) => return None,
            Packet::Grant(_) => {
                let limits = self.reaches.values().flat_map(|it| [it.learnt(now), it.stated(now)]);
                return Piece::split(info, limits.flatten().min().filter(|&it| it < info.len())?);
            }
            _ => {}
        }
        let reach = self.reach(envelope.destination, now);
        let has_tried_longer = reach.tries.iter().any(|it| it.count > 1 && it.len >= info.len());
        let tries = reach.count_try(info, now);
        let goes_other_way = tries.count.is_multiple_of(OTHER_WAY_EVERY) && may_guess;
        let guess = if tries.count == OTHER_WAY_EVERY { FIRST_GUESS } else { LEAST_FRAME };
        let guessed = match reach.learnt(now).filter(|&limit| limit < info.len()) {
            None if goes_other_way && parcel.framing == Framing::Checked => Some(guess),
            learnt => learnt.filter(|_| !goes_other_way),
        };
        let limit =
            guessed.into_iter().chain(reach.stated(now)).min().filter(|&it| it < info.len());
        let mut pieces = limit.and_then(|limit| Piece::split(info, limit));
        // A TNC may send only the first frame of a transmission, so each try begins with another piece.
        if let Some((pieces, tries)) = pieces.as_mut().zip(reach.tries.back_mut()) {
            let first = if goes_other_way {
                (tries.count / OTHER_WAY_EVERY - 1) as usize
            } else {
                tries.splits
            };
            let count = pieces.len();
            pieces.rotate_left(first % count);
            tries.splits += usize::from(!goes_other_way);
        }
        reach.last_whole = pieces.is_none().then(|| (parcel.frame.clone(), tries));
        if packet.is_call() {
            reach.suspected = (has_tried_longer && may_guess).then(|| limit.unwrap_or(info.len()));
        }
        pieces
    }

    /// Counts a report of a garbled packet to `station`, unless that has had too many.
    pub fn may_report(&mut self, station: Callsign, now: Instant) -> bool {
        let reports = &mut self.reach(station, now).reports;
        let count = reports.filter(|&(_, at)| now - at < EXPIRY).map_or(0, |(count, _)| count);
        if count < MAX_REPORTS {
            *reports = Some((count + 1, now));
        }
        count < MAX_REPORTS
    }

    /// Notes a grant, or a packet that `station` has sent us. If it reports a frame of ours as cut, returns that
    /// to be sent again.
    pub fn note_heard(
        &mut self,
        station: Callsign,
        packet: &Packet,
        now: Instant,
    ) -> Option<CutFrame> {
        if let Some(reach) = self.reaches.get_mut(&station)
            && !matches!(packet, Packet::Damaged { .. })
        {
            reach.reports = None;
        }
        let shows_reader = match packet {
            Packet::Fast(_, Body::Pong(pong)) => pong.wait.is_some(),
            Packet::Status(status) => {
                status.report.is_some_and(|it| it.features.has(Features::NET))
            }
            Packet::Piece(_) | Packet::Garbled { .. } | Packet::Knock(_) | Packet::Grant(_) => true,
            _ => packet.offer().is_some_and(|offer| offer.features.has(Features::NET)),
        };
        let reach = shows_reader.then(|| self.reach(station, now))?;
        reach.reader_at = Some(now);
        match *packet {
            // The path is most likely as narrow in our direction. But this renews nothing, or two stations would keep
            // each other to pieces for ever.
            Packet::Piece(ref piece) if reach.learnt(now).is_none() => {
                reach.learnt =
                    Some((FrameLimit::Suspected(piece.frame_len().max(LEAST_FRAME)), now));
                None
            }
            Packet::Status(_) => {
                reach.tries.clear();
                None
            }
            Packet::Garbled { len } => {
                let len = usize::from(len).max(LEAST_FRAME);
                let (frame, tries) =
                    reach.last_whole.take_if(|(_, it)| len + LEAST_CUT <= it.len)?;
                reach.learnt = Some((FrameLimit::Cut(len), now));
                reach.tries.iter_mut().for_each(|tries| tries.count = 0);
                Some(CutFrame {
                    arrived: frame.len() - tries.len + len,
                    frame,
                    sent_at: tries.since,
                })
            }
            _ => None,
        }
    }

    /// Keeps `piece`, and returns the packet that it completes.
    pub fn gather(&mut self, envelope: &Envelope, piece: &Piece) -> Option<Bytes> {
        let Piece { mark, last, .. } = *piece;
        let is_its = |it: &Gathering| (&it.envelope, it.mark, it.last) == (envelope, mark, last);
        let begun =
            self.gatherings.iter().position(is_its).and_then(|it| self.gatherings.remove(it));
        let mut gathering = begun.unwrap_or_else(|| Gathering {
            envelope: envelope.clone(),
            mark,
            last,
            shares: BTreeMap::new(),
        });
        gathering.shares.insert(piece.index, piece.bytes.clone());
        if gathering.shares.values().map(Bytes::len).sum::<usize>() > LONGEST_PACKET {
            return None;
        }
        if gathering.shares.len() > last.into() {
            let whole: Bytes = gathering.shares.into_values().flatten().collect();
            return (piece::mark_of(&whole) == mark).then_some(whole);
        }
        if self.gatherings.len() == MAX_GATHERINGS {
            self.gatherings.pop_front();
        }
        self.gatherings.push_back(gathering);
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn envelope(source: &str) -> Envelope {
        Envelope::new(source.parse().unwrap(), "W1AW".parse().unwrap())
    }

    fn whole(len: usize) -> Bytes {
        (0..len).map(|at| (at % 251) as u8).collect()
    }

    #[test]
    fn the_pieces_of_any_length_make_their_packet_in_any_order() {
        for len in 1..=piece::longest_packet(64) {
            let mut pieces = Piece::split(&whole(len), 64).unwrap();
            assert!(pieces.iter().all(|piece| piece.frame_len() <= 64));
            fastrand::Rng::with_seed(len as u64).shuffle(&mut pieces);
            let mut segmenter = Segmenter::default();
            let mut gathered: Vec<_> =
                pieces.iter().map(|it| segmenter.gather(&envelope("K1ABC"), it)).collect();
            assert_eq!(gathered.pop(), Some(Some(whole(len))));
            assert!(gathered.iter().all(Option::is_none));
        }
        assert_eq!(Piece::split(&whole(piece::longest_packet(64) + 1), 64), None);
    }

    #[test]
    fn pieces_of_different_stations_or_packets_make_nothing() {
        let [first, second] = Piece::split(&whole(100), 64).unwrap().try_into().unwrap();
        let mut segmenter = Segmenter::default();
        assert_eq!(segmenter.gather(&envelope("K1ABC"), &first), None);
        assert_eq!(segmenter.gather(&envelope("K2DEF"), &second), None);
        let forged = Piece { bytes: whole(50), ..second };
        assert_eq!(segmenter.gather(&envelope("K1ABC"), &forged), None);
    }

    #[test]
    fn pieces_make_no_packet_that_is_longer_than_a_frame_could_be() {
        let mut segmenter = Segmenter::default();
        let mark = piece::mark_of(&whole(1506 * 2));
        for index in 0..2 {
            let piece = Piece { mark, index, last: 1, bytes: whole(1506) };
            assert_eq!(segmenter.gather(&envelope("K1ABC"), &piece), None);
        }
    }

    #[test]
    fn a_flood_of_first_pieces_is_forgotten() {
        let mut segmenter = Segmenter::default();
        for mark in 0..1000 {
            segmenter
                .gather(&envelope("K1ABC"), &Piece { mark, index: 0, last: 1, bytes: whole(9) });
        }
        assert_eq!(segmenter.gatherings.len(), MAX_GATHERINGS);
    }
}
