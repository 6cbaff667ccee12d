//! Challenges and the signatures that answer them, as `docs/security.md` specifies them.
//!
//! The station that is to be convinced picks the challenge at random, so a recording is of no use,
//! and neither end needs a clock or a counter on disk.

use super::{
    file_id::FileId,
    keys::{PublicKey, SecretKey},
};
use crate::codec::{ax25::callsign::Callsign, text::hex};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use ed25519_dalek::{Signature, Signer};
use std::fmt;

/// A challenge is a failure response, so that a program that cannot sign shows why it was refused.
pub(super) const DEMAND: &str = "SIGNATURE REQUIRED ";
pub(crate) const BAD_SIGNATURE: &str = "BAD SIGNATURE";

pub(crate) type Sha256 = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Challenge(pub [u8; 15]);

impl Challenge {
    pub fn parse(message: &str) -> Option<Self> {
        BASE64_STANDARD_NO_PAD.decode(message.strip_prefix(DEMAND)?).ok()?.try_into().ok().map(Self)
    }
}

impl fmt::Display for Challenge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{DEMAND}{}", BASE64_STANDARD_NO_PAD.encode(self.0))
    }
}

/// What is signed for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Subject<'a> {
    Command(&'a str),
    File {
        name: &'a str,
        size: u64,
        sha256: Sha256,
    },
    /// A part of a transfer, under the challenge that opened that.
    Part {
        number: u32,
        kind: u8,
        sha256: Sha256,
    },
}

/// Everything that a signature covers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Statement<'a> {
    pub from: Callsign,
    pub to: Callsign,
    pub id: FileId,
    pub challenge: Challenge,
    pub subject: Subject<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Proof {
    signature: [u8; 64],
    /// A file's, which no header has room for.
    pub sha256: Option<Sha256>,
}

impl Statement<'_> {
    /// Only the last field can hold a `|`, so no two statements read alike.
    fn text(&self) -> String {
        let Self { from, to, id, challenge, subject } = self;
        let subject = match subject {
            Subject::Part { number, kind, sha256 } => {
                format!("part|{number}|{kind}|{}", hex(sha256))
            }
            Subject::Command(line) => format!("command|{line}"),
            Subject::File { name, size, sha256 } => format!("file|{size}|{}|{name}", hex(sha256)),
        };
        format!("kissferry signature 1|{from}|{to}|{id}|{}|{subject}", hex(&challenge.0))
    }

    pub fn sign(&self, key: &SecretKey) -> Proof {
        let sha256 =
            if let Subject::File { sha256, .. } = self.subject { Some(sha256) } else { None };
        Proof { signature: key.0.sign(self.text().as_bytes()).to_bytes(), sha256 }
    }

    pub fn is_proven_by(&self, proof: &Proof, keys: &[PublicKey]) -> bool {
        let text = self.text();
        let signature = Signature::from_bytes(&proof.signature);
        keys.iter().any(|key| key.0.verify_strict(text.as_bytes(), &signature).is_ok())
    }
}

impl Proof {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let (signature, rest) = bytes.split_first_chunk()?;
        Some(Self {
            signature: *signature,
            sha256: if rest.is_empty() { None } else { Some(rest.try_into().ok()?) },
        })
    }

    pub(crate) fn emit(&self) -> Vec<u8> {
        self.signature.into_iter().chain(self.sha256.into_iter().flatten()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::files::keys::tests::SECRET_FILE;

    fn statement(subject: Subject<'_>) -> Statement<'_> {
        let challenge = Challenge::parse("SIGNATURE REQUIRED AAECAwQFBgcICQoLDA0O").unwrap();
        Statement {
            from: "N0CALL".parse().unwrap(),
            to: "W1AW-1".parse().unwrap(),
            id: "Ab".parse().unwrap(),
            challenge,
            subject,
        }
    }

    #[test]
    fn the_documented_signature_holds() {
        let statement = statement(Subject::Command("DEL a.txt"));
        assert_eq!(
            statement.text(),
            "kissferry signature 1|N0CALL|W1AW-1|Ab|000102030405060708090a0b0c0d0e|command|DEL a.txt"
        );
        assert_eq!(
            hex(&statement.sign(&SECRET_FILE.parse().unwrap()).emit()),
            "34b031e04e2cb7b37b671a9dbab24d50d62e4bab673eb75666acfb50f3fcd6b2\
             6d90386b76174123f7bddb38a9e61eec307c6de42d71895e8602f2923fc90103"
        );
    }

    #[test]
    fn a_signature_fits_no_other_statement_or_key() {
        let file = |name, size, byte| Subject::File { name, size, sha256: [byte; 32] };
        let (signed, key): (_, SecretKey) =
            (statement(file("a", 1, 0)), SECRET_FILE.parse().unwrap());
        let (proof, stranger) = (
            Proof::parse(&signed.sign(&key).emit()).unwrap(),
            SecretKey::generate().unwrap().public_key(),
        );
        assert!(
            signed.is_proven_by(&proof, &[stranger, key.public_key()])
                && !signed.is_proven_by(&proof, &[stranger])
        );
        let subjects = [file("b", 1, 0), file("a", 2, 0), file("a", 1, 1), Subject::Command("a")]
            .map(statement);
        let contexts = [
            Statement { from: signed.to, ..signed },
            Statement { to: signed.from, ..signed },
            Statement { id: "Ac".parse().unwrap(), ..signed },
            Statement { challenge: Challenge([0; 15]), ..signed },
        ];
        assert!(
            !subjects
                .iter()
                .chain(&contexts)
                .any(|other| other.is_proven_by(&proof, &[key.public_key()]))
        );
    }
}
