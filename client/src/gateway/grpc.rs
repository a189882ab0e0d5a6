//! Routes gRPC calls.
//!
//! It uses tonic's framing straight on hyper, without its router and middleware: they cost several allocations and a
//! timer for each call, and answer an expired deadline with a code that etcd's clients take for their own cancellation.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Instant;

use bytes::Buf;
use hyper::body::Incoming;
use prost::Message;
use spider_kv::messages::{Cause, Txn};
use tokio_stream::Stream;
use tonic::body::Body;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::server::Grpc;
use tonic::{Code, Status, Streaming};
use tower::service_fn;

use super::{Service, errors};

/// etcd's: the largest request, and half a MiB.
const MAX_MESSAGE_BYTES: usize = 2 << 20;

type Request = http::Request<Incoming>;
type Response = http::Response<Body>;

/// `url` is the address that this connection was made to.
pub async fn route(service: Arc<Service>, url: Arc<str>, request: Request) -> Response {
    let started = Instant::now();
    let service = &service;
    // Each call is boxed, so that the task of a put is not as large as that of the largest call.
    let (method, call): (_, futures::future::BoxFuture<'_, Response>) = match request.uri().path() {
        "/etcdserverpb.KV/Range" => ("Range", Box::pin(unary(request, |range| service.range(range)))),
        "/etcdserverpb.KV/Put" => ("Put", Box::pin(unary(request, |put| service.put(put)))),
        "/etcdserverpb.KV/DeleteRange" => ("DeleteRange", Box::pin(unary(request, |delete| service.delete(delete)))),
        "/etcdserverpb.KV/Txn" => ("Txn", Box::pin(checked(request, Txn::check_encoded, |txn| service.txn(txn)))),
        "/etcdserverpb.KV/Compact" => ("Compact", Box::pin(unary(request, |compact| service.compact(compact)))),
        "/etcdserverpb.Watch/Watch" => ("Watch", Box::pin(stream(request, |requests| service.watch(requests)))),
        "/etcdserverpb.Lease/LeaseGrant" => ("LeaseGrant", Box::pin(unary(request, |grant| service.grant(grant)))),
        "/etcdserverpb.Lease/LeaseRevoke" => ("LeaseRevoke", Box::pin(unary(request, |lease| service.revoke(lease)))),
        "/etcdserverpb.Lease/LeaseKeepAlive" => {
            ("LeaseKeepAlive", Box::pin(stream(request, |leases| service.keep_alive(leases))))
        }
        "/etcdserverpb.Lease/LeaseTimeToLive" => {
            ("LeaseTimeToLive", Box::pin(unary(request, |lease| service.time_to_live(lease))))
        }
        "/etcdserverpb.Lease/LeaseLeases" => ("LeaseLeases", Box::pin(unary(request, |()| service.leases()))),
        "/etcdserverpb.Maintenance/Status" => ("Status", Box::pin(unary(request, |()| service.status()))),
        "/etcdserverpb.Maintenance/Alarm" => ("Alarm", Box::pin(unary(request, |alarm| service.alarm(alarm)))),
        "/etcdserverpb.Cluster/MemberList" => {
            ("MemberList", Box::pin(unary(request, |()| std::future::ready(Ok(service.members(&url))))))
        }
        _ => {
            let status = Status::unimplemented("spider: the gateway does not serve this method; see docs/etcd.md");
            ("other", Box::pin(std::future::ready(status.into_http())))
        }
    };
    let mut response = call.await;
    let mut status = Status::from_header_map(response.headers());
    if status.as_ref().is_some_and(|status| status.message().starts_with("Error, decoded message length too large")) {
        let text = format!("grpc: received message larger than max ({MAX_MESSAGE_BYTES})");
        response = status.insert(Status::resource_exhausted(text)).clone().into_http();
    }
    service.monitor.count(method, status.map_or(Code::Ok, |status| status.code()), started.elapsed());
    response
}

fn unary<In, Out, Answer>(request: Request, handle: impl Fn(In) -> Answer) -> impl Future<Output = Response>
where
    In: Message + Default + 'static,
    Out: Message + 'static,
    Answer: Future<Output = Result<Out, Status>>,
{
    checked(request, |_| Ok(()), handle)
}

async fn checked<In, Out, Answer>(request: Request, check: Check, handle: impl Fn(In) -> Answer) -> Response
where
    In: Message + Default + 'static,
    Out: Message + 'static,
    Answer: Future<Output = Result<Out, Status>>,
{
    use futures::TryFutureExt;
    let handler = service_fn(|request: tonic::Request<In>| handle(request.into_inner()).map_ok(tonic::Response::new));
    framing(check).unary(handler, request).await
}

async fn stream<In, Out, Answers>(request: Request, handle: impl Fn(Streaming<In>) -> Answers + Sync) -> Response
where
    In: Message + Default + 'static,
    Out: Message + 'static,
    Answers: Stream<Item = Result<Out, Status>> + Send + 'static,
{
    let handler = service_fn(|request: tonic::Request<Streaming<In>>| {
        std::future::ready(Ok(tonic::Response::new(handle(request.into_inner()))))
    });
    framing(|_| Ok(())).streaming(handler, request).await
}

fn framing<In: Message + Default + 'static, Out: Message + 'static>(check: Check) -> Grpc<Protobuf<In, Out>> {
    Grpc::new(Protobuf(check, PhantomData)).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

/// Looks at a message before it is decoded.
type Check = fn(&[u8]) -> Result<(), Cause>;

struct Protobuf<In, Out>(Check, PhantomData<fn(Out) -> In>);

impl<In: Message + Default + 'static, Out: Message + 'static> Codec for Protobuf<In, Out> {
    type Encode = Out;
    type Decode = In;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self(self.0, PhantomData)
    }

    fn decoder(&mut self) -> Self {
        Self(self.0, PhantomData)
    }
}

impl<In, Out: Message> Encoder for Protobuf<In, Out> {
    type Item = Out;
    type Error = Status;

    fn encode(&mut self, message: Out, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.reserve(message.encoded_len());
        message.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }

    fn buffer_settings(&self) -> BufferSettings {
        small_buffers()
    }
}

impl<In: Message + Default, Out> Decoder for Protobuf<In, Out> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<In>, Status> {
        let bytes = buffer.copy_to_bytes(buffer.remaining());
        let malformed =
            |reason: &dyn std::fmt::Display| Status::internal(format!("grpc: cannot decode the request: {reason}"));
        match self.0(&bytes) {
            Ok(()) => In::decode(bytes).map(Some).map_err(|error| malformed(&error)),
            Err(Cause::Unsupported) => Err(malformed(&"it is not protobuf")),
            Err(cause) => Err(errors::rejected(cause)),
        }
    }

    fn buffer_settings(&self) -> BufferSettings {
        small_buffers()
    }
}

/// They grow as needed. tonic's own 8 KiB, twice for each open call, would push all else out of the CPU's caches.
fn small_buffers() -> BufferSettings {
    BufferSettings::new(512, 32 << 10)
}
