//! Finding the earlier copies of a file, at a cost that does not depend on how many there are.

use super::{
    Target, Versions, end_of_numbers, is_taken,
    register::{self, Pointer, SentName},
};
use crate::{
    codec::{ax25::callsign::Callsign, text::hex},
    store::{
        blob::Identity,
        disk,
        path::RemotePath,
        provenance::{self, Delivery},
    },
};
use cap_std::fs::Dir;
use std::{fs::File, io::Seek, iter, path::PathBuf};

/// Where the register does not lead to a station's copy, so many of the highest numbers are looked at. That is two
/// rounds of reports from the largest group.
const MAX_SEARCHED: usize = 256;
/// A copy below this number is found by trying each, and so need not be entered in the register.
const FEW_COPIES: u32 = 32;

/// A file that is here already.
pub(crate) struct FoundFile {
    pub path: PathBuf,
    pub identity: Identity,
}

/// A file that may be an earlier version of one that is to be saved.
pub(in crate::store) struct EarlierCopy {
    pub path: RemotePath,
    pub size: u64,
    pub file: File,
    /// Who has delivered it, if that is known.
    pub delivery: Option<Delivery>,
    /// The name that it was sent under, if that is known.
    pub(super) sent: Option<SentName>,
}

impl EarlierCopy {
    pub(super) fn open(root: &Dir, path: RemotePath) -> Option<Self> {
        let size = root.symlink_metadata(path.as_str()).ok().filter(|it| it.is_file())?.len();
        let file = disk::open_regular_in(root, path.as_str()).ok()?;
        let sent = SentName::marked_on(&file, &path);
        let mut copy = Self { delivery: provenance::delivery(&file), path, size, file, sent };
        if let Some(record) = register::record(root, &copy.path)
            && let Some(md5) = record.md5
        {
            // The file's own mark moves with it. If that differs, the record is about a file that has gone.
            let recorded = Delivery { from: record.from, md5 };
            if *copy.delivery.get_or_insert_with(|| recorded.clone()) == recorded {
                copy.sent = Some(record.sent);
            }
        }
        Some(copy)
    }

    pub(super) fn is_from(&self, station: Callsign) -> bool {
        self.delivery.as_ref().is_some_and(|delivery| delivery.from == station)
    }

    /// Whether it still is what was delivered. This reads it.
    pub(super) fn is_unchanged(&self) -> bool {
        let mut file = &self.file;
        let found = Identity::of(file, false).ok();
        if file.rewind().is_err() {
            return false;
        }
        found.zip(self.delivery.as_ref()).is_some_and(|(it, delivery)| hex(&it.md5) == delivery.md5)
    }
}

impl Target {
    /// A file that is replaced is shared by all stations. Otherwise each has a latest copy of its own.
    pub(super) fn pointer(&self, from: Callsign) -> Pointer {
        Pointer::to_file(
            if self.policy.replaces() { None } else { Some(from) },
            &self.path,
            &self.sent,
        )
    }

    /// What a save would replace: the entry of the very name that was sent, or else the substitute for that name.
    pub(super) fn replaced(&self, root: &Dir) -> Option<RemotePath> {
        if !self.policy.replaces() {
            return None;
        }
        let is_there = |path: &RemotePath| {
            root.symlink_metadata(path.as_str()).is_ok_and(|entry| !entry.is_dir())
                && self.spellings.is_exact(root, path)
        };
        let open = |path: &RemotePath| EarlierCopy::open(root, path.clone());
        if self.sent.is(self.path.name())
            && is_there(&self.path)
            && !open(&self.path).is_some_and(|it| self.is_for_another_name(&it))
        {
            return Some(self.path.clone());
        }
        let pointed = Pointer::to_file(None, &self.path, &self.sent).follow(root);
        pointed.into_iter().chain([self.path.clone()]).filter(is_there).find(|path| {
            open(path).is_some_and(|it| it.sent.as_ref() == Some(&self.sent) && it.is_unchanged())
        })
    }

    /// The bytes that a save would free.
    pub fn replaced_size(&self) -> u64 {
        let copy = self.folder.dir().ok().and_then(|root| self.replaced_copy(&root));
        copy.map_or(0, |copy| copy.size)
    }

    fn replaced_copy(&self, root: &Dir) -> Option<EarlierCopy> {
        EarlierCopy::open(root, self.replaced(root)?)
    }

    fn is_for_another_name(&self, copy: &EarlierCopy) -> bool {
        copy.sent.as_ref().is_some_and(|sent| *sent != self.sent)
    }

    fn end_of_copies(&self, root: &Dir) -> u32 {
        end_of_numbers(|number| is_taken(root, &self.path.numbered(number)))
    }

    /// The latest copy that this station has sent under this name: where the register says, or else by its marks.
    pub(super) fn latest(&self, root: &Dir, from: Callsign) -> Option<EarlierCopy> {
        let own = |path| {
            EarlierCopy::open(root, path)
                .filter(|copy| copy.is_from(from) && copy.sent.as_ref() == Some(&self.sent))
        };
        if let Some(pointed) = self.pointer(from).follow(root) {
            return own(pointed);
        }
        // A name that is free is given to the next file, whatever the numbered ones hold.
        if !is_taken(root, &self.path) {
            return None;
        }
        let end = self.end_of_copies(root);
        // The higher numbers are tried too, in case the register has been lost.
        let higher = (FEW_COPIES..end).rev().take(MAX_SEARCHED);
        higher
            .chain((0..end.min(FEW_COPIES)).rev())
            .find_map(|number| own(self.path.numbered(number)))
    }

    /// Whether the file that has just been `saved` will be found again, although the register has nothing on it.
    pub(super) fn is_found_unaided(&self, root: &Dir, from: Callsign, saved: &RemotePath) -> bool {
        if self.policy.replaces() {
            return self.sent.is(saved.name());
        }
        // A file that has filled a gap in the numbers could be taken for older than one beyond the gap.
        let mut few = (0..FEW_COPIES).rev().map(|number| self.path.numbered(number));
        few.find(|path| is_taken(root, path)).as_ref() == Some(saved)
            && self.latest(root, from).is_some_and(|copy| copy.path == *saved)
    }

    /// The copies under the highest numbers from the top down, and then that under the name itself.
    fn numbered(&self, root: &Dir) -> impl Iterator<Item = EarlierCopy> {
        let end = iter::once_with(|| self.end_of_copies(root));
        end.flat_map(|end| (1..end).rev().take(MAX_SEARCHED).chain([0]))
            .filter_map(|number| EarlierCopy::open(root, self.path.numbered(number)))
            .filter(|copy| !self.is_for_another_name(copy))
    }

    /// The copies that `from` may be told about, the latest first: the one that it may replace, or else those that it
    /// has delivered. The caller must check that such a one is unchanged.
    pub(in crate::store) fn copies_for(
        &self,
        root: &Dir,
        from: Callsign,
    ) -> impl Iterator<Item = EarlierCopy> {
        let own = (!self.policy.replaces()).then(|| {
            let latest = self.displaced(root, from).or_else(|| self.latest(root, from));
            let seen = latest.as_ref().map(|copy| copy.path.clone());
            let is_new = move |copy: &EarlierCopy| Some(&copy.path) != seen.as_ref();
            latest
                .into_iter()
                .chain(self.numbered(root).filter(move |it| it.is_from(from) && is_new(it)))
        });
        self.replaced_copy(root).into_iter().chain(own.into_iter().flatten())
    }

    /// Where this very file from `from` is already.
    pub fn find(&self, from: Callsign, identity: Identity) -> Option<PathBuf> {
        let strong = identity.sha256.is_some();
        Some(self.find_such(from, identity.size, strong, |found| found == identity)?.path)
    }

    /// As [`Self::find`], for a file that has this size and passes `is_it`. Its SHA-256 is worked out if `strong`.
    pub fn find_such(
        &self,
        from: Callsign,
        size: u64,
        strong: bool,
        is_it: impl Fn(Identity) -> bool,
    ) -> Option<FoundFile> {
        let copies = self.for_sender(from)?.current_copies(&self.folder.dir().ok()?, from);
        copies.into_iter().filter(|copy| copy.size == size).find_map(|copy| {
            let identity = Identity::of(copy.file, strong).ok().filter(|found| is_it(*found))?;
            Some(FoundFile { path: self.folder.path().join(copy.path.as_str()), identity })
        })
    }

    /// The copies that make it needless to save a file from `from` that has the same bytes.
    fn current_copies(&self, root: &Dir, from: Callsign) -> Vec<EarlierCopy> {
        if self.policy.replaces() {
            return Vec::from_iter(self.replaced_copy(root));
        }
        // Another station's copy does not serve here, since that station's next version would take its name.
        if self.policy.versions == Versions::BackedUp {
            return Vec::from_iter(self.displaced(root, from));
        }
        if let Some(latest) = self.latest(root, from) {
            return vec![latest];
        }
        if !is_taken(root, &self.path) {
            return Vec::new();
        }
        // No copy is known to be the station's latest. If it has none at all, another's serves as well.
        let named = EarlierCopy::open(root, self.path.clone())
            .filter(|copy| !self.is_for_another_name(copy));
        let mut numbered = self.numbered(root).filter(|copy| copy.path != self.path).peekable();
        let highest = numbered.next_if(|copy| !copy.is_from(from));
        let own = numbered.find(|copy| copy.is_from(from));
        let mut copies = Vec::from_iter([named, highest, own].into_iter().flatten());
        let has_own = copies.iter().any(|copy| copy.is_from(from));
        copies.retain(|copy| {
            (copy.is_from(from) || !has_own) && self.spellings.is_exact(root, &copy.path)
        });
        copies
    }
}
