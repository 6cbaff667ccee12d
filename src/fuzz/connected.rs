//! Two AX.25 link layers, on a channel that loses, delays and forges frames.

use super::{callsign, input::Input};
use crate::{
    codec::ax25::{Envelope, Role},
    protocol::{
        Tick,
        connected::{Machine, Options, State, Version},
        transmitter::{Grant, SpeedModel, USUAL_KEYUP},
    },
};
use bytes::Bytes;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// More timers than a link needs to give up on a silent channel.
const MOST_TIMERS: usize = 2000;
/// A window of data, and a report on each frame of the other's.
const LONGEST_BURST: usize = 130;

struct End {
    machine: Machine,
    /// Frames on their way to the other end.
    sent: VecDeque<Bytes>,
    written: usize,
    read: usize,
}

/// The byte at this place of either stream.
fn content(at: usize) -> u8 {
    (at % 251) as u8
}

/// The link layer of connected mode. Unless a frame is forged, what is read is what was written.
pub fn connected(bytes: &[u8]) {
    let (input, mut now) = (&mut Input(bytes), Instant::now());
    let mut ends = [("N0CALL", "W1AW"), ("W1AW", "N0CALL")].map(|(from, to)| {
        let envelope = Envelope::new(callsign(from), callsign(to));
        let machine = Machine::call(envelope, options(input), 1200, now);
        End { machine, sent: VecDeque::new(), written: 0, read: 0 }
    });
    if input.flag() {
        ends[0].transmit(now);
        let call = ends[0].sent.pop_front().expect("a call");
        let (envelope, body) = Envelope::parse(&call).expect("our own frame");
        let version = Version::of_call(envelope.role, body).expect("a call");
        let options = Options { version, ..options(input) };
        ends[1].machine =
            Machine::answer(ends[1].machine.envelope().clone(), options, version, 0, now);
    }
    let mut honest = true;
    while !input.is_empty() {
        ends.iter_mut().for_each(|end| end.transmit(now));
        let choice = input.byte();
        let [first, second] = &mut ends;
        let (here, there) = if choice < 128 { (first, second) } else { (second, first) };
        match choice % 16 {
            0 | 1 => here.await_timer(&mut now, choice % 16 == 1),
            2 => now += input.pause(),
            3 => drop(there.sent.pop_front()),
            4 => {
                let data: Vec<_> =
                    (here.written..).take(input.number().into()).map(content).collect();
                here.written += here.machine.write(&data);
            }
            5 => {
                let mut buffer = vec![0; input.number().into()];
                let len = here.machine.read(&mut buffer, now);
                let expected = (here.read..there.written).take(len).map(content);
                assert!(!honest || expected.eq(buffer[..len].iter().copied()));
                here.read += len;
            }
            6 => {
                let role = input.pick(&[Role::Command, Role::Response, Role::BothClear]);
                here.machine.handle_frame(role, &input.bytes().to_vec().into(), now);
                honest = false;
            }
            7 if choice & 0x70 == 0 => here.machine.abort(now),
            7 if choice & 0x70 == 0x10 => here.machine.close(),
            pace => {
                let Some(frame) = there.sent.pop_front() else { continue };
                now += Duration::from_millis(u64::from(pace - 7).pow(2) * 30);
                let (envelope, body) = Envelope::parse(&frame).expect("our own frame");
                here.machine.handle_frame(envelope.role, &frame.slice_ref(body), now);
            }
        }
    }
    for mut end in ends {
        end.machine.close();
        let closed = (0..MOST_TIMERS).any(|_| {
            end.transmit(now);
            end.await_timer(&mut now, false);
            matches!(end.machine.state(), State::Closed(_))
        });
        assert!(closed, "the link outlives a silent peer: {:?}", end.machine);
    }
}

fn options(input: &mut Input) -> Options {
    Options {
        version: input.pick(&[Version::V2_2, Version::V2_0, Version::V1_0]),
        retries: input.pick(&[10, 1, 3]),
        window: input.pick(&[4, 1, 7, 63, 0, 255]),
        paclen: input.pick(&[128, 1, 256, 2048, 0]),
        ..Options::default()
    }
}

impl End {
    fn transmit(&mut self, now: Instant) {
        let grant = Grant::whole(SpeedModel::new(Some(9600), now), USUAL_KEYUP);
        let frames = self.machine.transmit_freely(&grant, now);
        assert!(frames.len() <= LONGEST_BURST);
        self.sent.extend(frames);
        assert!(self.machine.pending() <= self.written);
    }

    fn await_timer(&mut self, now: &mut Instant, crowded: bool) {
        let Some(at) = self.machine.poll_timeout() else { return };
        *now = at.max(*now);
        self.machine.handle_timeout(Tick {
            now: *now,
            traffic: crowded.then_some(*now),
            in_burst: crowded,
            ..Tick::quiet(*now)
        });
    }
}
