//! Sets of keys.

use bytes::Bytes;

/// The keys that a request's `key` and `end` stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Span<'a> {
    One(&'a [u8]),
    /// From the first up to, but without, the second.
    Between(&'a [u8], &'a [u8]),
    From(&'a [u8]),
}

impl<'a> Span<'a> {
    pub fn new(key: &'a [u8], end: &'a [u8]) -> Self {
        match end {
            [] => Self::One(key),
            [0] => Self::From(key),
            _ => Self::Between(key, end),
        }
    }

    pub fn start(self) -> &'a [u8] {
        let (Self::One(start) | Self::Between(start, _) | Self::From(start)) = self;
        start
    }

    pub fn contains(self, key: &[u8]) -> bool {
        match self {
            Self::One(only) => key == only,
            Self::Between(start, end) => start <= key && key < end,
            Self::From(start) => start <= key,
        }
    }

    /// Whether all its keys start with `prefix`.
    pub fn is_under(self, prefix: &[u8]) -> bool {
        self.start().starts_with(prefix)
            && match (self, after_prefix(prefix)) {
                (Self::One(_), _) | (_, None) => true,
                (Self::Between(_, end), Some(limit)) => *end <= *limit,
                (Self::From(_), Some(_)) => false,
            }
    }
}

/// The first key after all that start with `prefix`, if there is one.
pub(crate) fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end)
}

/// The `key` and `end` of all keys that start with `prefix`.
pub fn prefix_range(prefix: Bytes) -> (Bytes, Bytes) {
    let zero = || Bytes::from_static(&[0]);
    let end = after_prefix(&prefix).map_or_else(zero, Bytes::from);
    (if prefix.is_empty() { zero() } else { prefix }, end)
}
