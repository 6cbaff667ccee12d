//! The limits that hold for every port on which other programs share the TNC.

use crate::actors::link::Link;
use std::{io, sync::Arc, time::Duration};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::sleep,
};
use tracing::{debug, warn};

/// Far more programs than share one TNC, and well within the usual limit on open files.
const MAX_CLIENTS: usize = 256;
/// A client whose socket takes nothing for this long is dropped.
pub(crate) const STALL: Duration = Duration::from_secs(5);

/// Runs `serve` for each client of the port that is called `name`, until the link closes.
pub(crate) async fn accept<F: Future<Output = io::Result<()>> + Send + 'static>(
    link: Link,
    listener: TcpListener,
    name: &'static str,
    mut serve: impl FnMut(TcpStream) -> F,
) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let (stream, address) = match listener.accept().await {
            Ok(client) => client,
            Err(error) => {
                warn!("{name} cannot accept a client: {error}");
                sleep(STALL).await;
                continue;
            }
        };
        let Ok(place) = Arc::clone(&places).try_acquire_owned() else {
            warn!("refusing {address}: {name} has {MAX_CLIENTS} clients already");
            continue;
        };
        // If this fails, frames only arrive a little later.
        let _ = stream.set_nodelay(true);
        let serving = serve(stream);
        link.spawn_until_closed(async move {
            debug!("{address} joined {name}");
            match serving.await.map_err(|error| (error.kind(), error)) {
                Err((io::ErrorKind::TimedOut, _)) => {
                    warn!("dropped {address} from {name}: it does not read")
                }
                Err((io::ErrorKind::InvalidData, error)) => {
                    warn!("dropped {address} from {name}: {error}")
                }
                _ => debug!("{address} left {name}"),
            }
            drop(place);
        });
    }
}
