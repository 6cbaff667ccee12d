//! Every command: its name, short form, default and help.

use super::{
    Terminal,
    settings::{Mode, Number, Settings, Value},
};
use crate::tnc::Setting;
use anyhow::Result;
use std::time::Duration;

pub(super) struct Command {
    /// The capitals are the short form.
    spelling: &'static str,
    pub takes: &'static str,
    pub help: &'static str,
    pub action: Action,
}

#[derive(Clone, Copy)]
pub(super) enum Action {
    Do(fn(&mut Terminal, &str) -> Result<()>),
    /// A parameter, and its default.
    Set(fn(&mut Settings) -> &mut dyn Value, &'static str),
    /// A parameter of the TNC itself, which keeps its own value until it is told another.
    Kiss(fn(&str) -> Result<Setting>),
}

impl Command {
    pub fn find(word: &str) -> Option<&'static Self> {
        let word = word.to_ascii_uppercase();
        let word = if word == "K" { "CONV" } else { &word };
        COMMANDS.iter().find(|it| word.starts_with(it.short()) && it.name().starts_with(word))
    }

    pub fn name(&self) -> String {
        self.spelling.to_ascii_uppercase()
    }

    pub fn short(&self) -> &'static str {
        self.spelling.trim_end_matches(|c: char| c.is_ascii_lowercase())
    }

    pub fn default(&self) -> &'static str {
        match self.action {
            Action::Do(_) => "",
            Action::Set(_, default) => default,
            Action::Kiss(_) => "the TNC's",
        }
    }
}

pub(super) fn defaults() -> Settings {
    let mut settings = Settings::default();
    for command in COMMANDS {
        if let Action::Set(field, default) = command.action {
            field(&mut settings).set(default).expect("a test reads every default");
        }
    }
    settings
}

fn ticks(text: &str) -> Result<Duration> {
    Ok(Duration::from_millis(10) * Number::<0, 255>::parse(text)?.into())
}

fn duplex(text: &str) -> Result<Setting> {
    let mut full = false;
    full.set(text).map(|()| Setting::FullDuplex(full))
}

macro_rules! set {
    ($field:ident, $default:literal) => {
        Action::Set(|settings| &mut settings.$field, $default)
    };
}

const fn row(
    spelling: &'static str,
    takes: &'static str,
    action: Action,
    help: &'static str,
) -> Command {
    Command { spelling, takes, help, action }
}

use Action::{Do, Kiss};
const FLAG: &str = "ON/OFF";

#[rustfmt::skip]
pub(super) const COMMANDS: &[Command] = &[
    row("ADRdisp", FLAG, set!(adrdisp, "ON"), "Show the addresses of monitored frames"),
    row("AXVersion", "AX25_22/AX25_20/AX25_10", set!(axversion, "AX25_22"), "The newest AX.25 for new connections"),
    row("Beacon", "EVERY/AFTER n", set!(beacon, "EVERY 0"),
        "Send BTEXT on every port each n tens of seconds, or once after that much quiet; 0 for never"),
    row("BText", "text", set!(btext, ""), "The beacon's text; without one, none is sent"),
    row("BUdlist", FLAG, set!(budlist, "OFF"), "Monitor only the LCALLS, instead of all but them"),
    row("CBell", FLAG, set!(cbell, "OFF"), "Ring the bell on connecting"),
    row("CHeck", "0-250", set!(check, "30"), "Tens of seconds before an idle link is checked; 0 for never"),
    row("CMSg", "ON/OFF/DISC", set!(cmsg, "OFF"), "Greet callers with CTEXT; DISC then disconnects"),
    row("CONMode", "CONVERS/TRANS", set!(conmode, "CONVERS"), "The mode entered on connecting"),
    row("Connect", "call [VIA call,...]", Do(Terminal::connect), "Call a station on this stream"),
    row("CONOk", FLAG, set!(conok, "ON"), "Accept calls; when off, callers are told that we are busy"),
    row("CONStamp", FLAG, set!(constamp, "OFF"), "Show the time of connecting and disconnecting"),
    row("CONVerse", "", Do(|it, rest| it.enter(Mode::Converse, rest)),
        "Send typed lines, to UNPROTO if not connected; also K"),
    row("CR", FLAG, set!(cr, "ON"), "End each line sent with a carriage return"),
    row("CStatus", "", Do(Terminal::list_all_streams), "Show every stream"),
    row("CText", "text", set!(ctext, ""), "The greeting of CMSG"),
    row("DAytime", "", Do(Terminal::daytime), "Show the system's date and time"),
    row("DAYUsa", FLAG, set!(dayusa, "ON"), "Write dates as mm/dd/yy, instead of dd-mm-yy"),
    row("DIGipeat", FLAG, set!(digipeat, "OFF"), "Repeat frames whose next hop is MYCALL or MYALIAS"),
    row("Disconnect", "", Do(Terminal::disconnect), "Disconnect once all is acknowledged; given again, at once"),
    row("DISPlay", "", Do(Terminal::display), "Show every parameter"),
    row("FRack", "1-15", set!(frack, "3"), "Seconds to wait for an answer once our frames are out"),
    row("FUlldup", FLAG, Kiss(duplex), "Transmit without waiting for a clear channel"),
    row("HEAderln", FLAG, set!(headerln, "OFF"), "Put a monitored frame's addresses on a line of their own"),
    row("Help", "[ALL/command]", Do(Terminal::help), "List or explain the commands"),
    row("Id", "", Do(Terminal::identify), "Send MYCALL and IDTEXT to ID, by the path of UNPROTO"),
    row("IDText", "text", set!(idtext, ""), "What ID adds to the callsign"),
    row("INtface", "TERMINAL/NEWUSER/BBS", set!(intface, "TERMINAL"),
        "With BBS, callers that are turned away are not announced"),
    row("KISSdev", "[name TCP host port / name SERIAL device \
     baud / name OFF]", Do(Terminal::kissdev), "List the TNCs, or add, move or remove one"),
    row("KISSInt", "[name 0-15]", Do(Terminal::kissint), "List the radio ports, or open one of a TNC"),
    row("LCAlls", "call,...", set!(lcalls, ""), "The stations of BUDLIST"),
    row("MAll", FLAG, set!(mall, "ON"), "Monitor connected stations too, not only UI frames"),
    row("MAXframe", "1-63", set!(maxframe, "4"), "Frames sent before an acknowledgement; above 7 only in AX.25 2.2"),
    row("MAXUsers", "1-26", set!(maxusers, "26"), "How many streams, from A, may hold a connection"),
    row("MCOM", FLAG, set!(mcom, "OFF"), "Monitor control frames, and those of our own connections"),
    row("MCon", FLAG, set!(mcon, "OFF"), "Monitor while this stream is connected"),
    row("MHClear", "", Do(Terminal::forget_heard), "Forget the stations heard"),
    row("MHeard", "", Do(Terminal::list_heard),
        "List the last 100 stations heard; a star marks one heard through a digipeater"),
    row("Monitor", FLAG, set!(monitor, "ON"), "Show what is heard, except in transparent mode"),
    row("MRpt", FLAG, set!(mrpt, "ON"), "Show the digipeaters of monitored frames"),
    row("MStamp", FLAG, set!(mstamp, "OFF"), "Show the time of monitored frames"),
    row("MYAlias", "call", set!(myalias, ""), "A second name to digipeat under"),
    row("MYcall", "call", set!(mycall, ""), "Your callsign; open connections keep the old one"),
    row("NOmode", FLAG, set!(nomode, "OFF"), "Stay in the same mode on connecting and disconnecting"),
    row("NOTes", "[command]", Do(Terminal::notes), "Show technical notes"),
    row("Paclen", "0-256", set!(paclen, "128"), "The most bytes in a frame; 0 means 256"),
    row("PASs", "character/OFF", set!(pass, "$16"),
        "Before a control character or STREAMSW in converse mode, sends that as it is"),
    row("PErsist", "0-255", Kiss(|text| Ok(Setting::Persistence(Number::<0, 255>::parse(text)? as u8))),
        "The chance, in 256, of taking a clear slot"),
    row("POrt", "[name:number]", Do(Terminal::choose_port), "List the radio ports, or choose this stream's"),
    row("Quit", "", Do(Terminal::quit), "Disconnect every stream and leave; also Ctrl-D"),
    row("RESET", "", Do(Terminal::reset), "Give every parameter but MYCALL and the TNC's own its default"),
    row("RETry", "0-15", set!(retry, "10"), "Repeats before a link is lost; 0 for no limit"),
    row("SLottime", "0-255", Kiss(|text| ticks(text).map(Setting::SlotTime)), "The length of a slot, in 10 ms"),
    row("STATus", "", Do(Terminal::list_streams), "Show the streams in use"),
    row("STReam", "[A-Z]", Do(Terminal::choose_stream), "Show or change the stream"),
    row("STREAMCa", FLAG, set!(streamca, "OFF"), "Add the other station's callsign to the stream's mark"),
    row("STREAMEv", FLAG, set!(streamev, "OFF"), "Mark every line received with its stream, not only a change"),
    row("STREAMSHow", FLAG, set!(streamshow, "OFF"), "Mark monitored frames with their port and its streams"),
    row("STREAMSW", "character/OFF", set!(streamsw, "$7C"), "With a letter, at the start of a line, changes stream"),
    row("TRACe", FLAG, set!(trace, "OFF"), "Show monitored frames in hexadecimal too"),
    row("Trans", "", Do(|it, rest| it.enter(Mode::Transparent, rest)), "Send every byte as it is"),
    row("TXdelay", "0-255", Kiss(|text| ticks(text).map(Setting::TxDelay)),
        "From keying up to the first frame, in 10 ms"),
    row("TXTail", "0-255", Kiss(|text| ticks(text).map(Setting::TxTail)), "From the last frame to unkeying, in 10 ms"),
    row("Unproto", "call [VIA call,...]", set!(unproto, "CQ"), "Where beacons and unconnected text go"),
    row("UPload", "file", Do(Terminal::upload), "Send a file with YAPP; Ctrl-C at cmd: cancels a transfer"),
    row("USers", "1-26", set!(users, "1"), "A call is accepted while its port has fewer connections than this"),
    row("UTC", FLAG, set!(utc, "OFF"), "Show times in UTC"),
    row("Wait", "[seconds] [FOR text / YAPP]", Do(Terminal::wait),
        "Take no more input until the text or a file arrives, the time passes, or else this stream disconnects"),
    row("Yapp", "ON/OFF/ALL", set!(yapp, "ON"),
        "Take files by YAPP from stations that you have called; with ALL, from callers too"),
    row("YAPPDir", "directory", set!(yappdir, "."), "Where those files are saved"),
];

#[rustfmt::skip]
pub(super) const NOTES: &[(&str, &str)] = &[
    ("AXVERSION", "2.2 calls with SABME, and falls back to 2.0 on DM or FRMR. 1.0 never polls."),
    ("CONNECT", "Up to eight digipeaters. Two callsigns can have one connection on each port."),
    ("DIGIPEAT", "A frame leaves by the port it came in on. WIDEn-N hops are not counted down."),
    ("FRACK", "Each digipeater adds twice this. The time that frames wait in the TNC is added too."),
    ("KISSDEV", "Moving or removing a TNC ends its connections. One that goes away is reconnected."),
    ("MAXFRAME", "Until this or PACLEN is set, an upload uses frames of 256 bytes and bursts of up to 30 s."),
    ("STREAM", "A stream out of view holds 64 KiB, and then asks the other station to wait (RNR)."),
    ("TXDELAY", "The KISS timings go to this stream's port, and again after every reconnect."),
];
