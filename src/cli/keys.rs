//! `kissferry keygen`, and reading the files that `--key` and `--trusted-keys` name.

use super::{
    console::{Console, print},
    typed,
    values::TypedCallsign,
};
use crate::{KeyError, SecretKey, TrustedKeys};
use anyhow::{Context, anyhow};
use clap::Args;
use std::{
    fs::File,
    io::{self, Read, Write},
    path::PathBuf,
    str::FromStr,
};
use tracing::info;

const MAX_FILE_LEN: u64 = 4 * 1024 * 1024;
const EXAMPLES: &str = "\
Examples:
  kissferry keygen --my-callsign N0CALL n0call.key >> trusted-keys.txt
  kissferry serve --trusted-keys trusted-keys.txt ...
  kissferry client --key n0call.key ...";

/// Make a key for signing, and print the line that lets another station trust it
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(super) struct Flags {
    /// Where to keep the secret key; it is never overwritten
    #[arg(default_value = "kissferry.key")]
    file: PathBuf,
    /// The callsign for the printed line [default: none, so that only the public key is printed]
    #[arg(long, value_name = "CALL")]
    my_callsign: Option<TypedCallsign>,
    /// Print the line for the key that is in the file already
    #[arg(long)]
    show: bool,
}

pub(super) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let file = flags.file.display();
    let key = match flags.show {
        true => {
            secret_key(&flags.file.to_string_lossy()).map_err(|cause| anyhow!("{file}: {cause}"))?
        }
        false => SecretKey::generate()?,
    };
    if !flags.show {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut out =
            options.write(true).create_new(true).open(&flags.file).map_err(|error| match error
                .kind()
            {
                io::ErrorKind::AlreadyExists => {
                    anyhow!("{file} exists; name another file, or print its public key with --show")
                }
                _ => anyhow!("cannot write {file}: {error}"),
            })?;
        out.write_all(key.reveal().as_bytes())
            .and_then(|()| out.sync_all())
            .with_context(|| format!("cannot write {file}"))?;
        info!(
            "keep {file} secret, and sign with --key {file}; the other station lists your callsign and this public key in its --trusted-keys"
        );
    }
    let callsign = flags.my_callsign.map(|callsign| format!("{} ", callsign.on_air()));
    Ok(print(format_args!("{}{}", callsign.unwrap_or_default(), key.public_key()))?)
}

fn read<T: FromStr<Err = KeyError>>(path: &str) -> Result<T, String> {
    let lines = File::open(path)
        .and_then(|file| typed::lines(file.take(MAX_FILE_LEN)).collect::<io::Result<Vec<_>>>());
    lines
        .map_err(|error| format!("cannot read it: {error}"))?
        .join("\n")
        .parse()
        .map_err(|error: KeyError| error.to_string())
}

pub(super) fn secret_key(path: &str) -> Result<SecretKey, String> {
    read(path)
}

/// An empty list would look like protection, and be none.
pub(super) fn trusted_keys(path: &str) -> Result<TrustedKeys, String> {
    let keys: TrustedKeys = read(path)?;
    let empty = keys.callsigns().next().is_none();
    if empty {
        Err("it lists no key; add the line that `kissferry keygen --my-callsign CALL` prints"
            .into())
    } else {
        Ok(keys)
    }
}

pub(super) fn state_policy(keys: &TrustedKeys) {
    let mut callsigns: Vec<_> = keys.callsigns().map(ToString::to_string).collect();
    callsigns.dedup();
    if !callsigns.is_empty() {
        info!("{} must sign; any other callsign is taken at its word", callsigns.join(", "));
    }
}
