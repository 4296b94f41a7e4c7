//! Gives numbers their digits back after JSON has been through JavaScript, which knows only doubles.

use std::collections::HashMap;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Decimal, elements, members, plain_text};

struct Number<'a> {
    /// A hash of the names and indexes that lead to it.
    path: u64,
    text: &'a str,
    /// Of its double, with one zero.
    bits: u64,
    place: Range<usize>,
}

fn numbers(json: &str) -> Vec<Number<'_>> {
    let (mut found, mut unread) = (Vec::new(), vec![(0, json)]);
    while let Some((path, text)) = unread.pop() {
        let step = |name: &[u8]| xxh3_64_with_seed(name, path);
        match text.as_bytes().first() {
            Some(b'{') => unread.extend(members(text).map(|(name, value)| (step(plain_text(name).as_bytes()), value))),
            Some(b'[') => unread.extend(elements(text).enumerate().map(|(at, value)| (step(&at.to_le_bytes()), value))),
            Some(b'-' | b'0'..=b'9') => {
                let (start, value) = (text.as_ptr().addr() - json.as_ptr().addr(), text.parse().unwrap_or(f64::NAN));
                found.push(Number { path, text, bits: (value + 0.0).to_bits(), place: start..start + text.len() });
            }
            _ => {}
        }
    }
    found.sort_unstable_by_key(|number| number.place.start);
    found
}

fn spelled(bits: u64) -> String {
    ryu_js::Buffer::new().format(f64::from_bits(bits)).to_owned()
}

fn respelled<'a>(json: &'a str, changes: impl Iterator<Item = (&'a Number<'a>, String)>) -> String {
    let (mut result, mut copied) = (String::with_capacity(json.len() + 16), 0);
    for (number, text) in changes {
        result.extend([&json[copied..number.place.start], &text]);
        copied = number.place.end;
    }
    result + &json[copied..]
}

/// `output` is what `run` made of `input`. A number that it only passed on is spelled as it came, wherever it went.
///
/// Whether a 12 was the input's `12.00` or the script's own is found by running it again on slightly different values.
/// The error names a number that may be either of two.
pub fn restore(input: &str, output: &str, run: impl FnOnce(&str) -> Option<String>) -> Result<String, String> {
    let given = numbers(input);
    let is_odd = |number: &Number<'_>| number.text != ryu_js::Buffer::new().format(f64::from_bits(number.bits));
    if !given.iter().any(is_odd) {
        return Ok(output.to_owned());
    }
    // For each double, its spellings.
    let mut spellings = HashMap::<u64, Vec<&str>>::new();
    for number in &given {
        let known = spellings.entry(number.bits).or_default();
        if !known.contains(&number.text) {
            known.push(number.text);
        }
    }
    spellings.retain(|bits, known| *known != [spelled(*bits)]);

    let (places, mut made) = (HashMap::<_, _>::from_iter(given.iter().map(|it| (it.path, it.bits))), numbers(output));
    made.retain(|number| spellings.contains_key(&number.bits));
    let has_stayed = |it: &Number<'_>| spellings[&it.bits].len() == 1 && places.get(&it.path) == Some(&it.bits);
    let mut probed = HashMap::new();
    if !made.iter().all(has_stayed) {
        let nudged = given.iter().filter(|number| is_odd(number)).filter_map(|number| {
            let index = spellings.get(&number.bits)?.iter().position(|text| *text == number.text)?;
            Some((number, spelled(number.bits + 1 + index as u64)))
        });
        let probe = run(&respelled(input, nudged)).unwrap_or_default();
        probed.extend(numbers(&probe).iter().map(|number| (number.path, number.bits)));
    }

    let mut changes = Vec::new();
    for number in &made {
        let known = &spellings[&number.bits];
        let is_same = |text: &&str| {
            Decimal::parse(text)
                .zip(Decimal::parse(number.text))
                .is_some_and(|(one, other)| one.compare(&other).is_eq())
        };
        let text = match probed.get(&number.path) {
            Some(bits) if !has_stayed(number) => {
                bits.checked_sub(number.bits + 1).and_then(|index| known.get(usize::try_from(index).ok()?))
            }
            _ if known.len() == 1 => known.first(),
            _ if known.iter().all(is_same) => None,
            _ => return Err(format!("JavaScript cannot tell {} from {}", known[0], known[1])),
        };
        changes.extend(text.map(|text| (number, (*text).to_owned())));
    }
    Ok(respelled(output, changes.into_iter()))
}
