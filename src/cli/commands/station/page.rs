//! Opening the web page, for a station or for the demo.

use crate::{actors::daemon::Daemon, store::state::StateDirectory, web::Site};
use anyhow::anyhow;
use std::{io, sync::Arc};
use tracing::info;

pub(crate) fn host_name(text: &str) -> Result<String, String> {
    let is_name = !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    is_name
        .then(|| text.to_owned())
        .ok_or_else(|| "write only a name, such as shack.example.org".to_owned())
}

/// `flag` is the one that has given `address`.
pub(crate) async fn bind(address: &str, names: &[String], flag: &str) -> anyhow::Result<Site> {
    Site::bind(address, names).await.map_err(|error| {
        anyhow!("cannot serve the page on {address}: {error}; choose another {flag}")
    })
}

pub(crate) fn start(site: Site, daemon: &Arc<Daemon>, state: &StateDirectory) -> io::Result<()> {
    let token = site.needs_token().then(|| state.token()).transpose()?;
    if token.is_some() {
        info!(
            "whoever has the link below can key your transmitter; an address of this computer works in it too"
        );
    }
    info!("the page is at {}", site.link(token.as_deref()));
    site.start(daemon, token);
    Ok(())
}
