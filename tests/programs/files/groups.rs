//! `send --to` with several stations.

use crate::support::*;
use std::fs;

/// Gives up on an absent station within a few seconds.
const IMPATIENT: &str = "--timeout-seconds=1 --timeout-retries=1";

/// A receiver with a directory of its own.
struct Member {
    _program: Program,
    inbox: Directory,
}

fn join(bench: &Bench, callsign: &str, arguments: &str) -> Member {
    let inbox = Directory::default();
    let place = format!("--my-callsign={callsign} --save-directory={}", inbox.display());
    Member { _program: bench.listen(&format!("{place} {arguments}")), inbox }
}

fn last_lines(exit: &Exit, count: usize) -> Vec<&str> {
    let lines: Vec<_> = exit.log.lines().collect();
    lines[lines.len() - count..].to_vec()
}

#[test]
fn a_folder_reaches_every_station_and_each_gets_a_last_line() {
    let bench = Bench::default();
    let members = ["K1ABC", "K2DEF"].map(|callsign| join(&bench, callsign, ""));
    fs::create_dir(bench.outbox.join("forms")).unwrap();
    bench.outbox.write("forms/a", "one");
    bench.outbox.write("forms/b", "two");
    let exit = bench.sender("--to=k2def,K1ABC --priority=urgent forms").run();
    exit.expect(0).says("sent forms/a to K1ABC").says("sent forms/b to K2DEF");
    let last = last_lines(&exit, 2);
    assert!(
        last[0].ends_with("K2DEF: delivered") && last[1].ends_with("K1ABC: delivered"),
        "{last:?}"
    );
    for Member { inbox, .. } in &members {
        inbox.expect("forms/a", "one");
        inbox.expect("forms/b", "two");
    }
}

#[test]
fn an_absent_or_refusing_station_fails_the_run_but_not_the_others() {
    let bench = Bench::default();
    let present = join(&bench, "K1ABC", "");
    let _refusing = join(&bench, "K3GHI", "--max-file-size=1");
    bench.outbox.write("plan", "text");
    let exit = bench.sender(&format!("--to=K1ABC,K2DEF,K3GHI {IMPATIENT} plan")).run();
    let expected = [
        "K1ABC: delivered",
        "K2DEF: not delivered: no answer",
        "K3GHI: not delivered: the other station says",
    ];
    for (line, expected) in last_lines(exit.expect(1), 3).into_iter().zip(expected) {
        assert!(line.contains(expected), "{}", exit.log);
    }
    present.inbox.expect("plan", "text");
}

#[cfg(unix)]
#[test]
fn an_interrupted_run_says_who_has_the_file() {
    let bench = Bench::default();
    let _present = join(&bench, "K1ABC", "");
    bench.outbox.write("plan", "text");
    let sender = bench.sender("--to=K1ABC,K2DEF plan").start();
    sender.wait_for("sent plan to K1ABC");
    sender.interrupt().expect(130).says("K1ABC: delivered").says("K2DEF: not delivered");
}

#[test]
fn standard_input_reaches_every_station_whole() {
    let bench = Bench::default();
    let members =
        ["K1ABC", "K2DEF"].map(|callsign| join(&bench, callsign, "--fileid=AB --one-file"));
    bench
        .sender("--to=K1ABC,K2DEF --fileid=AB --stdin --file-name=logs/now")
        .input("text")
        .run()
        .expect(0);
    members.iter().for_each(|member| member.inbox.expect("now", "text"));
}

#[cfg(unix)]
#[test]
fn a_pipe_reaches_every_station_whole() {
    use std::io::Write;
    let bench = Bench::default();
    let members = ["K1ABC", "K2DEF"].map(|callsign| join(&bench, callsign, ""));
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(b"text").unwrap();
    drop(writer);
    bench.sender("--to=K1ABC,K2DEF /dev/stdin").stdin(reader).run().expect(0);
    members.iter().for_each(|member| member.inbox.expect("stdin", "text"));
}

#[test]
fn the_list_may_come_from_a_variable_or_the_file_and_a_later_flag_replaces_it() {
    let bench = Bench::default();
    bench.outbox.write("plan", "text");
    bench.outbox.write("net.toml", "[send]\nto = ['K1ABC', 'K2DEF', 'K3GHI']");
    let dry_run = |arguments: &str| {
        let mut sender = kissferry(&format!("send plan --dry-run {arguments}"));
        sender.current_dir(&*bench.outbox);
        sender
    };
    dry_run("--config=net.toml").run().expect(0).says("the 3 stations");
    dry_run("")
        .env("KISSFERRY_RECEIVER_CALLSIGN", "K1ABC, K2DEF")
        .run()
        .expect(0)
        .says("the 2 stations");
    dry_run("--to=W1AW --to=K1ABC,K2DEF")
        .run()
        .expect(0)
        .says("the 2 stations")
        .says("only the last counts");
}

#[test]
fn a_wrong_list_or_priority_is_refused_before_the_tnc_is_opened() {
    let bench = Bench::default();
    let crowd: Vec<_> =
        (0..=kissferry::Station::MAX_GROUP).map(|number| format!("K{number}")).collect();
    for (arguments, why) in [
        ("--to=K1ABC,K2DEF,k1abc-0", "K1ABC is named twice"),
        ("--to=K1ABC,N0CALL", "N0CALL is this station"),
        ("--to=K1ABC,,K2DEF", "a callsign is missing"),
        ("--to=K1ABC,", "a callsign is missing"),
        (&format!("--to={}", crowd.join(",")), "a group has at most"),
        ("--to=K1ABC,K2DEF --broadcast", "one label and not a list"),
        ("--priority=soon", "urgent, ordinary, bulk"),
        ("--priority=bulk --broadcast", "--priority does not go with"),
        ("--priority=urgent --base64", "--priority does not go with"),
    ] {
        bench.sender(arguments).arg("plan").run().expect(2).says(why);
    }
    assert_eq!(bench.near.connections(), 0);
}

#[test]
fn the_watcher_tries_again_only_the_stations_and_files_that_failed() {
    let bench = Bench::default();
    let _content = join(&bench, "K1ABC", "");
    let choosy = join(&bench, "K2DEF", "--max-file-size=5");
    bench.outbox.write("large", "over the limit");
    bench.outbox.write("small", "text");
    let watching = "--file-directory=. --file-directory-existing --file-directory-retries=9";
    let watcher = bench.sender(&format!("--to=K1ABC,K2DEF {watching}")).start();
    watcher.wait_for("trying large again (1 of 9)");
    choosy.inbox.expect("small", "text");
    drop(choosy);
    let willing = join(&bench, "K2DEF", "");
    watcher.wait_for("sent large to K2DEF");
    assert_eq!(willing.inbox.names(), ["large"]);
    assert_eq!(watcher.log().matches("sent large to K1ABC").count(), 1, "{}", watcher.log());
}

#[test]
fn the_watcher_goes_on_for_the_others_while_one_station_is_tried_again() {
    let bench = Bench::default();
    let _content = join(&bench, "K1ABC", "");
    let choosy = join(&bench, "K2DEF", "--max-file-size=5");
    bench.outbox.write("first", "over the limit");
    let watching = "--file-directory=. --file-directory-existing --file-directory-retries=999";
    let watcher = bench.sender(&format!("--to=K1ABC,K2DEF {watching}")).start();
    watcher.wait_for("trying first again");
    bench.outbox.write("second", "text");
    watcher.wait_for("sent second to K1ABC");
    assert!(choosy.inbox.names().is_empty());
    drop(choosy);
    let willing = join(&bench, "K2DEF", "");
    watcher.wait_for("sent second to K2DEF");
    assert_eq!(willing.inbox.names(), ["first", "second"]);
}

#[test]
fn a_station_that_lags_catches_up_while_another_is_still_tried_again() {
    let bench = Bench::default();
    let _content = join(&bench, "K1ABC", "");
    let [choosy, _stubborn] =
        ["K2DEF", "K3GHI"].map(|callsign| join(&bench, callsign, "--max-file-size=5"));
    bench.outbox.write("first", "over the limit");
    let watching = "--file-directory=. --file-directory-existing --file-directory-retries=999";
    let watcher = bench.sender(&format!("--to=K1ABC,K2DEF,K3GHI {watching}")).start();
    watcher.wait_for("trying first again");
    bench.outbox.write("second", "text");
    watcher.wait_for("sent second to K1ABC");
    drop(choosy);
    let willing = join(&bench, "K2DEF", "");
    watcher.wait_for("sent second to K2DEF");
    assert_eq!(willing.inbox.names(), ["first", "second"]);
}
