//! A sender and a receiver joined packet by packet, with the time in the test's hands.

use super::*;
use crate::{
    codec::files::{
        fast::{Body, Data, TurnNumber, layout::Run, offer::Features, status::Status},
        framing::Framing,
    },
    protocol::{
        Event, Failure, Receiving, Sending, Stage, Transmit,
        negotiation::Agreement,
        terms::BYTE_AT_1200,
        testing::{offered, round_trip, speed, terms, tick},
        transmitter::{Grant, Sent, SpeedModel, TurnNeed, USUAL_KEYUP},
    },
};
use std::{
    iter,
    time::{Duration, Instant},
};

const SECOND: Duration = Duration::from_secs(1);

struct Ends {
    sender: Sender,
    receiver: Receiver,
    speed: SpeedModel,
    now: Instant,
}

impl Ends {
    /// Just after the opening exchange of version 2, for a file of so many symbols.
    fn new(symbols: u64) -> Self {
        let (file, now) = (offered(symbols * SYMBOL_LEN as u64), Instant::now());
        let agreement = Agreement { version: Version::Two, features: Features::NONE };
        let inventory = Inventory::new(file.layout);
        let receiver =
            Receiver::new(terms(), agreement, file.offer.nonce, SECOND * 208, inventory, now);
        let path = Path::new(&file, Version::Two, round_trip(), speed(now));
        let sender = Sender::new(file, path, Some(Status::default()), false, now);
        Self { sender, receiver, speed: speed(now), now }
    }

    /// What the sender has for its TNC, with zeros for the file's data.
    fn transmits(&mut self) -> Vec<Packet> {
        let render = |transmit| match transmit {
            Transmit::Data { run: Run { block, index, count }, countdown, turn, check } => {
                let symbols = vec![0; usize::from(count) * SYMBOL_LEN].into();
                Packet::Data(Data {
                    tag: terms().id.tag(),
                    countdown,
                    turn,
                    block,
                    index,
                    symbols,
                    check,
                })
            }
            Transmit::Packet(packet) => packet,
            other => panic!("{other:?}"),
        };
        let packets: Vec<_> = iter::from_fn(|| self.sender.poll_transmit()).map(render).collect();
        for packet in &packets {
            let bytes = terms().bytes_on_air(packet, Framing::Checked);
            self.sender.handle_sent(packet, Sent { bytes, ..Sent::default() });
        }
        packets
    }

    /// What the sender makes of a turn, if it wants one.
    fn burst(&mut self) -> Vec<Packet> {
        while let Some(event) = self.sender.poll_event() {
            if let Event::Answered(answer) = event {
                self.speed.record(&answer, Duration::ZERO);
            }
        }
        if let TurnNeed::Wanted(_) = self.sender.turn_need() {
            self.sender.handle_turn(Grant::whole(self.speed, USUAL_KEYUP), self.now);
        }
        self.transmits()
    }

    /// Gives the receiver those `packets` whose places are not `lost`, at 1200 bit/s.
    fn carry(&mut self, packets: &[Packet], lost: &[usize]) {
        self.now += SECOND;
        for (place, packet) in packets.iter().enumerate() {
            let bytes = match packet {
                Packet::Data(data) => terms().overhead + DATA_HEADER_LEN + data.symbols.len(),
                _ => terms().bytes_on_air(packet, Framing::Checked),
            };
            self.now += BYTE_AT_1200 * bytes as u32;
            if !lost.contains(&place) {
                self.receiver.handle_packet(packet, self.now);
            }
        }
    }

    fn answers(&mut self) -> Vec<Packet> {
        iter::from_fn(|| self.receiver.poll_transmit()).collect()
    }

    fn answer(&mut self) {
        self.now += SECOND;
        for packet in self.answers() {
            self.sender.handle_packet(&packet, Framing::Checked, self.now);
        }
    }

    fn let_the_sender_wait(&mut self) -> Vec<Packet> {
        self.now = self.sender.poll_timeout().unwrap();
        self.sender.handle_timeout(tick(self.now));
        self.burst()
    }
}

#[test]
fn a_file_is_acknowledged_only_once_it_is_saved() {
    let mut ends = Ends::new(20);
    let burst = ends.burst();
    ends.carry(&burst, &[]);
    assert_eq!((ends.receiver.stage().clone(), ends.answers()), (Stage::Complete, vec![]));
    ends.receiver.handle_saved(ends.now);
    ends.answer();
    assert_eq!(ends.sender.poll_outcome(), Some(Ok(FastEnding::Delivered { held: false })));
}

#[test]
fn a_lost_frame_is_made_up_for_with_symbols_that_are_new() {
    let mut ends = Ends::new(24);
    let burst = ends.burst();
    ends.carry(&burst, &[1]);
    ends.answer();
    let repair = ends.burst();
    assert!(matches!(&repair[0], Packet::Data(Data { index: 24, .. })), "{}", repair[0]);
    ends.carry(&repair, &[]);
    assert_eq!(*ends.receiver.stage(), Stage::Complete);
}

#[test]
fn bursts_grow_once_one_has_been_answered() {
    let mut ends = Ends::new(1000);
    let first = ends.burst();
    ends.carry(&first, &[]);
    ends.answer();
    assert_eq!([first.len(), ends.burst().len()], [7, 12]);
}

#[test]
fn a_burst_whose_last_frame_is_lost_is_answered_when_it_should_be_over() {
    let mut ends = Ends::new(1000);
    let burst = ends.burst();
    ends.carry(&burst, &[burst.len() - 1]);
    assert_eq!(ends.answers(), []);
    let due = ends.receiver.poll_timeout().unwrap();
    assert!(due > ends.now && due < ends.now + SECOND);
    ends.receiver.handle_timeout(tick(due));
    assert!(
        matches!(ends.answers()[0], Packet::Status(status) if usize::from(status.heard) == burst.len() - 1)
    );
}

#[test]
fn silence_draws_two_polls_then_offers_and_at_last_a_failure() {
    let mut ends = Ends::new(20);
    ends.burst();
    let mut prompts = Vec::new();
    let outcome = loop {
        prompts.extend(ends.let_the_sender_wait());
        if let Some(outcome) = ends.sender.poll_outcome() {
            break outcome;
        }
    };
    assert!(prompts[..2].iter().all(|poll| matches!(poll, Packet::Fast(_, Body::Poll { .. }))));
    assert!(prompts[2..].iter().all(|offer| offer.offer().is_some()));
    assert_eq!(outcome, Err(Failure::Silence));
}

#[test]
fn a_status_that_comes_before_the_burst_can_be_over_is_checked_with_a_poll() {
    let mut ends = Ends::new(1000);
    let (burst, queued_at) = (ends.burst(), ends.now);
    ends.carry(&burst, &[]);
    ends.now = queued_at;
    ends.answer();
    assert!(matches!(ends.burst()[..], [Packet::Fast(_, Body::Poll { .. })]));
    assert_eq!(ends.sender.progress(), 0.0);
}

#[test]
fn polls_that_waited_in_a_tnc_together_get_one_answer() {
    let mut ends = Ends::new(20);
    let poll = Packet::Fast(terms().id, Body::Poll { turn: TurnNumber::default(), token: 1 });
    let copies = [0, 1, 5].map(|seconds| {
        ends.receiver.handle_packet(&poll, ends.now + SECOND * seconds);
        ends.answers().len()
    });
    assert_eq!(copies, [2, 0, 2]);
}

#[test]
fn a_poll_about_a_burst_is_no_repeat_of_the_prompt_before_that_however_soon_it_comes() {
    let mut ends = Ends::new(2000);
    let poll = |turn| Packet::Fast(terms().id, Body::Poll { turn, token: 1 });
    let is_answered = |ends: &mut Ends, turn| {
        ends.answers();
        ends.receiver.handle_packet(&poll(turn), ends.now);
        !ends.answers().is_empty()
    };
    assert!(is_answered(&mut ends, TurnNumber::default()));
    for packet in ends.burst() {
        ends.receiver.handle_packet(&packet, ends.now);
    }
    let turn = TurnNumber::default().next(Version::Two);
    assert_eq!([(); 2].map(|()| is_answered(&mut ends, turn)), [true, false]);
}
