//! The AGW port, which gives other programs connected mode on our TNC.

mod calls;
mod client;
mod registry;
#[cfg(test)]
mod tests;

use crate::{
    actors::{link::Link, services::clients},
    protocol::connected::Options,
};
use registry::Registry;
use std::{io, net::SocketAddr, sync::Arc};
use tokio::net::TcpListener;

/// Serves until the link closes, and returns where. Every connection has these `options`.
pub(crate) async fn start(
    link: &Link,
    address: SocketAddr,
    options: Options,
) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address).await?;
    let address = listener.local_addr()?;
    let registry = Registry::new(link, options);
    let serve = move |stream| client::serve(Arc::clone(&registry), stream);
    link.spawn_until_closed(clients::accept(link.clone(), listener, "the AGW port", serve));
    Ok(address)
}
