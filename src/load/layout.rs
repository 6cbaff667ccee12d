//! Who hears whom, among a hub and the stations that work with it.

use crate::sim::{Channel, Tnc};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Layout {
    #[default]
    Open,
    Star,
}

impl Layout {
    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Star => "star",
        }
    }

    pub fn summary(self) -> &'static str {
        match self {
            Self::Open => "every station hears every other",
            Self::Star => "the others hear only the hub",
        }
    }

    /// Adds the TNC of a field station. The hub's is an ordinary one.
    pub(super) fn add_field_tnc(self, channel: &Channel) -> Tnc {
        let tnc = channel.add_tnc();
        if self == Self::Star {
            tnc.make_remote();
        }
        tnc
    }
}
