//! The names that people type for a server's files.

/// How alike two names must be, from 0 to 1, for one to be offered in place of the other.
const LIKENESS: f64 = 0.7;

/// What the client knows of the server's files.
#[derive(Debug, Default)]
pub(super) struct Known {
    /// Those that listings have shown.
    pub paths: Vec<String>,
    /// The one that CD has chosen, which is empty for the root.
    pub directory: String,
}

impl Known {
    /// The path from the root that `typed` stands for. A `..` that would leave the root stays, for
    /// the server to refuse.
    pub fn resolve(&self, typed: &str) -> String {
        let typed = unquoted(typed, &self.paths);
        let start = if typed.starts_with('/') { "" } else { &self.directory };
        let mut parts: Vec<_> = start.split_terminator('/').collect();
        for part in typed.split('/') {
            match part {
                "" | "." => {}
                ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
                _ => parts.push(part),
            }
        }
        parts.join("/")
    }

    /// As [`Self::resolve`], for a command that destroys. `DEL .` must not become the directory's name.
    pub fn resolve_named(&self, typed: &str) -> String {
        let last = unquoted(typed, &self.paths).trim_end_matches('/').rsplit('/').next();
        if matches!(last, Some("" | "." | "..")) { typed.to_owned() } else { self.resolve(typed) }
    }

    pub fn has(&self, path: &str) -> bool {
        self.paths.iter().any(|known| known == path)
    }

    /// The paths in the chosen directory, from there.
    pub fn within_directory(&self) -> Vec<String> {
        let prefix =
            if self.directory.is_empty() { String::new() } else { format!("{}/", self.directory) };
        self.paths
            .iter()
            .filter_map(|path| path.strip_prefix(&prefix))
            .filter(|rest| !rest.is_empty())
            .map(str::to_owned)
            .collect()
    }
}

/// The directory and the pattern, if the last part of `path` has wildcards.
pub(super) fn split_pattern(path: &str) -> Option<(&str, &str)> {
    Some(path.rsplit_once('/').unwrap_or(("", path))).filter(|(_, last)| last.contains(['*', '?']))
}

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

    #[test]
    fn paths_start_from_the_chosen_directory() {
        let known = Known { paths: Vec::new(), directory: "a/b".into() };
        assert_eq!(
            ["x", "../x", "/x", "../../../x", "", "'c d'/"].map(|typed| known.resolve(typed)),
            ["a/b/x", "a/x", "x", "../x", "a/b", "a/b/'c d'"]
        );
        assert_eq!(
            [".", "x/..", "/", "x/"].map(|typed| known.resolve_named(typed)),
            [".", "x/..", "/", "a/b/x"]
        );
    }
}
