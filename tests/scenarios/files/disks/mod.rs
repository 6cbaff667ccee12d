//! What real disks do to names, and what operators do to files between and during transfers.

mod changing;
#[cfg(target_os = "linux")]
mod mounted;
mod names;
mod reports;
mod versions;

use super::batches::{texts, tree};
use crate::{air::*, errands::*};
use kissferry::{Receipt, ReceiveOptions, SendOptions, Transfer};
use std::{fs, path::Path};

/// Two stations, the second of which takes batches into `inbox`.
async fn saving_in(inbox: &Path, change: impl FnOnce(&mut ReceiveOptions)) -> Pair {
    let pair = Pair::new(lossy(9600, 0.0, 1)).await;
    listen(&pair.receiver, inbox, |options| {
        options.accept_batches = true;
        change(options);
    })
    .await;
    pair
}

/// Starts sending all that is in `outbox`.
fn send_all(pair: &Pair, outbox: &Path) -> Transfer {
    let mut names: Vec<_> =
        fs::read_dir(outbox).unwrap().map(|it| it.unwrap().file_name()).collect();
    names.sort();
    pair.sender.send_batch(call(RECEIVER), batch_of(outbox, names), &SendOptions::default())
}

fn was_held(receipt: &Receipt) -> bool {
    receipt.reused == receipt.size
}

/// Sends `files`, and returns how many of them the receiver did not hold.
async fn deliver(pair: &Pair, files: &Files) -> usize {
    let outbox = tempfile::tempdir().unwrap();
    fill(outbox.path(), files);
    let mut sending = send_all(pair, outbox.path());
    let (outcome, files) = (sending.finished().await, sending.finished_files());
    assert!(outcome.is_ok(), "{files:#?}");
    files.into_iter().filter(|file| !was_held(file.result.as_ref().unwrap())).count()
}
