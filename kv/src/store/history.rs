//! Finds what keys held at any position.

use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use spider_core::storage::{Direction, ReadState, Result, decode_stored, load};

use super::layout;
use crate::messages::stored::{Change, Entry};
use crate::messages::{KeyValue, Position, Span};

impl Entry {
    pub fn position(&self) -> Position {
        Position { revision: self.revision, index: self.index }
    }

    pub fn is_live(&self) -> bool {
        self.version > 0
    }

    pub fn pair(&self, key: Bytes, value: Bytes) -> KeyValue {
        let Self { create_revision, version, lease, .. } = *self;
        KeyValue { key, create_revision, mod_revision: self.revision, version, value, lease }
    }
}

fn load_change(state: &dyn ReadState, position: Position) -> Result<Change> {
    load(state, &layout::change(position))?.ok_or_else(|| layout::damaged("a change is missing from the history"))
}

pub fn load_pair(state: &dyn ReadState, entry: &Entry) -> Result<KeyValue> {
    let change = load_change(state, entry.position())?;
    Ok(entry.pair(change.key, change.value))
}

/// Follows a key's chain back from `entry`. `before` must not be below the floor.
pub fn live_before(state: &dyn ReadState, key: &[u8], mut entry: Entry, before: Position) -> Result<Option<Entry>> {
    if entry.previous.is_some_and(|previous| previous >= before) {
        layout::scan_from(state, &layout::milestones(key), &layout::milestone(key, before), &mut |_, value| {
            entry = decode_stored("a milestone of a key", value()?)?;
            Ok(ControlFlow::Break(()))
        })?;
    }
    while entry.position() >= before {
        match entry.previous {
            // A deletion below the floor is gone, so it is never loaded.
            Some(previous) if previous >= before || entry.previous_cost > 0 => {
                entry = load_change(state, previous)?.entry.unwrap_or_default();
            }
            _ => return Ok(None),
        }
    }
    Ok(entry.is_live().then_some(entry))
}

pub fn find(state: &dyn ReadState, key: &[u8], before: Position) -> Result<Option<Entry>> {
    load(state, &layout::head(key))?.map_or(Ok(None), |head| live_before(state, key, head, before))
}

/// Visits the keys of `span` that were live just before `before`.
pub fn each_live(
    state: &dyn ReadState,
    span: Span<'_>,
    before: Position,
    direction: Direction,
    mut visit: impl FnMut(&[u8], Entry) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let end = match span {
        Span::One(key) => return find(state, key, before)?.map_or(Ok(()), |entry| visit(key, entry).map(drop)),
        Span::Between(_, end) => layout::head(end),
        Span::From(_) => vec![layout::HEADS[0] + 1],
    };
    let start = layout::head(span.start());
    state.scan((Bound::Included(&start), Bound::Excluded(&end)), direction, &mut |key, value| {
        let key = &key[layout::HEADS.len()..];
        let head = decode_stored("the entry of a key", value()?)?;
        live_before(state, key, head, before)?.map_or(Ok(ControlFlow::Continue(())), |entry| visit(key, entry))
    })
}

/// Visits the changes from `from` on, up to the end of revision `last`.
pub fn each_change(
    state: &dyn ReadState,
    from: Position,
    last: i64,
    mut visit: impl FnMut(Change, Entry) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let (start, end) = (layout::change(from), layout::change(Position::end_of(last)));
    state.scan((Bound::Included(&start), Bound::Excluded(&end)), Direction::Forward, &mut |_, value| {
        let change: Change = decode_stored("a change of a key", value()?)?;
        let entry = change.entry.unwrap_or_default();
        visit(change, entry)
    })
}
