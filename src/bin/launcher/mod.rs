//! Runs `kissferry` under a classic program's name. It uses nothing of the library, and so stays small.

use std::{
    env,
    io::{self, Write},
    path::PathBuf,
    process::{Command, ExitCode},
};

const NAME: &str = env!("CARGO_BIN_NAME");
/// What a shell reports for a program that it cannot find.
const NOT_FOUND: u8 = 127;

pub fn run() -> ExitCode {
    let mut command = Command::new(kissferry());
    command.arg(format!("--program={NAME}")).args(env::args_os().skip(1));
    hand_over(&mut command).unwrap_or_else(|error| {
        let advice = "it must be in the same directory, or on the search path";
        // The status says it too.
        let _ = writeln!(io::stderr(), "{NAME} cannot start kissferry: {error}; {advice}");
        NOT_FOUND.into()
    })
}

/// The one beside this program, or else the one on the search path.
fn kissferry() -> PathBuf {
    let name = format!("kissferry{}", env::consts::EXE_SUFFIX);
    let own = env::current_exe().map(|own| own.canonicalize().unwrap_or(own));
    own.ok()
        .map(|own| own.with_file_name(&name))
        .filter(|beside| beside.is_file())
        .unwrap_or(name.into())
}

#[cfg(unix)]
fn hand_over(command: &mut Command) -> io::Result<ExitCode> {
    Err(std::os::unix::process::CommandExt::exec(command))
}

/// Windows cannot replace a process, so this one waits. Whatever ends it must end the transmitting too.
#[cfg(windows)]
fn hand_over(command: &mut Command) -> io::Result<ExitCode> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close};
    let mut limits = win32job::ExtendedLimitInfo::new();
    let job = win32job::Job::create_with_limit_info(limits.limit_kill_on_job_close())?;
    job.assign_current_process()?;
    // Closing the job would end this process too, before it has given its status.
    std::mem::forget(job);
    // Both processes get these, and it is for the other to stop in good order.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _ignored =
        runtime.block_on(async { io::Result::Ok((ctrl_c()?, ctrl_break()?, ctrl_close()?)) })?;
    std::process::exit(command.status()?.code().unwrap_or(1))
}
