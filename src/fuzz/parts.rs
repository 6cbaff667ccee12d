//! The parts of a transfer, as a stranger might make them, for the parsers and for a receiver's disk.

use super::{callsign, input::Input};
use crate::{
    codec::files::{
        fast::offer::Features,
        parcel::Cover,
        parts::{
            MAX_ANSWER_LEN, PartKind,
            blocks::{self, Basis, Question},
            contents::{Fates, Form, Headers, Member},
            manifest::{Entry, Manifest, Needs},
        },
    },
    store::{
        batch::{
            intake::Intake,
            message,
            placement::{Directories, Rules, Scope},
        },
        blob::{Blob, Identity},
        delta,
        folder::Folder,
        naming::Policy,
        recompress::PreflateLayout,
    },
};
use std::{
    fs, io,
    path::{Path, PathBuf},
};

const PATHS: [&str; 10] = [
    "old",
    "new",
    "d/a",
    "d/e/",
    "there/own",
    "there/x",
    "../out",
    "d/.hidden",
    "/abs",
    "d/kissferry.toml",
];
const MAX_FILE_SIZE: u64 = 1000;

/// Values read back as written. A batch writes only where it may, and saves no more than it may.
pub fn parts(bytes: &[u8]) {
    if let Some(manifest) = Manifest::parse(bytes) {
        assert_eq!(Manifest::parse(&manifest.emit()), Some(manifest));
    }
    if let Some(question) = Question::parse(bytes) {
        assert_eq!(Question::parse(&question.emit()), Some(question));
    }
    if let Some(layout) = PreflateLayout::parse(bytes) {
        assert_eq!(PreflateLayout::parse(&layout.emit()), Some(layout));
    }
    parcel(bytes).expect("a blob works");
    let count = bytes.len() % 9;
    assert!(Needs::parse(bytes, count).is_none_or(|answer| answer.needs.len() == count));
    assert!(Fates::parse(bytes, count).is_none_or(|answer| answer.fates.len() == count));
    assert!(blocks::parse_found(bytes, count).is_none_or(|found| found.len() == count));
    receive(&mut Input(bytes)).expect("a temporary directory works");
}

/// A relay must pass on exactly what it was given.
fn parcel(bytes: &[u8]) -> io::Result<()> {
    const COVERS: [&str; 2] = ["N0CALL>W1AW>K2DEF 1798915200 0000beef R", "1f NO too late"];
    let text = String::from_utf8_lossy(&Input(bytes).variant(&COVERS)).into_owned();
    match Cover::parse(&text) {
        Some(Cover::Message(label)) => assert_eq!(label.to_string(), text),
        Some(Cover::Receipt(receipt)) => {
            assert_eq!(Cover::parse(&receipt.to_string()), Some(Cover::Receipt(receipt)));
        }
        None => {}
    }
    let given = Input(bytes).variant(&[b"\x03d/a\xe8\x07\x04data\x02e/\x00\x00"]);
    let mut contents = Blob::of(&given)?;
    let Ok(files) = message::list(&mut contents) else { return Ok(()) };
    let mut passed_on = Vec::new();
    for file in files {
        passed_on.extend(file.heading.emit().expect("it has been read"));
        io::copy(&mut file.reader(&mut contents)?, &mut passed_on)?;
    }
    assert_eq!(passed_on, given);
    Ok(())
}

fn receive(input: &mut Input) -> io::Result<()> {
    let root = tempfile::tempdir()?;
    let (inbox, old) = (root.path().join("inbox"), Vec::from_iter((0..200).map(|at| at as u8)));
    fs::create_dir_all(inbox.join("there"))?;
    ["old", "there/own"].iter().try_for_each(|name| fs::write(inbox.join(name), &old))?;
    let rules = Rules {
        folder: Folder::new(&inbox),
        policy: Policy::replacing(input.flag()),
        directories: Directories::Own,
        scope: Scope::Receiver,
        max_file_size: MAX_FILE_SIZE,
        quota: None,
    };
    let mut intake = Intake::batch(
        callsign("N0CALL"),
        Features::IN_PARTS.with(Features::EXPANDED, true),
        rules,
        0,
    );
    while !input.is_empty() {
        let kind = input.pick(&[PartKind::Manifest, PartKind::Blocks, PartKind::Contents]);
        let part = sample(kind, input, &old)?;
        let part = if input.flag() { Input(input.bytes()).variant(&[part]) } else { part };
        if let Ok(answer) = intake.handle(kind, &mut Blob::of(&part)?) {
            assert!(answer.len() <= MAX_ANSWER_LEN);
        }
    }
    assert_eq!(fs::read(inbox.join("there/own"))?, old);
    for path in files(root.path())? {
        let within = path.strip_prefix(&inbox).expect("nothing leaves the inbox");
        assert!(!within.starts_with("there") || within == Path::new("there/own"), "{within:?}");
        let name = within.file_name().unwrap_or_default().to_string_lossy();
        assert!(
            name == ".kissferry-from" || !(name.starts_with('.') || name == "kissferry.toml"),
            "{name}"
        );
        assert!(fs::metadata(&path)?.len() <= MAX_FILE_SIZE);
    }
    Ok(())
}

/// A valid part, about files of `old`'s size and content.
fn sample(kind: PartKind, input: &mut Input, old: &[u8]) -> io::Result<Vec<u8>> {
    let (mut file, entry) = (Blob::of(old)?, usize::from(input.byte() % 3));
    let basis = input.pick(&[Basis::File, Basis::File, Basis::Expanded]);
    Ok(match kind {
        PartKind::Manifest | PartKind::Offered => {
            let entries = [(); 3].map(|()| Entry {
                path: input.pick(&PATHS).to_owned(),
                size: file.len(),
                fingerprint: [0; 4],
            });
            Manifest { entries: entries.into(), last: input.flag() }.emit()
        }
        PartKind::Blocks => Question {
            entry,
            basis,
            block_len: 50,
            hash_len: 4,
            blocks: delta::hash_blocks(&mut file, &[0, 50, 150], 50, 4)?,
        }
        .emit(),
        PartKind::Contents => {
            let form = input.pick(&[Form::Whole, Form::Difference(basis), Form::Appended]);
            let mut body = if form == Form::Difference(basis) {
                delta::difference(&mut file, &[100..120, 120..150])?
            } else {
                file
            };
            let result =
                (form != Form::Whole).then_some((old.len() as u64, Identity::of(old, false)?.md5));
            let member = Member {
                entry,
                form,
                modified: input.number().into(),
                body_len: body.len(),
                result,
            };
            [Headers::default().emit(&member, old.len() as u64), body.read(0..MAX_FILE_SIZE)?]
                .concat()
        }
    })
}

fn files(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        found.extend(if path.is_dir() { files(&path)? } else { vec![path] });
    }
    Ok(found)
}
