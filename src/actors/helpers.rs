//! Transfers done by an outside `sender` or `receiver`, which reaches the TNC through the
//! passthrough. The arguments are those that the classic server gives its own.

use super::{
    blocking, now,
    passthrough::Passthrough,
    session::Outgoing,
    station::Station,
    transfer::{Receipt, Reporter, Transfer, TransferError},
};
use crate::{
    codec::{callsign::Callsign, file_id::FileId, text::Printable},
    store::{blob::Blob, compression::Codec, destination::Destination},
};
use std::{
    io::{self, PipeReader, Read},
    path::PathBuf,
    process::Stdio,
    time::Duration,
};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    time::timeout,
};
use tracing::debug;

const CONNECT_WAIT: Duration = Duration::from_secs(3);

/// `None` means that transfers in that direction run in this process.
#[derive(Clone, Debug, Default)]
pub(crate) struct Helpers {
    pub sender: Option<Helper>,
    pub receiver: Option<Helper>,
}

#[derive(Clone, Debug)]
pub(crate) struct Helper {
    pub program: PathBuf,
    pub passthrough: Passthrough,
    /// A server's helpers give up sooner than a client's, since others wait for them.
    pub impatient: bool,
}

impl Helper {
    pub fn send(&self, station: &Station, to: Callsign, id: FileId, file: Outgoing) -> Transfer {
        let mut command = self.command(station);
        command.args([
            format!("-receiver-callsign={to}"),
            "-stdin".into(),
            format!("-file-name={}", file.name()),
        ]);
        command.arg(format!("-fileid={id}"));
        if self.impatient {
            command.args(["-timeout-seconds=5", "-timeout-retries=3"]);
        }
        let (transfer, reporter) = Transfer::new(to, file.name(), station.link().stop_token());
        let helper = self.clone();
        supervise(station, reporter, async move {
            let (input, mut feed) = io::pipe()?;
            let child = helper.spawn(command.stdin(input))?;
            drop(command);
            let copy = blocking(move || io::copy(&mut file.open()?, &mut feed));
            let (size, status) = tokio::join!(copy, helper.wait(child));
            status?;
            Ok((size?, None))
        });
        transfer
    }

    /// Returns once the helper is listening.
    pub async fn receive(
        &self,
        station: &Station,
        from: Callsign,
        id: FileId,
        destination: Destination,
        max_size: u64,
    ) -> io::Result<Transfer> {
        let mut command = self.command(station);
        command.args([format!("-callsigns={from}"), format!("-fileid={id}"), "-one-file".into()]);
        command.args(self.impatient.then_some("-one-file-header-timeout=10")).arg("-stdout");
        let (output, sink) = io::pipe()?;
        let connected = self.passthrough.next_client();
        let child = self.spawn(command.stdout(sink))?;
        drop(command);
        // If it is slow to start, the sender repeats its header.
        let _ = timeout(CONNECT_WAIT, connected).await;

        let (transfer, reporter) =
            Transfer::new(from, destination.name(), station.link().stop_token());
        let helper = self.clone();
        supervise(station, reporter, async move {
            let collect = |output: PipeReader, limit| Blob::snapshot(output.take(limit));
            let (file, status) = tokio::join!(
                blocking(move || collect(output, max_size.saturating_add(1))),
                helper.wait(child)
            );
            let (mut file, identity) = file?;
            if identity.size > max_size {
                return Err(TransferError::too_large(max_size));
            }
            status?;
            let saved_as =
                blocking(move || destination.deliver(file.reader()?, Codec::Stored, identity))
                    .await?;
            Ok((identity.size, saved_as))
        });
        Ok(transfer)
    }

    fn command(&self, station: &Station) -> Command {
        let (host, port) = self.passthrough.local_address();
        let mut command = Command::new(&self.program);
        command.args([
            "-connection=tcp".to_owned(),
            format!("-host={host}"),
            format!("-port={port}"),
        ]);
        command.arg(format!("-my-callsign={}", station.callsign()));
        // If the helper is one of ours, our own settings must not reach it.
        for (name, _) in std::env::vars_os()
            .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"KISSFERRY_"))
        {
            command.env_remove(name);
        }
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        command
    }

    fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        command.spawn().map_err(|error| {
            io::Error::other(format!("cannot run {}: {error}", self.program.display()))
        })
    }

    async fn wait(&self, mut child: Child) -> io::Result<()> {
        let mut last = Vec::new();
        if let Some(mut lines) = child.stderr.take().map(|log| BufReader::new(log).split(b'\n')) {
            while let Some(line) = lines.next_segment().await? {
                debug!("{}: {}", self.program.display(), Printable(&line));
                last = line;
            }
        }
        match child.wait().await? {
            status if status.success() => Ok(()),
            status => Err(io::Error::other(format!(
                "{} ended with {status}: {}",
                self.program.display(),
                Printable(last)
            ))),
        }
    }
}

/// Reports on `work`, which yields the size and where the file went. Cancelling kills the helper.
fn supervise(
    station: &Station,
    mut reporter: Reporter,
    work: impl Future<Output = Result<(u64, Option<PathBuf>), TransferError>> + Send + 'static,
) {
    station.link().spawn(async move {
        let began = now();
        let outcome = reporter
            .cancel
            .run_until_cancelled(work)
            .await
            .unwrap_or(Err(TransferError::Cancelled));
        reporter.finish(outcome.map(|(size, saved_as)| Receipt::new(size, began, saved_as)));
    });
}
