//! Files over amateur packet radio, through any KISS TNC.
//!
//! A [`Link`] owns the TNC. A [`Station`] is a callsign on a link: it sends files, and opens an
//! [`Inbox`] to receive them. Either way you get a [`Transfer`] to watch and await. The [`sim`]
//! module stands in for a radio:
//!
//! ```
//! use kissferry::{Link, Outgoing, ReceiveOptions, SendOptions, Station, sim};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! # let directory = directory.path();
//! let channel = sim::Channel::new(sim::Settings::default());
//! // With a real TNC: `Endpoint::tcp("127.0.0.1", 8001)`.
//! let here = Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "N0CALL".parse()?);
//! let there = Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "W1AW".parse()?);
//!
//! let mut inbox = there.receive(ReceiveOptions::new(directory)).await?;
//! let file = Outgoing::bytes("hello.txt", "hello packet radio");
//! let mut sending = here.send(there.callsign(), file, &SendOptions::default());
//!
//! let mut receiving = inbox.next().await.ok_or("the link closed")?;
//! receiving.finished().await?;
//! sending.finished().await?;
//! assert_eq!(std::fs::read(directory.join("hello.txt"))?, b"hello packet radio");
//! # Ok(())
//! # }
//! ```
//!
//! # Features
//!
//! All are on by default, and only the programs use them. With `default-features = false` the library has the same
//! interface, speaks the same protocols, and builds far fewer packages.
//!
//! | Feature | Builds | Implies |
//! |---|---|---|
//! | `cli` | The programs, with the load test, the directory watcher and the metrics exporter | All the others |
//! | `web` | The station's page with its API, and the client's gateway | `photos` |
//! | `photos` | Shrinking photos | |
//! | `repack` | Repacking documents and photos without loss | |
//!
//! Repacking runs in a child process of the programs. So a station of the library does not offer it, with or without
//! the feature, and the other station sends such files with ordinary compression.

// Every layer has items, and re-exports of them, that only the programs use. The default build checks those.
#![cfg_attr(
    not(feature = "cli"),
    allow(dead_code, unused_imports, reason = "only the programs use them")
)]

mod actors;
pub mod aprs;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod codec;
pub mod connected;
#[cfg(all(any(fuzzing, test), feature = "cli"))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "cli")]
mod load;
mod protocol;
pub mod sim;
mod store;
mod telemetry;
#[cfg(test)]
mod testing;
pub mod tnc;
#[cfg(feature = "web")]
mod web;

pub use actors::{
    files::{
        client::Client,
        group::GroupError,
        inbox::{Inbox, ReceiveOptions},
        options::{Broadcast, Protocol, SendOptions},
        outgoing::Outgoing,
        server::ServeOptions,
        transfer::{FileOutcome, Progress, Receipt, Transfer, TransferError},
    },
    link::{
        Endpoint, Link, LinkError, Subscription,
        modem::{Modem, ModemError, Received},
    },
    station::Station,
};
pub use codec::{
    ax25::{
        Envelope, Frame, FrameError, Repeater, Role, Via,
        callsign::{AddressError, Callsign},
        jsax25::DecompressError,
        pattern::CallsignSet,
        tnc2::ParseFrameError,
    },
    files::{
        file_id::{FileId, FileIdError},
        keys::{KeyError, PublicKey, SecretKey, TrustedKeys},
        listing::ListEntry,
        priority::Priority,
    },
    kiss::{KissCodec, KissFrame},
};

pub use store::batch::Batch;
