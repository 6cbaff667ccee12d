//! One connection to a TNC, driven by its caller rather than by an actor.

use super::{Endpoint, LinkError, Transport, actor::HANG_UP_TIMEOUT};
use crate::{
    KissCodec, KissFrame,
    codec::kiss::{
        device::Step,
        setting::{Setting, SettingError},
        setup::Setup,
    },
};
use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use std::{fmt, io, time::Duration};
use tokio::{
    io::AsyncWriteExt,
    time::{sleep, timeout},
};
use tokio_util::codec::Framed;

/// A TNC on a transport that it owns until it [leaves](Self::leave) KISS mode.
///
/// It sends only what it is told to, reads only when asked, and does not reconnect. If a send is
/// cancelled, the next one finishes its frame first. In the examples, `radio` is the far end of
/// the transport.
pub struct Tnc<T = Box<dyn Transport>> {
    framed: Framed<T, KissCodec>,
    setup: Setup,
    kiss_port: u8,
    receive_timeout: Duration,
}

/// Why a [`Tnc`] could not do as asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TncError {
    /// Connecting failed.
    #[error(transparent)]
    Connect(#[from] LinkError),
    /// The device does not take the setting.
    #[error(transparent)]
    Setting(#[from] SettingError),
    /// The endpoint has a duty cycle, which a [`Tnc`] would not keep.
    #[error("a direct connection to a TNC keeps no duty cycle; use a link")]
    DutyCycle,
    /// No whole frame came in this time. Receiving again loses nothing.
    #[error("no frame came from the TNC in {0:?}")]
    Timeout(Duration),
    /// The transport ended.
    #[error("the TNC closed the connection or was unplugged")]
    Disconnected,
    /// Reading or writing failed.
    #[error("the connection to the TNC failed")]
    Transport(#[from] io::Error),
}

impl Tnc {
    /// Opens a TCP or serial endpoint, and applies its [`Setup`]. An endpoint with a
    /// [duty cycle](Endpoint::duty_cycle) is refused, as only a [`Link`](crate::Link) keeps one.
    ///
    /// ```
    /// use kissferry::{Endpoint, tnc::Tnc};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let radio = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    /// # let port = radio.local_addr()?.port();
    /// let tnc = Tnc::connect(&Endpoint::tcp("127.0.0.1", port).kiss_port(2)).await?;
    /// assert!(format!("{tnc:?}").contains("kiss_port: 2"));
    /// tnc.close().await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn connect(endpoint: &Endpoint) -> Result<Self, TncError> {
        if endpoint.limits.duty_cycle.is_some() {
            return Err(TncError::DutyCycle);
        }
        let mut tnc = Self::open(endpoint).await?;
        tnc.enter(endpoint.setup.clone()).await?;
        Ok(tnc)
    }

    /// Connects and sends nothing yet.
    pub(crate) async fn open(endpoint: &Endpoint) -> Result<Self, LinkError> {
        Ok(Self::new(endpoint.open().await?).kiss_port(endpoint.kiss_port))
    }
}

impl<T: Transport> Tnc<T> {
    /// Takes over any byte stream to a TNC, and sends nothing.
    pub fn new(transport: T) -> Self {
        Self {
            framed: Framed::new(transport, KissCodec::default()),
            setup: Setup::default(),
            kiss_port: 0,
            receive_timeout: Duration::from_secs(10),
        }
    }

    /// Sends data and settings to this port of a multi-port TNC instead of port 0.
    ///
    /// # Panics
    /// If `port` is over 15.
    #[must_use]
    pub fn kiss_port(self, port: u8) -> Self {
        assert!(port <= 15, "KISS ports are numbered from 0 to 15");
        Self { kiss_port: port, ..self }
    }

    /// Puts the setup's device, if it names one, in KISS mode, and sends its settings. Later
    /// settings are checked against that device.
    ///
    /// ```
    /// # use kissferry::tnc::*;
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// # let mut tnc = Tnc::new(port);
    /// tnc.enter(Setup::new(Device::ThD75).band(Band::B)?).await?;
    /// tnc.set(Setting::Speed(Speed::Bps9600)).await?;
    /// tnc.set(Setting::Speed(Speed::Bps1200)).await?;
    ///
    /// let mut heard = [0; 15];
    /// radio.read_exact(&mut heard).await?;
    /// assert_eq!(&heard, b"TN 2,1\r\xc0\x06\x05\xc0\xc0\x06\x00\xc0");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn enter(&mut self, setup: Setup) -> Result<(), TncError> {
        self.say(setup.entry()).await?;
        self.apply(setup).await
    }

    async fn say(&mut self, steps: Vec<Step>) -> Result<(), TncError> {
        for step in steps {
            self.send_wire(&step.line).await?;
            if !step.pause.is_zero() {
                sleep(step.pause).await;
            }
        }
        Ok(())
    }

    /// Sends the settings to a TNC that is in KISS mode already.
    pub(crate) async fn apply(&mut self, setup: Setup) -> Result<(), TncError> {
        for command in setup.commands() {
            self.send_kiss(&command.frame(self.kiss_port)).await?;
        }
        self.setup = setup;
        Ok(())
    }

    /// Sends one setting, if the device takes it.
    ///
    /// ```
    /// # use kissferry::tnc::*;
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// # let mut tnc = Tnc::new(port);
    /// let ms = std::time::Duration::from_millis;
    /// for (setting, command, value) in [
    ///     (Setting::TxDelay(ms(300)), 1, 30),
    ///     (Setting::Persistence(63), 2, 63),
    ///     (Setting::SlotTime(ms(100)), 3, 10),
    ///     (Setting::TxTail(ms(30)), 4, 3),
    ///     (Setting::FullDuplex(true), 5, 1),
    /// ] {
    ///     tnc.set(setting).await?;
    ///     assert_eq!(radio.read_u32().await?.to_be_bytes(), [0xc0, command, value, 0xc0]);
    /// }
    /// assert!(tnc.set(Setting::TxDelay(ms(3000))).await.is_err());
    /// # Ok(())
    /// # }
    /// ```
    pub async fn set(&mut self, setting: Setting) -> Result<(), TncError> {
        let command = self.setup.change(setting)?;
        self.send_kiss(&command.frame(self.kiss_port)).await
    }

    /// Sends the bytes of an AX.25 frame as KISS data.
    ///
    /// ```
    /// # use kissferry::tnc::*;
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// # let mut tnc = Tnc::new(port);
    /// tnc.send_data(&b"a\xc0"[..]).await?;
    ///
    /// let mut heard = [0; 6];
    /// radio.read_exact(&mut heard).await?;
    /// assert_eq!(&heard, b"\xc0\x00a\xdb\xdc\xc0");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn send_data(&mut self, ax25: impl Into<Bytes>) -> Result<(), TncError> {
        self.send_kiss(&KissFrame::data(self.kiss_port, ax25)).await
    }

    /// Sends any KISS frame, to the port that it names.
    ///
    /// ```
    /// # use kissferry::tnc::*;
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// # let mut tnc = Tnc::new(port);
    /// tnc.send_kiss(&kissferry::KissFrame::new(0, 6, "TNC:")).await?;
    ///
    /// let mut heard = [0; 7];
    /// radio.read_exact(&mut heard).await?;
    /// assert_eq!(&heard, b"\xc0\x06TNC:\xc0");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn send_kiss(&mut self, frame: &KissFrame) -> Result<(), TncError> {
        self.send_wire(&self.setup.wire(frame)).await
    }

    /// Sends bytes that are already framed and escaped, exactly as they are.
    ///
    /// ```
    /// # use kissferry::tnc::*;
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// # let mut tnc = Tnc::new(port);
    /// tnc.send_wire(b"\xc0\x00hi\xc0").await?;
    ///
    /// let mut heard = [0; 5];
    /// radio.read_exact(&mut heard).await?;
    /// assert_eq!(&heard, b"\xc0\x00hi\xc0");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn send_wire(&mut self, wire: &[u8]) -> Result<(), TncError> {
        self.framed.write_buffer_mut().extend_from_slice(wire);
        Ok(self.framed.flush().await?)
    }

    /// The next frame from any port. Damaged frames are skipped.
    ///
    /// ```
    /// # use kissferry::tnc::*;
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// # let mut tnc = Tnc::new(port);
    /// radio.write_all(b"cmd:\xc0\x00hi\xc0").await?;
    /// assert_eq!(tnc.recv_kiss().await?.payload(), "hi");
    /// drop(radio);
    /// assert!(matches!(tnc.recv_kiss().await, Err(TncError::Disconnected)));
    /// # Ok(())
    /// # }
    /// ```
    pub async fn recv_kiss(&mut self) -> Result<KissFrame, TncError> {
        match timeout(self.receive_timeout, self.framed.next()).await {
            Ok(Some(frame)) => Ok(frame?),
            Ok(None) => Err(TncError::Disconnected),
            Err(_) => Err(TncError::Timeout(self.receive_timeout)),
        }
    }

    /// How long [`Self::recv_kiss`] waits: 10 s at first, and for ever with [`Duration::MAX`].
    ///
    /// ```
    /// # use kissferry::tnc::*;
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// # let mut tnc = Tnc::new(port);
    /// let minute = std::time::Duration::from_secs(60);
    /// tnc.set_receive_timeout(minute);
    /// radio.write_all(b"\xc0\x00sl").await?;
    /// assert!(matches!(tnc.recv_kiss().await, Err(TncError::Timeout(t)) if t == minute));
    /// radio.write_all(b"ow\xc0").await?;
    /// assert_eq!(tnc.recv_kiss().await?.payload(), "slow");
    /// # Ok(())
    /// # }
    /// ```
    pub fn set_receive_timeout(&mut self, limit: Duration) {
        self.receive_timeout = limit;
    }

    /// Leaves KISS mode, says the setup's exit lines, and hands the transport back. Frames not yet
    /// received are discarded.
    ///
    /// ```
    /// # use kissferry::tnc::*;
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (port, mut radio) = tokio::io::duplex(256);
    /// # let mut tnc = Tnc::new(port);
    /// let mut port = tnc.leave().await?;
    /// port.write_all(b"ID\r").await?;
    ///
    /// let mut heard = [0; 6];
    /// radio.read_exact(&mut heard).await?;
    /// assert_eq!(&heard, b"\xc0\xff\xc0ID\r");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn leave(mut self) -> Result<T, TncError> {
        self.say(self.setup.exit()).await?;
        Ok(self.framed.into_inner())
    }

    /// Disconnects once everything is written, with the TNC still in KISS mode.
    pub async fn close(mut self) -> Result<(), TncError> {
        self.framed.flush().await?;
        let mut transport = self.framed.into_inner();
        transport.shutdown().await?;
        let mut unread = tokio::io::sink();
        let _ = timeout(HANG_UP_TIMEOUT, tokio::io::copy(&mut transport, &mut unread)).await;
        Ok(())
    }
}

impl<T> fmt::Debug for Tnc<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tnc")
            .field("kiss_port", &self.kiss_port)
            .field("setup", &self.setup)
            .field("receive_timeout", &self.receive_timeout)
            .finish_non_exhaustive()
    }
}
