//! A request's headers as they are stored. Much of their text is the same in every request. No header can hold a
//! control character, so one stands in for each such part.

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

pub fn pack(headers: &str) -> String {
    let mut packed = String::with_capacity(headers.len());
    for line in headers.split_inclusive('\n') {
        let coded = STARTS.iter().find_map(|(code, start)| Some((*code, line.strip_prefix(start)?)));
        packed.extend(coded.map(|(code, _)| code));
        packed.push_str(coded.map_or(line, |(_, rest)| rest));
    }
    packed
}

/// What was stored in full stays as it is.
pub fn unpack(packed: &str) -> String {
    let mut headers = String::new();
    for letter in packed.chars() {
        match STARTS.iter().find(|(code, _)| *code == letter) {
            Some((_, start)) => headers.push_str(start),
            None => headers.push(letter),
        }
    }
    headers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_come_back_as_they_were_and_also_if_never_packed() {
        let headers = "Content-Type: application/json\nWebhook-Id: a\nX-Own: é\tAccept: */*\nAccept: */*\nX: ";
        assert_eq!(pack(headers), "\x02\x05a\nX-Own: é\tAccept: */*\n\x06X: ");
        assert_eq!([unpack(&pack(headers)), unpack(headers)], [headers; 2]);
    }
}
