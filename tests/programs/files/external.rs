//! `--sender-binary` and `--receiver-binary`.

use crate::support::*;
use std::{fs, os::unix::fs::PermissionsExt};

const FLAGS: &str = "--sender-binary=./send --receiver-binary=./receive";

fn script(directory: &Directory, name: &str, body: &str) {
    directory.write(name, format!("#!/bin/sh\n{body}\n"));
    fs::set_permissions(directory.join(name), fs::Permissions::from_mode(0o755)).unwrap();
}

/// Our own programs, behind scripts that note their arguments.
fn install(directory: &Directory) {
    for (name, program) in
        [("send", env!("CARGO_BIN_EXE_sender")), ("receive", env!("CARGO_BIN_EXE_receiver"))]
    {
        script(directory, name, &format!("echo \"$@\" >{name}.args\nexec '{program}' \"$@\""));
    }
}

/// What the script `name` was last given, without the port's number and the transfer's ID.
fn arguments(directory: &Directory, name: &str) -> String {
    let noted = fs::read_to_string(directory.join(format!("{name}.args"))).unwrap();
    let fixed = |word| ["-port=", "-fileid="].into_iter().find(|flag| str::starts_with(word, flag));
    noted.split_whitespace().map(|word| fixed(word).unwrap_or(word)).collect::<Vec<_>>().join(" ")
}

fn round_trip(site: &Site, client_flags: &str) {
    let content = random_bytes(3000, 1);
    site.local.write("a", &content);
    site.client(client_flags).input("PUT a").run().expect(0);
    // A helper's file is saved when it exits, which is after its last acknowledgement.
    site.remote.wait_for("files/a", &content);
    site.local.write("a", "changed");
    site.client(client_flags).input("GET a").run().expect(0);
    site.local.expect("a_1", content);
}

#[test]
fn the_server_runs_them_with_the_classic_arguments() {
    let site = Site::default();
    install(&site.remote);
    let _server = site.serve_all(FLAGS);
    round_trip(&site, "");
    let link = "-connection=tcp -host=localhost -port= -my-callsign=W1AW-1";
    let sending = "-stdin -file-name=a -fileid= -timeout-seconds=5 -timeout-retries=3";
    let receiving = "-fileid= -one-file -one-file-header-timeout=10 -stdout";
    assert_eq!(
        arguments(&site.remote, "send"),
        format!("{link} -receiver-callsign=N0CALL {sending}")
    );
    assert_eq!(arguments(&site.remote, "receive"), format!("{link} -callsigns=N0CALL {receiving}"));
}

#[test]
fn the_client_runs_them_too() {
    let site = Site::default();
    install(&site.local);
    let _server = site.serve_all("");
    round_trip(&site, FLAGS);
    assert!(arguments(&site.local, "send").contains("-receiver-callsign=W1AW-1 -stdin"));
    assert!(arguments(&site.local, "receive").ends_with("-one-file -stdout"));
}

#[cfg(target_os = "linux")]
#[test]
fn they_find_a_passthrough_on_another_address() {
    let site = Site::default();
    install(&site.remote);
    let _server = site.serve_all(&format!("{FLAGS} --passthrough-bind=127.0.0.2"));
    round_trip(&site, "");
    assert!(arguments(&site.remote, "send").contains("-host=127.0.0.2"));
}

#[test]
fn a_failing_one_is_quoted() {
    let site = Site::default();
    script(&site.local, "send", "echo out of order >&2; exit 7");
    site.local.write("a", "one");
    let _server = site.serve_all("");
    site.client("--sender-binary=./send").input("PUT a").run().expect(1).says("7: out of order");
}

#[test]
fn an_upload_is_kept_when_the_next_command_comes_before_the_receiver_exits() {
    let site = Site::default();
    let waits_for_a_lost_farewell = "printf whole; touch written; exec sleep 600";
    script(&site.remote, "receive", waits_for_a_lost_farewell);
    let _server = site.serve_all("--receiver-binary=./receive");
    site.say("K1ABC", "Ab:CMD:PUT a");
    site.remote.wait_for("written", "");
    site.say("K1ABC", "Cd:CMD:LIST");
    site.remote.wait_for("files/a", "whole");
}

#[test]
fn commands_are_answered_while_many_external_receivers_wait() {
    let site = Site::default();
    install(&site.remote);
    let server = site.serve_all("--receiver-binary=./receive --max-concurrency=20");
    for number in 0..9 {
        let station = format!("K{number}ABC");
        site.say(&station, "Ab:CMD:PUT a");
        site.wait_for_packet(&station, "Ab:RSP:1");
    }
    site.say("K1XYZ", "Cd:CMD:MKD docs");
    site.wait_for_packet("K1XYZ", "Cd:RSP:1");
    // None of them has had to give up to make way.
    assert!(!server.log().contains("failed"), "{}", server.log());
}
