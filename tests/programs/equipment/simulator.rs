//! `kissferry demo` and `kissferry sim`.

use crate::support::*;

/// The `--port` flags that reach the first two stations of a simulator.
fn ports(sim: &Program) -> [String; 2] {
    [1, 2].map(|station| {
        let line = sim.wait_for(&format!("station {station} is on 127.0.0.1:"));
        format!("--port={}", line.rsplit(':').next().unwrap())
    })
}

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
    let [near, far] = ports(&sim);
    let receiver = bench.receiver(&format!("--one-file {far}")).start();
    receiver.wait_for("listening as");
    bench.deliver("a", &content, &near);
    bench.inbox.expect("a", content);
    #[cfg(unix)]
    sim.interrupt().expect(0).says("on the air; 0 lost");
}

#[test]
fn the_simulator_says_how_to_reach_its_digipeater_and_carries_a_file_through_it() {
    let (bench, content) = (Bench::default(), random_bytes(500, 1));
    let sim = kissferry("sim --port=0 --bitrate=1000000 --tx-delay=0 --digipeater=8").start();
    let [near, far] = ports(&sim);
    sim.wait_for("--via N2DIG");
    let receiver = bench.receiver(&format!("--one-file {far}")).start();
    receiver.wait_for("listening as");
    bench.deliver("a", &content, &format!("{near} --via=N2DIG"));
    bench.inbox.expect("a", content);
    #[cfg(unix)]
    sim.interrupt().expect(0).says("the longest key-up was 0.");
}

#[test]
fn the_simulator_hides_each_pair_that_it_is_given() {
    let sim = kissferry("sim --port=0 --stations=3 --hidden=1,3 --hidden=2,3").start();
    sim.wait_for("the channel carries");
    for pair in ["1 and 3", "2 and 3"] {
        assert!(sim.log().contains(&format!("stations {pair} cannot hear")), "{}", sim.log());
    }
}

#[test]
fn the_simulator_refuses_equipment_that_makes_no_sense() {
    for (flag, advice) in [
        ("--buffer-bytes=0", "a whole number from 1 up"),
        ("--keyup-frames=0", "a whole number from 1 up"),
        ("--truncate=half", "a whole number from 1 up"),
        ("--digipeater=0", "a whole number from 1 up"),
        ("--timeout-timer=0", "seconds above 0"),
        ("--clump=-1", "seconds above 0"),
        ("--serial-damage=2", "a share below 1"),
        ("--digipeater-callsign=RELAY", "--digipeater <FRAMES>"),
        ("--hidden=1", "two different station numbers"),
        ("--hidden=0,1", "two different station numbers"),
        ("--hidden=2,2", "two different station numbers"),
        ("--hidden=1,3", "names station 3, but the last is 2"),
    ] {
        kissferry(&format!("sim --port=0 {flag}")).run().expect(2).says(advice);
    }
}

#[test]
fn the_simulator_names_a_port_that_is_taken() {
    let tnc = Hub::default().tnc();
    let exit = kissferry(&format!("sim --stations=1 --port={}", tnc.port())).run();
    exit.expect(1).says(&format!("cannot listen on port {}", tnc.port()));
}
