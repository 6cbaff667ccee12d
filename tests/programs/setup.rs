//! `kissferry setup`, and the file that it writes.

use crate::support::*;
use std::fs;

/// `program` for a user whose home, on any system but Windows, is `home`.
#[cfg(unix)]
fn at_home(mut program: std::process::Command, home: &Directory) -> std::process::Command {
    program.env("HOME", &**home).env_remove("XDG_CONFIG_HOME").env_remove("KISSFERRY_CONFIG");
    program.current_dir(&**home);
    program
}

fn setup_in(directory: &Directory, answers: String) -> Exit {
    kissferry("setup --config=k.toml").current_dir(&**directory).input(answers).run()
}

#[cfg(unix)]
#[test]
fn after_it_a_file_needs_only_a_callsign_to_go_to() {
    let bench = Bench::default();
    let run = |program| at_home(program, &bench.outbox);
    bench.outbox.write("photo.jpg", "a photo");
    run(kissferry(&format!("send photo.jpg --to W1AW --port={}", bench.near.port())))
        .run()
        .expect(2)
        .says("kissferry setup");

    let answers = format!("not a callsign\nn0call\n127.0.0.1:{}\n", bench.near.port());
    run(kissferry("setup")).input(answers).run().expect(0);
    bench.near.wait_for_connections(1);
    assert_eq!(bench.hub.kiss_frames(), []);

    let receiver = bench.listen("");
    run(kissferry("send photo.jpg --to W1AW")).run().expect(0).says("read the settings in");
    receiver.wait_for("received photo.jpg from N0CALL");
    bench.outbox.write("b", "b");
    run(kissferry("send b --to W1AW")).env("KISSFERRY_MY_CALLSIGN", "K1ABC").run().expect(0);
    receiver.wait_for("received b from K1ABC");

    let classic =
        command(env!("CARGO_BIN_EXE_sender"), &format!("b --to W1AW --port={}", bench.near.port()));
    run(classic).run().expect(2).says("--my-callsign");
}

#[test]
fn it_keeps_what_else_the_file_holds() {
    let (directory, tnc) = (Directory::default(), Hub::default().tnc());
    directory.write(
        "k.toml",
        "# Mine\nmy_callsign = 'K1ABC' # old\nserial-port = 'COM3'\n\n[receive]\nreplace = true\n",
    );
    setup_in(&directory, format!("\n127.0.0.1:{}\n", tnc.port())).expect(0);
    let expected = format!(
        "# Mine\nmy_callsign = \"K1ABC\" # old\nhost = \"127.0.0.1\"\nport = {}\n\n[receive]\nreplace = true\n",
        tnc.port()
    );
    assert_eq!(fs::read_to_string(directory.join("k.toml")).unwrap(), expected);
}

#[test]
fn a_kind_of_modem_replaces_the_last_ones_settings_and_not_knowing_keeps_them() {
    let (directory, tnc) = (Directory::default(), Hub::default().tnc());
    for (answers, expected) in [
        ("\n", vec![]),
        ("8\n6\n", vec!["bitrate = 316", "paclen = 107"]),
        ("1\n", vec!["bitrate = 316", "paclen = 107"]),
        ("2\n", vec!["bitrate = 1200"]),
    ] {
        setup_in(&directory, format!("N0CALL\n127.0.0.1:{}\n{answers}", tnc.port())).expect(0);
        let saved = fs::read_to_string(directory.join("k.toml")).unwrap();
        let is_of_modem = |line: &&str| line.starts_with("bitrate") || line.starts_with("paclen");
        assert_eq!(saved.lines().filter(is_of_modem).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_tnc_that_does_not_connect_is_saved_only_if_the_operator_says_so() {
    let (directory, mut tnc) = (Directory::default(), Hub::default().tnc());
    tnc.switch_off();
    let answers = format!("N0CALL\n127.0.0.1:{}\n", tnc.port());
    setup_in(&directory, format!("{answers}n\n")).expect(2).says("nothing was saved");
    assert_eq!(directory.names(), [""; 0]);
    setup_in(&directory, format!("{answers}y\n")).expect(0);
    assert_eq!(directory.names(), ["k.toml"]);
}

#[cfg(unix)]
#[test]
fn the_terminals_own_file_beats_it_and_keygen_takes_its_callsign() {
    let bench = Bench::default();
    let run = |program| at_home(program, &bench.outbox);
    run(kissferry("setup"))
        .input(format!("N0CALL\n127.0.0.1:{}\n", bench.near.port()))
        .run()
        .expect(0);
    assert!(run(kissferry("keygen")).run().expect(0).stdout.starts_with(b"N0CALL ed25519:"));

    bench.outbox.write(
        "kissferry-terminal.conf",
        format!("MYCALL K5TRM\nKISSDEV hf tcp 127.0.0.1 {}\n", bench.far.port()),
    );
    let exit = run(kissferry("terminal")).input("MYCALL\n").run();
    exit.expect(0).says("read the start-up commands in kissferry-terminal.conf");
    assert!(String::from_utf8_lossy(&exit.stdout).contains("K5TRM"));
    assert_eq!(bench.near.connections(), 1, "only the check of setup");
}

#[test]
fn it_names_a_mistake_in_the_file_as_any_command_would() {
    let directory = Directory::default();
    directory.write("k.toml", "prot = 1");
    setup_in(&directory, String::new()).expect(2).says("did you mean 'port'?");
}

#[test]
fn with_flags_it_asks_nothing_and_changes_a_setting_only_by_force() {
    let (directory, mut tnc) = (Directory::default(), Hub::default().tnc());
    let setup = |flags: &str| {
        kissferry(&format!("setup --config=k.toml {flags}")).current_dir(&*directory).run()
    };
    let saved = || fs::read_to_string(directory.join("k.toml")).unwrap();
    let port = tnc.port();
    let all = format!("--my-callsign=shltr1 --port={port} --modem=mercury");
    setup(&format!("--port={port}")).expect(2).says("give --my-callsign");
    setup("--my-callsign=SHLTR1").expect(2).says("give --port or --serial-port");
    setup(&format!("{all} --contacts=missing.csv")).expect(2).says("there is no such file");
    assert_eq!(directory.names(), [""; 0]);

    setup(&all).expect(0);
    let expected =
        format!("\"SHLTR1\"\nhost = \"127.0.0.1\"\nport = {port}\nbitrate = 316\npaclen = 107\n");
    assert!(saved().ends_with(&expected), "{}", saved());
    tnc.switch_off();
    setup(&all).expect(1).says("--no-check");
    setup(&format!("{all} --no-check")).expect(0);
    setup("--my-callsign=SHLTR2 --modem=1200")
        .expect(2)
        .says("would change my-callsign, bitrate, paclen in");
    assert!(saved().ends_with(&expected), "{}", saved());

    directory.write("net.csv", "name,callsign\n");
    setup("--serial-port=COM3 --no-check --force --id-callsign=k1abc --contacts=net.csv").expect(0);
    let text = saved();
    let (text, roster) = text.split_once("contacts = ").unwrap();
    assert!(
        text.ends_with("107\nserial-port = \"COM3\"\nbaud = 9600\nid-callsign = \"K1ABC\"\n"),
        "{text}"
    );
    let roster = std::path::Path::new(roster.trim().trim_matches(['"', '\'']));
    assert!(roster.is_absolute() && roster.is_file(), "{roster:?}");
}
