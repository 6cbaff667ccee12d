//! An urgent file that is so small that it goes with its call.

use super::SendJob;
use crate::{
    actors::files::session::payload::{Payload, PreparedFile},
    codec::files::{
        fast::{Check, Cue, TurnNumber, Version},
        framing::Framing,
        priority::Priority,
    },
    protocol::{Transmit, opening::Enclosure},
};
use std::io;

impl SendJob<'_> {
    /// `None` unless the file is urgent, is for one station, and fits in one frame.
    pub(super) async fn enclosure(&self, prepared: &PreparedFile) -> io::Result<Option<Enclosure>> {
        let options = self.options;
        if options.priority != Priority::Urgent || options.group.is_some() {
            return Ok(None);
        }
        let Some(offered) = &prepared.fast else { return Ok(None) };
        let Some(run) = offered.single_run() else { return Ok(None) };
        let turn = TurnNumber::default().next(Version::Two);
        let offer = offered.offer_packet(turn, Cue::Burst, 0);
        if offer.encoded_len(Framing::Checked) > offered.paclen {
            return Ok(None);
        }
        let id = self.terms.id;
        let render = move |payload: &mut Payload| {
            let mut data = |countdown| {
                payload.render(id, Transmit::Data { run, countdown, turn, check: Check::Long })
            };
            io::Result::Ok([data(1)?, data(0)?])
        };
        Ok(Some(Enclosure { offer, data: self.file.payload.with(render).await? }))
    }
}
