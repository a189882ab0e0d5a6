//! etcd's codes and texts. Its clients match them exactly.

use spider_kv::messages::{Cause, Rejection};
use spider_proto::RefusalCode;
use tonic::{Code, Status};

use crate::kv::Error;

fn etcd(code: Code, text: &str) -> Status {
    Status::new(code, format!("etcdserver: {text}"))
}

pub fn too_many_requests() -> Status {
    etcd(Code::ResourceExhausted, "too many requests")
}

pub fn stopped() -> Status {
    etcd(Code::Unavailable, "server stopped")
}

pub fn rejected(cause: Cause) -> Status {
    match cause {
        Cause::EmptyKey => etcd(Code::InvalidArgument, "key is not provided"),
        Cause::TooLarge | Cause::KeyTooLong => etcd(Code::InvalidArgument, "request is too large"),
        Cause::TooManySteps => etcd(Code::InvalidArgument, "too many operations in txn request"),
        Cause::DuplicateKey => etcd(Code::InvalidArgument, "duplicate key given in txn request"),
        Cause::InvalidSort => etcd(Code::InvalidArgument, "invalid sort option"),
        Cause::ValueProvided => etcd(Code::InvalidArgument, "value is provided"),
        Cause::LeaseProvided => etcd(Code::InvalidArgument, "lease is provided"),
        Cause::KeyNotFound => etcd(Code::InvalidArgument, "key not found"),
        Cause::Compacted => etcd(Code::OutOfRange, "mvcc: required revision has been compacted"),
        Cause::FutureRevision => etcd(Code::OutOfRange, "mvcc: required revision is a future revision"),
        Cause::TtlTooLarge => etcd(Code::OutOfRange, "too large lease TTL"),
        Cause::LeaseNotFound => etcd(Code::NotFound, "requested lease not found"),
        Cause::LeaseExists => etcd(Code::FailedPrecondition, "lease already exists"),
        Cause::NoSpace => etcd(Code::ResourceExhausted, "mvcc: database space exceeded"),
        Cause::PermissionDenied => etcd(Code::PermissionDenied, "permission denied"),
        Cause::EmptyRange => Status::invalid_argument("mvcc: watcher range is empty"),
        Cause::Unsupported => Status::unimplemented(format!("spider: {}", Rejection::from(cause))),
    }
}

/// etcd's clients send no write again after "request timed out", which is why an unknown outcome maps to it.
impl From<Error> for Status {
    fn from(error: Error) -> Self {
        use crate::Error as Call;
        match &error {
            Error::Rejected(rejection) => rejected(rejection.cause()),
            Error::Client(Call::TooLarge { .. }) => rejected(Cause::TooLarge),
            Error::Client(Call::Overloaded) => too_many_requests(),
            Error::Client(Call::Unreachable { .. } | Call::OutcomeUnknown { .. }) | Error::Incomplete { .. } => {
                etcd(Code::Unavailable, "request timed out")
            }
            Error::Client(Call::Refused(refusal)) => match refusal.code() {
                RefusalCode::UnknownClient | RefusalCode::RevokedClient | RefusalCode::PermissionDenied => {
                    rejected(Cause::PermissionDenied)
                }
                _ => Self::unavailable(format!("spider: {error}")),
            },
            Error::Client(Call::Config(_) | Call::WrongCluster { .. }) | Error::Unintelligible => {
                Self::failed_precondition(format!("spider: {error}"))
            }
        }
    }
}
