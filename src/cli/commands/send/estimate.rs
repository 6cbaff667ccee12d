//! Telling the operator how long a transfer will be on the air, before it is.

use crate::{
    Batch,
    actors::files::airtime::AirTime,
    cli::shell::{console::print, exit::Reported},
    codec::text::clock,
    store::batch::estimate::{Packed, Trial},
};
use std::{io, time::Duration};
use tracing::{error, info};

/// What is assumed unless `--bitrate` is given.
pub(super) const USUAL_BITRATE: u32 = 1200;
/// A photo that takes longer is worth making smaller.
const LONG_FOR_A_PHOTO: Duration = Duration::from_secs(600);
/// What is suggested for it: a picture that is good on a screen, and takes some minutes.
const SUGGESTED_SIZE: &str = "30k";

/// Logs a quick estimate. This blocks.
pub(super) fn announce(batch: &Batch, channel: AirTime) {
    let packed = channel.quick_len(batch);
    if packed > 0 {
        info!("expecting up to {}", channel.summary(packed));
    }
    suggest_shrinking(batch, channel);
}

fn suggest_shrinking(batch: &Batch, channel: AirTime) {
    let slow = batch
        .files
        .iter()
        .filter(|file| channel.total(file.size) > LONG_FOR_A_PHOTO && !file.is_shrunk());
    let pictures = slow.filter_map(|file| Some((file, file.picture_format()?)));
    if let Some((photo, format)) = pictures.max_by_key(|(file, _)| file.size) {
        let time = clock(channel.total(photo.size));
        let first = format.unreadable().map(|why| format!("{why}; then ")).unwrap_or_default();
        info!(
            "{} alone would take up to {time}; {first}--shrink {SUGGESTED_SIZE} sends a smaller photo",
            photo.name
        );
    }
}

/// Prints a row for each file, and then the sum. Fails if a file cannot be read.
pub(super) fn dry_run(batch: &Batch, channel: AirTime) -> anyhow::Result<()> {
    let mut trial = channel.trial();
    let mut result = Ok(());
    let mut files = 0;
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

pub(super) fn dry_run_of_input(name: &str, channel: AirTime) -> anyhow::Result<()> {
    let mut trial = channel.trial();
    print_heading()?;
    print_row(name, trial.add_read(name, io::stdin(), None)?, channel)?;
    Ok(print_sum(1, trial, channel)?)
}

fn print_heading() -> io::Result<()> {
    print(format_args!("{:>10}  {:>10}  {:>12}  Name", "Bytes", "Packed", "Air time"))
}

fn print_row(name: &str, Packed { size, len }: Packed, channel: AirTime) -> io::Result<()> {
    print(format_args!("{size:>10}  {len:>10}  {:>12}  {name}", clock(channel.data_time(len))))
}

fn print_sum(files: usize, trial: Trial, channel: AirTime) -> io::Result<()> {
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
