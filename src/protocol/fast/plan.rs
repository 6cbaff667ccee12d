//! What the next burst holds: how large its frames are, how many, and which symbols.

use super::{OfferedFile, path::Path};
use crate::{
    codec::files::{
        checked::SHORT_INDICES,
        fast::{Check, DATA_INDICES, Version, layout::Run},
    },
    protocol::transmitter::Grant,
};
use std::time::Duration;
use tracing::debug;

/// A burst of up to so many frames tries a new frame size in all of them, since little is lost if that fails.
const FEW_FRAMES: usize = 3;
/// Frame sizes whose expected times are within this factor count as equally quick.
const NEAR_EQUAL: f64 = 1.005;
/// Spare frames aim at no greater chance of completing a block than this, since the last percents cost most.
const GREATEST_CONFIDENCE: f64 = 0.95;

/// What the receiver lacks of one block.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Need {
    pub block: u16,
    pub symbols: u16,
    /// The index from which new symbols are to be sent.
    pub next: u16,
}

/// One frame of a burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Planned {
    pub run: Run,
    pub check: Check,
    /// On the air.
    pub bytes: usize,
}

/// Plans the next burst to supply `needs`. `ahead` bytes precede it in the same transmission.
pub(super) fn plan(
    offered: &OfferedFile,
    path: &Path,
    needs: &[Need],
    grant: &Grant,
    ahead: usize,
) -> Vec<Planned> {
    let max_frames = path.limits.max_frames().min(offered.window.unwrap_or(usize::MAX));
    let mut planner = Planner {
        offered,
        path,
        grant,
        ahead: Ahead { frames: 0, bytes: ahead },
        max_frames,
        check: path.limits.check(),
    };
    let mut needs = needs.to_vec();
    let mut burst = Vec::new();
    let mut size = planner.best_size(wanted(&needs));

    let proven = u16::try_from(path.limits.symbols().passed()).unwrap_or(u16::MAX);
    if planner.calls_for_probe(size, proven, wanted(&needs)) {
        let probes = planner.probes(size);
        debug!("trying {size} symbols in the first {probes} frames, and {proven} in the rest");
        while let Some(need) =
            needs.iter_mut().find(|need| need.symbols > 0 && burst.len() < probes)
        {
            burst.push(planner.frame(need, size.min(need.symbols)));
        }
        planner.ahead =
            Ahead { frames: burst.len(), bytes: ahead + burst.len() * planner.bytes(size) };
        // On a new path the other frames get the long check, to show any damage before the short one is relied on.
        if !path.limits.has_carried_data() {
            planner.check = Check::Long;
        }
        size = proven;
    }
    // A burst has at least one frame, even if the grant has no room for it.
    let room = planner.room(size).max(usize::from(burst.is_empty()));
    burst.extend(planner.fill(&needs, size, planner.room_without_modem_split(&needs, size, room)));
    debug!("a burst of {} frames of up to {size} symbols, with room for {room}", burst.len());
    burst
}

fn wanted(needs: &[Need]) -> usize {
    needs.iter().map(|need| usize::from(need.symbols)).sum()
}

/// What goes before the frames that are still to be planned.
#[derive(Clone, Copy)]
struct Ahead {
    /// Data frames only.
    frames: usize,
    bytes: usize,
}

struct Planner<'a> {
    offered: &'a OfferedFile,
    path: &'a Path,
    grant: &'a Grant,
    ahead: Ahead,
    /// The most frames that the operator and the path allow.
    max_frames: usize,
    check: Check,
}

impl Planner<'_> {
    fn bytes(&self, symbols: u16) -> usize {
        self.offered.data_bytes(self.path.version(), self.check, symbols)
    }

    /// How many frames of this size the burst may have.
    fn room(&self, symbols: u16) -> usize {
        let bytes = self.bytes(symbols);
        let feedable = self.path.feedable_frames(&self.offered.terms, bytes);
        let most = self.max_frames.min(feedable).saturating_sub(self.ahead.frames);
        let fits = |&frames: &usize| {
            let total = self.ahead.bytes + frames * bytes;
            self.grant.covers(self.ahead.frames + frames, self.offered.air_bytes(total))
        };
        (1..=most).take_while(fits).count()
    }

    /// How many frames of this size should bring `wanted` symbols across.
    fn expected_frames(&self, wanted: usize, symbols: u16) -> f64 {
        wanted as f64 / f64::from(symbols) / self.path.loss.survival(self.bytes(symbols))
    }

    /// The symbols per frame that should bring `wanted` symbols across soonest.
    fn best_size(&self, wanted: usize) -> u16 {
        // A first burst is short while the speed is not yet proved. Later ones will have more room,
        // so it does not matter which size fills this one best.
        let will_grow = !self.path.limits.has_carried_data() && !self.path.speed.is_borne_out();
        let time = |symbols: u16| {
            let frames = self.expected_frames(wanted, symbols);
            let bursts =
                if will_grow { 1.0 } else { (frames / self.room(symbols) as f64).max(1.0) };
            frames * self.path.airtime(self.bytes(symbols)).as_secs_f64()
                + bursts * self.path.turnaround().as_secs_f64()
        };
        let ceiling = self.path.limits.max_symbols();
        let sizes = (1..=self.offered.data_symbols(self.path.version(), self.check)).rev();
        let sizes =
            sizes.filter(|&symbols| usize::from(symbols) <= ceiling && self.room(symbols) > 0);
        let times: Vec<_> = sizes.map(|symbols| (time(symbols), symbols)).collect();
        let best = times.iter().map(|&(time, _)| time).fold(f64::INFINITY, f64::min);
        // Among near equals take the largest size, which costs least if the losses so far were only bad luck.
        times
            .into_iter()
            .find(|&(time, _)| time <= best * NEAR_EQUAL)
            .map_or(1, |(_, symbols)| symbols)
    }

    /// Whether `size` is longer than the `proven` size, and is to be tried in the first few frames only.
    fn calls_for_probe(&self, size: u16, proven: u16, wanted: usize) -> bool {
        let frames = wanted.div_ceil(size.into()).min(self.offered.window.unwrap_or(usize::MAX));
        size > proven && (frames > FEW_FRAMES || !self.path.limits.symbols().has_no_failures())
    }

    /// How many frames try the new size: at most half a turnaround of air time, and half the burst.
    fn probes(&self, size: u16) -> usize {
        let frame = self.path.airtime(self.bytes(size)).max(Duration::from_nanos(1));
        ((self.path.turnaround() / 2).div_duration_f64(frame) as usize)
            .min(self.room(size) / 2)
            .max(1)
    }

    /// Cuts `room` to what a software modem sends in one key-up, if the file still ends with the
    /// next burst. Such a modem would break a longer burst in two.
    fn room_without_modem_split(&self, needs: &[Need], size: u16, room: usize) -> usize {
        let frames = self.expected_frames(wanted(needs), size);
        let last_blocks = needs
            .last()
            .is_some_and(|need| need.block.saturating_add(1) >= self.offered.layout.blocks());
        let unbroken = self.path.unbroken_frames(&self.offered.terms);
        match unbroken.map(|most| most.saturating_sub(self.ahead.frames)) {
            Some(most) if last_blocks && frames > room as f64 && frames <= (most + room) as f64 => {
                room.min(most)
            }
            _ => room,
        }
    }

    /// Up to `room` frames of up to `size` symbols.
    fn fill(&self, needs: &[Need], size: u16, mut room: usize) -> Vec<Planned> {
        // A frame for a symbol that is still needed is never wasted, and a spare may be. So every
        // block gets its needed frames before any block gets spares.
        let shares: Vec<_> = (needs.iter())
            .map(|need| {
                let frames = usize::from(need.symbols.div_ceil(size)).min(room);
                room -= frames;
                frames as u16
            })
            .collect();
        let mut burst = Vec::new();
        for (mut need, frames) in
            needs.iter().copied().zip(shares).filter(|&(_, frames)| frames > 0)
        {
            let symbols = need.symbols.min(frames * size);
            let even = symbols.div_ceil(frames);
            let spares = self.with_spares(frames.into(), even, usize::from(frames) + room)
                - usize::from(frames);
            room -= spares;
            for number in 0..frames + spares as u16 {
                // Without spares, the symbols are dealt out so that they add up exactly.
                let count = if spares > 0 {
                    even
                } else {
                    symbols / frames + u16::from(number < symbols % frames)
                };
                burst.push(self.frame(&mut need, count));
            }
        }
        burst
    }

    /// The next frame of up to `count` symbols, which are taken off `need`. A high index does not
    /// fit the packet with the short check, and the indices start again at 0 when they run out.
    fn frame(&self, need: &mut Need, count: u16) -> Planned {
        let index = if need.next.saturating_add(count) > DATA_INDICES { 0 } else { need.next };
        let version = self.path.version();
        let check = if version == Version::Two && index >= SHORT_INDICES {
            Check::Long
        } else {
            self.check
        };
        let count = count.min(self.offered.data_symbols(version, check));
        need.next = index + count;
        need.symbols = need.symbols.saturating_sub(count);
        let bytes = self.offered.data_bytes(version, check, count);
        Planned { run: Run { block: need.block, index, count }, check, bytes }
    }

    /// How many frames, up to `most`, to send so that `wanted` arrive. A needless spare wastes its
    /// air time, and a missing one wastes a turnaround, so the count balances the two.
    fn with_spares(&self, wanted: usize, symbols: u16, most: usize) -> usize {
        let bytes = self.bytes(symbols);
        // A turnaround counts one and a half times, for the risk that its answer is lost.
        let turnaround = self.path.turnaround() * 3 / 2;
        let both = (turnaround + self.path.airtime(bytes)).max(Duration::from_nanos(1));
        let confidence = turnaround.div_duration_f64(both).min(GREATEST_CONFIDENCE);
        self.path.loss.frames_for(wanted, bytes, confidence, most)
    }
}
