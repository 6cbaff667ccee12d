//! Reading the files that `--key` and `--trusted-keys` name.

use super::typed;
use crate::{KeyError, SecretKey, TrustedKeys};
use std::{
    fs::File,
    io::{self, Read},
    str::FromStr,
};
use tracing::info;

const MAX_FILE_LEN: u64 = 4 * 1024 * 1024;

fn read<T: FromStr<Err = KeyError>>(path: &str) -> Result<T, String> {
    let lines = File::open(path)
        .and_then(|file| typed::lines(file.take(MAX_FILE_LEN)).collect::<io::Result<Vec<_>>>());
    lines
        .map_err(|error| format!("cannot read it: {error}"))?
        .join("\n")
        .parse()
        .map_err(|error: KeyError| error.to_string())
}

pub(crate) fn secret_key(path: &str) -> Result<SecretKey, String> {
    read(path)
}

/// An empty list would look like protection, and be none.
pub(crate) fn trusted_keys(path: &str) -> Result<TrustedKeys, String> {
    let keys: TrustedKeys = read(path)?;
    let empty = keys.callsigns().next().is_none();
    if empty {
        Err("it lists no key; add the line that `kissferry keygen --my-callsign CALL` prints"
            .into())
    } else {
        Ok(keys)
    }
}

pub(crate) fn state_policy(keys: &TrustedKeys) {
    let mut callsigns: Vec<_> = keys.callsigns().map(ToString::to_string).collect();
    callsigns.dedup();
    if !callsigns.is_empty() {
        info!("{} must sign; any other callsign is taken at its word", callsigns.join(", "));
    }
}
