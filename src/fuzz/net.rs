//! A transmitter as the hub and as a member of nets, among stations that may say anything.

use super::{callsign, forge, input::Input, transfers::offered};
use crate::{
    codec::{
        ax25::{Envelope, Frame, callsign::Callsign},
        files::{
            fast::{
                Version,
                offer::{Features, Offer},
            },
            file_id::FileId,
            framing::Framing,
            net::{Awaited, Badge, Floor, Grant, Knock, SALTS},
            packet::Packet,
            priority::Priority,
        },
        kiss::KissFrame,
    },
    protocol::transmitter::{
        AnswerTopic, Condition, FrameQueue, Party, PortLimits, Shape, TaggedFrame, TopicKind,
        Traffic, Transmitter, TurnId, TurnRequest, USUAL_KEYUP, air_bytes,
    },
};
use bytes::Bytes;
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// We are the first.
const STATIONS: [&str; 5] = ["N0CALL", "W1AW", "K1ABC", "K2DEF", "K3GHI"];
const PRIORITIES: [Priority; 3] = [Priority::Urgent, Priority::Ordinary, Priority::Bulk];
const MAX_TURNS: usize = 12;
/// Once the others have fallen silent, all that waits must have gone within this time.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const TX_DELAY: Duration = Duration::from_millis(300);

/// The transmitter, and a TNC that stays keyed for as long as it has frames.
struct Port {
    transmitter: Transmitter<()>,
    bitrate: u32,
    now: Instant,
    keyed_at: Instant,
    keyed_until: Instant,
    may_overrun: bool,
    waiting: HashMap<TurnId, TurnRequest>,
}

/// Grants and knocks never hold a turn back for good, and never lengthen a key-up. A net ends on silence.
pub fn net(bytes: &[u8]) {
    let mut input = Input(bytes);
    let mut port = Port::new(&mut input);
    let file = offered(&mut input);
    let offer = Offer { features: Features::NET, ..file.offer };
    let packet = |input: &mut Input| forge::packet(input, file.terms.id, &offer, Version::Two);
    while !input.is_empty() {
        let peer = station(&mut input, 1);
        match input.byte() % 8 {
            0 => port.run_for(input.pause()),
            1 if port.waiting.len() < MAX_TURNS => port.request(&mut input, peer),
            2 if input.flag() => port.enqueue(input.byte() % 32),
            2 => packet(&mut input).into_iter().for_each(|it| port.answer(peer, &it)),
            3 => port.hear(peer, Callsign::ALL_STATIONS, &grant(&mut input)),
            4 => port.hear(peer, us(), &knock(&mut input)),
            5 => {
                let other = station(&mut input, 1);
                packet(&mut input).into_iter().for_each(|it| port.hear(peer, other, &it));
            }
            _ => packet(&mut input).into_iter().for_each(|it| port.hear(peer, us(), &it)),
        }
    }
    port.run_for(LONGEST_WAIT);
    assert!(port.waiting.is_empty(), "{:?} still wait", port.waiting);
    assert!(!port.transmitter.holds_frames() && !port.transmitter.is_hub());
    assert_eq!(port.transmitter.poll_timeout(), None);
}

fn us() -> Callsign {
    callsign(STATIONS[0])
}

fn station(input: &mut Input, first: usize) -> Callsign {
    callsign(input.pick(&STATIONS[first..]))
}

fn knock(input: &mut Input) -> Packet {
    Packet::Knock(Knock {
        priority: input.pick(&PRIORITIES),
        wants_burst: input.flag(),
        hears_others: input.flag(),
        is_quick: input.flag(),
        frame_time: input.pick(&[None, None, Some(Duration::from_secs(4))]),
        bytes: u32::from(input.number()) << (input.byte() % 17),
        lost: input.byte() % 16,
    })
}

fn grant(input: &mut Input) -> Packet {
    let salt = input.byte() % SALTS;
    let badge = |input: &mut Input| Badge::of(station(input, 0), salt);
    let time = Duration::from_millis(50) * input.number().into();
    let floor = match input.byte() % 4 {
        0 => Floor::Closed,
        1 => Floor::Window { spread: time },
        2 => {
            let speakers = (0..input.byte() % 6).map(|_| badge(input)).collect();
            Floor::Slots { each: time, speakers }
        }
        _ => Floor::Turn { length: time, speaker: badge(input) },
    };
    let kinds = [Awaited::Slot, Awaited::Turn, Awaited::Data, Awaited::Answer];
    let line = (0..input.byte() % 4).map(|_| (badge(input), input.pick(&kinds))).collect();
    Packet::Grant(Grant { floor, lapse: Duration::from_secs(input.byte().into()), salt, line })
}

/// A frame of just under 100 air bytes.
fn filler() -> Bytes {
    Frame::new(Envelope::new(us(), callsign(STATIONS[1])), vec![0; 80]).to_bytes()
}

fn tagged(frame: Bytes) -> TaggedFrame<()> {
    TaggedFrame { frame: KissFrame::data(0, frame), tag: () }
}

fn frame_of(envelope: Envelope, packet: &Packet) -> Frame {
    let info = packet.encode(&envelope, Framing::Checked);
    Frame::new(envelope, info)
}

impl Port {
    fn new(input: &mut Input) -> Self {
        let (bitrate, now) = (input.pick(&[300, 1200, 9600]), Instant::now());
        let limits =
            PortLimits { bitrate: input.flag().then_some(bitrate), ..PortLimits::default() };
        Self {
            transmitter: Transmitter::new(limits, Condition::Ready, input.byte().into(), now),
            bitrate,
            now,
            keyed_at: now,
            keyed_until: now,
            may_overrun: false,
            waiting: HashMap::new(),
        }
    }

    fn airtime(&self, frame: &[u8]) -> Duration {
        Duration::from_secs(8 * air_bytes(frame) as u64) / self.bitrate
    }

    fn request(&mut self, input: &mut Input, peer: Callsign) {
        let party = Party {
            priority: input.pick(&PRIORITIES),
            is_in_group: input.flag(),
            is_likely_new: input.flag(),
            ..Party::of(&Envelope::new(us(), peer))
        };
        let request = match input.byte() % 3 {
            0 => TurnRequest::call(100, input.flag().into()),
            1 => TurnRequest::poll(100),
            _ => TurnRequest::burst(100, 100 + usize::from(input.number())),
        };
        let request = TurnRequest { party: Some(party), ..request };
        self.waiting.insert(self.transmitter.request(request, self.now), request);
        self.settle();
    }

    fn enqueue(&mut self, frames: u8) {
        // Queued frames are not held back while the speed is unknown, and it may be forgotten.
        self.may_overrun |= !self.transmitter.speed().is_stated();
        for _ in 0..frames {
            self.transmitter.enqueue(FrameQueue::Guests, tagged(filler()), self.now);
        }
        self.settle();
    }

    fn answer(&mut self, peer: Callsign, packet: &Packet) {
        let frame = frame_of(Envelope::new(us(), peer), packet).to_bytes();
        if !packet.is_data() {
            let kind = TopicKind::Progress(FileId::nth(0));
            let topic = AnswerTopic { from: us(), to: peer, kind };
            self.transmitter.answer(topic, vec![tagged(frame)], self.now);
            self.settle();
        }
    }

    /// The channel is half-duplex, so the frame begins once our own have ended.
    fn hear(&mut self, source: Callsign, destination: Callsign, packet: &Packet) {
        let frame = frame_of(Envelope::new(source, destination), packet);
        let airtime = self.airtime(&frame.to_bytes());
        self.run_for(self.keyed_until.saturating_duration_since(self.now) + airtime);
        let Frame { envelope, info, .. } = &frame;
        let Some((packet, _)) = Packet::decode(envelope, info) else { return };
        if self.keyed_until + airtime <= self.now {
            let (packet, is_to_us) = (Some(&packet), destination == us());
            let traffic = Traffic {
                port: 0,
                envelope,
                body: info,
                packet,
                is_from_us: false,
                is_repeated: false,
                is_to_us,
            };
            self.transmitter.handle_heard(traffic, self.now);
            self.settle();
        }
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(deadline) = self.transmitter.poll_timeout().filter(|&at| at <= end) {
            assert!(deadline > self.now, "a timer that is due would spin");
            self.now = deadline;
            self.settle();
        }
        self.now = end;
    }

    /// Passes on all that follows from an input, as the link does.
    fn settle(&mut self) {
        loop {
            self.transmitter.advance(self.now);
            if let Some(frame) = self.transmitter.poll_net_frame(self.now) {
                self.transmitter.send_net_frame(tagged(frame), self.now);
            } else if let Some((id, grant)) = self.transmitter.poll_grant() {
                self.take_turn(id, grant.room);
            } else if let Some(outgoing) = self.transmitter.poll_frame(self.now) {
                self.transmit(outgoing.frame.payload());
            } else if self.transmitter.poll_net_event().is_none() {
                return;
            }
        }
    }

    fn take_turn(&mut self, id: TurnId, room: usize) {
        let request = self.waiting.remove(&id).expect("a turn is granted once");
        let wanted = if request.shape == Shape::Burst { request.wanted.min(room) } else { 100 };
        for _ in 0..wanted / 100 {
            self.transmitter.send(id, tagged(filler()), self.now);
        }
        self.transmitter.end_turn(id, self.now);
    }

    fn transmit(&mut self, frame: &[u8]) {
        if self.keyed_until <= self.now {
            self.keyed_at = self.now;
            self.keyed_until = self.now + TX_DELAY;
        }
        self.keyed_until += self.airtime(frame);
        let keyup = self.keyed_until - self.keyed_at;
        assert!(keyup <= USUAL_KEYUP || self.may_overrun, "keyed for {keyup:?}");
    }
}
