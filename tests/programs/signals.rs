//! Ctrl-C, and a service manager's request to stop.

use crate::support::*;
use nix::sys::signal::{SIGINT, SIGTERM};

/// A receiver and a sender, stuck in the middle of a file.
fn in_mid_transfer(bench: &Bench, receiver_flags: &str) -> (Program, Program) {
    let receiver = bench.listen(receiver_flags);
    bench.outbox.write("a", random_bytes(20_000, 1));
    bench.hub.carry_only({
        let mut long_frames = 0..10;
        move |frame| frame.payload().len() < 200 || long_frames.next().is_some()
    });
    let sender = bench.sender("a").start();
    bench.hub.wait_for_frames(14);
    (receiver, sender)
}

#[test]
fn an_interrupted_sender_tells_the_receiver() {
    let bench = Bench::default();
    let (receiver, sender) = in_mid_transfer(&bench, "");
    sender.interrupt().expect(130).says("interrupted");
    receiver.wait_for("the other station says");
    assert_eq!(bench.inbox.names(), [""; 0]);
}

#[test]
fn an_interrupted_receiver_tells_the_sender_and_saves_nothing() {
    let bench = Bench::default();
    let (receiver, sender) = in_mid_transfer(&bench, "--one-file");
    receiver.interrupt().expect(130);
    sender.wait().expect(1).says("the other station says");
    assert_eq!(bench.inbox.names(), [""; 0]);
}

#[test]
fn a_service_stops_with_success_with_or_without_its_tnc() {
    let mut bench = Bench::default();
    bench.near.switch_off();
    for signal in [SIGINT, SIGTERM] {
        let watcher = bench.sender("--file-directory=.").start();
        watcher.wait_for("watching");
        for service in [watcher, bench.listen("")] {
            service.signal(signal);
            service.wait().expect(0);
        }
    }
}

#[test]
fn waiting_for_standard_input_can_be_interrupted() {
    let bench = Bench::default();
    let (input, _held_open) = std::io::pipe().unwrap();
    let sender = bench.sender("--stdin --file-name=a").stdin(input).start();
    sender.wait_for("sending a");
    sender.interrupt().expect(130);
}
