//! `--file-directory`. A file takes two seconds to settle, so each test checks several at once.

use crate::support::*;
use std::fs;

fn watch(bench: &Bench, arguments: &str) -> Program {
    let watcher = bench.sender(arguments).arg("--file-directory").arg(&*bench.outbox).start();
    watcher.wait_for("watching");
    watcher
}

#[test]
fn new_changed_and_renamed_files_are_sent_and_no_others() {
    let (bench, elsewhere) = (Bench::default(), Directory::default());
    let _receiver = bench.listen("");
    bench.outbox.write("untouched", "old");
    bench.outbox.write("changed", "old");
    elsewhere.write("moved", "moved");
    let watcher = watch(&bench, "");

    for name in [".hidden", "notes~", "notes.swp", "#notes#", "renamed.part"] {
        bench.outbox.write(name, "renamed");
    }
    fs::create_dir(bench.outbox.join("directory")).unwrap();
    fs::read(bench.outbox.join("untouched")).unwrap();
    fs::rename(bench.outbox.join("renamed.part"), bench.outbox.join("renamed")).unwrap();
    fs::rename(elsewhere.join("moved"), bench.outbox.join("moved")).unwrap();
    bench.outbox.write("changed", "changed");
    bench.outbox.write("new", "new");

    let expected = ["changed", "moved", "new", "renamed"];
    expected.iter().for_each(|name| bench.inbox.wait_for(name, name));
    assert_eq!(bench.inbox.names(), expected);
    watcher.wait_for("sent renamed");
    assert_eq!(watcher.log().matches(" sent ").count(), expected.len(), "{}", watcher.log());
}

/// Only Linux tells whether a writer that pauses still has its file open.
#[cfg(target_os = "linux")]
#[test]
fn a_file_that_is_written_slowly_is_sent_once_and_whole() {
    use std::{io::Write, thread::sleep, time::Duration};

    let bench = Bench::default();
    let _receiver = bench.listen("");
    let watcher = watch(&bench, "");
    let mut held_open = fs::File::create(bench.outbox.join("held open")).unwrap();
    held_open.write_all(b"start, ").unwrap();
    for line in 0..5 {
        let file = fs::File::options().create(true).append(true).open(bench.outbox.join("log"));
        write!(file.unwrap(), "{line}").unwrap();
        sleep(Duration::from_millis(500));
    }
    held_open.write_all(b"end").unwrap();
    drop(held_open);
    bench.outbox.write("marker", "last");

    bench.inbox.wait_for("marker", "last");
    bench.inbox.expect("log", "01234");
    bench.inbox.expect("held open", "start, end");
    watcher.wait_for("sent marker");
    assert_eq!(watcher.log().matches(" sent ").count(), 3, "{}", watcher.log());
}

#[test]
fn the_manuals_example_sends_existing_files_and_tries_again() {
    let bench = Bench::default();
    let refusing = bench.listen("--max-file-size=1");
    bench.outbox.write("existing", "hello");
    let watcher = watch(&bench, "--file-directory-retries=3 --file-directory-existing");
    watcher.wait_for("again (1 of 3)");
    drop(refusing);
    let _receiver = bench.listen("");
    bench.inbox.wait_for("existing", "hello");
}

#[test]
fn a_missing_directory_is_named() {
    Bench::default().sender("--file-directory=absent").run().expect(1).says("cannot watch absent");
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_whose_writer_is_slow_to_start_is_not_sent_empty() {
    use std::io::Write;
    let bench = Bench::default();
    let _receiver = bench.listen("");
    let _watcher = watch(&bench, "");
    let mut report = fs::File::create(bench.outbox.join("report.tmp")).unwrap();
    fs::rename(bench.outbox.join("report.tmp"), bench.outbox.join("report")).unwrap();
    let _unrenamed = fs::File::create(bench.outbox.join("other")).unwrap();
    report.set_permissions(report.metadata().unwrap().permissions()).unwrap();
    // A link is whole at once, and settles no sooner than the report would have.
    bench.inbox.write("elsewhere", "linked");
    fs::hard_link(bench.inbox.join("elsewhere"), bench.outbox.join("marker")).unwrap();
    bench.inbox.wait_for("marker", "linked");
    assert_eq!(bench.inbox.names(), ["elsewhere", "marker"]);
    report.write_all(b"at last").unwrap();
    drop(report);
    bench.inbox.wait_for("report", "at last");
}

/// Pointing a link elsewhere raises no event, just as mounting does not.
#[cfg(unix)]
#[test]
fn files_that_raise_no_event_are_found() {
    use std::os::unix::fs::symlink;
    let (bench, before, after) = (Bench::default(), Directory::default(), Directory::default());
    let _receiver = bench.listen("");
    after.write("a", "unannounced");
    symlink(&*before, bench.outbox.join("mount")).unwrap();
    let watcher = bench.sender("--file-directory=mount").start();
    watcher.wait_for("watching");
    symlink(&*after, bench.outbox.join("next")).unwrap();
    fs::rename(bench.outbox.join("next"), bench.outbox.join("mount")).unwrap();
    bench.inbox.wait_for("a", "unannounced");
}
