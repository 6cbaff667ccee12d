//! The names that people type for a server's files.

/// How alike two names must be, from 0 to 1, for one to be offered in place of the other.
const LIKENESS: f64 = 0.7;

/// `typed` without the quotes that a shell would have needed, unless they are part of a `known` name.
pub(super) fn unquoted<'a>(typed: &'a str, known: &[String]) -> &'a str {
    let inner =
        ['"', '\''].into_iter().find_map(|quote| typed.strip_prefix(quote)?.strip_suffix(quote));
    inner
        .filter(|inner| !inner.is_empty() && !known.iter().any(|name| name == typed))
        .unwrap_or(typed)
}

/// The `known` path that was most likely meant by one that does not exist.
pub(super) fn nearest<'a>(typed: &str, known: &'a [String]) -> Option<&'a str> {
    let wanted = typed.to_lowercase();
    let likeness = |path: &str| {
        let path = path.to_lowercase();
        let name = path.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        [&path, name]
            .map(|text| strsim::normalized_damerau_levenshtein(&wanted, text))
            .into_iter()
            .fold(0.0, f64::max)
    };
    let scored =
        known.iter().filter(|path| *path != typed).map(|path| (likeness(path), path.as_str()));
    scored
        .filter(|(score, _)| *score >= LIKENESS)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, path)| path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_go_unless_they_are_part_of_the_name() {
        let known = ["'odd'".to_owned()];
        assert_eq!(
            ["\"a b\"", "'a'", "'odd'", "5\"", "\"\""].map(|typed| unquoted(typed, &known)),
            ["a b", "a", "'odd'", "5\"", "\"\""]
        );
    }

    #[test]
    fn a_slip_or_a_missing_directory_finds_its_file() {
        let known = ["News.txt", "docs/plan.pdf"].map(str::to_owned);
        assert_eq!(nearest("nwes.txt", &known), Some("News.txt"));
        assert_eq!(nearest("plan.pdf", &known), Some("docs/plan.pdf"));
        assert_eq!(nearest("photo.jpg", &known), None);
    }
}
