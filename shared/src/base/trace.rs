//! The `traceparent` of W3C Trace Context.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TraceParent {
    pub(crate) trace: [u8; 16],
    pub(crate) span: [u8; 8],
    pub(crate) is_sampled: bool,
}

impl TraceParent {
    /// The standard has a malformed one ignored, so there is no error to give.
    pub fn parse(text: &str) -> Option<TraceParent> {
        fn field<const LENGTH: usize>(digits: Option<&str>) -> Option<[u8; LENGTH]> {
            let mut bytes = [0; LENGTH];
            hex::decode_to_slice(digits?, &mut bytes).ok().map(|()| bytes)
        }
        let mut parts = text.trim().split('-');
        let ([version], trace, span, [flags]) =
            (field(parts.next())?, field(parts.next())?, field(parts.next())?, field(parts.next())?);
        // A later version may add fields.
        let is_valid = version != 0xff && (version > 0 || parts.next().is_none()) && trace != [0; 16] && span != [0; 8];
        is_valid.then_some(TraceParent { trace, span, is_sampled: flags & 1 == 1 })
    }

    pub fn trace_id(&self) -> String {
        hex::encode(self.trace)
    }
}

impl fmt::Display for TraceParent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "00-{}-{}-0{}", self.trace_id(), hex::encode(self.span), u8::from(self.is_sampled))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_one_is_taken() {
        let good = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
        for text in [good, &format!(" {good} "), &format!("cc{}-more", &good[2..]), &good.replace("-01", "-03")] {
            assert_eq!(TraceParent::parse(text).map(|parent| parent.to_string()).as_deref(), Some(good));
        }
        let no_span = good.replace("b7ad6b7169203331", "0000000000000000");
        for text in
            ["", &good[1..], &good[..52], &format!("{good}-more"), &format!("ff{}", &good[2..]), &no_span, "é-é-é-é"]
        {
            assert_eq!(TraceParent::parse(text), None, "{text}");
        }
    }
}
