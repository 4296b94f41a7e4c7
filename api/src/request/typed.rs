//! JSON values as common libraries write them.

use std::fmt;

use indexmap::IndexMap;
use serde::de::{Error, MapAccess, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

/// A whole number, also when it is written as `5000.0` or `5e3`.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Whole(pub u32);

impl From<Whole> for u32 {
    fn from(whole: Whole) -> u32 {
        whole.0
    }
}

impl<'de> Deserialize<'de> for Whole {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Whole, D::Error> {
        deserializer.deserialize_u32(WholeVisitor)
    }
}

struct WholeVisitor;

impl Visitor<'_> for WholeVisitor {
    type Value = Whole;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "a whole number from 0 to {}", u32::MAX)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Whole, E> {
        number.try_into().map(Whole).map_err(|_| E::invalid_value(Unexpected::Unsigned(number), &self))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Whole, E> {
        let whole = number as u32;
        if f64::from(whole) == number {
            Ok(Whole(whole))
        } else {
            Err(E::invalid_value(Unexpected::Float(number), &self))
        }
    }
}

/// An object of texts. A name that is given twice is refused, where a map would keep the last in silence.
#[derive(Clone, Default, Serialize)]
pub struct Texts(pub IndexMap<String, String>);

impl<'de> Deserialize<'de> for Texts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Texts, D::Error> {
        deserializer.deserialize_map(Texts::default())
    }
}

impl<'de> Visitor<'de> for Texts {
    type Value = Texts;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Texts, A::Error> {
        while let Some((name, value)) = members.next_entry::<String, String>()? {
            if self.0.insert(name.clone(), value).is_some() {
                return Err(Error::custom(format!("duplicate field `{}`", name.escape_debug())));
            }
        }
        Ok(self)
    }
}

/// `None` keeps the value, and `Some(None)` resets it.
pub type Change<T> = Option<Option<T>>;

pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(deserializer: D) -> Result<Change<T>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}
