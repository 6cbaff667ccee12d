//! `fileserver`: its directories, its rules and its beacon.

use crate::support::*;
use std::fs;

const SENDER_BINARY: &str = env!("CARGO_BIN_EXE_sender");

#[test]
fn the_manuals_examples_serve() {
    let site = Site::default();
    site.remote.write("files/news.txt", "news");
    site.local.write("README.txt", "mine");
    let serve = |flags: &str| {
        let mut server = site.server(&format!("--my-callsign=SERVER1 {flags}"));
        site.open(server.arg(format!("--sender-binary={SENDER_BINARY}")))
    };
    let run = |script| site.client("--file-server-callsign=SERVER1").input(script).run();

    let server = serve("--serve-directory=files");
    run("GET news.txt").expect(0);
    site.local.expect("news.txt", "news");
    drop(server);

    let _server = serve("--per-callsign=base --overwrite-existing");
    assert_eq!(run("PUT README.txt\nLIST").expect(0).listed(), ["README.txt"]);
    site.remote.expect("base/N0CALL/README.txt", "mine");
}

#[cfg(target_os = "linux")]
#[test]
fn the_manuals_serial_examples_work_together() {
    let site = Site::default();
    site.remote.write("files/news.txt", "news");
    let _far = SerialCable::plug(&site.far, &site.remote.join("tty"));
    let _near = SerialCable::plug(&site.near, &site.local.join("tty"));
    let serial = "--connection=serial --serial-port=./tty --baud=115200";
    let mut server =
        site.server(&format!("--my-callsign=SERVER1 {serial} --serve-directory=files"));
    let _server = server.arg(format!("--sender-binary={SENDER_BINARY}")).start();
    site.wait_for_packet("BEACON", ">");

    let flags = format!("--my-callsign=YOURCALL --file-server-callsign=SERVER1 {serial}");
    site.client(&flags).input("GET news.txt").run().expect(0);
    site.local.expect("news.txt", "news");
}

#[test]
fn by_default_anyone_may_read_and_no_one_may_write() {
    let site = Site::default();
    site.remote.write("files/a", "one");
    site.local.write("b", "two");
    let server = site.serve("--serve-directory=files");
    for rule in ["anyone may LIST and GET", "no one may PUT", "no one may DEL, REN and MKD"] {
        server.wait_for(rule);
    }
    assert_eq!(site.run("LIST\nGET a").expect(0).listed(), ["a"]);
    let refused = site.run("PUT b\nDEL a\nREN a|c\nMKD d");
    assert_eq!(refused.expect(1).log.matches("CALLSIGN NOT ALLOWED").count(), 4);
    assert_eq!(site.run("LIST").listed(), ["a"]);
    assert_eq!(site.remote.names(), ["files"]);
}

#[test]
fn each_list_admits_its_stations_to_its_commands_only() {
    let site = Site::default();
    site.remote.write("files/a", "one");
    site.local.write("b", "two");
    let lists = "--get-callsigns=MM5NDH-*,*-15 --put-callsigns=K1PUT --admin-callsigns=K1ADM";
    let _server = site.serve(&format!("--serve-directory=files --save-directory=in {lists}"));
    let commands = ["LIST", "GET a", "PUT b", "MKD d", "REN d|e", "DEL e"];
    for (station, allowed) in [
        ("MM5NDH-2", 0..2),
        ("K1ABC-15", 0..2),
        ("K1PUT", 2..3),
        ("K1ADM", 3..6),
        ("K1PUT-1", 0..0),
    ] {
        for (index, command) in commands.into_iter().enumerate() {
            let exit = site.run_as(station, command);
            match allowed.contains(&index) {
                true => exit.expect(0),
                false => exit.expect(1).says("CALLSIGN NOT ALLOWED"),
            };
        }
    }
    site.remote.expect("in/b", "two");
    assert!(!site.remote.join("files/b").exists());
}

#[test]
fn an_empty_list_of_readers_admits_no_one() {
    let site = Site::default();
    let server = site.serve("--serve-directory=files --get-callsigns=");
    server.wait_for("no one may LIST and GET");
    site.run("LIST").expect(1).says("CALLSIGN NOT ALLOWED");
}

#[test]
fn each_station_has_its_own_directory_and_quota() {
    let site = Site::default();
    site.local.write("a", random_bytes(600, 1));
    let _server = site.serve("--per-callsign=homes --quota=1kB");
    site.run("PUT a\nMKD d\nREN a|d/a").expect(0);
    site.run("PUT a").expect(1);
    assert_eq!(site.run("LIST").expect(0).listed(), ["d/", "d/a", "README.txt"]);

    site.run_as("N0CALL-1", "GET ../N0CALL/d/a").expect(1).says("INVALID FILE PATH");
    let other = site.run_as("N0CALL-1", "PUT a\nGET README.txt\nLIST");
    assert_eq!(other.expect(0).listed(), ["a", "README.txt"]);
    let welcome = fs::read_to_string(site.local.join("README.txt")).unwrap();
    assert!(welcome.starts_with("Welcome, N0CALL-1."), "{welcome}");
}

#[test]
fn an_upload_keeps_the_old_file_and_has_a_size_limit() {
    let site = Site::default();
    site.remote.write("files/a.txt", "old");
    site.local.write("a.txt", "new");
    site.local.write("big", [0; 2000]);
    let _server = site.serve_all("--max-file-size=1kB");
    assert_eq!(site.run("PUT big\nPUT a.txt\nLIST").expect(1).listed(), ["a.txt", "a_1.txt"]);
    site.remote.expect("files/a.txt", "old");
    site.remote.expect("files/a_1.txt", "new");
}

#[test]
fn no_command_reaches_the_directory_itself_a_sibling_or_a_dot_file() {
    let site = Site::default();
    fs::create_dir(site.remote.join("files2")).unwrap();
    for name in ["files/a", "files/.hidden", "files2/b"] {
        site.remote.write(name, "kept");
    }
    let _server = site.serve_all("");
    let outside =
        ["DEL .", "REN .|x", "GET ../files2/b", "DEL ../files2", "REN a|../a", "MKD ../x"];
    for command in outside {
        site.run(command).expect(1).says("INVALID FILE PATH");
    }
    site.say("K1ABC", "Ab:CMD:PUT ../out.txt");
    site.wait_for_packet("K1ABC", "Ab:RSP:0:INVALID FILE PATH");
    assert_eq!(site.run("GET .hidden\nDEL .hidden\nLIST").expect(1).listed(), ["a"]);
    assert_eq!(site.remote.names(), ["files", "files2"]);
    assert!(site.local.names().is_empty());
    site.remote.expect("files/.hidden", "kept");
    site.remote.expect("files2/b", "kept");
}

/// The header of a classic transfer whose one data packet should be "hello packet radio\n".
const HEADER: &str = "Ab:00010001/0001:2|5|../f|19|19|1d5663c09c5879ce62d04ae5f6aaedf4|Ab|0|0|2";

#[test]
fn two_stations_with_one_id_are_kept_apart_and_a_wrong_md5_is_not_saved() {
    let site = Site::default();
    let server = site.serve_all("--max-concurrency=2");
    for station in ["K1ABC", "K2DEF"] {
        site.say(station, &format!("Ab:CMD:PUT {station}"));
        site.wait_for_packet(station, "Ab:RSP:1:PUT OK");
        site.say(station, HEADER);
        site.wait_for_packet(station, "Ab:ACK:0001");
    }
    site.say("K3GHI", "Ab:CMD:LIST");
    site.wait_for_packet("K3GHI", "Ab:RSP:0:TRANSFER ALREADY IN PROGRESS. PLEASE WAIT.");

    site.say("K2DEF", "Ab:00020002:HELLO PACKET RADIO\n");
    site.say("K1ABC", "Ab:00020002:hello packet radio\n");
    server.wait_for("from K2DEF failed");
    site.remote.wait_for("files/K1ABC", "hello packet radio\n");
    assert_eq!(site.run("LIST").expect(0).listed(), ["K1ABC"]);
    assert_eq!(site.remote.names(), ["files"]);
}

#[test]
fn a_command_reaches_the_log_without_its_control_characters() {
    let site = Site::default();
    let server = site.serve_all("");
    site.say("K1ABC", "Ab:CMD:GET a\x1b[2J\nb");
    assert!(server.wait_for("K1ABC: GET").contains("a<0x1b>[2J<0x0a>b"));
}

#[test]
fn the_beacon_repeats_the_callsign_as_typed_unless_it_is_off() {
    let site = Site::default();
    let _server = site.serve("--serve-directory=files --my-callsign=GB100RSM --id-period=0.001");
    site.hub.wait_for_frames(3);
    for frame in site.hub.frames() {
        assert_eq!(frame.envelope.to_string(), "GB100R>BEACON");
        assert_eq!(frame.info, ">KISS File Server GB100RSM (kissferry)");
    }

    let site = Site::default();
    let _server = site.serve("--serve-directory=files --id-period=0");
    site.run("LIST").expect(0);
    assert!(site.hub.frames().iter().all(|frame| frame.envelope.to_string() != "W1AW-1>BEACON"));
}

#[test]
fn flags_that_cannot_work_are_refused() {
    let site = Site::default();
    for (flags, status, cause) in [
        ("", 2, "nothing to serve"),
        ("--per-callsign=a --serve-directory=files", 2, "does not go with"),
        ("--per-callsign=a --get-callsigns=*", 2, "does not go with"),
        ("--serve-directory=files --quota=1MB", 2, "only with --per-callsign"),
        ("--serve-directory=files --sender-binary=./absent", 2, "no program \"./absent\""),
        ("--serve-directory=absent", 1, "cannot serve absent"),
        ("--serve-directory=absent", 1, "; check --serve-directory"),
    ] {
        site.server(flags).run().expect(status).says(cause);
    }
    assert!(site.hub.frames().is_empty());
}

#[test]
fn tactical_stations_identify_as_they_exit_and_warn_if_they_cannot() {
    let site = Site::default();
    let server = site.serve("--serve-directory=files --id-callsign=vk2fabc/p");
    let mut client = site.client("--my-callsign=SHLTR1 --id-callsign=K1ABC");
    client.input("GET absent").run().expect(1);
    site.wait_for_packet("ID", "DE K1ABC");
    site.run_as("SHLTR2", "LIST").expect(0).says("SHLTR2 does not look like your whole callsign");
    site.say("W1AW-1", "another station");
    server.wait_for("ANOTHER STATION IS USING OUR ADDRESS W1AW-1");
    #[cfg(unix)]
    {
        server.interrupt().expect(0);
        site.wait_for_packet("ID", "DE VK2FABC/P");
    }
    assert!(site.hub.frames().iter().all(|frame| frame.envelope.destination.base() != "BEACON"));
}
