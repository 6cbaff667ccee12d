//! APRS-IS by all three routes, against servers on loopback that follow its specification.

#[path = "../../../examples/weather.rs"]
#[expect(dead_code, reason = "its `main` only passes the arguments on")]
mod example;

use crate::support::*;
use kissferry::aprs::{Listener, Login};
use serde_json::Value;
use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    process::Command,
    thread::{self, JoinHandle},
};

const LOGIN: &str = concat!("user N0CALL-13 pass 13023 vers kissferry ", env!("CARGO_PKG_VERSION"));
const PACKET: &str = "N0CALL-13>APZKFY,TCPIP*:>Hi\r\n";

/// The server's end of a connection.
struct Peer(BufReader<TcpStream>);

impl Peer {
    fn accept(listener: &TcpListener) -> Self {
        let stream = listener.accept().unwrap().0;
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        Self(BufReader::new(stream))
    }

    fn say(&mut self, text: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(text.as_ref()).unwrap();
    }

    /// Empty once the client has hung up.
    fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line
    }

    /// Greets the client, judges its passcode, and returns its login line.
    fn log_in(&mut self) -> String {
        self.say("# test server 1.0\r\n");
        let login = self.line();
        let words: Vec<_> = login.strip_suffix("\r\n").unwrap().split(' ').collect();
        let ["user", call, "pass", passcode, "vers", _, _, ..] = words[..] else {
            panic!("{login}")
        };
        let verdict = if passcode == "13023" { "verified" } else { "unverified" };
        self.say(format!("# keepalive\r\n# logresp {call} {verdict}, server TEST\r\n"));
        login
    }

    /// Reads a POST with the headers that the specification requires, and returns its body.
    fn post(&mut self) -> String {
        assert_eq!(self.line(), "POST / HTTP/1.1\r\n");
        let head: Vec<_> = std::iter::repeat_with(|| self.line().trim_end().to_owned())
            .take_while(|line| !line.is_empty())
            .collect();
        let header = |name| head.iter().find_map(|line| line.strip_prefix(name)).unwrap();
        assert_eq!(header("Accept-Type: "), "text/plain");
        assert_eq!(header("Content-Type: "), "application/octet-stream");
        let mut body = vec![0; header("Content-Length: ").parse().unwrap()];
        self.0.read_exact(&mut body).unwrap();
        String::from_utf8(body).unwrap()
    }
}

/// Runs a script on a new port, and returns its `host:port`.
fn serve<T: Send + 'static>(
    script: impl FnOnce(&dyn Fn() -> Peer) -> T + Send + 'static,
) -> (String, JoinHandle<T>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (address, thread::spawn(move || script(&|| Peer::accept(&listener))))
}

fn send(url: &str, passcode: i32) -> Command {
    kissferry(&format!("aprs send --my-callsign n0call-13 --to {url} --passcode {passcode} >Hi"))
}

fn listen(address: &str, arguments: &str) -> Command {
    kissferry(&format!("aprs listen --my-callsign N0CALL-13 --from tcp://{address} {arguments}"))
}

fn printed(program: &Program, count: usize) -> Vec<String> {
    let text = || String::from_utf8(program.stdout()).unwrap();
    wait_until("the lines", || text().matches('\n').count() >= count);
    text().lines().map(str::to_owned).collect()
}

#[test]
fn tcp_sends_after_a_good_login_or_for_cwop_and_not_after_a_refused_one() {
    for (passcode, status, log, packet) in [
        (13023, 0, "sent to", PACKET),
        (-1, 0, "only CWOP", PACKET),
        (1, 1, "refused the login (logresp N0CALL-13 unverified", ""),
    ] {
        let (address, server) = serve(|accept| {
            let mut peer = accept();
            peer.log_in() + &peer.line() + &peer.line()
        });
        send(&format!("tcp://{address}"), passcode).run().expect(status).says(log);
        let login = LOGIN.replace("13023", &passcode.to_string());
        assert_eq!(server.join().unwrap(), format!("{login}\r\n{packet}"));
    }
}

#[test]
fn tcp_reports_a_server_that_hangs_up_babbles_or_is_silent() {
    for (greeting, log) in [
        (String::new(), "closed the connection"),
        ("# Port full.\r\n".to_owned(), "Port full."),
        (format!("#{}\r\n", "x".repeat(600)), "not that of an APRS-IS server"),
    ] {
        let (address, _) = serve(move |accept| accept().say(greeting));
        send(&format!("tcp://{address}"), 13023).run().expect(1).says(log);
    }
    // Only Linux answers a write to a closed socket on loopback before the write has returned.
    if cfg!(target_os = "linux") {
        let (address, _) = serve(|accept| accept().log_in());
        send(&format!("tcp://{address}"), 13023).run().expect(1).says("cannot send to");
    }
    let (address, _) = serve(|accept| accept().line());
    let mut impatient = send(&format!("tcp://{address}"), 13023);
    impatient.arg("--server-timeout=1").run().expect(1).says("silent for 1s");
}

#[test]
fn udp_sends_one_datagram_and_only_what_a_server_would_take() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    let url = format!("udp://{}", socket.local_addr().unwrap());
    for passcode in [-1, 1] {
        send(&url, passcode).run().expect(2).says("need the passcode");
    }
    for (text, log) in [(">a\r\nW1AW>APRS:>b", "line break"), (&"x".repeat(500), "too long")] {
        let arguments = format!("aprs send --my-callsign N0CALL --passcode 13023 --to {url}");
        kissferry(&arguments).arg(text).run().expect(2).says(log);
    }
    send(&url, 13023).run().expect(0);
    let mut datagram = [0; 1024];
    let length = socket.recv(&mut datagram).unwrap();
    assert_eq!(str::from_utf8(&datagram[..length]).unwrap(), format!("{LOGIN}\r\n{PACKET}"));
}

#[test]
fn http_succeeds_only_when_the_server_says_so() {
    let endless = format!("HTTP/1.1 200 OK\r\nX: {}", "x".repeat(20_000));
    for (response, status, log) in [
        ("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok\n", 0, "sent to"),
        ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n", 0, "sent to"),
        ("HTTP/1.1 403 Invalid passcode\r\n\r\n", 1, "refused the login"),
        ("HTTP/1.1 400 Bad Request\r\n\r\n", 1, "HTTP status 400"),
        ("HTTP/1.1 20", 1, "closed the connection"),
        ("# test server 1.0\r\n", 1, "check the scheme"),
        (&endless, 1, "check the scheme"),
    ] {
        let response = response.to_owned();
        let (address, server) = serve(move |accept| {
            let mut peer = accept();
            let body = peer.post();
            peer.say(response);
            body
        });
        send(&format!("http://{address}"), 13023).run().expect(status).says(log);
        assert_eq!(server.join().unwrap(), format!("{LOGIN}\r\n{PACKET}"));
    }
}

#[test]
fn listen_skips_long_lines_and_logs_in_again_after_a_drop() {
    let longest = format!("A>B:{}", "x".repeat(506));
    let feed = format!("{longest}\r\n{longest}x\n{}A>B:tail\r\n", "x".repeat(512 * 200));
    let (address, server) = serve(move |accept| {
        let mut peer = accept();
        let first = peer.log_in();
        peer.say("W1AW-B>APRS,TCPIP*,qAC,T2TEXAS:!4903.50N/07201.75W-\r\n# keepalive\r\n");
        peer.say(feed);
        peer.say(b"not a packet\xff\x1b\r\nK1ABC>APRS:>cut sho");
        drop(peer);
        let mut peer = accept();
        let second = peer.log_in();
        peer.say("K1ABC>APRS,qAR,W1AW:T#005\r\n");
        ([first, second], peer)
    });
    let program = listen(&address, "--passcode 13023 --filter t/pw --filter -b/X*").start();
    assert_eq!(
        printed(&program, 4),
        [
            "W1AW-B>APRS,TCPIP*,qAC,T2TEXAS:[APRS position] 49.0583°N 72.0292°W, symbol /-",
            &longest,
            "not a packet<0xff><0x1b>",
            "K1ABC>APRS,qAR,W1AW:T#005",
        ]
    );
    assert_eq!(program.log().matches("skipped a line").count(), 2);
    program.wait_for("closed the connection; trying again");
    assert_eq!(
        server.join().unwrap().0,
        [(); 2].map(|()| format!("{LOGIN} filter t/pw -b/X*\r\n"))
    );
}

#[test]
fn listen_leaves_a_silent_server_and_prints_json() {
    let (address, _server) = serve(|accept| {
        let mut silent = accept();
        silent.log_in();
        let mut peer = accept();
        peer.log_in();
        peer.say("K1ABC>APRS,qAR,W1AW:>Hi\r\n");
        (silent, peer)
    });
    let program = listen(&address, "--server-timeout 1 --json").start();
    let line: Value = printed(&program, 1)[0].parse().unwrap();
    assert_eq!([&line["via"][0], &line["decoded"]], ["qAR", "[APRS status] Hi"]);
    program.wait_for("silent for 1s");
}

#[test]
fn listen_ends_when_its_login_is_refused() {
    let (address, _server) = serve(|accept| accept().log_in());
    listen(&address, "--passcode 1").run().expect(1).says("refused the login");
    let (address, _server) = serve(|accept| {
        let mut peer = accept();
        peer.say("# test server 1.0\r\n");
        peer.line();
        peer.say("# Login by user not allowed\r\n");
    });
    listen(&address, "").run().expect(1).says("refused the login (Login by user not allowed)");
}

#[tokio::test]
async fn a_dropped_listener_hangs_up() {
    let (address, server) = serve(|accept| {
        let mut peer = accept();
        peer.log_in();
        peer.line()
    });
    let login = Login::new("N0CALL".parse().unwrap(), None);
    let mut listener = Listener::start(format!("tcp://{address}").parse().unwrap(), login).unwrap();
    listener.recv().await.unwrap();
    drop(listener);
    assert_eq!(tokio::task::spawn_blocking(|| server.join().unwrap()).await.unwrap(), "");
}

#[tokio::test]
async fn the_example_sends_a_weather_report() {
    let (address, server) = serve(|accept| {
        let mut peer = accept();
        (peer.log_in(), peer.line())
    });
    let arguments = ["N0CALL-13", &format!("tcp://{address}"), "13023"].map(String::from);
    let said = example::send_weather(arguments.into_iter()).await.unwrap();
    let (login, packet) = server.join().unwrap();
    assert_eq!(login.trim_end(), LOGIN);
    assert!(packet.starts_with("N0CALL-13>APZ001,TCPIP*:@"), "{packet}");
    assert!(packet.contains("z3542.00N/07842.00W_.../...g...t085r...p...P...h90b1005"), "{packet}");
    assert!(said.ends_with(packet.trim_end()), "{said}");
}

#[test]
fn what_aprsc_complains_of_or_would_drop_is_told() {
    let long = format!("W1AW>APRS:>{}", "x".repeat(490));
    for (answer, packet, status, log) in [
        (
            "# Login by user not allowed (our serverid)",
            "W1AW>APRS:>Hi",
            1,
            "refused the login (Login by",
        ),
        (
            "# Parse errors on filter spec\r\n# logresp W1AW verified, server T2",
            "W1AW>APRS:>Hi",
            0,
            "says: Parse errors",
        ),
        (
            "# logresp W1AW verified, server T2",
            "N0CALL-1>APRS:>Hi",
            1,
            "N0CALL-1 is not a real callsign",
        ),
        (
            "# logresp W1AW verified, server T2TEXAS",
            &long,
            1,
            "501 bytes, and its q construct leaves room for 498",
        ),
    ] {
        let (address, server) = serve(move |accept| {
            let mut peer = accept();
            peer.say("# aprsc 2.1.19\r\n");
            peer.line();
            peer.say(format!("{answer}\r\n"));
            peer.line()
        });
        let mut send = kissferry(&format!(
            "aprs send --my-callsign W1AW --to tcp://{address} --passcode 25988"
        ));
        send.arg(packet).run().expect(status).says(log);
        assert_eq!(server.join().unwrap().is_empty(), status != 0);
    }
}
