//! Whether a packet carries a check.

/// How a packet is put into a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    /// As the classic protocol and version 1 have it, with no check.
    Plain,
    /// With a check. Headers and commands stay readable for stations that know of none.
    Checked,
    /// A plain offer that is sent beside a checked one, for stations of version 1. It is marked,
    /// so that a station that reads checked offers never acts on it.
    Companion,
}
