//! Data for other stations, kept in case we come to want the same bytes.
//!
//! Shared data says by its label what it is of. Other data does not, but a burst is all of one
//! content, so one labelled frame names every frame of its burst.

use crate::codec::{
    ax25::{Envelope, callsign::Callsign},
    files::{
        fast::{
            Body, Check, Data, MAX_BURST, TurnNumber, label_after, labelled_block, offer::Offer,
        },
        file_id::FileId,
        packet::Packet,
    },
};
use bytes::Bytes;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// So many frames are kept. They are half an hour's worth at 1200 bit/s, and take about 300 kB.
const MAX_KEPT: usize = 1024;
/// After this long without a frame, the next is taken to be of another burst.
const LONGEST_GAP: Duration = Duration::from_secs(20);

/// Symbols of the block that `label` names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Labelled {
    label: u32,
    index: u16,
    symbols: Bytes,
    /// When its content became known.
    pub heard_at: Instant,
}

/// A file or a part that a session is receiving, as labels name it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gathering {
    id: FileId,
    nonce: u16,
    label: u32,
    blocks: u16,
}

impl Gathering {
    pub fn new(id: FileId, offer: &Offer) -> Self {
        let blocks = offer.layout().map_or(0, |layout| layout.blocks());
        Self { id, nonce: offer.nonce, label: offer.label(), blocks }
    }

    /// `None` unless `label` is of this content.
    pub fn block_of(self, label: u32) -> Option<u16> {
        labelled_block(self.label, label).filter(|&block| block < self.blocks)
    }

    /// The session takes another station's symbols as it would take a broadcast's.
    pub fn as_broadcast(self, data: &Labelled) -> Option<Packet> {
        let Labelled { label, index, ref symbols, .. } = *data;
        let block = self.block_of(label)?;
        let symbols = symbols.clone();
        Some(Packet::Fast(self.id, Body::Broadcast { nonce: self.nonce, block, index, symbols }))
    }
}

/// What all frames of one burst have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct BurstName {
    source: Callsign,
    destination: Callsign,
    tag: u8,
    turn: TurnNumber,
}

/// The burst that was heard last.
#[derive(Debug)]
struct Burst {
    name: BurstName,
    countdown: u8,
    heard_at: Instant,
    /// A frame's label, and the two bits that it has of its block's number.
    anchor: Option<(u32, u16)>,
    unlabelled: Vec<Data>,
}

#[derive(Debug, Default)]
pub(super) struct Bystander {
    /// Each with its sender, the newest last.
    kept: VecDeque<(Callsign, Labelled)>,
    burst: Option<Burst>,
}

impl Bystander {
    /// Notes a frame, and returns those whose content is known from now on.
    pub fn note(&mut self, envelope: &Envelope, data: &Data, now: Instant) -> Vec<Labelled> {
        let &Envelope { source, destination, .. } = envelope;
        let name = BurstName { source, destination, tag: data.tag, turn: data.turn };
        self.burst.take_if(|burst| {
            burst.name != name
                || burst.countdown <= data.countdown
                || now - burst.heard_at > LONGEST_GAP
        });
        let burst = self.burst.get_or_insert_with(|| Burst {
            name,
            countdown: MAX_BURST as u8,
            heard_at: now,
            anchor: None,
            unlabelled: Vec::new(),
        });
        burst.countdown = data.countdown;
        burst.heard_at = now;
        burst.unlabelled.push(data.clone());
        if let Check::Shared { label } = data.check {
            burst.anchor = Some((label, data.block));
        }
        let Some((label, block)) = burst.anchor else { return Vec::new() };
        let name_frame = |data: Data| {
            // A burst is of two neighbouring blocks at most, so the difference is -1, 0 or 1.
            let offset = i32::from(data.block.wrapping_sub(block).wrapping_add(1) % 4) - 1;
            Labelled {
                label: label_after(label, offset),
                index: data.index,
                symbols: data.symbols,
                heard_at: now,
            }
        };
        let labelled: Vec<_> = burst.unlabelled.drain(..).map(name_frame).collect();
        self.kept.extend(labelled.iter().map(|data| (source, data.clone())));
        self.kept.drain(..self.kept.len().saturating_sub(MAX_KEPT));
        labelled
    }

    /// Drops what `station` has sent of this content.
    pub fn forget(&mut self, station: Callsign, content: Gathering) {
        self.kept
            .retain(|(source, data)| *source != station || content.block_of(data.label).is_none());
    }

    pub fn heard_from(&self, station: Callsign) -> impl Iterator<Item = &Labelled> {
        self.kept.iter().filter(move |(source, _)| *source == station).map(|(_, data)| data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(countdown: u8, block: u16, check: Check) -> Data {
        let (index, symbols) = (countdown.into(), Bytes::from_static(b"symbols"));
        Data { tag: 2, countdown, turn: TurnNumber::default(), block, index, symbols, check }
    }

    fn labels(heard: &[(&str, Data)]) -> Vec<u32> {
        let (mut bystander, now) = (Bystander::default(), Instant::now());
        for (envelope, data) in heard {
            bystander.note(&envelope.parse().unwrap(), data, now);
        }
        bystander.heard_from("W1AW".parse().unwrap()).map(|data| data.label).collect()
    }

    #[test]
    fn one_labelled_frame_names_the_frames_of_its_burst_and_their_blocks() {
        let heard = [
            ("W1AW>K1ABC", frame(2, 3, Check::Long)),
            ("W1AW>K1ABC", frame(1, 0, Check::Shared { label: 104 })),
            ("W1AW>K1ABC", frame(0, 0, Check::Long)),
        ];
        assert_eq!(labels(&heard), [label_after(104, -1), 104, 104]);
    }

    #[test]
    fn a_label_names_nothing_of_another_burst() {
        let labelled = ("W1AW>K1ABC", frame(5, 0, Check::Shared { label: 100 }));
        for other in [
            ("W1AW>K2DEF", frame(4, 0, Check::Long)),
            ("W1AW>K1ABC", frame(5, 0, Check::Long)),
            ("W1AW>K1ABC", Data { tag: 3, ..frame(4, 0, Check::Long) }),
        ] {
            assert_eq!(labels(&[labelled.clone(), other]), [100]);
        }
    }

    #[test]
    fn only_the_newest_frames_are_kept() {
        let heard = (0..2000).map(|label| ("W1AW>K1ABC", frame(0, 0, Check::Shared { label })));
        assert_eq!(labels(&heard.collect::<Vec<_>>()), (2000 - 1024..2000).collect::<Vec<_>>());
    }
}
