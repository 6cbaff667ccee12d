//! Where a TNC is, and how to reach it.

use super::serial::Serial;
use crate::{
    codec::kiss::{setting::SettingError, setup::Setup},
    protocol::transmitter::PortLimits,
};
use std::{fmt, io, ops::RangeInclusive, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::timeout,
};
use tokio_serial::FlowControl;

/// A TNC is on the local network, so one that takes longer is not there.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A byte stream to a TNC.
pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

type Open = dyn Fn() -> io::Result<Box<dyn Transport>> + Send + Sync;

#[derive(Clone)]
enum Address {
    Tcp { host: String, port: u16 },
    Serial(Serial),
    Simulated(Arc<Open>),
}

/// A TNC to connect to.
#[derive(Clone)]
pub struct Endpoint {
    address: Address,
    pub(super) kiss_port: u8,
    pub(crate) setup: Setup,
    pub(super) limits: PortLimits,
    pub(super) idle_limit: Option<Duration>,
    /// Set by a simulation, so that it repeats exactly.
    pub(super) seed: Option<u64>,
}

/// The TNC cannot be reached, or cannot do as asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// Connecting failed.
    #[error("cannot reach the TNC at {endpoint}: {cause}")]
    #[non_exhaustive]
    Connect {
        /// The address that was tried.
        endpoint: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The link was closed.
    #[error("the link to the TNC is closed")]
    Closed,
    /// The device does not take the setting.
    #[error(transparent)]
    Setting(#[from] SettingError),
    /// A modem line was chosen for an endpoint that is not a serial port.
    #[error("only a serial port has DTR and RTS lines")]
    NoModemLines,
    /// RTS was chosen for a port with hardware flow control.
    #[error("hardware flow control drives RTS itself")]
    RtsInUse,
}

impl Endpoint {
    /// The shares that [`Self::duty_cycle`] takes.
    pub(crate) const DUTY_CYCLES: RangeInclusive<f64> = 0.01..=1.0;

    fn new(address: Address) -> Self {
        Self {
            address,
            kiss_port: 0,
            setup: Setup::default(),
            limits: PortLimits::default(),
            idle_limit: None,
            seed: None,
        }
    }

    /// KISS over TCP, as Direwolf offers on port 8001.
    pub fn tcp(host: impl Into<String>, port: u16) -> Self {
        Self::new(Address::Tcp { host: host.into(), port })
    }

    /// KISS over a serial port, with 8 data bits, no parity and 1 stop bit. DTR and RTS are raised.
    pub fn serial(path: impl Into<String>, baud: u32) -> Self {
        Self::new(Address::Serial(Serial::new(path.into(), baud, FlowControl::None)))
    }

    /// As [`Self::serial`], with RTS/CTS flow control.
    pub fn serial_with_flow_control(path: impl Into<String>, baud: u32) -> Self {
        Self::new(Address::Serial(Serial::new(path.into(), baud, FlowControl::Hardware)))
    }

    /// Sets the DTR line of a serial port, which is otherwise raised. Some interfaces key the radio
    /// by it. Most systems raise it for a moment as the port opens, whatever is chosen.
    ///
    /// ```
    /// use kissferry::Endpoint;
    ///
    /// assert!(Endpoint::serial("/dev/ttyUSB0", 9600).dtr(false)?.rts(false).is_ok());
    /// assert!(Endpoint::serial_with_flow_control("/dev/ttyUSB0", 9600).rts(false).is_err());
    /// assert!(Endpoint::tcp("127.0.0.1", 8001).dtr(false).is_err());
    /// # Ok::<(), kissferry::LinkError>(())
    /// ```
    pub fn dtr(mut self, raised: bool) -> Result<Self, LinkError> {
        let Address::Serial(serial) = &mut self.address else {
            return Err(LinkError::NoModemLines);
        };
        serial.dtr = Some(raised);
        Ok(self)
    }

    /// As [`Self::dtr`], for the RTS line of a serial port without flow control.
    pub fn rts(mut self, raised: bool) -> Result<Self, LinkError> {
        let Address::Serial(serial) = &mut self.address else {
            return Err(LinkError::NoModemLines);
        };
        if serial.flow == FlowControl::Hardware {
            return Err(LinkError::RtsInUse);
        }
        serial.rts = Some(raised);
        Ok(self)
    }

    pub(crate) fn is_serial(&self) -> bool {
        self.baud().is_some()
    }

    pub(crate) fn baud(&self) -> Option<u32> {
        let Address::Serial(serial) = &self.address else { return None };
        Some(serial.baud)
    }

    pub(crate) fn simulated(open: Arc<Open>, seed: u64) -> Self {
        Self { seed: Some(seed), ..Self::new(Address::Simulated(open)) }
    }

    /// Uses this port of a multi-port TNC instead of port 0.
    ///
    /// # Panics
    /// If `port` is over 15.
    #[must_use]
    pub fn kiss_port(self, port: u8) -> Self {
        assert!(port <= 15, "KISS ports are numbered from 0 to 15");
        Self { kiss_port: port, ..self }
    }

    /// Tells the TNC this each time it is connected. See [`tnc`](crate::tnc) for an example.
    #[must_use]
    pub fn setup(self, setup: Setup) -> Self {
        Self { setup, ..self }
    }

    /// States the channel's bits per second. It sets nothing in the TNC. No transmission is
    /// planned for a higher speed, whatever answers seem to show.
    ///
    /// # Panics
    /// If `bitrate` is zero.
    #[must_use]
    pub fn bitrate(mut self, bitrate: u32) -> Self {
        assert!(bitrate > 0, "a channel carries at least one bit per second");
        self.limits.bitrate = Some(bitrate);
        self
    }

    /// Keeps each transmission of a [`Link`](crate::Link) within this time, unless a single frame
    /// takes longer. The default is 30 seconds. A file transfer goes by its own
    /// [`SendOptions::max_keyup`](crate::SendOptions::max_keyup) instead.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let endpoint = kissferry::Endpoint::tcp("127.0.0.1", 8001).max_keyup(Duration::from_secs(15));
    /// ```
    #[must_use]
    pub fn max_keyup(mut self, longest: Duration) -> Self {
        self.limits.max_keyup = longest;
        self
    }

    /// Keeps the transmitter on for at most this share of the time, by holding frames back.
    ///
    /// The limit covers every frame that a [`Link`](crate::Link) transmits on a port. Unused air time is
    /// saved for a minute. Air time is reckoned from the [bit rate](Self::bitrate), or without one
    /// from what a transfer has measured, or else for 1200 bit/s. Closing the link drops the
    /// frames that it still holds; [`Modem::flush`](crate::Modem::flush) waits for them.
    ///
    /// ```
    /// let endpoint = kissferry::Endpoint::tcp("127.0.0.1", 8001).bitrate(9600).duty_cycle(0.25);
    /// ```
    ///
    /// # Panics
    /// If `share` is not from 0.01 to 1.
    #[must_use]
    pub fn duty_cycle(mut self, share: f64) -> Self {
        assert!(Self::DUTY_CYCLES.contains(&share), "a duty cycle is a share from 0.01 to 1");
        self.limits.duty_cycle = Some(share);
        self
    }

    /// Takes the setup and the limits on air time of `other`.
    pub(crate) fn configured_like(self, other: &Self) -> Self {
        Self { setup: other.setup.clone(), limits: other.limits, ..self }
    }

    /// Reconnects after hearing nothing for this long, in case the connection died unnoticed.
    #[must_use]
    pub fn reconnect_when_idle(self, limit: Duration) -> Self {
        Self { idle_limit: Some(limit), ..self }
    }

    pub(super) async fn open(&self) -> Result<Box<dyn Transport>, LinkError> {
        self.transport()
            .await
            .map_err(|cause| LinkError::Connect { endpoint: self.to_string(), cause })
    }

    async fn transport(&self) -> io::Result<Box<dyn Transport>> {
        match &self.address {
            Address::Tcp { host, port } => {
                let stream =
                    timeout(CONNECT_TIMEOUT, TcpStream::connect((host.as_str(), *port))).await??;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream))
            }
            Address::Serial(serial) => Ok(Box::new(serial.open()?)),
            Address::Simulated(open) => open(),
        }
    }

    /// The likely cause of a failure to connect, and the next step.
    pub(crate) fn advice(&self, error: &LinkError) -> String {
        let busy = matches!(error, LinkError::Connect { cause, .. } if cause.kind() == io::ErrorKind::ResourceBusy);
        match &self.address {
            Address::Serial(serial) if busy => format!(
                "Another program has it open. To share the TNC, stop that program, run `kissferry \
                 passthrough {}`, and connect each program to port 5011.",
                serial.flags()
            ),
            Address::Serial(_) => String::from(
                "Is it plugged in? Check --serial-port against `kissferry tnc --list-ports`; on \
                 Linux you need the dialout group.",
            ),
            Address::Tcp { .. } => {
                "Is it running? Direwolf listens on port 8001: check --host and --port.".into()
            }
            Address::Simulated(_) => "It is switched off.".into(),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            Address::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Address::Tcp { host, port } => write!(f, "{host}:{port}"),
            Address::Serial(serial) => f.write_str(&serial.path),
            Address::Simulated(_) => f.write_str("the simulator"),
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({self})")
    }
}
