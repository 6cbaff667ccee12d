//! The roster, in the programs and in a station's API.

use super::station::{at_the_far_end, command, start};
use crate::support::*;
use serde_json::json;

const ROSTER: &str =
    "name,callsign,groups,via\nHere,N0CALL,all,\nCounty EOC,W1AW,all,\nHill,K1ABC,all,RELAY\n";

fn wait_for_path(site: &Site, to: &str, via: &str) {
    wait_until(via, || {
        let mut envelopes = site.hub.frames().into_iter().map(|frame| frame.envelope);
        envelopes.any(|it| it.destination.to_string() == to && it.via.to_string() == via)
    });
}

#[test]
fn send_takes_each_member_of_a_group_by_its_own_path_and_calls_no_mistyped_name() {
    let site = Site::default();
    site.local.write("roster.csv", ROSTER);
    let send = |to: &str| {
        let flags =
            format!("--my-callsign=N0CALL --port={} --contacts=roster.csv", site.near.port());
        kissferry(&format!("send {flags} roster.csv --to={to}")).current_dir(&*site.local).start()
    };
    send("Hilll").wait().expect(2).says("did you mean 'Hill'?");
    let _receiver = at_the_far_end(&site, "receive").start();
    site.far.wait_for_connections(1);
    let _sender = send("ALL,w1aw");
    site.remote.wait_for("roster.csv", ROSTER);
    wait_for_path(&site, "W1AW", "");
    wait_for_path(&site, "K1ABC", "RELAY");
    #[cfg(target_os = "linux")]
    if xattr::get(site.remote.join("roster.csv"), "user.kissferry.from")
        .is_ok_and(|mark| mark.is_some())
    {
        at_the_far_end(&site, "ping --contacts=roster.csv Hill")
            .run()
            .expect(2)
            .says("over the air from N0CALL");
    }
}

#[test]
fn a_station_follows_and_edits_its_roster_and_no_received_file_replaces_that() {
    let site = Site::default();
    std::fs::create_dir(site.local.join("inbox")).unwrap();
    site.local.write("inbox/roster.csv", ROSTER);
    let (_station, api) =
        start(&site, &mut command(&site, "--contacts=inbox/roster.csv --replace"));
    let ask = |request: &str, body: &str| {
        api.ask(&request.replace(" /", " /api/v1/"), &[], body.as_bytes())
    };
    site.remote.write("roster.csv", "name,callsign\nHill,K9BAD\n");
    at_the_far_end(&site, "send --to=N0CALL roster.csv").run().expect(0);
    site.local.expect("inbox/roster.csv", ROSTER);
    site.local.expect("inbox/_roster.csv", "name,callsign\nHill,K9BAD\n");

    assert_eq!(ask("PUT /contacts/K1ABC?via=wide2-1&groups=far,all", "").status, 204);
    assert_eq!(ask("DELETE /contacts/W1AW", "").status, 204);
    assert!(ask("PUT /contacts/K2DEF?name=hill", "").body.contains("row 4: the name 'hill'"));
    let contacts = json!([
        { "name": "Here", "callsign": "N0CALL", "groups": ["all"], "via": "", "through": "" },
        { "name": "Hill", "callsign": "K1ABC", "groups": ["far", "all"], "via": "WIDE2-1", "through": "" },
    ]);
    assert_eq!(ask("GET /contacts", "").json(), contacts);
    assert_eq!(ask("PUT /send/ALL/plan", "text").status, 201);
    assert_eq!(ask("GET /outbox", "").json()[0]["to"], "K1ABC");
    wait_for_path(&site, "K1ABC", "WIDE2-1");

    let broken = "name,callsign\nHill,SHELTER1\n";
    site.local.write("inbox/roster.csv", broken);
    wait_until("the problem", || {
        ask("GET /station", "").json()["contacts_problem"].to_string().contains("row 2")
    });
    assert_eq!(ask("GET /contacts", "").json(), contacts);
    assert_eq!(
        [ask("DELETE /contacts/K1ABC", "").status, ask("PUT /contacts", broken).status],
        [400; 2]
    );
    assert_eq!(ask("PUT /contacts", ROSTER).status, 204);
    site.local.expect("state/contacts.previous.csv", broken);
    assert!(ask("GET /station", "").json()["contacts_problem"].is_null());
    assert_eq!(ask("GET /contacts", "").json()[1]["name"], "County EOC");
}
