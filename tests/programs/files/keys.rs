//! Making keys, and signing with the real programs.

use crate::support::*;
use std::fs;

/// Makes `name` in the outbox, and returns the line for a trusted-keys file.
fn keygen(bench: &Bench, name: &str) -> String {
    let exit =
        kissferry(&format!("keygen --my-callsign={SENDER}")).arg(bench.outbox.join(name)).run();
    String::from_utf8(exit.expect(0).stdout.clone()).unwrap()
}

#[test]
fn a_key_is_private_and_never_overwritten() {
    let bench = Bench::default();
    let (line, file) = (keygen(&bench, "my.key"), bench.outbox.join("my.key"));
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(&file).unwrap()) & 0o777, 0o600);
    kissferry("keygen").arg(&file).run().expect(1).says("--show");
    assert_eq!(
        kissferry("keygen --show --my-callsign=n0call").arg(&file).run().expect(0).stdout,
        line.as_bytes()
    );
}

#[test]
fn only_the_listed_key_delivers_however_the_list_was_saved() {
    let bench = Bench::default();
    let list = format!("\u{feff}# our club\r\n{}\r\n", keygen(&bench, "my.key").trim());
    keygen(&bench, "other.key");
    bench
        .inbox
        .write("trusted.txt", list.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let receiver = bench.listen("--trusted-keys=trusted.txt");
    receiver.wait_for("must sign");
    bench.outbox.write("a", "abc");
    bench.sender("a").run().expect(1).says("--key");
    bench.sender("--key=other.key a").run().expect(1).says("BAD SIGNATURE").says("keygen --show");
    assert!(!fs::exists(bench.inbox.join("a")).unwrap());
    bench.sender("--key=my.key a").run().expect(0);
    bench.inbox.expect("a", "abc");
}

#[test]
fn each_station_of_a_group_that_asks_gets_a_signature() {
    let bench = Bench::default();
    bench.inbox.write("trusted.txt", keygen(&bench, "my.key"));
    let group = ["K1ABC", "K2DEF"];
    let _receivers = group.map(|call| {
        bench.listen(&format!(
            "--trusted-keys=trusted.txt --my-callsign={call} --save-directory={call}"
        ))
    });
    bench.deliver("a", "abc", "--to=K1ABC,K2DEF --key=my.key");
    group.iter().for_each(|call| bench.inbox.expect(&format!("{call}/a"), "abc"));
}

#[test]
fn the_wrong_file_is_refused_with_the_reason() {
    let bench = Bench::default();
    bench.outbox.write("public.txt", keygen(&bench, "my.key"));
    bench.sender("--key=public.txt a").run().expect(2).says("holds a public key");
    bench.sender("--key=missing a").run().expect(2).says("cannot read it");
    bench.sender("--key=my.key --broadcast a").run().expect(2).says("does not go with --broadcast");
    for (text, complaint) in
        [("# no one yet\n", "lists no key"), ("\nN0CALL ed25519:abc", "line 2: a public key is")]
    {
        bench.inbox.write("trusted.txt", text);
        bench.receiver("--trusted-keys=trusted.txt").run().expect(2).says(complaint);
    }
}
