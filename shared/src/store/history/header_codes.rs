//! A request's headers as they are stored. Most of their text is the same in every request, or is the signature, which
//! has a column of its own. No header can hold a control character, so one stands in for each such part.

const SIGNATURE: char = '\x01';

/// Stored rows depend on these: add to them, and change none.
const STARTS: [(char, &str); 12] = [
    ('\x02', "Content-Type: application/json\n"),
    ('\x03', "Content-Type: application/x-www-form-urlencoded\n"),
    ('\x04', "User-Agent: payhook/"),
    ('\x05', "Webhook-Id: "),
    ('\x06', "Accept: */*\n"),
    ('\x07', "Accept-Encoding: identity\n"),
    ('\x08', "Content-Length: "),
    ('\x0b', "Webhook-Timestamp: "),
    ('\x0c', "Webhook-Signature: "),
    ('\x0e', "Webhook-Livemode: false\n"),
    ('\x0f', "X-Sbtcpay-Signature: "),
    ('\x10', "Authorization: "),
];

pub fn pack(headers: &str, signature: &str) -> String {
    let mut packed = String::with_capacity(128);
    for line in headers.split_inclusive('\n') {
        let coded = STARTS.iter().find_map(|(code, start)| Some((*code, line.strip_prefix(start)?)));
        packed.extend(coded.map(|(code, _)| code));
        let rest = coded.map_or(line, |(_, rest)| rest);
        match rest.strip_suffix('\n').and_then(|rest| rest.strip_suffix(signature)).filter(|_| !signature.is_empty()) {
            Some(before) => {
                packed.push_str(before);
                packed.push(SIGNATURE);
            }
            None => packed.push_str(rest),
        }
    }
    packed
}

/// What was stored in full stays as it is.
pub fn unpack(packed: &str, signature: &str) -> String {
    let mut headers = String::new();
    for letter in packed.chars() {
        match STARTS.iter().find(|(code, _)| *code == letter) {
            Some((_, start)) => headers.push_str(start),
            None if letter == SIGNATURE => headers.extend([signature, "\n"]),
            None => headers.push(letter),
        }
    }
    headers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_come_back_whatever_the_signature_and_also_if_never_packed() {
        let headers =
            "Content-Type: application/json\nWebhook-Signature: v1,abc\nX-Own: é\tAccept: */*\nAccept: */*\nX: ";
        assert_eq!(pack(headers, "v1,abc"), "\x02\x0c\x01X-Own: é\tAccept: */*\n\x06X: ");
        for signature in ["v1,abc", "", "c", "*/*", "json", "\n", "absent"] {
            assert_eq!(unpack(&pack(headers, signature), signature), headers);
            assert_eq!(unpack(headers, signature), headers);
        }
    }
}
