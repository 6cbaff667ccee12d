//! The vectors of `docs/parts.md`.

use super::{MAX_ANSWER_LEN, OldCopy, blocks::*, contents::*, manifest::*};
use crate::codec::{reader::Reader, unhex};

const OLD: OldCopy = OldCopy { size: 300, digest: [0xca, 0xfe, 0xf0, 0x0d] };

#[test]
fn a_manifest_and_its_answer() {
    let entry = |path: &str, size, byte| Entry { path: path.into(), size, fingerprint: [byte; 4] };
    let manifest =
        Manifest { entries: vec![entry("a", 5, 0x11), entry("d/b", 300, 0x22)], last: true };
    let wire = unhex("05 610a 642f620a 05 ac02 11111111 22222222");
    assert_eq!((manifest.emit(), Manifest::parse(&wire)), (wire.clone(), Some(manifest)));

    let needs = Needs {
        needs: vec![Need::Held, Need::Difference(Some(OLD))],
        confirmation: Some([0x33; 8]),
        reason: String::new(),
    };
    let wire = unhex("08 3333333333333333 01 ac02 cafef00d");
    assert_eq!((needs.emit(), Needs::parse(&wire, 2)), (wire.clone(), Some(needs)));
}

#[test]
fn fingerprints_are_the_starts_of_md5s() {
    assert_eq!(fingerprint(0x1234, [0; 16])[..], unhex("e5b478d0")[..]);
    assert_eq!(confirmation([[0; 16]])[..], unhex("4ae71336e44bf9bf")[..]);
}

#[test]
fn a_question_and_its_answer() {
    let mut hash = RollingHash::default();
    b"The quick brown fox jumps over t".iter().for_each(|&byte| hash.push(byte));
    let blocks = [(0, hash.top(3)), (32, 0xaaaaaa), (100, 0xbbbbbb)]
        .map(|(offset, hash)| Block { offset, hash });
    for (basis, first) in [(Basis::File, "03"), (Basis::Expanded, "83")] {
        let question =
            Question { entry: 1, basis, block_len: 32, hash_len: 3, blocks: blocks.into() };
        let wire = unhex(&format!("{first} 01 20 00 02 dba1b0 aaaaaa 24 01 bbbbbb"));
        assert_eq!((question.emit(), Question::parse(&wire)), (wire.clone(), Some(question)));
    }
    assert_eq!(
        (emit_found(&[true, false, true]), parse_found(&[5], 3)),
        (vec![5], Some(vec![true, false, true]))
    );
}

#[test]
fn contents_and_their_answer() {
    let whole = Member { entry: 0, form: Form::Whole, modified: 1000, body_len: 5, result: None };
    let grown = Member {
        entry: 2,
        form: Form::Appended,
        modified: 999,
        body_len: 7,
        result: Some((301, [0x44; 16])),
    };
    let (mut writer, mut parser) = (Headers::default(), Headers::default());
    for (member, listed, wire) in [
        (whole, 5, "00 00 d00f 00"),
        (grown, 300, "01 01 01 02 44444444444444444444444444444444 07"),
        (
            Member { entry: 3, form: Form::Difference(Basis::Expanded), ..grown },
            301,
            "06 00 00 00 44444444444444444444444444444444 07",
        ),
    ] {
        assert_eq!(writer.emit(&member, listed), unhex(wire)[..]);
        assert_eq!(parser.parse(&mut Reader(&unhex(wire)), |_| Some(listed)), Some(member));
    }
    let fates = Fates {
        fates: vec![Fate::Saved, Fate::Renamed(Some("b_1".into()))],
        reason: String::new(),
    };
    let wire = unhex("04 625f312f");
    assert_eq!((fates.emit(), Fates::parse(&wire, 2)), (wire.clone(), Some(fates)));
}

#[test]
fn numbered_names_take_a_few_bytes_beside_other_names_or_a_reason() {
    let numbered = |file| Fate::Numbered(Numbers { folder: 1, file });
    for (last, reason, wire) in [
        (Fate::Renamed(Some("b".into())), "", "55 ff 020100 010102 010000 00 622f"),
        (Fate::Refused, "no", "d5 ff 020100 010102 00 6e6f"),
    ] {
        let fates = Fates {
            fates: vec![numbered(0), numbered(0), numbered(2), last],
            reason: reason.into(),
        };
        let wire = unhex(wire);
        assert_eq!((fates.emit(), Fates::parse(&wire, 4)), (wire.clone(), Some(fates)));
    }
    let many =
        Fates { fates: (1..=MAX_ENTRIES as u32).map(numbered).collect(), reason: String::new() };
    assert!(many.emit().len() <= MAX_ANSWER_LEN);
    let read = Fates::parse(&many.emit(), MAX_ENTRIES).unwrap().fates;
    assert!(read[..10] == many.fates[..10] && read[MAX_ENTRIES - 1] == Fate::Renamed(None));
    assert_eq!(Fates::parse(&unhex("01 ff 020100 00"), 1), None);
}

#[test]
fn the_longest_answers_fit_a_frame() {
    let mut needs = vec![Need::Difference(Some(OLD)); MAX_ENTRIES];
    needs[..2].copy_from_slice(&[Need::Held, Need::Refused]);
    let needs = Needs { needs, confirmation: Some([0; 8]), reason: "é".repeat(200) };
    let fates = Fates {
        fates: vec![Fate::Renamed(Some("name".into())); MAX_ENTRIES],
        reason: String::new(),
    };
    for answer in [needs.emit(), fates.emit(), emit_found(&[true; MAX_BLOCKS])] {
        assert!(answer.len() <= MAX_ANSWER_LEN);
    }
    assert!(Needs::parse(&needs.emit(), MAX_ENTRIES).unwrap().reason.starts_with("éé"));
}
