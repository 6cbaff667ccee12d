//! The receiving half of a connection: putting frames in order, and saying what is missing.

use crate::codec::ax25::{
    NO_LAYER_3,
    control::{Modulus, Supervisory},
    xid::Reject,
};
use bytes::Bytes;
use std::collections::VecDeque;

/// With this many bytes unread, the other station is told to wait. Frames are still taken up to twice as many.
const BUSY_AT: usize = 32 * 1024;
/// A frame number further ahead than this is an old one that has wrapped round.
const MAX_AHEAD: usize = 63;
/// The protocol identifier of a frame that is one part of a longer one, and the flag of the first part.
const SEGMENT: u8 = 0x08;
const FIRST_SEGMENT: u8 = 0x80;

/// A supervisory frame that is to be sent.
pub(super) struct Report {
    pub kind: Supervisory,
    pub nr: u8,
    /// The further frames that an SREJ names.
    pub further: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Inbound {
    modulus: Modulus,
    /// The number of the next frame in order: V(R).
    expected: u8,
    /// What `expected` was at the last report.
    reported: u8,
    /// The frames from `expected` on, with `None` for those that are missing.
    early: VecDeque<Option<Bytes>>,
    /// A frame was dropped for being out of order.
    gap: bool,
    /// A REJ has gone out for the frame that is expected. A sender counts on only one REJ for each gap.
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
            self.expected = self.modulus.add(self.expected, 1);
            self.gap = false;
            self.rejected = false;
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

    /// Whether nothing is missing and we are not busy, so that the N(R) of an I frame is report enough.
    pub fn is_in_order(&self) -> bool {
        !self.busy && !self.gap && self.early.is_empty()
    }

    /// Notes that the other station has been sent our N(R), in a report or in our own I frames.
    pub fn note_reported(&mut self) {
        self.unreported = 0;
        self.reported = self.expected;
    }

    /// The frames that report what has arrived. The first also acknowledges, but an SREJ only with the final bit.
    pub fn report(&mut self, reject: Reject) -> Vec<Report> {
        self.note_reported();
        let rejecting = !self.busy
            && !self.is_in_order()
            && (self.early.is_empty() || reject == Reject::Implicit);
        let again = rejecting && std::mem::replace(&mut self.rejected, true);
        let gaps = self.early.iter().enumerate().skip(1).filter(|(_, frame)| frame.is_none());
        let further = gaps.map(|(offset, _)| self.modulus.add(self.expected, offset));
        let bare = |kind, nr| Report { kind, nr, further: Vec::new() };
        let nr = self.expected;
        match reject {
            _ if self.busy => vec![bare(Supervisory::Rnr, nr)],
            _ if self.is_in_order() || again => vec![bare(Supervisory::Rr, nr)],
            _ if self.early.is_empty() => vec![bare(Supervisory::Rej, nr)],
            Reject::Implicit => vec![bare(Supervisory::Rej, nr)],
            Reject::Multiple => {
                vec![Report { kind: Supervisory::Srej, nr, further: further.collect() }]
            }
            Reject::Single => {
                [nr].into_iter().chain(further).map(|nr| bare(Supervisory::Srej, nr)).collect()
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

    pub fn read(&mut self, buffer: &mut [u8]) -> usize {
        let len = buffer.len().min(self.unread.len());
        buffer.iter_mut().zip(self.unread.drain(..len)).for_each(|(place, byte)| *place = byte);
        self.busy &= self.unread.len() >= BUSY_AT / 2;
        len
    }
}
