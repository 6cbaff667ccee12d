//! What each line typed at the client does.

use crate::{
    Client, ListEntry, Outgoing, ReceiveOptions, Transfer, TransferError,
    actors::{blocking, lock},
    cli::shell::{
        console::{Console, print},
        exit::Reported,
        progress::{Direction, follow},
    },
    codec::{
        files::command::{Command, Denial},
        text::Printable,
    },
    store::{folder::Folder, path::RemotePath},
};
use crate::{Progress, cli::shell::advice::advice};
use anyhow::{Context, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use std::{
    fs::File,
    io,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

/// How long the client stays for the server's farewell, which shows that it knows the file arrived.
const FAREWELL_WAIT: Duration = Duration::from_secs(20);

/// Each command's word, arguments and purpose.
pub(super) const COMMANDS: [(&str, &str, &str); 9] = [
    ("LIST", "", "List the server's files"),
    ("GET", "PATH", "Fetch a file"),
    ("PUT", "PATH", "Upload a file"),
    ("DEL", "PATH", "Delete a file, or a directory with its contents"),
    ("REN", "OLD|NEW", "Rename a file or directory"),
    ("MKD", "PATH", "Make a directory"),
    ("LS", "", "List the files here that PUT can send"),
    ("HELP", "", "Show this list"),
    ("QUIT", "", "Leave; so do EXIT and Ctrl-D. Ctrl-C cancels a command"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flow {
    Go,
    Quit,
}

/// The paths in the last listing.
pub(super) type Listed = Arc<Mutex<Vec<String>>>;

pub(super) struct Shell {
    client: Client,
    console: Console,
    downloads: ReceiveOptions,
    local: PathBuf,
    listed: Listed,
    last_download: Mutex<Option<Transfer>>,
}

impl Shell {
    pub fn new(
        client: Client,
        console: Console,
        downloads: ReceiveOptions,
        local: PathBuf,
    ) -> Self {
        Self {
            client,
            console,
            downloads,
            local,
            listed: Listed::default(),
            last_download: Mutex::default(),
        }
    }

    pub fn listed(&self) -> Listed {
        Arc::clone(&self.listed)
    }

    /// Dropping the future cancels the command.
    pub async fn run(&self, line: &str) -> anyhow::Result<Flow> {
        let word = line.split_whitespace().next().unwrap_or("#").to_ascii_uppercase();
        match (word.as_str(), Command::parse(line)) {
            (_, Ok(command)) => self
                .remote(command)
                .await
                .with_context(|| format!("{} failed", Printable(command.to_string())))?,
            ("QUIT" | "EXIT", _) => return Ok(Flow::Quit),
            ("HELP" | "?", _) => COMMANDS.iter().try_for_each(|(word, takes, does)| {
                print(format_args!("{word:4} {takes:8} {does}"))
            })?,
            ("LS", _) => {
                let folder = Folder::new(&self.local);
                let entries = blocking(move || folder.list()).await;
                table(&entries.with_context(|| format!("cannot list {}", self.local.display()))?)?;
            }
            _ if word.starts_with('#') => {}
            (_, Err(Denial::NoNewName)) => {
                bail!("REN needs both names, with a bar between them: REN old.txt|new.txt")
            }
            _ if COMMANDS.iter().any(|(known, ..)| *known == word) => {
                bail!("{word} needs a path: {word} notes.txt")
            }
            _ => bail!("there is no command {}; HELP lists them", Printable(&word)),
        }
        Ok(Flow::Go)
    }

    async fn remote(&self, command: Command<'_>) -> anyhow::Result<()> {
        match command {
            Command::List => {
                let (transfer, listing) = self.asking(self.client.start_list()).await?;
                self.download(transfer).await?;
                let entries = listing()?;
                table(&entries)?;
                *lock(&self.listed) = entries.into_iter().map(|entry| entry.path).collect();
            }
            Command::Get(path) => {
                let transfer = self.asking(self.client.get(path, &self.downloads)).await?;
                self.download(transfer).await?
            }
            Command::Put(path) => self.upload(path).await?,
            _ => print(Printable(self.asking(self.client.command(command)).await?.1))?,
        }
        Ok(())
    }

    /// An absent server takes minutes to give up on, and the prompt must not look dead meanwhile.
    async fn asking<T>(
        &self,
        answer: impl Future<Output = Result<T, TransferError>>,
    ) -> anyhow::Result<T> {
        let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
        let spinner = self.console.bars.add(spinner);
        spinner.set_message("waiting for the server; Ctrl-C cancels");
        spinner.enable_steady_tick(Duration::from_millis(200));
        answer.await.map_err(|error| anyhow!("{error}{}", advice(&error, Progress::default())))
    }

    async fn download(&self, mut transfer: Transfer) -> Result<(), Reported> {
        let cancel = transfer.cancel_on_drop();
        follow(&self.console, &mut transfer, Direction::Receiving).await.map_err(|_| Reported)?;
        cancel.disarm();
        *lock(&self.last_download) = Some(transfer);
        Ok(())
    }

    async fn upload(&self, path: &str) -> anyhow::Result<()> {
        // A path that means nothing on the server, such as an absolute one, goes under its last part.
        let remote = RemotePath::parse(path).unwrap_or_else(|_| RemotePath::file_name(path));
        let local = self.local.join(path);
        let mut retried = false;
        loop {
            let file =
                File::open(&local).with_context(|| format!("cannot read {}", local.display()))?;
            ensure!(
                file.metadata()?.is_file(),
                "{} is not a file; PUT sends one at a time",
                local.display()
            );
            let file = Outgoing::reader(remote.as_str(), file);
            let mut transfer = self.asking(self.client.put(file)).await?;
            let cancel = transfer.cancel_on_drop();
            let outcome = follow(&self.console, &mut transfer, Direction::Sending).await;
            cancel.disarm();
            match outcome {
                Ok(_) => return Ok(()),
                // The classic server waits only ten seconds for the header, which a few losses use up.
                Err(TransferError::NoAnswer(_)) if !std::mem::replace(&mut retried, true) => {}
                Err(_) => return Err(Reported.into()),
            }
        }
    }

    /// Leaving at once could leave the server repeating itself, and others waiting for it.
    pub async fn finish(&self) {
        let last = lock(&self.last_download).take();
        if let Some(transfer) = last {
            let _ = tokio::time::timeout(FAREWELL_WAIT, transfer.closed()).await;
        }
    }
}

fn table(entries: &[ListEntry]) -> io::Result<()> {
    let row = |entry: &ListEntry| {
        let size = entry.size.map_or_else(|| "-".to_owned(), |size| size.to_string());
        [Printable(&entry.path).to_string(), Printable(&entry.modified).to_string(), size]
    };
    let rows: Vec<_> = [["Name", "Modified", "Size"].map(str::to_owned)]
        .into_iter()
        .chain(entries.iter().map(row))
        .collect();
    let width = rows.iter().map(|[name, ..]| name.chars().count()).max().unwrap_or(0).min(80);
    rows.iter().try_for_each(|[name, modified, size]| {
        print(format_args!("{name:width$}  {modified:19}  {size:>10}"))
    })
}
