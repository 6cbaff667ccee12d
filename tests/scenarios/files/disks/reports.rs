//! Stations that all send a file of the same name.

use super::*;
use kissferry::{Outgoing, Station};

const REPORT_LEN: usize = 10_000;
/// More than an opening, its answer and a short difference take, and far less than a report.
const LITTLE: usize = 600;

async fn report(station: &Station, content: &[u8]) -> Receipt {
    let file = Outgoing::bytes("status.csv", content);
    station.send(call(RECEIVER), file, &SendOptions::default()).finished().await.unwrap()
}

pub async fn check_reports(disk: &Path) {
    let inbox = tempfile::tempdir_in(disk).unwrap();
    let pair = saving_in(inbox.path(), |_| {}).await;
    let mut stations = Vec::new();
    for number in 0..4 {
        let station = station(&pair.channel.add_tnc(), &format!("K{number}ABC")).await;
        let content = random_bytes(REPORT_LEN, number);
        report(&station, &content).await;
        stations.push((station, content));
    }
    let bytes = count_bytes(&pair.channel);
    for (station, content) in &mut stations {
        assert!(was_held(&report(station, content).await));
        let unchanged = bytes();
        content.extend(b"12:00,all is well\n");
        let saved = report(station, content).await.renamed_to.unwrap();
        let longer = bytes();
        assert!(unchanged < LITTLE && longer < LITTLE, "{unchanged} and {longer} bytes");
        assert!(fs::read(inbox.path().join(saved)).unwrap() == *content);
    }

    // The operator deletes one station's latest copy and edits another's, and the receiver starts anew.
    fs::remove_file(inbox.path().join("status_5.csv")).unwrap();
    fs::write(inbox.path().join("status_6.csv"), "the operator's notes").unwrap();
    listen(&pair.receiver, inbox.path(), |_| {}).await;
    for (station, content) in &stations[1..3] {
        assert!(!was_held(&report(station, content).await) && bytes() < LITTLE);
    }

    let stranger = station(&pair.channel.add_tnc(), "N9XYZ").await;
    assert!(was_held(&report(&stranger, &random_bytes(REPORT_LEN, 0)).await));
    report(&stranger, &[random_bytes(REPORT_LEN, 0), b"more".into()].concat()).await;
    assert!(bytes() > REPORT_LEN, "no difference is taken from another station's copy");
}

#[tokio::test(start_paused = true)]
async fn each_station_sends_only_what_is_new_since_its_own_latest_copy() {
    check_reports(&std::env::temp_dir()).await;
}

#[tokio::test(start_paused = true)]
async fn a_report_that_returns_to_an_earlier_text_is_saved_as_the_latest() {
    let pair = Pair::new(lossy(9600, 0.0, 1)).await;
    for text in ["well", "help", "well", "well"] {
        report(&pair.sender, text.as_bytes()).await;
    }
    let expected = [("status.csv", "well"), ("status_1.csv", "help"), ("status_2.csv", "well")];
    assert_eq!(pair.files(), texts(expected));
}
