//! Folders, wildcards and CD.

use crate::support::*;
use std::fs;

fn write_tree(directory: &Directory, root: &str) {
    fs::create_dir_all(directory.join(root).join("docs/old")).unwrap();
    for name in ["a.txt", "B.TXT", "c.bin", "docs/d.txt", "docs/old/e.txt"] {
        directory.write(&format!("{root}/{name}"), name);
    }
}

#[test]
fn a_folder_is_sent_and_each_file_is_reported_at_both_ends() {
    let bench = Bench::default();
    write_tree(&bench.outbox, "tree");
    let receiver = bench.listen("");
    bench
        .sender("tree")
        .run()
        .expect(0)
        .says("sent tree/docs/old/e.txt to W1AW: 14 B")
        .says("finished 5 files");
    receiver.wait_for("received tree/docs/old/e.txt from N0CALL");
    bench.inbox.expect("tree/docs/old/e.txt", "docs/old/e.txt");
    bench.sender("tree").run().expect(0).says("0 B of 39 B was new");
}

#[test]
fn directories_and_wildcards_cross_both_ways_with_any_server() {
    for protocol in ["auto", "classic"] {
        let site = Site::default();
        write_tree(&site.local, ".");
        let _server = site.serve_all(&format!("--protocol={protocol}"));
        let script = "MKD up\nCD up\nPUT docs\nPUT *.txt\nGET DOCS\nCD docs/old\nGET ../../?.txt\nCD /\nLIST up/*.txt";
        let exit = site.client("--save-directory=back").input(script).run();
        assert_eq!(exit.expect(0).listed(), ["up/a.txt", "up/B.TXT"]);
        assert_eq!(exit.log.contains("one by one"), protocol == "classic");
        site.remote.expect("files/up/docs/old/e.txt", "docs/old/e.txt");
        site.local.expect(
            &format!("back/{}/old/e.txt", if protocol == "auto" { "DOCS" } else { "docs" }),
            "docs/old/e.txt",
        );
        site.local.expect("back/B.TXT", "B.TXT");
        assert!(!site.remote.join("files/up/c.bin").exists());
        for (command, cause) in [
            ("GET *.jpg", "GET *.jpg failed"),
            ("PUT *.jpg", "no file here matches"),
            ("CD up/a.txt", "that is a file"),
            ("CD absent", "CANNOT FIND"),
        ] {
            site.run(command).expect(1).says(cause);
        }
    }
}

#[test]
fn a_batch_gets_no_more_from_a_server_than_single_commands_would() {
    let site = Site::default();
    write_tree(&site.local, ".");
    let lists = "--put-callsigns=N0CALL --get-callsigns=K1ABC";
    let server = site.serve(&format!("--serve-directory=files --save-directory=files {lists}"));
    site.run("PUT docs").expect(1).says("DIRECTORY NOT FOUND");
    site.run("PUT *.txt").expect(0);
    site.run("GET *.txt").expect(1).says("CALLSIGN NOT ALLOWED");
    site.run_as("K1ABC", "PUT *.txt").expect(1).says("CALLSIGN NOT ALLOWED");
    assert!(!site.remote.join("files/docs").exists());
    drop(server);

    let _server = site.serve("--per-callsign=homes --quota=1000");
    ["x1", "x2", "x3"].iter().for_each(|name| site.local.write(name, [0; 400]));
    site.run("PUT x?")
        .expect(1)
        .says("x3 to W1AW-1 failed: the other station says: QUOTA EXCEEDED");
    assert!(
        site.remote.join("homes/N0CALL/x2").exists()
            && !site.remote.join("homes/N0CALL/x3").exists()
    );
}

#[test]
fn the_watcher_follows_subdirectories_or_says_that_it_does_not() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    fs::create_dir(bench.outbox.join("before")).unwrap();
    bench.sender("--file-directory=.").start().wait_for("skipping the subdirectory");
    let watcher = bench.sender("--file-directory=. --file-directory-recursive").start();
    watcher.wait_for("watching");
    bench.outbox.write("before/f", "f");
    write_tree(&bench.outbox, "new");
    bench.inbox.wait_for("before/f", "f");
    bench.inbox.wait_for("new/docs/old/e.txt", "docs/old/e.txt");
}

#[test]
fn get_plants_nothing_in_a_directory_that_was_there() {
    for protocol in ["auto", "classic"] {
        let site = Site::default();
        write_tree(&site.remote, "files");
        fs::create_dir(site.local.join("docs")).unwrap();
        let _server = site.serve_all(&format!("--protocol={protocol}"));
        site.run("GET docs").expect(0);
        site.local.expect("docs_1/old/e.txt", "docs/old/e.txt");
        assert_eq!(site.local.join("docs").read_dir().unwrap().count(), 0);
        site.client("--merge-folders").input("GET docs").run().expect(0);
        site.local.expect("docs/d.txt", "docs/d.txt");
    }
}

#[cfg(unix)]
#[test]
fn get_fails_if_the_server_cannot_read_one_of_the_files() {
    let site = Site::default();
    write_tree(&site.remote, "files");
    set_mode(&site.remote.join("files/docs/d.txt"), 0);
    let _server =
        site.open(&mut unprivileged(&site.server("--serve-directory=files"), &site.remote));
    site.run("GET docs").expect(1).says("docs/d.txt from W1AW-1 failed: its sender cannot read it");
    site.local.expect("docs/old/e.txt", "docs/old/e.txt");
}

#[test]
fn a_script_stops_at_a_directory_that_is_not_there() {
    let site = Site::default();
    write_tree(&site.remote, "files");
    let _server = site.serve_all("");
    site.run("CD absent\nDEL a.txt").expect(1).says("DEL a.txt was not run");
    site.remote.expect("files/a.txt", "a.txt");
}

#[cfg(unix)]
#[test]
fn a_name_that_is_changed_for_the_air_takes_no_other_files() {
    let directory = Directory::default();
    fs::create_dir(directory.join("d")).unwrap();
    ["d/a\\b", "d/a_b", "d/a|b"].iter().for_each(|name| directory.write(name, name));
    let exit = kissferry("send --dry-run d").current_dir(&*directory).run();
    let printed = String::from_utf8_lossy(&exit.expect(0).stdout).into_owned();
    let names: Vec<_> = printed.split_whitespace().filter(|word| word.starts_with("d/")).collect();
    assert_eq!(names, ["d/a_b_1", "d/a_b", "d/a_b_2"]);
}

#[test]
fn a_server_holds_what_another_station_has_put_and_takes_files_into_any_directory_that_it_lists() {
    let site = Site::default();
    write_tree(&site.local, ".");
    fs::create_dir_all(site.remote.join("files")).unwrap();
    site.remote.write("files/docs", "a file in the way");

    let _server = site.serve_all("");
    site.run("PUT docs").expect(0);
    site.run_as("K1ABC", "PUT docs").expect(0);
    fs::rename(site.local.join("docs"), site.local.join("docs_1")).unwrap();
    site.local.write("docs_1/new.txt", "new");
    site.run("PUT docs_1").expect(0);
    site.remote.expect("files/docs_1/new.txt", "new");
    assert_eq!(site.remote.join("files/docs_1").read_dir().unwrap().count(), 3);
}
