//! Opening a serial port, and what each system needs for that.

use super::uart::Uart;
use crate::codec::text::shell_word;
use std::{env, fs, io, path::Path};
use tokio_serial::{FlowControl, SerialPort, SerialPortBuilderExt, SerialStream};
use tracing::warn;

/// A serial port and its settings.
#[derive(Clone)]
pub(super) struct Serial {
    pub path: String,
    pub baud: u32,
    pub flow: FlowControl,
    /// The levels that the operator chose for the modem lines.
    pub dtr: Option<bool>,
    pub rts: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Line {
    Dtr,
    Rts,
}

impl Serial {
    pub fn new(path: String, baud: u32, flow: FlowControl) -> Self {
        Self { path, baud, flow, dtr: None, rts: None }
    }

    pub fn open(&self) -> io::Result<Uart<SerialStream>> {
        let system = env::consts::OS;
        let baud = if takes_no_speed(system, Path::new(&self.path)) { 0 } else { self.baud };
        let builder = tokio_serial::new(bare_name(system, &self.path), baud);
        let mut port =
            builder.flow_control(self.flow).open_native_async().map_err(recognise_busy)?;
        // Only now, since on Windows the port was opened twice, and has lost any earlier level.
        self.set_lines(|line, level| match line {
            Line::Dtr => port.write_data_terminal_ready(level),
            Line::Rts => port.write_request_to_send(level),
        });
        Ok(Uart::new(port, self.baud))
    }

    /// The flags that would open the port in the same way.
    pub fn flags(&self) -> String {
        let mut flags = format!("--serial-port {} --baud {}", shell_word(&self.path), self.baud);
        for (flag, given) in [
            (" --flow-control=hardware", self.flow == FlowControl::Hardware),
            (" --dtr off", self.dtr == Some(false)),
            (" --rts off", self.rts == Some(false)),
        ] {
            flags.extend(given.then_some(flag));
        }
        flags
    }

    /// Raises each line unless the operator chose otherwise, as some TNCs are mute without them.
    fn set_lines(&self, mut set: impl FnMut(Line, bool) -> tokio_serial::Result<()>) {
        for (line, name, chosen) in [(Line::Dtr, "DTR", self.dtr), (Line::Rts, "RTS", self.rts)] {
            if line == Line::Rts && self.flow == FlowControl::Hardware {
                continue;
            }
            // A pseudo-terminal has no such lines, which matters only if they were asked for.
            if let Err(error) = set(line, chosen.unwrap_or(true))
                && chosen.is_some()
            {
                warn!("cannot set {name} on {}: {error}; going on without it", self.path);
            }
        }
    }
}

/// The serial library reports a port that another program holds as no device, and on Windows a
/// missing one too. There only the words tell them apart, which another language would hide.
fn recognise_busy(error: tokio_serial::Error) -> io::Error {
    let busy = error.kind == tokio_serial::ErrorKind::NoDevice
        && (cfg!(unix) || error.description.contains("denied"));
    if busy { io::Error::new(io::ErrorKind::ResourceBusy, error.description) } else { error.into() }
}

/// On Windows the serial library adds the device prefix even to a name that has it.
fn bare_name<'a>(system: &str, path: &'a str) -> &'a str {
    if system == "windows" { path.strip_prefix(r"\\.\").unwrap_or(path) } else { path }
}

/// A pseudo-terminal on macOS fails to open if it is given a speed. It is named `/dev/ttys` and a
/// number, and is often reached through a symbolic link.
fn takes_no_speed(system: &str, path: &Path) -> bool {
    if system != "macos" {
        return false;
    }
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let number = target.to_str().and_then(|name| name.strip_prefix("/dev/ttys"));
    number.is_some_and(|number| number.parse::<u32>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::{Line::*, *};

    #[test]
    fn both_lines_are_raised_unless_chosen_otherwise_even_if_one_fails() {
        for (flow, dtr, rts, expected) in [
            (FlowControl::None, None, None, &[(Dtr, true), (Rts, true)][..]),
            (FlowControl::None, Some(false), None, &[(Dtr, false), (Rts, true)]),
            (FlowControl::None, None, Some(false), &[(Dtr, true), (Rts, false)]),
            (FlowControl::Hardware, None, None, &[(Dtr, true)]),
        ] {
            let mut levels = Vec::new();
            Serial { dtr, rts, ..Serial::new("port".into(), 9600, flow) }.set_lines(
                |line, level| {
                    levels.push((line, level));
                    Err(io::Error::from(io::ErrorKind::Unsupported).into())
                },
            );
            assert_eq!(levels, expected);
        }
    }

    #[test]
    fn a_windows_port_loses_its_prefix() {
        assert_eq!([r"\\.\COM10", "COM10"].map(|path| bare_name("windows", path)), ["COM10"; 2]);
        assert_eq!(bare_name("linux", r"\\.\COM10"), r"\\.\COM10");
    }

    #[test]
    fn only_a_macos_pseudo_terminal_goes_without_a_speed() {
        assert!(takes_no_speed("macos", Path::new("/dev/ttys004")));
        assert!(!takes_no_speed("macos", Path::new("/dev/tty.usbserial-1410")));
        assert!(!takes_no_speed("linux", Path::new("/dev/ttys004")));
    }
}
