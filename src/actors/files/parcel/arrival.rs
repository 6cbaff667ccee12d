//! A parcel that is offered to this station: whether it is taken, and what is then done with it.

use super::{Consignment, Depot};
use crate::{
    actors::{files::transfer::TransferError, lock},
    codec::{
        ax25::callsign::Callsign,
        files::{
            keys::PublicKey,
            parcel::{FileHeading, ReturnReceipt},
        },
    },
    store::{
        batch::{
            intake::Settled,
            message::{self, Enclosed},
            placement::Rules,
        },
        blob::{Blob, Identity},
        delivered::{Delivered, Mark, Recognition},
        destination::{Consumer, Destination, Kept},
        naming::{Policy, Target, Versions},
    },
};
use std::{
    io,
    sync::{Arc, Mutex},
};

/// The session of a repeated offer replaces the one before it, which may still be saving. So messages are saved one at
/// a time, and the later finds what the earlier has done.
static SAVING: Mutex<()> = Mutex::new(());

/// Where the files go of a message that has reached its recipient.
pub(crate) struct Recipient {
    pub rules: Rules,
    /// Takes every file instead of the directory.
    pub divert_all: Option<Consumer>,
    /// Runs the file of this name.
    pub divert_named: Option<(String, Consumer)>,
}

/// Every method but [`Self::destination`] blocks.
pub(crate) enum Arrival {
    /// `keys` are those with which the originator must sign. There are none if it need not.
    ForUs {
        message: Consignment,
        keys: Vec<PublicKey>,
        recipient: Recipient,
    },
    ForAnother {
        message: Consignment,
        keys: Vec<PublicKey>,
        depot: Arc<dyn Depot>,
    },
    Receipt {
        from: Callsign,
        receipt: ReturnReceipt,
        depot: Option<Arc<dyn Depot>>,
    },
    /// With the reason.
    Refused(String),
}

fn refuse<T>(reason: String) -> Result<T, TransferError> {
    Err(TransferError::Unsuitable(reason))
}

impl Arrival {
    /// What names and places the symbols of its transfer. The label has no part in that, so a new message with the
    /// same contents goes on where an interrupted one has ended.
    pub fn destination(&self) -> Destination {
        let (folder, message) = match self {
            Self::ForUs {
                message, recipient: Recipient { rules, divert_all: None, .. }, ..
            } => (rules.folder.clone(), message),
            Self::ForAnother { message, depot, .. } => (depot.folder(), message),
            _ => return Destination::Consumer(Arc::new(|_| Ok(()))),
        };
        Destination::File(Target::named(
            folder,
            &message.label.route.to_string(),
            Policy::default(),
        ))
    }

    /// Whether it is here already. Fails if it is refused, as far as its cover shows that.
    pub fn is_held(&self) -> Result<bool, TransferError> {
        match self {
            Self::ForUs { message, keys, .. } | Self::ForAnother { message, keys, .. }
                if !keys.is_empty() && message.label.signature.is_none() =>
            {
                refuse(format!(
                    "{} must sign its messages, with --key",
                    message.label.route.origin()
                ))
            }
            Self::ForUs { message, recipient: Recipient { rules, .. }, .. }
                if message.size.saturating_sub(FileHeading::MAX_LEN as u64)
                    > rules.max_file_size =>
            {
                Err(TransferError::too_large(rules.max_file_size))
            }
            Self::ForUs { message, keys, recipient } => {
                Ok(recipient.recognize(message, !keys.is_empty())? == Recognition::Finished)
            }
            Self::ForAnother { message, depot, .. } => depot.consider(message),
            Self::Receipt { .. } => Ok(false),
            Self::Refused(reason) => refuse(reason.clone()),
        }
    }

    /// Makes it safe on the disk. The files that are dealt with are added to `settled`, also before an error.
    pub fn take(
        &self,
        contents: &mut Blob,
        settled: &mut Vec<Settled>,
    ) -> Result<(), TransferError> {
        match self {
            Self::ForUs { message, keys, recipient } => {
                let files = open(message, keys, contents)?;
                recipient.save(message, !keys.is_empty(), &files, contents, settled)
            }
            Self::ForAnother { message, keys, depot } => {
                let files = open(message, keys, contents)?;
                depot.store(message, &files, contents)?;
                settled.extend(files.iter().map(|file| file.settled(Kept::default())));
                Ok(())
            }
            Self::Receipt { from, receipt, depot: Some(depot) } => {
                Ok(depot.handle_receipt(*from, receipt)?)
            }
            Self::Receipt { depot: None, .. } => Ok(()),
            Self::Refused(reason) => refuse(reason.clone()),
        }
    }

    /// Notes that the files of a message for us have been recorded. Until then a repeat of it has them recorded.
    pub fn finish(&self) -> io::Result<()> {
        let Self::ForUs { message, keys, recipient } = self else { return Ok(()) };
        let _alone = lock(&SAVING);
        recipient.remember(message, Mark { is_finished: true, ..mark(message, !keys.is_empty()) })
    }
}

/// The files of `message`, provided that it is signed with one of the `keys`, or there are none.
fn open(
    message: &Consignment,
    keys: &[PublicKey],
    contents: &mut Blob,
) -> Result<Vec<Enclosed>, TransferError> {
    if !keys.is_empty() {
        let sha256 = Identity::of(contents.reader()?, true)?.sha256.unwrap_or_default();
        if !message.label.is_signed(sha256, keys) {
            let origin = message.label.route.origin();
            return refuse(format!("it is not signed with a key that is trusted for {origin}"));
        }
    }
    Ok(message::list(contents)?)
}

fn mark(Consignment { id, label, .. }: &Consignment, is_signed: bool) -> Mark {
    let signer = is_signed.then(|| label.route.origin());
    Mark { id: *id, written: label.written, signer, is_finished: false }
}

impl Recipient {
    /// `None` if nothing is saved here.
    fn delivered(&self, message: &Consignment) -> Option<Delivered> {
        let list = || Delivered::new(self.rules.folder.clone(), message.label.route.recipient());
        self.divert_all.is_none().then(list)
    }

    /// Fails if it could be a replay.
    fn recognize(
        &self,
        message: &Consignment,
        is_signed: bool,
    ) -> Result<Recognition, TransferError> {
        let origin = message.label.route.origin();
        match self
            .delivered(message)
            .map(|it| it.recognize(mark(message, is_signed)))
            .transpose()?
        {
            None if is_signed => {
                refuse(format!("with --stdout it cannot tell {origin}'s message from a replay"))
            }
            Some(Recognition::TooOld) => refuse(format!(
                "it is too old to be told from a replay; check the clock of {origin}"
            )),
            known => Ok(known.unwrap_or(Recognition::New)),
        }
    }

    fn remember(&self, message: &Consignment, mark: Mark) -> io::Result<()> {
        self.delivered(message).map_or(Ok(()), |delivered| delivered.add(mark))
    }

    /// The message is remembered before anyone is told of its files, since that one may take them away. If the disk
    /// fails part of the way, it is refused instead, and a repeat finds the files that are still there.
    fn save(
        &self,
        message: &Consignment,
        is_signed: bool,
        files: &[Enclosed],
        contents: &mut Blob,
        settled: &mut Vec<Settled>,
    ) -> Result<(), TransferError> {
        let _alone = lock(&SAVING);
        let known = self.recognize(message, is_signed)?;
        let origin = message.label.route.origin();
        let destinations = self.destinations(origin, is_signed, files)?;
        let remember = || self.remember(message, mark(message, is_signed));
        let is_command =
            self.divert_all.is_none() && matches!(destinations[..], [Destination::Consumer(_)]);
        match known {
            Recognition::New if is_command => remember()?,
            Recognition::Unfinished if is_command => {
                return refuse(
                    "it may have run or not, and is never run twice; send it anew".into(),
                );
            }
            _ => {}
        }
        for (file, destination) in
            files.iter().zip(destinations).filter(|(it, _)| !it.is_directory())
        {
            settled.push(file.settled(match known {
                Recognition::New => file.save(contents, origin, is_signed, &destination)?,
                _ => file.find(contents, origin, &destination)?,
            }));
        }
        if known == Recognition::New && !is_command {
            remember()?;
        }
        Ok(())
    }

    fn destinations(
        &self,
        origin: Callsign,
        is_signed: bool,
        files: &[Enclosed],
    ) -> Result<Vec<Destination>, TransferError> {
        if let Some(consumer) = &self.divert_all {
            return Ok(vec![Destination::Consumer(Arc::clone(consumer)); files.len()]);
        }
        if let Some((name, run)) = &self.divert_named
            && files.iter().any(|file| file.heading.name == *name)
        {
            return match files {
                [_] if is_signed => Ok(vec![Destination::Consumer(Arc::clone(run))]),
                _ => refuse(format!(
                    "a relayed {name} is run only if it comes alone, and with a trusted signature"
                )),
            };
        }
        let mut rules = self.rules.clone();
        // Without a signature the originator is only a claim, which must not displace any file.
        if !is_signed {
            rules.policy.versions = Versions::Numbered;
        }
        message::place(files, origin, rules).or_else(refuse)
    }
}
