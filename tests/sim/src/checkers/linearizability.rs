//! Writes and strong reads of each register, checked by Porcupine from what the clients saw.

use std::collections::BTreeMap;

use porcupine_rs::Model;

use super::ledger::Ledger;
use super::{CallRecord, violation};
use crate::operation::{Answer, CallId, Key, Operation};

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<CallId>;
    type Op = (CallId, Operation, Answer);
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(value: &Self::State, (id, operation, answer): &Self::Op) -> (bool, Self::State) {
        let expected = match operation {
            Operation::Get(_) => Answer::Value(*value),
            Operation::Swap(_, condition) => Answer::Wrote(condition == value),
            Operation::Delete(_) => Answer::Wrote(value.is_some()),
            _ => Answer::Wrote(true),
        };
        (expected == *answer, operation.effect(*id, answer).map_or(*value, |(_, written)| written))
    }
}

pub fn check(calls: &[CallRecord], ledger: &Ledger) {
    use Operation::{Delete, Get, Put, PutLarge, Swap};
    let mut histories: BTreeMap<Key, Vec<porcupine_rs::Operation<Register>>> = BTreeMap::new();
    for (id, call) in (0..).map(CallId).zip(calls).filter(|(_, call)| call.instance.is_some()) {
        let (Put(key) | PutLarge(key, _) | Swap(key, _) | Delete(key) | Get(key)) = call.operation else { continue };
        // A write without an answer stays open for ever. Leaving out those that never ran keeps the search short.
        let answer = match &call.outcome {
            Some(Ok(answer)) => Some(answer.clone()),
            _ => ledger.result(id).and_then(|result| call.operation.read_answer(result)),
        };
        if let (Key::Register(_), Some(answer @ (Answer::Wrote(_) | Answer::Value(_)))) = (key, answer) {
            let (op, (call_time, return_time)) = ((id, call.operation.clone(), answer), call.span);
            let operation = porcupine_rs::Operation { client_id: None, call_time, return_time, op, metadata: None };
            histories.entry(key).or_default().push(operation);
        }
    }
    for (key, history) in histories {
        if !porcupine_rs::check_operations(&history) {
            let lines: Vec<_> = history.iter().map(|call| (call.call_time, call.return_time, &call.op)).collect();
            violation!(Linearizability, "no order explains the history of {key:?}: {lines:?}");
        }
    }
}
