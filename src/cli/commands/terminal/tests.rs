//! Scripts against each other on the simulated channel and clock.

use super::{
    Terminal,
    input::Input,
    keyboard::candidates,
    screen::Output,
    table::{COMMANDS, Command, NOTES},
};
use crate::{
    Endpoint, KissFrame, Link,
    actors::connected::radios::Radios,
    actors::{lock, now},
    sim,
};
use futures::future::join_all;
use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{io::AsyncReadExt, sync::mpsc, time::timeout};

/// What each script's terminal puts on standard output, and then why it failed, if it did.
async fn play_bytes<const N: usize>(loss: f64, scripts: [&[u8]; N]) -> [Vec<u8>; N] {
    let channel = sim::Channel::new(sim::Settings { loss, ..sim::Settings::default() });
    let play = async |script: &[u8]| {
        let tnc = channel.add_tnc();
        let mut terminal = Terminal::new(false, false, tnc.endpoint());
        terminal.ports.adopt("tnc", String::new(), Link::connect(tnc.endpoint()).await.unwrap());
        let ((typed, mut input), (output, mut shown)) = (mpsc::channel(1), mpsc::channel(100_000));
        typed.try_send(Input::Bytes(script.into())).unwrap();
        drop(typed);
        let result = terminal.run(&mut input, output).await;
        terminal.ports.close().await;
        let mut printed = Vec::new();
        while let Ok(output) = shown.try_recv() {
            if let Output::Data(bytes) = output {
                printed.extend(bytes);
            }
        }
        printed.extend(
            result.err().map(|error| format!("FAILED {error:#}")).unwrap_or_default().bytes(),
        );
        printed
    };
    let played = timeout(Duration::from_secs(7200), join_all(scripts.map(play))).await;
    played.expect("every script ends").try_into().unwrap()
}

/// As text, without the answers to settings.
async fn play<const N: usize>(scripts: [&str; N]) -> [String; N] {
    play_bytes(0.0, scripts.map(str::as_bytes)).await.map(|printed| {
        let text = String::from_utf8(printed).unwrap();
        text.lines().filter(|line| !line.contains(" was")).collect::<Vec<_>>().join("\n")
    })
}

#[tokio::test(start_paused = true)]
async fn a_script_is_greeted_and_its_text_arrives_harmless() {
    let [caller, called] = play([
        "my n0call\nM OFF\nc w1aw\n\x03WAIT FOR Hi\nK\nhello\x1b[2J\r\n||a\tb\n",
        "MY W1AW\nM OFF\nCMSG ON\nCTEXT Hi there\nWAIT 100\n",
    ])
    .await;
    assert_eq!(caller, "*** CONNECTED to W1AW\nHi there\n*** DISCONNECTED");
    assert_eq!(called, "*** CONNECTED to N0CALL\nhello<0x1b>[2J\n|a      b\n*** DISCONNECTED");
}

#[tokio::test(start_paused = true)]
async fn a_stream_out_of_view_holds_its_text() {
    let [hub, ..] = play([
        "MY N0CALL\nM OFF\nSTREAMCA ON\nC W1AW\n\x03|b\nC K1ABC\n|aone\n|btwo\n\x03WAIT 90\nSTAT\n|a\nD\n",
        "MY W1AW\nM OFF\nWAIT FOR one\nfirst\n\x03WAIT\n",
        "MY K1ABC\nM OFF\nWAIT FOR two\nsecond\n\x03WAIT\n",
    ])
    .await;
    let (before, after) = hub.split_once("6 bytes held\n*B tnc:0 CONNECTED to K1ABC").expect(&hub);
    assert!(before.contains("second") && !before.contains("first"), "{hub}");
    assert!(after.contains("|A:W1AW: first"), "{hub}");
}

#[tokio::test(start_paused = true)]
async fn a_failed_call_stops_the_script_and_says_why() {
    let [refused, host] = play(["MY N0CALL\nC W1AW\nID\n", "MY W1AW\nCONOK OFF\nWAIT 60\n"]).await;
    assert!(refused.starts_with("*** W1AW busy\n*** DISCONNECTED\nFAILED"), "{refused}");
    assert!(host.contains("*** connect request: N0CALL") && !host.contains(">ID"), "{host}");
    let [alone] = play(["MY N0CALL\nC W1AW\n"]).await;
    assert!(alone.starts_with("*** retry count exceeded\n*** DISCONNECTED\nFAILED"), "{alone}");
}

#[tokio::test(start_paused = true)]
async fn users_limits_the_callers() {
    for (users, answer) in [(1, "*** W1AW busy"), (2, "*** CONNECTED to W1AW")] {
        let host = format!("MY W1AW\nUSERS {users}\nWAIT 200\n");
        let [_, second, _] =
            play(["MY N0CALL\nC W1AW\n\x03WAIT 99\n", "MY K1ABC\nM OFF\nWAIT 40\nC W1AW\n", &host])
                .await;
        assert!(second.starts_with(answer), "{second}");
    }
}

#[tokio::test(start_paused = true)]
async fn text_after_a_disconnection_is_not_taken_for_commands() {
    let [caller, _] = play([
        "MY N0CALL\nC W1AW\n\x03WAIT\nC W1AW\n\x03WAIT FOR never\n",
        "MY W1AW\nCMSG DISC\nCT Shut\nWAIT 200\n",
    ])
    .await;
    assert_eq!(caller.matches("Shut\n*** DISCONNECTED").count(), 2, "{caller}");
    assert!(caller.ends_with("FAILED disconnected before \"never\" arrived"), "{caller}");
    let [_, host] = play(["MY N0CALL\nC W1AW\n", "MY W1AW\nWAIT 60\nRESET\n"]).await;
    assert!(host.ends_with("FAILED not sent: this stream is not connected"), "{host}");
}

#[tokio::test(start_paused = true)]
async fn transparent_mode_carries_every_byte_through_loss() {
    let data: Vec<u8> = (0..=255).cycle().take(20_000).collect();
    let sender = [b"MY N0CALL\nCONMODE TRANS\nC W1AW\n", &data[..]].concat();
    let [sent, received] = play_bytes(0.1, [&sender, b"CONMODE TRANS\nMY W1AW\nWAIT 3000\n"]).await;
    assert_eq!(sent, b"MYCALL was\n");
    assert!(received == data);
}

#[tokio::test(start_paused = true)]
async fn a_digipeater_repeats_only_when_told_to() {
    for (digipeat, repeats) in [("ON", 1), ("OFF", 0)] {
        let relay = format!("MY K1ABC\nMYA HILL\nDIG {digipeat}\nWAIT 60\n");
        let [_, heard, _] =
            play(["MY N0CALL\nU CQ V HILL\nK\nhi\n\x03WAIT 9\n", "WAIT 60\nMH\n", &relay]).await;
        assert_eq!(heard.matches("N0CALL>CQ,HILL*:hi\n").count(), repeats, "{heard}");
        assert_eq!(heard.matches("\nN0CALL* ").count(), repeats, "{heard}");
    }
}

#[tokio::test(start_paused = true)]
async fn beacons_pass_the_monitors_filters() {
    let [_, all, bare, ignoring, only] = play([
        "MY N0CALL\nU QST VIA FAR\nBT here\nB E 3\nID\nWAIT 70\n",
        "WAIT 80\n",
        "MRPT OFF\nHEADERLN ON\nSTREAMSHOW ON\nWAIT 20\n",
        "LCALLS N0CALL\nWAIT 80\n",
        "LCALLS N0CALL\nBUDLIST ON\nADRDISP OFF\nWAIT 80\n",
    ])
    .await;
    assert_eq!(all, "N0CALL>ID,FAR:N0CALL\nN0CALL>QST,FAR:here\nN0CALL>QST,FAR:here");
    assert_eq!([bare, ignoring, only], ["[tnc:0 A] N0CALL>ID:\nN0CALL", "", "N0CALL\nhere\nhere"]);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_command_names_its_fault() {
    for (script, said) in [
        ("FRACK 16", "FRACK: \"16\" is not a number from 1 to 15"),
        ("C W1AW", "CONNECT: set your callsign first, as in MYCALL N0CALL"),
        ("U CQ RELAY", "UNPROTO: a path is written W1AW VIA RELAY,WIDE"),
        ("KISSINT rig 0", "KISSINT: there is no TNC rig; KISSDEV lists them"),
        ("8BITCONV ON", "EH: \"8BITCONV\" is not a command; HELP lists them"),
    ] {
        assert_eq!(play([script]).await, [format!("FAILED {said}")]);
    }
    assert_eq!(
        play(["FR 9\nFR\nRESET\nFR"]).await,
        ["FRACK is 9\nThe parameters have their defaults\nFRACK is 3"]
    );
}

#[test]
fn every_shortening_finds_its_own_command() {
    for command in COMMANDS {
        let name = command.name();
        for len in command.short().len()..=name.len() {
            assert_eq!(Command::find(&name[..len].to_lowercase()).unwrap().name(), name);
        }
    }
    assert!(NOTES.iter().all(|(name, _)| Command::find(name).unwrap().name() == *name));
}

#[test]
fn commands_and_their_words_complete() {
    assert_eq!(candidates("mh"), (0, vec!["MHCLEAR".into(), "MHEARD".into()]));
    assert_eq!(candidates("conmode t"), (8, vec!["TRANS".into()]));
    assert_eq!(candidates("help unp"), (5, vec!["UNPROTO".into()]));
}

#[test]
fn the_manual_has_the_table() {
    let row = |it: &Command| {
        format!(
            "| {} | {} | {} | {} | {} |\n",
            it.name(),
            it.short(),
            it.takes,
            it.default(),
            it.help
        )
    };
    let table: String = COMMANDS.iter().map(row).collect();
    let manual = include_str!("../../../../docs/terminal.md").replace('\r', "");
    assert!(
        manual.ends_with(&format!("---|\n{table}")),
        "docs/terminal.md must end with:\n{table}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_script_waits_for_the_frames_that_a_duty_cycle_holds_back() {
    for port in [0, 1] {
        let (ours, mut tnc) = tokio::io::duplex(0x10_0000);
        let ours = Mutex::new(Some(ours));
        let open = move || Ok(Box::new(lock(&ours).take().ok_or(io::ErrorKind::NotFound)?) as _);
        let endpoint = Endpoint::simulated(Arc::new(open), 1);
        let mut ports = Radios::new(endpoint.clone().duty_cycle(0.1));
        ports.define("radio", endpoint);
        assert!(ports.open("radio", port));
        let (link, start) = (ports.get(None).unwrap().link.clone(), now());
        link.up().await.unwrap();
        for _ in 0..400 {
            link.send_kiss(&KissFrame::data(port, vec![0; 147])).await.unwrap();
        }
        assert!(ports.finish().await);
        assert_eq!(tnc.read_to_end(&mut Vec::new()).await.unwrap(), 400 * 150);
        assert!(now() - start > Duration::from_secs(4000), "each frame takes a second");
    }
}

#[tokio::test(start_paused = true)]
async fn under_a_duty_cycle_an_absent_tnc_fails_a_script_only_if_it_was_used() {
    for used in [false, true] {
        let tnc = sim::Channel::new(sim::Settings::default()).add_tnc();
        tnc.set_powered(false);
        let mut ports = Radios::new(tnc.endpoint().duty_cycle(0.1));
        ports.define("radio", tnc.endpoint());
        assert!(ports.open("radio", 0));
        if used {
            ports.get(None).unwrap().link.send_kiss(&KissFrame::data(0, "x")).await.unwrap();
        }
        assert_eq!(ports.finish().await, !used);
    }
}

#[tokio::test(start_paused = true)]
async fn a_line_that_comes_in_two_frames_is_piped_whole() {
    let sender = b"MY N0CALL\nCR OFF\nC W1AW\nca\xc3\n\x03WAIT 20\nCR ON\nK\n\xa9\tb\n";
    let [_, heard] = play_bytes(0.0, [sender, b"MY W1AW\nM OFF\nWAIT 90\n"]).await;
    assert!(String::from_utf8(heard).unwrap().contains("N0CALL\ncaé     b\n*** DISC"));
}

#[tokio::test(start_paused = true)]
async fn text_can_be_sent_as_it_is() {
    let script =
        b"MY N0CALL\nC W1AW\n\x16|Name|\x16\x03\x16x\n\x1a\n\x03STREAMSW OFF\nK\n|Name|Qty|\n";
    let [_, heard] = play_bytes(0.0, [script, b"CONMODE TRANS\nMY W1AW\nWAIT 90\n"]).await;
    assert_eq!(heard, b"|Name|\x03\x16x\r\x1a\r|Name|Qty|\r");
}

#[tokio::test(start_paused = true)]
async fn a_wait_can_be_given_a_time_limit() {
    let [late, _] =
        play(["MY N0CALL\nC W1AW\n\x03WAIT 30 FOR never\n", "MY W1AW\nWAIT 900\n"]).await;
    assert!(late.ends_with("FAILED the time ran out before \"never\" arrived"), "{late}");
}

#[tokio::test(start_paused = true)]
async fn a_refused_call_is_announced_once_unless_a_program_is_reading() {
    for (intface, times) in [("NEWUSER", 1), ("BBS", 0)] {
        let host = format!("KISS ON\nINTFACE {intface}\nMY W1AW\nCONOK OFF\nWAIT 60\n");
        let [_, host] = play(["MY N0CALL\nC W1AW\n", &host]).await;
        assert!(
            host.starts_with("KISS is ON") && host.matches("connect request").count() == times,
            "{host}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn port_lists_the_streams_of_each() {
    assert_eq!(
        play(["KISSINT tnc 1\n|2b\nSTREAM C\nPORT 2\nPORT\n"]).await,
        ["1  tnc:0 A,D-Z\n2 *tnc:1 B-C"]
    );
}

#[tokio::test(start_paused = true)]
async fn files_are_taken_from_a_called_station_and_from_a_caller_only_if_allowed() {
    let (source, content) = (tempfile::tempdir().unwrap(), b"\x05\x01data".repeat(800));
    std::fs::write(source.path().join("a b.bin"), &content).unwrap();
    let upload = format!("UPLOAD {}\nK\nafter\n", source.path().join("a b.bin").display());
    for (calls, yapp, is_taken) in
        [(true, "ON", true), (true, "OFF", false), (false, "ON", false), (false, "ALL", true)]
    {
        let inbox = tempfile::tempdir().unwrap();
        let [taker, giver] =
            if calls { ["C W1AW\n", "WAIT 20\n"] } else { ["WAIT 1\n", "C N0CALL\n"] };
        let taker = format!(
            "MY N0CALL\nM OFF\nYAPP {yapp}\nYAPPDIR {}\nNOMODE ON\n{taker}WAIT YAPP\nWAIT\n",
            inbox.path().display()
        );
        let [taker, giver] =
            play([&taker, &format!("MY W1AW\nM OFF\nNOMODE ON\n{giver}{upload}")]).await;
        assert_eq!(
            std::fs::read(inbox.path().join("a b.bin")).ok(),
            is_taken.then(|| content.clone())
        );
        let told = if is_taken {
            ["a b.bin: ", "\nafter\n", "YAPP: sent"]
        } else {
            ["refused", "FAILED", "Not allowed"]
        };
        assert!(
            taker.contains(told[0]) && taker.contains(told[1]) && giver.contains(told[2]),
            "{taker}\n{giver}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_offer_that_crosses_our_refusal_is_not_refused_again() {
    // The second offer is in the same burst as the first, and the third is a new one.
    let giver = "MY N0CALL\nM OFF\nCR OFF\nPACLEN 2\nC W1AW\n\
                 \x05\x01\x05\x01\n\x03WAIT 60\nK\n\x05\x01\n\x03WAIT 60\n";
    let [giver, _] = play([giver, "MY W1AW\nM OFF\nWAIT 200\n"]).await;
    assert_eq!(giver.matches("Not allowed").count(), 2, "{giver}");
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_a_file_fails_with_its_download() {
    let inbox = tempfile::tempdir().unwrap();
    let taker = format!("MY W1AW\nYAPP ALL\nYAPPDIR {}\nWAIT YAPP\n", inbox.path().display());
    let giver = "MY N0CALL\nCR OFF\nC W1AW\n\x05\x01\n\x03WAIT 20\n";
    let [_, taker] = play([giver, &taker]).await;
    assert!(taker.ends_with("FAILED the file has not arrived"), "{taker}");
}
