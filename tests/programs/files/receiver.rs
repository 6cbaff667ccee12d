//! The receiver's flags.

use crate::support::*;

#[test]
fn contradictions_are_refused_before_the_tnc_is_touched() {
    let bench = Bench::default();
    for (arguments, complaint) in [
        ("--fileid=Ab", "only with --one-file"),
        ("--one-file-header-timeout=5", "only with --one-file"),
        ("--execute=run.sh", "--execute needs --callsigns"),
        ("--execute=run.sh --callsigns=", "--execute needs --callsigns"),
        ("--execute-timeout=5", "only with --execute"),
        ("--execute=run.sh --callsigns=N0CALL --stdout", "exclude each other"),
        ("--stdout --replace", "--stdout saves nothing"),
        ("--stdout --save-directory=in", "--stdout saves nothing"),
        ("--stdout --sender-folders", "--stdout saves nothing"),
        ("--backup --replace", "give one of them"),
        ("--max-file-size=big", "write a size"),
        ("--callsigns=N0/*", "--callsigns"),
    ] {
        bench.receiver(arguments).run().expect(2).says(complaint);
    }
    assert_eq!(bench.far.connections(), 0);
}

#[test]
fn the_help_says_that_a_callsign_can_be_forged() {
    let help = Bench::default().receiver("-help").run();
    assert!(String::from_utf8_lossy(&help.expect(0).stdout).contains("forge"));
}

#[test]
fn a_name_in_use_is_numbered_unless_it_is_to_be_replaced() {
    for (flag, names) in [("", &["a.txt", "a_1.txt"][..]), ("--replace", &["a.txt"])] {
        let bench = Bench::default();
        bench.inbox.write("a.txt", "old");
        let _receiver = bench.listen(flag);
        bench.deliver("a.txt", "new", "");
        assert_eq!(bench.inbox.names(), names);
        names
            .iter()
            .rev()
            .zip(["new", "old"])
            .for_each(|(name, text)| bench.inbox.expect(name, text));
    }
}

#[test]
fn the_save_directory_is_made_and_never_left() {
    let bench = Bench::default();
    let _receiver = bench.listen("--save-directory=in/box");
    bench.sender("--stdin --file-name=../../out.txt").input("hello").run().expect(0);
    bench.inbox.expect("in/box/out.txt", "hello");
    assert_eq!(bench.inbox.names(), ["in"]);
}

#[test]
fn an_unusable_save_directory_fails_at_the_start() {
    let bench = Bench::default();
    bench.inbox.write("taken", "a file");
    bench.receiver("--save-directory=taken").run().expect(1).says("cannot save in taken");
}

#[test]
fn the_size_limit_is_exact() {
    let bench = Bench::default();
    let _receiver = bench.listen("--max-file-size=1000");
    bench.outbox.write("over", [0; 1001]);
    bench.sender("over").run().expect(1).says("over the limit of 1000 bytes");
    bench.deliver("at", [0; 1000], "");
    assert_eq!(bench.inbox.names(), ["at"]);
}

#[test]
fn only_listed_callsigns_are_answered() {
    let bench = Bench::default();
    let receiver = bench.listen("--callsigns=k?abc-*,G4XYZ");
    bench.outbox.write("stranger", "one");
    let _stranger = bench.sender("stranger").start();
    receiver.wait_for("ignoring calls from N0CALL: it is not an allowed callsign");
    bench.deliver("friend", "two", "--my-callsign=K1ABC-7");
    assert_eq!(bench.inbox.names(), ["friend"]);
}

#[test]
fn one_file_waits_for_its_id_and_then_exits() {
    let bench = Bench::default();
    let receiver = bench.listen("--one-file --fileid=Ab");
    bench.outbox.write("other", "one");
    let _other = bench.sender("other --fileid=ab").start();
    bench.hub.wait_for_frames(1);
    bench.deliver("wanted", "two", "--fileid=Ab");
    receiver.wait().expect(0).says("received wanted from N0CALL");
    assert_eq!(bench.inbox.names(), ["wanted"]);
}

#[test]
fn one_file_fails_without_a_header_or_with_a_refused_file() {
    let bench = Bench::default();
    let receiver = bench.listen("--one-file --max-file-size=1");
    bench.sender("--stdin --file-name=a").input("two").run().expect(1);
    receiver.wait().expect(1).says("over the limit");
    let exit = bench.receiver("--one-file --one-file-header-timeout=0.1").run();
    exit.expect(1).says("no transfer started within 0.1 seconds");
}

#[test]
fn standard_output_gets_the_files_and_nothing_else() {
    let (bench, content) = (Bench::default(), random_bytes(3000, 1));
    let receiver = bench.listen("--stdout --debug");
    bench.deliver("a", &content[..1000], "");
    bench.deliver("b", &content[1000..], "");
    assert_eq!(receiver.stdout(), content);
    assert_eq!(bench.inbox.names(), [""; 0]);
}

#[cfg(unix)]
mod execute {
    use super::*;
    use nix::{fcntl::OFlag, sys::stat::Mode, unistd::mkfifo};
    use std::{fs::File, io::Read, os::unix::fs::OpenOptionsExt};

    const FLAGS: &str = "--execute=run.sh --callsigns=N0CALL";

    #[test]
    fn only_the_named_file_is_run_and_it_is_not_saved() {
        let bench = Bench::default();
        let receiver = bench.listen(FLAGS);
        bench.deliver("other.sh", "touch wrong", "");
        bench.deliver("run.sh", "echo $((6 * 7)) > answer; exit 5", "");
        receiver.wait_for("exit status: 5");
        bench.inbox.expect("answer", "42\n");
        assert_eq!(bench.inbox.names(), ["answer", "other.sh"]);
    }

    #[test]
    fn one_file_waits_for_the_script() {
        let bench = Bench::default();
        let receiver = bench.listen(&format!("{FLAGS} --one-file"));
        bench.deliver("run.sh", "sleep 0.5; echo done", "");
        assert_eq!(receiver.wait().expect(0).stdout, b"done\n");
    }

    /// Runs a script whose child outlasts the test, and checks that `end` takes the child too.
    fn kills_the_child(flags: &str, end: impl FnOnce(&Program)) {
        let bench = Bench::default();
        let path = bench.inbox.join("pipe");
        mkfifo(&path, Mode::S_IRWXU).unwrap();
        let mut options = File::options();
        let mut pipe =
            options.read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path).unwrap();
        let receiver = bench.listen(&format!("{FLAGS} {flags}"));
        bench.deliver("run.sh", "(echo; sleep 60) > pipe & wait", "");
        wait_until("the child to start", || matches!(pipe.read(&mut [0]), Ok(1)));
        end(&receiver);
        wait_until("the child to let go of the pipe", || matches!(pipe.read(&mut [0]), Ok(0)));
    }

    #[test]
    fn the_timeout_kills_the_scripts_children_too() {
        kills_the_child("--execute-timeout=1", |receiver| {
            receiver.wait_for("ran past --execute-timeout");
        });
    }

    #[test]
    fn stopping_the_receiver_kills_them_too() {
        kills_the_child("", |receiver| receiver.signal(nix::sys::signal::SIGTERM));
    }
}
