//! Names that clash at the receiver, and folders that are reorganised. Each check takes the disk to run on.

#![cfg_attr(not(target_os = "linux"), allow(dead_code))]

use super::*;
use kissferry::{Client, Outgoing, ServeOptions};

/// Any two of these that are alike are one name on some disk, or get one safe name.
fn clashing() -> Vec<&'static str> {
    let paths = "README readme readme_1 Readme É é e\u{301} a? a* a_ end end. end._ CON _CON 日本 中国 \
                 kissferry.toml _kissferry.toml Docs/a docs/a docs_1/a q?/a q*/a q_/a dot./a dot/a X x/a";
    paths.split(' ').collect()
}

/// Each holds its own path and `version`.
fn versions<'a>(paths: impl Iterator<Item = &'a str>, prefix: &str, version: u8) -> Files {
    let file = |path| (format!("{prefix}{path}"), format!("{prefix}{path} {version}").into_bytes());
    paths.map(file).collect()
}

fn assert_holds(inbox: &Path, expected: &[&Files]) {
    let text = |bytes: &Vec<u8>| String::from_utf8_lossy(bytes).into_owned();
    let mut found: Vec<_> = tree(inbox).values().map(text).collect();
    let mut expected: Vec<_> = expected.iter().flat_map(|files| files.values()).map(text).collect();
    found.sort();
    expected.sort();
    assert_eq!(found, expected, "{:?}", tree(inbox).keys());
}

pub async fn check_clashes_in_a_batch(disk: &Path) {
    for (replace, merge) in [(false, false), (true, false), (true, true)] {
        let inbox = tempfile::tempdir_in(disk).unwrap();
        let pair =
            saving_in(inbox.path(), |it| (it.replace, it.merge_folders) = (replace, merge)).await;
        let [first, second] = [1, 2].map(|version| {
            let mut files = versions(clashing().into_iter(), "", version);
            files.extend(versions(clashing().into_iter(), "top:/", version));
            files
        });
        assert_eq!([deliver(&pair, &first).await, deliver(&pair, &first).await], [first.len(), 0]);
        assert_holds(inbox.path(), &[&first]);
        assert_eq!(
            [deliver(&pair, &second).await, deliver(&pair, &second).await],
            [first.len(), 0]
        );
        assert_holds(inbox.path(), &[&second, &first][..if replace { 1 } else { 2 }]);
    }
}

pub async fn check_clashes_one_by_one(disk: &Path) {
    let loose = || clashing().into_iter().filter(|path| !path.contains('/'));
    let [inbox, served, fetched] = [(); 3].map(|()| tempfile::tempdir_in(disk).unwrap());
    let source = tempfile::tempdir().unwrap();
    let pair = saving_in(inbox.path(), |options| options.replace = true).await;
    let mut clients = Vec::new();
    for (callsign, directory) in [("K1PUT", served.path()), ("K1GET", source.path())] {
        let mut options = ServeOptions::shared(directory);
        (options.writers, options.replace) = ("K1ABC-*".parse().unwrap(), true);
        let server = station(&pair.channel.add_tnc(), callsign).await;
        server.serve(options).await.unwrap();
        let own = station(&pair.channel.add_tnc(), &format!("K1ABC-{}", clients.len() + 1)).await;
        clients.push(Client::new(own, call(callsign), SendOptions::default()));
    }
    let mut saving = ReceiveOptions::new(fetched.path());
    saving.replace = true;
    for (version, is_held) in [(1, false), (1, true), (2, false)] {
        let files = versions(loose(), "", version);
        let mut uploads = files.clone();
        uploads.retain(|name, _| !name.contains(['?', '*']) && name != "kissferry.toml");
        fill(source.path(), &files);
        for (name, content) in &files {
            let receipt = pair.send(name, content, &SendOptions::default()).await.unwrap();
            assert_eq!(was_held(&receipt), is_held, "{name}");
            clients[1].get(name, &saving).await.unwrap().finished().await.unwrap();
        }
        for (name, content) in &uploads {
            let file = Outgoing::bytes(name, &**content);
            clients[0].put(file).await.unwrap().finished().await.unwrap();
        }
        assert_holds(inbox.path(), &[&files]);
        assert_holds(fetched.path(), &[&files]);
        assert_holds(served.path(), &[&uploads]);
    }
}

pub async fn check_reorganising(disk: &Path) {
    let before = "was_file was_folder/a deep/er/a Case Folder/a moved".split(' ');
    let after = "was_file/a was_file_1 was_folder deep/er case folder/a elsewhere/moved".split(' ');
    for (replace, merge) in [(false, false), (true, false), (false, true), (true, true)] {
        let inbox = tempfile::tempdir_in(disk).unwrap();
        let pair =
            saving_in(inbox.path(), |it| (it.replace, it.merge_folders) = (replace, merge)).await;
        let old = versions(before.clone(), "d/", 1);
        let [new, edited] = [2, 3].map(|version| versions(after.clone(), "d/", version));
        deliver(&pair, &old).await;
        assert_eq!([deliver(&pair, &new).await, deliver(&pair, &new).await], [new.len(), 0]);
        assert_holds(inbox.path(), &[&old, &new]);
        assert_eq!([deliver(&pair, &edited).await, deliver(&pair, &edited).await], [new.len(), 0]);
        assert_holds(inbox.path(), &[&old, &edited, &new][..if replace { 2 } else { 3 }]);
        assert_eq!(deliver(&pair, &old).await, 0);
    }
}

// The sender's own disk must be able to hold all these names.
#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn files_whose_names_clash_are_all_kept_and_found_again() {
    check_clashes_in_a_batch(&std::env::temp_dir()).await;
    check_clashes_one_by_one(&std::env::temp_dir()).await;
}

#[tokio::test(start_paused = true)]
async fn a_reorganised_folder_arrives_whole_and_is_then_held() {
    check_reorganising(&std::env::temp_dir()).await;
}

#[tokio::test(start_paused = true)]
async fn three_files_of_one_name_are_held_when_they_are_sent_again() {
    let [inbox, outbox] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let pair = saving_in(inbox.path(), |_| {}).await;
    let files = texts([("a/f", "1"), ("b/f", "2"), ("c/f", "3")]);
    fill(outbox.path(), &files);
    for _ in 0..3 {
        let batch = batch_of(outbox.path(), files.keys());
        let mut sending = pair.sender.send_batch(call(RECEIVER), batch, &SendOptions::default());
        sending.finished().await.unwrap();
        assert_holds(inbox.path(), &[&files]);
    }
}
