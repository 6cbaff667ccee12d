//! An open serial port that flushes and closes without blocking its thread.
//!
//! The port's own flush is `tcdrain` on Unix, which blocks for as long as the TNC holds CTS low,
//! and on Windows it does nothing. Closing a port with bytes still queued blocks in the same way.

use super::WRITE_TIMEOUT;
use crate::actors::now;
use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    thread,
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};
use tokio_serial::{ClearBuffer, SerialPort, SerialStream};

/// How often a draining queue is looked at: about every twenty bytes at 9600 baud.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How much longer than its speed explains a closing port may take, since a person is waiting.
const CLOSE_GRACE: Duration = Duration::from_secs(3);
/// The longest wait for bytes that the system no longer counts, as in a USB adapter. It is capped
/// because a virtual port is far faster than its baud rate says.
const LONGEST_UNSEEN: Duration = Duration::from_secs(1);
/// A byte has a start bit and a stop bit.
const BITS_PER_BYTE: u32 = 10;

/// A port with the system's queue of bytes that are written and not yet sent.
pub(super) trait Port: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    fn unsent(&self) -> io::Result<u32>;
    fn discard_unsent(&self) -> io::Result<()>;
}

impl Port for SerialStream {
    fn unsent(&self) -> io::Result<u32> {
        Ok(self.bytes_to_write()?)
    }

    fn discard_unsent(&self) -> io::Result<()> {
        Ok(self.clear(ClearBuffer::Output)?)
    }
}

pub(super) struct Uart<P: Port> {
    /// It is taken only by `drop`.
    port: Option<P>,
    byte_time: Duration,
    /// When the last byte should have left the hardware.
    sent_by: Instant,
    /// While a drain is under way, when the port's speed should have ended it.
    drained_by: Option<Instant>,
    timer: Pin<Box<Sleep>>,
}

impl<P: Port> Uart<P> {
    pub fn new(port: P, baud: u32) -> Self {
        let byte_time = Duration::from_secs(BITS_PER_BYTE.into()).checked_div(baud);
        Self {
            port: Some(port),
            byte_time: byte_time.unwrap_or_default(),
            sent_by: now(),
            drained_by: None,
            timer: Box::pin(sleep(Duration::ZERO)),
        }
    }

    fn port(&mut self) -> io::Result<Pin<&mut P>> {
        self.port.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }

    /// Waits until every byte has left, for at most `grace` longer than that should take.
    fn poll_drain(&mut self, context: &mut Context<'_>, grace: Duration) -> Poll<io::Result<()>> {
        loop {
            let unsent = self.port()?.unsent()?;
            if unsent == 0 && now() >= self.sent_by {
                return Poll::Ready(Ok(()));
            }
            if now() > *self.drained_by.get_or_insert(now() + self.byte_time * unsent) + grace {
                let why = format!("the TNC did not take the last {unsent} bytes; is CTS low?");
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, why)));
            }
            ready!(self.timer.as_mut().poll(context));
            self.timer.as_mut().reset((now() + POLL_INTERVAL).into());
        }
    }
}

impl<P: Port> AsyncRead for Uart<P> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.port()?.poll_read(context, buffer)
    }
}

impl<P: Port> AsyncWrite for Uart<P> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(self.port()?.poll_write(context, bytes))?;
        let ahead = (self.sent_by - now()) + self.byte_time * written as u32;
        self.sent_by = now() + ahead.min(LONGEST_UNSEEN);
        self.drained_by = None;
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_drain(context, WRITE_TIMEOUT)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_drain(context, CLOSE_GRACE)
    }
}

impl<P: Port> Drop for Uart<P> {
    fn drop(&mut self) {
        // A pseudo-terminal counts nothing as unsent, and a discard would take what its other end
        // has yet to read.
        let Some(port) = self.port.take_if(|port| port.unsent().is_ok_and(|unsent| unsent > 0))
        else {
            return;
        };
        let _ = port.discard_unsent();
        // Some USB drivers cannot recall what they have handed on, and still wait when closed.
        let _ = thread::Builder::new().spawn(move || drop(port));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc;
    use tokio::io::AsyncWriteExt;

    /// A port that sends nothing until CTS rises, and then everything.
    struct Stalled {
        queued: u32,
        cts_rises: Instant,
        events: mpsc::Sender<&'static str>,
        owner: thread::ThreadId,
    }

    impl Port for Stalled {
        fn unsent(&self) -> io::Result<u32> {
            Ok(if now() < self.cts_rises { self.queued } else { 0 })
        }

        fn discard_unsent(&self) -> io::Result<()> {
            self.events.send("discarded").map_err(io::Error::other)
        }
    }

    impl AsyncRead for Stalled {
        fn poll_read(
            self: Pin<&mut Self>,
            _: &mut Context<'_>,
            _: &mut ReadBuf<'_>,
        ) -> Poll<io::Result<()>> {
            Poll::Pending
        }
    }

    impl AsyncWrite for Stalled {
        fn poll_write(
            mut self: Pin<&mut Self>,
            _: &mut Context<'_>,
            bytes: &[u8],
        ) -> Poll<io::Result<usize>> {
            self.queued += bytes.len() as u32;
            Poll::Ready(Ok(bytes.len()))
        }

        fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
            panic!("the port's own flush blocks")
        }

        fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
            panic!("the port's own shutdown blocks")
        }
    }

    impl Drop for Stalled {
        fn drop(&mut self) {
            let here = thread::current().id() == self.owner;
            let _ = self.events.send(if here { "closed here" } else { "closed elsewhere" });
        }
    }

    /// A port that has been given half a second's bytes, and what then happens to it.
    async fn written(cts_low_for: u64) -> (Uart<Stalled>, mpsc::Receiver<&'static str>) {
        let (events, log) = mpsc::channel();
        let cts_rises = now() + Duration::from_secs(cts_low_for);
        let port = Stalled { queued: 0, cts_rises, events, owner: thread::current().id() };
        let mut uart = Uart::new(port, 1000);
        uart.write_all(&[0; 50]).await.unwrap();
        (uart, log)
    }

    #[tokio::test(start_paused = true)]
    async fn closing_waits_for_the_queue_and_for_the_hardware_behind_it() {
        for (cts_low_for, millis) in [(0, 500), (2, 2000)] {
            let ((mut uart, log), start) = (written(cts_low_for).await, now());
            uart.shutdown().await.unwrap();
            assert_eq!((now() - start).as_millis(), millis);
            drop(uart);
            assert_eq!(Vec::from_iter(log), ["closed here"]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn with_cts_low_closing_gives_up_and_leaves_the_thread_free() {
        let ((mut uart, log), start) = (written(3600).await, now());
        assert_eq!(uart.shutdown().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!((now() - start).as_secs(), 3);
        drop(uart);
        assert_eq!(Vec::from_iter(log), ["discarded", "closed elsewhere"]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_flush_outlasts_a_long_transmission_but_not_a_hung_tnc() {
        assert!(written(60).await.0.flush().await.is_ok());
        assert!(written(3600).await.0.flush().await.is_err());
    }
}
