//! Where a TNC is, and how to reach it.

use crate::codec::tnc::{setting::SettingError, setup::Setup};
use std::{fmt, io, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::timeout,
};
use tokio_serial::{FlowControl, SerialPortBuilderExt};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A byte stream to a TNC.
pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

type Open = dyn Fn() -> io::Result<Box<dyn Transport>> + Send + Sync;

#[derive(Clone)]
enum Address {
    Tcp { host: String, port: u16 },
    Serial { path: String, baud: u32, flow: FlowControl },
    Simulated(Arc<Open>),
}

/// A TNC to connect to.
#[derive(Clone)]
pub struct Endpoint {
    address: Address,
    pub(super) kiss_port: u8,
    pub(crate) setup: Setup,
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
}

impl Endpoint {
    fn new(address: Address) -> Self {
        Self { address, kiss_port: 0, setup: Setup::default(), idle_limit: None, seed: None }
    }

    /// KISS over TCP, as Direwolf offers on port 8001.
    pub fn tcp(host: impl Into<String>, port: u16) -> Self {
        Self::new(Address::Tcp { host: host.into(), port })
    }

    /// KISS over a serial port, with 8 data bits, no parity and 1 stop bit.
    pub fn serial(path: impl Into<String>, baud: u32) -> Self {
        Self::new(Address::Serial { path: path.into(), baud, flow: FlowControl::None })
    }

    /// As [`Self::serial`], with RTS/CTS flow control.
    pub fn serial_with_flow_control(path: impl Into<String>, baud: u32) -> Self {
        Self::new(Address::Serial { path: path.into(), baud, flow: FlowControl::Hardware })
    }

    pub(super) fn is_serial(&self) -> bool {
        matches!(self.address, Address::Serial { .. })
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
            Address::Serial { path, baud, flow } => Ok(Box::new(
                tokio_serial::new(path, *baud).flow_control(*flow).open_native_async()?,
            )),
            Address::Simulated(open) => open(),
        }
    }

    /// The likely cause of a failure to connect, and the next step.
    pub(crate) fn advice(&self) -> &'static str {
        match self.address {
            Address::Tcp { .. } => {
                "Is it running? Direwolf listens on port 8001: check --host and --port."
            }
            Address::Serial { .. } => {
                "Is it plugged in and not in use? Check --serial-port against `kissferry tnc --list-ports`; on Linux you need the dialout group."
            }
            Address::Simulated(_) => "It is switched off.",
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            Address::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Address::Tcp { host, port } => write!(f, "{host}:{port}"),
            Address::Serial { path, .. } => f.write_str(path),
            Address::Simulated(_) => f.write_str("the simulator"),
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({self})")
    }
}
