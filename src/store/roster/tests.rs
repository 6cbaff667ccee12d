use super::*;
use crate::store::{folder::Folder, path::RemotePath};
use std::fs;

const PLAIN: &str = "name,callsign,groups,via\nCafé North,SHLTR1,\"shelters,north\",RELAY\n\
                     \"Lee, Ann\",K1ABC,Shelters,\nCounty,EOC,shelters,\n";

fn read(text: impl AsRef<[u8]>) -> Result<Roster, RosterError> {
    Table::read(text.as_ref())?.roster()
}

fn call(text: &str) -> Callsign {
    text.parse().unwrap()
}

#[test]
fn every_way_of_saving_gives_the_same_contacts() {
    let expected = serde_json::json!([
        { "name": "Café North", "callsign": "SHLTR1", "groups": ["shelters", "north"], "via": "RELAY", "through": "" },
        { "name": "Lee, Ann", "callsign": "K1ABC", "groups": ["shelters"], "via": "", "through": "" },
        { "name": "County", "callsign": "EOC", "groups": ["shelters"], "via": "", "through": "" },
    ]);
    let tabs = "\u{feff}Via\tGroup\tCall Sign\tNAME\rrelay\tshelters, north\tshltr1\t Café\u{a0}North \r\
                direct\tｓhelters.\tK1ABC-0\tLee, Ann\r\t\t\t\r-\tshelters\tEOC\tCounty";
    let windows = b"sep=;\r\nNet, 2027\r\n\r\nname;callsign;phone;groups;via\r\n\
                    Caf\xe9 North;SHLTR1;1;shelters,north;RELAY\r\nLee, Ann;K1ABC;;shelters\r\nCounty;EOC;;shelters;";
    for saved in
        [PLAIN.into(), tabs.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.to_vec()]
    {
        let written = Table::read(&saved).unwrap().to_bytes().unwrap();
        for bytes in [saved, written] {
            assert_eq!(serde_json::to_value(read(bytes).unwrap().contacts()).unwrap(), expected);
        }
    }
}

#[test]
fn what_is_ambiguous_names_its_row() {
    let start = "sep=,\n\"Two\nlines\"\n\nname,callsign,groups,via\nNorth,K1ABC,shelters,\n\n";
    for (row, why) in [
        ("NORTH,K2DEF", "the name 'NORTH' is also the name in row 4"),
        ("South,k1abc-0", "the callsign K1ABC is also in row 4"),
        ("Shelters,K2DEF", "the name 'Shelters' is also a group in row 4"),
        ("k1abc,K2DEF", "the name 'k1abc' is also the callsign in row 4"),
        ("South,SHELTER2", "'SHELTER2' is no callsign"),
        ("South,K2DEF,shelters,south,", "it has more cells"),
        ("South,K2DEF,medics,\"RELAY\nWest,K3GHI", "a quote"),
        ("\"North, K1ABC\",K2DEF", "the name 'North, K1ABC' reads as a list"),
        ("South", "the callsign of 'South' is missing"),
    ] {
        let error = read(format!("{start}{row}")).unwrap_err().to_string();
        assert!(error.starts_with(&format!("row 6: {why}")), "{error}");
    }
    assert!(read(b"PK\x03\x04").unwrap_err().to_string().contains("save it as CSV"));
}

#[test]
fn a_list_mixes_names_groups_and_callsigns() {
    let roster = read(PLAIN).unwrap();
    let stations = |list| roster.stations(list, Some(call("EOC")), |_| false);
    assert_eq!(
        stations("w1aw,LEE,ann, SHELTERS,café north"),
        Ok(["W1AW", "K1ABC", "SHLTR1"].map(call).into())
    );
    assert_eq!(stations("eoc,bob-0"), Ok(["EOC", "BOB"].map(call).into()));
    for (slip, meant) in [("sheltres", "shelters"), ("nroth", "north"), ("café", "Café North")] {
        assert!(
            stations(slip).unwrap_err().ends_with(&format!("did you mean '{meant}'?")),
            "{slip}"
        );
    }
}

#[test]
fn an_edit_keeps_the_rest_of_the_file_and_writes_no_formula() {
    let mut table =
        Table::read(b"Net;\n\nPhone;Callsign;Name\n=1+1;K1ABC;A\n;K2DEF;B\n-7.5;K3GHI;C\n")
            .unwrap();
    let text = |text: &str| Some(text.to_owned());
    table.set(
        call("K1ABC"),
        Edit { callsign: text("k1abc-1"), groups: text("x,y"), ..Edit::default() },
    );
    table.set(call("W1AW"), Edit { name: text("@HQ"), via: text(""), ..Edit::default() });
    assert!(table.remove(call("K2DEF")));
    let written = String::from_utf8(table.to_bytes().unwrap()).unwrap();
    assert_eq!(
        written,
        "\u{feff}Net;\r\n;\r\nPhone;Callsign;Name;groups\r\n'=1+1;K1ABC-1;A;x,y\r\n-7.5;K3GHI;C\r\n;W1AW;'@HQ;\r\n"
    );
    assert_eq!(read(written).unwrap().name_of(call("W1AW")), Some("@HQ"));
}

#[test]
fn no_command_or_received_name_leads_to_a_named_roster_even_while_it_is_missing() {
    let directory = tempfile::tempdir().unwrap();
    let file = RosterFile::named(&directory.path().join("guarded_1.csv"));
    fs::write(directory.path().join("other"), "").unwrap();
    let rename = |from, to| {
        Folder::new(directory.path())
            .rename(&RemotePath::parse(from).unwrap(), &RemotePath::parse(to).unwrap())
    };
    assert_eq!(RemotePath::file_name("Guarded_1.CSV").as_str(), "_Guarded_1.CSV");
    assert!(
        RemotePath::parse_new("a/guarded_1.csv").is_err()
            && rename("other", "guarded_1.csv").is_err()
    );
    file.write(PLAIN.as_bytes()).unwrap();
    assert!(rename("guarded_1.csv", "away").is_err());
    assert_eq!(file.load(), read(PLAIN));
}

#[test]
fn a_station_is_reached_through_the_relays_of_its_row_that_lie_beyond_us() {
    let roster =
        read("name,callsign,Through\nFar,K2DEF,w1aw w2aw\nHub,W1AW,direct\nNear,K1ABC,-\n")
            .unwrap();
    let route = |from, to, given: Option<&str>| {
        let given = given.map(|relays| relays.parse().unwrap());
        roster.route(call(from), call(to), given.as_ref()).unwrap().map(|it| it.to_string())
    };
    assert_eq!(route("N0CALL", "K2DEF", None).unwrap(), "N0CALL>W1AW>W2AW>K2DEF");
    assert_eq!(route("W1AW", "K2DEF", None).unwrap(), "W1AW>W2AW>K2DEF");
    assert_eq!(route("N0CALL", "K1ABC", Some("W1AW")).unwrap(), "N0CALL>W1AW>K1ABC");
    for (from, to, given) in
        [("W2AW", "K2DEF", None), ("N0CALL", "W1AW", None), ("N0CALL", "K2DEF", Some("direct"))]
    {
        assert_eq!(route(from, to, given), None);
    }
    let error = read("name,callsign,through\nFar,K2DEF,A B C D E\n").unwrap_err().to_string();
    assert!(error.starts_with("row 2") && error.contains("at most 4 relays"), "{error}");
    let error = read("name,callsign,through\nFar,K2DEF,Hub\nHub,W1AW\n").unwrap_err().to_string();
    assert!(error.starts_with("row 2: HUB is a name"), "{error}");
    assert!(roster.route(call("N0CALL"), call("K2DEF"), Some(&"hub".parse().unwrap())).is_err());
}
