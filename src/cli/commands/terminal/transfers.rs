//! YAPP on a stream.

use super::{
    Terminal,
    settings::{Mode, Senders},
    streams::{Download, Transfer},
};
use crate::{
    actors::{
        blocking,
        connected::yapp::{Exchange, Notice, Saving, USUAL_PATIENCE, Upload},
        files::inbox::DEFAULT_MAX_FILE_SIZE,
    },
    cli::args::values::at_home,
    codec::yapp::{Packet, SEND_INIT},
};
use anyhow::{Context, Result, ensure};
use futures::FutureExt;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

type Notify = Box<dyn FnMut(Notice)>;

impl Terminal {
    pub fn upload(&mut self, name: &str) -> Result<()> {
        ensure!(!name.is_empty(), "name a file");
        let session = self.stream().session.as_ref().filter(|it| it.up && !it.closing);
        ensure!(
            session.context("this stream is not connected")?.transfer.is_none(),
            "a transfer is under way"
        );
        let path = at_home(name.trim_matches('"').into());
        self.stream().is_ours = true;
        self.start_transfer(self.current, async move |exchange| {
            let file = blocking(move || {
                Upload::of(&path).with_context(|| format!("cannot upload {}", path.display()))
            })
            .await?;
            exchange.upload(file).await.context("the upload has not finished")
        });
        Ok(())
    }

    /// Starts a download if the stream's last bytes offer one. In transparent mode they are only data.
    pub fn take_offer(&mut self, index: usize) {
        let is_transparent = [self.mode, self.settings.conmode].contains(&Mode::Transparent);
        let stream = &mut self.streams[index];
        let Some(session) =
            stream.session.as_mut().filter(|it| it.transfer.is_none() && !it.closing)
        else {
            return;
        };
        if is_transparent || !stream.held.ends_with(&SEND_INIT) {
            return;
        }
        stream.held.truncate(stream.held.len() - SEND_INIT.len());
        if self.settings.yapp != Senders::Anyone
            && !(self.settings.yapp == Senders::Called && session.was_dialled)
        {
            // A sender repeats its offer until our refusal arrives, and a BBS would take a second one for a command.
            if stream.download == Download::Failed && session.unacknowledged() > 0 {
                return;
            }
            session.outbox.extend_from_slice(&Packet::Refuse("Not allowed".into()).to_bytes());
            let peer = session.route().0;
            stream.download = Download::Failed;
            return self
                .announce(index, format_args!("YAPP: refused a file from {peer}; see HELP YAPP"));
        }
        stream.download = Download::Running;
        let directory = at_home(self.settings.yappdir.clone().into());
        self.start_transfer(index, async move |exchange| {
            exchange
                .download(Saving { directory, max_size: DEFAULT_MAX_FILE_SIZE, resumes: true })
                .await
                .context("the download has not finished")
        });
    }

    fn start_transfer(
        &mut self,
        index: usize,
        work: impl AsyncFnOnce(Exchange<Notify>) -> Result<()> + 'static,
    ) {
        let Some(session) = &mut self.streams[index].session else { return };
        let (tell, notices) = mpsc::unbounded_channel();
        let cancel = CancellationToken::new();
        let notify: Notify = Box::new(move |notice| drop(tell.send(notice)));
        let mut exchange =
            Exchange::new(session.control.clone(), cancel.clone(), USUAL_PATIENCE, notify);
        exchange.outlives_transfer = true;
        let work = async move { work(exchange).await }.boxed_local();
        session.transfer =
            Some(Transfer { work: futures::future::maybe_done(work), notices, cancel });
    }

    pub fn end_transfer(&mut self, index: usize, outcome: Result<()>) {
        let stream = &mut self.streams[index];
        if stream.download == Download::Running {
            stream.download = if outcome.is_ok() { Download::Saved } else { Download::Failed };
        }
        self.apply_settings();
        match outcome {
            Err(error) if !self.interactive && self.streams[index].is_ours => self.complain(error),
            Err(error) => self.announce(index, format_args!("YAPP: {error:#}")),
            Ok(()) => {}
        }
    }
}
