//! Files that change after their batch has listed them.

use super::*;

/// Sends a folder, and calls `change` with its file `b` once the manifest has been answered. Returns the files that
/// have failed, and what has arrived as `b`.
async fn send_while(change: impl FnOnce(&Path)) -> (Vec<String>, Option<Vec<u8>>) {
    let [inbox, outbox] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let pair = saving_in(inbox.path(), |options| options.replace = true).await;
    let mut files = texts([("d/b", "as listed"), ("d/c", "the last")]);
    files.insert("d/a".into(), random_bytes(40_000, 1));
    fill(outbox.path(), &files);
    let mut sending = send_all(&pair, outbox.path());
    sending.progress().wait_for(|progress| progress.done > 0).await.unwrap();
    change(&outbox.path().join("d/b"));
    let is_delivered = sending.finished().await.is_ok();
    let failed = sending.finished_files().into_iter().filter(|file| file.result.is_err());
    let failed: Vec<_> = failed.map(|file| file.name).collect();
    let mut arrived = tree(inbox.path());
    let changed = arrived.remove("d/b");
    files.remove("d/b");
    assert!(arrived == files && is_delivered == failed.is_empty());
    (failed, changed)
}

#[tokio::test(start_paused = true)]
async fn a_file_that_grows_or_shrinks_arrives_as_it_has_become() {
    for len in [0, 3, 500_000, 1_200_000] {
        let content = vec![b'x'; len];
        let (failed, arrived) = send_while(|path| fs::write(path, &content).unwrap()).await;
        assert!(failed.is_empty() && arrived == Some(content), "{len}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_has_gone_or_become_something_else_fails_alone() {
    let replacements: &[fn(&Path)] = &[
        |_| {},
        |path| fs::create_dir(path).unwrap(),
        #[cfg(unix)]
        |path| nix::unistd::mkfifo(path, nix::sys::stat::Mode::S_IRWXU).unwrap(),
        #[cfg(unix)]
        |path| std::os::unix::fs::symlink(std::env::current_exe().unwrap(), path).unwrap(),
    ];
    for replace in replacements {
        let outcome = send_while(|path| {
            fs::remove_file(path).unwrap();
            replace(path);
        });
        assert_eq!(outcome.await, (vec!["d/b".to_owned()], None));
    }
}
