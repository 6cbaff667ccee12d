//! How soon a file is wanted.

/// A file's precedence when several wait for the channel. Within one, the shortest goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Priority {
    /// Goes ahead of the others, until its station has had its fair share of the channel.
    Urgent,
    /// The default.
    #[default]
    Ordinary,
    /// Gives way to the others, but is never shut out.
    Bulk,
}
