//! `kissferry terminal`, from a pipe.

use crate::support::*;
use kissferry::KissFrame;
use std::fs;

fn terminal(tnc: &Tnc, arguments: &str, script: &str) -> Program {
    kissferry(&format!("terminal --port={} {arguments}", tnc.port())).input(script).start()
}

fn printed(exit: &Exit) -> String {
    String::from_utf8(exit.expect(0).stdout.clone()).unwrap()
}

#[test]
fn a_script_calls_delivers_and_disconnects_on_any_radio_port() {
    for port in ["", "KISSINT tnc 3\nPORT tnc:3\n"] {
        let hub = Hub::default();
        let (here, there) = (hub.tnc(), hub.tnc());
        let flags =
            format!("--my-callsign=W1AW --kiss-port={}", if port.is_empty() { 0 } else { 3 });
        let called = terminal(&there, &flags, "NOMODE ON\nWAIT FOR hello\nWAIT\n");
        wait_until("the listener", || !called.stdout().is_empty());
        let caller = terminal(&here, "", &format!("{port}MYCALL N0CALL\nC W1AW\nhello\n"));
        assert_eq!(
            printed(&caller.wait()),
            "MYCALL was\n*** CONNECTED to W1AW\n*** DISCONNECTED\n"
        );
        assert_eq!(
            printed(&called.wait()),
            "NOMODE was OFF\n*** CONNECTED to N0CALL\nhello\n*** DISCONNECTED\n"
        );
    }
}

#[test]
fn a_start_up_file_from_windows_loads_and_warns_of_what_it_skips() {
    let (hub, directory) = (Hub::default(), tempfile::tempdir().unwrap());
    let tnc = hub.tnc();
    let text = format!(
        "\u{feff}MYCALL K1ABC-2\r\nXFLOW ON\r\nKISSdev Rig tcp 127.0.0.1 {}\r\nKISSInt rig 1\r\nTXD 25\r\nIDT año\r\n",
        tnc.port()
    );
    let saved: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(directory.path().join("kissferry-terminal.conf"), saved).unwrap();
    let exit = kissferry("terminal").current_dir(&directory).input("PORT\nID\n").start().wait();
    assert_eq!(printed(exit.says("line 2 is skipped: EH: \"XFLOW\"")), "1 *rig:1 A-Z\n");
    wait_until("two frames", || hub.kiss_frames().len() == 2);
    let sent = hub.kiss_frames();
    assert_eq!(sent[0], KissFrame::new(1, 1, vec![25]));
    assert!(sent[1].port() == 1 && sent[1].payload().ends_with("K1ABC-2 año".as_bytes()));
}

#[test]
fn a_tnc_is_moved_while_running() {
    let (old, new) = (Hub::default(), Hub::default());
    let (from, to) = (old.tnc(), new.tnc());
    let script = format!("KISSDEV TNC TCP 127.0.0.1 {}\nID\n", to.port());
    terminal(&from, "--my-callsign=N0CALL", &script).wait().expect(0);
    new.wait_for_frames(1);
    assert!(old.frames().is_empty());
}

#[test]
fn faults_have_their_exit_statuses() {
    let hub = Hub::default();
    let mut tnc = hub.tnc();
    terminal(&tnc, "", "FRACK 0\n").wait().expect(1).says("from 1 to 15");
    terminal(&tnc, "--commands=missing.conf", "").wait().expect(2).says("cannot read missing.conf");
    tnc.switch_off();
    terminal(&tnc, "", "").wait().expect(3).says("cannot reach the TNC");
}

#[cfg(target_os = "linux")]
#[test]
fn at_a_keyboard_typing_ahead_is_kept_and_the_log_stays_off_the_line() {
    use std::{
        io::{Read, Write},
        sync::{Arc, Mutex},
        thread,
    };

    let hub = Hub::default();
    let (mut tnc, pty) = (hub.tnc(), nix::pty::openpty(None, None).unwrap());
    let mut command = kissferry(&format!("terminal --port={}", tnc.port()));
    let side = || pty.slave.try_clone().unwrap();
    command.env("TERM", "xterm").stdin(side()).stdout(side()).stderr(side());
    let mut program = command.spawn().unwrap();
    let (mut keys, screen) = (fs::File::from(pty.master), Arc::new(Mutex::new(String::new())));
    let (mut output, seen) = (keys.try_clone().unwrap(), Arc::clone(&screen));
    thread::spawn(move || {
        let mut byte = [0];
        while output.read_exact(&mut byte).is_ok() {
            seen.lock().unwrap().push(byte[0].into());
        }
    });
    let shows = |first: &str, then: &str| {
        wait_until(then, || {
            screen.lock().unwrap().split_once(first).is_some_and(|(_, rest)| rest.contains(then))
        });
    };

    shows("", "cmd:");
    tnc.wait_for_connections(1);
    keys.write_all(b"utc on\rcbell on\r").unwrap();
    shows("UTC was", "CBELL was");
    shows("CBELL was", "cmd:");
    keys.write_all(b"my n0call\rk\r").unwrap();
    shows("MYCALL was", "[A] ");
    keys.write_all(b"\x16|a\x1a\r").unwrap();
    hub.wait_for_frames(1);
    assert_eq!(hub.frames()[0].info, "|a\x1a\r");
    keys.write_all(b"\x1bc").unwrap();
    shows("[A] ", "cmd:");
    keys.write_all(b"half").unwrap();
    shows("CBELL was", "half");
    tnc.switch_off();
    shows("lost the TNC", "cmd:half");
    keys.write_all(b"\x15\x04").unwrap();
    assert!(program.wait().unwrap().success());
}
