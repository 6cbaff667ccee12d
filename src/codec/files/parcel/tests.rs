use super::{route::RouteError, *};
use crate::codec::files::fast::{
    Version,
    offer::{Codec, Features, Offer, Packing},
};

const LABEL: &str = "N0CALL>W1AW>K2DEF 1798915200 0000beef R";

#[test]
fn covers_and_headings_are_these_bytes() {
    let Some(Cover::Message(label)) = Cover::parse(LABEL) else { panic!() };
    assert_eq!((label.written, label.nonce, label.wants_receipt), (1_798_915_200, 0xbeef, true));
    assert_eq!(label.route.callsigns(), ["N0CALL", "W1AW", "K2DEF"]);
    let id = label.id([0; 16]);
    assert_eq!(id.to_string(), "f4d13fc0784ffb4f65b95f26218e752f");
    for (text, verdict) in
        [("OK", Verdict::Delivered), ("NO too late", Verdict::failed("too late"))]
    {
        let (text, receipt) = (format!("{id} {text}"), ReturnReceipt { id, verdict });
        assert_eq!(receipt.to_string(), text);
        assert_eq!(Cover::parse(&text), Some(Cover::Receipt(receipt)));
    }
    let heading = FileHeading { name: "d/a".into(), modified: Some(1000), size: 300 };
    assert_eq!(heading.emit().unwrap(), b"\x03d/a\xe8\x07\xac\x02");
    assert_eq!(FileHeading::parse(b"\x03d/a\xe8\x07\xac\x02data"), Some((heading, 8)));
}

#[test]
fn only_one_form_of_a_label_or_a_heading_is_read() {
    for (from, to) in [
        ("N0CALL", "n0call"),
        (" 1798", " +1798"),
        ("0000beef", "beef"),
        (" R", " R "),
        (" R", " X"),
    ] {
        assert_eq!(Cover::parse(&LABEL.replace(from, to)), None, "{to}");
    }
    let flawed: [&[u8]; _] = [
        b"\x01a\x80\x00\x00",
        b"\x00\x00\x00",
        b"\x02a\n\x00\x00",
        b"\x02a/\x00\x01",
        b"\x01a\x00",
    ];
    assert_eq!(flawed.map(FileHeading::parse), [const { None }; 5]);
}

#[test]
fn a_route_has_from_one_to_four_relays_and_no_loop() {
    let call = |text: &str| text.parse().unwrap();
    assert!("A>B>C>D>E>F".parse::<Route>().is_ok());
    for (text, error) in [
        ("A>B", RouteError::Direct),
        ("A>B>C>D>E>F>G", RouteError::TooLong),
        ("A>B>C>B>D", RouteError::Twice(call("B"))),
        ("A>B>A", RouteError::Twice(call("A"))),
    ] {
        assert_eq!(text.parse::<Route>(), Err(error));
    }
    let relays: Relays = "B,C,D".parse().unwrap();
    let between = |from, to| relays.between(Some(call(from)), call(to)).to_string();
    assert_eq!([between("A", "E"), between("B", "D"), between("D", "B")], ["B,C,D", "C", ""]);
}

#[test]
fn a_signature_holds_only_for_its_label_its_contents_and_its_key() {
    let [key, other] = [(); 2].map(|()| SecretKey::generate().unwrap());
    let mut label: Label = LABEL.parse().unwrap();
    assert!(!label.is_signed([1; 32], &[key.public_key()]));
    label.sign([1; 32], &key);
    let text = label.to_string();
    let holds = |text: &str, contents, key: &SecretKey| {
        text.parse::<Label>().unwrap().is_signed(contents, &[key.public_key()])
    };
    assert!(holds(&text, [1; 32], &key));
    assert!(!holds(&text, [2; 32], &key) && !holds(&text, [1; 32], &other));
    for (from, to) in
        [("K2DEF", "K3GHI"), ("W1AW", "W2AW"), ("1798", "1799"), ("0000beef", "0001beef")]
    {
        assert!(!holds(&text.replacen(from, to, 1), [1; 32], &key), "{to}");
    }
}

#[test]
fn a_station_that_knows_no_parcels_reads_a_wrong_md5() {
    let packing = Packing { codec: Codec::Stored, len: 1, crc: 0 };
    let (name, features) = (LABEL.to_owned(), Features::PARCEL);
    let offer = Offer {
        name,
        size: 1,
        md5: [0x0f; 16],
        packing,
        nonce: 0,
        features,
        modified: None,
        part: None,
    };
    let mut wire = Vec::new();
    offer.emit(&mut wire, Version::Two, 0);
    assert_eq!(wire[1..17], [0xf0; 16]);
    assert_eq!(Offer::parse(Reader(&wire), Version::Two), Some((offer, 0)));
}
