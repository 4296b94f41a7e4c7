//! A webhook's fields as a spreadsheet's cells.

use serde_json::json;
use serde_json::value::RawValue;

#[derive(Clone, Copy)]
pub enum Kind {
    Text,
    /// Text that a spreadsheet ruins if it is all digits.
    Id,
    /// One of a few words, in any case.
    Word,
    Texts,
    Number,
    Numbers,
    Truth,
    Json,
}

pub const COLUMNS: [(&str, Kind); 21] = [
    ("merchantId", Kind::Id),
    ("externalId", Kind::Id),
    ("url", Kind::Text),
    ("events", Kind::Texts),
    ("provider", Kind::Word),
    ("secret", Kind::Id),
    ("mode", Kind::Word),
    ("status", Kind::Word),
    ("description", Kind::Text),
    ("retrySchedule", Kind::Numbers),
    ("timeoutMs", Kind::Number),
    ("maxConcurrency", Kind::Number),
    ("rateLimit", Kind::Number),
    ("ordered", Kind::Truth),
    ("filter", Kind::Json),
    ("metadata", Kind::Json),
    ("headers", Kind::Json),
    ("values", Kind::Json),
    ("auth", Kind::Json),
    ("clientCertificate", Kind::Json),
    ("channels", Kind::Texts),
];

/// Whether it would be a formula without its apostrophes.
fn needs_guard(text: &str) -> bool {
    text.trim_start_matches('\'').trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

pub fn write(json: &str) -> String {
    let text = serde_json::from_str(json).unwrap_or_else(|_| json.to_owned());
    if needs_guard(&text) { format!("'{text}") } else { text }
}

/// As `1.23457E+17`.
fn is_rounded(text: &str) -> bool {
    text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok()
}

/// Gives JSON, or what is wrong with the cell.
pub fn read(kind: Kind, cell: &str) -> Result<String, String> {
    let text = cell.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(cell);
    let (trimmed, number) = (text.trim(), |text: &str| text.parse::<f64>().ok().filter(|number| number.is_finite()));
    let json = || {
        RawValue::from_string(trimmed.to_owned())
            .map(|raw| raw.get().to_owned())
            .map_err(|error| format!("is not valid JSON: {error}"))
    };
    let items =
        trimmed.split(|letter: char| letter.is_whitespace() || ",;|".contains(letter)).filter(|item| !item.is_empty());
    let value = match kind {
        Kind::Id if is_rounded(trimmed) => {
            return Err("has been rounded by a spreadsheet; format its column as text and enter it again".to_owned());
        }
        Kind::Text | Kind::Id => json!(trimmed),
        Kind::Word => json!(trimmed.to_lowercase()),
        Kind::Json => return json(),
        Kind::Texts | Kind::Numbers if trimmed.starts_with('[') => return json(),
        Kind::Texts => json!(Vec::from_iter(items)),
        Kind::Numbers => {
            json!(items.map(number).collect::<Option<Vec<_>>>().ok_or("must be numbers of seconds, as in `60 300`")?)
        }
        // Where a dot parts thousands, `5.000` is not 5.
        Kind::Number => json!(
            trimmed
                .strip_suffix(".0")
                .unwrap_or(trimmed)
                .parse::<u32>()
                .map_err(|_| "must be a whole number, in digits alone")?
        ),
        Kind::Truth => match trimmed.to_lowercase().as_str() {
            "true" | "t" | "yes" | "y" | "1" => json!(true),
            "false" | "f" | "no" | "n" | "0" => json!(false),
            _ => return Err("must be true or false".to_owned()),
        },
    };
    Ok(value.to_string())
}
