//! Ctrl-C, a lost terminal, and the service manager's request to stop.
//!
//! Signals are caught on a thread of their own, which ends the process if the program has not done
//! so in time. So nothing that blocks, such as a pipe that no one reads, can keep it alive.

use super::exit::{INTERRUPTED, Interrupted};
use crate::Link;
use futures::future::join_all;
use std::{io, process, slice, thread, time::Duration};
use tokio::{
    runtime,
    sync::{mpsc, watch},
    time::{Instant, sleep_until},
};
use tracing::error;

/// How long a program has to stop in good order. Docker kills it after ten seconds.
const GRACE: Duration = Duration::from_secs(9);
/// How long the last log line may take, since the log may be what is blocked.
const LAST_WORDS: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    Interrupt,
    Terminate,
}

pub(crate) struct Signals {
    caught: mpsc::UnboundedReceiver<Signal>,
    /// The signal that the program must obey, and by when.
    deadline: watch::Sender<Option<(Signal, Instant)>>,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let sources = {
            let _context = runtime.enter();
            Sources::open()
        };
        let (forward, caught) = mpsc::unbounded_channel();
        let deadline = watch::Sender::new(None);
        match sources {
            Ok(sources) => {
                let watchdog = watchdog(sources, forward, deadline.clone());
                thread::Builder::new()
                    .name("signals".into())
                    .spawn(move || runtime.block_on(watchdog))?;
                Ok(Self { caught, deadline })
            }
            Err(error) => {
                runtime.shutdown_background();
                Err(error)
            }
        }
    }

    /// After it the process ends within ten seconds, unless [`Self::carry_on`] is called.
    pub async fn next(&mut self) -> Signal {
        self.caught.recv().await.unwrap_or(Signal::Terminate)
    }

    /// Closes `link`. Unless a signal has come, it first waits for the frames that are held back.
    pub async fn close(&mut self, link: &Link) -> Result<(), Interrupted> {
        self.close_all(slice::from_ref(link)).await
    }

    async fn close_all(&mut self, links: &[Link]) -> Result<(), Interrupted> {
        let mut outcome = Ok(());
        if self.deadline.borrow().is_none() {
            tokio::select! {
                _ = join_all(links.iter().map(Link::close)) => return Ok(()),
                _ = self.next() => outcome = Err(Interrupted),
            }
        }
        tokio::select! {
            _ = join_all(links.iter().map(|link| link.tnc().close_now())) => outcome,
            _ = self.next() => Err(Interrupted),
        }
    }

    /// Says that Ctrl-C has done its work, as at a prompt where it only cancels a command.
    pub fn carry_on(&self) {
        self.deadline.send_if_modified(|deadline| {
            deadline.take_if(|(signal, _)| *signal == Signal::Interrupt).is_some()
        });
    }
}

async fn watchdog(
    mut sources: Sources,
    forward: mpsc::UnboundedSender<Signal>,
    deadline: watch::Sender<Option<(Signal, Instant)>>,
) {
    let mut changes = deadline.subscribe();
    loop {
        let due = *changes.borrow_and_update();
        tokio::select! {
            signal = sources.next() => {
                deadline.send_modify(|due| *due = Some(merge(*due, signal)));
                // The program may be on its way out already.
                let _ = forward.send(signal);
            }
            _ = changes.changed() => {}
            () = sleep_until(due.map_or_else(Instant::now, |(_, at)| at)), if due.is_some() => give_up(),
        }
    }
}

/// A second signal neither extends the time nor makes a request to stop a mere Ctrl-C.
fn merge(due: Option<(Signal, Instant)>, signal: Signal) -> (Signal, Instant) {
    match due {
        Some((Signal::Interrupt, at)) => (signal, at),
        Some(terminating) => terminating,
        None => (signal, Instant::now() + GRACE),
    }
}

fn give_up() -> ! {
    let _ = thread::Builder::new()
        .spawn(|| error!("stopping by force, since the output or the TNC is blocked"));
    thread::sleep(LAST_WORDS);
    process::exit(INTERRUPTED.into())
}

#[cfg(unix)]
struct Sources {
    interrupt: tokio::signal::unix::Signal,
    stops: Vec<tokio::signal::unix::Signal>,
}

#[cfg(unix)]
impl Sources {
    fn open() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        let hangup = (!is_hangup_ignored()).then(SignalKind::hangup);
        let stops = hangup
            .into_iter()
            .chain([SignalKind::terminate()])
            .map(signal)
            .collect::<io::Result<_>>()?;
        Ok(Self { interrupt: signal(SignalKind::interrupt())?, stops })
    }

    async fn next(&mut self) -> Signal {
        let stops = self.stops.iter_mut().map(|stop| Box::pin(stop.recv()));
        tokio::select! {
            _ = self.interrupt.recv() => Signal::Interrupt,
            _ = futures::future::select_all(stops) => Signal::Terminate,
        }
    }
}

/// Whether the program was started to outlive its terminal, as by `nohup`. Asking the system directly
/// would need unsafe code. So Linux's status file is read, and elsewhere a shell, which inherits
/// the setting, is seen to survive the signal or not.
#[cfg(unix)]
fn is_hangup_ignored() -> bool {
    /// SIGHUP is signal 1, and so the lowest bit.
    const HANGUP_BIT: u128 = 1;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    match status.lines().find_map(|line| line.strip_prefix("SigIgn:")) {
        Some(mask) => {
            u128::from_str_radix(mask.trim(), 16).is_ok_and(|mask| mask & HANGUP_BIT != 0)
        }
        None => process::Command::new("/bin/sh")
            .args(["-c", "kill -HUP $$"])
            .status()
            .is_ok_and(|status| status.success()),
    }
}

#[cfg(windows)]
struct Sources {
    interrupt: tokio::signal::windows::CtrlC,
    ctrl_break: tokio::signal::windows::CtrlBreak,
    close: tokio::signal::windows::CtrlClose,
}

#[cfg(windows)]
impl Sources {
    fn open() -> io::Result<Self> {
        use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close};
        Ok(Self { interrupt: ctrl_c()?, ctrl_break: ctrl_break()?, close: ctrl_close()? })
    }

    async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.interrupt.recv() => Signal::Interrupt,
            _ = self.ctrl_break.recv() => Signal::Terminate,
            _ = self.close.recv() => Signal::Terminate,
        }
    }
}

/// Whether a program has a task to finish, or runs until it is stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Life {
    OneShot,
    Service,
}

/// Runs `work` until it ends or a signal comes, then closes the link in good order.
pub(crate) async fn run_on(
    link: &Link,
    life: Life,
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    run_on_all(slice::from_ref(link), life, work).await
}

/// As [`run_on`], for a program with several TNCs.
pub(crate) async fn run_on_all(
    links: &[Link],
    life: Life,
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    let result = tokio::select! {
        biased;
        _ = signals.next() => if life == Life::Service { Ok(()) } else { Err(Interrupted.into()) },
        result = work => result,
    };
    signals.close_all(links).await?;
    result
}
