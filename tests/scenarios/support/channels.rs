//! The channels on which goodput is measured, for the benchmark and for the test that guards it.

use crate::air::*;
use kissferry::{
    Outgoing, ReceiveOptions, SendOptions,
    sim::{Channel, Settings},
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

pub struct Case {
    pub name: String,
    pub settings: Settings,
    /// The frames that a digipeater stores, if the stations hear only that.
    pub digipeater: Option<usize>,
    pub len: usize,
    /// The share of capacity that the fast protocol must keep.
    pub floor: f64,
}

pub fn case(bitrate: u32, loss: f64, len: usize, floor: f64) -> Case {
    let name = format!("{bitrate} bit/s, {:.0}% loss", loss * 100.0);
    Case { name, settings: lossy(bitrate, loss, 0), digipeater: None, len, floor }
}

impl Case {
    pub fn but(mut self, what: &str, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        Self { name: format!("{}, {what}", self.name), ..self }
    }

    pub fn through_digipeater(self, frames: usize) -> Self {
        Self {
            digipeater: Some(frames),
            ..self.but(&format!("a digipeater that stores {frames} frames"), |_| {})
        }
    }

    /// The median share of capacity over seeds 1 to `seeds`; a failed run counts as 0.
    pub fn median(&self, options: &SendOptions, seeds: u64) -> f64 {
        let mut shares: Vec<_> =
            (1..=seeds).map(|seed| self.run(options, seed).0.unwrap_or(0.0)).collect();
        shares.sort_by(f64::total_cmp);
        shares[shares.len() / 2]
    }

    /// Random bytes, from the sender's start until the receiver has saved them. Also returns the
    /// longest key-up of the sender.
    pub fn run(&self, options: &SendOptions, seed: u64) -> (Option<f64>, Duration) {
        let mut settings = self.settings.clone();
        settings.seed = seed;
        simulate(async {
            let (capacity, channel) = (settings.capacity(), Channel::new(settings));
            let near = channel.add_tnc();
            let sender = station(&near, SENDER).await;
            let far = channel.add_tnc();
            let receiver = station(&far, RECEIVER).await;
            let mut options = options.clone();
            if let Some(frames) = self.digipeater {
                channel.add_digipeater(call(DIGIPEATER), frames);
                channel.hide(&near, &far);
                options.via = DIGIPEATER.parse().unwrap();
            }
            let directory = tempfile::tempdir().unwrap();
            let mut inbox = receiver.receive(ReceiveOptions::new(directory.path())).await.unwrap();
            let (content, began) = (random_bytes(self.len, seed), Instant::now());
            let mut sending =
                sender.send(call(RECEIVER), Outgoing::bytes("random.bin", &*content), &options);
            tokio::select! {
                biased;
                () = async { while inbox.next().await.unwrap().finished().await.is_err() {} } => {}
                _ = sending.finished() => return (None, near.totals().longest_keyup),
            }
            assert!(files(directory.path()) == only("random.bin", &content));
            let share = self.len as f64 / began.elapsed().as_secs_f64() / capacity;
            // The last key-up counts once it has ended.
            sleep(seconds(60)).await;
            (Some(share), near.totals().longest_keyup)
        })
    }
}

/// Goodput against loss, at the two usual bit rates.
pub fn by_loss() -> Vec<Case> {
    let at = |bitrate, len, floors: [f64; 6]| {
        (0..)
            .zip(floors)
            .map(move |(tenths, floor)| case(bitrate, f64::from(tenths) / 10.0, len, floor))
    };
    at(1200, 12_000, [0.88, 0.85, 0.82, 0.8, 0.78, 0.72])
        .chain(at(9600, 50_000, [0.85, 0.84, 0.8, 0.78, 0.75, 0.69]))
        .collect()
}

/// Other rates, radios, TNCs and weather.
pub fn others() -> Vec<Case> {
    let slow_radios = |settings: &mut Settings| settings.tx_delay = seconds(1);
    let short_queue = |settings: &mut Settings| settings.queue_depth = 3;
    let fades = |settings: &mut Settings| settings.fades = Some((seconds(30), seconds(5)));
    vec![
        case(300, 0.0, 4000, 0.77),
        case(300, 0.1, 4000, 0.77),
        case(2400, 0.1, 20_000, 0.84),
        case(4800, 0.1, 30_000, 0.84),
        case(19_200, 0.0, 100_000, 0.79),
        case(19_200, 0.1, 100_000, 0.79),
        case(9600, 0.1, 300_000, 0.88).but("six blocks", |_| {}),
        case(1200, 0.1, 12_000, 0.79).but("1 s TX delay", slow_radios),
        case(9600, 0.1, 50_000, 0.77).but("1 s TX delay", slow_radios),
        case(1200, 0.1, 12_000, 0.79).but("a queue of 3 frames", short_queue),
        case(9600, 0.1, 50_000, 0.73).but("a queue of 3 frames", short_queue),
        case(9600, 0.0, 50_000, 0.7)
            .but("a queue of 2 frames", |settings| settings.queue_depth = 2),
        case(9600, 0.0, 50_000, 0.7)
            .but("a queue of 16 frames", |settings| settings.queue_depth = 16),
        case(1200, 0.0, 12_000, 0.62).but("5 s fades every 30 s", fades),
        case(9600, 0.0, 50_000, 0.62).but("5 s fades every 30 s", fades),
    ]
}

/// Radios that stay deaf after sending, and modems that are slow or have frames of a fixed time or length.
pub fn odd_modems() -> Vec<Case> {
    let deaf = |millis, floor| {
        let hang = Duration::from_millis(millis);
        case(1200, 0.0, 6000, floor)
            .but(&format!("deaf for {} s", hang.as_secs_f64()), |settings| settings.hang = hang)
    };
    vec![
        deaf(800, 0.55),
        deaf(1500, 0.49),
        case(980, 0.0, 6000, 0.29).but("4.5 s for any frame of up to 490 bytes", |settings| {
            (settings.frame_time, settings.paclen) = (Some(Duration::from_millis(4500)), 490)
        }),
        case(316, 0.0, 3000, 0.5)
            .but("frames cut at 123 bytes", |settings| settings.truncate = Some(123)),
        case(110, 0.0, 1500, 0.57),
    ]
}

/// Equipment that operators report, each with the default flags.
pub fn awkward() -> Vec<Case> {
    let at_1200 = |floor| case(1200, 0.0, 12_000, floor);
    vec![
        at_1200(0.7)
            .but("frames handed over every 4 s", |settings| settings.clump = Some(seconds(4))),
        at_1200(0.8).but("frames cut at 255 bytes", |settings| settings.truncate = Some(255)),
        case(9600, 0.0, 50_000, 0.72)
            .but("2% damaged on the cables", |settings| settings.serial_damage = 0.02),
        at_1200(0.33).through_digipeater(4),
        at_1200(0.43).but("one frame in a key-up", |settings| settings.keyup_frames = Some(1)),
        at_1200(0.7)
            .but("a time-out timer of 15 s", |settings| settings.timeout_timer = Some(seconds(15))),
    ]
}
