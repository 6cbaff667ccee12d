//! Calls a station in connected mode, and joins it to standard input and output.
//!
//! `cargo run --example call -- 8001 N0CALL W1AW-1`

use kissferry::{Endpoint, Link, Station, connected::Options};
use tokio::io;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [port, from, to] = &arguments[..] else { return Err("usage: call PORT FROM TO".into()) };
    let link = Link::connect(Endpoint::tcp("127.0.0.1", port.parse()?)).await?;
    let mut options = Options::default();
    (options.window, options.paclen) = (32, 256);

    let mut connection =
        Station::new(link.clone(), from.parse()?).connect(to.parse()?, &options).await?;
    io::copy_bidirectional(&mut connection, &mut io::join(io::stdin(), io::stdout())).await?;
    link.close().await;
    Ok(())
}
