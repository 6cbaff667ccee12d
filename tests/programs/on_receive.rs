//! `--on-receive`.

use crate::support::*;
use std::{fs, process::Command};

/// A directory with the program `hook`, which runs `script`, and the flag that names it.
fn hook(script: &str) -> (Directory, String) {
    let home = Directory::default();
    home.write("text", format!("#!/bin/sh\n{script}\n"));
    // A file that this process wrote could still be open in a child that another test is starting.
    assert!(
        Command::new("cp").args(["text", "hook"]).current_dir(&*home).status().unwrap().success()
    );
    set_mode(&home.join("hook"), 0o755);
    let flag = format!("--on-receive={}", home.join("hook").display());
    (home, flag)
}

#[test]
fn one_file_waits_for_a_program_that_gets_the_path_and_the_sender() {
    let bench = Bench::default();
    let (_home, flag) = hook(r#"sleep 0.2; echo "$# $1 $KISSFERRY_FROM""#);
    let receiver = bench.listen(&format!("{flag} --one-file --sender-folders"));
    bench.deliver("a $(b); c", "text", "");
    let path = bench.inbox.canonicalize().unwrap().join("N0CALL/a $(b); c");
    assert_eq!(
        receiver.wait().expect(0).stdout,
        format!("1 {} N0CALL\n", path.display()).as_bytes()
    );
}

#[test]
fn each_new_file_is_handed_on_in_order_whatever_became_of_the_run_before() {
    let bench = Bench::default();
    let (_home, flag) = hook(r#"cat "$1"; case "$1" in *a) sleep 60;; *c) exit 3;; esac"#);
    let receiver = bench.listen(&format!("{flag} --on-receive-timeout=1 --backup"));
    bench.outbox.write("a", "1");
    bench.deliver("b", "2", "a");
    bench.deliver("b", "2", "");
    bench.deliver("b", "3", "");
    bench.deliver("c", "4", "");
    receiver.wait_for("and the older one kept as");
    receiver.wait_for("ran past --on-receive-timeout");
    receiver.wait_for("ended with exit status: 3");
    assert_eq!(receiver.stdout(), b"1234");
    bench.inbox.expect("c", "4");
}

#[test]
fn a_station_hands_on_its_uploads_and_its_fetches() {
    let site = Site::default();
    let (_home, flag) =
        hook(r#"echo "${1#*/inbox/} $KISSFERRY_FROM"; echo "ran for $(cat "$1")" >&2"#);
    fs::create_dir(site.local.join("files")).unwrap();
    let station = kissferry(&format!(
        "station --my-callsign=N0CALL --port={} --save-directory=inbox --state-directory=state --passthrough-port=0 \
         --web-listen=127.0.0.1:0 --serve-directory=files --put-callsigns=* --sender-folders {flag}",
        site.near.port()
    ))
    .current_dir(&*site.local)
    .start();
    station.wait_for("on the air as");
    site.near.wait_for_connections(1);
    let _server = site.serve_all("");
    site.remote.write("files/down", "the fetch");
    Http::of(&station, "the page is at").ask(
        &format!("POST /api/v1/servers/{SERVER}/fetch?path=down"),
        &[],
        b"",
    );
    station.wait_for("ran for the fetch");
    site.remote.write("up", "the upload");
    let port = site.hub.tnc();
    kissferry(&format!(
        "client --my-callsign=K1ABC --to=N0CALL --port={} --receiver-port=0",
        port.port()
    ))
    .args(["--run-command", "put up"])
    .current_dir(&*site.remote)
    .run()
    .expect(0);
    station.wait_for("ran for the upload");
    assert_eq!(station.stdout(), format!("{SERVER}/down {SERVER}\nup K1ABC\n").as_bytes());
}

#[test]
fn a_program_that_cannot_run_or_could_be_overwritten_is_refused_at_the_start() {
    let bench = Bench::default();
    let (home, flag) = hook("");
    std::os::unix::fs::symlink(home.join("hook"), bench.inbox.join("link")).unwrap();
    for (arguments, complaint) in [
        ("--on-receive=./missing".to_owned(), "there is no such file"),
        ("--on-receive=no-such-program".to_owned(), "it is not in PATH"),
        (format!("--on-receive={}", home.join("text").display()), "not executable"),
        (format!("{flag} --save-directory={}", home.display()), "could take the place of"),
        ("--on-receive=./link".to_owned(), "could take the place of"),
        (format!("{flag} --stdout"), "--stdout saves nothing"),
        ("--on-receive-timeout=5".to_owned(), "only with --on-receive"),
    ] {
        bench.receiver(&arguments).run().expect(2).says(complaint);
    }
    assert_eq!(bench.far.connections(), 0);
}
