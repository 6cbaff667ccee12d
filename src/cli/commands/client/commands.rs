//! What each line typed at the client does.

use super::{names, table};
use crate::cli::args::values;
use crate::{
    Client, Outgoing, ReceiveOptions, Transfer, TransferError,
    actors::{blocking, lock},
    cli::shell::{
        console::{Console, print},
        exit::Reported,
        progress::{Direction, follow},
    },
    codec::{
        files::{
            command::{Command, Denial},
            listing::Listing,
        },
        text::Printable,
    },
    store::{folder::Folder, path::RemotePath},
};
use crate::{Progress, cli::shell::advice::advice};
use anyhow::{Context, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use std::{
    fs::File,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

/// How long the client stays for the server's farewell, which shows that it knows the file arrived.
const FAREWELL_WAIT: Duration = Duration::from_secs(20);

/// Each command's word, arguments and purpose.
pub(super) const COMMANDS: [(&str, &str, &str); 9] = [
    ("LIST", "[DIR]", "List the server's files, or those in one directory"),
    ("GET", "PATH", "Fetch a file"),
    ("PUT", "PATH", "Upload a file"),
    ("DEL", "PATH", "Delete a file, or a directory with its contents"),
    ("REN", "OLD|NEW", "Rename a file or directory"),
    ("MKD", "PATH", "Make a directory"),
    ("LS", "[DIR]", "List the files here that PUT can send"),
    ("HELP", "", "Show this list"),
    ("QUIT", "", "Leave; so do EXIT and Ctrl-D. Ctrl-C cancels a command"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flow {
    Go,
    Quit,
}

/// The server has not answered a command at all, so the next would fare no better.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(super) struct ServerAbsent(TransferError);

/// The paths that listings have shown.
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
            (_, Ok(command)) => {
                let command = self.unquoted(command);
                let outcome =
                    self.remote(command).await.map_err(|error| self.with_near_name(error, command));
                outcome.with_context(|| format!("{} failed", Printable(command.to_string())))?
            }
            ("QUIT" | "EXIT", _) => return Ok(Flow::Quit),
            ("HELP" | "?", _) => COMMANDS.iter().try_for_each(|(word, takes, does)| {
                print(format_args!("{word:4} {takes:8} {does}"))
            })?,
            ("LS", _) => {
                self.list_local(names::unquoted(line.trim()[word.len()..].trim(), &[])).await?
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

    /// What to ask at a keyboard before `line` is run: only DEL can remove a whole tree.
    pub fn question_before(&self, line: &str) -> Option<String> {
        let Command::Delete(path) = self.unquoted(Command::parse(line).ok()?) else { return None };
        let listed = lock(&self.listed);
        let directory = format!("{}/", path.trim_end_matches('/'));
        let within = listed.iter().filter(|listed| listed.starts_with(&directory)).count();
        let is_file = listed.iter().any(|listed| listed == path);
        let path = Printable(path);
        match within {
            0 if is_file => None,
            0 => Some(format!("Delete {path}, with all that is in it if it is a directory?")),
            _ => Some(format!(
                "Delete the directory {path} and all that is in it ({} listed)?",
                within - 1
            )),
        }
    }

    fn unquoted<'a>(&self, command: Command<'a>) -> Command<'a> {
        let listed = lock(&self.listed);
        match command {
            Command::Put(path) if self.local.join(path).exists() => command,
            _ => command.map_paths(|path| names::unquoted(path, &listed)),
        }
    }

    /// Adds the listed name that was probably meant, if the server has found no such file.
    fn with_near_name(&self, error: anyhow::Error, command: Command) -> anyhow::Error {
        let not_found = [Denial::CannotRead, Denial::NoFile, Denial::NoOldFile, Denial::CannotList];
        let is_missing = |reason: &str| not_found.iter().any(|denial| reason == denial.to_string());
        if !matches!(error.downcast_ref(), Some(TransferError::Refused(reason)) if is_missing(reason))
        {
            return error;
        }
        let (Command::List(path)
        | Command::Get(path)
        | Command::Delete(path)
        | Command::Rename(path, _)) = command
        else {
            return error;
        };
        match names::nearest(path, &lock(&self.listed)) {
            Some(near) => anyhow!("{error}; did you mean {}?", Printable(near)),
            None => {
                anyhow!("{error}; there may be nothing of that name, and LIST shows what there is")
            }
        }
    }

    async fn list_local(&self, path: &str) -> anyhow::Result<()> {
        let within = RemotePath::parse_directory(path)
            .map_err(|_| anyhow!("LS lists only within {}", self.local.display()))?;
        let folder = Folder::new(&self.local);
        let entries =
            blocking(move || folder.list(within.map(|path| folder.resolve(path)).as_ref())).await;
        table::show(
            &entries.with_context(|| format!("cannot list {}", self.local.join(path).display()))?,
        )
    }

    async fn list(&self, path: &str) -> anyhow::Result<()> {
        let (transfer, listing) = self.asking(self.client.start_list(path)).await?;
        self.download(transfer).await?;
        let Listing { entries, bad_rows } = listing()?;
        let mut listed = lock(&self.listed);
        let top = entries.first().filter(|_| !path.is_empty()).map_or("", |top| &top.path);
        listed.retain(|known| !known.starts_with(top));
        listed.extend(entries.iter().map(|entry| entry.path.clone()));
        table::show(&entries)?;
        ensure!(
            bad_rows == 0,
            "the listing is incomplete, since {bad_rows} of its rows cannot be read"
        );
        Ok(())
    }

    async fn remote(&self, command: Command<'_>) -> anyhow::Result<()> {
        match command {
            Command::List(path) => self.list(path).await?,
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
        answer.await.map_err(|error| match error {
            TransferError::NoAnswer(_) => ServerAbsent(error).into(),
            _ => match advice(&error, Progress::default()) {
                "" => error.into(),
                advice => anyhow!("{error}{advice}"),
            },
        })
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
        let remote = RemotePath::parse(path)
            .ok()
            .filter(|_| !path.starts_with("~/"))
            .unwrap_or_else(|| RemotePath::file_name(path));
        let local = self.local.join(values::at_home(path.into()));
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
