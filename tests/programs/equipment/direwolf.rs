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

#[test]
#[ignore = "needs Direwolf"]
fn a_server_is_used_through_two_modems() {
    let (modems, site) = (Modems::start(9600, 0.0), Site::default());
    let (down, up) = (random_bytes(2000, 1), random_bytes(2000, 2));
    site.remote.write("files/down", &down);
    site.local.write("up", &up);
    let flags = "--serve-directory=files --put-callsigns=N0CALL";
    let _server = site.server(&format!("{flags} --port={}", modems[1].kiss_port)).start();
    modems[0].wait_for(">KISS File Server W1AW-1");

    let mut client = site.client(&format!("--port={}", modems[0].kiss_port));
    let exit = client.input("LIST\nGET down\nPUT up").start().wait_within(Duration::from_secs(180));
    assert_eq!(exit.expect(0).listed(), ["down"]);
    site.local.expect("down", down);
    site.remote.expect("up", up);
}
