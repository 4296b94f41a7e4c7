//! Lays JSON out for reading.

use super::scan::{Kind, Tokens};

#[derive(Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    /// Punctuation and white space.
    Layout(String),
    Key(&'a str),
    Value(&'a str),
}

impl Piece<'_> {
    pub fn text(&self) -> &str {
        match self {
            Piece::Layout(text) => text,
            Piece::Key(text) | Piece::Value(text) => text,
        }
    }
}

/// Changes white space and nothing else.
pub fn indented(json: &str) -> Vec<Piece<'_>> {
    let mut tokens = Tokens::new(json).filter(|token| token.kind != Kind::Space).peekable();
    let (mut pieces, mut depth) = (Vec::new(), 0_usize);
    let line = |depth| format!("\n{}", "  ".repeat(depth));
    while let Some(token) = tokens.next() {
        let text = &json[token.start..token.end];
        pieces.push(match token.kind {
            Kind::OpenObject | Kind::OpenArray => {
                let close = tokens.next_if(|next| matches!(next.kind, Kind::CloseObject | Kind::CloseArray));
                depth += usize::from(close.is_none());
                Piece::Layout(
                    text.to_owned() + &close.map_or(line(depth), |close| json[close.start..close.end].to_owned()),
                )
            }
            Kind::CloseObject | Kind::CloseArray => {
                depth = depth.saturating_sub(1);
                Piece::Layout(line(depth) + text)
            }
            Kind::Comma => Piece::Layout(format!(",{}", line(depth))),
            Kind::Colon => Piece::Layout(": ".to_owned()),
            _ if tokens.peek().is_some_and(|next| next.kind == Kind::Colon) => Piece::Key(text),
            _ => Piece::Value(text),
        });
    }
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_digits_and_escapes_stay() {
        let text: String = indented(r#"{"b":1.10,"a":[{},"\u00e9,:"]}"#).iter().map(Piece::text).collect();
        assert_eq!(text, "{\n  \"b\": 1.10,\n  \"a\": [\n    {},\n    \"\\u00e9,:\"\n  ]\n}");
    }
}
