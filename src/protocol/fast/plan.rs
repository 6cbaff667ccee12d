//! What the next burst holds: how large its frames are, how many, and which symbols.

use super::{Cargo, path::Path};
use crate::codec::{
    fast::{DATA_HEADER_LEN, DATA_INDICES},
    layout::Run,
};
use std::time::Duration;

/// What the receiver lacks of one block.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Need {
    pub block: u16,
    pub symbols: u16,
    pub next: u16,
}

/// A burst towards `needs`. One run is one frame.
pub(super) fn plan(cargo: &Cargo, path: &Path, needs: &[Need], keyup: Duration) -> Vec<Run> {
    let planner = Planner { cargo, path, keyup };
    let wanted = needs.iter().map(|need| usize::from(need.symbols)).sum();
    let size = planner.best_size(wanted);
    let mut room = planner.room(size).max(1);
    // A software modem breaks a longer burst in two, so one is cut short where that adds no turn.
    let frames = planner.expected_frames(wanted, size);
    let last_blocks =
        needs.last().is_some_and(|need| need.block.saturating_add(1) >= cargo.layout.blocks());
    if let Some(most) = path.unbroken(&cargo.terms)
        && last_blocks
        && frames > room as f64
        && frames <= (most + room) as f64
    {
        room = room.min(most);
    }

    // Until everything is covered no symbol can be wasted, so spares come only after that.
    let shares: Vec<_> = (needs.iter())
        .map(|need| {
            let frames = usize::from(need.symbols.div_ceil(size)).min(room);
            room -= frames;
            frames
        })
        .collect();
    let mut runs = Vec::new();
    for (need, frames) in needs.iter().zip(shares).filter(|&(_, frames)| frames > 0) {
        let wanted = frames as u16;
        let symbols = need.symbols.min(wanted * size);
        let even = symbols.div_ceil(wanted);
        let spares = planner.with_spares(frames, even, frames + room) - frames;
        room -= spares;

        let mut index = need.next;
        for frame in 0..wanted + spares as u16 {
            let count = if spares > 0 { even } else { (symbols + wanted - 1 - frame) / wanted };
            if index.saturating_add(count) > DATA_INDICES {
                index = 0;
            }
            runs.push(Run { block: need.block, index, count });
            index += count;
        }
    }
    runs
}

struct Planner<'a> {
    cargo: &'a Cargo,
    path: &'a Path,
    keyup: Duration,
}

impl Planner<'_> {
    fn bytes(&self, symbols: u16) -> usize {
        self.cargo.frame_bytes(DATA_HEADER_LEN, symbols)
    }

    /// How many frames of this size the burst may have.
    fn room(&self, symbols: u16) -> usize {
        self.path
            .allowance(self.keyup, self.bytes(symbols))
            .min(self.cargo.window.unwrap_or(usize::MAX))
    }

    /// How many frames of this size should bring `wanted` symbols across.
    fn expected_frames(&self, wanted: usize, symbols: u16) -> f64 {
        wanted as f64 / f64::from(symbols) / self.path.loss.survival(self.bytes(symbols))
    }

    /// The symbols per frame that should bring `wanted` symbols across soonest.
    fn best_size(&self, wanted: usize) -> u16 {
        let time = |symbols: u16| {
            let bytes = self.bytes(symbols);
            let frames = self.expected_frames(wanted, symbols);
            let bursts = (frames / self.room(symbols) as f64).max(1.0);
            frames * self.path.airtime(bytes).as_secs_f64()
                + bursts * self.path.turnaround().as_secs_f64()
        };
        let largest = self.cargo.frame_symbols(DATA_HEADER_LEN).min(self.path.ceiling());
        let sizes = (1..=largest).rev().filter(|&symbols| self.room(symbols) > 0);
        let times: Vec<_> = sizes.map(|symbols| (time(symbols), symbols)).collect();
        let best = times.iter().map(|&(time, _)| time).fold(f64::INFINITY, f64::min);
        // Among near equals the largest, which stands to lose least if the losses were bad luck.
        times.into_iter().find(|&(time, _)| time <= best * 1.005).map_or(1, |(_, symbols)| symbols)
    }

    /// A spare that is not needed wastes its air time, and one that is missing wastes a
    /// turnaround. This many frames balance the two.
    fn with_spares(&self, wanted: usize, symbols: u16, most: usize) -> usize {
        // Half as much again, for the risk that an answer is lost.
        let (bytes, turnaround) = (self.bytes(symbols), self.path.turnaround() * 3 / 2);
        let both = (turnaround + self.path.airtime(bytes)).max(Duration::from_nanos(1));
        self.path.loss.frames_for(wanted, bytes, turnaround.div_duration_f64(both).min(0.95), most)
    }
}
