//! URLs that parse, but not as what their writer meant.

use url::{Host, Url};

use crate::domain::access::mask::MASK;

pub const ESCAPE_CREDENTIALS: &str =
    "has credentials with one of / ? # or \\ in them, which would end the host; write those as %2F, %3F, %23 and %5C";

/// Why `url` is not what `text` says, if so.
pub fn misreading(text: &str, url: &Url) -> Option<&'static str> {
    let user = percent_encoding::percent_decode_str(url.username()).decode_utf8_lossy();
    let faults = [
        (has_broken_credentials(text, url), ESCAPE_CREDENTIALS),
        (
            text.split(['?', '#']).next().is_some_and(|start| start.contains('\\')),
            "has a backslash; write it as / or %5C",
        ),
        (
            user.contains(':'),
            "has a colon in its user name, which Basic authentication takes for the start of the password",
        ),
        (matches!(url.host_str(), Some("http" | "https")), "has its scheme twice"),
        ([" http://", " https://"].iter().any(|next| text.contains(next)), "holds more than one URL; give one"),
        (url.port() == Some(0), "has the port 0, which cannot be dialled"),
        (url.password().is_some_and(|password| password.contains(MASK)), "has a masked password; give it in full"),
        (url.query().is_some_and(|query| query.contains(MASK)), "has a masked value in its query; give it in full"),
    ];
    faults.into_iter().find(|(found, _)| *found).map(|(_, reason)| reason)
}

/// Whether an `@` that was meant to end the credentials has come to stand after the host.
fn has_broken_credentials(text: &str, url: &Url) -> bool {
    let rest = text.split_once("://").map_or(text, |(_, rest)| rest);
    let Some((authority, rest)) = rest.find(['/', '?', '#', '\\']).map(|end| rest.split_at(end)) else { return false };
    let Some((before, _)) = rest.rsplit_once('@') else { return false };
    // In these places it is plainly part of the path or the query.
    if !before.contains('#') && (before.ends_with('/') || (before.contains('?') && before.contains('='))) {
        return false;
    }
    let host_is_a_word = matches!(url.host(), Some(Host::Domain(name)) if !name.contains('.') && name != "localhost");
    host_is_a_word || before.contains('#') || (authority.contains([':', '@']) && !before[1..].contains('/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_refused_only_if_it_would_be_misread() {
        for (text, cause) in [
            ("https://shop:123/abc@shop.example/hook", "%2F"),
            ("https://shop:123?abc@shop.example/", "%3F"),
            ("https://shop.owner:123#abc@shop.example/", "%23"),
            ("https://shop:#abc@shop.example/", "%23"),
            ("https://shop:p@ss.io/word@shop.example/", "%2F"),
            ("https://to/ken@shop.example/", "%2F"),
            ("https://domain\\user:pw@shop.example/", "%5C"),
            ("https://shop.example\\hook", "backslash"),
            ("https://a%3Ab:c@shop.example/", "colon"),
            ("https://https://shop.example/", "twice"),
            ("https://a.example/, https://b.example/", "more than one"),
            ("https://shop:********@shop.example/", "masked"),
            ("https://shop.example/?key=********", "masked"),
        ] {
            assert!(misreading(text, &text.parse().unwrap()).is_some_and(|reason| reason.contains(cause)), "{text}");
        }
        for text in [
            "https://shop:p@ss:w%rd@shop.example/",
            "https://shop.example:8443/@shop",
            "https://shop.example:8443/users/a@b.example",
            "https://shop:pw@shop.example/?mail=a@b.example",
            "https://shop.example/a@b.example",
            "https://shop.example/hook?a=b#top",
        ] {
            assert_eq!(misreading(text, &text.parse().unwrap()), None, "{text}");
        }
    }
}
