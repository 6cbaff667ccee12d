//! One station's part in a load test.

use super::Plan;
use crate::{
    Callsign, Client, Outgoing, TransferError, actors::now, codec::files::command::Command,
};
use std::{sync::atomic::Ordering, time::Duration};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verb {
    List,
    Get,
    Put,
}

#[derive(Debug)]
pub(super) struct Operation {
    pub verb: Verb,
    /// From the first command to the verified end, with any waiting for the server.
    pub latency: Duration,
    /// The bytes of the file that crossed.
    pub outcome: Result<usize, TransferError>,
}

#[derive(Debug)]
pub(super) struct Record {
    pub operations: Vec<Operation>,
    pub put_off: u64,
}

struct File {
    name: String,
    content: Vec<u8>,
}

/// Uploads each file and downloads it again, with as many listings, in an order chosen by `chance`.
pub(super) async fn run(
    client: Client,
    callsign: Callsign,
    plan: Plan,
    mut chance: fastrand::Rng,
) -> Record {
    let mut unsent = 0..plan.files;
    let mut lists = plan.files;
    let mut uploaded = Vec::<File>::new();
    let mut operations = Vec::new();
    loop {
        let possible = [
            (Verb::Put, !unsent.is_empty()),
            (Verb::Get, !uploaded.is_empty()),
            (Verb::List, lists > 0),
        ];
        let possible: Vec<_> =
            possible.into_iter().filter_map(|(verb, possible)| possible.then_some(verb)).collect();
        let Some(verb) = chance.choice(possible) else { break };
        let began = now();
        let outcome = match verb {
            Verb::Put => {
                let name =
                    format!("{callsign}-{:x}-{}.bin", plan.tag, unsent.next().unwrap_or_default());
                let mut file = File { name, content: vec![0; plan.file_size] };
                chance.fill(&mut file.content);
                put(&client, &file).await.inspect(|_| uploaded.push(file))
            }
            Verb::Get => get(&client, &uploaded.swap_remove(chance.usize(..uploaded.len()))).await,
            Verb::List => {
                lists -= 1;
                list(&client, &uploaded).await
            }
        };
        operations.push(Operation { verb, latency: now() - began, outcome });
    }
    Record { operations, put_off: client.busy_responses.load(Ordering::Relaxed) }
}

async fn put(client: &Client, file: &File) -> Result<usize, TransferError> {
    client.put(Outgoing::bytes(&file.name, &*file.content)).await?.finished().await?;
    Ok(file.content.len())
}

async fn get(client: &Client, file: &File) -> Result<usize, TransferError> {
    let (mut transfer, bytes) =
        client.fetch(Command::Get(&file.name), file.content.len() as u64).await?;
    transfer.finished().await?;
    (bytes() == file.content)
        .then_some(file.content.len())
        .ok_or(TransferError::Corrupt("it is not what was uploaded"))
}

async fn list(client: &Client, uploaded: &[File]) -> Result<usize, TransferError> {
    let entries = client.list().await?;
    let listed = |file: &File| {
        entries
            .iter()
            .any(|entry| entry.path == file.name && entry.size == Some(file.content.len() as u64))
    };
    uploaded
        .iter()
        .all(listed)
        .then_some(0)
        .ok_or(TransferError::Corrupt("an upload is not listed"))
}
