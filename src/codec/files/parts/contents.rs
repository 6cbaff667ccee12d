//! A load of files, each a header and a body, and the answer that says what became of them.

use super::{MAX_ANSWER_LEN, blocks::Basis, put_bits, put_text, take_bits};
use crate::codec::{
    files::fast::offer::Features,
    reader::{Reader, put_difference, put_varint},
};

/// The most that a member's header takes: a form, four varints and an MD5.
pub(crate) const MAX_HEADER_LEN: usize = 1 + 4 * 9 + 16;

/// A way of undoing a file's own compression. Each stands for one version of one library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recompression {
    Preflate,
    Lepton,
}

impl Recompression {
    pub const ALL: [Self; 2] = [Self::Preflate, Self::Lepton];

    pub fn feature(self) -> Features {
        match self {
            Self::Preflate => Features::PREFLATE,
            Self::Lepton => Features::LEPTON,
        }
    }

    /// Its feature, and those that build on it.
    pub fn features(self) -> Features {
        self.feature().with(Features::EXPANDED, self == Self::Preflate)
    }
}

/// What a member's body is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Whole,
    /// What follows the old copy.
    Appended,
    /// Turns of two varints and some bytes: so many bytes that the receiver has found, then so many new ones.
    Difference(Basis),
    Recompressed(Recompression),
    /// Nothing: the sender can no longer read the file, or it has outgrown its listed size.
    Withdrawn,
}

const FORMS: [Form; 7] = [
    Form::Whole,
    Form::Appended,
    Form::Difference(Basis::File),
    Form::Recompressed(Recompression::Preflate),
    Form::Recompressed(Recompression::Lepton),
    Form::Withdrawn,
    Form::Difference(Basis::Expanded),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    /// The file's place in the latest manifest, or 0 if there is none.
    pub entry: usize,
    pub form: Form,
    /// Seconds since 1970, or 0 if that is not known.
    pub modified: u64,
    pub body_len: u64,
    /// The size and MD5 of the file, unless the body is that itself.
    pub result: Option<(u64, [u8; 16])>,
}

/// Reads or writes the headers of one part. Each is written as its difference from what is expected,
/// so that most are the same few bytes.
#[derive(Debug, Default)]
pub(crate) struct Headers {
    next_entry: usize,
    modified: u64,
}

impl Headers {
    /// `listed` is the size that the manifest or the opening gave. Entries must come in order.
    pub fn emit(&mut self, member: &Member, listed: u64) -> Vec<u8> {
        let mut wire = vec![FORMS.iter().take_while(|form| **form != member.form).count() as u8];
        put_varint(&mut wire, (member.entry - self.next_entry) as u64);
        put_difference(&mut wire, member.modified, self.modified);
        match member.result {
            Some((size, md5)) => {
                put_difference(&mut wire, size, listed);
                wire.extend(md5);
                put_varint(&mut wire, member.body_len);
            }
            None => put_difference(&mut wire, member.body_len, listed),
        }
        self.next_entry = member.entry + 1;
        self.modified = member.modified;
        wire
    }

    /// `listed` gives the size of an entry, if there is such an entry.
    pub fn parse(
        &mut self,
        reader: &mut Reader,
        listed: impl Fn(usize) -> Option<u64>,
    ) -> Option<Member> {
        let form = *FORMS.get(usize::from(reader.u8()?))?;
        let entry = self.next_entry.checked_add(reader.varint()?.try_into().ok()?)?;
        let modified = reader.difference(self.modified)?;
        let size = reader.difference(listed(entry)?)?;
        let (result, body_len) = match form {
            Form::Whole | Form::Withdrawn => (None, size),
            _ => (Some((size, reader.array()?)), reader.varint()?),
        };
        self.next_entry = entry + 1;
        self.modified = modified;
        Some(Member { entry, form, modified, body_len, result })
    }
}

/// The numbers that a receiver has added to the name of a file's top folder and to its own name, or 0 for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Numbers {
    pub folder: u32,
    pub file: u32,
}

/// What the runs of numbers start with. No text in UTF-8 does.
const NUMBERS_MARK: u8 = 0xff;

/// What has become of one member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Saved,
    /// Saved under another name, which is told if the answer has room.
    Renamed(Option<String>),
    /// The same in a few bytes, for a sender that has offered [`Features::NUMBERS`].
    Numbered(Numbers),
    /// The body did not give the file, which is wanted whole.
    Undecodable,
    Refused,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fates {
    /// One for each member.
    pub fates: Vec<Fate>,
    /// Why members were refused.
    pub reason: String,
}

impl Fates {
    /// The names each end with `/`, and have `\` between any parts. They are left out if there is a reason to give.
    pub fn emit(&self) -> Vec<u8> {
        let code = |fate: &Fate| match fate {
            Fate::Saved => 0,
            Fate::Renamed(_) | Fate::Numbered(_) => 1,
            Fate::Undecodable => 2,
            Fate::Refused => 3,
        };
        let mut wire = Vec::new();
        put_bits::<2>(&mut wire, self.fates.iter().map(code));
        let has_reason = self.fates.contains(&Fate::Refused);
        let room = (MAX_ANSWER_LEN - wire.len()) / if has_reason { 2 } else { 1 };
        let told = self.put_numbers(&mut wire, room);
        if has_reason {
            put_text(&mut wire, &self.reason);
            return wire;
        }
        for (place, fate) in self.renamed().enumerate() {
            match fate {
                Fate::Numbered(_) if place < told => {}
                Fate::Renamed(Some(name)) if wire.len() + name.len() < MAX_ANSWER_LEN => {
                    wire.extend(name.replace('/', "\\").bytes().chain([b'/']))
                }
                _ => break,
            }
        }
        wire
    }

    fn renamed(&self) -> impl Iterator<Item = &Fate> {
        self.fates.iter().filter(|fate| matches!(fate, Fate::Renamed(_) | Fate::Numbered(_)))
    }

    /// Writes runs of renamed files that have the same numbers, within `room` bytes, if any file is numbered. Returns
    /// how many files the runs cover.
    fn put_numbers(&self, wire: &mut Vec<u8>, room: usize) -> usize {
        let numbers_of = |fate: &Fate| match fate {
            Fate::Numbered(numbers) => *numbers,
            _ => Numbers::default(),
        };
        let all: Vec<_> = self.renamed().map(numbers_of).collect();
        if all.iter().all(|&numbers| numbers == Numbers::default()) {
            return 0;
        }
        let mut runs = vec![NUMBERS_MARK];
        let mut told = 0;
        for run in all.chunk_by(PartialEq::eq) {
            let before = runs.len();
            for field in [run.len() as u64, run[0].folder.into(), run[0].file.into()] {
                put_varint(&mut runs, field);
            }
            if runs.len() >= room {
                runs.truncate(before);
                break;
            }
            told += run.len();
        }
        wire.extend(runs.into_iter().chain([0]));
        told
    }

    /// The numbers of each renamed file, for at most `count` of them.
    fn take_numbers(reader: &mut Reader, count: usize) -> Option<Vec<Numbers>> {
        let mut all = Vec::new();
        let Some(runs) = reader.0.strip_prefix(&[NUMBERS_MARK]) else { return Some(all) };
        reader.0 = runs;
        while let len @ 1.. = usize::try_from(reader.varint()?).ok()? {
            let mut number = || reader.varint()?.try_into().ok();
            let numbers = Numbers { folder: number()?, file: number()? };
            all.resize(all.len().checked_add(len).filter(|&len| len <= count)?, numbers);
        }
        Some(all)
    }

    /// Reads the answer to a part of `count` members.
    pub fn parse(wire: &[u8], count: usize) -> Option<Self> {
        let mut reader = Reader(wire);
        let codes = take_bits::<2>(&mut reader, count)?;
        let mut numbers = Self::take_numbers(&mut reader, count)?.into_iter();
        let text = String::from_utf8_lossy(reader.0);
        let (reason, names) = if codes.contains(&3) { (&*text, "") } else { ("", &*text) };
        let mut names = names.split_terminator('/').map(|name| name.replace('\\', "/"));
        let fate = |code| match code {
            0 => Fate::Saved,
            1 => match numbers.next().filter(|&numbers| numbers != Numbers::default()) {
                Some(numbers) => Fate::Numbered(numbers),
                None => Fate::Renamed(names.next()),
            },
            2 => Fate::Undecodable,
            _ => Fate::Refused,
        };
        Some(Self { fates: codes.into_iter().map(fate).collect(), reason: reason.to_owned() })
    }
}
