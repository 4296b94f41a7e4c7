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
    /// Whether the webhook has the first status, or else the second.
    Flag(&'static str, &'static str),
    /// A time since which it is disabled.
    DisabledSince,
}

pub const COLUMNS: [(&str, Kind); 25] = [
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
    ("caCertificate", Kind::Text),
    ("apiVersion", Kind::Id),
    ("transformation", Kind::Text),
    ("includeChildren", Kind::Truth),
];

/// Columns by which other senders tell a status. Each name may also begin with `is`.
pub const FLAGS: [(&str, Kind); 8] = [
    ("active", Kind::Flag("active", "disabled")),
    ("enabled", Kind::Flag("active", "disabled")),
    ("inactive", Kind::Flag("disabled", "active")),
    ("disabled", Kind::Flag("disabled", "active")),
    ("deleted", Kind::Flag("disabled", "active")),
    ("paused", Kind::Flag("paused", "active")),
    ("disabledat", Kind::DisabledSince),
    ("deletedat", Kind::DisabledSince),
];

/// As databases and their clients write that there is no value.
pub fn is_null(text: &str) -> bool {
    ["", "null", "\\n", "(null)", "[null]", "<null>"].iter().any(|word| text.trim().eq_ignore_ascii_case(word))
}

/// As `#NAME?`, `#DIV/0!` and `#N/A`, in a spreadsheet of any language.
fn is_spreadsheet_error(text: &str) -> bool {
    let Some(word) = text.strip_prefix('#') else { return text.starts_with("Err:") && text.len() == 7 };
    let is_shouted =
        word.len() < 24 && word.chars().all(|letter| letter.is_uppercase() || "#/0_¿¡?!. ".contains(letter));
    is_shouted && (word.ends_with(['?', '!', '#']) || ["N/A", "N/D", "NV", "N/B", "Н/Д"].contains(&word))
}

/// What a program prints in place of a value that it lacks.
fn is_stand_in(text: &str) -> bool {
    ["none", "nil", "nan", "n/a", "<na>", "undefined", "-"].iter().any(|word| text.eq_ignore_ascii_case(word))
}

/// Whether without its apostrophes it would be a formula, or be taken for no value.
fn needs_guard(text: &str) -> bool {
    let bare = text.trim_start_matches('\'').trim();
    bare.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        || (!bare.is_empty() && (is_null(bare) || is_spreadsheet_error(bare) || is_stand_in(bare)))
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
    match cell.strip_prefix('\'').filter(|rest| needs_guard(rest)) {
        Some(guarded) => convert(kind, guarded.trim()),
        None => checked(kind, cell.trim()),
    }
}

/// As `read`, for a member of a JSON object, which a script may have written as a string or a number alike.
pub fn read_member(kind: Kind, json: &str) -> Result<String, String> {
    match (kind, serde_json::from_str::<String>(json)) {
        (Kind::Text, _) => Ok(json.to_owned()),
        (_, Ok(text)) => checked(kind, text.trim()),
        (Kind::Id, _) if json.bytes().all(|byte| byte.is_ascii_digit()) => convert(kind, json),
        (Kind::Truth | Kind::Flag(..) | Kind::DisabledSince, _) => convert(kind, json),
        _ => Ok(json.to_owned()),
    }
}

fn checked(kind: Kind, text: &str) -> Result<String, String> {
    if is_spreadsheet_error(text) {
        return Err(format!(
            "is a spreadsheet's error, {text}; a value that begins with = + or - becomes one, so export the file again"
        ));
    } else if matches!(kind, Kind::Id | Kind::Texts) && is_stand_in(text) {
        return Err(format!("is `{text}`, which stands for a missing value; leave the cell empty, or put ' before it"));
    }
    convert(kind, text)
}

fn truth(text: &str) -> Result<bool, &'static str> {
    match text.to_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "1" | "1.0" | "on" => Ok(true),
        "false" | "f" | "no" | "n" | "0" | "0.0" | "off" => Ok(false),
        _ => Err("must be true or false"),
    }
}

/// The items of a list, also as PostgreSQL writes one, `{a,"b c"}`, or Python, `['a', 'b']`.
fn items(text: &str) -> Vec<String> {
    let within = |open, close| text.strip_prefix(open)?.strip_suffix(close);
    let mut reader = csv::ReaderBuilder::new();
    let (inner, quote) = match (within('{', '}'), within('[', ']')) {
        (Some(inner), _) => (inner.to_owned(), b'"'),
        (_, Some(inner)) => (inner.replace(", ", ","), b'\''),
        _ => {
            let items = text.split(|letter: char| letter.is_whitespace() || ",;|".contains(letter));
            return items.filter(|item| !item.is_empty()).map(str::to_owned).collect();
        }
    };
    let reader =
        reader.has_headers(false).flexible(true).quote(quote).escape(Some(b'\\')).from_reader(inner.as_bytes());
    reader
        .into_records()
        .flatten()
        .flat_map(|record| Vec::from_iter(record.iter().map(|item| item.trim().to_owned())))
        .collect()
}

fn convert(kind: Kind, trimmed: &str) -> Result<String, String> {
    let number = |text: String| text.parse::<f64>().ok().filter(|number| number.is_finite());
    let json = || {
        RawValue::from_string(trimmed.to_owned())
            .map(|raw| raw.get().to_owned())
            .map_err(|error| format!("is not valid JSON: {error}"))
    };
    let value = match kind {
        Kind::Id if is_rounded(trimmed) => {
            return Err("has been rounded by a spreadsheet; format its column as text and enter it again".to_owned());
        }
        Kind::Text | Kind::Id => json!(trimmed),
        Kind::Word => json!(trimmed.to_lowercase()),
        Kind::Json => return json(),
        Kind::Texts | Kind::Numbers if trimmed.starts_with('[') && !trimmed.starts_with("['") => return json(),
        Kind::Texts => json!(items(trimmed)),
        Kind::Numbers => {
            json!(
                items(trimmed)
                    .into_iter()
                    .map(number)
                    .collect::<Option<Vec<_>>>()
                    .ok_or("must be numbers of seconds, as in `60 300`")?
            )
        }
        // Where a dot parts thousands, `5.000` is not 5.
        Kind::Number => json!(
            trimmed
                .strip_suffix(".0")
                .unwrap_or(trimmed)
                .parse::<u32>()
                .map_err(|_| "must be a whole number, in digits alone")?
        ),
        Kind::Truth => json!(truth(trimmed)?),
        Kind::Flag(yes, no) => json!(if truth(trimmed)? { yes } else { no }),
        Kind::DisabledSince => json!(if trimmed == "0" { "active" } else { "disabled" }),
    };
    Ok(value.to_string())
}
