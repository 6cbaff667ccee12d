//! Turning a value in TOML into what would be typed after its flag.

use clap::{Arg, ArgAction, Command};
use std::error::Error;
use toml::de::DeValue;

pub(super) const BACKSLASH: &str = "in double quotes a backslash starts an escape; \
    put a Windows path in single quotes, as in 'C:\\radio\\files'";

/// Whether the flag's value is a list, as `CALL,CALL` in its help shows.
pub(crate) fn takes_commas(flag: &Arg) -> bool {
    flag.get_value_names().into_iter().flatten().any(|name| name.contains(','))
}

/// What would follow `--flag=` on a command line, once for each time that the flag is given.
pub(super) fn occurrences(
    flag: &Arg,
    value: &DeValue,
    written: &str,
) -> Result<Vec<String>, String> {
    let takes_commas = takes_commas(flag);
    let repeats = matches!(flag.get_action(), ArgAction::Append);
    let values = match value {
        DeValue::Array(items) if takes_commas || repeats => {
            let items = items.iter().map(|item| scalar(item.get_ref(), written));
            let items = items.collect::<Result<Vec<_>, _>>()?;
            if takes_commas && let Some(item) = items.iter().find(|item| item.contains(',')) {
                return Err(format!("'{item}' holds a comma, which an entry of this list cannot"));
            }
            if repeats { items } else { vec![items.join(",")] }
        }
        _ => vec![scalar(value, written)?],
    };
    values.iter().try_for_each(|value| check(flag, value))?;
    Ok(values)
}

fn scalar(value: &DeValue, written: &str) -> Result<String, String> {
    match value {
        // "C:\temp\new" is valid TOML, but no one means the tab and the line feed in it.
        DeValue::String(text) if written.contains('\\') && text.contains(char::is_control) => {
            Err(BACKSLASH.to_owned())
        }
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|error| error.to_string()),
        DeValue::Float(number) => Ok(number.as_str().to_owned()),
        DeValue::Boolean(switch) => Ok(switch.to_string()),
        DeValue::Datetime(time) => Ok(time.to_string()),
        DeValue::Array(_) | DeValue::Table(_) => Err("write one value, not a list".to_owned()),
    }
}

/// Tries the flag's parser now, while a failure can still be traced to its line.
fn check(flag: &Arg, value: &str) -> Result<(), String> {
    let alone = Arg::new("value")
        .value_parser(flag.get_value_parser().clone())
        .value_delimiter(flag.get_value_delimiter())
        .ignore_case(flag.is_ignore_case_set());
    let Err(error) = Command::new("").arg(alone).try_get_matches_from(["", "--", value]) else {
        return Ok(());
    };
    let choices = flag.get_possible_values();
    let choices = choices.iter().filter(|choice| !choice.is_hide_set());
    let choices: Vec<_> = choices.map(|choice| choice.get_name()).collect();
    Err(match error.source() {
        _ if !choices.is_empty() => format!("'{value}' is not one of {}", choices.join(", ")),
        Some(cause) => format!("'{value}': {cause}"),
        None if value.is_empty() => "it is empty".to_owned(),
        None => format!("'{value}': {}", error.kind()),
    })
}
