//! `--config`, `--log-format`, completions and manual pages.

use crate::support::*;
use std::process::Command;

fn configured(mut program: Command, directory: &Directory, text: impl AsRef<[u8]>) -> Command {
    directory.write("k.toml", text.as_ref());
    program.current_dir(&**directory).args(["--config", "k.toml"]);
    program
}

fn printed(program: &mut Command) -> String {
    String::from_utf8(program.run().expect(0).stdout.clone()).unwrap()
}

#[test]
fn flags_beat_variables_which_beat_tables_which_beat_the_top() {
    let directory = Directory::default();
    let text =
        "speed = 100_000\nloss = 0.05\nbitrate = 300\n[demo]\nbitrate = 2400\n[serve]\nport = 1";
    let demo = || configured(kissferry("demo"), &directory, text);
    assert!(printed(&mut demo()).contains("at 2400 bit/s with 5% frame loss"));
    assert!(printed(demo().env("KISSFERRY_BITRATE", "4800")).contains("at 4800 bit/s"));
    let both = printed(demo().env("KISSFERRY_BITRATE", "4800").arg("-bitrate=9600"));
    assert!(both.contains("at 9600 bit/s"));
    demo().env("KISSFERRY_BITRATE", "fast").run().expect(2);
}

#[test]
fn one_file_gives_two_programs_their_required_flags_and_lists() {
    let (hub, directory) = (Hub::default(), Directory::default());
    let (near, far) = (hub.tnc(), hub.tnc());
    directory.write("a", "first");
    directory.write("b", "second");
    let text = format!(
        "[send]\nmy_callsign = 'N0CALL'\nreceiver-callsign = 'W1AW'\nfile = ['a', 'b']\nport = {}\n\
         [receive]\nmy-callsign = 'W1AW'\ncallsigns = ['K1ABC', 'N0CALL']\nreplace = true\n\
         save-directory = 'in'\nport = {}",
        near.port(),
        far.port()
    );
    let receiver =
        configured(command(env!("CARGO_BIN_EXE_receiver"), ""), &directory, text).start();
    receiver.wait_for("listening as");
    let mut sender = command(env!("CARGO_BIN_EXE_sender"), "");
    sender.current_dir(&*directory).env("KISSFERRY_CONFIG", "k.toml").run().expect(0);
    let arrived = ["in/a", "in/b"].map(|name| std::fs::read(directory.join(name)).unwrap());
    assert_eq!(arrived, [&b"first"[..], b"second"]);
}

#[test]
fn a_file_from_notepad_reads_the_same() {
    let (directory, text) = (Directory::default(), "\u{feff}speed = 100000\r\nbitrate = 2400\r\n");
    for saved in [text.into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        let report = printed(&mut configured(kissferry("demo"), &directory, saved));
        assert!(report.contains("at 2400 bit/s"));
    }
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    let directory = Directory::default();
    for (line, message) in [
        ("my-calsign = 'W1AW'", "unknown key 'my-calsign'; did you mean 'my-callsign'?"),
        ("serve.prot = 1", "did you mean 'port'?"),
        ("[fileserver]", "did you mean [serve]?"),
        ("receive.stdin = true", "not a setting of 'kissferry receive'; move it under [send]"),
        ("my-callsign = N0CALL", "put it in quotes, as in my-callsign = 'N0CALL'"),
        ("port = 70000", "bad value for 'port': '70000'"),
        ("port = [1, 2]", "one value, not a list"),
        ("protocol = 'slow'", "not one of auto, classic, fast"),
        ("one_file = false", "set twice"),
        ("config = 'other.toml'", "cannot name another"),
        ("host = “pi”", "curly quotes"),
        ("port =\u{a0}1", "no-break"),
        (r#"save-directory = "C:\Users\me""#, "single quotes"),
        (r#"save-directory = "C:\temp\new""#, "single quotes"),
    ] {
        let text = format!("one-file = true\n{line}\n");
        let exit = configured(kissferry("receive"), &directory, text).run();
        exit.expect(2).says("k.toml, line 2: ").says(message);
    }
    kissferry("demo --config absent.toml").run().expect(2).says("cannot read absent.toml");
}

#[test]
fn a_setting_meets_the_rules_of_its_flag() {
    let directory = Directory::default();
    let exit = configured(kissferry("sim --port=0"), &directory, "fade-every = 5").run();
    exit.expect(2).says("--fade-length");
}

#[test]
fn a_json_log_is_one_object_a_line() {
    let exit = kissferry("demo absent.bin --log-format json").run();
    let line: serde_json::Value = serde_json::from_str(&exit.expect(1).log).unwrap();
    assert_eq!(line["level"], "ERROR");
    assert!(line["message"].as_str().unwrap().starts_with("cannot read absent.bin"));
    assert!(line["timestamp"].is_string());
}

#[test]
fn every_shell_gets_completions_whatever_the_configuration() {
    for shell in ["bash", "zsh", "fish", "powershell", "elvish", "bash fileserver"] {
        let mut program = kissferry(&format!("completions {shell}"));
        let script = printed(program.env("KISSFERRY_CONFIG", "absent.toml"));
        assert!(script.contains("my-callsign") && script.contains("config"), "{shell}");
    }
}

#[test]
fn every_program_and_subcommand_gets_a_page() {
    let directory = Directory::default();
    kissferry("man man1").current_dir(&*directory).run().expect(0);
    let page = |name| std::fs::read_to_string(directory.join(format!("man1/{name}.1"))).unwrap();
    assert!(page("kissferry").contains(r"kissferry\-serve(1)"));
    for name in ["kissferry-serve", "sender", "receiver", "fileserver", "fileserverclient"] {
        assert!(page(name).contains(r"\-\-my\-callsign"), "{name}");
    }
    kissferry("man man1/sender.1").current_dir(&*directory).run().expect(1).says("cannot write");
}

#[test]
fn every_subcommand_accepts_a_top_level_key_that_any_knows() {
    let (directory, tnc) = (Directory::default(), Hub::default().tnc());
    let text = [
        b"# Espa\xf1a\n".as_slice(),
        format!("my-callsign = 'N0CALL'\nto = 'W1AW'\nreplace = true\nport = {}", tnc.port())
            .as_bytes(),
    ]
    .concat();
    for arguments in ["tnc --tx-delay=200", "tnc --list-ports", "keygen", "demo --speed=100000"] {
        configured(kissferry(arguments), &directory, &text)
            .run()
            .expect(0)
            .says("read the settings in k.toml");
    }
    configured(kissferry("monitor"), &directory, &text).start().wait_for("read the settings");
}

#[cfg(unix)]
#[test]
fn a_tilde_is_the_home_directory() {
    let (bench, home) = (Bench::default(), Directory::default());
    let mut receiver = configured(bench.receiver(""), &bench.inbox, "save-directory = '~/inbox'");
    receiver.env("HOME", &*home).start().wait_for("listening as");
    assert_eq!(
        (home.names(), bench.inbox.names()),
        (vec!["inbox".to_owned()], vec!["k.toml".to_owned()])
    );
}

#[test]
fn a_typed_tcp_port_is_meant_instead_of_the_files_serial_port() {
    let (directory, tnc) = (Directory::default(), Hub::default().tnc());
    let program = kissferry(&format!("tnc --tx-delay=200 --port={}", tnc.port()));
    configured(program, &directory, "serial-port = './absent'\nrts = false").run().expect(0);
    tnc.wait_for_connections(1);
}

#[test]
fn a_loaded_file_that_a_stranger_could_replace_is_warned_of() {
    let bench = Bench::default();
    configured(bench.receiver(""), &bench.inbox, "replace = true")
        .start()
        .wait_for("--replace lets another station replace the settings in k.toml");
}
