//! The actor that stays logged in and receives.

use super::{
    Route, Server, ServerError,
    connection::{Connection, Line},
};
use crate::codec::aprs::{login::Login, packet::Packet};
use bytes::Bytes;
use std::{convert::Infallible, time::Duration};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};

const QUEUE_DEPTH: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// What a [`Listener`] has to tell.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The server took the login.
    Connected,
    /// A packet came.
    Packet(Packet),
    /// A line came that is neither a packet nor a comment.
    Unreadable(Bytes),
    /// A line was longer than APRS-IS allows, and was skipped.
    TooLong,
    /// The connection failed or ended. The listener tries again.
    Disconnected(ServerError),
    /// The server refused the login. Trying again would not help, so this is the last event.
    Refused(ServerError),
}

/// Receives from APRS-IS until it is dropped, reconnecting after 1 s, then 2 s, and up to 60 s.
///
/// ```
/// use kissferry::aprs::{Event, Listener, Login};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let socket = std::net::TcpListener::bind("127.0.0.1:0")?;
/// # let address = socket.local_addr()?;
/// # std::thread::spawn(move || {
/// #     let mut client = socket.accept()?.0;
/// #     let feed = "# test\r\n# logresp N0CALL unverified, server T\r\nW1AW>APRS,qAC,T:>Hi\r\n";
/// #     std::io::Write::write_all(&mut client, feed.as_bytes())?;
/// #     std::io::copy(&mut client, &mut std::io::sink())
/// # });
/// let login = Login::new("N0CALL".parse()?, None).filter("b/W1AW")?;
/// let mut listener = Listener::start(format!("tcp://{address}").parse()?, login)?;
/// assert!(matches!(listener.recv().await, Some(Event::Connected)));
/// let Some(Event::Packet(packet)) = listener.recv().await else { panic!("no packet") };
/// assert_eq!(packet.info(), b">Hi");
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Listener(mpsc::Receiver<Event>);

impl Listener {
    /// Starts the actor on the current runtime. Fails unless the server's route is TCP.
    pub fn start(server: Server, login: Login) -> Result<Self, ServerError> {
        if server.route != Route::Tcp {
            return Err(ServerError::NeedsTcp);
        }
        let (events, receiver) = mpsc::channel(QUEUE_DEPTH);
        let actor = Actor { server, login, events };
        tokio::spawn(async move {
            tokio::select! {
                () = actor.events.closed() => {}
                () = actor.run() => {}
            }
        });
        Ok(Self(receiver))
    }

    /// The next event, or `None` after [`Event::Refused`]. It is safe to cancel.
    pub async fn recv(&mut self) -> Option<Event> {
        self.0.recv().await
    }
}

struct Actor {
    server: Server,
    login: Login,
    events: mpsc::Sender<Event>,
}

impl Actor {
    async fn run(&self) {
        let mut pause = FIRST_PAUSE;
        loop {
            let began = Instant::now();
            let Err(error) = self.receive().await;
            if matches!(error, ServerError::Refused(_)) {
                return self.tell(Event::Refused(error)).await;
            }
            // Only a connection that lasted resets the pause. Otherwise a server that accepts each login and then
            // hangs up would be called every second.
            if began.elapsed() > self.server.timeout.saturating_add(LONGEST_PAUSE) {
                pause = FIRST_PAUSE;
            }
            self.tell(Event::Disconnected(error)).await;
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    async fn receive(&self) -> Result<Infallible, ServerError> {
        let server = &self.server;
        let mut connection = server.within_timeout(Connection::open(server, &self.login)).await?;
        self.tell(Event::Connected).await;
        loop {
            let event = match server.within_timeout(connection.line()).await? {
                Line::Comment(comment) => {
                    connection.note(&comment);
                    continue;
                }
                Line::Data(line) if line.is_empty() => continue,
                Line::Data(line) => Packet::from_line(&line)
                    .map_or_else(|_| Event::Unreadable(line.into()), Event::Packet),
                Line::TooLong => Event::TooLong,
            };
            self.tell(event).await;
        }
    }

    async fn tell(&self, event: Event) {
        // If no one listens, the task is about to end.
        let _ = self.events.send(event).await;
    }
}
