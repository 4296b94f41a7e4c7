//! Hiding the tokens that URLs carry, and the credentials that an answer repeats.

use std::ops::Range;

use memchr::memmem;
use percent_encoding::percent_decode_str;

/// Shown in place of a secret value.
pub const MASK: &str = "********";

/// A shorter value would be found in any text.
const SHORTEST_TOKEN: usize = 4;

/// Masks the values of the URL's query, and keeps their names.
pub fn url(url: &str) -> String {
    url.split_once('?').map_or_else(|| url.to_owned(), |(start, query)| format!("{start}?{}", masked_query(query)))
}

/// Masks what a receiver said in answer to a request for `url`: the query and credentials of any URL that it quotes,
/// and the values of `url`'s own query wherever they stand.
pub fn answer(text: &str, url: &str) -> String {
    let is_boundary = |character: char| character.is_whitespace() || matches!(character, '"' | '\'' | '<' | '>');
    let mut masked = String::with_capacity(text.len());
    for piece in text.split_inclusive(is_boundary) {
        let word = piece.trim_end_matches(is_boundary).trim_end_matches([';', ',', '.', ')', '?']);
        masked.extend([self::url(&without_credentials(word)).as_str(), &piece[word.len()..]]);
    }
    let pairs = url.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
    for value in pairs.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value)) {
        let decoded = percent_decode_str(value).decode_utf8_lossy();
        for spelling in [value, &decoded].into_iter().filter(|spelling| spelling.len() >= SHORTEST_TOKEN) {
            masked = masked.replace(spelling, MASK);
        }
    }
    masked
}

/// Masks each of the credentials wherever it stands, as it was sent or escaped for a URL, JSON or HTML. If the text
/// `is_cut`, the start of one at its end goes too.
pub fn credentials<'a>(text: String, sent: impl IntoIterator<Item = &'a String>, is_cut: bool) -> String {
    let mut sent = sent.into_iter().map(String::as_bytes).filter(|secret| secret.len() >= SHORTEST_TOKEN).peekable();
    if text.len() < SHORTEST_TOKEN || sent.peek().is_none() {
        return text;
    }
    let spellings = readings(&text);
    let mut hidden: Vec<Range<usize>> = Vec::new();
    for secret in sent {
        for Reading { bytes, starts } in &spellings {
            let start_of = |at: usize| starts.get(at).copied().unwrap_or(text.len());
            hidden.extend(memmem::find_iter(bytes, secret).map(|at| start_of(at)..start_of(at + secret.len())));
            let mut begun = (SHORTEST_TOKEN..secret.len()).rev().filter(|_| is_cut);
            let begun = begun.find(|length| bytes.ends_with(&secret[..*length]));
            hidden.extend(begun.map(|length| start_of(bytes.len() - length)..text.len()));
        }
    }
    hidden.sort_unstable_by_key(|range| range.start);
    let (mut masked, mut done) = (String::with_capacity(text.len()), 0);
    for (index, Range { start, end }) in hidden.into_iter().enumerate() {
        if start > done || index == 0 {
            masked.extend([text.get(done..start).unwrap_or_default(), MASK]);
        }
        done = done.max(end);
    }
    masked + text.get(done..).unwrap_or_default()
}

/// A text with some of its escapes undone, and for each byte where it began in the text.
#[derive(Default)]
struct Reading {
    bytes: Vec<u8>,
    starts: Vec<usize>,
}

/// The text as it stands, and as JSON, HTML, a URL and a form would be read.
fn readings(text: &str) -> Vec<Reading> {
    let kinds = ["", "\\", "&", "%", "%+"].into_iter();
    let read = |marks: &str| {
        let (mut reading, mut at) = (Reading::default(), 0);
        while let Some(&byte) = text.as_bytes().get(at) {
            let escape = marks.as_bytes().contains(&byte).then(|| unescape(&text[at..])).flatten();
            let (byte, length) = escape.unwrap_or((byte, 1));
            reading.bytes.push(byte);
            reading.starts.push(at);
            at += length;
        }
        reading
    };
    kinds.filter(|marks| marks.is_empty() || marks.chars().any(|mark| text.contains(mark))).map(read).collect()
}

/// The byte that the text starts with an escape of, and that escape's length.
fn unescape(text: &str) -> Option<(u8, usize)> {
    const NAMED: [(&str, u8); 9] = [
        ("+", b' '),
        ("\\/", b'/'),
        ("\\\"", b'"'),
        ("\\\\", b'\\'),
        ("&amp;", b'&'),
        ("&lt;", b'<'),
        ("&gt;", b'>'),
        ("&quot;", b'"'),
        ("&apos;", b'\''),
    ];
    let number = |start: &str, radix, end: &str, digits: usize| {
        let (number, rest) = text.strip_prefix(start)?.split_at_checked(digits)?;
        Some((
            u8::from_str_radix(number, radix).ok().filter(|_| rest.starts_with(end))?,
            start.len() + digits + end.len(),
        ))
    };
    let named = NAMED.iter().find(|(escape, _)| text.starts_with(escape)).map(|(escape, byte)| (*byte, escape.len()));
    named
        .or_else(|| number("%", 16, "", 2))
        .or_else(|| number("\\u", 16, "", 4))
        .or_else(|| number("&#x", 16, ";", 2))
        .or_else(|| (2..=3).find_map(|digits| number("&#", 10, ";", digits)))
}

fn masked_query(query: &str) -> String {
    let pairs = query.split('&').map(|pair| match pair.split_once('=') {
        // With nothing after it but padding, the name is the token.
        Some((name, value)) if !value.trim_matches('=').is_empty() => format!("{name}={MASK}"),
        _ if pair.is_empty() => String::new(),
        _ => MASK.to_owned(),
    });
    pairs.collect::<Vec<_>>().join("&")
}

fn without_credentials(word: &str) -> String {
    let Some((scheme, rest)) = word.split_once("//") else { return word.to_owned() };
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    authority.rfind('@').map_or_else(|| word.to_owned(), |at| format!("{scheme}//{MASK}{}", &rest[at..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_of_a_query_shows() {
        assert_eq!(
            url("https://a.example/h?key=hush&hush&aHVzaA=="),
            "https://a.example/h?key=********&********&********"
        );
        for (said, shown) in [
            ("a redirect to //u:hush@b.example/?k=other; so", "a redirect to //********@b.example/?k=********; so"),
            (r#"<a href="/in?next=%3Fkey%3Dhush">Why?</a>"#, r#"<a href="/in?next=********">Why?</a>"#),
            ("unknown key hush/1", "unknown key ********"),
        ] {
            assert_eq!(answer(said, "https://a.example/h?key=hush%2F1&v=2"), shown);
        }
    }

    #[test]
    fn a_credential_is_found_however_it_is_escaped() {
        let sent = ["ab/c+d= &e".to_owned(), "7".to_owned(), "пароль".to_owned()];
        for (said, is_cut, shown) in [
            ("key ab/c+d= &e, shop 7", false, "key ********, shop 7"),
            (r#"{"key": "ab\/c\u002Bd= \u0026e"}"#, false, r#"{"key": "********"}"#),
            ("<b>ab&#x2F;c&#43;d&#061; &amp;e</b>", false, "<b>********</b>"),
            ("?k=ab%2Fc%2Bd%3D+%26e&x=ab/c+d=%20%26e", false, "?k=********&x=********"),
            ("é%D0%BF%D0%B0%D1%80%D0%BE%D0%BB%D1%8Cé парольпароль", false, "é********é ********"),
            ("key ab/c+", true, "key ********"),
            ("key ab/c+ %é \\uééé &#", false, "key ab/c+ %é \\uééé &#"),
        ] {
            assert_eq!(credentials(said.to_owned(), &sent, is_cut), shown);
        }
    }
}
