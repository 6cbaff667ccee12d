//! Ctrl-C, and a service manager's request to stop.

use crate::support::*;
use nix::sys::signal::{SIGHUP, SIGINT, SIGTERM};
use std::{io, time::Duration};

/// What every program promises.
const STOPS_WITHIN: Duration = Duration::from_secs(10);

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
    sender
        .interrupt()
        .expect(130)
        .says("interrupted")
        .says("running the transfer again resumes it");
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
    for signal in [SIGINT, SIGTERM, SIGHUP] {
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

#[test]
fn a_receiver_whose_output_no_one_reads_stops_in_good_order() {
    let (bench, (mut unread, output)) = (Bench::default(), io::pipe().unwrap());
    let receiver = bench.receiver("--stdout").start_into(output);
    receiver.wait_for("listening as");
    bench.far.wait_for_connections(1);
    bench.outbox.write("a", vec![b'a'; 1_000_000]);
    let sender = bench.sender("a").start();
    io::Read::read_exact(&mut unread, &mut [0]).unwrap();
    receiver.signal(SIGTERM);
    receiver.wait_within(STOPS_WITHIN).expect(0);
    assert!(!sender.log().contains("sent a"));
}

#[test]
fn a_program_whose_only_thread_is_blocked_is_stopped_by_force() {
    let (bench, (mut unread, output)) = (Bench::default(), io::pipe().unwrap());
    let monitor = kissferry(&format!("monitor --port={}", bench.far.port())).start_into(output);
    bench.far.wait_for_connections(1);
    // Each is shown as 6 kB, so the pipe is full before the monitor looks up from the first read.
    (0..400).for_each(|_| bench.hub.inject(ui("K1ABC", "TEST", &"\x01".repeat(1000))));
    io::Read::read_exact(&mut unread, &mut [0; 60_000]).unwrap();
    std::thread::sleep(Duration::from_millis(500));
    monitor.signal(SIGTERM);
    monitor.wait_within(STOPS_WITHIN).expect(130).says("stopping by force");
}

#[test]
fn a_hangup_takes_the_tnc_out_of_kiss_mode() {
    let bench = Bench::default();
    let receiver = bench.listen("--tnc=tnc2");
    receiver.signal(SIGHUP);
    receiver.wait().expect(0);
    wait_until("the command to leave", || {
        bench.hub.kiss_frames().iter().any(|frame| frame.port() == 15)
    });
}

#[test]
fn a_hangup_that_was_ignored_at_the_start_stays_so() {
    let bench = Bench::default();
    let (receiver, mut shell) = (bench.receiver(""), command("sh", "-c"));
    shell
        .arg(r#"trap '' HUP; exec "$0" "$@""#)
        .arg(receiver.get_program())
        .args(receiver.get_args());
    let receiver = shell.current_dir(&*bench.inbox).start();
    receiver.wait_for("listening as");
    bench.far.wait_for_connections(1);
    receiver.signal(SIGHUP);
    bench.deliver("a", "still here", "");
    bench.inbox.expect("a", "still here");
}

#[cfg(target_os = "linux")]
#[test]
fn a_serial_port_that_takes_no_byte_does_not_keep_a_program_alive() {
    use nix::sys::termios::{FlowArg, tcflow};
    let (directory, port) = (Directory::default(), nix::pty::openpty(None, None).unwrap());
    // A pseudo-terminal has no CTS line, and this stops its output in the same way.
    tcflow(&port.slave, FlowArg::TCOOFF).unwrap();
    let mut server = kissferry(
        "serve --my-callsign=W1AW --serve-directory=. --passthrough-port=0  --flow-control",
    );
    server.arg("--serial-port").arg(nix::unistd::ttyname(&port.slave).unwrap());
    let server = server.current_dir(&*directory).start();
    server.wait_for("serving as");
    server.signal(SIGTERM);
    server.wait_within(STOPS_WITHIN).expect(0);
}
