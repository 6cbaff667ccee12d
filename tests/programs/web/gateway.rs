//! The client's web gateway.

use crate::support::*;
use std::net::TcpListener;

/// As in the Go client, port 0 means no gateway, so a free port is found first.
fn start(site: &Site, arguments: &str) -> (Program, Http) {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let client =
        site.client(&format!("-non-interactive -http-server-port {port} {arguments}")).start();
    let gateway = Http::of(&client, "the gateway to");
    (client, gateway)
}

#[test]
fn paths_are_fetched_over_the_air_and_kept() {
    let site = Site::default();
    site.remote.write("files/index.html", "<p>Hello");
    let (_server, (_client, gateway)) =
        (site.serve_all(""), start(&site, "-http-log-file access.log"));
    let page = gateway.get("/");
    assert!(page.body == "<p>Hello" && page.head.contains("content-type: text/html"), "{page:?}");
    assert!(gateway.get("/list").body.contains("<a href=\"/index.html\">"));
    assert_eq!(gateway.get("/missing").status, 404);

    site.remote.write("files/index.html", "<p>New");
    assert_eq!(gateway.get("/index.html").body, "<p>Hello");
    assert_eq!(gateway.ask("GET /", &["Cache-Control: no-cache"], b"").body, "<p>New");
    let log = std::fs::read_to_string(site.local.join("access.log")).unwrap();
    assert!(log.lines().count() == 5 && log.contains("\"GET /missing HTTP/1.0\" 404"), "{log}");
}

#[test]
fn a_page_gets_all_its_pictures_at_once() {
    let site = Site::default();
    let names: Vec<_> = (0..12).map(|number| format!("{number}.png")).collect();
    for name in &names {
        site.remote.write(&format!("files/{name}"), name);
    }
    let (_server, (_client, gateway)) = (site.serve_all(""), start(&site, ""));
    std::thread::scope(|scope| {
        for name in &names {
            scope.spawn(|| assert_eq!(gateway.get(&format!("/{}", *name)).body, *name));
        }
    });
}

#[test]
fn a_refusal_and_a_silence_have_their_own_statuses() {
    let site = Site::default();
    site.remote.write("files/a", "text");
    let (client, gateway) = start(&site, "-timeout-seconds 1 -timeout-retries 0");
    let [silence, second] = std::thread::scope(|scope| {
        ["/a", "/b"]
            .map(|path| scope.spawn(|| gateway.get(path)))
            .map(|thread| thread.join().unwrap())
    });
    assert_eq!(
        (second.status, client.log().matches(" to try 1:").count()),
        (504, 1),
        "{}",
        client.log()
    );
    assert!(
        silence.status == 504 && silence.body.contains("nothing at all is heard"),
        "{silence:?}"
    );
    let _server = site.serve_all("-get-callsigns K9XYZ");
    assert_eq!(gateway.get("/a").status, 403);
}

#[test]
fn what_it_refuses_or_answers_itself_costs_no_air_time() {
    let site = Site::default();
    let (_client, gateway) =
        start(&site, "-http-callsign-auth -http-robots-disallow -http-favicon-404");
    let w1aw = "Authorization: Basic VzFBVzo=";
    for (path, headers, status) in [
        ("/", &[][..], 401),
        ("/", &[w1aw, "Sec-Fetch-Site: cross-site"], 403),
        ("/", &[w1aw, "Host: other.example"], 403),
        ("/", &[w1aw, "Referer: http://other.example/"], 403),
        ("/../secret", &[w1aw], 404),
        ("/favicon.ico", &[w1aw], 404),
        ("/robots.txt", &[w1aw], 200),
    ] {
        assert_eq!(
            gateway.ask(&format!("GET {path}"), headers, b"").status,
            status,
            "{path} {headers:?}"
        );
    }
    assert!(site.hub.frames().is_empty());
}
