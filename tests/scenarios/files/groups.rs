//! Sending to several stations at once.

use crate::air::*;
use kissferry::{
    Batch, Frame, SendOptions,
    sim::{Channel, Settings},
};
use std::{
    collections::BTreeSet,
    fs,
    sync::{Arc, Mutex},
};

#[tokio::test(start_paused = true)]
async fn each_file_that_goes_by_itself_to_a_station_of_a_group_has_its_own_nonce() {
    /// The first byte of a checked receipt. Its nonce follows the ID.
    const DONE: u8 = 0xEA;
    for file_id in [None, "XY".parse().ok()] {
        let (channel, root) = (Channel::new(Settings::default()), tempfile::tempdir().unwrap());
        let receipts = Arc::new(Mutex::new(BTreeSet::new()));
        let log = Arc::clone(&receipts);
        channel.set_filter(move |bytes| {
            let frame = Frame::from_bytes(bytes.to_vec()).unwrap();
            if let [DONE, _, _, high, low, ..] = frame.info[..] {
                log.lock().unwrap().insert((frame.envelope.source, high, low));
            }
            true
        });
        let group = ["K1ABC", "K2DEF"];
        for member in group {
            listen(&station(&channel.add_tnc(), member).await, &root.path().join(member), |_| {})
                .await;
        }
        let mut batch = Batch::new();
        for (seed, name) in (1..).zip(["a", "b", "c"]) {
            fs::write(root.path().join(name), random_bytes(1000, seed)).unwrap();
            batch.add(root.path().join(name));
        }
        let options = with(|options: &mut SendOptions| options.file_id = file_id);
        let hub = station(&channel.add_tnc(), SENDER).await;
        for mut transfer in hub.send_to_group(&group.map(call), &batch, &options).unwrap() {
            transfer.finished().await.unwrap();
        }
        assert_eq!(group.map(|member| files(&root.path().join(member)).len()), [3, 3]);
        assert_eq!(receipts.lock().unwrap().len(), 6);
    }
}
