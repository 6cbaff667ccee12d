//! Control of the TNC itself: its timing, its speed, and the way in and out of KISS mode.
//!
//! A [`Tnc`] is one connection in your own hands. For a connection that is shared and mends
//! itself, give a [`Setup`] to an [`Endpoint`](crate::Endpoint): its [`Link`](crate::Link) applies
//! it each time it connects, and leaves KISS when it is closed.
//!
//! ```
//! use kissferry::tnc::{Device, Setting, Setup};
//! use kissferry::{Endpoint, Link};
//! use std::time::Duration;
//! use tokio::{io::AsyncReadExt, net::TcpListener};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let radio = TcpListener::bind("127.0.0.1:0").await?;
//! let setup = Setup::new(Device::ThD75).with(Setting::TxDelay(Duration::from_millis(300)))?;
//! let endpoint = Endpoint::tcp("127.0.0.1", radio.local_addr()?.port()).setup(setup);
//! Link::connect(endpoint).await?.close().await;
//!
//! let mut heard = Vec::new();
//! radio.accept().await?.0.read_to_end(&mut heard).await?;
//! assert_eq!(heard, b"TN 2,0\r\xc0\x01\x1e\xc0\xc0\xff\xc0");
//! # Ok(())
//! # }
//! ```

pub use crate::{
    actors::link::{
        Transport,
        direct::{Tnc, TncError},
    },
    codec::kiss::{
        device::{Band, Device, Speed},
        setting::{Setting, SettingError},
        setup::Setup,
    },
};
