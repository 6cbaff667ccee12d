//! Each end of a classic transfer, given packets by the test.

use super::*;
use crate::{
    codec::files::{classic::Body, framing::Framing, packet::Packet},
    protocol::{
        Failure, Receiving, Sending, Stage, Transmit,
        testing::{grant, header, offered, round_trip, speed, terms, tick},
        transmitter::{Grant, Sent},
    },
};
use std::{
    iter,
    time::{Duration, Instant},
};

const SECOND: Duration = Duration::from_secs(1);
const CHUNK_LEN: usize = 227;

fn sender(last_seq: u16, now: Instant) -> Sender {
    let packets = Packets { last_seq, len: 239, window: None, stuffing: 1.0 };
    Sender::new(terms(), packets, round_trip(), &speed(now), now)
}

/// The numbers of the data packets that the sender has for its TNC.
fn chunks(sender: &mut Sender) -> Vec<u16> {
    let mut numbers = Vec::new();
    while let Some(Transmit::Chunk { seq, burst_end }) = sender.poll_transmit() {
        sender.handle_sent(&data(seq, burst_end), Sent::default());
        numbers.push(seq);
    }
    numbers
}

fn burst(sender: &mut Sender, now: Instant) -> Vec<u16> {
    sender.handle_turn(Grant { room: usize::MAX, ..grant(now) }, now);
    chunks(sender)
}

fn ack(seq: u16) -> Packet {
    Packet::Classic(terms().id, Body::Ack(seq))
}

fn data(seq: u16, burst_end: u16) -> Packet {
    Packet::Classic(terms().id, Body::Data { seq, burst_end, chunk: vec![0; CHUNK_LEN].into() })
}

/// One that has acknowledged the header of a file of so many full packets.
fn receiver(packets: u64, now: Instant) -> Receiver {
    let Packet::Classic(_, Body::Header(header)) =
        header(&offered(packets * CHUNK_LEN as u64).offer)
    else {
        unreachable!()
    };
    let mut receiver = Receiver::new(terms(), header, now);
    assert_eq!(receiver.poll_transmit(), Some(ack(1)));
    receiver
}

#[test]
fn the_window_grows_from_four_to_ten() {
    let now = Instant::now();
    let mut sender = sender(100, now);
    assert_eq!(burst(&mut sender, now), [2, 3, 4, 5]);
    sender.handle_packet(&ack(5), Framing::Plain, now + SECOND * 9);
    assert_eq!(burst(&mut sender, now + SECOND * 9), Vec::from_iter(6..=15));
}

#[test]
fn a_burst_is_cut_to_its_grant() {
    let now = Instant::now();
    let mut sender = sender(100, now);
    sender.handle_turn(Grant { room: 600, ..grant(now) }, now);
    assert_eq!(chunks(&mut sender), [2, 3]);
}

#[test]
fn a_gap_is_mended_with_the_missing_packet_and_the_last() {
    let now = Instant::now();
    let mut sender = sender(100, now);
    burst(&mut sender, now);
    sender.handle_packet(&ack(2), Framing::Plain, now + SECOND * 9);
    assert_eq!(burst(&mut sender, now + SECOND * 9), [3, 5]);
}

#[test]
fn an_overdue_answer_is_asked_for_with_the_last_packet() {
    let now = Instant::now();
    let mut sender = sender(100, now);
    burst(&mut sender, now);
    let overdue = sender.poll_timeout().unwrap();
    sender.handle_timeout(tick(overdue));
    assert_eq!((chunks(&mut sender), sender.poll_timeout()), (vec![], None));
    assert_eq!(burst(&mut sender, overdue), [5]);
}

#[test]
fn the_last_packet_cannot_be_acknowledged_before_it_was_sent() {
    let now = Instant::now();
    let mut sender = sender(5, now);
    sender.handle_packet(&ack(5), Framing::Plain, now);
    assert_eq!(sender.poll_outcome(), Some(Ok(ClassicEnding::EarlierTransfer)));
    let mut sender = self::sender(5, now);
    burst(&mut sender, now);
    sender.handle_packet(&ack(5), Framing::Plain, now + SECOND * 9);
    assert_eq!(sender.poll_outcome(), Some(Ok(ClassicEnding::Delivered)));
}

#[test]
fn a_receiver_keeps_what_follows_a_gap() {
    let now = Instant::now();
    let mut receiver = receiver(10, now);
    for (seq, seconds) in [(2, 2), (4, 6), (5, 8)] {
        receiver.handle_packet(&data(seq, 5), now + SECOND * seconds);
    }
    assert_eq!(receiver.poll_transmit(), Some(ack(2)));
    receiver.handle_packet(&data(3, 3), now + SECOND * 13);
    assert_eq!(receiver.poll_transmit(), Some(ack(5)));
    assert_eq!(iter::from_fn(|| receiver.poll_piece()).count(), 4);
}

#[test]
fn a_receiver_acknowledges_the_last_packet_only_once_the_file_is_saved() {
    let now = Instant::now();
    let mut receiver = receiver(1, now);
    receiver.handle_packet(&data(2, 2), now);
    assert_eq!((receiver.stage().clone(), receiver.poll_transmit()), (Stage::Complete, None));
    receiver.handle_saved(now);
    assert_eq!(receiver.poll_transmit(), Some(ack(2)));
}

#[test]
fn a_header_alone_earns_five_repeats() {
    let (mut receiver, mut repeats) = (receiver(10, Instant::now()), 0);
    while *receiver.stage() == Stage::Gathering {
        receiver.handle_timeout(tick(receiver.poll_timeout().unwrap()));
        repeats += receiver.poll_transmit().iter().count();
    }
    assert_eq!((receiver.stage().clone(), repeats), (Stage::Failed(Failure::Silence), 5));
}
