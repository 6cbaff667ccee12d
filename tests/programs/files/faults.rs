//! Crashes, failing disks and vanishing files: no acknowledged file is lost, no wrong one gets a
//! real name, and the other end is told why.

use crate::support::*;
use nix::sys::signal::Signal::SIGKILL;
use std::{fs, process::Command, sync::mpsc, thread, time::Duration};

const PROTOCOLS: [&str; 2] = ["--protocol=classic", "--protocol=fast"];

/// Starts `program`, and holds the hub still after `frames` frames while `fault` happens.
fn disturb(
    hub: &Hub,
    mut program: Command,
    frames: usize,
    fault: impl FnOnce(&Program),
) -> Program {
    let ((reached, arrival), (_resume, pause)) = (mpsc::channel(), mpsc::channel::<()>());
    let mut numbers = 0..;
    hub.carry_only(move |_| {
        if numbers.next() == Some(frames) && reached.send(()).is_ok() {
            pause.recv().unwrap_err();
        }
        true
    });
    let program = program.start();
    assert!(arrival.recv_timeout(DEADLINE).is_ok(), "too few frames:\n{}", program.log());
    fault(&program);
    program
}

/// `program` on a disk that takes no file past 64 blocks, which are 32 or 64 KiB by the shell.
/// Unlike a small file system, this needs no privileges.
fn on_a_full_disk(program: &Command) -> Command {
    let mut shell = command("sh", "-c");
    shell.arg(r#"trap '' XFSZ; ulimit -f 64; exec "$0" "$@""#);
    shell.arg(program.get_program()).args(program.get_args());
    shell.current_dir(program.get_current_dir().unwrap());
    shell
}

#[test]
fn killing_either_end_at_any_point_leaves_the_old_file_or_the_new() {
    let mut random = fastrand::Rng::with_seed(1);
    for (protocol, round) in PROTOCOLS.into_iter().flat_map(|p| (0..8).map(move |n| (p, n))) {
        let (bench, content) = (Bench::default(), random_bytes(20_000, round));
        let send = || bench.sender(&format!("{protocol} f"));
        bench.inbox.write("f", "old");
        bench.outbox.write("f", &content);
        let receiver = bench.listen("--replace");
        // Half of the rounds run on from the last frames, into the saving and its acknowledgement.
        let (frames, delay) =
            if round < 4 { (random.usize(..80), 0) } else { (80, random.u64(..40)) };
        let sender = disturb(&bench.hub, send(), frames, |_| {});
        thread::sleep(Duration::from_millis(delay));
        let kill_receiver = round % 2 == 0;
        if kill_receiver { &receiver } else { &sender }.signal(SIGKILL);
        let receiver = (!kill_receiver).then_some(receiver);

        let acknowledged = sender.log().contains("sent f");
        drop(sender);
        let found = fs::read(bench.inbox.join("f")).unwrap();
        assert!(found == content || (found == b"old" && !acknowledged), "{protocol} {round}");

        let _receiver = receiver.unwrap_or_else(|| bench.listen("--replace"));
        send().arg("--debug").run().expect(0).says("sent f");
        bench.inbox.expect("f", content);
        assert_eq!(bench.inbox.names(), ["f"]);
    }
}

#[test]
fn a_full_disk_is_reported_to_the_sender_and_spares_the_old_file() {
    let bench = Bench::default();
    let receiver = on_a_full_disk(&bench.receiver("--replace")).start();
    receiver.wait_for("listening as");
    bench.far.wait_for_connections(1);
    bench.inbox.write("f", "old");
    for protocol in PROTOCOLS {
        // The first fills the disk as it arrives, and the second only as it is unpacked.
        for content in [random_bytes(100_000, 1), vec![b'x'; 100_000]] {
            bench.outbox.write("f", content);
            bench.sender(protocol).arg("f").run().expect(1).says("disk error: file too large");
            bench.inbox.expect("f", "old");
        }
        bench.deliver("small", protocol, protocol);
        bench.inbox.expect("small", protocol);
    }
    assert_eq!(bench.inbox.names(), ["f", "small"]);
}

#[test]
fn a_full_disk_at_either_end_of_a_file_server_is_reported() {
    for protocol in PROTOCOLS {
        let site = Site::default();
        site.local.write("up", random_bytes(100_000, 1));
        site.remote.write("files/down", random_bytes(100_000, 2));
        let server =
            site.server("--serve-directory=files --save-directory=files --put-callsigns=*");
        let _server = site.open(&mut on_a_full_disk(&server));
        // A sender needs room too, for its copy of the file.
        let exit = site.client(protocol).input("PUT up\nGET down\nLIST").run();
        assert_eq!(exit.expect(1).listed(), ["down"]);
        assert_eq!(exit.log.matches("disk error: file too large").count(), 2, "{}", exit.log);
        assert_eq!(site.local.names(), ["up"]);
    }
}

/// Permissions do not hold root back, so a file in the directory's place stands in for them.
#[test]
fn a_save_directory_that_turns_unwritable_is_reported_until_it_is_back() {
    for protocol in PROTOCOLS {
        let (bench, content) = (Bench::default(), random_bytes(20_000, 1));
        let (saved, moved) = (bench.inbox.join("saved"), bench.inbox.join("moved"));
        let send = || bench.sender(&format!("{protocol} f"));
        let _receiver = bench.listen("--save-directory=saved");
        bench.outbox.write("f", &content);
        let sender = disturb(&bench.hub, send(), 40, |_| fs::rename(&saved, &moved).unwrap());
        sender.wait().expect(1).says("disk error");
        assert!(!moved.join("f").exists());

        fs::write(&saved, "").unwrap();
        send().run().expect(1).says("disk error: not a directory");

        fs::remove_file(&saved).unwrap();
        fs::rename(&moved, &saved).unwrap();
        send().run().expect(0);
        bench.inbox.expect("saved/f", content);
    }
}

#[test]
fn a_source_that_is_changed_or_deleted_arrives_as_it_was() {
    let (bench, content) = (Bench::default(), random_bytes(50_000, 1));
    let (_receiver, source) = (bench.listen(""), bench.outbox.join("f"));
    let faults: [&dyn Fn(); 3] = [
        &|| fs::write(&source, random_bytes(50_000, 2)).unwrap(),
        &|| fs::write(&source, "").unwrap(),
        &|| fs::remove_file(&source).unwrap(),
    ];
    for (protocol, fault) in PROTOCOLS.into_iter().flat_map(|p| faults.map(|fault| (p, fault))) {
        fs::write(&source, &content).unwrap();
        let sender = bench.sender(&format!("{protocol} f"));
        disturb(&bench.hub, sender, 2, |_| fault()).wait().expect(0);
        bench.inbox.expect("f", &content);
        fs::remove_file(bench.inbox.join("f")).unwrap();
    }
}

#[test]
fn a_watched_directory_may_be_removed_and_made_again() {
    let (bench, content) = (Bench::default(), random_bytes(20_000, 1));
    let (_receiver, watched) = (bench.listen(""), bench.outbox.join("watched"));
    fs::create_dir(&watched).unwrap();
    bench.outbox.write("watched/before", &content);
    let watcher = bench.sender("--file-directory=watched --file-directory-existing");
    let watcher = disturb(&bench.hub, watcher, 10, |watcher| {
        fs::remove_dir_all(&watched).unwrap();
        watcher.wait_for("is gone");
    });
    bench.inbox.wait_for("before", content);
    fs::create_dir(&watched).unwrap();
    bench.outbox.write("watched/after", "after");
    watcher.wait_for("watched again");
    bench.inbox.wait_for("after", "after");
}
