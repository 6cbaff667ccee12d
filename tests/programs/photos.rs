//! `--shrink`, whose work is done in a child process.

use crate::support::*;
use jpeg_encoder::{ColorType, Encoder, SamplingFactor};
use std::{fs, io::Cursor};

const HEIC: &[u8] = b"\0\0\0\x18ftypheic\0\0\0\0";

/// A grey JPEG of 16320 by 12240 pixels, as a phone's largest are. It is made of one square of 16 by 16, repeated.
fn two_hundred_megapixels() -> Vec<u8> {
    let mut jpeg = Vec::new();
    let mut encoder = Encoder::new(&mut jpeg, 90);
    encoder.set_sampling_factor(SamplingFactor::R_4_2_0);
    encoder.encode(&[128; 16 * 16 * 3], 16, 16, ColorType::Rgb).unwrap();
    let size = memchr::memmem::find(&jpeg, b"\xff\xc0").unwrap() + 5;
    jpeg[size..size + 4].copy_from_slice(&[12_240, 16_320].map(u16::to_be_bytes).concat());
    let end = jpeg.split_off(jpeg.len() - 6);
    [&jpeg[..], &end[..4].repeat(1020 * 765), &end[4..]].concat()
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
fn a_shrunk_photo_takes_fewer_bytes_on_the_air_than_it_has() {
    let bench = Bench::default();
    let _receiver = bench.listen("");
    let mut webp = Cursor::new(Vec::new());
    let picture = image::load_from_memory(&photo(300, 200)).unwrap();
    picture.write_to(&mut webp, image::ImageFormat::WebP).unwrap();
    bench.outbox.write("a.webp", webp.into_inner());
    bench.outbox.write("a.jpg", "another photo, which is sent at another time");
    bench.sender("--shrink=90s a.webp").run().expect(0).says("which is 10.6 KiB at 1200 bit/s");
    let size = fs::read(bench.inbox.join("a_1.jpg")).unwrap().len();
    assert!(size > 9000 && bench.hub.bytes_carried() < size * 9 / 10, "{size}");
}

#[test]
fn the_largest_jpeg_shrinks_and_a_progressive_one_that_cannot_is_refused() {
    let directory = Directory::default();
    let mut jpeg = two_hundred_megapixels();
    directory.write("baseline.jpg", &jpeg);
    let frame = memchr::memmem::find(&jpeg, b"\xff\xc0").unwrap();
    jpeg[frame + 1] = 0xc2;
    // A progressive JPEG's first scan ends at the first coefficient.
    let scan = memchr::memmem::find(&jpeg, b"\xff\xda").unwrap();
    jpeg[scan + 12] = 0;
    directory.write("progressive.jpg", jpeg);
    kissferry("send --dry-run --shrink=1k progressive.jpg baseline.jpg")
        .current_dir(&*directory)
        .run()
        .expect(1)
        .says("progressive.jpg will not be sent, since it cannot be shrunk: decoding it takes more than 128.0 MiB")
        .says("shrank baseline.jpg");
}

#[test]
fn a_picture_that_cannot_be_read_is_refused_before_anything_is_transmitted() {
    let bench = Bench::default();
    for name in ["a.heic", "b.jpg"] {
        bench.outbox.write(name, [HEIC, &random_bytes(100_000, 1)].concat());
    }
    for files in ["a.heic", "a.heic b.jpg"] {
        let exit = bench.sender(&format!("--shrink=5k {files}")).run();
        exit.expect(1).says("kissferry cannot read HEIC pictures; export it as a JPEG");
    }
    assert!(bench.hub.frames().is_empty());
    bench.sender("--dry-run a.heic").run().expect(0).says("Most Compatible); then --shrink 30k");
    bench.sender("--keep-location a.heic").run().expect(2).says("goes only with --shrink");
}

#[test]
fn a_send_states_its_estimate_and_suggests_shrinking_a_slow_photo() {
    let bench = Bench::default();
    bench.outbox.write("a.jpg", photo(900, 600));
    let sender = bench.sender("a.jpg").start();
    sender.wait_for("expecting up to");
    sender.wait_for("--shrink 30k sends a smaller photo");
}
