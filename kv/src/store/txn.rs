//! Transactions. All compares and checks come first, so a refused one writes nothing.

use super::Result;
use super::history::find;
use super::quota::Quota;
use super::reader::{Budget, Reader};
use super::rights::{Need, Permit};
use super::writer::Writer;
use crate::messages::{Cause, Put, StepResult, Txn, TxnResult, step, step_result};

/// The branches that a transaction takes.
pub struct Plan<'a> {
    succeeded: bool,
    steps: Vec<Planned<'a>>,
}

enum Planned<'a> {
    Step(&'a step::Kind),
    Nested(Plan<'a>),
}

impl<'a> Plan<'a> {
    pub fn new(reader: Reader<'_>, txn: &'a Txn, permit: Permit<'_>, quota: Quota) -> Result<Self> {
        let mut succeeded = true;
        for compare in &txn.compares {
            succeeded = succeeded && reader.holds(compare)?;
        }
        let plan_step = |step: &'a step::Kind| {
            match step {
                step::Kind::Range(range) => reader.check_revision(range.revision)?,
                step::Kind::Put(put) => check_put(reader, put, permit, quota)?,
                step::Kind::Delete(_) => {}
                step::Kind::Txn(nested) => return Self::new(reader, nested, permit, quota).map(Planned::Nested),
            }
            Ok(Planned::Step(step))
        };
        Ok(Self { succeeded, steps: txn.branch(succeeded).map(plan_step).collect::<Result<_>>()? })
    }

    /// No key is written twice, so each step copies what the key held before the transaction.
    pub fn copied(&self, reader: Reader<'_>) -> Result<u64> {
        let copied = |planned: &Planned<'_>| match planned {
            Planned::Step(step::Kind::Put(put)) => Ok(reader.copied_by(put)?),
            Planned::Step(_) => Ok(0),
            Planned::Nested(plan) => plan.copied(reader),
        };
        self.steps.iter().map(copied).sum()
    }

    pub fn write(&self, writer: &mut Writer<'_>, budget: &mut Budget) -> Result<TxnResult> {
        let result = self.run(&mut |step| match step {
            step::Kind::Put(put) => writer.put(put, budget).map(step_result::Kind::Put),
            step::Kind::Delete(delete) => writer.delete(delete, budget).map(step_result::Kind::Delete),
            _ => read_step(writer.reader(), step, budget),
        })?;
        Ok(TxnResult { revision: writer.reader().revision(), ..result })
    }

    pub fn read(&self, reader: Reader<'_>, budget: &mut Budget) -> Result<TxnResult> {
        Ok(TxnResult { revision: reader.revision(), ..self.run(&mut |step| read_step(reader, step, budget))? })
    }

    /// As in etcd, a nested result names no revision.
    fn run(&self, run_step: &mut dyn FnMut(&step::Kind) -> Result<step_result::Kind>) -> Result<TxnResult> {
        let mut results = Vec::with_capacity(self.steps.len());
        for planned in &self.steps {
            let kind = match planned {
                Planned::Step(step) => run_step(step)?,
                Planned::Nested(plan) => step_result::Kind::Txn(plan.run(run_step)?),
            };
            results.push(StepResult { kind: Some(kind) });
        }
        Ok(TxnResult { revision: 0, succeeded: self.succeeded, results })
    }
}

fn read_step(reader: Reader<'_>, step: &step::Kind, budget: &mut Budget) -> Result<step_result::Kind> {
    let step::Kind::Range(range) = step else { return Err(Cause::Unsupported.into()) };
    reader.range(range, budget).map(step_result::Kind::Range)
}

pub fn check_put(reader: Reader<'_>, put: &Put, permit: Permit<'_>, quota: Quota) -> Result<()> {
    quota.require_space(reader.summary)?;
    if put.lease != 0 {
        // Otherwise a stranger's key could keep the lease's holder from renewing or revoking it.
        reader.lease_for(put.lease, permit, Need::Write)?;
    }
    if (put.keep_value || put.keep_lease) && find(reader.state, &put.key, reader.now)?.is_none() {
        return Err(Cause::KeyNotFound.into());
    }
    Ok(())
}
