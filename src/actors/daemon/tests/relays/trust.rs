//! What a relayed originator's callsign counts for, with and without its signature.

use super::*;
use crate::{
    TrustedKeys,
    actors::files::parcel::{Message, new_label},
    codec::files::parcel::Label,
    store::batch::message,
};
use std::sync::atomic::{AtomicUsize, Ordering};

fn trusting(callsign: &str, key: &SecretKey) -> TrustedKeys {
    format!("{callsign} {}", key.public_key()).parse().unwrap()
}

#[tokio::test(start_paused = true)]
async fn only_a_signed_message_replaces_its_originators_file() {
    let key = SecretKey::generate().unwrap();
    for (is_trusted, expected) in [(false, &["a", "a_1"][..]), (true, &["a"])] {
        let mut site = Site::relaying();
        let _relay = site.daemon(RELAY).await;
        let trusted_keys = if is_trusted { trusting(ORIGIN, &key) } else { TrustedKeys::default() };
        let _far =
            site.daemon_with(FAR, |it| ReceiveOptions { replace: true, trusted_keys, ..it }).await;
        site.send.key = Some(key.clone());
        let here = site.daemon(ORIGIN).await;
        queue(&here, FAR, "a", b"old").await;
        leave(&here, through(RELAY, FAR), &[("a", b"new")]).await;
        sleep(MINUTE * 5).await;
        assert_eq!(site.saved(FAR), expected);
        assert_eq!(site.read("K2DEF/a"), if is_trusted { b"new" } else { b"old" });
    }
}

#[tokio::test(start_paused = true)]
async fn a_callsign_that_must_sign_gets_nowhere_on_a_relays_word() {
    let [key, other] = [(); 2].map(|()| SecretKey::generate().unwrap());
    for (signing, words) in
        [(None, "must sign its messages"), (Some(other), "not signed with a key")]
    {
        let mut site = Site::relaying();
        let _relay = site.daemon(RELAY).await;
        let trusted_keys = trusting(ORIGIN, &key);
        let _far = site.daemon_with(FAR, |it| ReceiveOptions { trusted_keys, ..it }).await;
        site.send.key = signing;
        let here = site.daemon(ORIGIN).await;
        let id = leave(&here, through(RELAY, FAR), &[("a", b"forged")]).await;
        sleep(MINUTE * 5).await;
        assert!(failure(&here, id).contains(words) && site.saved(FAR).is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_relay_does_not_lend_its_signature_to_bare_files() {
    let mut site = Site::relaying();
    let here = site.daemon(ORIGIN).await;
    let key = SecretKey::generate().unwrap();
    let trusted_keys = trusting(RELAY, &key);
    let _far = site
        .daemon_with(FAR, |it| ReceiveOptions { parcels: Parcels::Unread, trusted_keys, ..it })
        .await;
    site.send.key = Some(key);
    let _relay = site.daemon(RELAY).await;
    let id = leave(&here, through(RELAY, FAR), &[("a", b"text")]).await;
    sleep(MINUTE * 5).await;
    assert!(failure(&here, id).contains("wants a signature") && site.saved(FAR).is_empty());
}

/// Has `relay` hand the recipient a message of one file, as often as it likes.
async fn hand_over(
    site: &Site,
    relay: &Station,
    label: &Label,
    name: &str,
    key: Option<&SecretKey>,
) -> bool {
    site.write(name, b"echo");
    let mut batch = crate::Batch::new();
    batch.add(site.home.path().join(name));
    let message =
        Message::new(label.clone(), message::pack(&batch, |_, _| None).unwrap(), key).unwrap();
    relay.send_message(message, name, &SendOptions::default()).finished().await.is_ok()
}

#[tokio::test(start_paused = true)]
async fn a_replayed_message_is_neither_saved_nor_run_again_even_after_a_restart() {
    let site = Site::new();
    let key = SecretKey::generate().unwrap();
    let relay = site.station(RELAY).await;
    let runs = Arc::new(AtomicUsize::new(0));
    let label = |origin| new_label(format!("{origin}>W1AW>K2DEF").parse().unwrap(), true).unwrap();
    let [file, command, failing] = [ORIGIN; 3].map(label);
    for is_first in [true, false] {
        let counted = Arc::clone(&runs);
        let run = move |_: &mut dyn std::io::BufRead| match counted.fetch_add(1, Ordering::Relaxed)
        {
            0 => Ok(()),
            _ => Err(std::io::Error::other("it cannot be started")),
        };
        let adjust = |it| ReceiveOptions {
            trusted_keys: trusting(ORIGIN, &key),
            divert_named: Some(("run".into(), Arc::new(run))),
            ..it
        };
        let far = site.daemon_with(FAR, adjust).await;
        assert!(hand_over(&site, &relay, &file, "a", Some(&key)).await);
        assert!(hand_over(&site, &relay, &command, "run", Some(&key)).await);
        assert!(!hand_over(&site, &relay, &failing, "run", Some(&key)).await);
        assert!(!hand_over(&site, &relay, &label("K1ABC"), "run", None).await);
        assert_eq!(fs::remove_file(site.home.path().join("K2DEF/a")).is_ok(), is_first);
        assert_eq!(runs.load(Ordering::Relaxed), 2);
        close(far).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_receipt_counts_only_from_the_relay_that_has_the_message() {
    use crate::codec::files::parcel::{ReturnReceipt, Verdict};
    let site = Site::relaying();
    let (here, relay, entry) = site.with_message_left().await;
    close(relay).await;
    let stored = site.read(format!("state of N0CALL/outbox/{entry}/entry.json"));
    let stored: serde_json::Value = serde_json::from_slice(&stored).unwrap();
    let id = stored["content"]["recipients"][0]["relayed"]["id"].as_str().unwrap().parse().unwrap();
    let receipt = ReturnReceipt { id, verdict: Verdict::Delivered };
    for (from, entries) in [(FAR, 1), (RELAY, 0)] {
        let station = site.station(from).await;
        station
            .send_receipt(call(ORIGIN), &receipt, &SendOptions::default())
            .finished()
            .await
            .unwrap();
        sleep(MINUTE).await;
        assert_eq!(here.outbox.list().len(), entries);
    }
}
