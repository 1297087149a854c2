//! CSV as spreadsheets save it: any usual delimiter, a `sep=` line, titles above the header, empty rows.

use std::io::{Chain, Read, Take};
use std::path::Path;

use serde::Deserialize;

use super::{Place, Problem};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The header must be among this many first rows.
const HEADER_WITHIN: usize = 50;
/// Room for the largest entity in its longest spelling. Each cell of a row takes room, even an empty one.
const MAX_ROW_BYTES: u64 = 2 << 20;
/// Read after the text, which never holds a NUL. It ends up inside a cell when a quote is left open.
const END: &str = "\n\0";

/// What is wrong with a line of a file whose name the caller knows.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Fault {
    pub line: usize,
    pub cause: String,
}

/// The mark between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Decimal {
    Point,
    Comma,
}

/// The rows that are not empty, from text that [`super::text::decode`] made.
pub struct Sheet<'a> {
    pub delimiter: u8,
    text: &'a str,
    reader: csv::Reader<Take<Chain<&'a [u8], &'static [u8]>>>,
    header: Option<Vec<String>>,
}

pub struct Row {
    pub line: usize,
    /// Trimmed, and without the empty ones at the end.
    pub cells: Vec<String>,
    /// The text ends in it, with neither a line ending nor a cell for every title.
    pub is_unfinished: bool,
}

impl Fault {
    pub fn new(line: usize, cause: impl ToString) -> Self {
        Self { line, cause: cause.to_string() }
    }

    pub fn in_file(self, path: &Path) -> Problem {
        Place { file: path.into(), line: Some(self.line) }.error(self.cause)
    }
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// The first column with one of these titles, in any letter case.
    pub fn column(&self, titles: &[&str]) -> Option<usize> {
        self.cells.iter().position(|cell| titles.iter().any(|title| cell.eq_ignore_ascii_case(title)))
    }

    pub fn fault(&self, cause: impl ToString) -> Fault {
        Fault::new(self.line, cause)
    }
}

impl<'a> Sheet<'a> {
    /// The header and the rows below it. The delimiter is the one under which a row passes `is_header`.
    pub fn with_header(text: &'a str, is_header: impl Fn(&Row) -> bool) -> Option<(Row, Self)> {
        let delimiters = declared_delimiter(text).map_or(DELIMITERS.to_vec(), |only| vec![only]);
        let found = delimiters.into_iter().filter_map(|delimiter| {
            let mut sheet = Self::new(text, delimiter);
            let header = sheet.by_ref().take(HEADER_WITHIN).map_while(Result::ok).find(&is_header)?;
            sheet.header = Some(header.cells.clone());
            Some((header, sheet))
        });
        found.min_by_key(|(header, _)| (header.line, std::cmp::Reverse(header.cells.len())))
    }

    /// For a single column, whose commas can only be decimal marks.
    pub fn one_column(text: &'a str) -> Self {
        Self::new(text, declared_delimiter(text).unwrap_or(b';'))
    }

    fn new(text: &'a str, delimiter: u8) -> Self {
        let input = text.as_bytes().chain(END.as_bytes()).take(0);
        let reader =
            csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(input);
        Self { delimiter, text, reader, header: None }
    }

    fn check(&self, row: Row) -> Result<Row, Fault> {
        if row.cells.last().is_some_and(|cell| cell.ends_with('\0')) {
            return Err(row.fault("a quote is opened here and never closed"));
        }
        let Some(header) = &self.header else { return Ok(row) };
        let is_untitled = |column: usize| header.get(column).is_none_or(String::is_empty);
        match row.cells.iter().enumerate().find(|(column, cell)| !cell.is_empty() && is_untitled(*column)) {
            None => Ok(row),
            Some((column, cell)) => Err(row.fault(format!(
                "{cell:?} is in column {}, which has no title; add one, or put quotes around a cell that holds {:?}",
                column + 1,
                char::from(self.delimiter)
            ))),
        }
    }
}

impl Iterator for Sheet<'_> {
    type Item = Result<Row, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut record = csv::StringRecord::new();
        loop {
            // The reader stands before the blank lines that it is about to skip.
            let start = self.reader.position();
            let rest = self.text.as_bytes().get(start.byte() as usize..).unwrap_or_default();
            let blank = rest.iter().take_while(|&&byte| byte == b'\n').count();
            let line = start.line() as usize + blank;
            let latest_end = start.byte() + blank as u64 + MAX_ROW_BYTES;
            self.reader.get_mut().set_limit(blank as u64 + MAX_ROW_BYTES + 1);
            let read = self.reader.read_record(&mut record);
            if self.reader.position().byte() > latest_end {
                let cause = format!(
                    "this row is longer than {} MiB, or opens a quote that is never closed",
                    MAX_ROW_BYTES >> 20
                );
                return Some(Err(Fault::new(line, cause)));
            }
            match read {
                Ok(true) if record.as_slice() != "\0" => {}
                Ok(_) => return None,
                Err(error) => return Some(Err(Fault::new(line, error))),
            }
            let empty_at_end = record.iter().rev().take_while(|cell| cell.trim().is_empty()).count();
            let filled = record.iter().take(record.len() - empty_at_end);
            let cells: Vec<_> = filled.map(|cell| cell.trim().to_owned()).collect();
            let is_declaration = line == 1 && declared_delimiter(self.text).is_some();
            // Files that were joined repeat their header.
            if !cells.is_empty() && !is_declaration && self.header.as_ref() != Some(&cells) {
                let is_unfinished = self.reader.position().byte() as usize > self.text.len()
                    && self.header.as_ref().is_some_and(|header| record.len() < header.len());
                return Some(self.check(Row { line, cells, is_unfinished }));
            }
        }
    }
}

fn declared_delimiter(text: &str) -> Option<u8> {
    match text.lines().next()?.trim_start_matches('"').as_bytes().split_at_checked(4)? {
        (key, [delimiter, ..]) if key.eq_ignore_ascii_case(b"sep=") && delimiter.is_ascii() => Some(*delimiter),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(text: &str) -> Result<Vec<(usize, Vec<String>)>, Fault> {
        let (_, sheet) = Sheet::with_header(text, |row| row.column(&["id"]).is_some()).unwrap();
        sheet.map(|row| row.map(|row| (row.line, row.cells))).collect()
    }

    #[test]
    fn rows_keep_their_lines_past_titles_blanks_and_wrapped_cells() {
        let found = rows("sep=;\nDevices, all\n\nID;note\n\n\na;\"x\ny\"\n;;\nID;note\n b ;1,5").unwrap();
        assert_eq!(found, [(7, vec!["a".to_owned(), "x\ny".to_owned()]), (11, vec!["b".to_owned(), "1,5".to_owned()])]);
    }

    #[test]
    fn an_open_quote_or_a_stray_cell_is_a_fault_on_its_line() {
        assert_eq!(rows("id,note\na,\"x\nb,y\n").unwrap_err().line, 2);
        assert_eq!(rows("id,note\na,x\nb,1,5\n").unwrap_err().line, 3);
    }
}
