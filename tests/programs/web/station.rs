//! `kissferry station`, through its API.

use crate::support::*;
use serde_json::json;
use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    process::Command,
    thread,
};

/// N0CALL, which saves in `inbox` and keeps its state in `state`.
pub(super) fn command(site: &Site, arguments: &str) -> Command {
    let places = "--save-directory=inbox --state-directory=state --web-listen=127.0.0.1:0 --passthrough-port=0";
    let mut station = kissferry(&format!(
        "station --my-callsign=N0CALL --port={} {places} {arguments}",
        site.near.port()
    ));
    station.current_dir(&*site.local);
    station
}

pub(super) fn start(site: &Site, command: &mut Command) -> (Program, Http) {
    let before = site.near.connections();
    let station = command.start();
    station.wait_for("on the air as");
    site.near.wait_for_connections(before + 1);
    let api = Http::of(&station, "the page is at");
    (station, api)
}

pub(super) fn at_the_far_end(site: &Site, arguments: &str) -> Command {
    let mut program =
        kissferry(&format!("{arguments} --my-callsign=W1AW --port={}", site.far.port()));
    program.current_dir(&*site.remote);
    program
}

#[test]
fn what_a_script_has_queued_goes_out_after_a_kill() {
    let site = Site::default();
    let (station, api) = start(&site, &mut command(&site, ""));
    assert_eq!(api.ask("POST /api/v1/stop", &[], b"").status, 204);
    assert_eq!(api.ask("PUT /api/v1/send/W1AW/my%20log.txt", &[], b"text").status, 201);
    drop(station);

    let _receiver = at_the_far_end(&site, "receive").start();
    let (_station, api) = start(&site, &mut command(&site, ""));
    assert_eq!(api.get("/api/v1/outbox").json()[0]["state"], "waiting");
    assert_eq!(api.ask("POST /api/v1/ping/W1AW", &[], b"").status, 409);
    api.ask("POST /api/v1/resume", &[], b"");
    site.remote.wait_for("my log.txt", "text");
    wait_until("the record", || api.get("/api/v1/history").json()[0]["outcome"] == "delivered");
    wait_until("the outbox to empty", || api.get("/api/v1/outbox").body == "[]");
}

#[test]
fn the_api_shows_who_of_a_group_has_a_file_also_after_a_kill() {
    let site = Site::default();
    let _receiver = at_the_far_end(&site, "receive").start();
    let (station, api) = start(&site, &mut command(&site, ""));
    let queued = api.ask("PUT /api/v1/send/W1AW,k1abc/plan?priority=urgent", &[], b"text");
    let id = queued.json()["id"].take();
    let stored = site.local.join(format!("state/outbox/{id}/entry.json"));
    wait_until("the receipt", || std::fs::read_to_string(&stored).unwrap().contains("complete"));
    api.ask("POST /api/v1/stop", &[], b"");
    drop(station);

    let (_station, api) = start(&site, &mut command(&site, ""));
    let mut entry = api.get(&format!("/api/v1/outbox/{id}")).json();
    assert!(entry["queued"].take().is_string());
    let stopped = "Waiting for transmitting to be resumed";
    let expected = json!({
        "id": id, "to": "W1AW,K1ABC", "via": "", "directory": null, "priority": "urgent", "is_broadcast": false,
        "name": "plan", "note": null, "files": 1, "delivered_files": 0, "size": 4, "queued": null, "direction": "sent",
        "state": "waiting", "error": null, "next_try": null, "phase": "stopped", "detail": stopped,
        "carried_for": null, "receipt": null,
        "recipients": [
            { "callsign": "W1AW", "state": "delivered", "delivered_files": 1, "error": null, "next_try": null,
              "phase": "delivered", "detail": "Delivered", "through": [] },
            { "callsign": "K1ABC", "state": "waiting", "delivered_files": 0, "error": null, "next_try": null,
              "phase": "stopped", "detail": stopped, "through": [] },
        ],
    });
    assert_eq!(entry, expected);
    let record = &api.get("/api/v1/history").json()[0];
    assert!(
        record["peer"] == "W1AW" && record["group_id"] == id && record["outbox_id"].is_null(),
        "{record}"
    );
}

#[test]
fn forty_files_at_once_are_all_queued_and_a_repeated_request_only_once() {
    let site = Site::default();
    let (_station, api) = start(&site, &mut command(&site, ""));
    api.ask("POST /api/v1/stop", &[], b"");
    let draft = api.ask("POST /api/v1/drafts", &[], b"").json()["id"].take();
    let send = |number: usize| {
        let key = format!("Idempotency-Key: {number}");
        api.ask(&format!("PUT /api/v1/send/W1AW/{number}"), &[&key], b"text")
    };
    let replies: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..40).map(|number| scope.spawn(move || send(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    assert!(replies.iter().all(|reply| reply.status == 201), "{replies:?}");
    assert_eq!(send(7).body, replies[7].body);
    assert_eq!(api.ask("PUT /api/v1/send/K1ABC/7", &["Idempotency-Key: 7"], b"text").status, 422);
    assert_eq!(api.get("/api/v1/outbox").json().as_array().unwrap().len(), 40);
    assert_eq!(api.get(&format!("/api/v1/drafts/{draft}")).status, 200);
}

/// The data of each `outbox` event of the stream at `path`.
fn outbox_events(api: &Http, path: &str) -> impl Iterator<Item = serde_json::Value> + use<> {
    let mut stream = TcpStream::connect(&api.address).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    assert!(
        lines
            .by_ref()
            .take_while(|line| !line.is_empty())
            .any(|line| line == "X-Accel-Buffering: no")
    );
    std::iter::from_fn(move || {
        lines.find(|line| line == "event: outbox")?;
        serde_json::from_str(lines.next()?.strip_prefix("data: ")?).ok()
    })
}

#[test]
fn events_have_whole_lists_unless_changes_are_asked_for() {
    let site = Site::default();
    let (_station, api) = start(&site, &mut command(&site, ""));
    api.ask("POST /api/v1/stop", &[], b"");
    let first = api.ask("PUT /api/v1/send/W1AW/a", &[], b"text").json()["id"].take();
    let mut whole = outbox_events(&api, "/api/v1/events");
    let mut changes = outbox_events(&api, "/api/v1/events?changes=true");
    let listed = api.get("/api/v1/outbox").json();
    assert_eq!(whole.next().unwrap(), listed);
    assert_eq!(
        changes.next().unwrap(),
        json!({ "is_whole": true, "changed": listed, "removed": [] })
    );

    api.ask("PUT /api/v1/send/W1AW/b", &[], b"text");
    assert_eq!(whole.find(|list| *list != listed).unwrap(), api.get("/api/v1/outbox").json());
    let added = changes.find(|event| event["changed"] != json!([])).unwrap();
    assert!(added["changed"][0]["name"] == "b" && added["changed"][1].is_null(), "{added}");
    api.ask(&format!("DELETE /api/v1/outbox/{first}"), &[], b"");
    let removed = changes.find(|event| event["removed"] != json!([])).unwrap();
    assert_eq!(removed, json!({ "is_whole": false, "changed": [], "removed": [first] }));
}

#[test]
fn the_passthrough_can_be_turned_off() {
    let site = Site::default();
    command(&site, "--no-passthrough").run().expect(2).says("--no-passthrough goes with neither");
    let line = format!(
        "station --my-callsign=N0CALL --port={} \
         --state-directory=state --save-directory=inbox --no-passthrough",
        site.near.port()
    );
    let station = kissferry(&line).current_dir(&*site.local).start();
    station.wait_for("on the air as");
    assert!(!station.log().contains("share the TNC") && !station.log().contains("passthrough"));
}

#[test]
fn the_limit_on_size_applies_to_a_photo_as_it_is_sent() {
    let site = Site::default();
    let _receiver = at_the_far_end(&site, "receive").start();
    let (_station, api) = start(&site, &mut command(&site, "--max-file-size=10k"));
    let put = |query, body| api.ask(&format!("PUT /api/v1/send/W1AW/a.jpg?{query}"), &[], body);
    let (photo, other) = (photo(400, 300), random_bytes(11_000, 1));
    for (query, body) in [("", &photo), ("shrink=20k", &photo), ("shrink=5k", &other)] {
        let reply = put(query, body);
        assert!(reply.status == 413 && reply.body.contains("limit of 10.0 KiB"), "{reply:?}");
    }
    assert_eq!(put("shrink=1min&keep_location=true", &photo).status, 201);
    let arrived = || std::fs::metadata(site.remote.join("a.jpg")).map_or(0, |file| file.len());
    wait_until("the photo", || (5500..7500).contains(&arrived()));
}

#[test]
fn a_bad_request_is_told_why() {
    let site = Site::default();
    let (_station, api) = start(&site, &mut command(&site, "--max-file-size=10"));
    for (request, body, status, why) in [
        ("PUT /api/v1/send/W1AW/a", "eleven more", 413, "limit of 10"),
        ("PUT /api/v1/send/W1AW/a?shirnk=9k", "", 400, "unknown field `shirnk`"),
        ("PUT /api/v1/send/W1AW/a?shrink=soon", "", 400, "an air time such as 3min"),
        ("PUT /api/v1/send/W1AW/a?keep_location=true", "", 400, "only with `shrink`"),
        ("PUT /api/v1/send/W1AW/a/../b", "", 400, "`..`"),
        ("PUT /api/v1/send/N0CALL/a", "", 400, "is this station"),
        ("PUT /api/v1/send/W1AW-16/a", "", 400, "SSID"),
        ("PUT /api/v1/send/W1AW,N0CALL/a", "", 400, "N0CALL is this station"),
        ("PUT /api/v1/send/W1AW,w1aw/a", "", 400, "W1AW is named twice"),
        ("PUT /api/v1/send/W1AW,/a", "", 400, "a callsign is missing"),
        ("PUT /api/v1/send/W1AW,K1ABC/a?broadcast=true", "", 400, "not a list"),
        ("PUT /api/v1/send/W1AW,K1ABC/a?directory=/", "", 400, "for one server"),
        ("PUT /api/v1/send/QST/a?directory=/&broadcast=true", "", 400, "for one server"),
        ("PUT /api/v1/send/W1AW/a?priority=soon", "", 400, "`urgent`, `ordinary`, `bulk`"),
        ("POST /api/v1/outbox/1/retry", "", 404, "no such entry"),
        ("GET /api/v1/stop", "", 405, "Method Not Allowed"),
    ] {
        let reply = api.ask(request, &[], body.as_bytes());
        assert!(
            reply.status == status && reply.json()["error"].as_str().unwrap().contains(why),
            "{request}: {reply:?}"
        );
    }
    assert_eq!(api.get("/api/v1/outbox").body, "[]");
}

#[test]
fn only_its_own_page_and_the_holder_of_the_token_are_let_in() {
    let site = Site::default();
    let (station, api) = start(&site, &mut command(&site, "--web-host=shack.example"));
    let token = station.wait_for("the page is at").split_once("#token=").unwrap().1.to_owned();
    let (bearer, port) =
        (format!("Authorization: Bearer {token}"), &api.address["127.0.0.1:".len()..]);
    for (headers, status) in [
        (&[][..], 401),
        (&["Authorization: Bearer kf1-0"], 401),
        (&[&bearer, "Host: other.example"], 403),
        (&[&bearer, "Origin: http://127.0.0.1:1"], 403),
        (&[&bearer, "Sec-Fetch-Site: cross-site"], 403),
        (&[&bearer, "Host: shack.example", "Origin: https://shack.example"], 204),
        (&[&format!("Cookie: a=b; kissferry-{port}={token}")], 204),
    ] {
        assert_eq!(api.ask("POST /api/v1/resume", headers, b"").status, status, "{headers:?}");
    }
}

#[cfg(unix)]
#[test]
fn a_received_page_is_never_served_as_one_and_its_sender_is_listed_as_heard() {
    const PAGE: &str = "<svg onload=alert(1)>";
    let site = Site::default();
    let (station, api) = start(&site, &mut command(&site, ""));
    site.remote.write("a.svg", PAGE);
    at_the_far_end(&site, "send a.svg --to=N0CALL").run().expect(0);
    wait_until("the record", || api.get("/api/v1/history").body != "[]");
    let id = api.get("/api/v1/history").json()[0]["id"].take();
    for (form, kind) in [("files", "application/octet-stream"), ("previews", "text/plain")] {
        let reply = api.get(&format!("/api/v1/history/{id}/{form}/0"));
        assert_eq!(reply.body, PAGE);
        assert!(
            [kind, "sandbox", "nosniff"].iter().all(|header| reply.head.contains(header)),
            "{reply:?}"
        );
    }
    station.interrupt().expect(0);
    let heard = kissferry("heard --state-directory=state").current_dir(&*site.local).run();
    assert!(String::from_utf8_lossy(&heard.expect(0).stdout).contains("\nW1AW "));
}

/// A limit on the size of files stands in for the full disk, since every write fails alike.
#[cfg(unix)]
#[test]
fn on_a_full_disk_an_upload_is_refused_and_the_outbox_is_kept() {
    let site = Site::default();
    let station = command(&site, "");
    let mut limited = crate::support::command("sh", "-c");
    limited
        .arg(r#"trap "" XFSZ; ulimit -f 64; exec "$0" "$@""#)
        .arg(station.get_program())
        .args(station.get_args());
    let (station, api) = start(&site, limited.current_dir(&*site.local));
    assert_eq!(api.ask("PUT /api/v1/send/W1AW/small", &[], b"text").status, 201);
    assert!(api.ask("PUT /api/v1/send/W1AW/large", &[], &[0; 66_000]).status >= 500);
    drop(station);
    let (_station, api) = start(&site, &mut command(&site, ""));
    let outbox = api.get("/api/v1/outbox").json();
    assert!(outbox[0]["name"] == "small" && outbox[1].is_null(), "{outbox}");
}

#[test]
fn a_state_directory_in_use_or_within_reach_of_the_air_is_refused() {
    let site = Site::default();
    command(&site, "--serve-directory=.").run().expect(2).says("could reach the state directory");
    let _first = start(&site, &mut command(&site, ""));
    command(&site, "").run().says("another station is using it");
}

#[test]
fn heard_listens_and_tells_a_file_server() {
    let site = Site::default();
    let heard = kissferry(&format!("heard --listen=3 --json --port={}", site.near.port())).start();
    heard.wait_for("listening");
    site.near.wait_for_connections(1);
    site.hub.inject(ui(SERVER, "BEACON", ">KISS File Server"));
    let station: serde_json::Value =
        serde_json::from_slice(&heard.wait().expect(0).stdout).unwrap();
    assert!(station["callsign"] == SERVER && station["is_file_server"] == true);
}
