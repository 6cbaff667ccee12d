//! `kissferry frame`, compressed frames in the monitor, and the example that sends a file.

#[path = "../../../examples/send_file.rs"]
#[expect(dead_code, reason = "its `main` only passes the arguments on")]
mod example;

use crate::support::*;
use kissferry::{Frame, KissFrame};
use std::{
    io::{Read, Write},
    net::TcpListener,
    thread,
    time::Duration,
};

#[test]
fn it_sends_its_argument() {
    let hub = Hub::default();
    let tnc = hub.tnc();
    let text = "N0CALL>APZ001,WIDE1-1:Hello<0xc0>";
    kissferry(&format!("frame --port={} {text}", tnc.port())).run().expect(0);
    hub.wait_for_frames(1);
    let envelope = "N0CALL>APZ001,WIDE1-1".parse().unwrap();
    assert_eq!(hub.frames(), [Frame::new(envelope, &b"Hello\xc0"[..])]);
}

#[test]
fn it_sends_every_good_line_and_names_the_bad_ones() {
    let hub = Hub::default();
    let tnc = hub.tnc();
    let good: Vec<_> = (0..600).map(|number| format!("N0CALL>CQ:{number} ")).collect();
    let input = format!("\u{feff}oops\r\n\r\nA>B:{}\r\n{}", "x".repeat(2032), good.join("\r\n"));
    let exit = kissferry(&format!("frame --port={}", tnc.port())).input(input).run();
    exit.expect(1).says("line 1: there is no ':'").says("line 3: the frame has 2048 bytes");
    hub.wait_for_frames(good.len());
    assert_eq!(hub.frames().iter().map(Frame::to_string).collect::<Vec<_>>(), good);
}

#[test]
fn a_slow_tnc_that_hears_traffic_gets_the_whole_of_a_long_batch() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let line = format!("N0CALL>CQ:{}", "x".repeat(2000));
    let wire = [&b"\xc0\x00"[..], &line.parse::<Frame>().unwrap().to_bytes(), b"\xc0"].concat();
    let program =
        kissferry(&format!("frame --port={port}")).input(format!("{line}\n").repeat(300)).start();
    let mut tnc = listener.accept().unwrap().0;
    tnc.set_read_timeout(Some(DEADLINE)).unwrap();
    thread::sleep(Duration::from_millis(1500));
    // Had the program left, this would reset the connection and discard what the system holds.
    tnc.write_all(&wire).unwrap();
    let mut taken = Vec::new();
    tnc.read_to_end(&mut taken).unwrap();
    drop(tnc);
    program.wait().expect(0);
    assert!(taken == wire.repeat(300), "got {} bytes", taken.len());
}

#[test]
fn a_dry_run_prints_and_needs_no_tnc() {
    let mut tnc = Hub::default().tnc();
    tnc.switch_off();
    let frame = |arguments| kissferry(&format!("frame --port={} {arguments}", tnc.port())).run();
    let dry = kissferry("frame --dry-run n0call>cq:hi")
        .env("KISSFERRY_PORT", tnc.port().to_string())
        .run();
    assert_eq!(dry.expect(0).stdout, b"N0CALL>CQ:hi\n");
    kissferry("frame --dry-run").run().expect(1).says("no frame was given");
    frame("--dry-run N0CALL>CQ:hi").expect(2).says("--dry-run uses no TNC, so --port");
    frame("N0CALL>CQ:hi").expect(3);
    frame("N0CALL-16>CQ:hi").expect(2).says("from 0 to 15");
}

#[test]
fn the_monitor_unpacks_payloads() {
    let hub = Hub::default();
    let tnc = hub.tnc();
    let monitor = kissferry(&format!("monitor --port={}", tnc.port())).start();
    tnc.wait_for_connections(1);
    let mut frame = Frame::new("N0CALL>W1AW".parse().unwrap(), "Hello\r".repeat(20)).compress();
    hub.inject(KissFrame::data(0, frame.to_bytes()));
    frame.info = r#"":base64:!""#.into();
    hub.inject(KissFrame::data(0, frame.to_bytes()));
    let printed = || String::from_utf8(monitor.stdout()).unwrap();
    wait_until("two lines", || printed().matches('\n').count() >= 2);
    assert_eq!(
        printed().lines().collect::<Vec<_>>(),
        [
            &format!("N0CALL>W1AW:[brotli] {}", "Hello<0x0d>".repeat(20)),
            r#"N0CALL>W1AW:[the compressed payload is damaged] ":base64:!""#,
        ]
    );
}

#[test]
fn the_example_delivers_a_file() {
    let hub = Hub::default();
    let (near, far, directory) = (hub.tnc(), hub.tnc(), tempfile::tempdir().unwrap());
    let receive = format!("receive --my-callsign={RECEIVER} --port={}", far.port());
    let _receiver = kissferry(&receive).current_dir(&directory).start();
    far.wait_for_connections(1);

    let (outbox, content) = (tempfile::tempdir().unwrap(), random_bytes(500, 1));
    let path = outbox.path().join("photo.jpg");
    std::fs::write(&path, &content).unwrap();
    let port = near.port().to_string();
    let arguments =
        ["127.0.0.1", &port, SENDER, RECEIVER, path.to_str().unwrap()].map(String::from);
    let sent = tokio::runtime::Runtime::new().unwrap().block_on(example::send_file(&arguments));
    assert_eq!(sent.unwrap(), 500);
    assert_eq!(std::fs::read(directory.path().join("photo.jpg")).unwrap(), content);
}

#[test]
fn the_pid_can_be_set_and_the_text_compressed() {
    let (hub, text) = (Hub::default(), "Hello".repeat(30));
    let tnc = hub.tnc();
    let send =
        |flags| kissferry(&format!("frame --port={} {flags} N0CALL>CQ:{text}", tnc.port())).run();
    send("--pid=0xCF --compress").expect(2).says("only with the PID 0xF0");
    for (flags, count) in [("--pid=0xCF", 1), ("--compress", 2)] {
        send(flags).expect(0);
        hub.wait_for_frames(count);
    }
    let frames = hub.frames();
    assert!(frames[0].pid == 0xCF && frames[1].is_compressed());
    assert_eq!(frames[1].decompress().unwrap().info, text);
}
