//! One client's connections.

use crate::{
    actors::{
        connected::{Call, Connection, Control},
        link::Link,
        lock,
    },
    codec::{
        agw::{Ends, Message},
        ax25::NO_LAYER_3,
    },
    protocol::connected::{ConnectionError, Options, State},
};
use std::{collections::HashMap, sync::Mutex};
use tokio::sync::mpsc;
use tracing::{info, warn};

/// More than one radio channel can serve.
const MAX_CONNECTIONS: usize = 64;
/// The most data in a message to the client. Pat cannot take more than a frame usually holds.
const MAX_DELIVERY: usize = 256;

#[derive(Debug, thiserror::Error)]
pub(super) enum CallError {
    #[error("it has {MAX_CONNECTIONS} connections already")]
    TooMany,
    #[error(transparent)]
    Connection(#[from] ConnectionError),
}

/// Dropping it aborts every connection, since the client has gone and no one wants its unsent data sent.
pub(super) struct Calls {
    link: Link,
    to_client: mpsc::Sender<Message>,
    controls: Mutex<HashMap<Ends, Control>>,
}

impl Calls {
    pub fn new(link: Link, to_client: mpsc::Sender<Message>) -> Self {
        Self { link, to_client, controls: Mutex::default() }
    }

    /// Clients differ in which callsign they name first on a call that came in.
    pub fn find(&self, (first, second): Ends) -> Option<Control> {
        let controls = lock(&self.controls);
        controls.get(&(first, second)).or_else(|| controls.get(&(second, first))).cloned()
    }

    pub fn count(&self) -> usize {
        let mut controls = lock(&self.controls);
        controls.retain(|_, control| !matches!(control.status().state, State::Closed(_)));
        controls.len()
    }

    pub fn pending_frames(&self) -> usize {
        lock(&self.controls).values().map(|control| control.status().pending_frames).sum()
    }

    pub fn dial(&self, ends: Ends, options: &Options) -> Result<(), CallError> {
        if self.count() >= MAX_CONNECTIONS {
            return Err(CallError::TooMany);
        }
        match self.link.dial(ends.0, ends.1, options) {
            Ok(connection) => self.start_relay(ends, connection, "With"),
            // The client has asked twice for the same connection. It will hear how the first call goes.
            Err(_) if lock(&self.controls).contains_key(&ends) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    pub fn answer(&self, call: Call) {
        let ends = (call.envelope.source, call.peer());
        if self.count() >= MAX_CONNECTIONS {
            warn!(
                "turning {} away, since the client of the AGW port has {MAX_CONNECTIONS} connections",
                call.peer()
            );
        } else if let Ok(connection) = call.accept() {
            self.start_relay(ends, connection, "To");
        }
    }

    /// Starts relaying the connection to the client. The `preposition` in the CONNECTED message tells the client
    /// who has called: "With" if we have, and "To" if the other station has.
    fn start_relay(&self, ends: Ends, connection: Connection, preposition: &'static str) {
        lock(&self.controls).insert(ends, connection.control());
        let to_client = self.to_client.clone();
        let (ours, theirs) = ends;
        self.link.spawn_until_closed(async move {
            let why = relay(connection, ends, preposition, &to_client).await;
            info!("the connection of {ours} with {theirs} has ended: {why}");
            let text = match why {
                ConnectionError::RetriesExceeded => {
                    format!("*** DISCONNECTED RETRYOUT With {theirs}\r\0")
                }
                _ => disconnected(&theirs.to_string()),
            };
            // The client may have gone.
            let _ = to_client.send(Message::new(b'd', theirs, ours, text)).await;
        });
    }
}

pub(super) fn disconnected(station: &str) -> String {
    format!("*** DISCONNECTED From Station {station}\r\0")
}

/// Passes on the connection's start and its data, and returns why it has ended.
async fn relay(
    mut connection: Connection,
    (ours, theirs): Ends,
    preposition: &str,
    to_client: &mpsc::Sender<Message>,
) -> ConnectionError {
    if let Err(why) = connection.established().await {
        return why;
    }
    info!("{ours}, a client of the AGW port, is connected with {theirs}");
    let control = connection.control();
    let mut buffer = [0; MAX_DELIVERY];
    let mut message = Message::new(
        b'C',
        theirs,
        ours,
        format!("*** CONNECTED {preposition} Station {theirs}\r\0"),
    );
    while to_client.send(message).await.is_ok() {
        message = match control.read(&mut buffer).await {
            Ok(len) => Message {
                pid: NO_LAYER_3,
                ..Message::new(b'D', theirs, ours, buffer[..len].to_vec())
            },
            Err(why) => return why,
        };
    }
    ConnectionError::Disconnected
}

impl Drop for Calls {
    fn drop(&mut self) {
        lock(&self.controls).values().for_each(Control::abort);
    }
}
