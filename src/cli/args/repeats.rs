//! Flags that are typed twice. A list adds up. Of anything else the last counts, and the log says so.

use super::{config::takes_commas, notes};
use clap::{Arg, ArgAction, Command};
use std::{collections::HashMap, ffi::OsString};

/// A list that does not add up. Scripts override an earlier `--to` with a later one, and must not then send to both.
const RECEIVERS: &str = "receiver-callsign";

/// Rewrites `arguments` so that the last mention of each list holds all of it.
pub(super) fn gather(root: &Command, mut arguments: Vec<OsString>) -> Vec<OsString> {
    let mut command = root;
    let mut so_far = HashMap::<&str, String>::new();
    let mut place = 1;
    while let Some(argument) =
        arguments.get(place).map(|argument| argument.to_string_lossy().into_owned())
    {
        place += 1;
        if argument == "--" {
            break;
        }
        let Some(text) = argument.strip_prefix("--") else {
            command = command.find_subcommand(&argument).unwrap_or(command);
            continue;
        };
        let (name, attached) =
            text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value)));
        let Some(flag) = find(command, name).filter(|flag| needs_value(flag)) else { continue };
        place += usize::from(attached.is_none());
        let Some(holder) = arguments.get_mut(place - 1) else { break };
        if !matches!(flag.get_action(), ArgAction::Set) {
            continue;
        }
        let mut value =
            attached.map_or_else(|| holder.to_string_lossy().into_owned(), str::to_owned);
        match so_far.get(flag.get_id().as_str()).filter(|before| !before.is_empty()) {
            Some(before) if takes_commas(flag) && flag.get_long() != Some(RECEIVERS) => {
                value = if value.is_empty() { before.clone() } else { format!("{before},{value}") };
                *holder =
                    attached.map_or_else(|| value.clone(), |_| format!("--{name}={value}")).into();
            }
            Some(before) if *before != value => {
                notes::remark(format!("--{name} is given more than once; only the last counts"))
            }
            _ => {}
        }
        so_far.insert(flag.get_id().as_str(), value);
    }
    arguments
}

fn find<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    command
        .get_arguments()
        .find(|flag| flag.get_long_and_visible_aliases().is_some_and(|names| names.contains(&name)))
}

/// False for a switch, whose value may be left out.
fn needs_value(flag: &Arg) -> bool {
    flag.get_num_args().is_none_or(|count| count.min_values() > 0)
}
