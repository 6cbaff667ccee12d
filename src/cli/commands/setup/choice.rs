//! The TNC that the operator has chosen.

use super::file::SettingsFile;
use crate::{
    Endpoint, LinkError,
    cli::args::{config, values},
    tnc::Tnc,
};
use std::fmt;

const FORMS: &str = "write a host with its port, such as 192.168.1.5:8001, or a device, such as /dev/ttyUSB0 or COM3";
pub(super) const LOCAL_HOST: &str = "127.0.0.1";
/// The KISS ports that programs listen on unless they are told otherwise.
pub(super) const USUAL_PORTS: [(u16, &str); 3] =
    [(8001, "Direwolf"), (8100, "UZ7HO SoundModem or VARA"), (9001, "Another KISS program")];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Choice {
    Tcp { host: String, port: u16 },
    Serial { device: String, baud: u32 },
}

impl Choice {
    pub fn local(port: u16) -> Self {
        Self::Tcp { host: LOCAL_HOST.to_owned(), port }
    }

    /// Its speed is still to be asked for.
    pub fn serial(device: &str) -> Self {
        Self::Serial { device: device.to_owned(), baud: 0 }
    }

    /// Reads the number of one of the `offered`, a port, an address or a device.
    pub fn parse(answer: &str, offered: &[Self]) -> Result<Self, String> {
        /// Programs do not listen on the ports below this, so such a number is from the list.
        const LEAST_PORT: u16 = 1024;
        let is_com_port = answer
            .to_uppercase()
            .strip_prefix("COM")
            .is_some_and(|number| number.parse::<u16>().is_ok());
        let tcp =
            |host: &str, port| Self::Tcp { host: host.trim_matches(['[', ']']).to_owned(), port };
        match (answer.parse::<u16>(), answer.rsplit_once(':')) {
            (Ok(port @ LEAST_PORT..), _) => Ok(Self::local(port)),
            (Ok(number), _) => {
                let listed =
                    usize::from(number).checked_sub(1).and_then(|index| offered.get(index));
                listed
                    .cloned()
                    .ok_or_else(|| format!("the list has the numbers 1 to {}", offered.len()))
            }
            _ if !answer.contains("://") && (is_com_port || answer.contains(['/', '\\'])) => {
                Ok(Self::serial(answer))
            }
            (_, Some((host, port))) if !host.is_empty() && !host.contains('/') => {
                Ok(tcp(host, values::tcp_port(port)?))
            }
            _ => Err(FORMS.to_owned()),
        }
    }

    pub fn saved_in(file: &SettingsFile) -> Option<Self> {
        let tcp = || {
            Some(Self::Tcp {
                port: file.text("port")?.parse().ok()?,
                host: file.text("host").unwrap_or_else(|| LOCAL_HOST.to_owned()),
            })
        };
        file.text("serial-port").map(|device| Self::serial(&device)).or_else(tcp)
    }

    /// Returns what to tell the operator, in either case.
    pub async fn try_connecting(&self) -> Result<String, String> {
        let endpoint = self.endpoint().map_err(|error| error.to_string())?;
        match Tnc::open(&endpoint).await {
            Ok(_) => Ok(format!("Connected to {endpoint}. Nothing was transmitted.")),
            Err(error) => Err(format!("{error}. Is it running or plugged in, and free?")),
        }
    }

    /// For the check. The modem lines are lowered, since on some interfaces they key the radio.
    fn endpoint(&self) -> Result<Endpoint, LinkError> {
        match self {
            Self::Tcp { host, port } => Ok(Endpoint::tcp(host, *port)),
            Self::Serial { device, baud } => Endpoint::serial(device, *baud).dtr(false)?.rts(false),
        }
    }

    pub fn write_to(&self, file: &mut SettingsFile) {
        file.remove("connection");
        match self {
            Self::Tcp { host, port } => {
                config::SERIAL.into_iter().for_each(|key| file.remove(key));
                file.set("host", host.as_str());
                file.set("port", i64::from(*port));
            }
            Self::Serial { device, baud } => {
                config::TCP.into_iter().for_each(|key| file.remove(key));
                file.set("serial-port", device.as_str());
                file.set("baud", i64::from(*baud));
            }
        }
    }
}

/// As it would be typed.
impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } => Endpoint::tcp(host, *port).fmt(f),
            Self::Serial { device, .. } => f.write_str(device),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_of_naming_a_tnc_is_read() {
        let parse = |answer| {
            Choice::parse(answer, &[Choice::local(8001)]).map(|choice| choice.to_string()).ok()
        };
        for (answer, meant) in [
            ("1", "127.0.0.1:8001"),
            ("8100", "127.0.0.1:8100"),
            ("pi.local:8001", "pi.local:8001"),
            ("[::1]:8001", "[::1]:8001"),
            ("com3", "com3"),
            ("/dev/rfcomm0", "/dev/rfcomm0"),
        ] {
            assert_eq!(parse(answer).as_deref(), Some(meant));
        }
        for answer in ["0", "2", "pi.local", "pi:0", "tcp://pi:8001"] {
            assert_eq!(parse(answer), None, "{answer}");
        }
    }
}
