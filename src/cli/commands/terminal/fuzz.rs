//! The part of the `text` fuzz target that reads the terminal's commands.

use super::{
    commands::split,
    settings::Route,
    table::{self, Action, COMMANDS, Command},
};

/// Parses a line, and the rest of it as the value of the `nth` command too. A parameter's value
/// reads back as it is shown. Nothing is carried out, since a command can open a socket.
pub(crate) fn command(nth: usize, line: &str) {
    let (word, rest) = split(line);
    let typed = Command::find(word).inspect(|it| assert!(word.len() <= it.name().len()));
    for command in typed.into_iter().chain(COMMANDS.get(nth)) {
        match command.action {
            Action::Set(field, _) => {
                let mut settings = table::defaults();
                let value = field(&mut settings);
                let old = value.show();
                let outcome = value.set(rest);
                let shown = value.show();
                assert!(outcome.is_ok() || shown == old, "a refused value changed {old}");
                value.set(&shown).expect("our own text");
                assert_eq!(value.show(), shown);
            }
            Action::Kiss(parse) => drop(parse(rest)),
            Action::Do(_) => drop(Route::parse(rest)),
        }
    }
}
