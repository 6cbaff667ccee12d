//! The programs on real modems.

use crate::{modems::Modems, support::*};
use std::time::{Duration, Instant};

#[test]
#[ignore = "needs Direwolf"]
fn a_file_crosses_two_modems() {
    let (modems, bench, content) =
        (Modems::start(9600, 0.0), Bench::default(), random_bytes(6000, 1));
    let receiver = bench.receiver(&format!("--one-file --port={}", modems[1].kiss_port)).start();
    modems[1].wait_for("Attached to KISS TCP client");
    bench.outbox.write("photo.jpg", &content);
    let sender = bench.sender(&format!("--port={} photo.jpg", modems[0].kiss_port)).start();

    sender.wait_within(Duration::from_secs(120)).expect(0);
    bench.inbox.expect("photo.jpg", content);
    receiver.wait().expect(0);
    modems[0].wait_for(&format!("{RECEIVER}>{SENDER}"));
}

#[test]
#[ignore = "needs Direwolf"]
fn a_server_is_used_through_two_modems() {
    let (modems, site) = (Modems::start(9600, 0.0), Site::default());
    let (down, up) = (random_bytes(2000, 1), random_bytes(2000, 2));
    site.remote.write("files/down", &down);
    site.local.write("up", &up);
    let flags = "--serve-directory=files --put-callsigns=N0CALL";
    let _server = site.server(&format!("{flags} --port={}", modems[1].kiss_port)).start();
    modems[0].wait_for(">KISS File Server W1AW-1");

    let mut client = site.client(&format!("--port={}", modems[0].kiss_port));
    let exit = client.input("LIST\nGET down\nPUT up").start().wait_within(Duration::from_secs(180));
    assert_eq!(exit.expect(0).listed(), ["down"]);
    site.local.expect("down", down);
    site.remote.expect("up", up);
}

#[test]
#[ignore = "needs Direwolf"]
fn a_bulletin_and_two_reports_at_once_cross_three_modems() {
    const PATIENCE: Duration = Duration::from_secs(240);
    let (modems, calls) = (Modems::start_many(3, 1200, 0.0), ["W1AW", "K1ABC", "K2DEF"]);
    let homes = calls.map(|_| Directory::default());
    let start = |at: usize, arguments: &str| {
        let tnc = format!("--host=127.0.0.1 --port={}", modems[at].kiss_port);
        let mut program = kissferry(&format!("{arguments} --my-callsign={} {tnc}", calls[at]));
        program.current_dir(&*homes[at]).start()
    };
    let listen = |at: usize| {
        let receiver = start(at, "receive");
        receiver.wait_for("listening as");
        modems[at].wait_for("Attached to KISS TCP client");
        receiver
    };

    let (receivers, plan, began) = ([1, 2].map(listen), random_bytes(4000, 0), Instant::now());
    homes[0].write("plan", &plan);
    let exit = start(0, "send --to=K1ABC,K2DEF plan").wait_within(PATIENCE);
    exit.expect(0).says("K1ABC: delivered").says("K2DEF: delivered");
    println!("the bulletin took {:.0?}", began.elapsed());
    homes[1..].iter().for_each(|home| home.expect("plan", &plan));
    drop(receivers);

    let (_hub, began) = (listen(0), Instant::now());
    let senders = [1, 2].map(|at| {
        let report = random_bytes(2000, at as u64);
        homes[at].write(calls[at], &report);
        (start(at, &format!("send --to=W1AW {}", calls[at])), calls[at], report)
    });
    for (sender, name, report) in senders {
        sender.wait_within(PATIENCE).expect(0);
        homes[0].expect(name, report);
    }
    println!("the reports took {:.0?}", began.elapsed());
}
