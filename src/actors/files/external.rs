//! Transfers done by an outside `sender` or `receiver`, which reaches the TNC through the
//! passthrough. The arguments are those that the classic server gives its own.

use super::{
    options::Protocol,
    outgoing::Outgoing,
    transfer::{Reporter, Transfer, TransferError},
};
use crate::{
    actors::{
        blocking, on_own_thread,
        services::passthrough::Passthrough,
        station::{Station, activity::Doing},
    },
    codec::{
        ax25::callsign::Callsign,
        files::{command::header_name, fast::offer::Codec, file_id::FileId},
        text::Printable,
    },
    store::{
        blob::{Blob, Identity},
        destination::{Destination, Kept},
        naming::Origin,
    },
    telemetry::Direction,
};
use futures::FutureExt;
use std::{
    io::{self, PipeReader, Read},
    path::PathBuf,
    process::Stdio,
    time::Duration,
};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::debug;

/// A program connects within this time even on a small board, and a sender waits longer for its answer.
const CONNECT_WAIT: Duration = Duration::from_secs(3);
/// A receiver that has written nothing more for this long has written all that it has.
const WRITE_PAUSE: Duration = Duration::from_millis(500);

/// `None` means that transfers in that direction run in this process.
#[derive(Clone, Debug, Default)]
pub(crate) struct ExternalPrograms {
    pub sender: Option<ExternalProgram>,
    pub receiver: Option<ExternalProgram>,
}

impl ExternalPrograms {
    pub fn is_none(&self) -> bool {
        self.sender.is_none() && self.receiver.is_none()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct ExternalProgram {
    pub program: PathBuf,
    pub passthrough: Passthrough,
    /// A server's external programs give up sooner than a client's, since others wait for them.
    pub impatient: bool,
}

impl ExternalProgram {
    pub fn send(&self, station: &Station, to: Callsign, id: FileId, file: Outgoing) -> Transfer {
        let mut command = self.command(station);
        command.args([
            format!("-receiver-callsign={to}"),
            "-stdin".into(),
            format!("-file-name={}", header_name(file.name())),
        ]);
        command.arg(format!("-fileid={id}"));
        if self.impatient {
            command.args(["-timeout-seconds=5", "-timeout-retries=3"]);
        }
        let (transfer, reporter) = Transfer::new(station.link(), Direction::Sent, to, file.name());
        let program = self.clone();
        let cancel = reporter.cancel.clone();
        let work = async move {
            let (input, mut feed) = io::pipe()?;
            let child = program.spawn(command.stdin(input))?;
            drop(command);
            let copy = on_own_thread(move || io::copy(&mut file.open()?.reader, &mut feed));
            let (size, status) = tokio::join!(copy, program.wait(child));
            status?;
            Ok(Completed { size: size?, kept: Kept::default() })
        };
        supervise(station, reporter, async move {
            cancel.run_until_cancelled(work).await.unwrap_or(Err(TransferError::Cancelled))
        });
        transfer
    }

    /// Returns once the external program is listening.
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
            Transfer::new(station.link(), Direction::Received, from, destination.name());
        let program = self.clone();
        let cancel = reporter.cancel.clone();
        supervise(station, reporter, async move {
            let (mut file, identity) = program.collect(child, output, max_size, cancel).await?;
            let kept = blocking(move || {
                destination.deliver(
                    file.reader()?,
                    Codec::Stored,
                    identity,
                    Origin { from, modified: None },
                )
            })
            .await?;
            Ok(Completed { size: identity.size, kept })
        });
        Ok(transfer)
    }

    /// The file that `child` writes to `output`.
    ///
    /// A receiver writes only a whole file, which it has acknowledged, and then stays for the farewell. If the
    /// farewell is lost, the station's next command cancels the receiver. What it has written by then must still be
    /// kept.
    async fn collect(
        &self,
        child: Child,
        output: PipeReader,
        max_size: u64,
        cancel: CancellationToken,
    ) -> Result<(Blob, Identity), TransferError> {
        let (count, written) = watch::channel(0);
        let output = Counted { output, count }.take(max_size.saturating_add(1));
        let file = on_own_thread(move || Blob::snapshot(output)).map(Ok);
        let ending = async {
            tokio::select! {
                status = self.wait(child) => Ok((status, None)),
                size = cancel.cancelled().then(|()| settled(written)) => match size {
                    0 => Err(TransferError::Cancelled),
                    size => Ok((Ok(()), Some(size))),
                },
            }
        };
        let (file, (status, size_when_killed)) = tokio::try_join!(file, ending)?;
        let (file, identity) = file?;
        if identity.size > max_size {
            return Err(TransferError::too_large(max_size));
        }
        status?;
        match size_when_killed {
            Some(size) if size != identity.size => Err(TransferError::Cancelled),
            _ => Ok((file, identity)),
        }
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
        // If the external program is one of ours, our own settings must not reach it.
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

/// An external program's output, and how much of it has been read.
struct Counted {
    output: PipeReader,
    count: watch::Sender<u64>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.output.read(buffer)?;
        self.count.send_modify(|count| *count += len as u64);
        Ok(len)
    }
}

/// The count, once it has stopped growing.
async fn settled(count: watch::Receiver<u64>) -> u64 {
    loop {
        let before = *count.borrow();
        sleep(WRITE_PAUSE).await;
        if *count.borrow() == before {
            return before;
        }
    }
}

/// A file that an external program has sent or received.
struct Completed {
    size: u64,
    kept: Kept,
}

/// Runs `work` in a task, and reports how it ends.
fn supervise(
    station: &Station,
    mut reporter: Reporter,
    work: impl Future<Output = Result<Completed, TransferError>> + Send + 'static,
) {
    station.link().spawn(async move {
        reporter.protocol = Protocol::Classic;
        reporter.set_doing(Doing::Delegating);
        match work.await {
            Ok(Completed { size, kept }) => {
                reporter.set_size(size);
                reporter.succeed_with(kept);
            }
            Err(error) => reporter.fail(error),
        }
    });
}
