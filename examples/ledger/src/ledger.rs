//! Accounts and transfers. No account goes below zero, and only an admin makes money.

use serde::{Deserialize, Serialize};
use spider_client::Bytes;
use spider_core::application::{Application, Caller, Clock};
use spider_core::storage::{ReadState, Result, State, StorageError};

const MAX_NAME_BYTES: usize = 256;
/// The number of entries so far, which is the ledger's revision.
const ENTRIES: &str = "entries";
/// All money there is. As it fits in a `u64`, so does every balance.
const SUPPLY: &str = "supply";

#[derive(Debug, Serialize, Deserialize, clap::Subcommand)]
pub enum Operation {
    /// Makes new money
    Mint { to: String, amount: u64 },
    /// Moves money from an account that the client may write
    Transfer { from: String, to: String, amount: u64 },
    /// Prints the balance of an account that the client may read
    Balance { account: String },
}

/// The balance of the operation's first account, or why nothing was done.
pub type Answer = std::result::Result<u64, String>;

pub struct Ledger;

impl Application for Ledger {
    fn revision(&self, state: &dyn ReadState) -> Result<u64> {
        number(state, ENTRIES)
    }

    fn execute(&self, state: &mut dyn State, _: Clock, caller: Caller<'_>, operation: &Bytes) -> Result<Bytes> {
        let answer = match admit(caller, operation) {
            Ok(Operation::Mint { to, amount }) => mint(state, &to, amount)?,
            Ok(Operation::Transfer { from, to, amount }) => transfer(state, &from, &to, amount)?,
            Ok(Operation::Balance { account }) => Ok(number(state, &key(&account))?),
            Err(reason) => Err(reason),
        };
        Ok(encode(&answer))
    }

    fn query(&self, state: &dyn ReadState, at: u64, caller: Caller<'_>, operation: &Bytes) -> Result<Option<Bytes>> {
        // There is no history, so the client has to ask again with a strong read.
        if at < self.revision(state)? {
            return Ok(None);
        }
        let answer = match admit(caller, operation) {
            Ok(Operation::Balance { account }) => Ok(number(state, &key(&account))?),
            Ok(_) => Err("a read cannot move money".into()),
            Err(reason) => Err(reason),
        };
        Ok(Some(encode(&answer)))
    }

    fn gauges(&self, state: &dyn ReadState) -> Result<Vec<(&'static str, u64)>> {
        Ok(vec![("supply", number(state, SUPPLY)?)])
    }
}

/// Any bytes can arrive here. A right's prefix is taken as the start of account names.
fn admit(Caller { rights, .. }: Caller<'_>, bytes: &[u8]) -> std::result::Result<Operation, String> {
    let operation = serde_json::from_slice(bytes).map_err(|_| "this is not an operation of the ledger")?;
    let may = |account: &str, write: bool| {
        rights.access.iter().any(|access| account.as_bytes().starts_with(&access.prefix) && (access.write || !write))
    };
    let (is_allowed, accounts) = match &operation {
        Operation::Mint { to, .. } => (false, [to, to]),
        Operation::Transfer { from, to, .. } => (may(from, true), [from, to]),
        Operation::Balance { account } => (may(account, false), [account, account]),
    };
    if accounts.iter().any(|account| account.len() > MAX_NAME_BYTES) {
        return Err(format!("an account's name has at most {MAX_NAME_BYTES} bytes"));
    }
    if is_allowed || rights.admin { Ok(operation) } else { Err("permission denied".into()) }
}

fn mint(state: &mut dyn State, to: &str, amount: u64) -> Result<Answer> {
    if number(state, SUPPLY)?.checked_add(amount).is_none() {
        return Ok(Err("the ledger cannot hold that much money".into()));
    }
    add(state, SUPPLY, amount)?;
    add(state, ENTRIES, 1)?;
    add(state, &key(to), amount).map(Ok)
}

fn transfer(state: &mut dyn State, from: &str, to: &str, amount: u64) -> Result<Answer> {
    let balance = number(state, &key(from))?;
    let Some(left) = balance.checked_sub(amount) else { return Ok(Err(format!("{from:?} has only {balance}"))) };
    set(state, &key(from), left);
    add(state, &key(to), amount)?;
    add(state, ENTRIES, 1)?;
    number(state, &key(from)).map(Ok)
}

fn key(account: &str) -> String {
    format!("account/{account}")
}

fn number(state: &dyn ReadState, key: &str) -> Result<u64> {
    let Some(bytes) = state.get(key.as_bytes())? else { return Ok(0) };
    bytes[..].try_into().map(u64::from_be_bytes).map_err(|_| StorageError::Damaged(format!("{key:?} is not a number")))
}

fn set(state: &mut dyn State, key: &str, value: u64) {
    state.put(key.as_bytes(), Bytes::copy_from_slice(&value.to_be_bytes()));
}

fn add(state: &mut dyn State, key: &str, amount: u64) -> Result<u64> {
    let sum = number(state, key)? + amount;
    set(state, key, sum);
    Ok(sum)
}

fn encode(answer: &Answer) -> Bytes {
    serde_json::to_vec(answer).expect("a number or a string is always JSON").into()
}
