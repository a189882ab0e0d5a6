//! Numbers that may be written with a unit, such as `"8GiB"` or `"1s"`. They are saved as plain numbers.

use std::fmt;
use std::marker::PhantomData;

use bytesize::ByteSize;
use serde::de::{Error, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub trait Unit {
    /// Follows a plain number in messages.
    const SUFFIX: &str;
    const EXPECTED: &str;
    fn parse(text: &str) -> Option<u64>;
}

#[derive(Clone, Copy, Debug)]
pub enum Count {}
#[derive(Clone, Copy, Debug)]
pub enum Size {}
#[derive(Clone, Copy, Debug)]
pub enum Time {}

impl Unit for Count {
    const SUFFIX: &str = "";
    const EXPECTED: &str = "a whole number";
    fn parse(_: &str) -> Option<u64> {
        None
    }
}

impl Unit for Size {
    const SUFFIX: &str = " bytes";
    const EXPECTED: &str = r#"a number of bytes, or a size such as "8GiB""#;
    fn parse(text: &str) -> Option<u64> {
        text.parse::<ByteSize>().ok().map(|size| size.as_u64())
    }
}

impl Unit for Time {
    const SUFFIX: &str = " ms";
    const EXPECTED: &str = r#"a number of milliseconds, or a time such as "1s""#;
    fn parse(text: &str) -> Option<u64> {
        humantime::parse_duration(text).ok()?.as_millis().try_into().ok()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Amount<U>(pub u64, PhantomData<U>);

impl<U: Unit> Amount<U> {
    pub fn check(self, least: u64, most: u64) -> Result<(), String> {
        let (suffix, expected) = (U::SUFFIX, U::EXPECTED);
        match self.0 {
            value if value < least => {
                Err(format!("{value}{suffix} is too little: the least is {least}; give {expected}"))
            }
            value if value > most => Err(format!("{value}{suffix} is too much: the most is {most}")),
            _ => Ok(()),
        }
    }
}

impl<U> Serialize for Amount<U> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(self.0)
    }
}

impl<'de, U: Unit> Deserialize<'de> for Amount<U> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader(PhantomData))
    }
}

struct Reader<U>(PhantomData<U>);

impl<U: Unit> Visitor<'_> for Reader<U> {
    type Value = Amount<U>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(U::EXPECTED)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Amount<U>, E> {
        Ok(Amount(number, PhantomData))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Amount<U>, E> {
        let number = number.try_into().map_err(|_| E::invalid_value(Unexpected::Signed(number), &self))?;
        self.visit_u64(number)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Amount<U>, E> {
        let number = text.trim().replace('_', "").parse().ok().or_else(|| U::parse(text.trim()));
        let number = number.ok_or_else(|| E::invalid_value(Unexpected::Str(text), &self))?;
        self.visit_u64(number)
    }
}
