//! APRS: weather reports and other packets, to and from APRS-IS or through a TNC.
//!
//! A [`Packet`] is a line of TNC2 text, and [`Weather`] writes the contents of one.
//! [`Server::submit`] hands it to APRS-IS under a [`Login`], and a [`Listener`] receives from
//! there. On the air it is a [`Frame`](crate::Frame):
//!
//! ```
//! use kissferry::aprs::{Packet, Weather};
//! use kissferry::{Link, sim};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let channel = sim::Channel::new(sim::Settings::default());
//! // With a real TNC: `Endpoint::tcp("127.0.0.1", 8001)`.
//! let here = Link::connect(channel.add_tnc().endpoint()).await?;
//! let there = Link::connect(channel.add_tnc().endpoint()).await?;
//! let mut heard = there.subscribe();
//!
//! let mut weather = Weather::new(35.7, -78.7, std::time::SystemTime::now());
//! weather.temperature = Some(85.0);
//! let (from, to) = ("N0CALL-13".parse()?, "APZ001".parse()?);
//! let packet = Packet::new(from, to, "WIDE2-1".parse()?, weather.report()?)?;
//! here.send(&packet.to_frame()?).await?;
//!
//! let frame = heard.recv().await.ok_or("the link closed")?;
//! assert_eq!(Packet::from_frame(&frame)?, packet);
//! # Ok(())
//! # }
//! ```

pub use crate::{
    actors::services::aprs_is::{Delivery, Event, Listener, Server, ServerError},
    codec::aprs::{
        address::{Address, Path},
        error::PacketError,
        login::{Login, Passcode},
        packet::Packet,
        weather::{Weather, WeatherError, WindUnit, degrees_and_minutes},
    },
};
