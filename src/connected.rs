//! AX.25 connected mode, as BBSs and nodes speak it.
//!
//! [`Station::connect`](crate::Station::connect) and [`Station::listen`](crate::Station::listen) give a
//! [`Connection`], which is read and written like a TCP stream:
//!
//! ```
//! use kissferry::{Link, Station, connected::Options, sim};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let channel = sim::Channel::new(sim::Settings::default());
//! # let here = Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "N0CALL".parse()?);
//! # let bbs = Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "W1AW".parse()?);
//! let mut listener = bbs.listen(Options::default());
//! tokio::spawn(async move {
//!     while let Some(call) = listener.next().await {
//!         let mut connection = call.accept()?;
//!         connection.write_all(b"Welcome\r").await?;
//!     }
//!     std::io::Result::Ok(())
//! });
//!
//! let mut connection = here.connect("W1AW".parse()?, &Options::default()).await?;
//! let mut greeting = String::new();
//! connection.read_to_string(&mut greeting).await?;
//! assert_eq!(greeting, "Welcome\r");
//! # Ok(())
//! # }
//! ```

pub use crate::{
    actors::connected::{Call, Connection, Listener},
    protocol::connected::{ConnectionError, Options, Version},
};
