//! `fileserverclient`, against our server.

use crate::support::*;
use std::fs;

#[test]
fn every_command_works() {
    let (site, content) = (Site::default(), random_bytes(5000, 1));
    site.local.write("a.bin", &content);
    let _server = site.serve_all("");
    let script =
        "mkd docs/old\n\n# A comment\nPUT a.bin\nREN a.bin|docs/b c.bin\nGET docs/b c.bin\nLIST";
    assert_eq!(site.run(script).expect(0).listed(), ["docs/", "docs/b c.bin", "docs/old/"]);
    site.remote.expect("files/docs/b c.bin", &content);
    site.local.expect("b c.bin", &content);

    let exit = site.run("DEL docs\nLIST\nLS\nQUIT\nMKD never");
    assert_eq!(exit.expect(0).listed(), ["a.bin", "b c.bin"]);
    assert!(exit.stdout.starts_with(b"DEL OK\n"));
    assert_eq!(fs::read_dir(site.remote.join("files")).unwrap().count(), 0);
    assert!(String::from_utf8_lossy(&site.run("help").expect(0).stdout).contains("OLD|NEW"));
}

#[test]
fn the_manuals_examples_run() {
    let site = Site::default();
    site.local.write("my-file.txt", "mine");
    let _server = site.serve_all("--my-callsign=SERVER1");
    let client = || site.client("--my-callsign=YOURCALL --file-server-callsign=SERVER1");
    assert_eq!(client().input("LS").run().expect(0).listed(), ["my-file.txt"]);
    client().arg("--run-command=PUT my-file.txt").run().expect(0).says("on the air it is YOURCA");
    site.remote.expect("files/my-file.txt", "mine");
}

#[test]
fn its_two_directories_can_be_chosen_and_a_download_overwrites_nothing() {
    let site = Site::default();
    fs::create_dir(site.local.join("out")).unwrap();
    site.local.write("out/a.txt", "one");
    fs::create_dir(site.local.join("in")).unwrap();
    site.local.write("in/a.txt", "old");
    let _server = site.serve_all("");
    let mut client = site.client("--serve-directory=out --save-directory=in");
    let exit = client.input("LS\nPUT a.txt\nGET a.txt").run();
    assert_eq!(exit.expect(0).listed(), ["a.txt"]);
    site.local.expect("in/a.txt", "old");
    site.local.expect("in/a_1.txt", "one");
}

#[test]
fn awkward_files_cross_both_ways() {
    let site = Site::default();
    let quoted = if cfg!(windows) { "año, 1" } else { "año, \"1\"" };
    let files = [(quoted, "text"), ("empty", ""), ("rack", "RACK: 12 units")];
    let _server = site.serve_all("--no-compress");
    for (name, content) in files {
        site.local.write(name, content);
        let mut client = site.client("--no-compress --save-directory=back");
        client.input(format!("PUT {name}\nGET {name}")).run().expect(0);
        site.local.expect(&format!("back/{name}"), content);
    }
    assert_eq!(site.run("LIST").expect(0).listed(), files.map(|(name, _)| name));
}

#[cfg(unix)]
#[test]
fn a_name_with_a_bar_is_delivered_under_a_stated_name() {
    let site = Site::default();
    site.local.write("a|b.txt", "bar");
    let _server = site.serve_all("");
    site.run("PUT a|b.txt").expect(0).says("sent a_b.txt");
    site.remote.expect("files/a_b.txt", "bar");
}

#[test]
fn a_script_names_each_failure_goes_on_and_fails() {
    let site = Site::default();
    site.remote.write("files/a", "one");
    let _server = site.serve_all("");
    let failures = [
        ("GET absent", "CANNOT FIND/READ FILE"),
        ("PUT absent", "cannot read"),
        ("DEL absent", "FILE DOES NOT EXIST"),
        ("REN a", "REN needs both names"),
        ("MKD a", "FILE ALREADY EXISTS"),
        ("GET", "GET needs a path"),
        ("FETCH a", "there is no command FETCH"),
    ];

    let script: String = failures.iter().map(|(line, _)| format!("{line}\r\n")).collect();
    let exit = site.run(&(script + "GET a"));
    for (_, cause) in failures {
        exit.expect(1).says(cause);
    }
    site.local.expect("a", "one");
    site.client("").arg("--run-command=GET absent").run().expect(1);
}

#[test]
fn an_absent_server_is_a_failure() {
    let site = Site::default();
    let mut client = site.client("--timeout-seconds=1 --timeout-retries=0 --run-command=LIST");
    client.run().expect(1).says("LIST failed").says(SERVER);
}

#[test]
fn a_download_lives_through_a_restart_of_the_tnc() {
    let (mut site, content) = (Site::default(), random_bytes(20_000, 1));
    site.remote.write("files/a", &content);
    let _server = site.serve_all("--id-period=0");
    site.hub.fade_after(20);
    let client = site.client("").input("GET a").start();
    site.hub.wait_for_frames(21);
    site.near.switch_off();
    client.wait_for("lost the TNC");
    site.near.switch_on();
    site.hub.carry_only(|_| true);
    client.wait().expect(0);
    site.local.expect("a", content);
}

#[cfg(target_os = "linux")]
#[test]
fn stopping_it_at_the_prompt_restores_the_terminal() {
    use nix::sys::{signal::Signal, termios::tcgetattr};

    let (site, terminal) = (Site::default(), nix::pty::openpty(None, None).unwrap());
    let modes = || tcgetattr(&terminal.slave).unwrap().local_flags;
    let usual = modes();
    let mut client = site.client("");
    let client = client.env("TERM", "xterm").stdin(terminal.slave.try_clone().unwrap()).start();
    wait_until("the prompt", || modes() != usual);
    client.signal(Signal::SIGTERM);
    client.wait().expect(0);
    assert_eq!(modes(), usual);
}
