//! Two stations on one hub, each with its TNC and its working directory.

use super::{Directory, Hub, Launch, Program, Tnc, command};
use std::process::Command;

/// The sending station's callsign.
pub const SENDER: &str = "N0CALL";
/// The receiving station's callsign.
pub const RECEIVER: &str = "W1AW";

/// The usual set-up. Flags given to a program override those that the bench gives it.
pub struct Bench {
    /// The channel.
    pub hub: Hub,
    /// The sender's TNC.
    pub near: Tnc,
    /// The receiver's TNC.
    pub far: Tnc,
    /// The sender's working directory.
    pub outbox: Directory,
    /// The receiver's working directory.
    pub inbox: Directory,
}

impl Default for Bench {
    fn default() -> Self {
        let hub = Hub::default();
        let (near, far) = (hub.tnc(), hub.tnc());
        Self { hub, near, far, outbox: Directory::default(), inbox: Directory::default() }
    }
}

impl Bench {
    /// The `sender` program, from [`SENDER`] to [`RECEIVER`].
    pub fn sender(&self, arguments: &str) -> Command {
        let port = self.near.port();
        let arguments = format!(
            "--my-callsign={SENDER} --receiver-callsign={RECEIVER} --port={port} {arguments}"
        );
        let mut sender = command(env!("CARGO_BIN_EXE_sender"), &arguments);
        sender.current_dir(&*self.outbox);
        sender
    }

    /// The `receiver` program, as [`RECEIVER`].
    pub fn receiver(&self, arguments: &str) -> Command {
        let arguments = format!("--my-callsign={RECEIVER} --port={} {arguments}", self.far.port());
        let mut receiver = command(env!("CARGO_BIN_EXE_receiver"), &arguments);
        receiver.current_dir(&*self.inbox);
        receiver
    }

    /// Starts [`Self::receiver`], and waits until it can hear.
    #[track_caller]
    pub fn listen(&self, arguments: &str) -> Program {
        let before = self.far.connections();
        let receiver = self.receiver(arguments).start();
        receiver.wait_for("listening as");
        self.far.wait_for_connections(before + 1);
        receiver
    }

    /// Writes a file in the outbox, and sends it successfully.
    #[track_caller]
    pub fn deliver(&self, name: &str, content: impl AsRef<[u8]>, arguments: &str) {
        self.outbox.write(name, content);
        self.sender(arguments).arg(name).run().expect(0);
    }
}
