//! Ed25519 keys as text, and the list of those that a station trusts.

use crate::codec::ax25::{callsign::Callsign, pattern::CallsignSet};
use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::{SigningKey, VerifyingKey};
use std::{fmt, io, str::FromStr, sync::Arc};

/// Each form of key starts with its own mark, which also stands for the format's version.
const PUBLIC: &str = "ed25519:";
const SECRET: &str = "kissferry-secret-key-1:";

/// The text is not what it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", .line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct KeyError {
    line: Option<usize>,
    cause: String,
}

fn flaw(cause: impl ToString) -> KeyError {
    KeyError { line: None, cause: cause.to_string() }
}

fn decode(text: &str, mark: &str) -> Option<[u8; 32]> {
    let (found, key) = text.trim().split_at_checked(mark.len())?;
    if !found.eq_ignore_ascii_case(mark) {
        return None;
    }
    BASE64_STANDARD.decode(key).ok()?.try_into().ok()
}

/// Bytes from the system's source of randomness.
pub(crate) fn unpredictable<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}

/// The lines that are not blank or comments, with their numbers.
fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text
        .trim_start_matches('\u{feff}')
        .lines()
        .map(|line| line.split('#').next().unwrap_or(line).trim());
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}

/// What a station signs with. It is parsed from the text of its file, and never shown by `Debug`.
#[derive(Clone)]
pub struct SecretKey(pub(crate) Arc<SigningKey>);

impl SecretKey {
    /// A new key, from the system's source of randomness.
    pub fn generate() -> io::Result<Self> {
        Ok(Self(Arc::new(SigningKey::from_bytes(&unpredictable()?))))
    }

    /// The half that others may know.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    /// The text of its file. Whoever reads that can sign.
    pub fn reveal(&self) -> String {
        format!("{SECRET}{}\n", BASE64_STANDARD.encode(self.0.to_bytes()))
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let seed = match entries(text).collect::<Vec<_>>()[..] {
            [(_, line)] => decode(line, SECRET),
            _ => None,
        };
        let cause = if text.contains(PUBLIC) {
            "it holds a public key; give the file that `kissferry keygen` wrote"
        } else {
            "it is not a secret key as `kissferry keygen` writes one"
        };
        seed.map(|seed| Self(Arc::new(SigningKey::from_bytes(&seed)))).ok_or_else(|| flaw(cause))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(for {})", self.public_key())
    }
}

/// What checks a station's signatures: `ed25519:` and 44 characters of Base64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey(pub(crate) VerifyingKey);

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let key = decode(text, PUBLIC).and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok());
        let form = "a public key is ed25519: and 44 more characters, exactly as `kissferry keygen` prints it";
        key.filter(|key| !key.is_weak()).map(Self).ok_or_else(|| flaw(form))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PUBLIC}{}", BASE64_STANDARD.encode(self.0))
    }
}

/// The callsigns that must sign, and their keys. The default holds none.
///
/// Its text has a callsign and a public key on each line; `#` starts a comment. A callsign may be a
/// pattern, as in a [`CallsignSet`], and may have several keys.
#[derive(Clone, Debug, Default)]
pub struct TrustedKeys(Arc<Vec<(CallsignSet, PublicKey)>>);

impl TrustedKeys {
    /// Makes these callsigns sign, and lets them do so with `key`.
    pub fn insert(&mut self, callsigns: CallsignSet, key: PublicKey) {
        Arc::make_mut(&mut self.0).push((callsigns, key));
    }

    pub(crate) fn and(mut self, more: &Self) -> Self {
        Arc::make_mut(&mut self.0).extend(more.0.iter().cloned());
        self
    }

    pub(crate) fn callsigns(&self) -> impl Iterator<Item = &CallsignSet> {
        self.0.iter().map(|(callsigns, _)| callsigns)
    }

    /// None if the callsign need not sign.
    pub(crate) fn of(&self, callsign: Callsign) -> Vec<PublicKey> {
        self.0
            .iter()
            .filter(|(callsigns, _)| callsigns.contains(callsign))
            .map(|&(_, key)| key)
            .collect()
    }
}

impl FromStr for TrustedKeys {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let entry = |line: &str| {
            if line.contains(SECRET) {
                return Err(flaw(
                    "this is a secret key, which belongs only at its own station; list the public one",
                ));
            }
            let (callsigns, key) = line
                .rsplit_once(char::is_whitespace)
                .ok_or_else(|| flaw("write a callsign, a space and its public key"))?;
            let key = key.parse()?;
            let callsigns = callsigns.trim().parse().map_err(flaw)?;
            if callsigns == CallsignSet::default() {
                Err(flaw("the callsign is missing"))
            } else {
                Ok((callsigns, key))
            }
        };
        let numbered =
            |(number, line)| entry(line).map_err(|error| KeyError { line: Some(number), ..error });
        Ok(Self(Arc::new(entries(text).map(numbered).collect::<Result<_, _>>()?)))
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// The first key of RFC 8032, in the released formats, which must always be read.
    pub const SECRET_FILE: &str =
        "kissferry-secret-key-1:nWGxne/9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A=\n";
    const KEY: &str = "ed25519:11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=";

    #[test]
    fn a_secret_key_is_read_written_and_never_shown() {
        let key: SecretKey = SECRET_FILE.parse().unwrap();
        assert_eq!(
            (key.reveal(), format!("{key:?}")),
            (SECRET_FILE.into(), format!("SecretKey(for {KEY})"))
        );
        assert!(KEY.parse::<SecretKey>().unwrap_err().to_string().contains("a public key"));
    }

    #[test]
    fn a_list_takes_patterns_comments_and_several_keys() {
        let other = SecretKey::generate().unwrap().public_key();
        let list: TrustedKeys =
            format!("# club\r\n\r\n n0call-*\t{KEY}  # laptop\r\nN0CALL-7 {other}")
                .parse()
                .unwrap();
        assert_eq!(
            ["N0CALL", "N0CALL-7", "W1AW"].map(|call| list.of(call.parse().unwrap()).len()),
            [1, 2, 0]
        );
    }

    #[test]
    fn a_line_that_would_protect_no_one_is_refused_by_number() {
        let weak = format!("{PUBLIC}{}", BASE64_STANDARD.encode([0; 32]));
        for line in [
            KEY,
            "N0CALL",
            &format!("N0CALL {}", &KEY[..50]),
            &format!("N0/CALL {KEY}"),
            &format!(", {KEY}"),
            &format!("W1AW {weak}"),
            &format!("N0CALL {SECRET_FILE}"),
        ] {
            let error = format!("# club\n{line}").parse::<TrustedKeys>().unwrap_err().to_string();
            assert!(error.starts_with("line 2: "), "{error}");
        }
    }
}
