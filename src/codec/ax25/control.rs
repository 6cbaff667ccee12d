//! What follows the addresses of an AX.25 frame: the control field of I, S and U frames.

use super::{Role, xid::Parameters};
use std::fmt;

const POLL: u8 = 0x10;

/// How frames are numbered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Modulus {
    Normal = 8,
    Extended = 128,
}

impl Modulus {
    /// How far `number` is ahead of `base`.
    pub fn ahead(self, number: u8, base: u8) -> usize {
        usize::from(number.wrapping_sub(base) % self as u8)
    }

    pub fn add(self, base: u8, offset: usize) -> u8 {
        ((usize::from(base) + offset) % self as usize) as u8
    }

    /// For a frame of a link whose start was not heard. Only the layout can tell.
    pub fn guess(body: &[u8]) -> Self {
        match body {
            [first, _, ..] if first & 3 == 1 => Self::Extended,
            [first, second, 0xF0 | 0xCF | 0x08, ..]
                if first & 1 == 0 && !matches!(second, 0xF0 | 0xCF) =>
            {
                Self::Extended
            }
            _ => Self::Normal,
        }
    }
}

/// The supervisory frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Supervisory {
    Rr = 0x01,
    Rnr = 0x05,
    Rej = 0x09,
    Srej = 0x0D,
}

/// The unnumbered frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unnumbered {
    Sabm = 0x2F,
    Sabme = 0x6F,
    Disc = 0x43,
    Dm = 0x0F,
    Ua = 0x63,
    Frmr = 0x87,
    Ui = 0x03,
    Xid = 0xAF,
    Test = 0xE3,
}

/// `ns` numbers a frame, and `nr` is the next that its sender expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    I { ns: u8, nr: u8 },
    S(Supervisory, u8),
    U(Unnumbered),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Control {
    pub kind: Kind,
    /// The poll bit of a command, or the final bit of a response.
    pub poll: bool,
}

impl Control {
    /// Also returns the rest of `body`, which for I and UI frames starts with the PID.
    pub fn parse(body: &[u8], modulus: Modulus) -> Option<(Self, &[u8])> {
        use {Supervisory::*, Unnumbered::*};
        let (&first, rest) = body.split_first()?;
        if first & 3 == 3 {
            let all = [Sabm, Sabme, Disc, Dm, Ua, Frmr, Ui, Xid, Test];
            let kind = all.into_iter().find(|&kind| kind as u8 == first & !POLL)?;
            return Some((Self { kind: Kind::U(kind), poll: first & POLL != 0 }, rest));
        }
        let (low, nr, poll, rest) = match modulus {
            Modulus::Normal => (first & 0x0f, first >> 5, first & POLL != 0, rest),
            Modulus::Extended => rest
                .split_first()
                .map(|(second, rest)| (first, second >> 1, second & 1 != 0, rest))?,
        };
        let kind = match low & 1 {
            0 => Kind::I { ns: low >> 1, nr },
            _ => Kind::S([Rr, Rnr, Rej, Srej].into_iter().find(|&kind| kind as u8 == low)?, nr),
        };
        Some((Self { kind, poll }, rest))
    }

    pub fn emit(self, modulus: Modulus, wire: &mut Vec<u8>) {
        let poll = u8::from(self.poll);
        let (low, nr) = match self.kind {
            Kind::U(kind) => return wire.push(kind as u8 | (poll * POLL)),
            Kind::I { ns, nr } => (ns << 1, nr),
            Kind::S(kind, nr) => (kind as u8, nr),
        };
        match modulus {
            Modulus::Normal => wire.push((nr << 5) | (poll * POLL) | low),
            Modulus::Extended => wire.extend([low, (nr << 1) | poll]),
        }
    }

    /// As monitors show it, such as `<I C P S2 R5>`.
    pub fn describe(self, role: Role) -> impl fmt::Display {
        let (name, numbers) = match self.kind {
            Kind::I { ns, nr } => ("I".to_owned(), format!(" S{ns} R{nr}")),
            Kind::S(kind, nr) => (format!("{kind:?}"), format!(" R{nr}")),
            Kind::U(kind) => (format!("{kind:?}"), String::new()),
        };
        let (role, bit) = match role {
            Role::Command => (" C", " P"),
            Role::Response => (" R", " F"),
            Role::BothClear | Role::BothSet => ("", " P"),
        };
        format!("<{}{role}{}{numbers}>", name.to_uppercase(), if self.poll { bit } else { "" })
    }
}

/// What follows a frame's addresses as monitors show it, and the data that it carries.
pub(crate) fn describe(role: Role, body: &[u8], modulus: Modulus) -> Option<(String, &[u8])> {
    let (control, rest) = Control::parse(body, modulus)?;
    let (detail, data) = match control.kind {
        Kind::I { .. } | Kind::U(Unnumbered::Ui) => (String::new(), rest.get(1..)?),
        Kind::S(Supervisory::Srej, _) => {
            (parse_selective(rest).iter().map(|number| format!(" {number}")).collect(), &[][..])
        }
        Kind::U(Unnumbered::Xid) => (Parameters::parse(rest).to_string(), &[][..]),
        _ => (String::new(), rest),
    };
    Some((format!("{}{detail}", control.describe(role)), data))
}

/// The frames that an SREJ names after its first: single numbers, and spans as two marked ends.
pub(crate) fn parse_selective(info: &[u8]) -> Vec<u8> {
    let mut numbers = Vec::new();
    let mut start = None;
    for (number, spanning) in info.iter().take(128).map(|byte| (byte >> 1, byte & 1 != 0)) {
        match start.take() {
            Some(start) if spanning => numbers.extend(
                (1..=Modulus::Extended.ahead(number, start))
                    .map(|offset| Modulus::Extended.add(start, offset)),
            ),
            _ => {
                numbers.push(number);
                start = spanning.then_some(number);
            }
        }
    }
    numbers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_fields_are_read_shown_and_written_back() {
        use Modulus::{Extended, Normal};
        for (body, modulus, role, shown) in [
            (&[0x3f][..], Normal, Role::Command, "<SABM C P>"),
            (&[0x73], Normal, Role::Response, "<UA R F>"),
            (&[0x0f], Normal, Role::BothClear, "<DM>"),
            (&[0xb4, 0xf0, b'x'], Normal, Role::Command, "<I C P S2 R5>"),
            (&[0xe9], Normal, Role::Response, "<REJ R R7>"),
            (&[0xc8, 0xfe, 0xf0], Extended, Role::Command, "<I C S100 R127>"),
            (&[0x0d, 0x43], Extended, Role::Response, "<SREJ R F R33>"),
        ] {
            assert_eq!(Modulus::guess(body), modulus, "{shown}");
            let ((control, rest), mut wire) = (Control::parse(body, modulus).unwrap(), Vec::new());
            control.emit(modulus, &mut wire);
            assert_eq!(
                (control.describe(role).to_string(), [&wire, rest].concat()),
                (shown.into(), body.into())
            );
        }
        assert_eq!(
            [&[][..], &[0x01], &[0x11, 0], &[0xff]].map(|body| Control::parse(body, Extended)),
            [None; 4]
        );
    }

    #[test]
    fn selective_rejects_name_numbers_and_spans() {
        assert_eq!(
            parse_selective(&[4 << 1, 126 << 1 | 1, 1 << 1 | 1, 9 << 1]),
            [4, 126, 127, 0, 1, 9]
        );
    }
}
