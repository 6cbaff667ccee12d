//! A file server and its clients on one hub.

use super::{Directory, Exit, Hub, Launch, Program, Tnc, command, wait_until};
use kissferry::{Envelope, Frame, KissFrame};
use std::process::Command;

/// The server's callsign.
pub const SERVER: &str = "W1AW-1";

/// Flags given to a program override those that the site gives it.
pub struct Site {
    /// The channel.
    pub hub: Hub,
    /// The clients' TNC.
    pub near: Tnc,
    /// The server's TNC.
    pub far: Tnc,
    /// The clients' working directory.
    pub local: Directory,
    /// The server's working directory, which starts with an empty `files` in it.
    pub remote: Directory,
}

impl Default for Site {
    fn default() -> Self {
        let (hub, remote) = (Hub::default(), Directory::default());
        std::fs::create_dir(remote.join("files")).unwrap();
        Self { near: hub.tnc(), far: hub.tnc(), hub, local: Directory::default(), remote }
    }
}

impl Site {
    /// The `fileserver` program as [`SERVER`], with its passthrough on any free port.
    pub fn server(&self, arguments: &str) -> Command {
        let port = self.far.port();
        let arguments =
            format!("--my-callsign={SERVER} --port={port} --passthrough-port=0 {arguments}");
        let mut server = command(env!("CARGO_BIN_EXE_fileserver"), &arguments);
        server.current_dir(&*self.remote);
        server
    }

    /// Starts [`Self::server`], and waits until it can hear.
    #[track_caller]
    pub fn serve(&self, arguments: &str) -> Program {
        self.open(&mut self.server(arguments))
    }

    /// Starts a server that lets anyone do anything in `files`.
    #[track_caller]
    pub fn serve_all(&self, arguments: &str) -> Program {
        let directories = "--serve-directory=files --save-directory=files";
        self.serve(&format!("{directories} --put-callsigns=* --admin-callsigns=* {arguments}"))
    }

    /// Starts `server`, and waits until it can hear.
    #[track_caller]
    pub fn open(&self, server: &mut Command) -> Program {
        let before = self.far.connections();
        let server = server.start();
        server.wait_for("serving as");
        self.far.wait_for_connections(before + 1);
        server
    }

    /// The `fileserverclient` program as N0CALL, with its passthrough on any free port.
    pub fn client(&self, arguments: &str) -> Command {
        let stations = format!("--my-callsign=N0CALL --file-server-callsign={SERVER}");
        let arguments =
            format!("{stations} --port={} --receiver-port=0 {arguments}", self.near.port());
        let mut client = command(env!("CARGO_BIN_EXE_fileserverclient"), &arguments);
        client.current_dir(&*self.local);
        client
    }

    /// Pipes `script` to a client.
    #[track_caller]
    pub fn run(&self, script: &str) -> Exit {
        self.run_as("N0CALL", script)
    }

    /// Pipes `script` to a client with this callsign.
    #[track_caller]
    pub fn run_as(&self, callsign: &str, script: &str) -> Exit {
        self.client(&format!("--my-callsign={callsign}")).input(script).run()
    }

    /// Puts a classic packet on the air, from `station` to the server.
    pub fn say(&self, station: &str, packet: &str) {
        self.hub.inject(ui(station, SERVER, packet));
    }

    /// Waits for a packet to `station` that starts with `start`, and returns it.
    #[track_caller]
    pub fn wait_for_packet(&self, station: &str, start: &str) -> String {
        let find = || {
            let frames = self.hub.frames().into_iter();
            frames
                .filter(|frame| frame.envelope.destination.to_string() == station)
                .map(|frame| String::from_utf8_lossy(&frame.info).into_owned())
                .find(|packet| packet.starts_with(start))
        };
        wait_until(start, || find().is_some());
        find().unwrap()
    }
}

/// A UI frame on port 0.
pub fn ui(from: &str, to: &str, info: &str) -> KissFrame {
    let envelope = Envelope::new(from.parse().unwrap(), to.parse().unwrap());
    KissFrame::data(0, Frame::new(envelope, info.to_owned()).to_bytes())
}

impl Exit {
    /// The names in the tables that a client printed.
    pub fn listed(&self) -> Vec<&str> {
        let rows = str::from_utf8(&self.stdout).unwrap().lines();
        let names = rows.filter_map(|row| Some(row.split_once("  ")?.0));
        names.filter(|&name| name != "Name").collect()
    }
}
