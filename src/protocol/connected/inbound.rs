//! The receiving half of a connection: putting frames in order, and saying what is missing.

use crate::codec::ax25::{
    NO_LAYER_3,
    control::{Modulus, Supervisory},
    xid::Reject,
};
use bytes::Bytes;
use std::collections::VecDeque;

/// With this much unread, the other station is told to wait. A window's worth more is still taken.
const BUSY_AT: usize = 32 * 1024;
/// Numbers further ahead than this are old ones, come round again.
const MAX_AHEAD: usize = 63;
/// The protocol identifier of a frame that is one part of a longer one, and the flag of the first part.
const SEGMENT: u8 = 0x08;
const FIRST_SEGMENT: u8 = 0x80;

/// A supervisory frame's kind and number, and the further numbers that an SREJ names.
pub(super) type Report = (Supervisory, u8, Vec<u8>);

#[derive(Debug)]
pub(super) struct Inbound {
    modulus: Modulus,
    /// The number of the next frame in order: V(R).
    expected: u8,
    /// What it was at the last report.
    reported: u8,
    /// From that one on, those that have come early.
    early: VecDeque<Option<Bytes>>,
    /// A frame was dropped for being out of order.
    gap: bool,
    /// A REJ has gone out for the frame that is expected. One is all that a sender may count on.
    rejected: bool,
    unread: VecDeque<u8>,
    /// Only the first segment of a long frame names its protocol.
    segments_are_text: bool,
    busy: bool,
    /// Frames since the last report.
    pub unreported: usize,
}

impl Inbound {
    pub fn new(modulus: Modulus) -> Self {
        Self {
            modulus,
            expected: 0,
            reported: 0,
            early: VecDeque::new(),
            gap: false,
            rejected: false,
            unread: VecDeque::new(),
            segments_are_text: false,
            busy: false,
            unreported: 0,
        }
    }

    pub fn expected(&self) -> u8 {
        self.expected
    }

    /// Whether no frame can follow `number` before our next report.
    pub fn ends_window(&self, number: u8, window: u8) -> bool {
        self.modulus.ahead(number, self.reported) + 1 == usize::from(window)
    }

    /// `data` starts with the PID.
    pub fn handle_frame(&mut self, number: u8, data: Bytes) {
        self.unreported += 1;
        let ahead = self.modulus.ahead(number, self.expected);
        if self.unread.len() >= BUSY_AT * 2 {
            return;
        }
        // Modulo 8, an early frame cannot be told from a repeated one.
        if ahead > if self.modulus == Modulus::Extended { MAX_AHEAD } else { 0 } {
            self.gap |= self.modulus == Modulus::Normal;
            return;
        }
        if self.early.len() <= ahead {
            self.early.resize(ahead + 1, None);
        }
        self.early[ahead] = Some(data);
        while let Some(Some(data)) = self.early.pop_front_if(|frame| frame.is_some()) {
            self.deliver(&data);
            (self.expected, self.gap, self.rejected) =
                (self.modulus.add(self.expected, 1), false, false);
        }
        self.busy |= self.unread.len() >= BUSY_AT;
    }

    /// Keeps text, whole or in segments, and discards every other protocol.
    fn deliver(&mut self, info: &[u8]) {
        let text = match *info {
            [NO_LAYER_3, ref text @ ..] => text,
            [SEGMENT, FIRST_SEGMENT..=u8::MAX, pid, ref text @ ..] => {
                self.segments_are_text = pid == NO_LAYER_3;
                if self.segments_are_text { text } else { &[] }
            }
            [SEGMENT, ..FIRST_SEGMENT, ref text @ ..] if self.segments_are_text => text,
            _ => &[],
        };
        self.unread.extend(text);
    }

    /// Whether the number that an I frame carries says all there is to say.
    pub fn is_in_order(&self) -> bool {
        !self.busy && !self.gap && self.early.is_empty()
    }

    /// For when our own I frames carry the number.
    pub fn note_reported(&mut self) {
        (self.unreported, self.reported) = (0, self.expected);
    }

    /// The frames that say where we stand. The first acknowledges; an SREJ only with the final bit.
    pub fn report(&mut self, reject: Reject) -> Vec<Report> {
        self.note_reported();
        let rejecting = !self.busy
            && !self.is_in_order()
            && (self.early.is_empty() || reject == Reject::Implicit);
        let again = rejecting && std::mem::replace(&mut self.rejected, true);
        let gaps = self.early.iter().enumerate().skip(1).filter(|(_, frame)| frame.is_none());
        let further = gaps.map(|(offset, _)| self.modulus.add(self.expected, offset));
        let plain = |kind| (kind, self.expected, Vec::new());
        match reject {
            _ if self.busy => vec![plain(Supervisory::Rnr)],
            _ if self.is_in_order() || again => vec![plain(Supervisory::Rr)],
            _ if self.early.is_empty() => vec![plain(Supervisory::Rej)],
            Reject::Implicit => vec![plain(Supervisory::Rej)],
            Reject::Multiple => vec![(Supervisory::Srej, self.expected, further.collect())],
            Reject::Single => {
                let singles = further.map(|number| (Supervisory::Srej, number, Vec::new()));
                [plain(Supervisory::Srej)].into_iter().chain(singles).collect()
            }
        }
    }

    /// The REJ of the last report was never sent, so the next report must have it.
    pub fn withdraw_reject(&mut self) {
        self.rejected = false;
    }

    pub fn holds_early_frames(&self) -> bool {
        !self.early.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        self.busy
    }

    /// Returns how much was read, and whether that has ended our being busy.
    pub fn read(&mut self, buffer: &mut [u8]) -> (usize, bool) {
        let len = buffer.len().min(self.unread.len());
        buffer.iter_mut().zip(self.unread.drain(..len)).for_each(|(place, byte)| *place = byte);
        let relieved = self.busy && self.unread.len() < BUSY_AT / 2;
        self.busy &= !relieved;
        (len, relieved)
    }
}
