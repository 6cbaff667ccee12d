//! Running a program, and watching what it says.

use super::{DEADLINE, poll};
use std::{
    env, fs,
    io::{Seek, Write},
    process::{Child, Command, Stdio},
    sync::{Mutex, MutexGuard},
    time::Duration,
};
use tempfile::NamedTempFile;

/// `program` with arguments split at white space, free of the caller's `KISSFERRY_*` variables.
pub fn command(program: &str, arguments: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        if name.to_string_lossy().starts_with("KISSFERRY_") {
            command.env_remove(name);
        }
    }
    // An empty name keeps the settings of whoever runs the tests out of them.
    command.env("KISSFERRY_CONFIG", "");
    command.args(arguments.split_whitespace()).stdin(Stdio::null());
    command
}

/// The `kissferry` program, as [`command`] makes it.
pub fn kissferry(arguments: &str) -> Command {
    command(env!("CARGO_BIN_EXE_kissferry"), arguments)
}

/// `program` as a user whom permissions bind, which root is not. `home` is its working directory,
/// and gets a copy of the program, whose own place that user may not reach.
#[cfg(unix)]
pub fn unprivileged(program: &Command, home: &std::path::Path) -> Command {
    use std::os::unix::{fs::MetadataExt, process::CommandExt};
    const NOBODY: u32 = 65_534;
    // A file that this process wrote could still be open in a child that another test is starting.
    let copy = home.join(".program");
    assert!(
        Command::new("cp")
            .arg(env!("CARGO_BIN_EXE_kissferry"))
            .arg(&copy)
            .status()
            .unwrap()
            .success()
    );
    set_mode(home, 0o777);
    let mut unprivileged = command(copy.to_str().unwrap(), "");
    unprivileged.arg0(program.get_program()).args(program.get_args()).current_dir(home);
    if copy.metadata().unwrap().uid() == 0 {
        unprivileged.uid(NOBODY).gid(NOBODY);
    }
    unprivileged
}

/// Sets the permissions of `path`.
#[cfg(unix)]
pub fn set_mode(path: &std::path::Path, mode: u32) {
    fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap();
}

/// What the tests do with a [`Command`].
pub trait Launch {
    /// Gives it this standard input.
    fn input(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;

    /// Starts it, with its output captured.
    fn start(&mut self) -> Program;

    /// Starts it with this standard output, and only its log captured.
    fn start_into(&mut self, output: impl Into<Stdio>) -> Program;

    /// Runs it to its end.
    #[track_caller]
    fn run(&mut self) -> Exit {
        self.start().wait()
    }
}

impl Launch for Command {
    fn input(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file.rewind().unwrap();
        self.stdin(file)
    }

    fn start(&mut self) -> Program {
        let stdout = NamedTempFile::new().unwrap();
        let mut program = self.start_into(stdout.reopen().unwrap());
        program.stdout = stdout;
        program
    }

    fn start_into(&mut self, output: impl Into<Stdio>) -> Program {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        self.stdout(output).stderr(stderr.reopen().unwrap());
        let child = self.spawn().unwrap_or_else(|error| panic!("cannot start {self:?}: {error}"));
        Program { child: Mutex::new(child), stdout, stderr }
    }
}

/// A running program. Dropping it kills it.
pub struct Program {
    child: Mutex<Child>,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Program {
    fn child(&self) -> MutexGuard<'_, Child> {
        self.child.lock().unwrap()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap()
    }

    /// Waits for a log line that holds `text`, and returns the first.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        let line = poll(DEADLINE, || {
            let ended = self.child().try_wait().unwrap().is_some();
            let log = self.log();
            let mut lines = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            let line = lines.find(|line| line.contains(text)).map(str::to_owned);
            (line.is_some() || ended).then_some(line)
        });
        let Some(line) = line.flatten() else { panic!("no {text:?} in the log:\n{}", self.log()) };
        line
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn wait(self) -> Exit {
        self.wait_within(DEADLINE)
    }

    /// Waits for it to end, for up to `limit`.
    #[track_caller]
    pub fn wait_within(self, limit: Duration) -> Exit {
        let Some(status) = poll(limit, || self.child().try_wait().unwrap()) else {
            panic!("still running after {limit:?}:\n{}", self.log())
        };
        Exit { code: status.code(), stdout: self.stdout(), log: self.log() }
    }

    /// Sends it a signal.
    #[cfg(unix)]
    pub fn signal(&self, signal: nix::sys::signal::Signal) {
        let id = nix::unistd::Pid::from_raw(self.child().id().try_into().unwrap());
        nix::sys::signal::kill(id, signal).unwrap();
    }

    /// Presses Ctrl-C, and waits for it to end.
    #[cfg(unix)]
    #[track_caller]
    pub fn interrupt(self) -> Exit {
        self.signal(nix::sys::signal::SIGINT);
        self.wait()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child().kill();
        let _ = self.child().wait();
    }
}

/// How a program ended.
#[derive(Debug)]
#[must_use = "check the status"]
pub struct Exit {
    code: Option<i32>,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub log: String,
}

impl Exit {
    /// Checks the exit status.
    #[track_caller]
    pub fn expect(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "its log:\n{}", self.log);
        self
    }

    /// Checks that the log holds `text`.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.log.contains(text), "no {text:?} in the log:\n{}", self.log);
        self
    }
}
