//! From a file as a spreadsheet or a script saved it, to one JSON object for each webhook.

use anyhow::{Context, Result, bail, ensure};
use payhook_shared::text::{self, TextError};

use super::cells::{self, COLUMNS, Kind};
use crate::output::note;

/// Fields of the API's answers that cannot be set.
const READ_ONLY: [&str; 6] = ["id", "createdat", "updatedat", "disabledreason", "failingsince", "warnings"];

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

pub fn read(text: &str) -> Result<Vec<Row>> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if text.trim_start().starts_with('{') {
        let lines = text.lines().zip(1..).filter(|(json, _)| !json.trim().is_empty());
        return Ok(lines.map(|(json, line)| Row { line, json: Ok(json.to_owned()) }).collect());
    }
    for separator in *b",;\t|" {
        let mut records = records(&text, separator);
        let is_header = |record: &Record| {
            ["url", "merchantid"].iter().all(|name| record.cells.iter().any(|cell| plain(cell) == *name))
        };
        if let Some(header) = records.by_ref().take(TITLE_ROWS).find(is_header) {
            let columns = columns(&header).with_context(|| format!("line {}", header.line))?;
            return Ok(records.map(|record| Row { line: record.line, json: json(&columns, &record) }).collect());
        }
    }
    bail!("no row names the columns merchantId and url; give CSV with such a header, or one JSON object a line")
}

struct Record {
    line: usize,
    cells: csv::StringRecord,
    /// It has taken in the lines after it.
    has_open_quote: bool,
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

/// `Merchant ID` and `merchant_id` are one name.
fn plain(name: &str) -> String {
    name.to_lowercase().chars().filter(|letter| letter.is_alphanumeric()).collect()
}

enum Column {
    Field(&'static str, Kind),
    Ignored,
    Unnamed,
}

fn columns(header: &Record) -> Result<Vec<Column>> {
    let names: Vec<String> = header.cells.iter().map(plain).collect();
    let columns = names.iter().zip(&header.cells).map(|(name, typed)| {
        if name.is_empty() {
            return Ok(Column::Unnamed);
        }
        let typed = typed.trim().escape_debug();
        ensure!(names.iter().filter(|other| *other == name).count() == 1, "there are two columns `{typed}`");
        match COLUMNS.iter().find(|(known, _)| plain(known) == *name) {
            Some((known, kind)) => Ok(Column::Field(known, *kind)),
            None if READ_ONLY.contains(&name.as_str()) => Ok(Column::Ignored),
            None => match text::nearest(name, COLUMNS.map(|(known, _)| known)) {
                Some(nearest) => bail!("the column `{typed}` is not a field of a webhook; did you mean `{nearest}`?"),
                // Without a column `secret`, this one may hold the secrets, and every webhook would get a new one.
                None if names.iter().any(|name| name == "secret") => {
                    note(format!("warning: the column `{typed}` is not a field of a webhook, and is left out"));
                    Ok(Column::Ignored)
                }
                None => bail!(
                    "the column `{typed}` is none of {}; rename or delete it",
                    COLUMNS.map(|(known, _)| known).join(", ")
                ),
            },
        }
    });
    columns.collect()
}

fn json(columns: &[Column], record: &Record) -> Result<String, String> {
    if record.has_open_quote {
        return Err("a quotation mark is not closed, so the lines after it were not read".to_owned());
    }
    let mut fields = Vec::new();
    for (index, cell) in record.cells.iter().enumerate().filter(|(_, cell)| !cell.trim().is_empty()) {
        match columns.get(index).unwrap_or(&Column::Unnamed) {
            Column::Field(name, kind) => {
                fields.push((*name, cells::read(*kind, cell).map_err(|cause| format!("`{name}` {cause}"))?))
            }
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
