//! The same checks on real file systems, each in an image that is mounted through FUSE.

use super::*;
use kissferry::{Client, ServeOptions};
use std::{fs, os::unix::fs::MetadataExt, path::PathBuf, process::Command};
use tempfile::TempDir;

const IMAGE_LEN: u64 = 64 * 1024 * 1024;

struct Mounted(TempDir);

fn as_root(program: &str) -> Command {
    if fs::metadata("/proc/self").unwrap().uid() == 0 {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg(program);
    sudo
}

fn run(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {output:?}");
}

impl Mounted {
    fn new(mkfs: &[&str], kind: &str, options: &str) -> Self {
        let mounted = Self(tempfile::tempdir().unwrap());
        let image = mounted.0.path().join("image");
        fs::File::create(&image).unwrap().set_len(IMAGE_LEN).unwrap();
        fs::create_dir(mounted.path()).unwrap();
        run(as_root(mkfs[0]).args(&mkfs[1..]).arg(&image));
        run(as_root("mount").args(["-t", kind, "-o", options]).arg(image).arg(mounted.path()));
        mounted
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("disk")
    }

    async fn check(self) {
        names::check_clashes_in_a_batch(&self.path()).await;
        names::check_clashes_one_by_one(&self.path()).await;
        names::check_reorganising(&self.path()).await;
        check_listing(&self.path()).await;
        reports::check_reports(&self.path()).await;
        versions::check_backups(&self.path()).await;
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // It is not mounted if the test has failed to mount it.
        let _ = as_root("umount").arg("--lazy").arg(self.path()).output();
    }
}

async fn check_listing(disk: &Path) {
    let served = tempfile::tempdir_in(disk).unwrap();
    let files: Files = (0..300).map(|number| (format!("report-{number}"), Vec::new())).collect();
    fill(served.path(), &files);
    let pair = Pair::new(lossy(9600, 0.0, 1)).await;
    pair.receiver.serve(ServeOptions::shared(served.path())).await.unwrap();
    let client = Client::new(pair.sender.clone(), call(RECEIVER), SendOptions::default());
    assert_eq!(client.list().await.unwrap().len(), files.len());
}

/// It folds case, refuses `?` as "not found", and has neither hard links nor extended attributes.
#[tokio::test(start_paused = true)]
#[ignore = "needs exfat-fuse, exfatprogs, and root to mount an image"]
async fn exfat_keeps_every_file() {
    Mounted::new(&["mkfs.exfat"], "exfat-fuse", "loop,umask=0").check().await;
}

/// Mounted so, it refuses what Windows does, folds case, and lists every name in lower case.
#[tokio::test(start_paused = true)]
#[ignore = "needs ntfs-3g, and root to mount an image"]
async fn ntfs_keeps_every_file() {
    let options = "loop,ignore_case,windows_names";
    Mounted::new(&["mkntfs", "--force", "--quick"], "lowntfs-3g", options).check().await;
}
