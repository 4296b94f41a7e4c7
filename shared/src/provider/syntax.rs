//! Reads a text with `${placeholders}`. A placeholder is a name or a constant, passed through functions:
//! `${data.note | default('none') | base64}`.

use serde::de::IgnoredAny;

const MOST_NESTING: usize = 8;

pub(super) enum Piece<'a> {
    Literal(&'a str),
    Placeholder(Expression<'a>),
    /// `${...data}`
    Spread(Expression<'a>),
}

pub(super) struct Expression<'a> {
    /// As it was written.
    pub source: &'a str,
    pub start: Term<'a>,
    pub calls: Vec<(&'a str, Vec<Expression<'a>>)>,
}

pub(super) enum Term<'a> {
    Name(&'a str),
    Text(&'a str),
    /// A number, `true`, `false` or `null`.
    Json(&'a str),
}

pub(super) fn pieces(mut source: &str) -> Result<Vec<Piece<'_>>, String> {
    let mut pieces = Vec::new();
    while let Some((literal, rest)) = source.split_once("${") {
        if !rest.contains('}') {
            return Err("a `${` is never closed with `}`".to_owned());
        }
        let mut reader = Reader(rest);
        let piece = if reader.take("...") { Piece::Spread } else { Piece::Placeholder };
        pieces.extend([Piece::Literal(literal), piece(reader.expression(0)?)]);
        reader.expect("}", "`|` and a function, or `}`")?;
        source = reader.0;
    }
    pieces.push(Piece::Literal(source));
    pieces.retain(|piece| !matches!(piece, Piece::Literal("")));
    Ok(pieces)
}

/// What stands inside a placeholder.
pub(super) fn expression(source: &str) -> Result<Expression<'_>, String> {
    let mut reader = Reader(source);
    let expression = reader.expression(0)?;
    if reader.0.trim().is_empty() { Ok(expression) } else { Err(reader.wanted("`|` and a function")) }
}

/// Holds what is left to read.
struct Reader<'a>(&'a str);

impl<'a> Reader<'a> {
    fn take(&mut self, token: &str) -> bool {
        self.0 = self.0.trim_start();
        self.0.strip_prefix(token).map(|rest| self.0 = rest).is_some()
    }

    fn expect(&mut self, token: &str, what: &str) -> Result<(), String> {
        if self.take(token) { Ok(()) } else { Err(self.wanted(what)) }
    }

    fn wanted(&self, what: &str) -> String {
        format!("expected {what} at `{:.24}`", self.0.lines().next().unwrap_or_default())
    }

    fn word(&mut self, what: &str) -> Result<&'a str, String> {
        self.0 = self.0.trim_start();
        let is_end = |character: char| !character.is_alphanumeric() && !"_-.".contains(character);
        let (word, rest) = self.0.split_at(self.0.find(is_end).unwrap_or(self.0.len()));
        self.0 = rest;
        if word.is_empty() { Err(self.wanted(what)) } else { Ok(word) }
    }

    fn term(&mut self) -> Result<Term<'a>, String> {
        if let Some(quote) = ["'", "\""].into_iter().find(|quote| self.take(quote)) {
            let (text, rest) = self.0.split_once(quote).ok_or_else(|| format!("a {quote} is never closed"))?;
            self.0 = rest;
            return Ok(Term::Text(text));
        }
        let word = self.word("a name, a number or a text in quotes")?;
        Ok(if serde_json::from_str::<IgnoredAny>(word).is_ok() { Term::Json(word) } else { Term::Name(word) })
    }

    fn expression(&mut self, nesting: usize) -> Result<Expression<'a>, String> {
        if nesting > MOST_NESTING {
            return Err(format!("arguments are nested more than {MOST_NESTING} deep; name a part in [define]"));
        }
        let (whole, start, mut calls) = (self.0, self.term()?, Vec::new());
        if let Term::Name(name) = start
            && self.take("(")
        {
            return Err(format!("a function comes after its value, as in `${{body | {name}}}`"));
        }
        while self.take("|") {
            let (function, mut arguments) = (self.word("a function")?, Vec::new());
            if self.take("(") && !self.take(")") {
                arguments.push(self.expression(nesting + 1)?);
                while self.take(",") {
                    arguments.push(self.expression(nesting + 1)?);
                }
                self.expect(")", "`,` or `)`")?;
            }
            calls.push((function, arguments));
        }
        Ok(Expression { source: whole[..whole.len() - self.0.len()].trim(), start, calls })
    }
}
