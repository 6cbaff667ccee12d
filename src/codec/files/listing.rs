//! The CSV listing of a server's files.

const HEADING: &str = "Name,Modified Date,Size\n";

/// Stands in place of the time of a directory that is not listed whole, where every client shows it.
const INCOMPLETE: &str = "incomplete";

/// One file or directory on a server. The text comes from the air: escape it before showing it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListEntry {
    /// The path, with `/` between its parts. A directory's ends in `/`.
    pub path: String,
    /// When it last changed, in the server's local time: `2026-12-21 09:55:25`.
    pub modified: String,
    /// The size in bytes; `None` for a directory.
    pub size: Option<u64>,
    /// The listing lacks some or all of what is in this directory, which the server could not read
    /// or name. If that is so of the root, it has an entry, whose path is `./`.
    pub incomplete: bool,
}

impl ListEntry {
    pub(crate) fn mark_incomplete(&mut self) {
        self.modified = INCOMPLETE.to_owned();
        self.incomplete = true;
    }
}

/// What could be read of a listing.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    pub entries: Vec<ListEntry>,
    /// How many rows made no sense.
    pub bad_rows: usize,
}

impl Listing {
    /// Keeps the entry at `path` and those under it, as a server that lists everything does not.
    /// Case counts only if some entry has that very path. Returns whether there is any.
    pub fn narrow_to(&mut self, path: &str) -> bool {
        let is_within = |entry: &str, path: &str| {
            entry.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        if self.entries.iter().any(|entry| is_within(&entry.path, path)) {
            self.entries.retain(|entry| is_within(&entry.path, path));
        } else {
            self.entries
                .retain(|entry| is_within(&entry.path.to_lowercase(), &path.to_lowercase()));
        }
        !self.entries.is_empty()
    }
}

pub(crate) fn emit(entries: &[ListEntry]) -> String {
    let rows = entries.iter().map(|ListEntry { path, modified, size, .. }| {
        let size = size.map(|size| size.to_string()).unwrap_or_default();
        format!("\"{}\",\"{modified}\",\"{size}\"\n", path.replace('"', "\"\""))
    });
    std::iter::once(HEADING.to_owned()).chain(rows).collect()
}

/// `None` if this is not a listing.
///
/// The original does not escape quotes in a name, which derails a CSV reader. No row spans
/// lines and only the name is free text, so each row is taken apart from its end.
pub(crate) fn parse(listing: &[u8]) -> Option<Listing> {
    let text = String::from_utf8_lossy(listing);
    let mut lines = text.lines();
    lines.next().filter(|&heading| heading == HEADING.trim_end())?;
    let row = |line: &str| {
        let mut fields = line.strip_prefix('"')?.strip_suffix('"')?.rsplitn(3, "\",\"");
        let size = fields.next()?.parse().ok();
        let modified = fields.next()?;
        let path = fields.next()?;
        let entry = ListEntry {
            path: path.replace("\"\"", "\""),
            modified: modified.to_owned(),
            size,
            incomplete: modified == INCOMPLETE,
        };
        (size.is_some() || path.ends_with('/')).then_some(entry)
    };
    let rows: Vec<_> = lines.filter(|line| !line.trim().is_empty()).map(row).collect();
    let bad_rows = rows.iter().filter(|row| row.is_none()).count();
    Some(Listing { entries: rows.into_iter().flatten().collect(), bad_rows })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded;
    use proptest::prelude::*;

    #[test]
    fn a_captured_listing_is_read_and_written() {
        let captured = "Name,Modified Date,Size\n\"docs/\",\"2026-12-21 09:55:25\",\"\"\n\
                        \"docs/a b.txt\",\"2026-12-21 09:55:25\",\"3\"\n";
        let entries = parse(captured.as_bytes()).unwrap().entries;
        assert_eq!(
            (entries[0].size, entries[1].size, entries[1].path.as_str()),
            (None, Some(3), "docs/a b.txt")
        );
        assert_eq!(emit(&entries), captured);
        assert_eq!(parse(b"<html>"), None);
    }

    #[test]
    fn the_originals_unescaped_quotes_are_read() {
        let entries =
            parse(b"Name,Modified Date,Size\n\"5\" disk\",\"now\",\"1\"\n").unwrap().entries;
        assert_eq!(entries[0].path, "5\" disk");
    }

    #[test]
    fn rows_that_make_no_sense_are_counted() {
        let text = "Name,Modified Date,Size\n\"a\",\"now\",\"1\"\n\"b\",\"now\",\"x\"\ncut sh\n\n";
        let listing = parse(text.as_bytes()).unwrap();
        assert_eq!((listing.entries.len(), listing.bad_rows), (1, 2));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn quotes_commas_and_accents_survive(path in "[\",é a]{1,12}", size: u64) {
            let modified = "2026-12-21 09:55:25".into();
            let entries = vec![ListEntry { path, modified, size: Some(size), incomplete: false }];
            prop_assert_eq!(parse(emit(&entries).as_bytes()), Some(Listing { entries, bad_rows: 0 }));
        }
    }
}
