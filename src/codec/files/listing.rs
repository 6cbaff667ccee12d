//! The CSV listing of a server's files.

const HEADING: &str = "Name,Modified Date,Size\n";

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
}

pub(crate) fn emit(entries: &[ListEntry]) -> String {
    let rows = entries.iter().map(|ListEntry { path, modified, size }| {
        let size = size.map(|size| size.to_string()).unwrap_or_default();
        format!("\"{}\",\"{modified}\",\"{size}\"\n", path.replace('"', "\"\""))
    });
    std::iter::once(HEADING.to_owned()).chain(rows).collect()
}

/// `None` if this is not a listing.
///
/// The original does not escape quotes in a name, which derails a CSV reader. No row spans
/// lines and only the name is free text, so each row is taken apart from its end.
pub(crate) fn parse(listing: &[u8]) -> Option<Vec<ListEntry>> {
    let text = String::from_utf8_lossy(listing);
    let mut lines = text.lines();
    lines.next().filter(|&heading| heading == HEADING.trim_end())?;
    let row = |line: &str| {
        let mut fields = line.strip_prefix('"')?.strip_suffix('"')?.rsplitn(3, "\",\"");
        let (size, modified, path) = (fields.next()?.parse().ok(), fields.next()?, fields.next()?);
        Some(ListEntry { path: path.replace("\"\"", "\""), modified: modified.to_owned(), size })
    };
    Some(lines.filter_map(row).collect())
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
        let entries = parse(captured.as_bytes()).unwrap();
        assert_eq!(
            (entries[0].size, entries[1].size, entries[1].path.as_str()),
            (None, Some(3), "docs/a b.txt")
        );
        assert_eq!(emit(&entries), captured);
        assert_eq!(parse(b"<html>"), None);
    }

    #[test]
    fn the_originals_unescaped_quotes_are_read() {
        let entries = parse(b"Name,Modified Date,Size\n\"5\" disk\",\"now\",\"1\"\n").unwrap();
        assert_eq!(entries[0].path, "5\" disk");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn quotes_commas_and_accents_survive(path in "[\",é a]{1,12}", size: Option<u64>) {
            let entries = vec![ListEntry { path, modified: "2026-12-21 09:55:25".into(), size }];
            prop_assert_eq!(parse(emit(&entries).as_bytes()), Some(entries));
        }
    }
}
