//! `kissferry setup`: saves the callsign, the TNC and the modem, from questions or from flags. It never transmits.

mod answers;
mod choice;
mod file;
mod modem;

use super::tnc;
use crate::{
    Callsign,
    cli::{
        Cli,
        args::{command_line::CommandLine, config, spelling, typed, values},
        shell::{console::print, exit::Usage},
    },
    codec::text::shell_word,
};
use answers::AnswerFlags;
use anyhow::Context;
use choice::{Choice, USUAL_PORTS};
use clap::{Args, CommandFactory};
use file::{Override, SettingsFile};
use modem::{MODEMS, Modem, UNKNOWN};
use std::{
    ffi::OsString,
    io::{self, Write},
};
use tracing::warn;

/// The speed of most TNCs on a serial cable. Those on USB or Bluetooth mostly ignore it.
const USUAL_BAUD: u32 = 9600;

const EXAMPLES: &str = "\
It checks that the TNC connects, and transmits nothing. With any answer as a flag, it asks nothing.

Examples:
  kissferry setup
  kissferry setup --my-callsign SHLTR1 --id-callsign K1ABC --port 8001 --modem 1200 --no-check";

/// Save your callsign and TNC, so that no other command needs them as flags
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Write this file instead of the one that every subcommand reads
    #[arg(long = "config", value_name = "FILE")]
    file: Option<OsString>,
    #[command(flatten)]
    answers: AnswerFlags,
}

pub(crate) async fn run(flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    let named = flags.file.filter(|path| !path.is_empty()).map(|path| values::at_home(path.into()));
    let path = named.clone().or_else(config::usual_path);
    let path = path.context("this account has no home directory; name a file with --config")?;
    if path.exists() {
        config::check(&spelling::adapt(Cli::command()), &path).map_err(Usage)?;
    }
    let mut file = SettingsFile::open(path)?;
    // A variable may be set for the sake of other commands, so it alone does not end the questions.
    if typed.any_of::<AnswerFlags>().is_some() {
        flags.answers.write_to(&mut file, typed).await?;
    } else {
        ask_all(&mut file).await?;
    }
    file.save()?;
    for Override { table, key } in file.overrides() {
        warn!("[{table}] has a {key} of its own, which that subcommand goes on using");
    }

    let flag = named
        .map(|path| format!(" --config {}", shell_word(&path.to_string_lossy())))
        .unwrap_or_default();
    print(format_args!("\nSaved in {}.", file.path().display()))?;
    print(format_args!("To see what is on the air:  kissferry monitor{flag}"))?;
    print(format_args!(
        "To wait for files:          kissferry receive --save-directory inbox{flag}"
    ))?;
    Ok(print("To send a file, give `send` its name, and the other station's callsign after --to.")?)
}

async fn ask_all(file: &mut SettingsFile) -> anyhow::Result<()> {
    let mut dialogue = Dialogue { answers: typed::lines(io::stdin()) };

    let callsign = dialogue.ask(
        "Your callsign, with an SSID if you use one",
        file.text("my-callsign"),
        |answer| answer.parse::<Callsign>().map_err(|error| error.to_string()),
    )?;
    let choice = choose_tnc(&mut dialogue, file).await?;
    let modem = choose_modem(&mut dialogue)?;
    file.set_callsign(callsign);
    choice.write_to(file);
    modem.into_iter().for_each(|modem| modem.write_to(file));
    Ok(())
}

/// Asks until a TNC connects, or the operator keeps one that does not.
async fn choose_tnc(
    dialogue: &mut Dialogue<impl Answers>,
    file: &SettingsFile,
) -> anyhow::Result<Choice> {
    let serial =
        tnc::serial_ports().await.inspect_err(|error| warn!("{error:#}")).unwrap_or_default();
    let local = USUAL_PORTS.map(|(port, program)| {
        (Choice::local(port), format!("{program} on this computer, port {port}"))
    });
    let serial = serial
        .iter()
        .map(|port| (Choice::serial(&port.port_name), tnc::describe(port).replace('\t', ", ")));
    let offered: Vec<_> = local.into_iter().chain(serial).collect();
    print("\nWhere is your TNC?")?;
    for ((_, description), number) in offered.iter().zip(1..) {
        print(format_args!("{number:3}  {description}"))?;
    }
    let choices: Vec<_> = offered.into_iter().map(|(choice, _)| choice).collect();
    loop {
        let before = Choice::saved_in(file).map(|choice| choice.to_string());
        let question = "A number, an address such as 192.168.1.5:8001, or a serial port";
        let mut choice = dialogue
            .ask(question, before.or(Some("1".into())), |answer| Choice::parse(answer, &choices))?;
        if let Choice::Serial { baud, .. } = &mut choice {
            *baud = dialogue.ask(
                "The speed of its serial port",
                file.text("baud").or(Some(USUAL_BAUD.to_string())),
                |answer| {
                    answer
                        .parse()
                        .ok()
                        .filter(|&baud| baud > 0)
                        .ok_or_else(|| "write a number, such as 9600".to_owned())
                },
            )?;
        }
        match choice.try_connecting().await {
            Ok(success) => return Ok(print(success).map(|()| choice)?),
            Err(failure) => print(failure)?,
        }
        if dialogue.ask("Keep it all the same? Answer y or n", Some("n".into()), yes_or_no)? {
            return Ok(choice);
        }
    }
}

/// `None` if the operator does not know. Answers that end before this question say the same.
fn choose_modem(dialogue: &mut Dialogue<impl Answers>) -> anyhow::Result<Option<Modem>> {
    print(
        "\nWhat kind of radio or modem is it? Choice 1 changes no setting, and most are learnt on the air.",
    )?;
    let descriptions = [UNKNOWN].into_iter().chain(MODEMS.map(|modem| modem.description));
    for (description, number) in descriptions.zip(1..) {
        print(format_args!("{number:3}  {description}"))?;
    }
    let answers = dialogue.answers.by_ref().chain([Ok(String::new())]);
    Dialogue { answers }.ask("A number", Some(UNKNOWN.into()), Modem::parse)
}

fn yes_or_no(answer: &str) -> Result<bool, String> {
    match answer.to_lowercase().as_str() {
        "y" | "yes" => Ok(true),
        "n" | "no" => Ok(false),
        _ => Err("answer y or n".to_owned()),
    }
}

trait Answers: Iterator<Item = io::Result<String>> {}

impl<T: Iterator<Item = io::Result<String>>> Answers for T {}

/// Questions on standard output, and answers from a keyboard or a pipe. Nothing else runs meanwhile,
/// so it may block.
struct Dialogue<A> {
    answers: A,
}

impl<A: Answers> Dialogue<A> {
    /// Asks until `parse` takes the answer. An empty one stands for `default`.
    fn ask<T>(
        &mut self,
        question: &str,
        default: Option<String>,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> anyhow::Result<T> {
        let hint = default.as_ref().map(|default| format!(" [{default}]")).unwrap_or_default();
        loop {
            write!(io::stdout(), "{question}{hint}: ")?;
            io::stdout().flush()?;
            let answer = self
                .answers
                .next()
                .ok_or_else(|| Usage("the answers ended early, so nothing was saved".into()))??;
            let answer =
                Some(answer.trim()).filter(|answer| !answer.is_empty()).or(default.as_deref());
            match answer.map(&parse) {
                Some(Ok(value)) => return Ok(value),
                Some(Err(why)) => print(format_args!("That will not do: {why}."))?,
                None => {}
            }
        }
    }
}
