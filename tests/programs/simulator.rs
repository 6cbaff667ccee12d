//! `kissferry demo` and `kissferry sim`.

use crate::support::*;

fn report(exit: Exit) -> String {
    String::from_utf8(exit.expect(0).stdout.clone()).unwrap()
}

#[test]
fn the_demo_verifies_its_copy_and_prints_the_air_time() {
    let report = report(kissferry("demo --speed=100000").run());
    for part in ["at 1200 bit/s with 10% frame loss", "The copy is verified", "of air time"] {
        assert!(report.contains(part), "{report}");
    }
}

#[test]
fn the_demo_takes_a_file() {
    let directory = Directory::default();
    let demo = || kissferry("demo mine.bin --speed=100000").current_dir(&*directory).run();
    demo().expect(1).says("cannot read mine.bin");
    directory.write("mine.bin", random_bytes(3000, 1));
    assert!(report(demo()).contains("sends mine.bin (3000 bytes)"));
}

#[test]
fn the_simulator_carries_a_file_between_its_ports() {
    let (bench, content) = (Bench::default(), random_bytes(2000, 1));
    let sim = kissferry("sim --port=0 --bitrate=1000000 --tx-delay=0").start();
    let [near, far] = [1, 2].map(|station| {
        let line = sim.wait_for(&format!("station {station} is on 127.0.0.1:"));
        format!("--port={}", line.rsplit(':').next().unwrap())
    });
    let receiver = bench.receiver(&format!("--one-file {far}")).start();
    receiver.wait_for("listening as");
    bench.deliver("a", &content, &near);
    bench.inbox.expect("a", content);
    #[cfg(unix)]
    sim.interrupt().expect(0).says("on the air; 0 lost");
}

#[test]
fn the_simulator_names_a_port_that_is_taken() {
    let tnc = Hub::default().tnc();
    let exit = kissferry(&format!("sim --stations=1 --port={}", tnc.port())).run();
    exit.expect(1).says(&format!("cannot listen on port {}", tnc.port()));
}
