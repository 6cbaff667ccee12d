//! Reads a fuzzer's bytes as choices, so that every input means something.

use std::time::Duration;

/// Yields zeros once it is used up.
pub(super) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() & 1 != 0
    }

    /// Mostly small, as the numbers of a short transfer are.
    pub fn number(&mut self) -> u16 {
        match self.byte() {
            small @ ..192 => (small % 48).into(),
            192..248 => u16::from_be_bytes([self.byte(), self.byte()]),
            top => u16::MAX - u16::from(u8::MAX - top),
        }
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()].clone()
    }

    /// Up to 255 bytes.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    /// From nothing to an hour.
    pub fn pause(&mut self) -> Duration {
        Duration::from_micros(self.pick(&[1, 1000, 50_000, 1_000_000, 15_000_000]))
            * self.byte().into()
    }

    /// One of the samples, with the rest of the input as edits to it. This takes the place of a
    /// seed corpus, and the edits can still turn a sample into anything.
    pub fn variant(&mut self, samples: &[impl AsRef<[u8]> + Clone]) -> Vec<u8> {
        let mut bytes = self.pick(samples).as_ref().to_vec();
        while !self.is_empty() {
            let start = usize::from(self.byte()) % (bytes.len() + 1);
            let end = (start + usize::from(self.byte())).min(bytes.len());
            bytes.splice(start..end, self.bytes().iter().copied());
        }
        bytes
    }
}
