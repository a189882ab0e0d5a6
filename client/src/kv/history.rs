//! Reads whole revisions of the history.

use bytes::Bytes;
use spider_kv::messages::operation::Kind as Request;
use spider_kv::messages::{Changes, ChangesResult, Event, Position, prefix_range};

use super::store::answer;
use super::{Error, Store};
use crate::Freshness;

/// The events of consecutive revisions, as f+1 replicas gave them.
pub(super) struct Stretch {
    pub events: Vec<Event>,
    pub last: i64,
    /// The digest of the rights that it was read with. `None` if they changed on the way.
    pub rights: Option<Bytes>,
}

impl Store {
    /// Checks that the client may make this request, and returns the nearest group's revision with the answer.
    pub(super) async fn check_changes(&self, changes: Changes) -> Result<(ChangesResult, i64), Error> {
        let (answer, revision) = self.call(&Request::Changes(changes), true).await?;
        Ok((answer!(Changes, answer), revision))
    }

    /// The nearest group's revision. It takes no rights.
    pub(crate) async fn weak_revision(&self) -> Result<i64, Error> {
        let (key, end) = prefix_range(Bytes::new());
        Ok(self.check_changes(Changes { key, end, readable_only: true, ..Changes::default() }).await?.1)
    }

    /// Reads about one result's worth from revision `first` on, or that one revision if it is larger.
    pub(super) async fn stretch(
        &self,
        changes: Changes,
        first: i64,
        mut freshness: Freshness,
    ) -> Result<Stretch, Error> {
        let mut stretch = Stretch { events: Vec::new(), last: first - 1, rights: None };
        let mut from = Position::start_of(first);
        while from.revision == first {
            let request = Request::Changes(Changes { from: Some(from), ..changes.clone() });
            let (answer, at) = self.read_alone(&request, freshness).await?;
            let mut page = answer!(Changes, answer);
            // A read that fell back to a strong one shares its budget, and may have had none left.
            let had_whole_budget = matches!(freshness, Freshness::Exactly(_));
            freshness = Freshness::Exactly(at.cast_unsigned());
            if let Some(Event { pair: Some(pair), previous, .. }) = page.events.last_mut()
                && page.previous_left_out
            {
                *previous = self.pair_before(&pair.key, Position::start_of(pair.mod_revision), at).await?;
            }
            stretch.events.append(&mut page.events);
            stretch.rights =
                Some(page.rights).filter(|rights| from.index == 0 || stretch.rights.as_ref() == Some(rights));
            from = page.next.filter(|next| *next > from || !had_whole_budget).ok_or(Error::Unintelligible)?;
        }
        stretch.last = from.revision - 1;
        stretch.events.truncate(stretch.events.partition_point(|event| event.revision() <= stretch.last));
        Ok(stretch)
    }
}
