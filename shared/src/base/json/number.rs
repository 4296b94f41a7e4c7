//! Numbers as exact decimals.

use std::cmp::Ordering;
use std::fmt;

/// A number of any length: `0.DIGITS` times ten to the `exponent`, with no zero at either end of the digits.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Decimal<'a> {
    /// How it compares with zero.
    sign: Ordering,
    /// The digits before and after the point in the text.
    digits: [&'a str; 2],
    exponent: i128,
}

impl<'a> Decimal<'a> {
    /// `None` for what is not a number, and for an exponent beyond 64 bits.
    pub fn parse(text: &'a str) -> Option<Self> {
        let (sign, text) = text.strip_prefix('-').map_or((Ordering::Greater, text), |rest| (Ordering::Less, rest));
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
        if [whole, fraction].iter().any(|part| part.is_empty() || !part.bytes().all(|byte| byte.is_ascii_digit())) {
            return None;
        }
        let exponent = i128::from(exponent.parse::<i64>().ok()?);
        let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
        let (digits, point) = match (whole, fraction) {
            ("", "") => return Some(Self { sign: Ordering::Equal, digits: ["", ""], exponent: 0 }),
            ("", _) => {
                let digits = fraction.trim_start_matches('0');
                (["", digits], digits.len() as i128 - fraction.len() as i128)
            }
            (_, "") => ([whole.trim_end_matches('0'), ""], whole.len() as i128),
            _ => ([whole, fraction], whole.len() as i128),
        };
        Some(Self { sign, digits, exponent: exponent + point })
    }

    fn digits(&self) -> impl Iterator<Item = u8> {
        self.digits[0].bytes().chain(self.digits[1].bytes())
    }

    pub fn compare(&self, other: &Decimal<'_>) -> Ordering {
        self.sign.cmp(&other.sign).then_with(|| {
            let size = self.exponent.cmp(&other.exponent).then_with(|| self.digits().cmp(other.digits()));
            if self.sign.is_lt() { size.reverse() } else { size }
        })
    }
}

/// One spelling for each value.
impl fmt::Display for Decimal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.sign.is_lt() { "-" } else { "" };
        write!(f, "{sign}0.{}{}0e{}", self.digits[0], self.digits[1], self.exponent)
    }
}

/// JavaScript's spelling of `number`, or `number` itself when that spelling would be another value.
pub(super) fn javascript_number<'a>(number: &'a str, buffer: &'a mut ryu_js::Buffer) -> &'a str {
    let is_short_integer = number.len() <= 15 && number.bytes().all(|byte| byte.is_ascii_digit());
    if is_short_integer {
        return number;
    }
    let Some(double) = number.parse::<f64>().ok().filter(|double| double.is_finite()) else { return number };
    let spelled = buffer.format_finite(double);
    let same = spelled == number
        || Decimal::parse(spelled).zip(Decimal::parse(number)).is_some_and(|(a, b)| a.compare(&b).is_eq());
    if same { spelled } else { number }
}
