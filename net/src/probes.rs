//! `/healthz`, `/readyz` and `/metrics`, over plain HTTP.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode, Uri};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::{AbortHandle, JoinSet};

/// Past this the oldest connection is closed, so that idle ones never keep a probe out.
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIME: Duration = Duration::from_secs(10);

/// Serves probes and metrics on a thread of its own, so that it answers while the process is busy. Dropping it stops it.
pub struct ProbeServer {
    address: SocketAddr,
    running: Option<(oneshot::Sender<Infallible>, JoinHandle<()>)>,
}

type Check = Box<dyn Fn() -> Result<(), String> + Send + Sync>;

struct Pages {
    metrics: Registry,
    process: Check,
    cluster: Check,
}

impl ProbeServer {
    /// `/healthz` always answers 200. `/readyz` answers 503 with the reason that `ready` gives, if it gives one.
    pub fn start(
        address: SocketAddr,
        metrics: Registry,
        ready: impl Fn() -> Result<(), String> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        Self::start_in_cluster(address, metrics, ready, || Ok(()))
    }

    /// `/readyz` needs both checks, and `/readyz?exclude=cluster` only the first. `cluster` is for troubles that every
    /// process shares, and that restarting or avoiding this one would not mend.
    pub fn start_in_cluster(
        address: SocketAddr,
        metrics: Registry,
        process: impl Fn() -> Result<(), String> + Send + Sync + 'static,
        cluster: impl Fn() -> Result<(), String> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let pages = Arc::new(Pages { metrics, process: Box::new(process), cluster: Box::new(cluster) });
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::Builder::new().name("probes".into()).spawn(move || {
            let served = tokio::runtime::Builder::new_current_thread().enable_all().build().and_then(|runtime| {
                runtime.block_on(async {
                    tokio::spawn(serve(TcpListener::from_std(listener)?, pages));
                    let _ = stopped.await;
                    Ok(())
                })
            });
            if let Err(error) = served {
                tracing::error!(%address, %error, "cannot serve probes and metrics");
            }
        })?;
        Ok(Self { address, running: Some((stop, thread)) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for ProbeServer {
    /// The port is free when this returns.
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn serve(listener: TcpListener, pages: Arc<Pages>) {
    let mut tasks = JoinSet::new();
    let mut open: Vec<AbortHandle> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        open.retain(|task| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            open.remove(0).abort();
        }
        let pages = pages.clone();
        let service = service_fn(move |request| std::future::ready(Ok::<_, Infallible>(pages.get(request.uri()))));
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(16 * 1024)
            .serve_connection(TokioIo::new(stream), service);
        open.push(tasks.spawn(tokio::time::timeout(CONNECTION_TIME, connection)));
    }
}

impl Pages {
    fn readiness(&self, query: &str) -> Result<(), String> {
        (self.process)()?;
        if query.split('&').any(|pair| pair == "exclude=cluster") { Ok(()) } else { (self.cluster)() }
    }

    fn get(&self, uri: &Uri) -> Response<String> {
        const TEXT: &str = "text/plain; charset=utf-8";
        let (status, kind, body) = match uri.path() {
            "/healthz" => (StatusCode::OK, TEXT, "ok\n".into()),
            "/readyz" => match self.readiness(uri.query().unwrap_or_default()) {
                Ok(()) => (StatusCode::OK, TEXT, "ok\n".into()),
                Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, reason + "\n"),
            },
            "/metrics" => {
                let mut text = String::new();
                match encode(&mut text, &self.metrics) {
                    Ok(()) => (StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", text),
                    Err(_) => (StatusCode::INTERNAL_SERVER_ERROR, TEXT, "the metrics cannot be encoded\n".into()),
                }
            }
            _ => (StatusCode::NOT_FOUND, TEXT, "try /healthz, /readyz or /metrics\n".into()),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        response
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpStream;

    use super::*;

    #[test]
    fn probes_answer_past_any_number_of_idle_connections() {
        let mut metrics = Registry::default();
        metrics.register("things", "Things", prometheus_client::metrics::counter::Counter::<u64>::default());
        let server = ProbeServer::start(([127, 0, 0, 1], 0).into(), metrics, || Err("rebuilding".into())).unwrap();
        let connect = || TcpStream::connect(server.address()).unwrap();
        let _idle: Vec<_> = (0..MAX_CONNECTIONS + 8).map(|_| connect()).collect();
        for (path, status, body) in [
            ("/healthz", "200", "ok\n"),
            ("/readyz?verbose", "503", "rebuilding\n"),
            ("/readyz?exclude=cluster", "503", "rebuilding\n"),
            ("/metrics", "200", "things_total 0\n# EOF\n"),
            ("/", "404", "/metrics\n"),
        ] {
            let (mut stream, mut answer) = (connect(), String::new());
            write!(stream, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
            stream.read_to_string(&mut answer).unwrap();
            assert!(answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.ends_with(body), "{answer}");
        }
    }
}
