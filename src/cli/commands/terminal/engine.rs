//! The loop that feeds the terminal.

use super::{
    Terminal,
    input::Input,
    screen::{Output, View},
    settings::Mode,
    streams::{Change, Stream},
    table,
};
use crate::{
    Endpoint, KissFrame,
    actors::{
        connected::radios::{Radio, RadioEvent, Radios},
        now, sleep_until,
    },
    codec::text::Printable,
    protocol::repeating::Digipeater,
};
use anyhow::{Context as _, Result};
use bytes::BytesMut;
use std::{
    collections::{BTreeMap, VecDeque},
    fmt::Display,
    future::poll_fn,
    mem,
    task::{Context, Poll},
    time::{Duration, Instant},
};
use tokio::{sync::mpsc, time::timeout};

/// How long a script waits for a TNC before it goes on, so that its first frames are not lost.
const TNC_PATIENCE: Duration = Duration::from_secs(10);

enum Event {
    Port(String, RadioEvent),
    Stream(usize, Change),
}

impl Terminal {
    /// Every TNC that is added later is configured like `model`.
    pub fn new(interactive: bool, on_screen: bool, model: Endpoint) -> Self {
        Self {
            interactive,
            on_screen,
            settings: table::defaults(),
            id: Default::default(),
            identified: None,
            ports: Radios::new(model),
            streams: Default::default(),
            current: 0,
            marked: 0,
            open_line: None,
            refused: VecDeque::new(),
            mode: Mode::Command,
            unconnected: false,
            heard: BTreeMap::new(),
            beacon_at: None,
            typed: BytesMut::new(),
            input_ended: false,
            wait: None,
            leaving: false,
            failure: None,
            outputs: Vec::new(),
            transmits: Vec::new(),
        }
    }

    /// Runs until the input has ended and every stream is disconnected.
    pub async fn run(
        &mut self,
        input: &mut mpsc::Receiver<Input>,
        output: mpsc::Sender<Output>,
    ) -> Result<()> {
        let mut answered = true;
        loop {
            let stepped = self.step();
            if let Some(mycall) = self.settings.mycall
                && self.identified.replace(mycall) != Some(mycall)
            {
                let identify = |address, licensed: &str| self.ports.identify(address, licensed);
                self.id.apply_by(&mycall.to_string(), identify)?;
            }
            self.show_streams();
            self.send_frames().await?;
            if self.interactive {
                // First, so that the prompt drawn below any text is the new one.
                self.outputs.insert(0, Output::View(self.view()));
                self.outputs
                    .extend((!stepped && mem::take(&mut answered)).then_some(Output::Answered));
            }
            for item in mem::take(&mut self.outputs) {
                // The screen knows why it has stopped.
                self.leaving |= output.send(item).await.is_err();
            }
            if self.leaving && !self.disconnect_all() {
                return self.failure.take().map_or(Ok(()), Err);
            }
            if stepped {
                continue;
            }
            let deadline = self.deadline();
            let hungry = self.interactive || self.wants_input();
            tokio::select! {
                biased;
                event = poll_fn(|context| self.poll(context)) => match event {
                    Event::Port(port, RadioEvent::Frame(frame)) => self.hear(&port, &frame),
                    Event::Port(port, RadioEvent::Call(call)) => self.answer(port, call),
                    Event::Stream(index, change) => self.note(index, change),
                },
                () = sleep_until(deadline) => self.beacon(),
                typed = input.recv(), if hungry => {
                    self.take(typed.unwrap_or(Input::End));
                    answered = true;
                }
            }
        }
    }

    async fn send_frames(&mut self) -> Result<()> {
        for (link, frame) in mem::take(&mut self.transmits) {
            if !self.interactive && timeout(TNC_PATIENCE, link.up()).await.is_err() {
                self.complain(anyhow::anyhow!("the TNC is not connected; nothing was sent"));
            }
            link.send_kiss(&KissFrame::data(link.port().number, frame)).await?;
        }
        Ok(())
    }

    fn poll(&mut self, context: &mut Context) -> Poll<Event> {
        for (index, stream) in self.streams.iter_mut().enumerate() {
            if let Poll::Ready(change) = stream.poll(context) {
                return Poll::Ready(Event::Stream(index, change));
            }
        }
        self.ports.poll(context).map(|(port, arrival)| Event::Port(port, arrival))
    }

    fn deadline(&self) -> Option<Instant> {
        let stream = &self.streams[self.current];
        let line = if stream.held.is_empty() { None } else { stream.overdue };
        let wait = self.wait.as_ref().and_then(|wait| wait.until);
        [line, wait, self.beacon_at].into_iter().flatten().min()
    }

    fn view(&self) -> View {
        View {
            mode: self.mode,
            stream: self.current,
            switch: self.settings.streamsw.0,
            pass: self.settings.pass.0,
            leaving: self.leaving,
        }
    }

    pub fn stream(&mut self) -> &mut Stream {
        &mut self.streams[self.current]
    }

    /// The current stream's port.
    pub fn port(&mut self) -> Result<&mut Radio> {
        self.port_named(self.streams[self.current].port.clone().as_deref())
    }

    /// The port of that name, or with no name the first.
    pub fn port_named(&mut self, name: Option<&str>) -> Result<&mut Radio> {
        self.ports.get(name).with_context(|| match name {
            Some(name) => format!("there is no port {name}; PORT lists them"),
            None => "no port is open; see HELP KISSDEV and HELP KISSINT".to_owned(),
        })
    }

    /// Brings the listeners, digipeaters and connections into line with the settings.
    pub fn apply_settings(&mut self) {
        let options = self.settings.options();
        self.ports.listen(self.settings.mycall, &options);
        let callsign = if self.settings.digipeat { self.settings.mycall } else { None };
        let aliases = Vec::from_iter(self.settings.myalias);
        self.ports.digipeat(callsign.map(|callsign| Digipeater { callsign, aliases }).as_ref());
        for session in self.streams.iter().filter_map(|stream| stream.session.as_ref()) {
            let options = if session.transfer.is_some() {
                &self.settings.options_for_files()
            } else {
                &options
            };
            session.control.set_options(options);
        }
    }

    pub fn restart_beacon(&mut self) {
        self.beacon_at = self.settings.beacon.interval().map(|interval| now() + interval);
    }

    /// Whether standard output carries the other station's bytes and nothing else.
    pub fn is_raw(&self) -> bool {
        !self.on_screen && [self.mode, self.settings.conmode].contains(&Mode::Transparent)
    }

    /// Shows a line. Every line passes here, so none can steer a terminal.
    pub fn say(&mut self, line: impl Display) {
        let line = format!("{}\n", Printable(line.to_string()));
        if !self.is_raw() {
            self.close_line();
        }
        self.outputs.push(if self.is_raw() {
            Output::Aside(line)
        } else {
            Output::Data(line.into())
        });
    }

    /// Ends a line that has been shown only in part, since something else is to follow.
    pub fn close_line(&mut self) {
        self.outputs.extend(self.open_line.take().map(|_| Output::Data("\n".into())));
    }

    /// A person is told. A script stops, as its next lines count on this one.
    pub fn complain(&mut self, error: anyhow::Error) {
        if self.interactive {
            self.say(format_args!("?{error:#}"));
        } else {
            self.failure.get_or_insert(error);
            self.leaving = true;
        }
    }
}
