//! What each line typed at the client does.

use super::{
    names::{self, Known},
    table,
};
use crate::{
    Client, Progress, ReceiveOptions, Transfer, TransferError,
    actors::{blocking, lock},
    cli::{
        args::flags::ShrinkFlags,
        shell::{
            advice::advice,
            console::{Console, print},
        },
    },
    codec::{
        files::{
            command::{Command, Denial},
            listing::Listing,
        },
        text::Printable,
    },
    store::{batch::placement, folder::Folder, path::RemotePath},
};
use anyhow::{Context, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

/// The longest that the client stays until the server knows that the file has arrived. A server that
/// sends to many asks for that word only when all have had their data.
pub(crate) const FAREWELL_WAIT: Duration = Duration::from_secs(200);

/// Each command's word, arguments and purpose.
pub(super) const COMMANDS: [(&str, &str, &str); 10] = [
    ("LIST", "[DIR]", "List the server's files, or those in one directory"),
    ("GET", "PATH", "Fetch a file, a directory, or the files that match * and ?"),
    ("PUT", "PATH", "Upload a file, a directory, or the files that match * and ?"),
    ("CD", "[DIR]", "Work in a directory of the server, or show which that is"),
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

/// CD has failed, so the next command would act in another directory than was meant.
#[derive(Debug, thiserror::Error)]
#[error("CD {} failed", Printable(.0))]
pub(super) struct NoDirectory(String);

pub(super) struct Shell {
    pub(super) client: Client,
    /// Held while a command runs, which the web gateway waits for.
    pub(super) turn: Arc<tokio::sync::Mutex<()>>,
    pub(super) console: Console,
    pub(super) downloads: ReceiveOptions,
    pub(super) local: PathBuf,
    pub(super) shrink: ShrinkFlags,
    pub(super) known: Arc<Mutex<Known>>,
    pub(super) last_download: Mutex<Option<Transfer>>,
}

impl Shell {
    pub fn new(
        client: Client,
        console: Console,
        downloads: ReceiveOptions,
        local: PathBuf,
        shrink: ShrinkFlags,
    ) -> Self {
        Self {
            client,
            turn: Arc::default(),
            console,
            downloads,
            local,
            shrink,
            known: Arc::default(),
            last_download: Mutex::default(),
        }
    }

    pub fn known(&self) -> Arc<Mutex<Known>> {
        Arc::clone(&self.known)
    }

    /// Dropping the future cancels the command.
    pub async fn run(&self, line: &str) -> anyhow::Result<Flow> {
        let word = line.split_whitespace().next().unwrap_or("#").to_ascii_uppercase();
        let argument = line.trim().get(word.len()..).unwrap_or_default().trim();
        // The commands for batches are the client's own business.
        let typed = Command::parse(line).and_then(|command| match command {
            Command::GetBatch(_) | Command::PutBatch(_) => Err(Denial::Unknown),
            command => Ok(command),
        });
        match (word.as_str(), typed) {
            (_, Ok(command)) => self
                .remote(command)
                .await
                .with_context(|| format!("{} failed", Printable(command.to_string())))?,
            ("CD", _) => self
                .change_directory(argument)
                .await
                .with_context(|| NoDirectory(argument.to_owned()))?,
            ("QUIT" | "EXIT", _) => return Ok(Flow::Quit),
            ("HELP" | "?", _) => COMMANDS.iter().try_for_each(|(word, takes, does)| {
                print(format_args!("{word:4} {takes:8} {does}"))
            })?,
            ("LS", _) => self.list_local(names::unquoted(argument, &[])).await?,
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
        let Command::Delete(path) = Command::parse(line).ok()? else { return None };
        let known = lock(&self.known);
        let path = &known.resolve_named(path);
        let listed = &known.paths;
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

    /// Adds the listed name that was probably meant, if the server has found no such file.
    fn with_near_name(&self, error: anyhow::Error, path: &str) -> anyhow::Error {
        let not_found = [Denial::CannotRead, Denial::NoFile, Denial::NoOldFile, Denial::CannotList];
        if !not_found.into_iter().any(|denial| is_denial(&error, denial)) {
            return error;
        }
        if names::split_pattern(path).is_some() && is_denial(&error, Denial::NoFile) {
            return anyhow!("{error}; DEL takes one name, and no pattern");
        }
        match names::nearest(path, &lock(&self.known).paths) {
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

    /// What the server has at `path` and under it, or what matches the wildcards in its last part.
    pub(super) async fn listing(&self, path: &str) -> anyhow::Result<Listing> {
        let pattern = if lock(&self.known).has(path) { None } else { names::split_pattern(path) };
        let directory = pattern.map_or(path, |(directory, _)| directory);
        let (transfer, listing) = self.asking(self.client.start_list(directory)).await?;
        self.download(transfer).await?;
        let mut listing = listing()?;
        let top = match listing.entries.first() {
            Some(top) if !directory.is_empty() => top.path.clone(),
            _ => String::new(),
        };
        let mut known = lock(&self.known);
        known.paths.retain(|known| !known.starts_with(&top));
        known.paths.extend(listing.entries.iter().map(|entry| entry.path.clone()));
        if let Some((_, pattern)) = pattern {
            let matches = |name: &str| {
                !name.contains('/') && !name.is_empty() && placement::matches(pattern, name)
            };
            listing.entries.retain(|entry| {
                (entry.incomplete && [&top, "./"].contains(&&*entry.path))
                    || entry.path.strip_prefix(&top).is_some_and(matches)
            });
        }
        Ok(listing)
    }

    async fn list(&self, path: &str) -> anyhow::Result<()> {
        let Listing { entries, bad_rows } = self.listing(path).await?;
        table::show(&entries)?;
        ensure!(
            bad_rows == 0,
            "the listing is incomplete, since {bad_rows} of its rows cannot be read"
        );
        Ok(())
    }

    async fn remote(&self, command: Command<'_>) -> anyhow::Result<()> {
        let _turn = self.turn.lock().await;
        let resolve = |path| lock(&self.known).resolve_named(path);
        let (outcome, path) = match command {
            Command::Put(path) | Command::PutBatch(path) => return self.put(path).await,
            Command::List(path) => {
                let path = lock(&self.known).resolve(path);
                (self.list(&path).await, path)
            }
            Command::Get(path) | Command::GetBatch(path) => {
                (self.get(&resolve(path)).await, resolve(path))
            }
            Command::Delete(path) => {
                (self.order(Command::Delete(&resolve(path))).await, resolve(path))
            }
            Command::Rename(old, new) => {
                (self.order(Command::Rename(&resolve(old), &resolve(new))).await, resolve(old))
            }
            Command::MakeDirectory(path) => {
                return self.order(Command::MakeDirectory(&resolve(path))).await;
            }
        };
        outcome.map_err(|error| self.with_near_name(error, &path))
    }

    /// Gives a command that moves no file, and prints the response.
    async fn order(&self, command: Command<'_>) -> anyhow::Result<()> {
        Ok(print(Printable(self.asking(self.client.command(command)).await?.message))?)
    }

    /// Unless a listing has shown the directory, a GET of it does so: every server refuses that in
    /// words of its own, which takes far less air time than a listing.
    async fn change_directory(&self, typed: &str) -> anyhow::Result<()> {
        let path = lock(&self.known).resolve(typed);
        let is_known = {
            let known = lock(&self.known);
            known.has(&format!("{path}/"))
                || format!("{}/", known.directory).starts_with(&format!("{path}/"))
        };
        if !path.is_empty() && !is_known {
            let _turn = self.turn.lock().await;
            match self.asking(self.client.fetch(Command::Get(&path), 0)).await {
                Ok(_) => bail!("that is a file"),
                // A station that may only PUT cannot find out.
                Err(error)
                    if is_denial(&error, Denial::IsDirectory)
                        || is_denial(&error, Denial::Callsign) => {}
                Err(error) => return Err(self.with_near_name(error, &path)),
            }
        }
        print(format_args!("/{}", Printable(&path)))?;
        lock(&self.known).directory = path;
        Ok(())
    }

    /// An absent server takes minutes to give up on, and the prompt must not look dead meanwhile.
    pub(super) async fn asking<T>(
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

    /// Leaving at once could leave the server repeating itself, and others waiting for it.
    pub async fn finish(&self) {
        let last = lock(&self.last_download).take();
        if let Some(transfer) = last {
            let _ = tokio::time::timeout(FAREWELL_WAIT, transfer.closed()).await;
        }
    }
}

pub(super) fn is_denial(error: &anyhow::Error, denial: Denial) -> bool {
    matches!(error.downcast_ref(), Some(TransferError::Refused(reason)) if *reason == denial.to_string())
}
