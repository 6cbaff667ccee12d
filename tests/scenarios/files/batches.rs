//! Many files and folders in one transfer.

use super::deltas::edited;
use crate::{air::*, errands::*, meddler};
use kissferry::{Protocol, ReceiveOptions, SendOptions, Transfer, TransferError, sim::Settings};
use std::{fs, path::Path, time::UNIX_EPOCH};
use tempfile::TempDir;
use tokio::time::sleep;

/// A pair whose receiver takes batches, and the sender's files.
struct Errands {
    pair: Pair,
    outbox: TempDir,
}

impl Errands {
    async fn new(
        settings: Settings,
        files: &Files,
        change: impl FnOnce(&mut ReceiveOptions),
    ) -> Self {
        let (pair, outbox) = (Pair::new(settings).await, tempfile::tempdir().unwrap());
        fill(outbox.path(), files);
        listen(&pair.receiver, pair.inbox.path(), |options| {
            options.accept_batches = true;
            change(options);
        })
        .await;
        Self { pair, outbox }
    }

    fn send(&self, names: impl IntoIterator<Item = impl AsRef<Path>>) -> Transfer {
        self.pair.sender.send_batch(
            call(RECEIVER),
            batch_of(self.outbox.path(), names),
            &SendOptions::default(),
        )
    }

    fn received(&self) -> Files {
        tree(self.pair.inbox.path())
    }
}

/// The visible files under `directory`, by their paths.
pub fn tree(directory: &Path) -> Files {
    let mut found = files(directory);
    let entries = fs::read_dir(directory).unwrap().flatten();
    let is_hidden = |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().starts_with(b".");
    for entry in entries.filter(|entry| entry.path().is_dir() && !is_hidden(entry)) {
        let within = |(name, content)| (format!("{}/{name}", entry.file_name().display()), content);
        found.extend(tree(&entry.path()).into_iter().map(within));
    }
    found
}

pub fn texts<const N: usize>(files: [(&str, &str); N]) -> Files {
    files.into_iter().map(|(name, text)| (name.to_owned(), text.into())).collect()
}

fn random_files(count: u64, len: usize) -> Files {
    (0..count).map(|number| (format!("folder/{number:03}"), random_bytes(len, number))).collect()
}

#[tokio::test(start_paused = true)]
async fn a_folder_arrives_with_its_times_and_without_what_is_hidden() {
    let visible = texts([
        ("docs/a.txt", "a"),
        ("docs/empty", ""),
        ("docs/old/año, 1.txt", "b"),
        ("loose", "c"),
    ]);
    let errands = Errands::new(Settings::default(), &visible, |_| {}).await;
    let (outbox, inbox, time) =
        (errands.outbox.path(), errands.pair.inbox.path(), UNIX_EPOCH + seconds(1_500_000_000));
    fill(outbox, &texts([("docs/.secret", "s"), ("docs/.git/config", "g")]));
    fs::create_dir(outbox.join("docs/nothing")).unwrap();
    #[cfg(unix)]
    std::os::unix::fs::symlink("../loose", outbox.join("docs/link")).unwrap();
    fs::File::options()
        .write(true)
        .open(outbox.join("docs/a.txt"))
        .unwrap()
        .set_modified(time)
        .unwrap();

    let mut sending = errands.send(["docs", "loose"]);
    sending.finished().await.unwrap();
    assert!(sending.finished_files().iter().map(|file| &file.name).eq(visible.keys()));
    assert_eq!(errands.received(), visible);
    assert!(inbox.join("docs/nothing").is_dir() && !inbox.join("docs/.secret").exists());
    assert_eq!(fs::metadata(inbox.join("docs/a.txt")).unwrap().modified().unwrap(), time);
}

#[tokio::test(start_paused = true)]
async fn a_folder_sent_again_takes_only_its_changes_and_deletes_nothing() {
    let mut files = random_files(300, 100);
    files.insert("folder/large".into(), random_bytes(30_000, 1));
    let errands = Errands::new(lossy(9600, 0.0, 1), &files, |options| options.replace = true).await;
    errands.send(["folder"]).finished().await.unwrap();

    fs::remove_file(errands.outbox.path().join("folder/000")).unwrap();
    let mut changes = texts([("folder/001", "changed"), ("folder/new", "new")]);
    changes.insert(
        "folder/large".into(),
        edited(&files["folder/large"], 2, 20, &mut fastrand::Rng::with_seed(1)),
    );
    fill(errands.outbox.path(), &changes);
    let bytes = count_bytes(&errands.pair.channel);
    errands.send(["folder"]).finished().await.unwrap();
    files.extend(changes);
    assert!(errands.received() == files && bytes() < 6000);
}

#[tokio::test(start_paused = true)]
async fn a_folder_stays_out_of_directories_that_were_there_unless_that_is_allowed() {
    for (merge, saved) in [(false, "bin_1/sub/ls"), (true, "bin/sub/ls")] {
        let errands =
            Errands::new(Settings::default(), &texts([("bin/sub/ls", "theirs")]), |options| {
                (options.replace, options.merge_folders) = (true, merge)
            })
            .await;
        fill(errands.pair.inbox.path(), &texts([("bin/own", "ours")]));
        for _the_second_finds_the_same_folder in 0..2 {
            errands.send(["bin"]).finished().await.unwrap();
            assert_eq!(errands.received(), texts([("bin/own", "ours"), (saved, "theirs")]));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn another_stations_folder_of_the_same_name_is_kept_apart() {
    let errands = Errands::new(Settings::default(), &texts([("logs/a", "a")]), |options| {
        options.replace = true
    })
    .await;
    errands.send(["logs"]).finished().await.unwrap();
    let other = station(&errands.pair.channel.add_tnc(), "K1ABC").await;
    other
        .send_batch(
            call(RECEIVER),
            batch_of(errands.outbox.path(), ["logs"]),
            &SendOptions::default(),
        )
        .finished()
        .await
        .unwrap();
    assert_eq!(errands.received(), texts([("logs/a", "a"), ("logs_1/a", "a")]));
}

#[tokio::test(start_paused = true)]
async fn each_file_that_fails_is_named_and_the_rest_arrive() {
    let files = texts([("large", "over the limit"), ("small", "fits"), ("taken", "new")]);
    let errands =
        Errands::new(Settings::default(), &files, |options| options.max_file_size = 10).await;
    fill(errands.pair.inbox.path(), &texts([("taken", "old")]));
    let mut sending = errands.send(["absent", "large", "small", "taken"]);
    assert_eq!(
        sending.finished().await.unwrap_err().to_string(),
        "2 of 4 files were not delivered"
    );
    let outcomes: Vec<_> = sending.finished_files().into_iter().map(|file| file.result).collect();
    assert!(
        matches!(&outcomes[..], [Err(TransferError::Io(_)), Err(TransferError::Refused(reason)), Ok(_), Ok(renamed)]
        if reason.contains("limit of 10") && renamed.renamed_to.as_deref() == Some("taken_1")),
        "{outcomes:?}"
    );
    assert_eq!(
        errands.received(),
        texts([("small", "fits"), ("taken", "old"), ("taken_1", "new")])
    );
}

#[tokio::test(start_paused = true)]
async fn of_two_files_with_one_name_the_later_replaces_the_earlier() {
    let errands = Errands::new(
        Settings::default(),
        &texts([("a/f", "first"), ("b/f", "second")]),
        |options| options.replace = true,
    )
    .await;
    fill(errands.pair.inbox.path(), &texts([("f", "second")]));
    errands.send(["a/f", "b/f"]).finished().await.unwrap();
    assert_eq!(errands.received(), texts([("f", "second")]));
}

#[tokio::test(start_paused = true)]
async fn an_interrupted_batch_keeps_its_finished_files_and_resumes() {
    let files = random_files(30, 1000);
    let errands = Errands::new(Settings::default(), &files, |_| {}).await;
    let mut first = errands.send(["folder"]);
    first.progress().wait_for(|progress| progress.done > 20_000).await.unwrap();
    // By then the next burst is with the TNC, and what it brings must be kept too.
    sleep(seconds(1)).await;
    first.cancel();
    assert!(matches!(first.finished().await, Err(TransferError::Cancelled)));
    sleep(seconds(60)).await;
    assert!((14..30).contains(&errands.received().len()));
    let bytes = count_bytes(&errands.pair.channel);
    errands.send(["folder"]).finished().await.unwrap();
    assert!(errands.received() == files && bytes() < 12_000);
}

#[test]
fn whatever_the_loss_and_interruption_every_file_is_the_old_one_or_the_new() {
    for seed in 0..30 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let old: Files = (0..random.u64(1..8))
            .map(|number| (format!("d/{number}"), random_bytes(random.usize(..9000), number)))
            .collect();
        let mut new: Files = old
            .iter()
            .map(|(name, content)| (name.clone(), edited(content, random.usize(..3), 500, random)))
            .collect();
        new.insert("d/new".into(), random_bytes(random.usize(..9000), seed));
        simulate(async {
            let errands = Errands::new(lossy(1200, random.f64() * 0.3, seed), &new, |options| {
                (options.replace, options.merge_folders) = (true, true)
            })
            .await;
            fill(errands.pair.inbox.path(), &old);
            let mut first = errands.send(["d"]);
            sleep(seconds(random.u64(..120))).await;
            first.cancel();
            let (_either_way, found) = (first.finished().await, errands.received());
            assert!(
                found.iter().all(|(name, content)| *content == new[name] || *content == old[name]),
                "seed {seed}"
            );
            assert!(
                first
                    .finished_files()
                    .iter()
                    .all(|file| file.result.is_err() || found[&file.name] == new[&file.name])
            );
            sleep(seconds(60)).await;
            errands.send(["d"]).finished().await.unwrap();
            assert!(errands.received() == new, "seed {seed}");
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_station_that_takes_no_batch_gets_each_file_by_itself() {
    let files = texts([("d/a/same", "1"), ("d/b/same", "2"), ("d/unique", "3")]);
    for protocol in [Protocol::Auto, Protocol::Classic] {
        let errands = Errands::new(Settings::default(), &files, |options| {
            (options.accept_batches, options.protocol) = (protocol == Protocol::Classic, protocol)
        })
        .await;
        errands.send(["d"]).finished().await.unwrap();
        assert_eq!(
            errands.received(),
            texts([("d_a_same", "1"), ("d_b_same", "2"), ("unique", "3")])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_absent_station_is_called_for_only_the_first_file() {
    let errands =
        Errands::new(Settings::default(), &texts([("first", "1"), ("second", "2")]), |_| {}).await;
    let frames = errands.pair.record(|_| false);
    let mut sending = errands.send(["first", "second"]);
    assert!(matches!(sending.finished().await, Err(TransferError::NoAnswer(_))));
    sleep(seconds(600)).await;
    assert!(
        frames
            .lock()
            .unwrap()
            .iter()
            .all(|frame| !String::from_utf8_lossy(&frame.info).contains("second"))
    );
    assert_eq!(sending.finished_files().iter().filter(|file| file.result.is_err()).count(), 2);
}

#[tokio::test(start_paused = true)]
async fn files_whose_fingerprints_are_not_confirmed_are_asked_about_again() {
    /// The first byte of a done in version 2, and where its answer to two entries has the confirmation.
    const DONE: u8 = 0xEA;
    const CONFIRMATION: usize = 7;
    let files = texts([("docs/a", "a"), ("docs/b", "b")]);
    let errands = Errands::new(Settings::default(), &files, |_| {}).await;
    errands.send(["docs"]).finished().await.unwrap();

    let mut first_nonce = None;
    meddler::meddle(&errands.pair.channel, &errands.pair.tncs[..1], move |frame| {
        let mut info =
            frame.info.split_last_chunk::<4>().filter(|(info, _)| info[0] == DONE)?.0.to_vec();
        let nonce = [info[3], info[4]];
        *info.get_mut(CONFIRMATION).filter(|_| *first_nonce.get_or_insert(nonce) == nonce)? ^= 1;
        Some(meddler::with_check(frame, info))
    });
    let mut sending = errands.send(["docs"]);
    sending.finished().await.unwrap();
    assert!(sending.finished_files().iter().map(|file| &file.name).eq(files.keys()));
}

#[tokio::test(start_paused = true)]
async fn the_sender_is_told_of_a_folder_that_has_had_to_take_another_name() {
    let files = texts([("one/docs/a", "1"), ("two/docs/a", "2")]);
    let errands = Errands::new(Settings::default(), &files, |options| options.replace = true).await;
    fs::create_dir(errands.pair.inbox.path().join("docs")).unwrap();
    let mut sending = errands.send(["one/docs", "two/docs"]);
    sending.finished().await.unwrap();
    let names =
        sending.finished_files().into_iter().map(|file| file.result.unwrap().renamed_to.unwrap());
    assert_eq!(names.collect::<Vec<_>>(), ["docs_1/a", "docs_1_1/a"]);
}

#[tokio::test(start_paused = true)]
async fn one_file_of_a_folder_never_replaces_another() {
    let files = texts([("x/_kissferry.toml", "1"), ("x/kissferry.toml", "2")]);
    let errands = Errands::new(Settings::default(), &files, |options| options.replace = true).await;
    errands.send(["x"]).finished().await.unwrap();
    assert_eq!(
        errands.received(),
        texts([("x/_kissferry.toml", "1"), ("x/_kissferry_1.toml", "2")])
    );
}
