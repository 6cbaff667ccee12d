//! What the next burst holds: how large its frames are, how many, and which symbols.

use super::{OfferedFile, path::Path};
use crate::{
    codec::files::{
        checked::{LONG_CHECK_LEN, SHORT_INDICES},
        fast::{Check, DATA_INDICES, Version, label_after, layout::Run},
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

/// Plans the next burst to supply `needs`, with at least this `check`. `ahead` bytes precede it in
/// the same transmission.
pub(super) fn plan(
    offered: &OfferedFile,
    path: &Path,
    needs: &[Need],
    check: Check,
    grant: &Grant,
    ahead: usize,
) -> Vec<Planned> {
    let max_frames = path.limits.max_frames().min(offered.window.unwrap_or(usize::MAX));
    // High indices need the long check, and the burst's room must allow for it from the start.
    let runs_high = needs.iter().any(|need| need.next.saturating_add(need.symbols) > SHORT_INDICES);
    let needs_long_check = runs_high && path.version() == Version::Two;
    let mut planner = Planner {
        offered,
        path,
        grant,
        ahead: Ahead { frames: 0, bytes: ahead },
        max_frames,
        check: if needs_long_check { check.lengthened() } else { check },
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
            planner.check = planner.check.lengthened();
        }
        size = proven;
    }
    // A burst has at least one frame, even if the grant has no room for it.
    let room = planner.room(size).max(usize::from(burst.is_empty()));
    burst.extend(planner.fill(&needs, size, planner.room_without_modem_split(&needs, size, room)));
    debug!("a burst of {} frames of up to {size} symbols, with room for {room}", burst.len());
    burst
}

/// As [`plan`], with one frame as shared data. By its label, a listener knows the whole burst.
///
/// That frame is as late as can be, since a listener may have begun in the middle.
pub(super) fn plan_with_label(
    offered: &OfferedFile,
    path: &Path,
    needs: &[Need],
    grant: &Grant,
    ahead: usize,
) -> Vec<Planned> {
    let mut burst = plan(offered, path, needs, path.limits.check(), grant, ahead + LONG_CHECK_LEN);
    let most = offered.data_symbols(path.version(), Check::Long);
    let symbols: usize = burst.iter().map(|frame| usize::from(frame.run.count)).sum();
    // The label may displace a symbol, unless the burst would then fall just short of what is needed.
    let may_shorten = symbols != wanted(needs);
    if let Some(frame) = burst.iter_mut().rfind(|frame| may_shorten || frame.run.count <= most) {
        frame.run.count = frame.run.count.min(most);
        let label = label_after(offered.offer.label(), frame.run.block.into());
        frame.check = Check::Shared { label };
        frame.bytes = offered.data_bytes(path.version(), frame.check, frame.run.count);
    }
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
            frames * self.path.frame_time(self.bytes(symbols)).as_secs_f64()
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
        let frame = self.path.frame_time(self.bytes(size)).max(Duration::from_nanos(1));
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
            self.check.lengthened()
        } else {
            self.check
        };
        let count = count.min(self.offered.data_symbols(version, check));
        need.next = index + count;
        need.symbols = need.symbols.saturating_sub(count);
        let bytes = self.offered.data_bytes(version, check, count);
        let check = match check {
            Check::Shared { label } => {
                Check::Shared { label: label_after(label, need.block.into()) }
            }
            check => check,
        };
        Planned { run: Run { block: need.block, index, count }, check, bytes }
    }

    /// How many frames, up to `most`, to send so that `wanted` arrive. A needless spare wastes its
    /// air time, and a missing one wastes a turnaround, so the count balances the two.
    fn with_spares(&self, wanted: usize, symbols: u16, most: usize) -> usize {
        let bytes = self.bytes(symbols);
        // A turnaround counts one and a half times, for the risk that its answer is lost.
        let turnaround = self.path.turnaround() * 3 / 2;
        let both = (turnaround + self.path.frame_time(bytes)).max(Duration::from_nanos(1));
        let confidence = turnaround.div_duration_f64(both).min(GREATEST_CONFIDENCE);
        self.path.loss.frames_for(wanted, bytes, confidence, most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        codec::files::fast::layout::SYMBOL_LEN,
        protocol::{
            fast::report::burst,
            testing::{TEN_MS_BYTES, new_path, offered},
        },
    };

    const ONE_MS_BYTES: Option<u32> = Some(8150);

    /// What [`plan`] is given. A frame of `n` symbols has `23 + 28 n` bytes, and a turnaround takes 2 s.
    struct Case {
        file: OfferedFile,
        path: Path,
        grant: Grant,
        ahead: usize,
    }

    type Change = fn(&mut Case);

    impl Case {
        /// A file of one block of 2048 symbols, with a grant that has no limit.
        fn on_new_path(bitrate: Option<u32>) -> Self {
            let file = offered(2048 * SYMBOL_LEN as u64);
            let path = new_path(&file, bitrate);
            let grant = Grant { room: usize::MAX, ..Grant::whole(path.speed, Duration::ZERO) };
            Self { file, path, grant, ahead: 0 }
        }

        /// The same once a full frame has arrived, so that no size needs a probe.
        fn on_proven_path(bitrate: Option<u32>) -> Self {
            let mut case = Self::on_new_path(bitrate);
            case.path.record(&burst(1, 1));
            case
        }

        /// Plans for blocks from 0 on that lack so many `symbols` each.
        fn plan(&self, symbols: &[u16], next: u16) -> Vec<Planned> {
            let need = |(block, &symbols)| Need { block, symbols, next };
            let needs: Vec<_> = (0..).zip(symbols).map(need).collect();
            plan(&self.file, &self.path, &needs, self.path.limits.check(), &self.grant, self.ahead)
        }

        fn sizes(&self, symbols: u16) -> Vec<u16> {
            self.plan(&[symbols], 0).iter().map(|frame| frame.run.count).collect()
        }
    }

    #[test]
    fn a_clean_path_gets_just_the_missing_symbols_dealt_evenly_among_the_fewest_frames() {
        for (symbols, expected) in [
            (1, vec![(50, 1)]),
            (18, vec![(50, 9), (59, 9)]),
            (20, vec![(50, 7), (57, 7), (64, 6)]),
        ] {
            let frames = Case::on_proven_path(TEN_MS_BYTES).plan(&[symbols], 50);
            let runs = frames.iter().map(|frame| (frame.run.index, frame.run.count));
            assert_eq!(Vec::from_iter(runs), expected);
        }
    }

    #[test]
    fn a_burst_keeps_within_every_limit_but_always_has_a_frame() {
        let cases: [(&str, Change, &[u16]); 9] = [
            ("room for four", |case| case.grant.room = 4 * 275, &[9; 4]),
            ("shorter frames fill it better", |case| case.grant.room = 2 * 247, &[8; 2]),
            ("no room", |case| case.grant.room = 0, &[1]),
            ("duty cycle", |case| case.grant.budget = 2 * 275, &[9; 2]),
            ("one frame may overdraw that", |case| case.grant.budget = 0, &[9]),
            ("window", |case| case.file.window = Some(3), &[9; 3]),
            (
                "an offer ahead",
                |case| {
                    case.grant.room = 4 * 275;
                    case.ahead = 275;
                },
                &[9; 3],
            ),
            (
                "bit stuffing",
                |case| {
                    case.grant.room = 1100;
                    case.file.stuffing = 1.3;
                },
                &[9; 3],
            ),
            ("a test, one past a lost tail", |case| _ = case.path.record(&burst(14, 5)), &[9; 6]),
        ];
        for (name, change, expected) in cases {
            let mut case = Case::on_proven_path(TEN_MS_BYTES);
            change(&mut case);
            assert_eq!(case.sizes(2048), expected, "{name}");
        }
    }

    #[test]
    fn a_new_size_is_probed_for_half_a_turnaround_or_half_the_burst_and_the_rest_has_the_long_check()
     {
        // Half a turnaround holds no frame of 2.75 s, and three of 0.275 s. Three frames are all probes.
        for (bitrate, window, probes) in [
            (TEN_MS_BYTES, 6, 1),
            (ONE_MS_BYTES, 10, 3),
            (ONE_MS_BYTES, 4, 2),
            (TEN_MS_BYTES, 3, 3),
        ] {
            let mut case = Case::on_new_path(bitrate);
            case.file.window = Some(window);
            let mut expected = vec![(9, Check::Short); probes];
            expected.resize(window, (8, Check::Long));
            let frames = case.plan(&[2048], 0).into_iter().map(|it| (it.run.count, it.check));
            assert_eq!(Vec::from_iter(frames), expected, "a window of {window}");
        }
    }

    #[test]
    fn a_burst_is_cut_to_a_software_modems_96_frames_only_if_that_adds_no_turn() {
        // Bursts of 96 and 128 full frames hold 2016 symbols, and one of 128 holds 1152.
        let cases: [(u16, Change, usize); 6] = [
            (1152, |_| {}, 128),
            (1161, |_| {}, 96),
            (2016, |_| {}, 96),
            (2025, |_| {}, 128),
            (2016, |case| case.file.terms.serial = true, 128),
            (2016, |case| case.file = offered(1_000_000), 128),
        ];
        for (row, (symbols, change, frames)) in cases.into_iter().enumerate() {
            let mut case = Case::on_proven_path(TEN_MS_BYTES);
            change(&mut case);
            assert_eq!(case.sizes(symbols).len(), frames, "row {row}");
        }
    }

    #[test]
    fn bit_errors_shorten_frames_and_losses_that_ignore_length_do_not() {
        // Half of all full frames are lost. If bit errors are the cause, 71% of those of 135 bytes arrive,
        // and a symbol costs 48.2, 46.7 and 47.4 bytes in frames of two, three and four.
        for (short_heard, size) in [(711, 3), (500, 9)] {
            let mut case = Case::on_proven_path(TEN_MS_BYTES);
            case.path.loss.record(275, 1000, 500, 500);
            case.path.loss.record(135, 1000, short_heard, 500);
            assert_eq!(case.sizes(2048), [size; 128]);
        }
    }

    #[test]
    fn spares_are_weighed_against_a_turnaround_and_come_after_every_needed_frame() {
        // Half of all frames are lost, so one of n arrives with the chance 1 - 2^-n. The chance to aim at
        // is 3 s / (3 s + a frame's time): 0.85 at 10 ms for a byte, and the ceiling of 0.95 at 1 ms.
        for (bitrate, symbols, window, blocks) in [
            (TEN_MS_BYTES, &[1][..], None, &[0; 3][..]),
            (ONE_MS_BYTES, &[1], None, &[0; 5]),
            (TEN_MS_BYTES, &[1, 1], Some(2), &[0, 1]),
            (TEN_MS_BYTES, &[1, 1], Some(5), &[0, 0, 0, 1, 1]),
        ] {
            let mut case = Case::on_proven_path(bitrate);
            case.file.window = window;
            case.path.loss.record(51, 1000, 500, 500);
            let frames = case.plan(symbols, 0);
            assert_eq!(Vec::from_iter(frames.iter().map(|frame| frame.run.block)), blocks);
        }
    }

    #[test]
    fn a_high_index_takes_the_long_check_and_indices_that_run_out_start_again() {
        for (next, index, check, bytes) in [
            (4092, 4092, Check::Short, 135),
            (4093, 4093, Check::Long, 140),
            (8188, 8188, Check::Long, 140),
            (8189, 0, Check::Long, 140),
        ] {
            let expected = Planned { run: Run { block: 0, index, count: 4 }, check, bytes };
            assert_eq!(Case::on_proven_path(TEN_MS_BYTES).plan(&[4], next), [expected]);
        }
        let frames = Case::on_proven_path(TEN_MS_BYTES).plan(&[18], 4096);
        assert_eq!(frames.iter().map(|frame| frame.run.count).sum::<u16>(), 18);
    }
}
