//! The answers as flags, for a script that prepares many stations.

use super::{
    USUAL_BAUD,
    choice::{Choice, LOCAL_HOST},
    file::SettingsFile,
    modem::Modem,
};
use crate::{
    Callsign,
    cli::{
        args::{command_line::CommandLine, values},
        shell::{
            console::print,
            exit::{Usage, refuse_if},
        },
    },
    store::roster::RosterFile,
};
use anyhow::anyhow;
use clap::{Args, value_parser};
use std::path::{self, Path, PathBuf};

#[derive(Debug, Args)]
pub(super) struct AnswerFlags {
    /// Your callsign, or the station's tactical address
    #[arg(long, value_name = "CALL")]
    my_callsign: Option<Callsign>,
    /// The licensed callsign with which a tactical address identifies
    #[arg(long, value_name = "CALL", value_parser = crate::cli::commands::identity::licensed)]
    id_callsign: Option<String>,
    /// The TNC's host [default: 127.0.0.1]
    #[arg(long, value_parser = values::host)]
    host: Option<String>,
    /// The TNC's KISS port over TCP; Direwolf's is 8001
    #[arg(long, value_parser = values::tcp_port)]
    port: Option<u16>,
    /// The TNC's serial port, such as /dev/ttyUSB0 or COM3
    #[arg(long, value_name = "DEVICE")]
    serial_port: Option<String>,
    /// The serial port's speed [default: 9600]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    baud: Option<u32>,
    /// The kind of radio or modem [default: change no setting]
    #[arg(long, value_name = "KIND", ignore_case = true)]
    modem: Option<Modem>,
    /// The roster of names and groups
    #[arg(long, value_name = "FILE")]
    contacts: Option<PathBuf>,
    /// Save the TNC without checking that it connects
    #[arg(long)]
    no_check: bool,
    /// Change settings that the file already has
    #[arg(long)]
    force: bool,
}

impl AnswerFlags {
    /// An answer that `file` holds already need not be given.
    pub async fn write_to(
        self,
        file: &mut SettingsFile,
        typed: &CommandLine,
    ) -> anyhow::Result<()> {
        let earlier = file.clone();
        match self.my_callsign {
            Some(callsign) => file.set_callsign(callsign),
            None => refuse_if(
                file.text("my-callsign").is_none(),
                "the callsign is missing; give --my-callsign",
            )?,
        }
        let tnc = self.tnc(file, typed)?;
        tnc.iter().for_each(|tnc| tnc.write_to(file));
        self.modem.into_iter().for_each(|modem| modem.write_to(file));
        if let Some(callsign) = &self.id_callsign {
            file.set("id-callsign", callsign.as_str());
        }
        if let Some(roster) = &self.contacts {
            file.set("contacts", absolute_text(roster)?);
        }
        let changed = file.changes_since(&earlier).join(", ");
        refuse_if(
            !changed.is_empty() && !self.force,
            &format!(
                "this would change {changed} in {}, so nothing was saved; give --force",
                file.path().display()
            ),
        )?;
        if let Some(tnc) = tnc
            && !self.no_check
        {
            let unsaved =
                |failure| anyhow!("{failure} Nothing was saved; --no-check saves it untried");
            print(tnc.try_connecting().await.map_err(unsaved)?)?;
        }
        Ok(())
    }

    /// `None` if the flags name no TNC, and the file's is kept.
    fn tnc(&self, file: &SettingsFile, typed: &CommandLine) -> Result<Option<Choice>, Usage> {
        let device = self.serial_port.clone().filter(|device| !device.is_empty());
        // A TCP flag that was typed beats a serial port from a variable.
        if let Some(device) = device
            && !(typed.has("host") || typed.has("port"))
        {
            let baud = self.baud.or_else(|| file.text("baud")?.parse().ok()).unwrap_or(USUAL_BAUD);
            return Ok(Some(Choice::Serial { device, baud }));
        }
        refuse_if(typed.has("baud"), "--baud goes only with --serial-port")?;
        if self.port.is_none() && !typed.has("host") {
            refuse_if(
                Choice::saved_in(file).is_none(),
                "the TNC is missing; give --port or --serial-port",
            )?;
            return Ok(None);
        }
        let port = self.port.or_else(|| file.text("port")?.parse().ok());
        let port = port.ok_or_else(|| Usage("--host needs --port, such as 8001".into()))?;
        let host = self.host.clone().or_else(|| file.text("host"));
        Ok(Some(Choice::Tcp { host: host.unwrap_or_else(|| LOCAL_HOST.into()), port }))
    }
}

/// Other commands run in other directories, where a relative path would lead elsewhere.
fn absolute_text(roster: &Path) -> Result<String, Usage> {
    let refusal = |why| Usage(format!("cannot use {} for --contacts: {why}", roster.display()));
    let path = path::absolute(roster).ok().filter(|path| path.is_file());
    let path = path.ok_or_else(|| refusal("there is no such file"))?;
    let file = RosterFile::named(&path);
    file.load().map_err(|error| Usage(file.explain(&error)))?;
    path.into_os_string().into_string().map_err(|_| refusal("its path is not valid Unicode"))
}
