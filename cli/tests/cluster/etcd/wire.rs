//! A bare client of etcd's API. It retries nothing, so tests see each answer as it is.

use prost::Message;
pub use spider_client::gateway::etcd::*;
pub use spider_kv::messages::*;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status, Streaming};
use tonic_prost::ProstCodec;

use crate::harness::{PATIENCE, RUNTIME, block_on};

pub type Answer<T> = Result<T, (Code, String)>;

fn failure(status: Status) -> (Code, String) {
    (status.code(), status.message().into())
}

/// One of etcd's own errors.
pub fn refused<T>(code: Code, text: &str) -> Answer<T> {
    Err((code, format!("etcdserver: {text}")))
}

#[derive(Clone)]
pub struct Etcd(Channel);

pub struct Duplex<In, Out> {
    requests: mpsc::UnboundedSender<In>,
    pub responses: Streaming<Out>,
}

pub type WatchStream = Duplex<WatchRequest, WatchResponse>;

impl Etcd {
    pub fn at(address: &str) -> Self {
        let url = if address.starts_with("unix:") { address.into() } else { format!("http://{address}") };
        Self::through(Endpoint::from_shared(url).unwrap())
    }

    pub fn through(endpoint: Endpoint) -> Self {
        let _inside = RUNTIME.enter();
        // Room for the streams that a test does not read.
        let endpoint = endpoint.initial_connection_window_size(1 << 30).initial_stream_window_size(256 << 10);
        Self(endpoint.timeout(PATIENCE).connect_lazy())
    }

    async fn ready(&self) -> Answer<Grpc<Channel>> {
        let mut grpc = Grpc::new(self.0.clone()).max_decoding_message_size(usize::MAX);
        grpc.ready().await.map_err(|error| (Code::Unavailable, error.to_string()))?;
        Ok(grpc)
    }

    /// `method` is such as `KV/Put`.
    pub async fn call<Out: Message + Default + 'static>(
        &self,
        method: &str,
        request: impl Message + 'static,
    ) -> Answer<Out> {
        let path = format!("/etcdserverpb.{method}").try_into().unwrap();
        let response = self.ready().await?.unary(Request::new(request), path, ProstCodec::default()).await;
        response.map(tonic::Response::into_inner).map_err(failure)
    }

    /// etcd sends its headers only with its first response, so a stream opens with a request.
    pub async fn open<In, Out>(&self, method: &str, first: In) -> Duplex<In, Out>
    where
        In: Message + 'static,
        Out: Message + Default + 'static,
    {
        let (requests, queued) = mpsc::unbounded_channel();
        requests.send(first).unwrap();
        let (request, path) = (Request::new(UnboundedReceiverStream::new(queued)), format!("/etcdserverpb.{method}"));
        let response =
            self.ready().await.unwrap().streaming(request, path.try_into().unwrap(), ProstCodec::default()).await;
        Duplex { requests, responses: response.unwrap().into_inner() }
    }

    /// Returns the stream with its first response, which says whether the watch was created.
    pub async fn watch(&self, create: CreateWatch) -> (WatchStream, WatchResponse) {
        let mut stream: WatchStream =
            self.open("Watch/Watch", WatchRequest { kind: Some(watch_request::Kind::Create(create)) }).await;
        let created = stream.next().await.unwrap();
        (stream, created)
    }

    pub fn put(&self, put: Put) -> Answer<i64> {
        block_on(self.call::<PutResponse>("KV/Put", put)).map(|response| revision_of(response.header))
    }

    pub fn range(&self, range: Range) -> Answer<RangeResponse> {
        block_on(self.call("KV/Range", range))
    }

    pub fn txn(&self, txn: Txn) -> Answer<TxnResponse> {
        block_on(self.call("KV/Txn", txn))
    }
}

impl<In, Out> Duplex<In, Out> {
    pub fn send(&self, request: In) {
        self.requests.send(request).unwrap();
    }

    pub async fn next(&mut self) -> Answer<Out> {
        let response = tokio::time::timeout(PATIENCE, self.responses.message()).await.expect("no response came");
        Ok(response.map_err(failure)?.expect("the stream ended without a status"))
    }
}

impl WatchStream {
    pub fn create(&self, create: CreateWatch) {
        self.send(WatchRequest { kind: Some(watch_request::Kind::Create(create)) });
    }

    pub fn cancel(&self, watch_id: i64) {
        self.send(WatchRequest { kind: Some(watch_request::Kind::Cancel(CancelWatch { watch_id })) });
    }

    pub fn ask_progress(&self) {
        self.send(WatchRequest { kind: Some(watch_request::Kind::Progress(Empty {})) });
    }

    /// The events of its one watch, up to one of revision `last`.
    pub async fn events_until(&mut self, last: i64) -> Vec<Event> {
        let mut events: Vec<Event> = Vec::new();
        while events.last().is_none_or(|event| event.revision() < last) {
            let response = self.next().await.unwrap();
            assert!(!response.canceled, "{response:?}");
            events.extend(response.events);
        }
        events
    }
}

pub fn watch_prefix(prefix: &'static str) -> CreateWatch {
    let (key, end) = prefix_range(prefix.into());
    CreateWatch { key, end, ..CreateWatch::default() }
}

pub fn revision_of(header: Option<Header>) -> i64 {
    header.unwrap().revision
}
