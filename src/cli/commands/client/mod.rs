//! `kissferry client`, also called `fileserverclient`.

mod commands;
mod gateway;
mod names;
pub(crate) mod prompt;
mod table;
mod transfers;

pub(super) use commands::FAREWELL_WAIT;

use super::passthrough::{Port, SharingFlags};
use crate::{
    Client, ReceiveOptions, SecretKey, SendOptions, Station, Via,
    cli::{
        args::{
            command_line::CommandLine,
            contacts::{Addressees, ContactsFlag},
            flags::{LinkFlags, SendingFlags, ShrinkFlags},
            keys,
            state::StateFlag,
            values::{self, TypedCallsign},
        },
        shell::{
            console::Console,
            exit::{Interrupted, Reported, refuse_if},
            signals::{Life, Signal, Signals},
        },
    },
    codec::text::Printable,
};
use clap::Args;
use commands::{Flow, NoDirectory, ServerAbsent, Shell};
use prompt::Prompt;
use std::{io::IsTerminal, path::PathBuf, sync::Arc};
use tracing::{error, info};

const EXAMPLES: &str = "\
Examples:
  kissferry client --my-callsign N0CALL --to W1AW-1 --port 8001
  kissferry client --my-callsign N0CALL --to W1AW-1 --run-command 'GET news.txt'

Every flag also reads from a variable: --my-callsign from KISSFERRY_MY_CALLSIGN.";

/// Use a file server, from a prompt or a script
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Your callsign
    #[arg(long, value_name = "CALL")]
    my_callsign: TypedCallsign,
    #[command(flatten)]
    id: super::identity::IdFlag,
    /// The server's callsign, or its name in the roster
    #[arg(long, visible_alias = "to", value_name = "CALL")]
    file_server_callsign: Addressees,
    /// Sign with this key, from `kissferry keygen`, for a station that asks
    #[arg(long, value_name = "FILE", value_parser = keys::secret_key)]
    key: Option<SecretKey>,
    /// Digipeaters to go through; replies take the path back
    #[arg(long, value_name = "CALL,CALL")]
    via: Option<Via>,
    #[command(flatten)]
    contacts: ContactsFlag,
    /// Run this command and exit; may be repeated
    #[arg(long, value_name = "COMMAND")]
    run_command: Vec<String>,
    /// Read no commands, and only run the web gateway and the passthrough until stopped
    #[arg(long)]
    non_interactive: bool,
    /// Where GET saves; made if it is missing
    #[arg(long, value_name = "DIRECTORY", default_value = ".")]
    save_directory: PathBuf,
    /// Let GET overwrite a file of the same name, instead of saving as name_1.ext
    #[arg(long)]
    replace: bool,
    /// Let GET write into any directory of the name asked for, not only one that was made for this server
    #[arg(long)]
    merge_folders: bool,
    #[command(flatten)]
    shrink: ShrinkFlags,
    /// Where PUT and LS look
    #[arg(long, value_name = "DIRECTORY", default_value = ".")]
    serve_directory: PathBuf,
    /// Refuse larger downloads
    #[arg(long, value_name = "SIZE", default_value = "100MB", value_parser = values::size)]
    max_file_size: u64,
    /// The TCP port on which other KISS programs can share the TNC [default: 5012]
    #[arg(long, value_name = "PORT")]
    receiver_port: Option<u16>,
    #[command(flatten)]
    link: LinkFlags,
    #[command(flatten)]
    sending: SendingFlags,
    #[command(flatten)]
    sharing: SharingFlags,
    #[command(flatten)]
    gateway: gateway::GatewayFlags,
}

pub(crate) async fn run(flags: Flags, console: Console, typed: &CommandLine) -> anyhow::Result<()> {
    flags.gateway.check(typed)?;
    flags.shrink.check()?;
    refuse_if(
        flags.gateway.is_wanted() && !flags.run_command.is_empty(),
        "--run-command exits at once, so --http-server-port does not go with it",
    )?;
    flags.sharing.check(&flags.link, typed.has("receiver_port"))?;
    let no_path =
        "--sender-binary and --receiver-binary know no digipeaters, so --via does not go with them";
    refuse_if(flags.sharing.uses_external_programs() && flags.via.is_some(), no_path)?;
    refuse_if(
        flags.sharing.sends_externally() && flags.key.is_some(),
        "--sender-binary cannot sign an upload, so --key does not go with it",
    )?;
    let me = flags.my_callsign.on_air();
    let roster = flags.contacts.load(&StateFlag::default(), Some(me))?;
    let server = flags.file_server_callsign.peer(&roster, me)?;
    let via = roster.path_to(server, flags.via.as_ref());
    refuse_if(
        flags.sharing.uses_external_programs() && !via.is_empty(),
        "--sender-binary and --receiver-binary know no digipeaters, and the roster has a path to this server",
    )?;
    let options = SendOptions {
        key: flags.key.clone(),
        via,
        ..flags.sending.options(flags.link.airtime.keyup)?
    };
    let is_service = flags.non_interactive && flags.run_command.is_empty();
    let link = flags.link.open(if is_service { Life::Service } else { Life::OneShot }).await?;
    flags.id.apply(&link, &flags.my_callsign.typed)?;
    let mut signals = Signals::catch()?;

    // However this ends, the link is closed, which takes the TNC out of KISS mode.
    let session = async {
        let mut client = Client::new(Station::new(link.clone(), me), server, options);
        let port = Port { flag: "--receiver-port", asked: flags.receiver_port, default: 5012 };
        client.external = flags.sharing.start(&link, port, false).await?;

        let downloads = ReceiveOptions {
            max_file_size: flags.max_file_size,
            replace: flags.replace,
            merge_folders: flags.merge_folders,
            ..ReceiveOptions::new(flags.save_directory)
        };
        let shell =
            Shell::new(client, console, downloads, flags.serve_directory.clone(), flags.shrink);
        if flags.gateway.is_wanted() {
            flags
                .gateway
                .start(&link, &shell.client, Arc::clone(&shell.turn), flags.max_file_size)
                .await?;
        }
        if is_service {
            signals.next().await;
            return Ok(());
        }
        let commands: Vec<_> =
            flags.run_command.into_iter().filter(|line| !line.trim().is_empty()).collect();
        let result = match (!commands.is_empty()).then_some(commands) {
            Some(lines) => run_script(&shell, Prompt::fixed(lines), &mut signals).await,
            None if std::io::stdin().is_terminal() => {
                info!("type HELP for the commands");
                #[cfg(unix)]
                let _modes = prompt::TerminalModes::save();
                let prompt =
                    Prompt::terminal(server.to_string(), flags.serve_directory, shell.known())?;
                run_interactive(&shell, prompt, &mut signals).await
            }
            None => run_script(&shell, Prompt::piped(), &mut signals).await,
        };
        tokio::select! {
            () = shell.finish() => {}
            _ = signals.next() => {}
        }
        result
    };
    let result = session.await;
    signals.close(&link).await?;
    result
}

/// Runs every command, and fails if any did. It stops once the server has not answered at all, or CD has failed.
async fn run_script(
    shell: &Shell,
    mut prompt: Prompt,
    signals: &mut Signals,
) -> anyhow::Result<()> {
    let script =
        async {
            let mut result = Ok(());
            while let Some(line) = prompt.next().await.transpose()? {
                let outcome = shell.run(&line).await;
                let is_fatal = |error: &anyhow::Error| match error {
                    _ if error.is::<ServerAbsent>() => Some("the server does not answer"),
                    _ => error.is::<NoDirectory>().then_some("it would act in the wrong directory"),
                };
                let fatal = outcome.as_ref().err().and_then(is_fatal);
                match logged(outcome) {
                    None if let Some(why) = fatal => {
                        prompt.unread().await.iter().for_each(|line| {
                            error!("{} was not run, since {why}", Printable(line))
                        });
                        return Err(Reported.into());
                    }
                    Some(Flow::Go) => {}
                    Some(Flow::Quit) => break,
                    None => result = Err(Reported.into()),
                }
            }
            result
        };
    tokio::select! {
        result = script => result,
        _ = signals.next() => Err(Interrupted.into()),
    }
}

/// Ctrl-C ends the command, not the program.
async fn run_interactive(
    shell: &Shell,
    mut prompt: Prompt,
    signals: &mut Signals,
) -> anyhow::Result<()> {
    loop {
        let line = tokio::select! {
            line = prompt.next() => line.transpose()?,
            _ = signals.next() => None,
        };
        let Some(line) = line else { return Ok(()) };
        if let Some(question) = shell.question_before(&line) {
            tokio::select! {
                agreed = prompt.confirm(question) => if !agreed {
                    info!("nothing was deleted");
                    continue;
                },
                _ = signals.next() => return Ok(()),
            }
        }
        tokio::select! {
            result = shell.run(&line) => if logged(result) == Some(Flow::Quit) {
                return Ok(());
            },
            signal = signals.next() => match signal {
                Signal::Interrupt => {
                    signals.carry_on();
                    info!("cancelled");
                }
                Signal::Terminate => return Ok(()),
            },
        }
    }
}

fn logged(result: anyhow::Result<Flow>) -> Option<Flow> {
    result.map_err(|error| (!error.is::<Reported>()).then(|| error!("{error:#}"))).ok()
}
