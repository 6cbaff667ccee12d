//! What browsers and scripts reach: the station's page with its API, and the client's gateway.

mod api;
pub(crate) mod gateway;
mod guard;
mod page;

use crate::actors::{
    daemon::Daemon,
    services::http_server::{Lifetime, serve},
};
use axum::middleware;
use guard::{Guard, Hosts};
use std::{io, net::SocketAddr, sync::Arc};
use tokio::net::TcpListener;

/// A listening socket for the station's page.
pub(crate) struct Site {
    listener: TcpListener,
    address: SocketAddr,
    hosts: Hosts,
}

impl Site {
    /// `names` are those by which browsers know it, beyond its addresses and this computer's name.
    pub async fn bind(address: &str, names: &[String]) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let address = listener.local_addr()?;
        Ok(Self { listener, address, hosts: Hosts::new(address.ip(), names) })
    }

    /// Whether other computers may reach it, directly or through a proxy.
    pub fn needs_token(&self) -> bool {
        !self.hosts.is_local()
    }

    /// What to open in a browser. The token is in the fragment, which no server or proxy logs.
    pub fn link(&self, token: Option<&str>) -> String {
        let authority = match self.address.ip().is_unspecified() {
            true => format!("{}:{}", guard::computer_name(), self.address.port()),
            false => self.address.to_string(),
        };
        format!(
            "http://{authority}/{}",
            token.map(|token| format!("#token={token}")).unwrap_or_default()
        )
    }

    /// Serves until the link closes.
    pub fn start(self, daemon: &Arc<Daemon>, token: Option<String>) {
        let guard = Arc::new(Guard::new(self.hosts, token, self.address.port()));
        let api = api::routes(Arc::clone(daemon))
            .layer(middleware::from_fn_with_state(Arc::clone(&guard), guard::admit_to_api));
        let routes = page::routes()
            .nest("/api/v1", api)
            .layer(middleware::from_fn_with_state(guard, guard::admit));
        daemon.station.link().spawn_until_closed(serve(self.listener, routes, Lifetime::KeepAlive));
    }
}
