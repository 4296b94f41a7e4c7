//! From a file as a spreadsheet or a script saved it, to one JSON object for each webhook.

use anyhow::{Context, Result, bail, ensure};
use indexmap::IndexMap;
use payhook_shared::text::{self, TextError};
use serde_json::value::RawValue;

use super::cells;
use super::columns::{Column, Columns, Mapping};
use crate::output::note;

/// Rows that may stand above the header.
const TITLE_ROWS: usize = 20;

pub struct Row {
    pub line: usize,
    /// Or what is wrong with the row.
    pub json: Result<String, String>,
}

pub fn decode(bytes: &[u8], label: Option<&str>) -> Result<String> {
    let is_workbook = bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0");
    ensure!(!is_workbook, "it is a workbook or an archive; save the sheet as CSV");
    let encoding = match (label, text::decode(bytes)) {
        (Some(label), _) => {
            encoding_rs::Encoding::for_label(label.as_bytes()).context("--encoding names no encoding")?
        }
        (None, Err(TextError::NotUtf8 { .. })) => {
            let mut detector = chardetng::EncodingDetector::new();
            detector.feed(bytes, true);
            let guess = detector.guess(None, false);
            note(format!("warning: the file is not UTF-8, and is read as {}; --encoding names another", guess.name()));
            guess
        }
        (None, decoded) => return Ok(decoded?.into_owned()),
    };
    let (text, _, is_malformed) = encoding.decode(bytes);
    ensure!(!is_malformed, "it is not valid {}; save it as UTF-8", encoding.name());
    Ok(text.into_owned())
}

pub fn object(fields: &[(&str, String)]) -> String {
    format!("{{{}}}", Vec::from_iter(fields.iter().map(|(name, json)| format!("\"{name}\":{json}"))).join(","))
}

pub fn read(text: &str, mappings: &[Mapping]) -> Result<Vec<Row>> {
    let (text, mut columns) = (text.replace("\r\n", "\n").replace('\r', "\n"), Columns::new(mappings));
    if let Some(objects) = objects(&text)? {
        return Ok(objects
            .into_iter()
            .map(|(line, object)| Row { line, json: of_object(&mut columns, object) })
            .collect());
    }
    for separator in *b",;\t|" {
        let mut records = records(&text, separator);
        if let Some(header) = records.by_ref().take(TITLE_ROWS).find(|record| columns.is_header(&record.texts())) {
            let names = header.texts();
            let columns = columns.require_mapped(&names).and_then(|()| columns.of(&names));
            let columns = columns.with_context(|| format!("line {}", header.line))?;
            return Ok(records.map(|record| Row { line: record.line, json: of_record(&columns, &record) }).collect());
        }
    }
    bail!(
        "no row names the columns merchantId and url; if they have other names, give those as in \
         --map 'Shop=merchantId' --map 'Callback URL=url'"
    )
}

/// Each with its line, if the text is JSON Lines, an array, or a page of the API. `None` if it is no JSON.
fn objects(text: &str) -> Result<Option<Vec<(usize, &str)>>> {
    let page = || serde_json::from_str::<IndexMap<String, &RawValue>>(text).ok()?.get("data").map(|data| data.get());
    let list = match text.trim_start().strip_prefix('[') {
        Some(rest) if rest.trim_start().starts_with(['{', ']']) => text,
        _ if !text.trim_start().starts_with('{') => return Ok(None),
        _ => match page().filter(|data| data.starts_with('[')) {
            Some(list) => list,
            None => return Ok(Some((1..).zip(text.lines()).filter(|(_, json)| !json.trim().is_empty()).collect())),
        },
    };
    let (items, mut line, mut counted) = (serde_json::from_str::<Vec<&RawValue>>(list), 1, 0);
    let numbered = items.context("it is not valid JSON")?.into_iter().map(|item| {
        let start = item.get().as_ptr().addr() - text.as_ptr().addr();
        line += text[std::mem::replace(&mut counted, start)..start].matches('\n').count();
        (line, item.get())
    });
    Ok(Some(numbered.collect()))
}

struct Record {
    line: usize,
    cells: csv::StringRecord,
    /// It has taken in the lines after it.
    has_open_quote: bool,
}

impl Record {
    fn texts(&self) -> Vec<&str> {
        self.cells.iter().collect()
    }
}

/// Leaves out empty rows.
fn records(text: &str, separator: u8) -> impl Iterator<Item = Record> {
    let mut reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes());
    let (mut start, mut line) = (0, 1);
    let all = std::iter::from_fn(move || {
        let mut cells = csv::StringRecord::new();
        // With any number of cells allowed, text that is UTF-8 cannot fail.
        reader.read_record(&mut cells).ok().filter(|found| *found)?;
        let end = reader.position().byte() as usize;
        let raw = text.get(std::mem::replace(&mut start, end)..end)?;
        let first_line = line + raw.len() - raw.trim_start_matches('\n').len();
        line += raw.matches('\n').count();
        Some(Record {
            line: first_line,
            cells,
            has_open_quote: raw.trim().contains('\n') && raw.matches('"').count() % 2 == 1,
        })
    });
    all.filter(|record| record.cells.iter().any(|cell| !cell.trim().is_empty()))
}

fn of_record(columns: &[Column], record: &Record) -> Result<String, String> {
    if record.has_open_quote {
        return Err("a quotation mark is not closed, so the lines after it were not read".to_owned());
    }
    let mut fields = Vec::new();
    for (index, cell) in record.cells.iter().enumerate().filter(|(_, cell)| !cells::is_null(cell)) {
        match columns.get(index).unwrap_or(&Column::Unnamed) {
            Column::Field(name, kind) => add(&mut fields, name, cells::read(*kind, cell))?,
            Column::Ignored => {}
            Column::Unnamed => {
                return Err(format!(
                    "cell {} is under no column; put a value that holds the separator in quotes",
                    index + 1
                ));
            }
        }
    }
    Ok(object(&fields))
}

fn of_object(columns: &mut Columns<'_>, text: &str) -> Result<String, String> {
    let members: IndexMap<String, &RawValue> =
        serde_json::from_str(text).map_err(|error| format!("it is not a JSON object on one line: {error}"))?;
    let columns = columns.of(&Vec::from_iter(members.keys().map(String::as_str))).map_err(|error| error.to_string())?;
    let mut fields = Vec::new();
    for (column, json) in columns.iter().zip(members.values().map(|value| value.get())) {
        let text = serde_json::from_str::<String>(json).ok();
        match column {
            Column::Field(name, _)
                if json == "null" || (*name != "description" && text.is_some_and(|text| cells::is_null(&text))) => {}
            Column::Field(name, kind) => add(&mut fields, name, cells::read_member(*kind, json))?,
            Column::Ignored | Column::Unnamed => {}
        }
    }
    Ok(object(&fields))
}

/// Only the status can be told by several columns, and then the one that sends least counts.
fn add(fields: &mut Vec<(&str, String)>, name: &'static str, read: Result<String, String>) -> Result<(), String> {
    let json = read.map_err(|cause| format!("`{name}` {cause}"))?;
    match fields.iter_mut().find(|(known, _)| *known == name) {
        Some((_, earlier)) if earlier == "\"active\"" || json == "\"disabled\"" => *earlier = json,
        Some(_) => {}
        None => fields.push((name, json)),
    }
    Ok(())
}
