//! Names of files: those that people type, and those that come from the air.

use crate::support::*;
use std::fs;

fn site_with_documents() -> Site {
    let site = Site::default();
    fs::create_dir_all(site.remote.join("files/Docs/old")).unwrap();
    for name in ["News.txt", "Docs/plan.txt", "Docs/old/a b.txt"] {
        site.remote.write(&format!("files/{name}"), name);
    }
    site
}

#[test]
fn nothing_from_the_air_gets_a_name_that_we_load_by_ourselves() {
    let (bench, name) = (Bench::default(), "kissferry-terminal.conf");
    let _receiver = bench.listen("");
    bench.deliver(name, "BTEXT from a stranger", "");
    assert_eq!(bench.inbox.names(), [format!("_{name}")]);

    let site = site_with_documents();
    site.local.write(name, "BTEXT from a stranger");
    let _server = site.serve_all("");
    for command in [format!("PUT {name}"), format!("REN News.txt|{name}")] {
        site.run(&command).expect(1).says("FILE NAME NOT ALLOWED");
    }
}

#[test]
fn only_the_directory_that_is_asked_for_is_listed_and_sent() {
    let site = site_with_documents();
    let _server = site.serve_all("--no-compress");
    for typed in ["Docs/old", "docs/OLD/", "\"Docs/old\""] {
        let listed = site.run(&format!("LIST {typed}")).expect(0).listed().join(",");
        // A file system that ignores case finds the directory under the name as it was typed.
        let is_exact = cfg!(target_os = "linux");
        let expected = "Docs/old/,Docs/old/a b.txt";
        assert!(
            listed == expected || (!is_exact && listed.eq_ignore_ascii_case(expected)),
            "{listed}"
        );
    }
    assert!(
        !site
            .hub
            .frames()
            .iter()
            .any(|frame| String::from_utf8_lossy(&frame.info).contains("News"))
    );
    site.run("LIST absent").expect(1).says("LIST CANNOT READ");

    let mut client = site.client("");
    client.arg("--serve-directory").arg(site.remote.join("files"));
    assert_eq!(
        client.input("LS Docs/old").run().expect(0).listed(),
        ["Docs/old/", "Docs/old/a b.txt"]
    );
}

#[test]
fn any_path_that_fits_a_frame_crosses_both_ways() {
    for (protocol, name) in
        [("auto", "報".repeat(21)), ("auto", "n".repeat(200)), ("classic", "n".repeat(200))]
    {
        let site = Site::default();
        site.local.write(&name, "content");
        let _server = site.serve_all(&format!("--protocol={protocol}"));
        let mut client = site.client(&format!("--protocol={protocol} --save-directory=back"));
        let exit = client.input(format!("PUT {name}\nGET {name}")).run();
        assert!(!exit.expect(0).log.contains("saved there"));
        site.local.expect(&format!("back/{name}"), "content");
    }
}

#[test]
fn case_quotes_and_slips_still_find_the_file() {
    let site = site_with_documents();
    let _server = site.serve_all("");
    site.run("GET news.txt\nGET \"docs/old/a b.txt\"").expect(0);
    site.local.expect("news.txt", "News.txt");
    site.local.expect("a b.txt", "Docs/old/a b.txt");
    site.run("LIST\nGET Nwes.txt").expect(1).says("did you mean News.txt?");
    site.run("LIST\nDEL news.tx").expect(1).says("did you mean News.txt?");
}

#[test]
fn repeated_commands_and_lists_add_up() {
    let site = Site::default();
    site.local.write("a", "one");
    let lists = "--put-callsigns=N0CALL --put-callsigns K1ABC -put-callsigns=K2DEF";
    let server = site.serve(&format!("--serve-directory=files --save-directory=files {lists}"));
    server.wait_for("N0CALL, K1ABC, K2DEF may PUT");
    let exit = site
        .client("--paclen=200 --paclen=256")
        .args(["--run-command=PUT a", "--run-command=LIST"])
        .run();
    assert_eq!(exit.expect(0).says("--paclen is given more than once").listed(), ["a"]);
}

#[cfg(target_os = "linux")]
#[test]
fn at_a_keyboard_a_directory_is_deleted_only_after_a_yes() {
    use nix::fcntl::{FcntlArg, OFlag, fcntl};
    use std::io::{Read, Write};
    let (site, terminal) = (site_with_documents(), nix::pty::openpty(None, None).unwrap());
    fcntl(&terminal.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
    let (_server, mut keyboard) = (site.serve_all(""), fs::File::from(terminal.master));
    let mut client = site.client("");
    let client = client
        .env("TERM", "xterm")
        .stdin(terminal.slave.try_clone().unwrap())
        .start_into(terminal.slave);
    let mut answer = |prompt: &str, line: &str| {
        let mut screen = Vec::new();
        wait_until(prompt, || {
            let _would_block = keyboard.read_to_end(&mut screen);
            String::from_utf8_lossy(&screen).contains(prompt)
        });
        write!(keyboard, "{line}\r").unwrap();
    };
    answer("W1AW-1> ", "DEL Docs");
    answer("[y/N]", "");
    client.wait_for("nothing was deleted");
    site.remote.expect("files/Docs/plan.txt", "Docs/plan.txt");
    answer("W1AW-1> ", "DEL Docs");
    answer("[y/N]", "y");
    wait_until("the deletion", || !site.remote.join("files/Docs").exists());
}
