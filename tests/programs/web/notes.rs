//! Notes, by the command and by the API, and the log that lists them.

use super::station::{at_the_far_end, command, start};
use crate::support::*;
use serde_json::{Value, json};

#[test]
fn notes_go_both_ways_and_a_receipt_means_that_the_log_has_it() {
    let site = Site::default();
    let (station, api) = start(&site, &mut command(&site, ""));
    for (query, text, status) in [
        ("to=W1AW", &b" "[..], 400),
        ("to=W1AW", b"caf\xe9", 400),
        ("to=W1AW", &[b'a'; 4097], 413),
        ("to=W1AW&directory=/", b"text", 400),
        ("", b"text", 400),
    ] {
        assert_eq!(api.ask(&format!("POST /api/v1/notes?{query}"), &[], text).status, status);
    }
    let receiver = at_the_far_end(&site, "receive --one-file --protocol=classic").start();
    site.far.wait_for_connections(1);
    assert_eq!(api.ask("POST /api/v1/notes?to=W1AW", &[], b"Report\nplease").status, 201);
    receiver.wait_for("note from N0CALL: Report please");
    wait_until("the receipt", || api.get("/api/v1/outbox").json() == json!([]));
    drop(receiver);

    at_the_far_end(&site, "note --to=N0CALL --priority=urgent Road closed").run().expect(0);
    drop(station);
    let log = |flags: &str| {
        kissferry(&format!("log --state-directory=state {flags}")).current_dir(&*site.local).run()
    };
    let printed = |flags| String::from_utf8(log(flags).stdout).unwrap();
    let outline = |line: &str| {
        let row: Value = serde_json::from_str(line).unwrap();
        json!([row["number"], row["from"], row["priority"], row["note"]])
    };
    assert_eq!(
        Vec::from_iter(printed("--json --since=1h").lines().map(outline)),
        [
            json!([1, "N0CALL", "ordinary", "Report\nplease"]),
            json!([2, "W1AW", "urgent", "Road closed"])
        ]
    );
    assert!(printed("").ends_with("URGENT \"Road closed\"\n"));
    log("--until=2020-01-01").expect(0).says("no traffic");
    log("--since=01/02/2027").expect(2).says("write a time such as");
}
