//! Sends a file to a station that runs `kissferry receive`:
//!
//! ```sh
//! cargo run --example send_file -- 127.0.0.1 8001 N0CALL W1AW photo.jpg
//! ```

use anyhow::{Context, bail};
use kissferry::{Endpoint, Link, Outgoing, SendOptions, Station};

#[tokio::main]
#[allow(clippy::print_stdout, reason = "this is a program")]
async fn main() -> anyhow::Result<()> {
    let size = send_file(&std::env::args().skip(1).collect::<Vec<_>>()).await?;
    println!("delivered {size} bytes");
    Ok(())
}

/// Returns the file's size once the other station has verified and saved it.
pub(crate) async fn send_file(arguments: &[String]) -> anyhow::Result<u64> {
    let [host, port, from, to, path] = arguments else {
        bail!("usage: send_file HOST PORT MY_CALLSIGN THEIR_CALLSIGN FILE");
    };
    let (from, to) = (from.parse()?, to.parse()?);
    let link = Link::connect(Endpoint::tcp(host, port.parse().context("bad port")?)).await?;
    let station = Station::new(link.clone(), from);

    let mut transfer = station.send(to, Outgoing::file(path), &SendOptions::default());
    let result = transfer.finished().await;
    // The receiver may still be owed a last packet.
    transfer.closed().await;
    link.close().await;
    Ok(result?.size)
}
