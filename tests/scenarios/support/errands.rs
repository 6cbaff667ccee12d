//! An operator's everyday jobs, for the benchmark and for the test that guards it.

use crate::air::*;
use kissferry::{Batch, Client, Outgoing, ReceiveOptions, SendOptions, ServeOptions, sim::Channel};
use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};
use tokio::time::Instant;

pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    /// Five rows of a table of 1000 are changed, added or removed.
    Edit,
    /// A log of 1000 lines has grown by 20.
    Append,
    /// Forty short forms of one kind.
    Forms,
    /// The same forty, of which the other station lacks two.
    Again,
    /// A client that has just started fetches one form.
    Get,
}

/// Each with the most seconds that it may take at 1200 bit/s on a clean channel.
pub const ERRANDS: [(Errand, u64); 5] = [
    (Errand::Edit, 20),
    (Errand::Append, 14),
    (Errand::Forms, 35),
    (Errand::Again, 15),
    (Errand::Get, 9),
];

fn callsign(random: &mut fastrand::Rng) -> String {
    let prefix = random.choice(['K', 'N', 'W']).unwrap();
    format!(
        "{prefix}{}{}{}{}",
        random.u8(..10),
        random.uppercase(),
        random.uppercase(),
        random.uppercase()
    )
}

/// A row of a roster, of about 38 bytes.
pub fn row(random: &mut fastrand::Rng) -> String {
    let (call, place) =
        (callsign(random), random.choice(["shelter", "mobile", "home", "hospital"]).unwrap());
    let (north, east) = (40.0 + 3.0 * random.f64(), -74.0 + 3.0 * random.f64());
    format!("{call},{north:.4},{east:.4},{place},{:06}\r\n", random.u32(..1_000_000))
}

fn prose(random: &mut fastrand::Rng, count: usize) -> String {
    let words: Vec<_> = include_str!("../../../LICENSE-APACHE").split_whitespace().collect();
    words[random.usize(..words.len() - count)..][..count].join(" ")
}

fn form(random: &mut fastrand::Rng) -> Vec<u8> {
    let fields = [
        ("incident", "Exercise".to_owned()),
        ("to", callsign(random)),
        ("from", callsign(random)),
        ("subject", prose(random, 4)),
        ("time", format!("{:02}:{:02}", random.u8(..24), random.u8(..60))),
        ("message", prose(random, 25)),
    ];
    let body = fields.map(|(name, value)| format!("    <{name}>{value}</{name}>\n")).concat();
    format!("<?xml version=\"1.0\"?>\n<general_message>\n{body}</general_message>\n").into()
}

/// Writes the files, with any directories that they need.
pub fn fill(directory: &Path, files: &Files) {
    for (name, content) in files {
        fs::create_dir_all(directory.join(name).parent().unwrap()).unwrap();
        fs::write(directory.join(name), content).unwrap();
    }
}

/// A batch of these paths within `directory`.
pub fn batch_of(directory: &Path, names: impl IntoIterator<Item = impl AsRef<Path>>) -> Batch {
    let mut batch = Batch::new();
    names.into_iter().for_each(|name| batch.add(directory.join(name)));
    batch
}

/// Counts the bytes of every frame from now on.
pub fn count_bytes(channel: &Channel) -> impl Fn() -> usize + use<> {
    let count = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&count);
    channel.set_filter(move |frame| {
        counter.fetch_add(frame.len(), Ordering::Relaxed);
        true
    });
    move || count.swap(0, Ordering::Relaxed)
}

impl Errand {
    /// What the other station must end up with, and what it has already.
    fn files(self, random: &mut fastrand::Rng) -> (Files, Files) {
        let old: Vec<_> = (0..1000).map(|_| row(random)).collect();
        let (mut new, table) =
            (old.clone(), |rows: &[String]| only("table.csv", rows.concat().as_bytes()));
        let forms: Files =
            (0..40).map(|number| (format!("message-{number:02}.xml"), form(random))).collect();
        match self {
            Self::Edit => {
                for (removed, added) in [(1, 1), (1, 1), (0, 1), (0, 1), (1, 0)] {
                    let at = random.usize(..new.len());
                    new.splice(at..at + removed, (0..added).map(|_| row(random)));
                }
                (table(&new), table(&old))
            }
            Self::Append => {
                new.extend((0..20).map(|_| row(random)));
                (table(&new), table(&old))
            }
            Self::Forms => (forms, Files::new()),
            Self::Again => {
                let lacking = random.choose_multiple(forms.keys(), 2);
                let held = forms
                    .clone()
                    .into_iter()
                    .filter(|(name, _)| !lacking.contains(&name))
                    .collect();
                (forms, held)
            }
            Self::Get => (only("bulletin.xml", &form(random)), Files::new()),
        }
    }

    /// The time until the near station knows that it is done, and the bytes of all frames.
    fn run(self, bitrate: u32, loss: f64, seed: u64) -> (Duration, usize) {
        let (wanted, held) = self.files(&mut fastrand::Rng::with_seed(seed));
        let [source, target] = [&wanted, &held].map(|files| {
            let directory = tempfile::tempdir().unwrap();
            fill(directory.path(), files);
            directory
        });
        let (source, target, first) = (source.path(), target.path(), wanted.keys().next().unwrap());
        simulate(async {
            let channel = Channel::new(lossy(bitrate, loss, seed));
            let (near, far) = (
                station(&channel.add_tnc(), SENDER).await,
                station(&channel.add_tnc(), RECEIVER).await,
            );
            match self {
                Self::Get => far.serve(ServeOptions::shared(source)).await.unwrap(),
                _ => {
                    listen(&far, target, |options| {
                        (options.replace, options.accept_batches) = (true, true)
                    })
                    .await
                }
            }
            let (bytes, began, options) =
                (count_bytes(&channel), Instant::now(), SendOptions::default());
            let mut transfer = match self {
                Self::Edit | Self::Append => {
                    near.send(far.callsign(), Outgoing::file(source.join(first)), &options)
                }
                Self::Forms | Self::Again => {
                    near.send_batch(far.callsign(), batch_of(source, wanted.keys()), &options)
                }
                Self::Get => Client::new(near, far.callsign(), options)
                    .get(first, &ReceiveOptions::new(target))
                    .await
                    .unwrap(),
            };
            transfer.finished().await.unwrap();
            assert!(files(target) == wanted);
            (began.elapsed(), bytes())
        })
    }

    /// The median time and the median bytes, over seeds 1 to `seeds`.
    pub fn median(self, bitrate: u32, loss: f64, seeds: u64) -> (Duration, usize) {
        let (mut times, mut bytes): (Vec<_>, Vec<_>) =
            (1..=seeds).map(|seed| self.run(bitrate, loss, seed)).unzip();
        times.sort();
        bytes.sort();
        (times[times.len() / 2], bytes[bytes.len() / 2])
    }
}
