//! Leases, which run on the agreed elapsed time.

use bytes::Bytes;
use spider_core::application::Clock;
use spider_core::storage::{self, load};

use super::Result;
use super::layout::{self, EXPIRIES, LEASES, encode, keys_from, number_at, proceed_if, scan_from};
use super::reader::{Budget, Reader};
use super::rights::{Need, Permit, allowed_if};
use super::writer::{KEYS_AT_ONCE, OVERHEAD_BYTES, Writer};
use crate::limits::MIN_TTL_SECONDS;
use crate::messages::stored::LeaseTerm;
use crate::messages::{Cause, Grant, Inspect, Lease, LeaseList, after_prefix};

/// A tick stops ending leases once it has removed this many leases and keys.
const EXPIRY_WORK: usize = 2048;

impl Reader<'_> {
    fn term(self, id: i64) -> storage::Result<Option<LeaseTerm>> {
        load(self.state, &layout::lease(id))
    }

    /// A lease is the caller's to use if all its keys are.
    pub fn lease_for(self, id: i64, permit: Permit<'_>, need: Need) -> Result<LeaseTerm> {
        let term = self.term(id)?.ok_or(Cause::LeaseNotFound)?;
        allowed_if(self.covers_keys(id, permit, need)? && (need == Need::Read || permit.writes_anything()))?;
        Ok(term)
    }

    /// Looks at one key for each prefix, however many the lease has.
    fn covers_keys(self, id: i64, permit: Permit<'_>, need: Need) -> storage::Result<bool> {
        let table = layout::attachment(id, &[]);
        let mut from = (!permit.has_everything(need)).then(Vec::new);
        while let Some(start) = from {
            let Some(found) = keys_from(self.state, &table, &layout::attachment(id, &start), 1)?.pop() else { break };
            let Some(prefix) = permit.prefix_of(&found[table.len()..], need) else { return Ok(false) };
            from = after_prefix(prefix);
        }
        Ok(true)
    }

    fn describe(self, id: i64, term: LeaseTerm) -> Lease {
        let remaining_seconds = (term.expiry_ms.saturating_sub(self.summary.now_ms) / 1000) as i64;
        Lease {
            revision: self.revision(),
            id,
            granted_seconds: term.ttl_seconds,
            remaining_seconds,
            ..Lease::default()
        }
    }

    pub fn inspect(self, request: &Inspect, permit: Permit<'_>, budget: &mut Budget) -> Result<Lease> {
        let mut lease = self.describe(request.id, self.lease_for(request.id, permit, Need::Read)?);
        if request.keys {
            let table = layout::attachment(request.id, &[]);
            scan_from(self.state, &table, &layout::attachment(request.id, &request.from_key), &mut |key, _| {
                lease.more = !budget.take(key.len());
                lease.keys.extend((!lease.more).then(|| Bytes::copy_from_slice(&key[table.len()..])));
                Ok(proceed_if(!lease.more))
            })?;
        }
        Ok(lease)
    }

    pub fn leases(self, from: u64, permit: Permit<'_>, budget: &mut Budget) -> Result<LeaseList> {
        let mut list = LeaseList { revision: self.revision(), ..LeaseList::default() };
        scan_from(self.state, LEASES, &layout::lease(from.cast_signed()), &mut |key, _| {
            let id = number_at(key, LEASES.len())?.cast_signed();
            if self.covers_keys(id, permit, Need::Read)? {
                list.more = !budget.take(prost::encoding::encoded_len_varint(id.cast_unsigned()));
                list.ids.extend((!list.more).then_some(id));
            }
            Ok(proceed_if(!list.more))
        })?;
        Ok(list)
    }
}

impl Writer<'_> {
    pub fn grant(&mut self, grant: Grant, clock: Clock) -> Result<Lease> {
        let id = match grant.id {
            0 => self.choose_id(clock)?,
            id if self.reader().term(id)?.is_some() => return Err(Cause::LeaseExists.into()),
            id => id,
        };
        self.summary.leases += 1;
        self.summary.used_bytes += OVERHEAD_BYTES;
        self.summary.live_bytes += OVERHEAD_BYTES;
        Ok(self.start_term(id, grant.ttl_seconds.max(MIN_TTL_SECONDS), clock))
    }

    /// The time is mixed in so that a restored store does not hand out the ids that followed its backup.
    fn choose_id(&mut self, clock: Clock) -> storage::Result<i64> {
        loop {
            self.summary.leases_chosen += 1;
            let seed = self.summary.leases_chosen ^ clock.elapsed_ms.rotate_left(32);
            let id = (seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 1).cast_signed();
            if id != 0 && self.reader().term(id)?.is_none() {
                return Ok(id);
            }
        }
    }

    pub fn renew(&mut self, id: i64, term: LeaseTerm, clock: Clock) -> Lease {
        self.state.delete(&layout::expiry(term.expiry_ms, id));
        self.start_term(id, term.ttl_seconds, clock)
    }

    fn start_term(&mut self, id: i64, ttl_seconds: i64, clock: Clock) -> Lease {
        let term = LeaseTerm { ttl_seconds, expiry_ms: clock.elapsed_ms.saturating_add(ttl_seconds as u64 * 1000) };
        self.state.put(&layout::lease(id), encode(&term));
        self.state.put(&layout::expiry(term.expiry_ms, id), Bytes::new());
        self.summary.first_expiry_ms = self.summary.first_expiry_ms.min(term.expiry_ms);
        self.summary.now_ms = clock.elapsed_ms;
        self.reader().describe(id, term)
    }

    /// Deletes the lease and, in one revision, its keys. Returns their number.
    pub fn revoke(&mut self, id: i64, expiry_ms: u64) -> storage::Result<usize> {
        let table = layout::attachment(id, &[]);
        let (mut from, mut deleted) = (Some(table.clone()), 0);
        while let Some(start) = from {
            let attachments = keys_from(self.state, &table, &start, KEYS_AT_ONCE)?;
            from = attachments.get(KEYS_AT_ONCE - 1).cloned();
            deleted += attachments.len();
            for attachment in attachments {
                let key = Bytes::from(attachment).slice(table.len()..);
                let head = load(self.state, &layout::head(&key))?;
                self.remove(key, head.ok_or_else(|| layout::damaged("a lease's key is missing"))?);
            }
        }
        self.end_revision();
        self.state.delete(&layout::lease(id));
        self.state.delete(&layout::expiry(expiry_ms, id));
        self.summary.leases -= 1;
        self.summary.used_bytes -= OVERHEAD_BYTES;
        self.summary.live_bytes -= OVERHEAD_BYTES;
        Ok(deleted)
    }

    pub fn expire_leases(&mut self, clock: Clock) -> storage::Result<()> {
        if self.summary.leases > 0 {
            self.summary.now_ms = clock.elapsed_ms;
        }
        let surely_past_ms = clock.elapsed_ms.saturating_sub(clock.allowance_ms);
        let mut work = 0;
        while self.summary.leases > 0 && self.summary.first_expiry_ms < surely_past_ms && work < EXPIRY_WORK {
            let first = keys_from(self.state, EXPIRIES, &layout::expiry(self.summary.first_expiry_ms, 0), 1)?.pop();
            let first = first.ok_or_else(|| layout::damaged("a lease has no end"))?;
            self.summary.first_expiry_ms = number_at(&first, EXPIRIES.len())?;
            if self.summary.first_expiry_ms < surely_past_ms {
                let id = number_at(&first, EXPIRIES.len() + 8)?.cast_signed();
                work += 1 + self.revoke(id, self.summary.first_expiry_ms)?;
            }
        }
        Ok(())
    }

    pub fn renew_all(&mut self, clock: Clock) -> storage::Result<()> {
        let mut from = Some(LEASES.to_vec());
        while let Some(start) = from {
            let keys = keys_from(self.state, LEASES, &start, KEYS_AT_ONCE)?;
            from = keys.get(KEYS_AT_ONCE - 1).cloned();
            for key in keys {
                let term = load(self.state, &key)?.unwrap_or_default();
                self.renew(number_at(&key, LEASES.len())?.cast_signed(), term, clock);
            }
        }
        Ok(())
    }
}
