//! What the programs say to the TNC itself, byte for byte.

use crate::{modems::Modems, support::*};
use nix::{
    fcntl::OFlag,
    pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt},
    sys::termios::{ControlFlags, tcgetattr},
};
use std::{fs, io::Read, os::unix::fs::symlink, process::Command};

const LEAVE: &[u8] = b"\xc0\xff\xc0";

/// The TNC's end of a pseudo-terminal, which programs open as `tty`.
struct Port(PtyMaster);

impl Port {
    fn plug(home: &Directory) -> Self {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let master = posix_openpt(flags).unwrap();
        grantpt(&master).unwrap();
        unlockpt(&master).unwrap();
        symlink(ptsname_r(&master).unwrap(), home.join("tty")).unwrap();
        Self(master)
    }

    /// Checks that these bytes come next, and none beyond them so far.
    #[track_caller]
    fn expect(&mut self, bytes: &[u8]) {
        let mut heard = Vec::new();
        wait_until("bytes on the serial port", || {
            // It ends in an error when nothing is left, and keeps what it read before.
            let _ = self.0.read_to_end(&mut heard);
            heard.len() >= bytes.len()
        });
        assert_eq!(heard.escape_ascii().to_string(), bytes.escape_ascii().to_string());
    }
}

fn program(home: &Directory, arguments: &str) -> Command {
    let mut command = kissferry(arguments);
    command.arg("--serial-port=./tty").current_dir(&**home);
    command
}

#[test]
fn every_device_enters_kiss_and_leaves_at_ctrl_c() {
    let running = [
        ("th-d75", "TN 2,0\r", ""),
        ("TH-D74 --tnc-band=b", "TN 2,1\r", ""),
        ("tnc2", "\x18\x03KISS ON\rRESTART\r", ""),
        ("kantronics", "\x18\x03INTFACE KISS\rRESET\r", ""),
        ("tnc2 --tnc-init=A --tnc-exit=B", "\x18\x03A\rKISS ON\rRESTART\r", "B\r"),
        ("tm-d710", "TC 1\rTN 2,0\rHBAUD 1200\rKISS ON\rRESTART\r", "TC 1\rTN 0,0\r"),
    ]
    .map(|(model, entry, exit)| {
        let home = Directory::default();
        let port = Port::plug(&home);
        let monitor = program(&home, &format!("monitor --tx-tail=30 --tnc={model}")).start();
        (home, port, monitor, entry, exit)
    });
    for (_home, mut port, monitor, entry, exit) in running {
        port.expect(&[entry.as_bytes(), b"\xc0\x04\x03\xc0"].concat());
        monitor.interrupt().expect(0);
        port.expect(&[LEAVE, exit.as_bytes()].concat());
    }
}

#[test]
fn everything_is_applied_again_after_unplugging() {
    const SETUP: &[u8] = b"TN 2,0\r\xc0\x06\x05\xc0\xc0\x02\xdb\xdc\xc0";
    let home = Directory::default();
    let mut port = Port::plug(&home);
    let flags = "monitor --tnc=th-d75 --tnc-speed=9600 --persistence=192 --flow-control";
    let monitor = program(&home, flags).start();
    port.expect(SETUP);
    fs::remove_file(home.join("tty")).unwrap();
    drop(port);
    monitor.wait_for("lost the TNC");

    let mut port = Port::plug(&home);
    port.expect(SETUP);
    assert!(tcgetattr(&port.0).unwrap().control_flags.contains(ControlFlags::CRTSCTS));
    monitor.interrupt().expect(0);
    port.expect(LEAVE);
}

#[test]
fn a_program_that_ends_by_itself_sends_only_what_was_asked() {
    for (arguments, status, sent) in [
        ("receive --my-callsign=W1AW --one-file --one-file-header-timeout=1", 1, &b""[..]),
        (
            "receive --my-callsign=W1AW --one-file --one-file-header-timeout=1 --tnc=th-d75",
            1,
            b"TN 2,0\r\xc0\xff\xc0",
        ),
        ("tnc --tnc=th-d75", 0, b"TN 2,0\r"),
        ("tnc --tnc=th-d75 --leave-kiss", 0, LEAVE),
        ("tnc --tnc=tm-d710 --tnc-band=b --leave-kiss", 0, b"\xc0\xff\xc0TC 1\rTN 0,1\r"),
        ("tnc --config=lines.toml", 0, b"\x1b@KMODE 3\r"),
        ("tnc --config=lines.toml --leave-kiss", 0, b"\xc0\xff\xc0BYE\r"),
        ("tnc --kiss-port=2 --config=half.toml", 0, b"\xc0\x21\x19\xc0\xc0\x25\x00\xc0"),
    ] {
        let home = Directory::default();
        home.write("half.toml", "full-duplex = false\ntx-delay = 250");
        let lines =
            "tnc-init = ['<0x1b>@K<nocr><wait 0>', 'MODE 3<wait 0>']\ntnc-exit = 'BYE<wait 0>'";
        home.write("lines.toml", lines);
        let mut port = Port::plug(&home);
        program(&home, arguments).run().expect(status);
        port.expect(sent);
    }
}

#[test]
fn what_cannot_act_is_refused_by_name() {
    let home = Directory::default();
    for (flags, why) in [
        ("", "nothing to do"),
        ("--tnc=th-d75 --tx-delay=1210", "0 to 1200 ms"),
        ("--slot-time=15", "--slot-time: the slot time cannot be 15ms"),
        ("--tnc-speed=9600", "name it with --tnc"),
        ("--tnc=tnc2 --tnc-band=b", "--tnc-band"),
        ("--persistence=256", "--persistence"),
        ("--leave-kiss --flow-control=hardware --rts=off", "--rts: hardware flow control"),
        ("--leave-kiss --dtr=maybe", "--dtr"),
        ("--leave-kiss --tnc-init=A", "--tnc-init would do nothing"),
        ("--tnc-exit=A", "only with --leave-kiss"),
        ("--tnc-init=<ctrl-c>", "write a byte as <0x03>"),
    ] {
        program(&home, &format!("tnc {flags}")).run().expect(2).says(why);
    }
    kissferry("tnc --flow-control=hardware").run().expect(2).says("for a serial port");
    kissferry("tnc --dtr=off").run().expect(2).says("--dtr: only a serial port");
    program(&home, "tnc --leave-kiss").run().expect(3).says("Is it plugged in");
}

#[test]
fn a_port_without_modem_lines_is_used_and_mentioned_only_if_they_were_chosen() {
    for (flags, warnings) in [("", 0), ("--dtr=off", 1), ("--dtr=on --rts=off", 2)] {
        let home = Directory::default();
        let mut port = Port::plug(&home);
        let log = program(&home, &format!("tnc --leave-kiss {flags}")).run().expect(0).log.clone();
        assert_eq!(log.matches("cannot set").count(), warnings, "{log}");
        port.expect(LEAVE);
    }
}

#[test]
#[ignore = "needs Direwolf"]
fn direwolf_takes_our_settings() {
    let modems = Modems::start(1200, 0.0);
    let settings = "--tx-delay=250 --persistence=192 --slot-time=70 --tx-tail=40 --full-duplex";
    kissferry(&format!("tnc --port={} {settings}", modems[0].kiss_port)).run().expect(0);
    let _monitor = kissferry(&format!("monitor --port={} {settings}", modems[1].kiss_port)).start();
    for line in [
        "TXDELAY = 25 (*10mS units = 250 mS)",
        "Persistence = 192,",
        "SlotTime = 7 (*10mS units = 70 mS)",
        "TXtail = 4 (*10mS units = 40 mS)",
        "FullDuplex = 1,",
    ] {
        modems[0].wait_for(line);
        modems[1].wait_for(line);
    }
    kissferry(&format!("tnc --port={} --leave-kiss", modems[0].kiss_port)).run().expect(0);
    modems[0].wait_for("end KISS mode");
}
