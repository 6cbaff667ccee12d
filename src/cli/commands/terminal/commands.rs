//! Carrying out a command, and the commands that only list or choose.

use super::{
    Terminal,
    input::{Goal, Wait},
    settings::{Mode, Number, Settings},
    streams::letter,
    table::{self, Action, COMMANDS, Command, NOTES},
};
use crate::{
    Endpoint,
    actors::{connected::yapp::USUAL_PATIENCE, now},
};
use anyhow::{Context, Result, bail, ensure};
use futures::FutureExt;
use std::time::Duration;

/// The first word, and the rest.
pub(super) fn split(line: &str) -> (&str, &str) {
    let line = line.trim();
    line.split_once(char::is_whitespace).map_or((line, ""), |(word, rest)| (word, rest.trim()))
}

/// The names of some streams, with each run of them as `C-Z`.
fn letters(streams: impl Iterator<Item = usize>) -> String {
    let streams: Vec<_> = streams.collect();
    let run = |run: &[usize]| match *run {
        [first, .., last] => format!("{}-{}", letter(first), letter(last)),
        _ => letter(run[0]).to_string(),
    };
    streams.chunk_by(|before, after| before + 1 == *after).map(run).collect::<Vec<_>>().join(",")
}

fn find(word: &str) -> Result<&'static Command> {
    Command::find(word).with_context(|| format!("EH: {word:?} is not a command; HELP lists them"))
}

impl Terminal {
    pub fn command(&mut self, line: &str) -> Result<()> {
        let (word, rest) = split(line);
        if word.is_empty() || word.starts_with('#') {
            return Ok(());
        }
        let command = find(word)?;
        let beacon = self.settings.beacon;
        self.perform(command, rest).with_context(|| command.name())?;
        self.apply_settings();
        if self.settings.beacon != beacon {
            self.restart_beacon();
        }
        Ok(())
    }

    fn perform(&mut self, command: &Command, rest: &str) -> Result<()> {
        let name = command.name();
        let old = self.value(command).unwrap_or_default();
        match command.action {
            Action::Do(action) => return action(self, rest),
            _ if rest.is_empty() => {}
            Action::Set(field, _) => {
                field(&mut self.settings).set(rest)?;
                self.settings.frames_chosen |= ["PACLEN", "MAXFRAME"].contains(&&*name);
            }
            Action::Kiss(parse) => {
                let port = self.port()?;
                port.link.set(parse(rest)?).now_or_never().context("the TNC is busy")??;
                port.kiss_parameters.insert(name.clone(), rest.to_ascii_uppercase());
            }
        }
        self.say(format!("{name} {} {old}", if rest.is_empty() { "is" } else { "was" }).trim_end());
        Ok(())
    }

    fn value(&mut self, command: &Command) -> Option<String> {
        match command.action {
            Action::Do(_) => None,
            Action::Set(field, _) => Some(field(&mut self.settings).show()),
            Action::Kiss(_) => {
                let told = self
                    .port()
                    .ok()
                    .and_then(|port| port.kiss_parameters.get(&command.name()).cloned());
                Some(told.unwrap_or_else(|| command.default().to_owned()))
            }
        }
    }

    pub fn display(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        for command in COMMANDS {
            if let Some(value) = self.value(command) {
                self.say(format!("{:10} {value}", command.name()).trim_end());
            }
        }
        Ok(())
    }

    pub fn reset(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        self.settings = Settings { mycall: self.settings.mycall, ..table::defaults() };
        self.say("The parameters have their defaults");
        Ok(())
    }

    pub fn help(&mut self, topic: &str) -> Result<()> {
        if topic.is_empty() {
            for row in COMMANDS.chunks(7) {
                let names: String = row.iter().map(|it| format!("{:11}", it.name())).collect();
                self.say(names.trim_end());
            }
            self.say("HELP CONNECT explains one, and HELP ALL each. Ctrl-C returns to cmd:");
            return Ok(());
        }
        let all = topic.eq_ignore_ascii_case("ALL");
        for command in if all { COMMANDS } else { std::slice::from_ref(find(topic)?) } {
            self.say(
                format!("{} ({}) {}", command.name(), command.short(), command.takes).trim_end(),
            );
            match command.default() {
                "" => self.say(format_args!("    {}", command.help)),
                default => self.say(format_args!("    {} [default: {default}]", command.help)),
            }
        }
        Ok(())
    }

    pub fn notes(&mut self, topic: &str) -> Result<()> {
        let all = topic.is_empty() || topic.eq_ignore_ascii_case("ALL");
        let wanted = if all { None } else { Some(find(topic)?.name()) };
        let mut notes =
            NOTES.iter().filter(|(name, _)| wanted.as_ref().is_none_or(|it| it == name)).peekable();
        if notes.peek().is_none() {
            return self.help(topic);
        }
        notes.for_each(|(name, note)| self.say(format_args!("{name}: {note}")));
        Ok(())
    }

    pub fn daytime(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "the time is the system's, and is set there");
        self.say(self.settings.stamp(jiff::Timestamp::now()));
        Ok(())
    }

    pub fn enter(&mut self, mode: Mode, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        self.settings.mycall()?;
        self.mode = mode;
        self.unconnected = self.stream().session.is_none();
        Ok(())
    }

    pub fn quit(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        self.leaving = true;
        Ok(())
    }

    pub fn wait(&mut self, what: &str) -> Result<()> {
        let (limit, what) = match split(what) {
            (word, rest) if word.starts_with(|c: char| c.is_ascii_digit()) => {
                (Some(Duration::from_secs(Number::<0, 65535>::parse(word)?.into())), rest)
            }
            _ => (None, what),
        };
        let (word, text) = split(what);
        let (goal, limit) = match (&*word.to_ascii_uppercase(), text) {
            ("", _) if limit.is_some() => (Goal::Time, limit),
            ("", _) => (Goal::Disconnection, None),
            ("FOR", text) if !text.is_empty() => (Goal::Text(text.to_owned()), limit),
            ("YAPP", "") => (Goal::Download, limit.or(Some(USUAL_PATIENCE))),
            _ => bail!("give seconds, FOR and a text, or YAPP; seconds may come before either"),
        };
        self.wait = Some(Wait { goal, until: limit.map(|limit| now() + limit) });
        Ok(())
    }

    pub fn choose_stream(&mut self, name: &str) -> Result<()> {
        match name.to_ascii_uppercase().as_bytes() {
            [] => {}
            [letter @ b'A'..=b'Z'] => {
                self.current = (letter - b'A').into();
                self.unconnected = false;
            }
            _ => bail!("{name:?} is not a letter from A to Z"),
        }
        if name.is_empty() || self.interactive {
            self.say_stream(self.current);
        }
        Ok(())
    }

    pub fn is_in_use(&self, index: usize) -> bool {
        index == self.current
            || self.streams[index].session.is_some()
            || !self.streams[index].held.is_empty()
    }

    pub fn port_name(&self, index: usize) -> &str {
        let first = self.ports.iter().next().map(|port| &port.name);
        self.streams[index].port.as_ref().or(first).map_or("-", String::as_str)
    }

    fn say_stream(&mut self, index: usize) {
        let star = if index == self.current { '*' } else { ' ' };
        let port = self.port_name(index);
        let state = self.streams[index].describe();
        self.say(format!("{star}{} {port} {state}", letter(index)));
    }

    pub fn list_streams(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        for index in 0..self.streams.len() {
            if self.is_in_use(index) {
                self.say_stream(index);
            }
        }
        Ok(())
    }

    pub fn list_all_streams(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        (0..self.streams.len()).for_each(|index| self.say_stream(index));
        Ok(())
    }

    pub fn choose_port(&mut self, name: &str) -> Result<()> {
        if name.is_empty() {
            let names: Vec<_> = self.ports.iter().map(|port| port.name.clone()).collect();
            for (name, place) in names.iter().zip(1..) {
                let star = if self.port_name(self.current) == name { '*' } else { ' ' };
                let streams =
                    (0..self.streams.len()).filter(|&index| self.port_name(index) == name);
                self.say(format!("{place} {star}{name} {}", letters(streams)).trim_end());
            }
            return Ok(());
        }
        let numbered = self.ports.iter().zip(1..).find(|(_, place)| name.parse() == Ok(*place));
        let name = numbered
            .map_or_else(|| name.trim_matches('*').to_lowercase(), |(port, _)| port.name.clone());
        let name = self.port_named(Some(&name))?.name.clone();
        let stream = self.stream();
        let stays = stream.port.as_ref() == Some(&name);
        ensure!(stream.session.is_none() || stays, "this stream is connected on another port");
        stream.port = Some(name);
        Ok(())
    }

    pub fn kissdev(&mut self, line: &str) -> Result<()> {
        let (name, rest) = split(line);
        let name = name.to_lowercase();
        let (kind, address) = split(rest);
        let (place, number) = address.rsplit_once(char::is_whitespace).unwrap_or_default();
        let endpoint = match (kind.to_ascii_uppercase().as_str(), place.trim()) {
            _ if line.is_empty() => {
                let devices = self.ports.tncs().iter().map(|it| {
                    format!(
                        "{} {} {}",
                        it.name,
                        it.address,
                        if it.link.is_up() { "up" } else { "down" }
                    )
                });
                devices.collect::<Vec<_>>().iter().for_each(|line| self.say(line));
                return Ok(());
            }
            // `KISS ON` and `KISS OFF`, since KISS is also this command's short form.
            ("", _) if name == "on" => {
                self.say("KISS is ON");
                return Ok(());
            }
            ("", _) if name == "off" => {
                bail!("the terminal needs KISS mode; `kissferry tnc` takes a TNC out of it")
            }
            ("OFF", _) if address.is_empty() => return known_tnc(self.ports.remove(&name), &name),
            ("TCP", host) if !host.is_empty() => {
                Endpoint::tcp(host, Number::<1, 65535>::parse(number)?)
            }
            ("SERIAL", path) if !path.is_empty() => {
                let baud = number.parse().ok().filter(|&baud| baud > 0);
                Endpoint::serial(path, baud.with_context(|| format!("{number:?} is not a speed"))?)
            }
            _ => bail!("give a name, then TCP host port, SERIAL device baud, or OFF"),
        };
        self.ports.define(&name, endpoint);
        Ok(())
    }

    pub fn kissint(&mut self, line: &str) -> Result<()> {
        match split(line) {
            ("", _) => self.choose_port(""),
            (name, number) => {
                let name = name.to_lowercase();
                known_tnc(self.ports.open(&name, Number::<0, 15>::parse(number)? as u8), &name)
            }
        }
    }
}

fn known_tnc(is_known: bool, name: &str) -> Result<()> {
    ensure!(is_known, "there is no TNC {name}; KISSDEV lists them");
    Ok(())
}
