//! A real sender and receiver, on a channel that loses, repeats, delays and forges packets.

use super::{forge, input::Input};
use crate::{
    codec::files::{
        classic,
        fast::{
            self, DATA_INDICES, Data, MAX_BURST, Version,
            layout::{INDICES, Layout, Placed, Run, SYMBOL_LEN},
            offer::{Codec, Features, Offer, Packing},
        },
        file_id::FileId,
        packet::Packet,
    },
    protocol::{
        self, Event, Receiving, Sending, Stage, Tick, Transmit,
        classic::Packets,
        fast::{BroadcastSender, Inventory, OfferedFile, Path},
        negotiation::Agreement,
        opening::{Opening, Tries},
        retry::Patience,
        terms::{RoundTrip, Terms},
        transmitter::{Confirmation, Grant, Mark, Measurement, Sent, SpeedModel, Trust, TurnNeed},
    },
};
use bytes::Bytes;
use std::{
    collections::{HashSet, VecDeque},
    iter,
    time::{Duration, Instant},
};

/// More timers than any machine needs to give up on a silent channel.
const MOST_TIMERS: usize = 20_000;

/// The senders and receivers of the classic protocol, the fast one and broadcasts.
pub fn transfers(bytes: &[u8]) {
    let (input, now) = (&mut Input(bytes), Instant::now());
    let kind = input.byte() % 5;
    let offered = offered(input);
    // Classic transfers and broadcasts have no checks.
    let version = if matches!(kind, 1 | 4) { Version::Two } else { Version::One };
    let (terms, layout) = (offered.terms, offered.layout);
    let trip = RoundTrip {
        elapsed: input.pause(),
        bytes: 60 + usize::from(input.byte()),
        repeated_bytes: input.byte().into(),
    };
    let gap = input.pause().min(Duration::from_secs(2));
    let opening = Confirmation {
        witnessed: trip.bytes,
        measurement: input.flag().then_some(Measurement::Pair { gap, bytes: 22 }),
        ..Confirmation::new(Trust::Proof, Mark::default(), now, now + trip.elapsed)
    };
    let mut speed = SpeedModel::new(terms.bitrate, now);
    speed.record(&opening, trip.elapsed);
    let silence = terms.patience.silence();
    let receiver = protocol::fast::Receiver::new(
        terms,
        Agreement { version, features: Features::NONE },
        terms.nonce,
        silence,
        Inventory::new(layout),
        now,
    );
    let (mut slots, mut indices) = (HashSet::new(), HashSet::new());
    let check_symbol = |Placed { block, slot, index, symbol }, honest: bool| {
        assert!(slot < layout.size(block) && index < INDICES);
        assert!(slots.insert((block, slot)) && indices.insert((block, index)));
        assert!(!honest || symbol[..2] == index.to_be_bytes());
    };
    let channel = Channel {
        offered: offered.clone(),
        version,
        speed,
        now,
        air: Default::default(),
        honest: true,
    };
    match kind {
        0 => {
            let last_seq = input.number().max(2);
            let header = forge::header(&offered.offer, last_seq);
            let header = classic::Header { packed_size: u64::from(last_seq - 1) * 2, ..header };
            let window = offered.window.map(|window| window as u16);
            let sender = protocol::classic::Sender::new(
                terms,
                Packets { last_seq, len: 239, window, stuffing: 1.0 },
                trip,
                &speed,
                now,
            );
            let mut seqs = 2..=last_seq;
            let check_chunk = |chunk: Bytes, honest: bool| {
                let seq = seqs.next().expect("no more chunks than the header declares");
                assert!(!honest || chunk[..] == seq.to_be_bytes());
            };
            let receiver = protocol::classic::Receiver::new(terms, header, now);
            channel.run(input, sender, receiver, check_chunk, true);
        }
        1 => {
            let header = classic::Body::Header(classic::Header {
                extension: Some(offered.offer.extension()),
                ..forge::header(&offered.offer, 2)
            });
            let repeated = vec![vec![(Packet::Classic(terms.id, header), version.framing())]];
            let tries =
                Tries { first: Vec::new(), repeated, to_hub: None, nonce: Some(terms.nonce) };
            let sender = Opening::new(terms, tries, terms.first_wait(), now);
            channel.run(input, sender, receiver, check_symbol, false);
        }
        2 if layout.blocks() <= 2 => {
            let bitrate = input.pick(&[None, Some(300), Some(9600)]);
            let sender = BroadcastSender::new(offered, input.pick(&[1.0, 1.5, 3.0]), bitrate, now);
            channel.run(input, sender, receiver, check_symbol, false);
        }
        _ => {
            let path = Path::new(&offered, version, trip, speed);
            let sender = protocol::fast::Sender::new(offered, path, None, false, now);
            channel.run(input, sender, receiver, check_symbol, true);
        }
    }
}

pub(super) fn offered(input: &mut Input) -> OfferedFile {
    let terms = Terms {
        id: FileId::nth(0),
        patience: Patience::requested(input.number().into(), input.number().into()),
        overhead: 19,
        hops: input.pick(&[1, 1, 2, 9]),
        serial: input.flag(),
        full_duplex: input.flag(),
        bitrate: input.pick(&[None, None, Some(300), Some(9600)]),
        nonce: 1200,
        seed: 1200,
    };
    let len = (u64::from(input.number()) * input.pick(&[1, 50, 60_000])).min(Layout::MAX_LEN);
    let packing = Packing { codec: Codec::Stored, len, crc: 0 };
    OfferedFile {
        opening: None,
        terms,
        offer: Offer {
            name: "file".into(),
            size: len,
            md5: [0; 16],
            packing,
            nonce: terms.nonce,
            features: Features::NONE,
            modified: None,
            part: None,
        },
        layout: Layout::new(len).expect("within the limit"),
        paclen: input.pick(&[256, 128, 1024]),
        window: input.pick(&[None, None, Some(1), Some(10)]),
        stuffing: 1.0,
    }
}

struct Channel {
    offered: OfferedFile,
    version: Version,
    speed: SpeedModel,
    now: Instant,
    /// Packets on their way to the receiver, and to the sender.
    air: [VecDeque<Packet>; 2],
    /// Nothing has been forged.
    honest: bool,
}

impl Channel {
    /// `delivers` is whether the sender's success means that the file is saved.
    fn run<R: Receiving>(
        mut self,
        input: &mut Input,
        mut sender: impl Sending,
        mut receiver: R,
        mut check: impl FnMut(R::Piece, bool),
        delivers: bool,
    ) {
        let keyup = Duration::from_secs(input.pick(&[30, 1, 5, 600]));
        let (mut sending, mut saved, mut silent) = (true, false, 0);
        loop {
            if sending {
                let burst: Vec<_> = iter::from_fn(|| sender.poll_transmit()).collect();
                assert!(!delivers || burst.len() <= MAX_BURST + 1);
                for transmit in burst {
                    let packet = self.render(transmit);
                    let bytes = self.offered.terms.bytes_on_air(&packet, self.version.framing());
                    sender.handle_sent(&packet, Sent { bytes, ..Sent::default() });
                    self.air[0].push_back(packet);
                }
                while let Some(event) = sender.poll_event() {
                    if let Event::Answered(answer) = event {
                        self.speed.record(&answer, Duration::ZERO);
                    }
                }
                if let Some(outcome) = sender.poll_outcome() {
                    assert!(saved || outcome.is_err() || !(delivers && self.honest));
                    sending = false;
                } else if let TurnNeed::Wanted(_) = sender.turn_need() {
                    sender.handle_turn(Grant::whole(self.speed, keyup), self.now);
                    continue;
                }
            }
            iter::from_fn(|| receiver.poll_piece()).for_each(|piece| check(piece, self.honest));
            if *receiver.stage() == Stage::Complete {
                receiver.handle_saved(self.now);
                saved = true;
            }
            let receiving = matches!(receiver.stage(), Stage::Gathering | Stage::Lingering);
            let answers: Vec<_> = iter::from_fn(|| receiver.poll_transmit()).collect();
            assert!(answers.len() <= 3, "one packet must not buy many");
            self.air[1].extend(answers);
            assert!(
                [sender.progress(), receiver.progress()].iter().all(|p| (0.0..=1.0).contains(p))
            );
            if !sending && !receiving {
                return;
            }

            let timers = [
                sending.then(|| sender.poll_timeout().expect("a sender never waits for ever")),
                receiving.then(|| receiver.poll_timeout().expect("nor does a receiver")),
            ];
            let next = timers.into_iter().flatten().min().unwrap_or(self.now);
            if input.is_empty() {
                silent += 1;
                assert!(silent < MOST_TIMERS, "the transfer never ends");
                self.air = Default::default();
            }
            let (traffic, arrival) = self.step(input, next);
            match arrival {
                Some((0, packet)) if receiving => receiver.handle_packet(&packet, self.now),
                Some((1, packet)) if sending => {
                    sender.handle_packet(&packet, self.version.framing(), self.now)
                }
                Some(_) => {}
                None => {
                    let tick =
                        Tick { traffic, in_burst: traffic.is_some(), ..Tick::quiet(self.now) };
                    let [sender_due, receiver_due] =
                        timers.map(|at| at.is_some_and(|at| at <= self.now));
                    if sender_due {
                        sender.handle_timeout(tick);
                    }
                    if receiver_due {
                        receiver.handle_timeout(tick);
                    }
                }
            }
        }
    }

    /// Lets time pass, or yields a packet and its direction. Also returns when others were heard.
    fn step(
        &mut self,
        input: &mut Input,
        timer: Instant,
    ) -> (Option<Instant>, Option<(usize, Packet)>) {
        let (choice, before) = (input.byte(), self.now);
        let way = usize::from(choice >> 7);
        let packet = match choice % 16 {
            0 | 1 => {
                self.now = self.now.max(timer);
                None
            }
            2 => {
                self.now += input.pause();
                None
            }
            3 => self.air[way].pop_front().and(None),
            4 => self.air[way].front().cloned(),
            5 => self.air[way].pop_back(),
            6 | 7 => {
                self.honest = false;
                forge::packet(input, self.offered.terms.id, &self.offered.offer, self.version)
            }
            pace => {
                self.now += Duration::from_millis(u64::from(pace - 8).pow(2) * 40);
                self.air[way].pop_front()
            }
        };
        ((choice % 16 == 1).then_some(before), packet.map(|packet| (way, packet)))
    }

    /// Fills data with its own number, and passes it through the wire format.
    fn render(&self, transmit: Transmit) -> Packet {
        let OfferedFile { terms: Terms { id, .. }, offer: Offer { nonce, .. }, layout, .. } =
            self.offered;
        let symbols = |run: Run, limit| {
            assert!(run.block < layout.blocks() && run.count > 0 && run.indices().end <= limit);
            run.indices().flat_map(|index| index.to_be_bytes().repeat(SYMBOL_LEN / 2)).collect()
        };
        let packet = match transmit {
            Transmit::Packet(packet)
            | Transmit::Announcement(packet, _)
            | Transmit::Farewell(packet) => packet,
            Transmit::Chunk { seq, burst_end } => {
                let chunk = seq.to_be_bytes().to_vec().into();
                Packet::Classic(id, classic::Body::Data { seq, burst_end, chunk })
            }
            Transmit::Data { run: run @ Run { block, index, .. }, countdown, turn, check } => {
                let symbols = symbols(run, DATA_INDICES);
                Packet::Data(Data { tag: id.tag(), countdown, turn, block, index, symbols, check })
            }
            Transmit::Broadcast(run @ Run { block, index, .. }) => {
                let symbols = symbols(run, INDICES);
                Packet::Fast(id, fast::Body::Broadcast { nonce, block, index, symbols })
            }
        };
        assert!(packet.encoded_len(self.version.framing()) <= self.offered.paclen);
        forge::over_the_air(&packet, self.version).expect("our own packet")
    }
}
