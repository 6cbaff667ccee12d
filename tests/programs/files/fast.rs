//! The fast protocol's flags, and resuming after a program is killed.

use crate::support::*;
use std::fs;

fn partial_files(bench: &Bench) -> usize {
    let names = fs::read_dir(&*bench.inbox).unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().ends_with(".part")).count()
}

#[test]
fn contradictions_are_refused() {
    let bench = Bench::default();
    for (arguments, complaint) in [
        ("--protocol=quick", "auto, classic, fast"),
        ("--protocol=fast --base64", "--base64 means the classic protocol"),
        ("--broadcast --base64", "do not go with --broadcast"),
        ("--broadcast --protocol=classic", "do not go with --broadcast"),
        ("--redundancy=2", "only with --broadcast"),
        ("--broadcast --redundancy=11", "from 1 to 10"),
        ("--paclen=2000", "64..=1024"),
        ("--max-keyup=0", "from 1 up"),
    ] {
        bench.sender(arguments).arg("a").run().expect(2).says(complaint);
    }
    bench
        .receiver("--accept-broadcast --protocol=classic")
        .run()
        .expect(2)
        .says("--accept-broadcast");
}

#[test]
fn both_ends_are_killed_and_the_transfer_goes_on() {
    let (bench, content) = (Bench::default(), random_bytes(300_000, 1));
    bench.outbox.write("big", &content);
    bench.hub.fade_after(700);
    let programs = (bench.listen(""), bench.sender("--debug big").start());
    programs.1.wait_for("poll");
    drop(programs);
    assert_eq!(partial_files(&bench), 1);

    bench.hub.fade_after(700);
    let _receiver = bench.listen("");
    bench.sender("big").run().expect(0).says("resumed after 1");
    bench.inbox.expect("big", &content);
    assert_eq!(partial_files(&bench), 0);
    bench.sender("big").run().expect(0).says("had arrived before");
}

#[test]
fn a_file_past_the_classic_limit_needs_the_fast_protocol() {
    let (bench, content) = (Bench::default(), random_bytes(15_000_000, 1));
    let _receiver = bench.listen("");
    bench.outbox.write("huge", &content);
    bench.sender("--protocol=classic huge").run().expect(1).says("use the fast protocol");
    bench.sender("--paclen=1024 huge").start().wait_within(DEADLINE * 4).expect(0);
    bench.inbox.expect("huge", content);
}

#[test]
fn a_broadcast_needs_no_receiver_callsign() {
    let (bench, content) = (Bench::default(), random_bytes(3000, 1));
    let receiver = bench.listen("--accept-broadcast --one-file");
    bench.outbox.write("news", &content);
    let mut sender = kissferry("send --my-callsign=N0CALL --broadcast --bitrate=1000000");
    sender
        .arg(format!("--port={}", bench.near.port()))
        .arg(bench.outbox.join("news"))
        .run()
        .expect(0);
    receiver.wait().expect(0);
    bench.inbox.expect("news", content);
}
