//! The way to the TNC, and what else is on it.

use crate::support::*;
use kissferry::{Envelope, Frame, KissFrame};

#[test]
fn a_one_shot_program_fails_at_once_without_its_tnc() {
    let mut bench = Bench::default();
    bench.near.switch_off();
    bench.far.switch_off();
    for (mut program, tnc) in
        [(bench.sender("a"), &bench.near), (bench.receiver("--one-file"), &bench.far)]
    {
        let address = format!("127.0.0.1:{}", tnc.port());
        program.run().expect(3).says(&address).says("Direwolf listens on port 8001");
    }
    bench
        .sender("a --connection=serial --serial-port=./absent")
        .run()
        .expect(3)
        .says("./absent")
        .says("plugged in");
}

#[test]
fn a_service_waits_for_its_tnc() {
    let mut bench = Bench::default();
    bench.near.switch_off();
    bench.far.switch_off();
    bench.outbox.write("a", "one");
    let receiver = bench.receiver("").start();
    let watcher = bench.sender("--file-directory=. --file-directory-existing").start();
    for (service, tnc) in [(&receiver, &mut bench.far), (&watcher, &mut bench.near)] {
        service.wait_for("Waiting for it");
        tnc.switch_on();
        service.wait_for("connected to the TNC");
    }
    bench.inbox.wait_for("a", "one");
}

#[test]
fn a_transfer_lives_through_a_restart_of_both_tncs() {
    let (mut bench, content) = (Bench::default(), random_bytes(20_000, 1));
    let receiver = bench.listen("");
    bench.outbox.write("a", &content);
    bench.hub.fade_after(20);
    let sender = bench.sender("a").start();
    bench.hub.wait_for_frames(21);
    for (program, tnc) in [(&receiver, &mut bench.far), (&sender, &mut bench.near)] {
        tnc.switch_off();
        program.wait_for("lost the TNC");
        tnc.switch_on();
    }
    bench.hub.carry_only(|_| true);
    sender.wait().expect(0);
    bench.inbox.expect("a", content);
}

#[test]
fn a_silent_connection_is_renewed_quietly() {
    let bench = Bench::default();
    let receiver = bench.listen("--tcp-read-deadline=0.1");
    bench.far.wait_for_connections(3);
    assert_eq!(receiver.log().lines().count(), 1, "{}", receiver.log());
}

#[test]
fn only_data_is_sent_and_only_on_the_chosen_port() {
    let bench = Bench::default();
    let _on_another_port = bench.listen("--save-directory=port0");
    let _receiver = bench.listen("--kiss-port=12");
    bench.deliver("a", "one", "--kiss-port=12");
    bench.inbox.expect("a", "one");
    assert!(!bench.inbox.join("port0/a").exists());
    assert!(bench.hub.kiss_frames().iter().all(|frame| (frame.port(), frame.command()) == (12, 0)));
}

#[test]
fn replies_take_the_path_back() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    bench.deliver("a", "one", "--via=relay1,RELAY2-3");
    let mut paths: Vec<_> = (bench.hub.frames().iter())
        .map(|frame| format!("{} via {}", frame.envelope.source, frame.envelope.via))
        .collect();
    paths.sort();
    paths.dedup();
    assert_eq!(paths, ["N0CALL via RELAY1,RELAY2-3", "W1AW via RELAY2-3,RELAY1"]);
}

#[test]
fn other_traffic_leaves_no_trace_in_the_log() {
    let bench = Bench::default();
    let receiver = bench.listen("--one-file");
    let ui = |to: &str, info: &'static str| {
        Frame::new(Envelope::new("K1ABC".parse().unwrap(), to.parse().unwrap()), info).to_bytes()
    };
    let header = "Ab:00010001/0000:2|5|empty|0|0|d41d8cd98f00b204e9800998ecf8427e|Ab|0|0|1";
    let addresses = ui(RECEIVER, "").slice(..14);
    for frame in [
        KissFrame::data(0, ui("APRS", "!4903.50N/07201.75W-Home")),
        KissFrame::data(0, ui(RECEIVER, ":W1AW     :hello{1")),
        KissFrame::data(0, ui("K2DEF", header)),
        // Connected mode: a request to connect, then an I frame.
        KissFrame::data(0, [&addresses[..], b"\x3f"].concat()),
        KissFrame::data(0, [&addresses[..], b"\x00\xf0", header.as_bytes()].concat()),
        KissFrame::data(1, ui("K2DEF", header)),
        KissFrame::data(0, "noise"),
        KissFrame::new(0, 6, "TXBUF:0"),
    ] {
        bench.hub.inject(frame);
    }
    bench.deliver("a", "one", "");
    let log = receiver.wait().expect(0).log.clone();
    let ours = |line: &str| line.contains("listening as") || line.contains(" a from N0CALL");
    assert!(log.lines().all(ours), "{log}");
    assert!(
        bench.hub.frames().iter().all(|frame| frame.envelope.destination.to_string() != "K1ABC")
    );
}

#[test]
fn air_time_flags_are_refused_where_they_cannot_act() {
    let bench = Bench::default();
    for (arguments, why) in [
        ("monitor --duty-cycle=25%", "monitor transmits nothing, so --duty-cycle"),
        ("tnc --tx-delay=100 --bitrate=1200", "tnc transmits nothing, so --bitrate"),
        ("monitor --max-keyup=10", "monitor transmits nothing, so --max-keyup"),
        ("frame --max-keyup=10 A>B:x", "needs --bitrate"),
        ("aprs send --to=tnc --max-keyup=10 A>B:x", "needs --bitrate"),
        ("passthrough --passthrough-port=0 --max-keyup=10", "needs --bitrate"),
        ("frame --duty-cycle=25 A>B:x", "percent sign"),
        ("frame --duty-cycle=25% --bitrate=49 A>B:x", "--bitrate"),
    ] {
        kissferry(&format!("{arguments} --port={}", bench.near.port())).run().expect(2).says(why);
    }
}

#[test]
fn air_time_from_a_variable_acts_only_where_it_can() {
    let bench = Bench::default();
    for (arguments, assumes) in [("tnc --tx-delay=100", false), ("frame A>B:x", true)] {
        let mut program = kissferry(&format!("{arguments} --port={}", bench.near.port()));
        let log = program.env("KISSFERRY_DUTY_CYCLE", "25%").run().expect(0).log.clone();
        assert_eq!(log.contains("assumes 1200 bit/s"), assumes, "{log}");
    }
}

#[cfg(unix)]
#[test]
fn a_one_shot_program_waits_for_a_frame_that_is_held_back() {
    let bench = Bench::default();
    // At 50 bit/s the first frame spends the budget of many minutes.
    let flags = format!("--port={} --bitrate=50 --duty-cycle=1%", bench.near.port());
    let line = format!("A>B:{}\n", "x".repeat(100));
    let program = kissferry(&format!("frame {flags}")).input(line.repeat(2)).start();
    bench.hub.wait_for_frames(1);
    program.interrupt().expect(130);
    assert_eq!(bench.hub.frames().len(), 1);
}

#[test]
fn a_sender_says_when_answers_contradict_its_bit_rate() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    bench.outbox.write("a", "x");
    bench.sender("a --bitrate=1200").run().expect(0).says("correct --bitrate");
}

#[cfg(target_os = "linux")]
mod serial {
    use super::*;

    const FLAGS: &str = "--connection=serial --serial-port=./tty --baud=115200";

    #[test]
    fn the_manuals_example_delivers() {
        let (bench, content) = (Bench::default(), random_bytes(5000, 1));
        let _receiver = bench.listen("");
        let _cable = SerialCable::plug(&bench.near, &bench.outbox.join("tty"));
        bench.outbox.write("document.pdf", &content);
        bench.sender(&format!("{FLAGS} --file=document.pdf --base64")).run().expect(0);
        bench.inbox.expect("document.pdf", content);
    }

    #[test]
    fn a_transfer_lives_through_unplugging() {
        let (bench, content) = (Bench::default(), random_bytes(20_000, 1));
        let _receiver = bench.listen("");
        let device = bench.outbox.join("tty");
        let cable = SerialCable::plug(&bench.near, &device);
        bench.outbox.write("a", &content);
        bench.hub.fade_after(20);
        let sender = bench.sender(FLAGS).arg("a").start();
        bench.hub.wait_for_frames(21);

        drop(cable);
        sender.wait_for("lost the TNC");
        bench.hub.carry_only(|_| true);
        let _cable = SerialCable::plug(&bench.near, &device);
        sender.wait().expect(0).says("connected to the TNC");
        bench.inbox.expect("a", content);
    }
}
