//! `kissferry yapp` against a terminal that plays the BBS, and the AGW port.

use crate::{agw::Agw, support::*};
use std::fs;

/// It greets with a prompt, and then follows `script`.
fn bbs(bench: &Bench, script: &str) -> Program {
    let mut terminal =
        kissferry(&format!("terminal --my-callsign={RECEIVER} --port={}", bench.far.port()));
    let script = format!("NOMODE ON\nCMSG ON\nCTEXT de BBS>\nYAPP ALL\n{script}WAIT\n");
    let bbs = terminal.current_dir(&*bench.inbox).input(script).start();
    wait_until("the BBS", || String::from_utf8_lossy(&bbs.stdout()).contains("YAPP was"));
    bbs
}

fn yapp(bench: &Bench, arguments: &str) -> Exit {
    let flags = format!("--my-callsign={SENDER} --bbs={RECEIVER} --port={}", bench.near.port());
    kissferry(&format!("yapp {flags} {arguments}")).current_dir(&*bench.outbox).run()
}

#[test]
fn an_upload_follows_the_lines_and_waits_in_their_order() {
    let (bench, content) = (Bench::default(), random_bytes(5000, 1));
    bench.outbox.write("a.bin", &content);
    let bbs =
        bbs(&bench, "WAIT FOR one\nK\nno prompt\n\x03WAIT FOR two\nK\nready>\n\x03WAIT YAPP\n");
    let exit = yapp(&bench, "--say one --wait-for prompt --say two --upload a.bin");
    assert_eq!(exit.expect(0).says("sent a.bin").stdout, b"de BBS>\nno prompt\nready>\n");
    bbs.wait().expect(0);
    assert!(fs::read(bench.inbox.join("a.bin")).unwrap() == content);
}

#[test]
fn a_download_is_saved_or_fails_with_what_the_bbs_said() {
    let (bench, content) = (Bench::default(), random_bytes(5000, 1));
    bench.inbox.write("a.bin", &content);
    let serving = bbs(&bench, "WAIT FOR YAPP a.bin\nUPLOAD a.bin\n");
    yapp(&bench, "--download a.bin --save-directory in").expect(0);
    serving.wait().expect(0);
    assert!(fs::read(bench.outbox.join("in/a.bin")).unwrap() == content);
    let _refusing = bbs(&bench, "WAIT FOR YD\nK\nNo such file\nde BBS>\n\x03");
    yapp(&bench, "--say YD --download --patience 1")
        .expect(1)
        .says("the other station said: No such file");
}

#[test]
fn mistakes_are_found_before_anything_is_transmitted() {
    let bench = Bench::default();
    yapp(&bench, "").expect(2).says("either --upload");
    yapp(&bench, "--upload a --save-directory in").expect(2).says("only with --download");
    yapp(&bench, "--upload missing").expect(1).says("cannot upload missing");
    let passthrough = format!("passthrough --port={} --paclen 64", bench.near.port());
    kissferry(&passthrough).run().expect(2).says("--paclen goes only with --agw-port");
    assert!(bench.hub.kiss_frames().is_empty());
}

#[test]
fn programs_on_the_agw_ports_of_a_passthrough_and_a_server_talk_to_each_other() {
    let site = Site::default();
    let passthrough =
        format!("passthrough --port={} --passthrough-port=0 --agw-port=0", site.near.port());
    let programs = [kissferry(&passthrough).start(), site.serve_all("--agw-port=0")];
    let [near, far] = programs
        .each_ref()
        .map(|it| it.wait_for("AGW programs").rsplit(':').next().unwrap().parse().unwrap());
    site.near.wait_for_connections(1);
    let talk = async {
        let (mut caller, mut called) = (
            Agw::register(near, "N0CALL", "K1ABC").await,
            Agw::register(far, "K1ABC", "N0CALL").await,
        );
        caller.send(b'C', &[]).await;
        caller.write(&[7; 3000]).await;
        called.expect(b'C').await;
        called.read(3000).await
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    assert_eq!(
        runtime.block_on(async { tokio::time::timeout(DEADLINE, talk).await }).unwrap(),
        [7; 3000]
    );
}
