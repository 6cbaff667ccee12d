//! Documents and photos: packed byte for byte, and estimated beforehand.

use crate::support::*;
use std::{fs, io::Write, process::Stdio};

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
        assert!(
            bench.hub.bytes_carried() < size * 9 / 10,
            "{} of {size}",
            bench.hub.bytes_carried()
        );
    }
}

/// The members of a ZIP file as a word processor's has them: much markup, and 120 paragraphs. One may be rewritten.
fn report(rewritten: Option<usize>) -> Vec<u8> {
    let words: Vec<_> = include_str!("../../../LICENSE-APACHE").split_whitespace().collect();
    let paragraph = |number: usize| {
        let mut random = fastrand::Rng::with_seed(number as u64);
        let text: Vec<_> = (0..50).filter_map(|_| random.choice(&words).copied()).collect();
        let news = if rewritten == Some(number) { "The bridge is closed." } else { "" };
        format!("<w:p><w:r><w:t>{news}{}</w:t></w:r></w:p>", text.join(" "))
    };
    let style = |number| {
        format!("<w:style w:styleId='s{number}'><w:sz w:val='{}'/></w:style>", number % 30)
    };
    let members: [String; 2] = [(0..120).map(paragraph).collect(), (0..5000).map(style).collect()];
    members.map(|text| zip_member(text.as_bytes())).concat()
}

fn zip_member(content: &[u8]) -> Vec<u8> {
    let header = [&b"PK\x03\x04\x14\0\0\0\x08"[..], &[0; 21]].concat();
    let mut member = flate2::write::DeflateEncoder::new(header, flate2::Compression::default());
    member.write_all(content).unwrap();
    member.finish().unwrap()
}

#[test]
fn a_difference_may_unpack_to_far_more_than_its_document() {
    let bench = Bench::default();
    let _receiver = bench.listen("--replace");
    let old =
        zip_member(&random_bytes(120_000, 1).iter().map(|byte| byte % 64).collect::<Vec<_>>());
    let new = [&old[..], &zip_member(&b"<row/>".repeat(300_000))].concat();
    bench.inbox.write("a.xlsx", old);
    bench.deliver("a.xlsx", &new, "");
    bench.inbox.expect("a.xlsx", new);
    assert!(bench.hub.bytes_carried() < 20_000, "{}", bench.hub.bytes_carried());
}

#[test]
fn an_edited_document_goes_as_the_difference_of_its_text_alone_or_in_a_folder() {
    for (name, sent) in [("plan.docx", "plan.docx"), ("plans/plan.docx", "plans")] {
        let bench = Bench::default();
        let _receiver = bench.listen("--replace");
        fs::create_dir(bench.outbox.join("plans")).unwrap();
        let bytes_to_send = |content: Vec<u8>| {
            let before = bench.hub.bytes_carried();
            bench.outbox.write(name, &content);
            bench.sender("").arg(sent).run().expect(0);
            bench.inbox.expect(name, content);
            bench.hub.bytes_carried() - before
        };
        let whole = bytes_to_send(report(None));
        let edited = bytes_to_send(report(Some(5)));
        assert!(edited < whole / 4, "{edited} of {whole}");
        // An old copy that is no document at all costs only some questions.
        bytes_to_send(random_bytes(9000, 1));
        assert!(bytes_to_send(report(None)) < whole * 11 / 10);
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
