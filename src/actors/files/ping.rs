//! Asking whether a station is there, and answering that question.

use super::options::Protocol;
use crate::{
    actors::{
        now,
        station::{
            Station,
            outlet::Outlet,
            routes::{Heard, Mailbox, Side},
        },
    },
    codec::{
        ax25::{Via, callsign::Callsign},
        files::{
            classic::{self, HEADER_SEQ, Header, PROBE_NAME},
            fast::{
                Body, Pong,
                offer::{Codec, Features, Offer, Packing},
            },
            framing::Framing,
            packet::Packet,
        },
    },
    protocol::{
        Tick,
        meter::TOGETHER,
        retry::Patience,
        terms::Terms,
        transmitter::{TurnRequest, USUAL_KEYUP},
    },
};
use std::{
    fmt,
    time::{Duration, Instant},
};
use tokio::time::timeout_at;

/// A command that no server knows, and that each answers with a list of those it does.
pub(crate) const PROBE_COMMAND: &str = "PING";
/// The padding that makes a pong long enough to time: 0.1 s at 9600 bit/s. Nearly every TNC carries it.
pub(crate) const LONG_PADDING: usize = 96;
/// The least that draws a second pong, which then shows what a frame costs beside its bytes.
pub(crate) const SHORT_PADDING: usize = 1;
/// A ping that follows another sooner than this may be of the same transmission. It gets no answer,
/// or the answers would pile up in the TNC.
const LEAST_GAP: Duration = Duration::from_millis(1500);
/// The time to leave between pings. It is well over `LEAST_GAP`, since a TNC may delay one ping more than the next.
pub(crate) const INTERVAL: Duration = Duration::from_millis(2500);
/// A ping may wait in its TNC for one burst of others, and its answer for the next.
const LONGEST_HOLD_UP: Duration = USUAL_KEYUP.saturating_mul(2);
/// The bits of a byte that holds zero, which is never stuffed.
const BITS_PER_BYTE: f64 = 8.0;

/// What a station has shown that it speaks, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dialect {
    /// A file server that answers a command and no ping: the Go suite's, or one of version 1.
    OlderServer,
    /// A station of version 1 that wants a signature from our callsign.
    OlderStationWithKeys,
    ClassicReceiver,
    Version1Receiver,
    /// A station that answers a ping.
    Version2 {
        serves: bool,
        classic_only: bool,
    },
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OlderServer => {
                "a file server that speaks the classic protocol, and perhaps fast version 1"
            }
            Self::ClassicReceiver => "a receiver that speaks the classic protocol",
            Self::Version1Receiver => "a kissferry receiver that speaks fast version 1",
            Self::OlderStationWithKeys => {
                "a kissferry station that speaks fast version 1, and wants your signature"
            }
            Self::Version2 { serves: false, classic_only: true } => {
                "a kissferry receiver that is set to the classic protocol"
            }
            Self::Version2 { serves: true, classic_only: true } => {
                "a kissferry file server that is set to the classic protocol"
            }
            Self::Version2 { serves: false, .. } => {
                "a kissferry receiver that speaks fast version 2"
            }
            Self::Version2 { serves: true, .. } => {
                "a kissferry file server that speaks fast version 2"
            }
        })
    }
}

/// The answer to one ping.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Echo {
    pub dialect: Dialect,
    pub round_trip: Duration,
    /// The air bytes of the ping and of the first frame of its answer.
    pub bytes: usize,
    /// The second frame of the answer, as the gap before it has timed it.
    pub frame: Option<TimedFrame>,
    /// How long the station says that it has waited for our radio to recover.
    pub wait: Option<Duration>,
    /// It answers an earlier ping than the latest.
    pub is_late: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct TimedFrame {
    /// On the air.
    pub bytes: usize,
    pub time: Duration,
}

impl TimedFrame {
    pub fn bitrate(self) -> f64 {
        self.bytes as f64 * BITS_PER_BYTE / self.time.as_secs_f64()
    }
}

/// What goes with a ping.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe {
    /// With any, the answer has a second frame of this length, which can be timed.
    pub padding: usize,
    /// Add a command and a header, which stations that know no ping answer.
    pub for_older: bool,
}

/// The pings to one station. One that follows an unanswered one keeps its ID, by which the station learns that its
/// answers come too soon.
pub(crate) struct Pinger {
    station: Station,
    outlet: Outlet,
    unanswered: Option<(Mailbox, Series)>,
    longest_trip: Duration,
}

impl Pinger {
    pub fn new(station: &Station, to: Callsign, via: &Via) -> Self {
        let outlet = Outlet::new(station, to, via.clone());
        Self { station: station.clone(), outlet, unanswered: None, longest_trip: Duration::ZERO }
    }

    /// Sends one ping, and waits for as long as its answer can take.
    pub async fn ping(&mut self, probe: Probe) -> Option<Echo> {
        let Self { station, outlet, .. } = self;
        let (mut mailbox, mut series) = self.unanswered.take().unwrap_or_else(|| {
            let terms = outlet.terms(station.next_id(), Patience::DEFAULT);
            let (pair, side) =
                ((outlet.local(), outlet.peer()), Side::Sending { nonce: terms.nonce });
            (station.link().channel().routes.claim(pair, terms.id, side), Series::new(terms))
        });
        let echo = series.ping(outlet, &mut mailbox, probe, self.longest_trip).await;
        match echo {
            Some(echo) => self.longest_trip = self.longest_trip.max(echo.round_trip),
            None => self.unanswered = Some((mailbox, series)),
        }
        echo
    }
}

/// Pings under one ID, each with a token of its own.
pub(super) struct Series {
    terms: Terms,
    /// Each one's token, and when it was sent.
    sent: Vec<(u16, Instant)>,
}

impl Series {
    pub fn new(terms: Terms) -> Self {
        Self { terms, sent: Vec::new() }
    }

    /// Sends the next one. An answer is awaited for at least twice the `expected` time.
    pub async fn ping(
        &mut self,
        outlet: &Outlet,
        mailbox: &mut Mailbox,
        Probe { padding, for_older }: Probe,
        expected: Duration,
    ) -> Option<Echo> {
        let Terms { id, nonce, .. } = self.terms;
        let token = nonce.wrapping_add(self.sent.len() as u16);
        let mut frames = vec![(Packet::Fast(id, Body::Ping { token, padding }), Framing::Checked)];
        if for_older {
            let command = Packet::Classic(id, classic::Body::Command(PROBE_COMMAND.into()));
            frames.extend([command, probe_header(&self.terms)].map(|it| (it, Framing::Plain)));
        }
        let bytes = frames.iter().map(|(it, framing)| self.terms.bytes_on_air(it, *framing)).sum();
        let mut turn = outlet.link.port().request(TurnRequest::call(bytes, 0));
        let ahead = turn.granted().await.ahead;
        self.sent.push((token, now()));
        turn.send(frames.iter().map(|(packet, framing)| outlet.frame(packet, *framing)));
        drop(turn);

        // `first_wait` is meant for a header and its answer. A ping and its answer are about twice as long.
        let wait = self.terms.first_wait().max(expected) * 2;
        let until = now() + ahead + wait;
        let mut collector =
            AnswerCollector { series: self, bytes, until, echo: None, first_copy: None };
        loop {
            while let Ok(Some(heard)) = timeout_at(collector.until.into(), mailbox.recv()).await {
                collector.handle(&heard);
            }
            // Neither the ping nor its answer can leave a TNC while another station's burst is on the air.
            let port = outlet.link.port();
            let Tick { now, traffic, in_burst, .. } = port.tick();
            let is_crowded = in_burst || port.neighbours().is_crowded_since(until - wait);
            let after_traffic =
                traffic.filter(|_| is_crowded).map(|at| (at + wait).min(until + LONGEST_HOLD_UP));
            match after_traffic
                .filter(|&later| collector.echo.is_none() && later > now.max(collector.until))
            {
                Some(later) => collector.until = later,
                None => break,
            }
        }
        if collector.echo.is_some_and(|echo| echo.dialect == Dialect::Version1Receiver) {
            outlet.abort(id, "only a ping");
        }
        collector.echo
    }
}

/// A header for one byte that never comes, which asks to be forgotten after a second.
pub(super) fn probe_header(terms: &Terms) -> Packet {
    let name = PROBE_NAME.to_owned();
    let size = 1;
    let md5 = [0; 16];
    let packing = Packing { codec: Codec::Stored, len: size, crc: 0 };
    let offer = Offer {
        name: name.clone(),
        size,
        md5,
        packing,
        nonce: terms.nonce,
        features: Features::NONE,
        modified: None,
        part: None,
    };
    let header = Header {
        timeout_seconds: 1,
        timeout_retries: 0,
        name,
        size,
        packed_size: size,
        md5,
        base64: false,
        compressed: false,
        last_seq: HEADER_SEQ + 1,
        extension: Some(offer.extension()),
    };
    Packet::Classic(terms.id, classic::Body::Header(header))
}

/// Gathers the frames of one answer.
struct AnswerCollector<'a> {
    series: &'a Series,
    /// The air bytes of the latest ping.
    bytes: usize,
    until: Instant,
    echo: Option<Echo>,
    /// When a frame came that said that another follows at once.
    first_copy: Option<Instant>,
}

impl AnswerCollector<'_> {
    fn handle(&mut self, heard: &Heard) {
        let Series { terms, sent } = self.series;
        let (dialect, doubled, pong) = match heard.packet {
            _ if heard.envelope.via.is_under_way() => return,
            Packet::Fast(_, Body::Pong(pong @ Pong { serves, classic_only, .. })) => {
                (Dialect::Version2 { serves, classic_only }, pong.doubled, Some(pong))
            }
            Packet::Status(status) => (Dialect::Version1Receiver, status.doubled, None),
            Packet::Classic(_, classic::Body::Ack(_)) => (Dialect::ClassicReceiver, false, None),
            _ if heard.packet.challenge().is_some() => (Dialect::OlderStationWithKeys, false, None),
            Packet::Classic(_, classic::Body::Response { .. }) => {
                (Dialect::OlderServer, false, None)
            }
            _ => return,
        };
        let is_answered =
            |&(token, _): &(u16, Instant)| pong.is_none_or(|pong| pong.token == token);
        let Some(number) = sent.iter().rposition(is_answered) else { return };
        let bytes = terms.bytes_on_air(&heard.packet, heard.framing);
        let echo = self.echo.get_or_insert(Echo {
            dialect,
            round_trip: heard.at - sent[number].1,
            bytes: self.bytes + bytes,
            frame: None,
            wait: pong.and_then(|pong| pong.wait),
            is_late: number + 1 < sent.len(),
        });
        echo.dialect = echo.dialect.max(dialect);
        if let Some(time) =
            self.first_copy.map(|first| heard.at - first).filter(|&gap| gap >= TOGETHER)
        {
            echo.frame = Some(TimedFrame { bytes, time });
        }
        self.first_copy = doubled.then_some(heard.at);
        // A second copy cannot take longer than the whole round trip did.
        self.until = heard.at + if doubled { echo.round_trip } else { Duration::ZERO };
    }
}

/// Answers pings from any station, unless they come less than `LEAST_GAP` apart.
#[derive(Debug, Default)]
pub(crate) struct Responder {
    last_ping: Option<Instant>,
}

impl Responder {
    /// Answers `heard` if it is a ping, with no more padding than it had.
    pub fn answer(&mut self, station: &Station, heard: &Heard, serves: bool, accepted: Protocol) {
        let Packet::Fast(id, Body::Ping { token, padding }) = heard.packet else {
            return;
        };
        // A ping that is overheard on its way to a digipeater is answered when that has repeated it.
        if heard.envelope.via.is_under_way()
            || self.last_ping.replace(heard.at).is_some_and(|last| heard.at - last < LEAST_GAP)
        {
            return;
        }
        let wait = Some(station.link().port().wait_for(heard.envelope.source));
        let pong = |doubled, padding| {
            Packet::Fast(
                id,
                Body::Pong(Pong {
                    token,
                    serves,
                    classic_only: accepted == Protocol::Classic,
                    doubled,
                    wait,
                    padding,
                }),
            )
        };
        let mut pongs = vec![pong(padding > 0, 0)];
        pongs.extend((padding > 0).then(|| pong(false, padding.min(LONG_PADDING))));
        Outlet::replying(station, heard).answer(id, &pongs);
    }
}
