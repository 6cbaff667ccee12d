//! Frames outside our connections: monitoring, the heard list and beacons.

use super::{
    Terminal,
    settings::{Mode, Route},
    streams::letter,
};
use crate::{
    Callsign, Envelope, Frame, Link, Via,
    actors::{now, station::heard::HeardStation},
    codec::{
        ax25::control::{Control, Kind, Modulus, Unnumbered},
        sighting::Sighting,
        text::hex,
    },
};
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use jiff::Timestamp;
use std::cmp::Reverse;

/// The stations that MHEARD lists.
const MAX_HEARD: usize = 100;

impl Terminal {
    pub fn hear(&mut self, port: &str, frame: &Bytes) {
        let Ok((envelope, body)) = Envelope::parse(frame) else { return };
        self.heard.entry(port.to_owned()).or_default().note(&envelope, frame, Timestamp::now());
        if self.settings.beacon.after {
            self.restart_beacon();
        }
        if self.is_monitored(&envelope, body) {
            self.monitor(port, envelope, frame);
        }
    }

    fn is_monitored(&self, envelope: &Envelope, body: &[u8]) -> bool {
        let settings = &self.settings;
        let wanted = match Control::parse(body, Modulus::guess(body))
            .map(|(control, _)| control.kind)
        {
            Some(Kind::U(Unnumbered::Ui)) => true,
            Some(Kind::I { .. }) if Some(envelope.destination) != settings.mycall => settings.mall,
            _ => settings.mall && settings.mcom,
        };
        wanted
            && settings.monitor
            && self.mode != Mode::Transparent
            && (settings.mcon || self.streams[self.current].session.is_none())
            && settings.lcalls.contains(&envelope.source) == settings.budlist
    }

    fn monitor(&mut self, port: &str, mut envelope: Envelope, frame: &Bytes) {
        let line = Sighting::new(frame).line();
        let text = line.split_once(':').map_or(&*line, |(_, text)| text);
        let mut header = String::new();
        if self.settings.streamshow {
            let on_port = |index: &usize| self.is_in_use(*index) && self.port_name(*index) == port;
            let letters: String = (0..self.streams.len()).filter(on_port).map(letter).collect();
            header += &format!("[{}] ", format!("{port} {letters}").trim_end());
        }
        if self.settings.mstamp {
            header += &format!("[{}] ", self.settings.stamp(Timestamp::now()));
        }
        if !self.settings.mrpt {
            envelope.via = Via::default();
        }
        if self.settings.adrdisp {
            header += &format!("{envelope}:");
        }
        if self.settings.headerln && !header.is_empty() {
            self.say(std::mem::take(&mut header));
        }
        self.say(header + text.strip_suffix("<0x0d>").unwrap_or(text));
        if self.settings.trace {
            for (row, bytes) in frame.chunks(32).enumerate() {
                self.say(format_args!("  {:03x} {}", row * 32, hex(bytes)));
            }
        }
    }

    pub fn list_heard(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        let mut all = Vec::new();
        for (port, list) in &self.heard {
            all.extend(list.0.iter().map(|station| (port, station)));
        }
        all.sort_by_key(|(_, station)| Reverse(station.last_heard));
        let line = |(port, heard): (&String, &HeardStation)| {
            let star = if heard.via.is_empty() { "" } else { "*" };
            let station = format!("{}{star}", heard.callsign);
            format!("{station:10} {} {port}", self.settings.stamp(heard.last_heard))
        };
        let lines: Vec<_> = all.into_iter().take(MAX_HEARD).map(line).collect();
        lines.iter().for_each(|line| self.say(line));
        Ok(())
    }

    pub fn forget_heard(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        self.heard.clear();
        Ok(())
    }

    /// Sends a UI frame by the path of UNPROTO, and to its station unless `to` names another.
    pub fn send_unproto(&mut self, link: &Link, to: Option<Callsign>, info: &[u8]) -> Result<()> {
        let Route(usual, via) =
            self.settings.unproto.clone().context("UNPROTO names no station")?;
        let envelope =
            Envelope { via, ..Envelope::new(self.settings.mycall()?, to.unwrap_or(usual)) };
        self.transmits.push((link.clone(), Frame::new(envelope, info.to_vec()).to_bytes()));
        Ok(())
    }

    pub fn identify(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        let relays = if self.settings.digipeat { "/R" } else { "" };
        let text = format!("{}{relays} {}", self.settings.mycall()?, self.settings.idtext);
        let link = self.port()?.link.clone();
        self.send_unproto(&link, Some("ID".parse()?), text.trim_end().as_bytes())
    }

    /// Sends the beacon if it is due.
    pub fn beacon(&mut self) {
        if self.beacon_at.take_if(|at| now() >= *at).is_none() {
            return;
        }
        if !self.settings.beacon.after {
            self.restart_beacon();
        }
        let text = self.settings.btext.clone();
        let up = self.ports.iter().filter(|port| port.link.is_up() && !text.is_empty());
        for link in up.map(|port| port.link.clone()).collect::<Vec<_>>() {
            if let Err(error) = self.send_unproto(&link, None, text.as_bytes()) {
                self.complain(error.context("BEACON"));
            }
        }
    }
}
