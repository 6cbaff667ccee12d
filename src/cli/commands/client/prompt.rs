//! Where the client's commands come from. Reading blocks, so it has a thread of its own.

use super::{commands::COMMANDS, names::Known};
use crate::{
    actors::lock,
    cli::args::typed,
    codec::text::{Printable, is_visible},
};
#[cfg(unix)]
use nix::sys::termios;
use rustyline::{
    CompletionType, Config, Context, Editor, Helper, completion::Completer, error::ReadlineError,
    highlight::Highlighter, hint::Hinter, history::MemHistory, validate::Validator,
};
use std::{
    collections::VecDeque,
    fs, io,
    path::PathBuf,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

type Line = Option<io::Result<String>>;

/// How long a script that is being given up is read for the commands that will not run. A file or a
/// finished pipe yields them at once, and a program that waits for our output never would.
const UNREAD_WAIT: Duration = Duration::from_millis(200);

/// With a question, a line is asked for at the keyboard, ahead of any that were pasted.
type Request = (Option<String>, oneshot::Sender<Line>);

pub(super) struct Prompt(mpsc::Sender<Request>);

/// Puts the terminal's modes back when dropped: a signal can end the program in mid-edit.
#[cfg(unix)]
pub(in crate::cli) struct TerminalModes(termios::Termios);

#[cfg(unix)]
impl TerminalModes {
    pub fn save() -> Option<Self> {
        termios::tcgetattr(io::stdin()).ok().map(Self)
    }
}

#[cfg(unix)]
impl Drop for TerminalModes {
    fn drop(&mut self) {
        // The terminal may have hung up.
        let _ = termios::tcsetattr(io::stdin(), termios::SetArg::TCSANOW, &self.0);
    }
}

impl Prompt {
    /// A line is read only when it is asked for, so the terminal is in its usual mode, where
    /// Ctrl-C is a signal, while a command runs.
    fn start<R: FnMut(Option<String>) -> Line>(
        reader: impl FnOnce() -> R + Send + 'static,
    ) -> Self {
        let (requests, mut inbox) = mpsc::channel::<Request>(1);
        thread::spawn(move || {
            let mut read = reader();
            while inbox
                .blocking_recv()
                .is_some_and(|(question, reply)| reply.send(read(question)).is_ok())
            {}
        });
        Self(requests)
    }

    pub fn fixed(lines: Vec<String>) -> Self {
        let mut lines = lines.into_iter().map(Ok);
        Self::start(|| move |_| lines.next())
    }

    pub fn piped() -> Self {
        Self::start(|| {
            let mut lines = typed::commented_lines(io::stdin());
            move |_| lines.next()
        })
    }

    pub fn terminal(
        server: String,
        local: PathBuf,
        known: Arc<Mutex<Known>>,
    ) -> rustyline::Result<Self> {
        let config =
            Config::builder().completion_type(CompletionType::List).auto_add_history(true).build();
        let mut editor = Editor::with_history(config, MemHistory::new())?;
        editor.set_helper(Some(Completion { local, known: Arc::clone(&known) }));
        let mut entry = move |prompt: &str| match editor.readline(prompt) {
            Ok(text) => Some(Ok(text)),
            Err(ReadlineError::Interrupted) => Some(Ok(String::new())),
            Err(ReadlineError::Eof) => None,
            Err(error) => Some(Err(io::Error::other(error))),
        };
        // A paste may hold several commands.
        let mut pasted = VecDeque::new();
        let read = move |question: Option<String>| {
            if let Some(question) = question {
                return entry(&question);
            }
            while pasted.is_empty() {
                let prompt = match lock(&known).directory.as_str() {
                    "" => format!("{server}> "),
                    directory => format!("{server} {}> ", Printable(directory)),
                };
                match entry(&prompt)? {
                    Ok(text) => pasted.extend(text.lines().map(str::to_owned)),
                    Err(error) => return Some(Err(error)),
                }
            }
            pasted.pop_front().map(Ok)
        };
        Ok(Self::start(|| read))
    }

    async fn ask(&mut self, question: Option<String>) -> Line {
        let (reply, line) = oneshot::channel();
        self.0.send((question, reply)).await.ok()?;
        line.await.ok()?
    }

    /// `None` at the end of input.
    pub async fn next(&mut self) -> Line {
        self.ask(None).await
    }

    /// Whether the person at the keyboard says yes.
    pub async fn confirm(&mut self, question: String) -> bool {
        let answer = self.ask(Some(format!("{question} [y/N] "))).await;
        matches!(answer, Some(Ok(answer)) if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
    }

    /// The commands that a script has ready, without blank lines and comments.
    pub async fn unread(mut self) -> Vec<String> {
        let mut lines = Vec::new();
        let read_all = async {
            while let Some(Ok(line)) = self.next().await {
                lines.extend(
                    Some(line)
                        .filter(|line| !line.trim().is_empty() && !line.trim().starts_with('#')),
                );
            }
        };
        let _ = timeout(UNREAD_WAIT, read_all).await;
        lines
    }
}

struct Completion {
    local: PathBuf,
    known: Arc<Mutex<Known>>,
}

impl Completion {
    /// Where the word being typed starts, and what it could become.
    fn candidates(&self, typed: &str) -> (usize, Vec<String>) {
        let Some((word, rest)) = typed.trim_start().split_once(' ') else {
            let start = typed.trim_start().to_ascii_uppercase();
            let words = COMMANDS.iter().filter(|(word, ..)| word.starts_with(&start));
            return (
                0,
                words
                    .map(|(word, takes, _)| {
                        format!(
                            "{word}{}",
                            if takes.is_empty() || takes.starts_with('[') { "" } else { " " }
                        )
                    })
                    .collect(),
            );
        };
        let start = rest.rsplit('|').next().unwrap_or(rest).trim_start();
        let mut names = if ["PUT", "LS"].iter().any(|local| word.eq_ignore_ascii_case(local)) {
            self.local_names(start)
        } else {
            lock(&self.known).within_directory()
        };
        names.retain(|name| {
            name.to_lowercase().starts_with(&start.to_lowercase()) && name.chars().all(is_visible)
        });
        names.sort();
        (typed.len() - start.len(), names)
    }

    fn local_names(&self, start: &str) -> Vec<String> {
        let directory = start.trim_end_matches(|c| c != '/');
        let entries = fs::read_dir(self.local.join(directory)).into_iter().flatten().flatten();
        let name = |entry: fs::DirEntry| {
            let name =
                entry.file_name().into_string().ok().filter(|name| !name.starts_with('.'))?;
            Some(format!("{directory}{name}{}", if entry.path().is_dir() { "/" } else { "" }))
        };
        entries.filter_map(name).collect()
    }
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.candidates(line.get(..cursor).unwrap_or(line)))
    }
}

impl Hinter for Completion {
    type Hint = String;
}
impl Highlighter for Completion {}
impl Validator for Completion {}
impl Helper for Completion {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_local_names_and_listed_names_complete() {
        let local = tempfile::tempdir().unwrap();
        fs::create_dir(local.path().join("logs")).unwrap();
        fs::write(local.path().join("logs/a b.txt"), "").unwrap();
        let paths = vec!["news.txt".to_owned(), "n\x1b[2J".to_owned()];
        let known = Arc::new(Mutex::new(Known { paths, ..Known::default() }));
        let completion = Completion { local: local.path().to_owned(), known };
        for (typed, start, expected) in [
            ("l", 0, &["LIST", "LS"][..]),
            ("ge", 0, &["GET "]),
            ("put l", 4, &["logs/"]),
            ("PUT logs/a ", 4, &["logs/a b.txt"]),
            ("get n", 4, &["news.txt"]),
            ("get NE", 4, &["news.txt"]),
            ("REN a|ne", 6, &["news.txt"]),
        ] {
            assert_eq!(
                completion.candidates(typed),
                (start, expected.iter().map(|&name| name.to_owned()).collect())
            );
        }
    }
}
