//! Backups of older versions, and a folder for each sender.

use super::*;
use kissferry::{Broadcast, Outgoing, Station};

/// More than an opening, its answer and a short difference take, and far less than a plan.
const LITTLE: usize = 2000;

async fn send(station: &Station, content: &[u8], options: &SendOptions) -> Receipt {
    let file = Outgoing::bytes("plan.txt", content);
    station.send(call(RECEIVER), file, options).finished().await.unwrap()
}

/// The files that have no date in their names, and the sorted contents of those that have one.
fn current_and_dated(inbox: &Path) -> (Files, Vec<Vec<u8>>) {
    let (dated, current): (Files, Files) =
        tree(inbox).into_iter().partition(|(name, _)| name.contains("_20"));
    let mut dated = Vec::from_iter(dated.into_values());
    dated.sort();
    (current, dated)
}

pub async fn check_backups(disk: &Path) {
    for (sender_folders, names) in
        [(false, ["plan_1.txt", "plan_2.txt"]), (true, ["N0CALL/plan.txt", "K1ABC/plan.txt"])]
    {
        let inbox = tempfile::tempdir_in(disk).unwrap();
        fs::write(inbox.path().join("plan.txt"), "the operator's").unwrap();
        let pair =
            saving_in(inbox.path(), |it| (it.backup, it.sender_folders) = (true, sender_folders))
                .await;
        let other = station(&pair.channel.add_tnc(), "K1ABC").await;
        let first = random_bytes(10_000, 1);
        let second = [&first[..], b"revised"].concat();
        let usual = SendOptions::default();
        send(&pair.sender, &first, &usual).await;
        send(&other, &first, &usual).await;

        let bytes = count_bytes(&pair.channel);
        for (station, content, is_held) in [
            (&pair.sender, &second, false),
            (&pair.sender, &second, true),
            (&other, &second, false),
            (&pair.sender, &first, false),
        ] {
            assert_eq!(was_held(&send(station, content, &usual).await), is_held);
            let spent = bytes();
            assert!(
                spent < LITTLE,
                "{spent} bytes for {} from {}",
                content.len(),
                station.callsign()
            );
        }
        let mut current = texts([("plan.txt", "the operator's")]);
        current.extend([(names[0].into(), first.clone()), (names[1].into(), second.clone())]);
        let (found, dated) = current_and_dated(inbox.path());
        // One of the mounted disks lists every name in lower case.
        let folded = |files: Files| {
            Files::from_iter(files.into_iter().map(|(name, it)| (name.to_lowercase(), it)))
        };
        assert!(folded(found) == folded(current) && dated == [first.clone(), first, second]);
    }
}

#[tokio::test(start_paused = true)]
async fn each_stations_latest_keeps_its_name_and_goes_as_a_difference() {
    check_backups(&std::env::temp_dir()).await;
}

#[tokio::test(start_paused = true)]
async fn classic_transfers_and_broadcasts_make_a_backup_only_of_what_has_changed() {
    let broadcast = with(|it: &mut SendOptions| it.broadcast = Some(Broadcast::default()));
    for options in [classic(), broadcast] {
        let inbox = tempfile::tempdir().unwrap();
        let pair = saving_in(inbox.path(), |it| {
            (it.backup, it.sender_folders, it.accept_broadcast) = (true, true, true);
        })
        .await;
        for text in ["one", "two", "two"] {
            send(&pair.sender, text.as_bytes(), &options).await;
            tokio::time::sleep(seconds(60)).await;
        }
        let expected = (texts([("N0CALL/plan.txt", "two")]), vec![b"one".to_vec()]);
        assert_eq!(current_and_dated(inbox.path()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_folder_that_is_named_like_another_station_stays_in_its_senders_own() {
    for merge_folders in [false, true] {
        let inbox = tempfile::tempdir().unwrap();
        let pair = saving_in(inbox.path(), |it| {
            (it.backup, it.sender_folders, it.merge_folders) = (true, true, merge_folders);
        })
        .await;
        send(&station(&pair.channel.add_tnc(), "K1ABC").await, b"real", &SendOptions::default())
            .await;
        assert_eq!(deliver(&pair, &texts([("K1ABC/plan.txt", "one"), ("a", "a")])).await, 2);
        assert_eq!(deliver(&pair, &texts([("K1ABC/plan.txt", "two"), ("a", "a")])).await, 1);
        let current = texts([
            ("K1ABC/plan.txt", "real"),
            ("N0CALL/K1ABC/plan.txt", "two"),
            ("N0CALL/a", "a"),
        ]);
        assert_eq!(current_and_dated(inbox.path()), (current, vec![b"one".to_vec()]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_station_replaces_only_within_its_own_folder() {
    let inbox = tempfile::tempdir().unwrap();
    fs::write(inbox.path().join("a"), "the operator's").unwrap();
    let pair = saving_in(inbox.path(), |it| (it.replace, it.sender_folders) = (true, true)).await;
    for text in ["one", "two"] {
        deliver(&pair, &texts([("a", text), ("b", "b")])).await;
    }
    let expected = texts([("a", "the operator's"), ("N0CALL/a", "two"), ("N0CALL/b", "b")]);
    assert_eq!(tree(inbox.path()), expected);
}
