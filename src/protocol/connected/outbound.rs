//! The sending half of a connection: what is unsent, unacknowledged and to be sent again.

use crate::codec::ax25::control::Modulus;
use bytes::{Bytes, BytesMut};
use std::collections::VecDeque;

/// Writers wait while this much is unsent: two of the largest windows of usual frames.
const MAX_UNSENT: usize = 32 * 1024;

#[derive(Debug)]
struct Unacked {
    data: Bytes,
    again: bool,
}

#[derive(Debug)]
struct Piece {
    data: BytesMut,
    is_open: bool,
}

#[derive(Debug)]
pub(super) struct Outbound {
    modulus: Modulus,
    /// The number of the oldest unacknowledged frame: V(A).
    oldest: u8,
    unacked: VecDeque<Unacked>,
    /// No frame holds parts of two pieces. Only the last piece can be added to.
    unsent: VecDeque<Piece>,
    unsent_len: usize,
    pub any_acknowledged: bool,
}

/// The other station has acknowledged a frame that was never sent.
pub(super) struct NeverSent;

impl Outbound {
    pub fn new(modulus: Modulus) -> Self {
        Self {
            modulus,
            oldest: 0,
            unacked: VecDeque::new(),
            unsent: VecDeque::new(),
            unsent_len: 0,
            any_acknowledged: false,
        }
    }

    /// Starts over, before anything has been acknowledged.
    pub fn restart(&mut self, modulus: Modulus) {
        // Some frames may have arrived, so each number must keep the same data.
        if modulus == self.modulus {
            return self.resend_all();
        }
        for Unacked { data, .. } in self.unacked.drain(..).rev() {
            self.unsent_len += data.len();
            self.unsent.push_front(Piece { data: data.into(), is_open: false });
        }
        self.modulus = modulus;
        self.oldest = 0;
    }

    pub fn write(&mut self, data: &[u8]) -> usize {
        let data = &data[..data.len().min(MAX_UNSENT.saturating_sub(self.unsent_len))];
        match self.unsent.back_mut().filter(|piece| piece.is_open) {
            Some(piece) => piece.data.extend_from_slice(data),
            None if data.is_empty() => {}
            None => self.unsent.push_back(Piece { data: data.into(), is_open: true }),
        }
        self.unsent_len += data.len();
        data.len()
    }

    pub fn has_room(&self) -> bool {
        self.unsent_len < MAX_UNSENT
    }

    pub fn write_apart(&mut self, data: &[u8]) {
        if !data.is_empty() {
            self.unsent.push_back(Piece { data: data.into(), is_open: false });
            self.unsent_len += data.len();
        }
    }

    /// The first piece stays, since a part of it may have gone.
    pub fn discard_unsent(&mut self) {
        self.unsent.truncate(1);
        self.unsent_len = self.unsent.front().map_or(0, |piece| piece.data.len());
    }

    pub fn pending_frames(&self, paclen: usize) -> usize {
        self.unacked.len()
            + self.unsent.iter().map(|piece| piece.data.len().div_ceil(paclen)).sum::<usize>()
    }

    /// The bytes that the other station has yet to acknowledge.
    pub fn pending(&self) -> usize {
        self.unsent_len + self.unacked.iter().map(|frame| frame.data.len()).sum::<usize>()
    }

    pub fn in_flight(&self) -> usize {
        self.unacked.len()
    }

    /// Takes every frame before `number` as received. Returns whether any was not acknowledged before.
    pub fn acknowledge(&mut self, number: u8) -> Result<bool, NeverSent> {
        let count = self.modulus.ahead(number, self.oldest);
        if count > self.unacked.len() {
            return Err(NeverSent);
        }
        self.unacked.drain(..count);
        self.oldest = number;
        self.any_acknowledged |= count > 0;
        Ok(count > 0)
    }

    pub fn resend(&mut self, number: u8) {
        if let Some(frame) = self.unacked.get_mut(self.modulus.ahead(number, self.oldest)) {
            frame.again = true;
        }
    }

    pub fn resend_all(&mut self) {
        self.unacked.iter_mut().for_each(|frame| frame.again = true);
    }

    pub fn has_resends(&self) -> bool {
        self.unacked.iter().any(|frame| frame.again)
    }

    /// The frames to send again, then as many new ones as `window` has room for, with their numbers.
    /// It ends before the first that no longer `fits`.
    pub fn burst(
        &mut self,
        window: usize,
        paclen: usize,
        mut fits: impl FnMut(&[u8]) -> bool,
    ) -> Vec<(u8, Bytes)> {
        let mut burst = Vec::new();
        for (offset, frame) in self.unacked.iter_mut().enumerate().filter(|(_, frame)| frame.again)
        {
            if !fits(&frame.data) {
                return burst;
            }
            frame.again = false;
            burst.push((self.modulus.add(self.oldest, offset), frame.data.clone()));
        }
        while self.unacked.len() < window
            && let Some(piece) = self.unsent.front_mut()
            && let len = paclen.min(piece.data.len())
            && fits(&piece.data[..len])
        {
            let data = piece.data.split_to(len).freeze();
            self.unsent.pop_front_if(|piece| piece.data.is_empty());
            self.unsent_len -= len;
            burst.push((self.modulus.add(self.oldest, self.unacked.len()), data.clone()));
            self.unacked.push_back(Unacked { data, again: false });
        }
        burst
    }
}
