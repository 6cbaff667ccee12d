//! `kissferry ping`, and what the programs say when no answer comes.

use crate::support::*;
use std::process::Command;

fn ping(tnc: &Tnc, arguments: &str) -> Command {
    kissferry(&format!("ping --my-callsign=N0CALL --port={} {arguments}", tnc.port()))
}

fn report(exit: &Exit) -> &str {
    str::from_utf8(&exit.stdout).unwrap()
}

#[test]
fn a_ping_finds_a_receiver_and_leaves_it_waiting_for_its_file() {
    let bench = Bench::default();
    let receiver = bench.listen("--one-file");
    let exit = ping(&bench.near, RECEIVER).run();
    let report = report(exit.expect(0));
    assert!(report.contains("W1AW is a kissferry receiver that speaks fast version 2"), "{report}");
    assert!(report.contains("Loss: 0%, with 4 of 4 answered"), "{report}");
    bench.deliver("a", "abc", "");
    receiver.wait().expect(0);
}

#[test]
fn a_ping_finds_a_file_server() {
    let site = Site::default();
    let _server = site.serve_all("");
    let exit = ping(&site.near, &format!("--count=1 {SERVER}")).run();
    assert!(report(exit.expect(0)).contains("W1AW-1 is a kissferry file server"));
}

#[test]
fn a_ping_finds_a_classic_receiver_by_its_acknowledgement() {
    let bench = Bench::default();
    let pinging = ping(&bench.near, "--count=1 W1AW").start();
    let header =
        || bench.hub.frames().into_iter().find(|frame| frame.info.get(2..7) == Some(b":0001"));
    wait_until("a header", || header().is_some());
    let id = String::from_utf8(header().unwrap().info[..2].to_vec()).unwrap();
    bench.hub.inject(ui(RECEIVER, SENDER, &format!("{id}:ACK:0001")));
    assert!(report(pinging.wait().expect(0)).contains("speaks the classic protocol"));
}

#[test]
fn each_unanswered_try_is_reported_with_what_has_been_heard() {
    let bench = Bench::default();
    bench.outbox.write("a", "abc");
    let sender = bench.sender("--timeout-seconds=1 --timeout-retries=20 a").start();
    sender.wait_for("no answer from W1AW to try 1: nothing at all is heard");
    bench.hub.inject(ui("W1AW-7", "BEACON", "hello"));
    sender.wait_for("W1AW-7 is heard, but not W1AW; check the SSID");
}

#[test]
fn a_receiver_says_which_of_its_settings_ignores_a_call() {
    for (listening, sending, reason) in [
        ("--my-callsign=W1AW-7", "", "it is for W1AW, and this station is W1AW-7"),
        ("--callsigns=K1ABC", "", "see --callsigns"),
        ("--protocol=classic", "--protocol=fast", "--protocol is classic"),
        ("--one-file --fileid=Zz", "--fileid=Aa", "its ID is Aa, and --fileid is Zz"),
        ("", "--broadcast", "--accept-broadcast"),
    ] {
        let bench = Bench::default();
        bench.outbox.write("a", "abc");
        let receiver = bench.listen(listening);
        let _sender = bench.sender(sending).arg("a").start();
        assert!(receiver.wait_for(reason).contains("ignoring"));
    }
}
