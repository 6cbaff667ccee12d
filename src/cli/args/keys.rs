//! Reading the files that `--key` and `--trusted-keys` name.

use super::{notes, typed, values};
use crate::{KeyError, SecretKey, TrustedKeys};
use std::{
    fs::File,
    io::{self, Read},
    str::FromStr,
};
use tracing::info;

const MAX_FILE_LEN: u64 = 4 * 1024 * 1024;

fn read<T: FromStr<Err = KeyError>>(contents: &'static str, path: &str) -> Result<T, String> {
    let path = values::at_home(path.into());
    let lines = File::open(&path).and_then(|file| {
        typed::commented_lines(file.take(MAX_FILE_LEN)).collect::<io::Result<Vec<_>>>()
    });
    let text = lines.map_err(|error| format!("cannot read it: {error}"))?.join("\n");
    notes::loaded(contents, &path);
    text.parse().map_err(|error: KeyError| error.to_string())
}

pub(crate) fn secret_key(path: &str) -> Result<SecretKey, String> {
    read("the secret key", path)
}

/// An empty list would look like protection, and be none.
pub(crate) fn trusted_keys(path: &str) -> Result<TrustedKeys, String> {
    let keys: TrustedKeys = read("the trusted keys", path)?;
    let empty = keys.callsigns().next().is_none();
    if empty {
        Err("it lists no key; add a callsign, and the public key that its owner's keygen printed"
            .into())
    } else {
        Ok(keys)
    }
}

/// The keys of every file that was named.
pub(crate) fn together(files: &[TrustedKeys]) -> TrustedKeys {
    files.iter().fold(TrustedKeys::default(), TrustedKeys::and)
}

pub(crate) fn state_policy(keys: &TrustedKeys) {
    let mut callsigns: Vec<_> = keys.callsigns().map(ToString::to_string).collect();
    callsigns.dedup();
    if !callsigns.is_empty() {
        info!("{} must sign; any other callsign is taken at its word", callsigns.join(", "));
    }
}
