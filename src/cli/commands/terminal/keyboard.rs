//! A person at a terminal: line editing, with received text kept above the line being typed.

use super::{
    input::Input,
    screen::{self, Output, View, Written},
    settings::Mode,
    streams::letter,
    table::{COMMANDS, Command},
};
use crate::actors::lock;
use rustyline::{
    Cmd, CompletionType, ConditionalEventHandler, Config, Context, Editor, Event, EventContext,
    EventHandler, ExternalPrinter, Helper, KeyCode, KeyEvent, Modifiers, Movement, Prompt,
    RepeatCount, completion::Completer, error::ReadlineError, highlight::Highlighter, hint::Hinter,
    history::MemHistory, validate::Validator,
};
use std::{
    io::{self, Write},
    sync::{Arc, LazyLock, Mutex},
    thread,
    time::Duration,
};
use tokio::sync::mpsc;

/// The editor prints only while it reads, so it must never wait long for the screen.
const ANSWER_PATIENCE: Duration = Duration::from_millis(300);

#[derive(Clone)]
struct Keyboard {
    view: Arc<Mutex<View>>,
    typed: mpsc::Sender<Input>,
}

pub(super) fn start(
    typed: mpsc::Sender<Input>,
    shown: mpsc::Receiver<Output>,
) -> rustyline::Result<Written> {
    let keyboard = Keyboard { view: Arc::default(), typed };
    let config =
        Config::builder().completion_type(CompletionType::List).auto_add_history(true).build();
    let mut editor = Editor::with_history(config, MemHistory::new())?;
    editor.set_helper(Some(keyboard.clone()));
    editor.bind_sequence(Event::Any, EventHandler::Conditional(Box::new(keyboard.clone())));
    // A terminal too simple for editing has no printer either.
    let mut printer = editor.create_external_printer().ok();
    let view = Arc::clone(&keyboard.view);
    let (answered, answers) = std::sync::mpsc::sync_channel(1);
    thread::spawn(move || {
        loop {
            let _ = answers.recv_timeout(ANSWER_PATIENCE);
            if lock(&keyboard.view).leaving {
                break;
            }
            let input = match editor.readline(&keyboard) {
                Ok(line) => Input::Bytes(
                    line.chars().map(control_of_picture).chain(['\n']).collect::<String>().into(),
                ),
                Err(ReadlineError::Interrupted) => Input::Break,
                Err(ReadlineError::Eof) => Input::End,
                Err(error) => Input::Failed(io::Error::other(error)),
            };
            // An answer to a single key is not the one to this line.
            let _ = answers.try_recv();
            let last = matches!(input, Input::End | Input::Failed(_));
            if keyboard.typed.blocking_send(input).is_err() || last {
                break;
            }
        }
    });
    Ok(screen::start(shown, move |output| {
        match (output, &mut printer) {
            (Output::Data(text), Some(printer)) if text.ends_with(b"\n") => printer
                .print(String::from_utf8_lossy(&text).into_owned())
                .map_err(io::Error::other)?,
            (Output::Data(text), _) => {
                io::stdout().write_all(&text).and_then(|()| io::stdout().flush())?
            }
            (Output::Aside(line), _) => io::stderr().write_all(line.as_bytes())?,
            (Output::View(new), _) => *lock(&view) = new,
            (Output::Answered, _) => answered.try_send(()).unwrap_or_default(),
        }
        Ok(())
    }))
}

/// The prompts are all as wide, as the mode can change in mid-line and the editor measures only once.
impl Prompt for Keyboard {
    fn raw(&self) -> &str {
        static PROMPTS: LazyLock<[[String; 2]; 26]> = LazyLock::new(|| {
            std::array::from_fn(|index| {
                [format!("[{}] ", letter(index)), format!("<{}> ", letter(index))]
            })
        });
        let view = *lock(&self.view);
        match view.mode {
            Mode::Command => "cmd:",
            Mode::Converse => &PROMPTS[view.stream][0],
            Mode::Transparent => &PROMPTS[view.stream][1],
        }
    }
}

/// The keys that act without Enter.
impl ConditionalEventHandler for Keyboard {
    fn handle(&self, event: &Event, _: RepeatCount, _: bool, line: &EventContext) -> Option<Cmd> {
        let view = *lock(&self.view);
        let key = *event.get(0)?;
        let (text, then) = match (view.mode, key, line.line().as_bytes()) {
            (_, KeyEvent(KeyCode::Char('c' | 'C'), Modifiers::ALT), _) => {
                return Some(Cmd::Interrupt);
            }
            (Mode::Converse, ..)
                if let Some(code) = control_to_send(key, &line.line()[..line.pos()], view.pass) =>
            {
                return Some(Cmd::Insert(1, picture(code)?.into()));
            }
            (Mode::Transparent, ..) => (character(key)?.to_string(), Cmd::Noop),
            (
                _,
                KeyEvent(KeyCode::Char(letter), Modifiers::NONE),
                [first] | [first, b'1'..=b'9'],
            ) if Some(*first) == view.switch && letter.is_ascii_alphabetic() => {
                (format!("{}{letter}\n", line.line()), Cmd::Kill(Movement::WholeLine))
            }
            _ => return None,
        };
        self.typed.blocking_send(Input::Bytes(text.into())).ok().map(|()| then)
    }
}

/// Unicode's pictures of the control characters, which stand for them in the line being edited.
const PICTURES: u32 = 0x2400;
/// It ends a message on a BBS.
const CTRL_Z: u8 = 0x1a;

fn picture(code: u8) -> Option<char> {
    char::from_u32(PICTURES + u32::from(code))
}

fn control_of_picture(c: char) -> char {
    u32::from(c)
        .checked_sub(PICTURES)
        .and_then(char::from_u32)
        .filter(|&control| control < ' ')
        .unwrap_or(c)
}

/// The control character of `key`, if that is to be text and no command to the editor.
fn control_to_send(key: KeyEvent, before_cursor: &str, pass: Option<u8>) -> Option<u8> {
    let code = match key {
        KeyEvent(KeyCode::Char(c), Modifiers::CTRL) => u8::try_from(c).ok()? & 0x1f,
        _ => u8::try_from(character(key)?).ok().filter(|&code| code < b' ')?,
    };
    let passes = before_cursor
        .chars()
        .rev()
        .take_while(|&c| Some(control_of_picture(c)) == pass.map(char::from))
        .count();
    (code == CTRL_Z || Some(code) == pass || passes % 2 == 1).then_some(code)
}

/// What a key sends in transparent mode. Ctrl-C sends nothing, as it is the way out.
fn character(key: KeyEvent) -> Option<char> {
    match key {
        KeyEvent(KeyCode::Char('C' | 'c'), Modifiers::CTRL) => None,
        KeyEvent(KeyCode::Char(c), Modifiers::CTRL) => {
            u8::try_from(c).ok().map(|c| (c & 0x1f).into())
        }
        KeyEvent(KeyCode::Char(c), _) => Some(c),
        KeyEvent(KeyCode::Enter, _) => Some('\r'),
        KeyEvent(KeyCode::Tab, _) => Some('\t'),
        KeyEvent(KeyCode::Backspace, _) => Some('\x08'),
        KeyEvent(KeyCode::Esc, _) => Some('\x1b'),
        _ => None,
    }
}

/// Where the word being typed starts, and what it could become.
pub(super) fn candidates(typed: &str) -> (usize, Vec<String>) {
    let (before, word) = typed.rsplit_once(' ').unwrap_or(("", typed));
    let mut words: Vec<_> = match Command::find(before.trim()) {
        Some(command) if !["HELP", "NOTES"].contains(&&*command.name()) => {
            let words = command.takes.split(['/', ' ', '[', ']']);
            let is_keyword =
                |word: &&str| word.starts_with(char::is_uppercase) && !word.contains('-');
            words.filter(is_keyword).map(str::to_owned).collect()
        }
        None if !before.trim().is_empty() => Vec::new(),
        _ => COMMANDS.iter().map(Command::name).collect(),
    };
    words.retain(|candidate| candidate.starts_with(&word.to_ascii_uppercase()));
    (typed.len() - word.len(), words)
}

impl Completer for Keyboard {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let typed = if lock(&self.view).mode == Mode::Command { line.get(..cursor) } else { None };
        Ok(typed.map(candidates).unwrap_or_default())
    }
}

impl Hinter for Keyboard {
    type Hint = String;
}
impl Highlighter for Keyboard {}
impl Validator for Keyboard {}
impl Helper for Keyboard {}
