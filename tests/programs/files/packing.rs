//! Documents and photos: packed byte for byte, shrunk by choice, and estimated beforehand.

use crate::support::*;
use std::{fs, io::Write, process::Stdio};

/// A JPEG of waves and a little noise.
fn photo(width: u16, height: u16) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let level = |at: usize| {
        let (x, y) = ((at / 3 % usize::from(width)) as f64, (at / 3 / usize::from(width)) as f64);
        (110.0 + 50.0 * (x / 9.0 + (at % 3) as f64).sin() + 50.0 * (y / 7.0).cos()) as u8
            + random.u8(..16)
    };
    let (pixels, mut jpeg): (Vec<_>, _) =
        ((0..usize::from(width) * usize::from(height) * 3).map(level).collect(), Vec::new());
    jpeg_encoder::Encoder::new(&mut jpeg, 90)
        .encode(&pixels, width, height, jpeg_encoder::ColorType::Rgb)
        .unwrap();
    jpeg
}

/// A gzip file whose text repeats itself further back than deflate can see.
fn document() -> Vec<u8> {
    let text = [
        include_str!("../../../docs/fast-protocol.md"),
        include_str!("../../../LICENSE-APACHE"),
        include_str!("../../../docs/usage.md"),
    ];
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    gzip.write_all(text.concat().repeat(2).as_bytes()).unwrap();
    gzip.finish().unwrap()
}

fn bytes_on_air(hub: &Hub) -> usize {
    hub.frames().iter().map(|frame| frame.info.len()).sum()
}

#[test]
fn a_photo_and_a_document_arrive_exact_in_fewer_bytes() {
    for files in [
        vec![("a.jpg", photo(300, 200))],
        vec![("a.gz", document())],
        vec![("a.jpg", photo(300, 200)), ("a.gz", document())],
    ] {
        let bench = Bench::default();
        let _receiver = bench.listen("");
        files.iter().for_each(|(name, content)| bench.outbox.write(name, content));
        bench.sender("").args(files.iter().map(|(name, _)| name)).run().expect(0);
        files.iter().for_each(|(name, content)| bench.inbox.expect(name, content));
        let size: usize = files.iter().map(|(_, content)| content.len()).sum();
        assert!(bytes_on_air(&bench.hub) < size * 9 / 10, "{} of {size}", bytes_on_air(&bench.hub));
    }
}

#[test]
fn a_file_that_only_looks_like_one_of_those_goes_as_it_is() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    for start in [&b"\xff\xd8\xff\xe0"[..], b"PK\x03\x04", b"%PDF-stream\n\x78\x9c"] {
        let content = [start, &random_bytes(3000, 1)].concat();
        bench.deliver("f", &content, "");
        bench.inbox.expect("f", content);
        fs::remove_file(bench.inbox.join("f")).unwrap();
    }
}

/// Lepton's header says how much to allocate, and is believed.
#[test]
fn a_forged_stream_ends_only_the_child_that_unpacks_it() {
    let mut header = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::default());
    header.write_all(b"HDR\xff\xff\xff\x7f").unwrap();
    let header = header.finish().unwrap();
    let forged = [
        &b"\xcf\x84\x01Z\x01"[..],
        &[0; 15],
        &2000_u32.to_le_bytes(),
        &(header.len() as u32).to_le_bytes(),
        &header,
    ]
    .concat();
    let status = kissferry("--worker 10 Unpack(Lepton)")
        .input(forged)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert!(
        !status.status.success()
            && String::from_utf8_lossy(&status.stderr)
                .contains("memory allocation of 2147483647 bytes failed")
    );
}

#[test]
fn only_a_larger_photo_is_shrunk_and_the_original_stays() {
    let (bench, large, small) = (Bench::default(), photo(600, 400), photo(40, 40));
    let _receiver = bench.listen("");
    for (name, content) in
        [("large.jpeg", &large), ("small.jpg", &small), ("other", &random_bytes(9000, 1))]
    {
        bench.outbox.write(name, content);
    }
    bench
        .sender("--shrink=5k large.jpeg small.jpg other")
        .run()
        .expect(0)
        .says("shrank large.jpeg");
    let shrunk = fs::read(bench.inbox.join("large.jpeg")).unwrap();
    assert!((4000..=5120).contains(&shrunk.len()) && image::load_from_memory(&shrunk).is_ok());
    bench.inbox.expect("small.jpg", small);
    bench.inbox.expect("other", random_bytes(9000, 1));
    bench.outbox.expect("large.jpeg", large);
}

#[test]
fn a_dry_run_prints_sizes_and_times_and_touches_no_tnc() {
    let bench = Bench::default();
    bench.outbox.write("random", random_bytes(12_000, 1));
    bench.outbox.write("zeros", [0; 12_000]);
    let exit = bench.sender("--dry-run random zeros").run();
    let printed = String::from_utf8_lossy(&exit.expect(0).stdout).into_owned();
    assert!(printed.contains("12000       12000    1 min 34 s  random"), "{printed}");
    assert!(
        printed.contains("2 files together: 11.8 KiB packed, about 1 min 40 s at 1200 bit/s (the speed is assumed)"),
        "{printed}"
    );
    let exit = bench.sender("--dry-run --duty-cycle=25% random").run();
    let printed = String::from_utf8_lossy(&exit.expect(0).stdout).into_owned();
    assert!(
        printed.contains("about 6 min 18 s at 1200 bit/s and a duty cycle of 25%"),
        "{printed}"
    );
    kissferry("send --dry-run absent")
        .current_dir(&*bench.outbox)
        .run()
        .expect(1)
        .says("cannot read");
    assert_eq!(bench.near.connections(), 0);
}

#[test]
fn a_send_states_its_estimate_and_suggests_shrinking_a_slow_photo() {
    let bench = Bench::default();
    bench.outbox.write("a.jpg", photo(900, 600));
    let sender = bench.sender("a.jpg").start();
    sender.wait_for("expecting up to");
    sender.wait_for("--shrink 30k sends a smaller photo");
}
