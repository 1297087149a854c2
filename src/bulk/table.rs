//! Entities as CSV: a row for each, with `type`, `id`, `parents`, `expires` and a column for each attribute.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value as Json, json};

use super::cell::{self, Numbers};
use super::{Import, check_values};
use crate::config::sheet::{Decimal, Fault, Row, Sheet};
use crate::facts::uid::{self, Reference};
use crate::facts::{Document, Uid};

const OWN_TITLES: [&str; 4] = ["type", "id", "parents", "expires"];
const AS_TEXT: &str = ":text";
/// Every row has every column, so entities with few names in common would make a huge, empty table.
const MAX_COLUMNS: usize = 1000;

struct Column {
    position: usize,
    name: String,
    is_text: bool,
    /// The first lines with a number or truth value, and with text that has no quotes.
    typed: Option<usize>,
    bare: Option<usize>,
}

pub fn read(text: &str, decimal: Option<Decimal>, import: &mut Import) -> Result<(), Fault> {
    let is_header = |row: &Row| row.column(&["type"]).and(row.column(&["id"])).is_some();
    let (header, sheet) = Sheet::with_header(text, is_header).ok_or_else(|| {
        Fault::new(1, "this is neither JSON nor CSV with a header that has the columns `type` and `id`")
    })?;
    let numbers = Numbers { stated: decimal, semicolons: sheet.delimiter == b';' };
    let own = OWN_TITLES.map(|title| header.column(&[title]));
    let mut columns = attribute_columns(&header, &own)?;
    for row in sheet {
        let row = row?;
        // It would replace the stored entity with one that lacks the attributes that were cut away.
        if row.is_unfinished {
            return Err(row.fault("the file ends in the middle of this row; if it is whole, add a line ending"));
        }
        let as_json = columns.iter().filter(|column| !column.is_text).map(|column| row.cell(column.position));
        check_values(row.line, as_json.filter(|cell| cell.starts_with(['[', '{'])))?;
        let [kind, id, parents, expires] = own.map(|position| position.map_or("", |position| row.cell(position)));
        let uid = Reference { kind: cell::read_text(kind), id: cell::read_text(id) }.uid();
        let uid = uid.map_err(|cause| row.fault(cause))?;
        let mut document =
            Document { parents: read_parents(parents).map_err(|cause| row.fault(cause))?, ..Document::default() };
        if !expires.is_empty() {
            document.expires = serde_json::from_str(expires).map_err(|_| {
                row.fault(format!(
                    "{expires:?} in `expires` is not like {{\"place\": 1800000000}}; \
                     for an attribute of that name, put \"expires\" with its quotes in the header"
                ))
            })?;
        }
        for column in columns.iter_mut().filter(|column| !row.cell(column.position).is_empty()) {
            document.attrs.insert(column.name.clone(), column.read(&row, numbers)?);
        }
        import.add(row.line, uid, document)?;
    }
    Ok(())
}

/// With a byte-order mark, without which Excel takes UTF-8 for a code page.
pub fn write<'a>(entities: impl Iterator<Item = (&'a Uid, Document)> + Clone) -> Result<Vec<u8>, String> {
    // For each name, whether some value is a number or truth value. Text beside those needs its quotes.
    let (mut names, mut has_lifetimes) = (BTreeMap::<_, bool>::new(), false);
    for (_, Document { attrs, expires, .. }) in entities.clone() {
        attrs.into_iter().for_each(|(name, value)| *names.entry(name).or_default() |= is_typed(&value));
        has_lifetimes |= !expires.is_empty();
        if names.len() > MAX_COLUMNS {
            return Err(format!(
                "there are more than {MAX_COLUMNS} attribute names: export JSON, or one type at a time"
            ));
        }
    }
    let own = OWN_TITLES.len() - usize::from(!has_lifetimes);
    let mut writer = csv::Writer::from_writer(Vec::from("\u{feff}"));
    let header = OWN_TITLES.into_iter().take(own).map(str::to_owned).chain(names.keys().map(|name| title(name)));
    writer.write_record(header).map_err(|error| error.to_string())?;
    for (uid, Document { attrs, parents, expires }) in entities {
        let Reference { kind, id } = uid.into();
        // This row must not be taken for a repeated header.
        let id = if id == "id" { cell::write_json(&id.into()) } else { cell::write_text(&id) };
        let expires = if expires.is_empty() { String::new() } else { cell::write_json(&json!(expires)) };
        let values = names.iter().map(|(name, has_typed)| match attrs.get(name) {
            None | Some(Json::Null) => String::new(),
            Some(text @ Json::String(_)) if *has_typed => cell::write_json(text),
            Some(value) => cell::write(value),
        });
        let row = [kind, id, write_parents(&parents), expires].into_iter().take(own);
        writer.write_record(row.chain(values)).map_err(|error| error.to_string())?;
    }
    writer.into_inner().map_err(|error| error.to_string())
}

impl Column {
    fn read(&mut self, row: &Row, numbers: Numbers) -> Result<Json, Fault> {
        let (written, name) = (row.cell(self.position), &self.name);
        if self.is_text {
            return Ok(cell::read_text(written).into());
        }
        let refuse = |cause: String| {
            row.fault(format!(
                "{written:?} in {name:?} {cause}; if the column is text, title it {:?}",
                format!("{name}{AS_TEXT}")
            ))
        };
        let value = cell::read(written, numbers).map_err(refuse)?;
        // `n/a`, `50%` or `007` among numbers: one of the two is not what its writer meant.
        self.typed = self.typed.or(is_typed(&value).then_some(row.line));
        self.bare = self.bare.or((value.is_string() && !written.starts_with('"')).then_some(row.line));
        match self.typed.zip(self.bare) {
            Some((typed, bare)) => Err(refuse(format!(
                "mixes types: line {typed} has a number or truth value, and line {bare} has text; correct one"
            ))),
            None => Ok(value),
        }
    }
}

fn attribute_columns(header: &Row, own: &[Option<usize>]) -> Result<Vec<Column>, Fault> {
    let (mut columns, mut names) = (Vec::new(), BTreeSet::new());
    for (position, title) in header.cells.iter().enumerate() {
        if title.is_empty() || own.contains(&Some(position)) {
            continue;
        }
        let name = cell::read_text(without_suffix(title).unwrap_or(title));
        if is_own(title) || !names.insert(name.clone()) {
            return Err(header.fault(format!("two columns have the title {title:?}; rename one")));
        }
        if columns.len() == MAX_COLUMNS {
            return Err(header.fault(format!("there are more than {MAX_COLUMNS} attribute columns")));
        }
        columns.push(Column { position, name, is_text: without_suffix(title).is_some(), typed: None, bare: None });
    }
    Ok(columns)
}

fn is_typed(value: &Json) -> bool {
    value.is_number() || value.is_boolean()
}

fn without_suffix(title: &str) -> Option<&str> {
    let (name, suffix) = title.split_at_checked(title.len().checked_sub(AS_TEXT.len())?)?;
    suffix.eq_ignore_ascii_case(AS_TEXT).then_some(name.trim_end())
}

fn is_own(title: &str) -> bool {
    OWN_TITLES.iter().any(|own| own.eq_ignore_ascii_case(title))
}

fn title(name: &str) -> String {
    if is_own(name) || without_suffix(name).is_some() { cell::write_json(&name.into()) } else { cell::write_text(name) }
}

fn read_parents(written: &str) -> Result<Vec<Reference>, String> {
    let form =
        || format!("{written:?} in `parents` is not like Group::a|Group::b, or a JSON list of {{\"type\", \"id\"}}");
    if written.starts_with('[') {
        return serde_json::from_str(written).map_err(|_| form());
    }
    let names = written.split(['|', '\n']).map(str::trim).filter(|name| !name.is_empty());
    // A second `::` is most likely a second parent behind some other separator.
    let parse = |name: &str| uid::parse(name).ok().filter(|_| name.matches("::").count() == 1);
    names.map(|name| parse(name).map(|uid| Reference::from(&uid)).ok_or_else(form)).collect()
}

fn write_parents(parents: &[Reference]) -> String {
    let short = parents.iter().map(|Reference { kind, id }| format!("{kind}::{id}")).collect::<Vec<_>>().join("|");
    let is_safe = !short.contains(|letter: char| letter.is_control() || letter == ';');
    if is_safe && read_parents(&short).is_ok_and(|read| read == parents) {
        short
    } else {
        cell::write_json(&json!(parents))
    }
}
