//! Callsigns that must sign.

use crate::{air::*, files::server::Site};
use kissferry::{
    Broadcast, Frame, Outgoing, Protocol, SecretKey, SendOptions, ServeOptions, TransferError,
    TrustedKeys, sim::Settings,
};
use std::{
    fs,
    sync::{Arc, Mutex},
};
use tokio::time::sleep;

pub fn key() -> (SecretKey, TrustedKeys) {
    let (key, mut trusted) = (SecretKey::generate().unwrap(), TrustedKeys::default());
    trusted.insert(SENDER.parse().unwrap(), key.public_key());
    (key, trusted)
}

fn signing(key: Option<&SecretKey>, protocol: Protocol) -> SendOptions {
    with(|options: &mut SendOptions| (options.key, options.protocol) = (key.cloned(), protocol))
}

async fn guarded(settings: Settings, trusted: &TrustedKeys) -> Pair {
    let pair = Pair::new(settings).await;
    listen(&pair.receiver, pair.inbox.path(), |options| {
        (options.trusted_keys, options.accept_broadcast) = (trusted.clone(), true)
    })
    .await;
    pair
}

#[test]
#[ignore = "takes ten seconds or more"]
fn signed_files_and_commands_get_through_a_lossy_channel() {
    let (key, trusted) = key();
    for seed in 0..30 {
        simulate(async {
            let options = signing(
                Some(&key),
                [Protocol::Auto, Protocol::Classic, Protocol::Fast][seed as usize % 3],
            );
            let (pair, content) =
                (guarded(lossy(1200, 0.4, seed), &trusted).await, random_bytes(700, seed));
            pair.deliver(&content, &options).await;
            pair.send("second", b"", &options).await.unwrap();

            let site =
                Site::new(lossy(1200, 0.4, seed), |server| server.trusted_keys = trusted.clone())
                    .await;
            let client = site.client(SENDER, options).await;
            client.put(Outgoing::bytes("b", &*content)).await.unwrap().finished().await.unwrap();
            client.rename("b", "c").await.unwrap();
            client.delete("a.txt").await.unwrap();
            assert_eq!(
                (client.list().await.unwrap().len(), files(&site.files)),
                (1, only("c", &content))
            );
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_listed_callsign_needs_its_own_key_and_others_need_none() {
    let ((_, trusted), (wrong, _)) = (key(), key());
    let (pair, site) = (
        guarded(Settings::default(), &trusted).await,
        Site::new(Settings::default(), |server| server.trusted_keys = trusted.clone()).await,
    );
    for (key, complaint) in [(None, "wants a signature"), (Some(&wrong), "BAD SIGNATURE")] {
        let options = signing(key, Protocol::Auto);
        let errors = [
            pair.send("a", b"abc", &options).await.map(drop),
            site.client(SENDER, options).await.delete("a.txt").await,
        ];
        assert!(
            errors.iter().all(|error| error
                .as_ref()
                .is_err_and(|error| error.to_string().contains(complaint))),
            "{errors:?}"
        );
    }
    let broadcast =
        with(|options: &mut SendOptions| options.broadcast = Some(Broadcast::default()));
    pair.send("a", b"abc", &broadcast).await.unwrap();
    assert_eq!((pair.files().len(), files(&site.files).len()), (0, 1));

    // A key that no one asks for does no harm.
    let options = signing(Some(&wrong), Protocol::Auto);
    site.client("K1ABC", options.clone()).await.delete("a.txt").await.unwrap();
    station(&pair.channel.add_tnc(), "K1ABC")
        .await
        .send(call(RECEIVER), Outgoing::bytes("a", "abc"), &options)
        .finished()
        .await
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_recording_is_refused_also_after_a_restart() {
    let (key, trusted) = key();
    let site = Site::new(Settings::default(), |server| server.trusted_keys = trusted.clone()).await;
    let recording = Arc::<Mutex<Vec<Frame>>>::default();
    let tape = Arc::clone(&recording);
    site.channel.set_filter(move |bytes| {
        tape.lock().unwrap().extend(
            Frame::from_bytes(bytes.to_vec())
                .ok()
                .filter(|frame| frame.envelope.source == call(SENDER)),
        );
        true
    });
    let client = site.client(SENDER, signing(Some(&key), Protocol::Classic)).await;
    client.put(Outgoing::bytes("b", "abc")).await.unwrap().finished().await.unwrap();
    client.delete("a.txt").await.unwrap();
    fs::rename(site.files.join("b"), site.files.join("a.txt")).unwrap();

    let recording = recording.lock().unwrap().clone();
    let thief = site.puppet(SENDER).await;
    for (pause, restart) in [(0, false), (3600, false), (0, true)] {
        sleep(seconds(pause)).await;
        if restart {
            let mut options = ServeOptions::shared(&site.files);
            (options.writers, options.admins, options.trusted_keys) =
                (SENDER.parse().unwrap(), SENDER.parse().unwrap(), trusted.clone());
            site.station.serve(options).await.unwrap();
        }
        for frame in &recording {
            thief.link.send(frame).await.unwrap();
            sleep(seconds(3)).await;
        }
        assert_eq!(files(&site.files), only("a.txt", b"abc"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_matches_its_md5_but_not_its_signature_is_not_saved() {
    let (key, trusted) = key();
    let pair = guarded(Settings::default(), &trusted).await;
    // A relay that announces other bytes of the same name and size, and passes the challenge on.
    let honest = kissferry::sim::Channel::new(Settings::default());
    let (mut to_sender, mut to_receiver) = (
        Puppet::new(&honest, RECEIVER, SENDER).await,
        Puppet::new(&pair.channel, SENDER, RECEIVER).await,
    );
    let mut options = signing(Some(&key), Protocol::Classic);
    options.file_id = "Ab".parse().ok();
    let _sending = station(&honest.add_tnc(), SENDER).await.send(
        call(RECEIVER),
        Outgoing::bytes("x", "b"),
        &options,
    );
    to_sender.hear().await;
    to_sender
        .say(
            to_receiver
                .ask("Ab:00010001/0001:2|5|x|1|1|0cc175b9c0f1b6a831c399e269772661|Ab|0|0|2")
                .await,
        )
        .await;
    let proof = loop {
        let frame = to_sender.frame_within(seconds(60)).await.unwrap();
        if frame.info.starts_with(b"Ab:SIG:") {
            break frame.info;
        }
    };
    assert_eq!(to_receiver.ask(proof).await, "Ab:ACK:0001");
    assert_eq!(
        to_receiver.ask("Ab:00020002:a").await,
        "Ab:RSP:0:it is not the file that was signed"
    );
    assert!(pair.files().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_restarted_receiver_asks_for_the_signature_again() {
    let (key, trusted) = key();
    let (pair, content) = (guarded(Settings::default(), &trusted).await, random_bytes(12_000, 1));
    let mut sending = pair.sender.send(
        call(RECEIVER),
        Outgoing::bytes("a", &*content),
        &signing(Some(&key), Protocol::Auto),
    );
    sleep(seconds(45)).await;
    pair.record(|_| false);
    pair.receiver.link().close().await;
    sleep(seconds(40)).await;
    let log = pair.record(|_| true);
    listen(&station(&pair.tncs[1], RECEIVER).await, pair.inbox.path(), |options| {
        options.trusted_keys = trusted
    })
    .await;
    let outcome: Result<_, TransferError> = sending.finished().await;
    assert!(outcome.is_ok() && pair.files() == only("a", &content));
    assert!(log.lock().unwrap().iter().any(|frame| frame.info[2..].starts_with(b":SIG:")));
}
