//! File names that came from the air.

use crate::codec::{
    files::{
        command::{Denial, LISTING_NAME},
        parts::contents::Numbers,
    },
    text::is_visible,
};
use std::{
    fmt, iter,
    sync::{Mutex, PoisonError},
};

/// Leaves room for a `_123` suffix within the 255 bytes that file systems allow.
const MAX_NAME_LEN: usize = 240;

/// The files that our programs load without being told to. Nothing from the air gets such a name.
pub(crate) const CONFIGURATION_NAME: &str = "kissferry.toml";
pub(crate) const TERMINAL_COMMANDS_NAME: &str = "kissferry-terminal.conf";
pub(crate) const KEY_NAME: &str = "kissferry.key";

/// Further such names, which the operator has chosen. They hold for the whole process, so that no way of saving a file
/// can be set up without them.
static RESERVED: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// What all the spellings that some file system takes for one name have in common.
fn folded(name: &str) -> String {
    name.trim_end_matches(['.', ' ']).to_uppercase().to_lowercase()
}

/// From now on, nothing from the air gets `name` either.
pub(super) fn reserve(name: &str) {
    RESERVED.lock().unwrap_or_else(PoisonError::into_inner).push(folded(name));
}

/// Whether any file system would take the last part of `path` for one of those names.
pub(super) fn is_reserved(path: &str) -> bool {
    let name = folded(path.rsplit('/').next().unwrap_or(path));
    [CONFIGURATION_NAME, TERMINAL_COMMANDS_NAME, KEY_NAME].contains(&name.as_str())
        || RESERVED.lock().unwrap_or_else(PoisonError::into_inner).contains(&name)
}

/// The path of `name` in a server's `directory`, which is empty for the root.
pub(crate) fn within(directory: &str, name: &str) -> String {
    if directory.is_empty() { name.to_owned() } else { format!("{directory}/{name}") }
}

/// `path` with its last part as `name_1.ext` for 1, and so on; the path itself for 0.
fn numbered(path: &str, number: u32) -> String {
    match path.rsplit_once('.') {
        _ if number == 0 => path.to_owned(),
        Some((stem, extension)) if !extension.contains('/') => {
            format!("{stem}_{number}.{extension}")
        }
        _ => format!("{path}_{number}"),
    }
}

/// `path`, or else the first of its numbered names, that `is_free`. That is asked of each as a receiver would save it,
/// since a receiver makes one of some names that differ.
pub(crate) fn free_name(path: &str, mut is_free: impl FnMut(String) -> bool) -> String {
    /// A receiver cuts a long name, and must not cut its number off.
    const ROOM_FOR_NUMBER: usize = 8;
    let name_at = path.rfind('/').map_or(0, |slash| slash + 1);
    let stem_end = path[name_at..].rfind('.').map_or(path.len(), |dot| name_at + dot);
    let kept = path.floor_char_boundary(stem_end.min(name_at + MAX_NAME_LEN - ROOM_FOR_NUMBER));
    let short = format!("{}{}", &path[..kept], &path[stem_end..]);
    let as_saved = |path: &str| {
        Vec::from_iter(path.split('/').map(|part| RemotePath::file_name(part).0)).join("/")
    };
    let mut names =
        iter::once(path.to_owned()).chain((1..u32::MAX).map(|number| numbered(&short, number)));
    names.find(|name| is_free(as_saved(name))).unwrap_or_default()
}

impl Numbers {
    /// What a file that was listed as `path` is called with these numbers.
    pub fn apply(self, path: &str) -> String {
        match path.split_once('/') {
            Some((top, rest)) => {
                format!("{}/{}", numbered(top, self.folder), numbered(rest, self.file))
            }
            None => numbered(path, self.file),
        }
    }

    /// Those that make `saved` of `listed`, if any do.
    pub fn between(listed: &str, saved: &str) -> Option<Self> {
        let number = |listed: &str, saved: &str| {
            let stem = listed.rsplit_once('.').map_or(listed, |(stem, _)| stem);
            let suffix = saved.strip_prefix(stem)?.strip_prefix('_')?;
            suffix.split('.').next()?.parse().ok()
        };
        let parts = listed.split('/').zip(saved.split('/'));
        let all: Vec<_> = parts.map(|(listed, saved)| number(listed, saved).unwrap_or(0)).collect();
        let (&file, folders) = all.split_last()?;
        let numbers = Self { folder: folders.first().copied().unwrap_or(0), file };
        (numbers.apply(listed) == saved).then_some(numbers)
    }
}

/// A relative path that is safe to use and to show: visible characters, `/` between its parts,
/// and no part that is empty or starts with a dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RemotePath(String);

impl RemotePath {
    /// Checks the path of a command. `.` parts and repeated or trailing slashes are dropped.
    pub fn parse(text: &str) -> Result<Self, Denial> {
        let parts: Vec<&str> =
            text.split('/').filter(|&part| !part.is_empty() && part != ".").collect();
        let unportable = |part: &&str| Self((*part).to_owned()).portable().0 != *part;
        if parts.is_empty() || text.starts_with('/') || text.contains('\\') || parts.contains(&"..")
        {
            Err(Denial::Path)
        } else if !text.chars().all(is_visible) || (cfg!(windows) && parts.iter().any(unportable)) {
            Err(Denial::NameCharacters)
        } else if parts.iter().any(|part| part.starts_with('.')) {
            Err(Denial::NameNotAllowed)
        } else {
            Ok(Self(parts.join("/")))
        }
    }

    /// As [`Self::parse`], for a directory. `None` is the root, which may be empty, `.` or `/`.
    pub fn parse_directory(text: &str) -> Result<Option<Self>, Denial> {
        let is_root = text.split('/').all(|part| part.is_empty() || part == ".");
        if is_root { Ok(None) } else { Self::parse(text).map(Some) }
    }

    /// As [`Self::parse`], for a path that is to be created. It may hold no character that is special to the
    /// REN command or to a shell, and no name that our programs load by themselves.
    pub fn parse_new(text: &str) -> Result<Self, Denial> {
        let path = Self::parse(text)?;
        if path.parts().any(|part| part.len() > MAX_NAME_LEN) {
            Err(Denial::NameTooLong)
        } else if path.parts().any(is_reserved) {
            Err(Denial::NameNotAllowed)
        } else if text.contains(['|', '*', '?', '<', '>']) {
            Err(Denial::NameCharacters)
        } else {
            Ok(path)
        }
    }

    /// Refuses the name under which a server sends its listing.
    pub fn unless_listing(self) -> Result<Self, Denial> {
        if self.0.eq_ignore_ascii_case(LISTING_NAME) {
            Err(Denial::NameNotAllowed)
        } else {
            Ok(self)
        }
    }

    /// The name under which to save a file that its sender calls `name`.
    ///
    /// Directories are dropped, and invisible characters become `_`. A leading dot gains a `_`,
    /// since a stranger's `.bash_profile` must not land in a home directory. So does a
    /// name that our programs load by themselves.
    pub fn file_name(name: &str) -> Self {
        let last = name.rsplit(['/', '\\']).next().unwrap_or(name);
        let mut name: String = last.chars().map(|c| if is_visible(c) { c } else { '_' }).collect();
        if name.is_empty() || name.starts_with('.') || is_reserved(&name) {
            name.insert(0, '_');
        }
        name.truncate(name.floor_char_boundary(MAX_NAME_LEN));
        if cfg!(windows) { Self(name).portable() } else { Self(name) }
    }

    /// The same path with a name that Windows and FAT file systems can hold.
    pub fn portable(&self) -> Self {
        let mut name = self.name().replace(['<', '>', ':', '"', '|', '?', '*'], "_");
        if name.ends_with(['.', ' ']) {
            name.push('_');
        }
        let stem = name.split('.').next().unwrap_or_default().trim_end().to_ascii_uppercase();
        if matches!(
            stem.as_bytes(),
            b"CON"
                | b"PRN"
                | b"AUX"
                | b"NUL"
                | [b'C', b'O', b'M', b'0'..=b'9']
                | [b'L', b'P', b'T', b'0'..=b'9']
        ) {
            name.insert(0, '_');
        }
        self.with_name(&name)
    }

    pub fn numbered(&self, number: u32) -> Self {
        Self(numbered(&self.0, number))
    }

    /// The same path as `name_DATE.ext`. A long name is cut to make room for `date`.
    pub fn dated(&self, date: &str) -> Self {
        /// What follows the last dot is no extension if it is longer than this.
        const MAX_EXTENSION_LEN: usize = 32;
        let name = self.name();
        let dot = name.rfind('.').filter(|dot| name.len() - dot <= MAX_EXTENSION_LEN);
        let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
        let end = format!("_{date}{extension}");
        let stem = &stem[..stem.floor_char_boundary(MAX_NAME_LEN - end.len())];
        self.with_name(&format!("{stem}{end}"))
    }

    /// Whether [`Self::numbered`] could have made it of another path.
    pub fn looks_numbered(&self) -> bool {
        let stem = self.name().rsplit_once('.').map_or(self.name(), |(stem, _)| stem);
        stem.rsplit_once('_')
            .is_some_and(|(_, number)| !number.starts_with('0') && number.parse::<u32>().is_ok())
    }

    /// The same path with a name for a disk that takes only ASCII.
    pub fn in_ascii(&self) -> Self {
        self.with_name(&self.name().replace(|c: char| !c.is_ascii(), "_"))
    }

    /// This path within `parent`, if there is one.
    pub fn under(&self, parent: Option<&Self>) -> Self {
        Self(within(parent.map_or("", Self::as_str), &self.0))
    }

    pub(super) fn with_name(&self, name: &str) -> Self {
        Self(self.parent().map_or_else(|| name.to_owned(), |parent| format!("{parent}/{name}")))
    }

    pub fn parts(&self) -> impl Iterator<Item = &str> {
        self.0.split('/')
    }

    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or(&self.0)
    }

    pub fn parent(&self) -> Option<&str> {
        self.0.rsplit_once('/').map(|(parent, _)| parent)
    }

    /// As [`Self::parent`], as a path.
    pub fn directory(&self) -> Option<Self> {
        self.parent().map(|parent| Self(parent.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for RemotePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_senders_name_becomes_one_visible_file() {
        for (sent, saved) in [
            ("año 2026.txt", "año 2026.txt"),
            ("../out.txt", "out.txt"),
            ("/etc/passwd", "passwd"),
            ("..\\..\\boot.ini", "boot.ini"),
            (".bashrc", "_.bashrc"),
            ("docs/", "_"),
            ("a\nb\0", "a_b_"),
        ] {
            assert_eq!(RemotePath::file_name(sent).as_str(), saved);
        }
        assert_eq!(RemotePath::file_name(&"é".repeat(200)).as_str().len(), MAX_NAME_LEN);
    }

    #[test]
    fn portable_names_suit_windows() {
        for (name, portable) in
            [("12:30?.txt", "12_30_.txt"), ("com1.txt", "_com1.txt"), ("end.", "end._")]
        {
            assert_eq!(RemotePath::file_name(name).portable().as_str(), portable);
        }
    }

    #[test]
    fn the_number_goes_before_the_extension() {
        assert_eq!(RemotePath("v1.2/a.tar.gz".into()).numbered(2).as_str(), "v1.2/a.tar_2.gz");
        assert_eq!(RemotePath("v1.2/notes".into()).numbered(1).as_str(), "v1.2/notes_1");
    }

    #[test]
    fn a_date_goes_before_the_extension_and_always_fits() {
        let dated = |path: &str| RemotePath(path.into()).dated("DATE").0;
        assert_eq!(["v1.2/a.txt", "v1.2/a"].map(dated), ["v1.2/a_DATE.txt", "v1.2/a_DATE"]);
        assert_eq!(dated(&format!("{}.txt", "é".repeat(118))), "é".repeat(115) + "_DATE.txt");
        assert_eq!(dated(&format!("a.{}", "b".repeat(238))).len(), MAX_NAME_LEN);
    }

    #[test]
    fn numbers_stand_for_a_new_name_only_if_they_give_it() {
        for (listed, saved, numbers) in [
            ("a.txt", "a_2.txt", Some((0, 2))),
            ("v1.2/deep/a_1", "v1_3.2/deep/a_1_14", Some((3, 14))),
            ("d/a.txt", "d_1/a.txt", Some((1, 0))),
            ("d/e/a", "d/e_1/a", None),
            ("a?.txt", "a_.txt", None),
            ("a.txt", "a_01.txt", None),
        ] {
            let numbers = numbers.map(|(folder, file)| Numbers { folder, file });
            assert_eq!(Numbers::between(listed, saved), numbers, "{saved}");
        }
    }

    #[test]
    fn no_name_that_we_load_by_ourselves_comes_from_the_air() {
        for name in ["kissferry-terminal.conf", "KissFerry.TOML", "\u{212a}i\u{17f}sferry.key"] {
            assert_eq!(RemotePath::file_name(name).as_str(), format!("_{name}"));
            assert_eq!(RemotePath::parse_new(&format!("docs/{name}")), Err(Denial::NameNotAllowed));
        }
    }
}
