//! Writing to the terminal. A closed pipe is no error, and text from others cannot redraw the screen.

use std::fmt::Display;
use std::io::Write;

use serde_json::Value;

/// A line of the command's result.
pub fn line(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// A line beside the result.
pub fn note(text: impl Display) {
    super::stderr::write_line(text);
}

/// A warning beside the result.
pub fn warn(text: impl Display) {
    note(format_args!("warning: {}", printable(&text.to_string())));
}

pub fn json(value: &Value) {
    line(format_args!("{value:#}"));
}

/// A member of a JSON object as a table cell.
pub fn cell(object: &Value, name: &str) -> String {
    match object.get(name) {
        None | Some(Value::Null) => "-".to_owned(),
        Some(Value::String(text)) => text.clone(),
        Some(other) => other.to_string(),
    }
}

/// The items of an object's array member.
pub fn items<'a>(object: &'a Value, name: &str) -> &'a [Value] {
    object.get(name).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

/// Prints `empty` when there are no rows.
pub fn table<const N: usize>(titles: [&str; N], rows: impl IntoIterator<Item = [String; N]>, empty: &str) {
    let escape = |cell: String| printable(&cell);
    let rows: Vec<_> = [titles.map(str::to_owned)].into_iter().chain(rows).map(|row| row.map(escape)).collect();
    if rows.len() == 1 {
        return line(empty);
    }
    let mut widths = [0; N];
    rows.iter().for_each(|row| {
        widths.iter_mut().zip(row).for_each(|(width, cell)| *width = cell.chars().count().clamp(*width, 60.max(*width)))
    });
    for row in rows {
        line(row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>().trim_end());
    }
}

/// "1 stream", "2 streams".
pub fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

/// Warns if `answer` lacks the streams of some nodes.
pub fn note_unreached(answer: &Value) {
    for node in items(answer, "unreached").iter().filter_map(Value::as_str) {
        warn(format_args!("the node {node:?} did not answer, so its streams are missing"));
    }
}

fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| if letter.is_control() { letter.escape_default().to_string() } else { letter.into() })
        .collect()
}
