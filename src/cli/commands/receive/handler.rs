//! `--on-receive`: handing each saved file to the operator's program.

use super::process::Process;
use crate::{
    Callsign, Link,
    actors::{lock, station::channel::NewFile},
    cli::{
        args::values,
        commands::serve::is_reachable,
        shell::exit::{Usage, refuse_if},
    },
    store::batch::MAX_FILES,
};
use clap::Args;
use std::{
    collections::HashMap,
    env, iter,
    path::{self, Path, PathBuf},
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};
use tokio::{process::Command, sync::mpsc};
use tokio_util::{
    sync::CancellationToken,
    task::{TaskTracker, task_tracker::TaskTrackerToken},
};
use tracing::{debug, warn};

/// Enough to print or convert a file on a small board. A run that hangs holds up the later ones for this long.
const USUAL_LIMIT: Duration = Duration::from_secs(60);
/// The largest batch fits, and costs a few megabytes of paths.
const MAX_WAITING: usize = MAX_FILES;

#[derive(Debug, Args)]
pub(crate) struct HandlerFlags {
    /// Run this program after each file is saved, with its path as the argument and its sender in KISSFERRY_FROM
    #[arg(long, value_name = "PROGRAM")]
    on_receive: Option<PathBuf>,
    /// Kill that program, and what it started, after this time; 0 for never [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = values::seconds)]
    on_receive_timeout: Option<Duration>,
}

impl HandlerFlags {
    pub fn is_given(&self) -> bool {
        self.on_receive.is_some()
    }

    /// Refuses a program that cannot be run, or that is in one of the directories that are `writable` from the air.
    pub fn check(&self, writable: &[&Path]) -> Result<(), Usage> {
        let Some(program) = self.program()? else {
            let message = "--on-receive-timeout goes only with --on-receive";
            return refuse_if(self.on_receive_timeout.is_some(), message);
        };
        // A link could be overwritten as well as the file that it leads to.
        let follow = |link: &PathBuf| Some(link.parent()?.join(link.read_link().ok()?));
        for path in iter::successors(Some(program), follow) {
            let home = path.parent().unwrap_or(&path);
            if let Some(directory) = writable.iter().find(|it| is_reachable(home, it)) {
                return Err(Usage(format!(
                    "a received file could take the place of {}, since other stations write in {}; \
                     keep the program of --on-receive elsewhere, or give another --save-directory",
                    path.display(),
                    directory.display()
                )));
            }
        }
        Ok(())
    }

    /// The absolute path of the program. A bare name is looked for in `PATH`.
    fn program(&self) -> Result<Option<PathBuf>, Usage> {
        let Some(given) = &self.on_receive else { return Ok(None) };
        let refusal =
            |why| Usage(format!("cannot run {} for --on-receive: {why}", given.display()));
        let program = if given.parent() == Some(Path::new("")) {
            let directories = env::var_os("PATH").unwrap_or_default();
            let mut paths = env::split_paths(&directories).map(|directory| directory.join(given));
            let found = paths.find(|path| check_runnable(path).is_ok());
            found.ok_or_else(|| refusal("it is not in PATH; give its path, and no arguments"))?
        } else {
            check_runnable(given).map_err(refusal)?;
            given.clone()
        };
        path::absolute(program).map(Some).map_err(|_| refusal("the working directory is gone"))
    }

    /// Hands on every file that is saved on `link`. Each counts among `scripts` until its run has ended.
    pub fn start(&self, link: &Link, scripts: &TaskTracker) -> Result<(), Usage> {
        let Some(program) = self.program()? else { return Ok(()) };
        let limit = self.on_receive_timeout.unwrap_or(USUAL_LIMIT);
        let moves = Moves::default();
        let handler = Handler { program, limit, moves: Arc::clone(&moves) };
        let (queue, waiting) = mpsc::channel(MAX_WAITING);
        link.spawn(handler.run_all(waiting, link.stop_token()));
        let scripts = scripts.clone();
        let enqueue = move |NewFile { path, from, through, older }: NewFile| {
            let mut moves = lock(&moves);
            if let Some((moved_to, older)) = moves.remove(path).zip(older) {
                moved_to.get_or_init(|| older.to_owned());
            }
            let why = match queue.try_reserve() {
                Ok(place) => {
                    let moved_to = Arc::clone(moves.entry(path.to_owned()).or_default());
                    let path = path.to_owned();
                    return place.send(SavedFile {
                        path,
                        moved_to,
                        from,
                        through: through.to_string(),
                        _unfinished: scripts.token(),
                    });
                }
                Err(mpsc::error::TrySendError::Full(_)) => "too many files are waiting for it",
                Err(mpsc::error::TrySendError::Closed(_)) => "kissferry is stopping",
            };
            warn!("--on-receive is skipped for {}, since {why}", path.display());
        };
        link.channel().on_saved.get_or_init(|| Box::new(enqueue));
        Ok(())
    }
}

fn check_runnable(program: &Path) -> Result<(), &'static str> {
    if !program.is_file() {
        return Err("there is no such file");
    }
    #[cfg(unix)]
    if rustix::fs::access(program, rustix::fs::Access::EXEC_OK).is_err() {
        return Err("it is not executable; see chmod +x");
    }
    // Windows runs a batch file with a shell, which would read the name that a stranger has chosen.
    if cfg!(windows) && !program.extension().is_some_and(|it| it.eq_ignore_ascii_case("exe")) {
        return Err("on Windows it must be an .exe file");
    }
    Ok(())
}

/// For the latest file that waits under each path, where a backup has moved it. Without this, each version that waits
/// behind a slow run would be missed.
type Moves = Arc<Mutex<HashMap<PathBuf, Arc<OnceLock<PathBuf>>>>>;

struct SavedFile {
    path: PathBuf,
    moved_to: Arc<OnceLock<PathBuf>>,
    from: Callsign,
    through: String,
    _unfinished: TaskTrackerToken,
}

impl SavedFile {
    fn present_path(&self) -> &Path {
        self.moved_to.get().unwrap_or(&self.path)
    }
}

struct Handler {
    moves: Moves,
    program: PathBuf,
    limit: Duration,
}

impl Handler {
    /// One at a time and in order, so that the program needs no locks, and a large batch cannot swamp a small board.
    async fn run_all(self, mut waiting: mpsc::Receiver<SavedFile>, stop: CancellationToken) {
        while let Some(Some(file)) = stop.run_until_cancelled(waiting.recv()).await {
            let outcome = stop.run_until_cancelled(self.run(&file)).await;
            let mut moves = lock(&self.moves);
            if moves.get(&file.path).is_some_and(|latest| Arc::ptr_eq(latest, &file.moved_to)) {
                moves.remove(&file.path);
            }
            let path = file.present_path().display();
            match outcome.unwrap_or_else(|| Err("is killed, since kissferry is stopping".into())) {
                Ok(()) => debug!("--on-receive has run for {path}"),
                Err(cause) => {
                    warn!("--on-receive failed for {path}: {} {cause}", self.program.display())
                }
            }
        }
        waiting.close();
        while let Ok(file) = waiting.try_recv() {
            warn!(
                "--on-receive is skipped for {}, since kissferry is stopping",
                file.present_path().display()
            );
        }
    }

    async fn run(&self, file: &SavedFile) -> Result<(), String> {
        let mut command = Command::new(&self.program);
        command
            .env("KISSFERRY_FROM", file.from.to_string())
            .env("KISSFERRY_THROUGH", &file.through);
        // The path is absolute, so a name that starts with a dash cannot pass for a flag.
        let process = path::absolute(file.present_path())
            .and_then(|path| Process::start(command.arg(path), self.limit))
            .map_err(|error| format!("cannot be started: {error}"))?;
        match process.wait().await {
            Some(Ok(status)) if status.success() => Ok(()),
            Some(Ok(status)) => Err(format!("ended with {status}")),
            Some(Err(error)) => Err(format!("cannot be waited for: {error}")),
            None => Err("ran past --on-receive-timeout, and is killed".into()),
        }
    }
}
