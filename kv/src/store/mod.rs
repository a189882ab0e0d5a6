//! The state machine that replicas run.

mod compaction;
mod copies;
mod history;
mod layout;
mod lease;
mod quota;
mod reader;
mod rights;
mod txn;
mod writer;

use bytes::Bytes;
use prost::Message;
use spider_core::application::{Application, Caller, Clock};
use spider_core::level::{Level, Rule};
use spider_core::storage::{self, ReadState, State, StorageError};

use self::quota::Quota;
use self::reader::{Budget, Reader};
use self::rights::{Need, Permit, allowed_if};
use self::txn::{Plan, check_put};
use self::writer::Writer;
use crate::messages::operation::Kind as Request;
use crate::messages::outcome::Kind as Answer;
use crate::messages::stored::Summary;
use crate::messages::{Cause, Outcome, Position, Rejection, RestoreOptions, Settings, Usage};

/// Leaves revisions room to grow after any restore.
const MAX_BUMPED_REVISION: i64 = 1 << 62;

/// Why an operation stopped.
enum Stop {
    Rejected(Rejection),
    Storage(StorageError),
}

type Result<T> = std::result::Result<T, Stop>;

impl From<Cause> for Stop {
    fn from(cause: Cause) -> Self {
        Self::Rejected(cause.into())
    }
}

impl From<Rejection> for Stop {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

impl From<StorageError> for Stop {
    fn from(error: StorageError) -> Self {
        Self::Storage(error)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the genesis's application settings are not those of the key-value store: {0}")]
pub struct SettingsError(#[from] prost::DecodeError);

/// The key-value store. It holds only its settings and the level: all state is in the map that it is given.
#[derive(Clone, Copy, Debug)]
pub struct KeyValueStore {
    settings: Settings,
    level: Level,
}

impl Default for KeyValueStore {
    fn default() -> Self {
        Self::new(Settings::default())
    }
}

impl KeyValueStore {
    pub fn new(settings: Settings) -> Self {
        let or = |value, default| if value == 0 { default } else { value };
        let settings = Settings {
            quota_bytes: or(settings.quota_bytes, 2 << 30),
            history_ms: or(settings.history_ms, 3_600_000),
            history_revisions: or(settings.history_revisions, 1_000_000),
            grace_ms: or(settings.grace_ms, 10_000),
        };
        Self { settings, level: Level::FIRST }
    }

    /// From the genesis's `Parameters.application`: an encoded [`Settings`].
    pub fn from_parameters(application: &[u8]) -> std::result::Result<Self, SettingsError> {
        Ok(Self::new(Settings::decode(application)?))
    }

    fn quota(&self) -> Quota {
        Quota { bytes: self.settings.quota_bytes, history_yields: self.level.has(Rule::CompactBeforeRefusing) }
    }

    fn write(&self, writer: &mut Writer<'_>, clock: Clock, caller: Caller<'_>, request: &Request) -> Result<Answer> {
        let (permit, quota) = (Permit(caller.rights), self.quota());
        let (budget, limits_copies) = (&mut Budget::for_write(caller.budget), self.level.has(Rule::CopyBudget));
        Ok(match request {
            Request::Put(put) => {
                permit.check(&put.key, &[], Need::Write)?;
                check_put(writer.reader(), put, permit, quota)?;
                if limits_copies {
                    writer.charge_copies(writer.reader().copied_by(put)?, clock.elapsed_ms)?;
                }
                Answer::Put(writer.put(put, budget)?)
            }
            Request::Delete(delete) => {
                permit.check(&delete.key, &delete.end, Need::Write)?;
                Answer::Delete(writer.delete(delete, budget)?)
            }
            Request::Txn(txn) => {
                permit.check_txn(txn)?;
                let plan = Plan::new(writer.reader(), txn, permit, quota)?;
                if limits_copies {
                    writer.charge_copies(plan.copied(writer.reader())?, clock.elapsed_ms)?;
                }
                Answer::Txn(plan.write(writer, budget)?)
            }
            Request::Compact(revision) => {
                allowed_if(permit.has_everything(Need::Write))?;
                writer.compact(*revision)?;
                Answer::Done(writer.summary.revision)
            }
            Request::Grant(grant) => {
                allowed_if(permit.writes_anything())?;
                quota.require_space(&writer.summary)?;
                Answer::Lease(writer.grant(*grant, clock)?)
            }
            Request::KeepAlive(id) => {
                let term = writer.reader().lease_for(*id, permit, Need::Write)?;
                Answer::Lease(writer.renew(*id, term, clock))
            }
            Request::Revoke(id) => {
                let term = writer.reader().lease_for(*id, permit, Need::Write)?;
                writer.revoke(*id, term.expiry_ms)?;
                Answer::Done(writer.summary.revision)
            }
            read => self.read(writer.reader(), permit, budget, read)?,
        })
    }

    fn read(&self, reader: Reader<'_>, permit: Permit<'_>, budget: &mut Budget, request: &Request) -> Result<Answer> {
        Ok(match request {
            Request::Range(range) => {
                permit.check(&range.key, &range.end, Need::Read)?;
                reader.check_revision(range.revision.max(0))?;
                Answer::Range(reader.range(range, budget)?)
            }
            Request::Txn(txn) if !txn.may_write() => {
                permit.check_txn(txn)?;
                Answer::Txn(Plan::new(reader, txn, permit, self.quota())?.read(reader, budget)?)
            }
            Request::Page(page) => {
                let (range, before) = page.range.as_ref().zip(page.before).ok_or(Cause::Unsupported)?;
                permit.check(&range.key, &range.end, Need::Read)?;
                Answer::Range(reader.page(range, before, budget)?)
            }
            Request::Changes(changes) => {
                if !changes.readable_only {
                    permit.check(&changes.key, &changes.end, Need::Read)?;
                }
                Answer::Changes(reader.changes(changes, permit, budget)?)
            }
            Request::Inspect(inspect) => Answer::Lease(reader.inspect(inspect, permit, budget)?),
            Request::Leases(from) => Answer::Leases(reader.leases(*from, permit, budget)?),
            Request::Usage(_) => Answer::Usage(self.usage(reader.summary)),
            _ => return Err(Cause::Unsupported.into()),
        })
    }

    fn usage(&self, summary: &Summary) -> Usage {
        let Summary { revision, compacted, live_bytes, keys, leases, .. } = *summary;
        let (used_bytes, quota_bytes) = (self.quota().counted(summary), self.settings.quota_bytes);
        Usage { revision, compacted, used_bytes, live_bytes, quota_bytes, keys, leases }
    }
}

fn encode_outcome(answer: Result<Answer>) -> storage::Result<Bytes> {
    let kind = match answer {
        Ok(answer) => answer,
        Err(Stop::Rejected(rejection)) => Answer::Rejection(rejection),
        Err(Stop::Storage(error)) => return Err(error),
    };
    Ok(layout::encode(&Outcome { kind: Some(kind) }))
}

impl Application for KeyValueStore {
    fn revision(&self, state: &dyn ReadState) -> storage::Result<u64> {
        Ok(layout::load_summary(state)?.revision.cast_unsigned())
    }

    fn execute(
        &self,
        state: &mut dyn State,
        clock: Clock,
        caller: Caller<'_>,
        operation: &Bytes,
    ) -> storage::Result<Bytes> {
        let mut writer = Writer::open(state)?;
        let (request, used_before) = (Request::parse(operation).map_err(Stop::from), writer.summary.used_bytes);
        let result = encode_outcome(request.and_then(|request| self.write(&mut writer, clock, caller, &request)))?;
        if self.quota().history_yields {
            let written = writer.summary.used_bytes.saturating_sub(used_before);
            writer.make_room(self.quota(), written, clock.elapsed_ms)?;
        }
        writer.close();
        Ok(result)
    }

    fn query(
        &self,
        state: &dyn ReadState,
        at: u64,
        caller: Caller<'_>,
        operation: &Bytes,
    ) -> storage::Result<Option<Bytes>> {
        let summary = &layout::load_summary(state)?;
        let at = i64::try_from(at).unwrap_or(i64::MAX).min(summary.revision);
        let request = Request::parse(operation).map_err(Stop::from);
        let has_no_history = matches!(request, Ok(Request::Inspect(_) | Request::Leases(_) | Request::Usage(_)));
        if at < summary.floor || (at < summary.revision && has_no_history) {
            return Ok(None);
        }
        let reader = Reader { state, summary, now: Position::end_of(at) };
        let budget = &mut Budget::for_read(caller.budget);
        encode_outcome(request.and_then(|request| self.read(reader, Permit(caller.rights), budget, &request))).map(Some)
    }

    fn tick(&self, state: &mut dyn State, clock: Clock) -> storage::Result<()> {
        let mut writer = Writer::open(state)?;
        writer.expire_leases(clock)?;
        writer.compact_automatically(&self.settings, self.quota(), clock.elapsed_ms);
        writer.sweep(&self.settings, clock.elapsed_ms)?;
        writer.close();
        Ok(())
    }

    /// `options` is an encoded [`RestoreOptions`]. Anything else counts as none.
    fn restored(&self, state: &mut dyn State, clock: Clock, options: &[u8]) -> storage::Result<()> {
        let mut writer = Writer::open(state)?;
        writer.renew_all(clock)?;
        let summary = &mut writer.summary;
        (summary.next_compaction, summary.next_floor) = (None, None);
        let bump = RestoreOptions::decode(options).unwrap_or_default().bump_revision;
        if bump > 0 {
            let bumped = summary.revision.saturating_add_unsigned(bump).min(MAX_BUMPED_REVISION);
            summary.revision = summary.revision.max(bumped);
            summary.compacted = summary.revision;
        }
        writer.close();
        Ok(())
    }

    fn set_level(&mut self, level: Level) {
        self.level = level;
    }

    fn check_settings(&self, settings: &[u8]) -> std::result::Result<(), String> {
        Settings::decode(settings).map(drop).map_err(|_| "these are not settings of the key-value store".into())
    }

    fn set_settings(&mut self, settings: &[u8]) {
        self.settings = Self::from_parameters(settings).unwrap_or_default().settings;
    }

    fn gauges(&self, state: &dyn ReadState) -> storage::Result<Vec<(&'static str, u64)>> {
        let summary = layout::load_summary(state)?;
        let usage = self.usage(&summary);
        Ok(vec![
            ("keys", usage.keys),
            ("leases", usage.leases),
            ("db_bytes", summary.used_bytes),
            ("live_bytes", usage.live_bytes),
            ("quota_bytes", usage.quota_bytes),
            ("quota_alarm", usage.is_full().into()),
            ("compacted_revision", usage.compacted.max(0).cast_unsigned()),
        ])
    }
}
