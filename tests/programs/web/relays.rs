//! `send --through`, with a station as the relay.

use super::station::{at_the_far_end, command, start};
use crate::support::*;
use serde_json::json;
use std::fs;

#[test]
fn send_says_left_and_only_with_wait_says_delivered() {
    let site = Site::default();
    let (_relay, api) = start(&site, &mut command(&site, "--relay-callsigns=W1AW"));
    fs::write(site.remote.join("a.txt"), "text").unwrap();
    let send = |flags: &str| at_the_far_end(&site, &format!("send a.txt --to=K2DEF {flags}"));
    for (flags, why) in [
        ("--wait", "only with --through"),
        ("--through=N0CALL,W1AW", "W1AW is on the route twice"),
        ("--through=A,B,C,D,E", "at most 4 relays"),
        ("--through=N0CALL --protocol=classic", "needs the fast protocol"),
        ("--through=N0CALL --broadcast", "carries no broadcast"),
    ] {
        send(flags).run().expect(2).says(why);
    }
    command(&site, "--relay-approval").run().expect(2).says("--relay-callsigns");

    let waiting = send("--through=N0CALL --wait").start();
    waiting.wait_for("left with N0CALL for K2DEF, and not delivered yet: a.txt");
    let entry = &api.get("/api/v1/outbox").json()[0];
    assert_eq!((&entry["carried_for"], &entry["to"]), (&json!("W1AW"), &json!("K2DEF")));
    let path = format!("/api/v1/outbox/{}", entry["id"]);
    assert_eq!(api.get(&format!("{path}/files")).json(), json!([{ "name": "a.txt", "size": 4 }]));
    assert_eq!(api.get(&format!("{path}/files/0")).body, "text");
    assert_eq!(api.ask(&format!("DELETE {path}"), &[], b"").status, 204);
    waiting.wait().expect(1).says("its operator has deleted it");

    send("--through=N0CALL").run().expect(0);
    let earlier =
        api.get("/api/v1/outbox").json().as_array().unwrap().last().unwrap()["id"].clone();
    assert_eq!(api.ask(&format!("DELETE /api/v1/outbox/{earlier}"), &[], b"").status, 204);

    let (tnc, home) = (site.hub.tnc(), Directory::default());
    let far = kissferry(&format!("receive --my-callsign=K2DEF --port={}", tnc.port()))
        .current_dir(&*home)
        .start();
    tnc.wait_for_connections(1);
    // The receipt of an earlier run comes first, and must not hold up this one's.
    let exit = send("--through=N0CALL --wait").run();
    exit.expect(0).says("delivered to K2DEF: a.txt").says("earlier has failed");
    far.wait_for("received a.txt from W1AW through N0CALL");
    assert_eq!(fs::read(home.join("a.txt")).unwrap(), b"text");

    send("--through=N0CALL").run().expect(0).says("not delivered yet");
    wait_until("an empty outbox, since no receipt is due", || {
        api.get("/api/v1/outbox").json() == json!([])
    });
}
