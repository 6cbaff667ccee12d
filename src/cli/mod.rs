//! The programs. Not part of the library's interface.

mod args;
mod commands;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzz;
mod shell;

use crate::store::{child, photo, recompress};
use args::{flags::LinkFlags, spelling};
use clap::{Args, Parser, Subcommand};
use commands::{
    aprs, bridge, client, demo, frame, health, keygen, loadtest, manuals, monitor, passthrough,
    ping, receive, send, serve, setup, sim, station, terminal, tnc, yapp,
};
use shell::console::Console;
use shell::{console, exit};
use std::process::ExitCode;

/// Files over amateur packet radio, through any KISS TNC.
#[derive(Debug, Parser)]
#[command(name = "kissferry", version, propagate_version = true)]
#[command(
    after_help = "First time here? Run: kissferry setup\nNo radio at hand? Try: kissferry demo"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Setup(Logged<setup::Flags>),
    Station(Box<Logged<station::Flags>>),
    Send(Logged<send::Flags>),
    Note(Logged<send::note::Flags>),
    Receive(Logged<receive::Flags>),
    Serve(Logged<serve::Flags>),
    Client(Logged<client::Flags>),
    Ping(Logged<ping::Flags>),
    Heard(Logged<station::heard::Flags>),
    Log(Logged<station::log::Flags>),
    Monitor(Logged<monitor::Flags>),
    Terminal(Logged<terminal::Flags>),
    Yapp(Logged<yapp::Flags>),
    Frame(Logged<frame::Flags>),
    Passthrough(Logged<passthrough::Flags>),
    Bridge(Logged<bridge::Flags>),
    Tnc(Logged<tnc::Flags>),
    Aprs(aprs::Flags),
    Keygen(Logged<keygen::Flags>),
    Health(Logged<health::Flags>),
    Loadtest(Logged<loadtest::Flags>),
    Sim(Logged<sim::Flags>),
    Demo(Logged<demo::Flags>),
    Completions(manuals::Completions),
    Man(manuals::Pages),
}

// A subcommand's own flags, with those that every subcommand has.
#[derive(Debug, Args)]
struct Logged<T: Args> {
    #[command(flatten)]
    log: console::LogFlags,
    #[command(flatten)]
    flags: T,
}

impl<T: Args> Logged<T> {
    fn run(
        self,
        command: impl AsyncFnOnce(T, Console) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let console = Console::start(&self.log);
        args::notes::log();
        // One thread outruns any radio; whatever blocks has a pool of its own.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(8)
            .build()?;
        let result = runtime.block_on(command(self.flags, console));
        // A thread may be stuck reading standard input.
        runtime.shutdown_background();
        result
    }
}

/// The allocator of each program. It has a limit only in the child that decodes documents and pictures.
pub type Heap = cap::Cap<std::alloc::System>;

/// One with no limit.
pub const fn heap() -> Heap {
    Heap::new(std::alloc::System, usize::MAX)
}

/// Runs `kissferry`, or the classic program under whose name it was started.
pub fn main(heap: &Heap) -> ExitCode {
    child::work_if_asked(
        || heap.set_limit(child::MEMORY_LIMIT).is_ok(),
        |order, input| match order {
            [photo::JOB, order @ ..] => photo::work(order, input),
            _ => recompress::work(order, input),
        },
    );
    let (cli, typed) = spelling::parse::<Cli>(LinkFlags::refuse_two_connections);
    exit::report(match cli.command {
        Command::Setup(command) => command.run(async |flags, _| setup::run(flags, &typed).await),
        Command::Send(command) => command.run(send::run),
        Command::Note(command) => command.run(send::note::run),
        Command::Receive(command) => command.run(receive::run),
        Command::Serve(command) => command.run(async |flags, _| serve::run(flags, &typed).await),
        Command::Station(command) => {
            command.run(async |flags, _| station::run(flags, &typed).await)
        }
        Command::Heard(command) => {
            command.run(async |flags, _| station::heard::run(flags, &typed).await)
        }
        Command::Log(command) => command.run(async |flags, _| station::log::run(&flags)),
        Command::Client(command) => {
            command.run(async |flags, console| client::run(flags, console, &typed).await)
        }
        Command::Ping(command) => command.run(ping::run),
        Command::Monitor(command) => {
            command.run(async |flags, _| monitor::run(flags, &typed).await)
        }
        Command::Terminal(command) => {
            command.run(async |flags, console| terminal::run(flags, console, &typed).await)
        }
        Command::Yapp(command) => command.run(async |flags, _| yapp::run(flags, &typed).await),
        Command::Frame(command) => command.run(async |flags, _| frame::run(flags, &typed).await),
        Command::Passthrough(command) => {
            command.run(async |flags, _| passthrough::run(flags, &typed).await)
        }
        Command::Bridge(command) => command.run(async |flags, _| bridge::run(flags, &typed).await),
        Command::Tnc(command) => command.run(async |flags, _| tnc::run(flags, &typed).await),
        Command::Aprs(command) => command.run(&typed),
        Command::Keygen(command) => command.run(keygen::run),
        Command::Health(command) => command.run(health::run),
        Command::Loadtest(command) => command.run(loadtest::run),
        Command::Sim(command) => command.run(sim::run),
        Command::Demo(command) => {
            command.run(async |flags, console| demo::run(flags, console, &typed).await)
        }
        Command::Completions(command) => command.run(),
        Command::Man(command) => command.run(),
    })
}
