//! What the programs report is what happened.

use crate::support::*;

#[test]
fn a_broadcast_fails_if_the_tnc_goes_away() {
    let mut bench = Bench::default();
    bench.outbox.write("a", random_bytes(3000, 1));
    let sender = bench.sender("--broadcast --bitrate=9600 --max-keyup=1 a").start();
    bench.hub.wait_for_frames(5);
    bench.near.switch_off();
    let exit = sender.wait();
    assert!(!exit.expect(1).says("the TNC went away").log.contains("sent a"));
}

#[test]
fn a_plain_receiver_leaves_alone_what_follows_a_command() {
    for protocol in ["auto", "classic"] {
        let (site, inboxes) = (Site::default(), [Directory::default(), Directory::default()]);
        site.local.write("held", "held");
        inboxes[0].write("held", "held");
        let _server = site.serve_all(&format!("--protocol={protocol}"));
        let _receivers =
            [(SERVER, &inboxes[0]), ("N0CALL", &inboxes[1])].map(|(callsign, inbox)| {
                let tnc = site.hub.tnc();
                let receiver =
                    kissferry(&format!("receive --my-callsign={callsign} --port={}", tnc.port()))
                        .current_dir(&**inbox)
                        .start();
                receiver.wait_for("listening as");
                tnc.wait_for_connections(1);
                (receiver, tnc)
            });
        let mut client = site.client(&format!("--protocol={protocol} --save-directory=back"));
        client.input("PUT held\nLIST\nGET held").run().expect(0);
        site.remote.expect("files/held", "held");
        site.local.expect("back/held", "held");
        assert_eq!(inboxes.each_ref().map(Directory::names), [vec!["held"], vec![]], "{protocol}");
    }
}

#[cfg(unix)]
#[test]
fn a_directory_that_can_be_written_but_not_read_takes_files() {
    let bench = Bench::default();
    std::fs::create_dir(bench.inbox.join("drop")).unwrap();
    set_mode(&bench.inbox.join("drop"), 0o333);
    let receiver = unprivileged(&bench.receiver("--save-directory=drop"), &bench.inbox).start();
    receiver.wait_for("listening as");
    bench.far.wait_for_connections(1);
    bench.deliver("a", "fast", "");
    bench.deliver("b", "classic", "--protocol=classic");
    set_mode(&bench.inbox.join("drop"), 0o777);
    bench.inbox.expect("drop/a", "fast");
    bench.inbox.expect("drop/b", "classic");
}

#[cfg(unix)]
#[test]
fn a_listing_says_which_directory_could_not_be_read() {
    let site = Site::default();
    std::fs::create_dir(site.remote.join("files/shut")).unwrap();
    set_mode(&site.remote.join("files/shut"), 0o000);
    let server =
        site.open(&mut unprivileged(&site.server("--serve-directory=files"), &site.remote));
    let exit = site.run("LIST");
    set_mode(&site.remote.join("files/shut"), 0o700);
    exit.expect(1).says("the listing is incomplete, since not all of shut/ could be read");
    assert!(String::from_utf8_lossy(&exit.stdout).contains("incomplete"));
    server.wait_for("cannot read files/shut/");
    site.remote.write("files/back\\slash", "");
    site.run("LIST").expect(1).says("not all of ./");
}

#[test]
fn the_sender_learns_the_name_that_its_file_got() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    bench.inbox.write("notes.txt", "old");
    bench.outbox.write("notes.txt", "new");
    for _also_when_it_is_held in 0..2 {
        bench.sender("notes.txt").run().expect(0).says("saved there as notes_1.txt");
    }
    bench.outbox.write("other.txt", "new");
    assert!(!bench.sender("other.txt").run().expect(0).log.contains("saved there"));
}

#[test]
fn files_for_an_absent_station_stop_after_the_first() {
    let bench = Bench::default();
    ["a", "b", "c"].into_iter().for_each(|name| bench.outbox.write(name, name));
    let exit = bench.sender("--timeout-seconds=1 --timeout-retries=0 a b c").run();
    exit.expect(1)
        .says("b to W1AW failed: it was not sent")
        .says("c to W1AW failed: it was not sent");
    assert_eq!(exit.log.matches("no answer from W1AW;").count(), 1, "{}", exit.log);
}

#[test]
fn commands_for_an_absent_server_stop_after_the_first() {
    let site = Site::default();
    let exit =
        site.client("--timeout-seconds=1 --timeout-retries=0").input("LIST\n\nGET a\nMKD b").run();
    exit.expect(1).says("LIST failed").says("GET a was not run").says("MKD b was not run");
}

#[test]
fn a_server_warns_of_uploads_that_it_will_not_list() {
    let site = Site::default();
    let warning = "LIST and GET will not show uploads";
    assert!(site.serve("--serve-directory=files --put-callsigns=*").log().contains(warning));
    assert!(!site.serve_all("").log().contains(warning));
}

#[cfg(target_os = "linux")]
#[test]
fn a_serial_port_that_is_in_use_points_to_the_passthrough() {
    let bench = Bench::default();
    let device = bench.inbox.join("tty");
    let _cable = SerialCable::plug(&bench.far, &device);
    let on_the_port =
        |arguments: &str| kissferry(&format!("{arguments} --serial-port={}", device.display()));
    let holder = on_the_port("monitor").start();
    wait_until("the monitor to have the port", || {
        bench.hub.inject(ui("K1ABC", "TEST", "hello"));
        !holder.stdout().is_empty()
    });
    on_the_port("ping --my-callsign=N0CALL W1AW")
        .run()
        .expect(3)
        .says("kissferry passthrough --serial-port");
}
