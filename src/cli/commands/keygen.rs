//! `kissferry keygen`: a key for signing.

use crate::{
    SecretKey,
    cli::{
        args::{keys::secret_key, values::TypedCallsign},
        shell::console::{Console, print},
    },
    store::disk,
};
use anyhow::{Context, anyhow};
use clap::Args;
use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
};
use tracing::info;

const EXAMPLES: &str = "\
Examples:
  kissferry keygen --my-callsign N0CALL n0call.key >> trusted-keys.txt
  kissferry serve --trusted-keys trusted-keys.txt ...
  kissferry client --key n0call.key ...";

/// Make a key for signing, and print the line that lets another station trust it
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Where to keep the secret key; it is never overwritten
    #[arg(default_value = crate::store::path::KEY_NAME)]
    file: PathBuf,
    /// The callsign for the printed line [default: none, so that only the public key is printed]
    #[arg(long, value_name = "CALL")]
    my_callsign: Option<TypedCallsign>,
    /// Print the line for the key that is in the file already
    #[arg(long)]
    show: bool,
}

pub(crate) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let key = if flags.show {
        secret_key(&flags.file.to_string_lossy())
            .map_err(|cause| anyhow!("{}: {cause}", flags.file.display()))?
    } else {
        generate(&flags.file)?
    };
    let callsign = flags.my_callsign.map(|callsign| format!("{} ", callsign.on_air()));
    Ok(print(format_args!("{}{}", callsign.unwrap_or_default(), key.public_key()))?)
}

/// Makes a key, and keeps it in a new file that only its owner can read.
fn generate(path: &Path) -> anyhow::Result<SecretKey> {
    let key = SecretKey::generate()?;
    let file = path.display();
    let mut options = File::options();
    options.write(true).create_new(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut out = options.open(path).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            anyhow!("{file} exists; name another file, or print its public key with --show")
        }
        _ => anyhow!("cannot write {file}: {error}"),
    })?;
    out.write_all(key.reveal().as_bytes())
        .and_then(|()| disk::sync(&out))
        .with_context(|| format!("cannot write {file}"))?;
    info!(
        "keep {file} secret, and sign with --key {file}; \
         the other station lists your callsign and this public key in its --trusted-keys"
    );
    Ok(key)
}
