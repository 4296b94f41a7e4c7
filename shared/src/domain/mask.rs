//! Hiding the tokens that URLs carry from those who may not see secrets.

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
        let decoded = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
        for spelling in [value, &decoded].into_iter().filter(|spelling| spelling.len() >= SHORTEST_TOKEN) {
            masked = masked.replace(spelling, MASK);
        }
    }
    masked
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
}
