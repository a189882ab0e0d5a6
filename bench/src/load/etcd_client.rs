//! Unary calls of etcd's API straight on HTTP/2, so that the client takes little of the CPU that it shares.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use bytes::{BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use http::{HeaderMap, HeaderValue, Request, Uri};
use prost::Message;
use spider_client::gateway::etcd::{Empty, PutResponse, RangeResponse, StatusResponse, TxnResponse};
use spider_kv::messages::{Put, Range, Txn};
use tokio::net::TcpStream;

use super::Outcome;

/// A flag for compression, and the length.
const PREFIX_BYTES: usize = 5;
const WINDOW_BYTES: u32 = 16 << 20;

#[derive(Clone)]
pub struct EtcdClient {
    connection: SendRequest<Bytes>,
    authority: http::uri::Authority,
}

impl EtcdClient {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
        let (connection, driver) = builder.handshake(socket).await?;
        tokio::spawn(driver);
        Ok(Self { connection, authority: address.to_string().parse()? })
    }

    pub async fn put(&self, put: Put) -> Result<Outcome> {
        let answer: Option<PutResponse> = self.offer("/etcdserverpb.KV/Put", put).await?;
        Ok(if answer.is_some() { Outcome::Done } else { Outcome::Refused })
    }

    pub async fn range(&self, range: Range) -> Result<RangeResponse> {
        self.call("/etcdserverpb.KV/Range", range).await
    }

    pub async fn txn(&self, txn: Txn) -> Result<TxnResponse> {
        self.call("/etcdserverpb.KV/Txn", txn).await
    }

    pub async fn status(&self) -> Result<StatusResponse> {
        self.call("/etcdserverpb.Maintenance/Status", Empty {}).await
    }

    async fn call<T: Message + Default>(&self, path: &'static str, message: impl Message) -> Result<T> {
        self.offer(path, message).await?.context("refused as overload")
    }

    /// `None` if it is refused as overload.
    async fn offer<T: Message + Default>(&self, path: &'static str, message: impl Message) -> Result<Option<T>> {
        let mut frame = BytesMut::with_capacity(PREFIX_BYTES + message.encoded_len());
        frame.put_u8(0);
        frame.put_u32(message.encoded_len() as u32);
        message.encode(&mut frame)?;
        let uri = Uri::builder().scheme("http").authority(self.authority.clone()).path_and_query(path).build()?;
        let request = Request::post(uri)
            .header(http::header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
            .header(http::header::TE, HeaderValue::from_static("trailers"))
            .body(())?;
        let (response, mut stream) = self.connection.clone().ready().await?.send_request(request, false)?;
        stream.send_data(frame.freeze(), true)?;

        let (head, mut body) = response.await?.into_parts();
        let mut received = Vec::new();
        while let Some(data) = body.data().await.transpose()? {
            body.flow_control().release_capacity(data.len())?;
            received.extend_from_slice(&data);
        }
        if is_overload(&body.trailers().await?.unwrap_or(head.headers))? {
            return Ok(None);
        }
        ensure!(received.len() >= PREFIX_BYTES, "the answer has no message");
        Ok(Some(T::decode(Bytes::from(received).split_off(PREFIX_BYTES))?))
    }
}

/// Fails on any other error.
fn is_overload(headers: &HeaderMap) -> Result<bool> {
    let text = |name| headers.get(name).and_then(|value: &HeaderValue| value.to_str().ok()).unwrap_or("missing");
    if text("grpc-status") == "0" {
        return Ok(false);
    }
    match text("grpc-message").replace("%20", " ").as_str() {
        "etcdserver: too many requests" => Ok(true),
        message => bail!("gRPC status {}: {message}", text("grpc-status")),
    }
}
