//! Blocks of text that must be read exactly: payloads, requests and answers.

use askama::Template;
use askama::filters::HtmlSafe;
use payhook_shared::json::{self, Piece};

/// Beyond this, marking text up would make the page too heavy.
const MARKED_BYTES: usize = 64 << 10;

enum Span {
    Plain(String),
    Coloured(&'static str, String),
    /// A character that cannot be seen, or that HTML would change. The script copies it as it is.
    Hidden(char),
}

#[derive(Template)]
#[template(path = "parts/code.html")]
pub struct Code {
    spans: Vec<Span>,
}

impl HtmlSafe for Code {}

impl Code {
    /// Every character as it is, with the invisible ones made visible.
    pub fn exact(text: &str) -> Code {
        let (mut spans, mut start) = (Vec::new(), 0);
        for (at, hidden) in text.char_indices().filter(|(_, character)| is_hidden(*character)) {
            // HTML keeps all but these two, so a huge text can do without the other marks.
            if text.len() <= MARKED_BYTES || matches!(hidden, '\r' | '\0') {
                spans.extend([Span::Plain(text[start..at].to_owned()), Span::Hidden(hidden)]);
                start = at + hidden.len_utf8();
            }
        }
        spans.push(Span::Plain(text[start..].to_owned()));
        Code { spans }
    }

    /// Indented, with key order and digits as they are.
    pub fn json(text: &str) -> Code {
        if text.len() > MARKED_BYTES {
            return Code::exact(text);
        }
        let spans = json::indented(text).into_iter().map(|piece| match piece {
            Piece::Layout(text) => Span::Plain(text),
            Piece::Key(text) => Span::Coloured("key", text.to_owned()),
            Piece::Value(text) => {
                Span::Coloured(if text.starts_with('"') { "string" } else { "literal" }, text.to_owned())
            }
        });
        Code { spans: spans.collect() }
    }

    /// Lines of `Name: value`.
    pub fn headers(headers: &[(&str, &str)]) -> Code {
        let spans = headers
            .iter()
            .flat_map(|(name, value)| [Span::Coloured("key", format!("{name}: ")), Span::Plain(format!("{value}\n"))]);
        Code { spans: spans.collect() }
    }
}

fn is_hidden(character: char) -> bool {
    let is_blank = character.is_control() || character.is_whitespace();
    (is_blank && !matches!(character, ' ' | '\n'))
        || matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

fn escape(character: &char) -> String {
    character.escape_default().to_string()
}

fn number(character: &char) -> u32 {
    (*character).into()
}

/// JSON for a text field.
pub fn editable_json(text: &str) -> String {
    if text.len() > MARKED_BYTES { text.to_owned() } else { json::indented(text).iter().map(Piece::text).collect() }
}
