//! The task that runs the protocol's client on the network.
#![allow(dead_code)]

use std::time::Duration;

use spider_core::client::{Call, Done};
use spider_net::config::ClientConfig;
use spider_proto::Offence;
use tokio::sync::{mpsc, oneshot};

use crate::{CertifiedDirectory, Error};

pub(crate) enum Order {
    Call(Call, Duration, oneshot::Sender<Result<Done, Error>>),
    Directory(Duration, oneshot::Sender<Result<CertifiedDirectory, Error>>),
    Offences(oneshot::Sender<Vec<Offence>>),
}

pub(crate) fn spawn(_config: &ClientConfig) -> Result<mpsc::Sender<Order>, Error> {
    unimplemented!()
}
