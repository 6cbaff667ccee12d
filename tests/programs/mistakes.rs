//! What a new user mistypes is answered with its cause and the next step.

use crate::support::*;

#[test]
fn a_muddled_tnc_address_names_the_right_flag() {
    let tnc = Hub::default().tnc();
    for (arguments, advice) in [
        ("monitor --port=/dev/ttyUSB0", "a device goes in --serial-port"),
        ("monitor --port=com3", "a device goes in --serial-port"),
        ("monitor --port=127.0.0.1:8001", "the host goes in --host"),
        ("monitor --host=127.0.0.1:8001", "the port goes in --port"),
        ("monitor --baud=9600", "--port is for a TNC on TCP, and --baud"),
        ("monitor --serial-port=./tty", "--port is for a TNC on TCP, and --serial-port"),
        ("tnc --list-ports", "--list-ports uses no TNC, so --port"),
    ] {
        let (subcommand, flag) = arguments.split_once(' ').unwrap();
        kissferry(&format!("{subcommand} --port={} {flag}", tnc.port()))
            .run()
            .expect(2)
            .says(advice);
    }
    assert_eq!(tnc.connections(), 0);
}

#[test]
fn a_file_given_for_a_directory_is_called_that() {
    let (tnc, file) = (Hub::default().tnc(), tempfile::NamedTempFile::new().unwrap());
    for (program, flag) in
        [("receive", "--save-directory"), ("send --receiver-callsign=W1AW", "--file-directory")]
    {
        let mut command =
            kissferry(&format!("{program} --my-callsign=N0CALL --port={} {flag}", tnc.port()));
        let advice = format!("it is a file, not a directory; check {flag}");
        command.arg(file.path()).run().expect(1).says(&advice);
    }
}
