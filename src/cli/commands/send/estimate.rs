//! Telling the operator how long a transfer will be on the air, before it is.

use crate::{
    Batch, Protocol, SendOptions,
    cli::shell::{console::print, exit::Reported},
    codec::text::{clock, size},
    protocol::terms::byte_time_at,
    store::batch::estimate::{self, Packed, Trial},
};
use std::{io, time::Duration};
use tracing::{error, info};

/// What is assumed unless `--bitrate` is given.
const USUAL_BITRATE: u32 = 1200;
/// The bytes on the air for each byte of data, with addresses and headers, in each protocol.
const FAST_FRAMING: f64 = 1.09;
const CLASSIC_FRAMING: f64 = 1.14;
/// From the end of one burst to the start of the next, with the answer between them.
const TURN: Duration = Duration::from_millis(1900);
/// The turns of a transfer beside those between its bursts: its opening, and a short first burst.
const FIXED_TURNS: f64 = 2.5;
/// The data in the longest classic burst.
const CLASSIC_BURST: f64 = 2270.0;
/// A photo that takes longer is worth making smaller.
const LONG_FOR_A_PHOTO: Duration = Duration::from_secs(600);
/// What is suggested for it: a picture that is good on a screen, and takes some minutes.
const SUGGESTED_SIZE: &str = "30k";

/// What the air time depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Channel {
    bitrate: u32,
    hops: u32,
    max_keyup: Duration,
    compress: bool,
    classic: bool,
    /// How many times its length a broadcast sends.
    redundancy: Option<f64>,
}

impl Channel {
    pub fn new(bitrate: Option<u32>, options: &SendOptions) -> Self {
        Self {
            bitrate: bitrate.unwrap_or(USUAL_BITRATE),
            hops: 1 + options.via.len() as u32,
            max_keyup: options.max_keyup,
            compress: options.compress,
            classic: options.usable_protocol() == Ok(Protocol::Classic),
            redundancy: options.broadcast.map(|broadcast| broadcast.redundancy),
        }
    }

    /// The time for `packed` bytes and the turns between their bursts, on a channel that loses nothing.
    fn data_time(&self, packed: u64) -> Duration {
        let framing = if self.classic { CLASSIC_FRAMING } else { FAST_FRAMING };
        let keyed = byte_time_at(self.bitrate)
            .mul_f64(packed as f64 * framing * self.redundancy.unwrap_or(1.0));
        let bursts = keyed.div_duration_f64(self.max_keyup).max(if self.classic {
            packed as f64 / CLASSIC_BURST
        } else {
            0.0
        });
        (keyed + TURN.mul_f64(bursts)) * self.hops
    }

    fn summary(&self, packed: u64) -> String {
        let time = self.data_time(packed) + TURN.mul_f64(FIXED_TURNS) * self.hops;
        format!("{} packed, about {} at {} bit/s", size(packed), clock(time), self.bitrate)
    }

    fn trial(&self) -> Trial {
        Trial::new(self.compress, !self.classic && self.redundancy.is_none())
    }
}

/// Logs a quick estimate. This blocks.
pub(super) fn announce(batch: &Batch, channel: Channel) {
    let packed = if channel.compress {
        estimate::quick(batch).unwrap_or(batch.size())
    } else {
        batch.size()
    };
    if packed > 0 {
        info!("expecting up to {}", channel.summary(packed));
    }
    suggest_shrinking(batch, channel);
}

fn suggest_shrinking(batch: &Batch, channel: Channel) {
    let slow = batch
        .files
        .iter()
        .filter(|file| channel.data_time(file.size) > LONG_FOR_A_PHOTO && !file.is_shrunk());
    if let Some(photo) = slow.filter(|file| file.is_photo()).max_by_key(|file| file.size) {
        let time = clock(channel.data_time(photo.size));
        info!(
            "{} alone would take up to {time}; --shrink {SUGGESTED_SIZE} sends a smaller photo",
            photo.name
        );
    }
}

/// Prints a row for each file, and then the sum. Fails if a file cannot be read.
pub(super) fn dry_run(batch: &Batch, channel: Channel) -> anyhow::Result<()> {
    let (mut trial, mut result, mut files) = (channel.trial(), Ok(()), 0);
    print_heading()?;
    for file in batch.files.iter().filter(|file| !file.is_directory()) {
        match trial.add(file) {
            Ok(packed) => files += print_row(&file.name, packed, channel).map(|()| 1)?,
            Err(cause) => {
                error!("{} would not be sent: {cause}", file.name);
                result = Err(Reported.into());
            }
        }
    }
    print_sum(files, trial, channel)?;
    suggest_shrinking(batch, channel);
    result
}

pub(super) fn dry_run_of_input(name: &str, channel: Channel) -> anyhow::Result<()> {
    let mut trial = channel.trial();
    print_heading()?;
    print_row(name, trial.add_read(name, io::stdin(), None)?, channel)?;
    Ok(print_sum(1, trial, channel)?)
}

fn print_heading() -> io::Result<()> {
    print(format_args!("{:>10}  {:>10}  {:>12}  Name", "Bytes", "Packed", "Air time"))
}

fn print_row(name: &str, Packed { size, len }: Packed, channel: Channel) -> io::Result<()> {
    print(format_args!("{size:>10}  {len:>10}  {:>12}  {name}", clock(channel.data_time(len))))
}

fn print_sum(files: usize, trial: Trial, channel: Channel) -> io::Result<()> {
    let (what, them) = if files == 1 {
        ("1 file".to_owned(), "it")
    } else {
        (format!("{files} files together"), "them")
    };
    print(format_args!(
        "{what}: {}, for a station that has nothing of {them}.",
        channel.summary(trial.finish()?)
    ))?;
    print("Nothing was transmitted.")
}
