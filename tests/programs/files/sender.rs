//! The sender's flags, as the classic manual has them and as people type them.

use crate::support::*;
use kissferry::{Envelope, Frame, KissFrame};

#[test]
fn the_manuals_examples_deliver() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    let names = ["file1.txt", "file2.txt", "image.jpg", "mydata.bin"];
    names.iter().for_each(|name| bench.outbox.write(name, name.repeat(300)));
    for example in [
        "--file=file1.txt,file2.txt",
        "--file=image.jpg --window-size=6 --no-compress",
        "--stdin --file-name=mydata.bin",
    ] {
        let mut sender = bench.sender(&format!("--connection=tcp --host=127.0.0.1 {example}"));
        let exit = sender.input("mydata.bin".repeat(300)).run();
        assert_eq!(exit.expect(0).says("sent ").stdout, b"", "standard output is for data");
    }
    assert_eq!(bench.inbox.names(), names);
    names.iter().for_each(|name| bench.inbox.expect(name, name.repeat(300)));
}

#[test]
fn contradictions_are_refused_before_the_tnc_is_touched() {
    let bench = Bench::default();
    for (arguments, complaint) in [
        ("", "nothing to send"),
        ("--file=a --file-directory=.", "exclude each other"),
        ("--file=a --stdin --file-name=b", "exclude each other"),
        ("--file-directory=. --stdin --file-name=b", "exclude each other"),
        ("a --file-directory=.", "exclude each other"),
        ("--stdin", "--stdin needs --file-name"),
        ("a --file-name=b", "only with --stdin"),
        ("--file-directory=. --fileid=Ab", "only with --file or --stdin"),
        ("a --file-directory-existing", "only with --file-directory"),
        ("a --file-directory-retries=1", "only with --file-directory"),
        ("a --fileid=Abc", "--fileid"),
        ("a --fileid=A!", "--fileid"),
        ("a --window-size=3", "auto, 1, 2, 4, 6, 8, 10"),
        ("a --connection=udp", "tcp, serial"),
        ("a --connection=serial", "needs --serial-port"),
        ("a --connection=tcp --serial-port=tnc", "does not go with --connection=tcp"),
        ("a --kiss-port=16", "--kiss-port"),
        ("a --via=A,B,C,D,E,F,G,H,I", "--via"),
        ("a --timeout-seconds=0", "--timeout-seconds"),
        ("a --my-callsign=N0CALL-16", "--my-callsign"),
        ("a --my-callsign=w1aw-0", "the same callsign"),
        ("a -frobnicate", "--frobnicate"),
    ] {
        bench.sender(arguments).run().expect(2).says(complaint);
    }
    let anonymous = format!("send a --port={}", bench.near.port());
    kissferry(&anonymous).run().expect(2).says("--my-callsign");
    kissferry(&format!("{anonymous} --my-callsign=N0CALL"))
        .run()
        .expect(2)
        .says("--receiver-callsign");
    assert_eq!(bench.near.connections(), 0);
}

#[test]
fn the_defaults_are_the_manuals() {
    let help = Bench::default().sender("--help").run();
    let help = String::from_utf8_lossy(&help.expect(0).stdout).into_owned();
    let help = help.split_whitespace().collect::<Vec<_>>().join(" ");
    for (flag, default) in [
        ("--window-size <", "auto"),
        ("--host <", "127.0.0.1"),
        ("--port <", "9001"),
        ("--baud <", "115200"),
        ("--file-directory-retries <", "0"),
        ("--timeout-seconds <", "10"),
        ("--timeout-retries <", "5"),
    ] {
        let (_, entry) = help.split_once(flag).unwrap();
        let (_, value) = entry.split_once("[default: ").unwrap();
        assert_eq!(value.split(']').next(), Some(default), "{flag}");
    }
}

#[test]
fn flags_shape_what_a_classic_receiver_hears() {
    let bench = Bench::default();
    bench.outbox.write("f", "a".repeat(1680));
    let _sender = bench
        .sender(
            "f --fileid=Ab --no-compress --base64 --window-size=6 --bitrate=9600 \
         --timeout-seconds=7 --timeout-retries=2",
        )
        .start();
    let heard = |start: &str| {
        bench.hub.frames().iter().any(|frame| frame.info.starts_with(start.as_bytes()))
    };
    wait_until("the header", || heard("Ab:00010001/000A:7|2|f|1680|1680|"));
    let envelope = Envelope::new(RECEIVER.parse().unwrap(), SENDER.parse().unwrap());
    bench.hub.inject(KissFrame::data(0, Frame::new(envelope, "Ab:ACK:0001").to_bytes()));
    wait_until("the sixth packet to end the burst", || heard("Ab:00070007:YWFh"));
}

#[test]
fn the_classic_servers_command_lines_work() {
    let bench = Bench::default();
    let receiver = bench.listen(
        "-connection=tcp -host=localhost -my-callsign=w1aw-0 -callsigns=n0call -fileid=7f \
         -one-file -one-file-header-timeout=30 -stdout=true -replace=false",
    );
    let mut sender = bench.sender(
        "-connection tcp -host=localhost -my-callsign n0call -stdin=true -file-name=docs/a.txt \
         -fileid=7f -timeout-seconds=5 -timeout-retries=3 -debug=false",
    );
    assert!(!sender.input("hello").run().expect(0).log.contains("DEBUG"));
    assert_eq!(receiver.wait().expect(0).stdout, b"hello");
    assert_eq!(bench.inbox.names(), [""; 0]);
}

#[test]
fn variables_stand_in_for_flags_and_yield_to_them() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    let mut sender = kissferry(&format!("send --file-name=flag --port={}", bench.near.port()));
    sender.envs([
        ("KISSFERRY_MY_CALLSIGN", "K1ABC"),
        ("KISSFERRY_RECEIVER_CALLSIGN", RECEIVER),
        ("KISSFERRY_STDIN", "true"),
        ("KISSFERRY_DEBUG", "1"),
        ("KISSFERRY_FILE_NAME", "variable"),
    ]);
    sender.input("hello").run().expect(0).says("DEBUG heard W1AW>K1ABC");
    bench.inbox.expect("flag", "hello");
}

#[test]
fn a_long_callsign_is_cut_with_one_warning() {
    let bench = Bench::default();
    let receiver = bench.listen("--my-callsign=SERVER1 --one-file");
    bench.outbox.write("a", "one");
    let sender = bench.sender("--receiver-callsign=server1 a").run();
    for exit in [sender, receiver.wait()] {
        exit.expect(0).says("on the air it is SERVER\n");
        assert_eq!(exit.log.matches("is longer than").count(), 1, "{}", exit.log);
    }
    assert_eq!(bench.hub.frames()[0].envelope.destination.to_string(), "SERVER");
}

#[cfg(unix)]
#[test]
fn names_arrive_intact_or_changed_as_stated() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    let names = ["-dash", "12:30.log", "Smith, J.txt", "a|b.txt", "résumé año.txt"];
    names.iter().for_each(|name| bench.outbox.write(name, name));
    bench.sender("--").args(names).run().expect(0).says("sending it as a_b.txt");
    names.iter().for_each(|name| bench.inbox.expect(&name.replace('|', "_"), name));
}

#[test]
fn a_failed_file_does_not_stop_the_list() {
    let bench = Bench::default();
    let _receiver = bench.listen("--max-file-size=1k");
    bench.outbox.write("first", "one");
    bench.outbox.write("large", [0; 1025]);
    bench.outbox.write("last", "");
    (bench.sender("--file=first,missing,large,last").run().expect(1))
        .says("cannot read \"missing\"")
        .says("over the limit of 1024 bytes")
        .says("2 of 4 files were not delivered");
    assert_eq!(bench.inbox.names(), ["first", "last"]);
}

#[test]
fn silence_is_a_failure() {
    let bench = Bench::default();
    bench.outbox.write("a", "one");
    let exit = bench.sender("a --timeout-seconds=1 --timeout-retries=0").run();
    exit.expect(1).says("no answer from W1AW");
}
