//! All records as text: a line that names the format, a line for each record, and a line that closes them.

use std::io::{self, Write as _};

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::record::sum_of;
use super::{Records, Write};

const FORMAT: i64 = 1;

#[derive(Serialize, Deserialize)]
struct Opening {
    watchgate_state: i64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Closing {
    records: usize,
    /// Whoever edits the file on purpose takes it out.
    checksum: Option<String>,
}

pub fn write(records: &Records, out: impl io::Write) -> io::Result<()> {
    let mut out = io::BufWriter::new(out);
    writeln!(out, "{}", json!(Opening { watchgate_state: FORMAT }))?;
    for (kind, key, value) in records.iter() {
        writeln!(out, "{}", json!({"kind": kind, "key": key, "value": value}))?;
    }
    writeln!(out, "{}", json!(Closing { records: records.len(), checksum: Some(checksum(records)) }))?;
    out.flush()
}

/// Fails with a line number and a cause. The cause quotes nothing, as the records hold secrets.
pub fn read(text: &str) -> Result<Records, (usize, String)> {
    let mut lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    let (first, line) = lines.next().ok_or((1, "the file is empty".to_owned()))?;
    let Opening { watchgate_state: format } =
        serde_json::from_str(line).map_err(|_| (first, "this is no export of `watchgate state`".to_owned()))?;
    if format > FORMAT {
        return Err((first, super::StoreError::Newer { found: format, known: FORMAT }.to_string()));
    }
    let (mut records, mut last) = (Records::default(), first);
    while let Some((number, line)) = lines.next() {
        last = number;
        if let Ok(write @ Write { value: Some(_), .. }) = serde_json::from_str(line) {
            records.write(&write);
            continue;
        }
        let cause = match serde_json::from_str::<Closing>(line) {
            Err(_) => "this line is damaged, cut short, or a record that only a newer watchgate knows".to_owned(),
            Ok(_) if lines.next().is_some() => "more follows the line that closes the export".to_owned(),
            Ok(closing) if closing.records != records.len() => {
                format!("the export had {} records, and {} are here", closing.records, records.len())
            }
            Ok(closing) if closing.checksum.as_ref().is_some_and(|sum| *sum != checksum(&records)) => {
                "a record is not as it was exported; if you edited it, take `checksum` out of this line".to_owned()
            }
            Ok(_) => return Ok(records),
        };
        return Err((number, cause));
    }
    Err((last, "the export is cut short after this line".to_owned()))
}

fn checksum(records: &Records) -> String {
    let sums = records.iter().map(|(kind, key, value)| sum_of(kind.name(), key, value));
    format!("{:016x}", sums.fold(0, i64::wrapping_add))
}
