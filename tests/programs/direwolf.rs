//! The programs on real modems.

use crate::{modems::Modems, support::*};
use std::time::Duration;

#[test]
#[ignore = "needs Direwolf"]
fn a_file_crosses_two_modems() {
    let (modems, bench, content) =
        (Modems::start(9600, 0.0), Bench::default(), random_bytes(6000, 1));
    let receiver = bench.receiver(&format!("--one-file --port={}", modems[1].kiss_port)).start();
    modems[1].wait_for("Attached to KISS TCP client");
    bench.outbox.write("photo.jpg", &content);
    let sender = bench.sender(&format!("--port={} photo.jpg", modems[0].kiss_port)).start();

    sender.wait_within(Duration::from_secs(120)).expect(0);
    bench.inbox.expect("photo.jpg", content);
    receiver.wait().expect(0);
    modems[0].wait_for(&format!("{RECEIVER}>{SENDER}"));
}
