//! `/metrics` and `/health` over HTTP. An answer comes from memory alone, so a stuck disk cannot
//! hold it up, and it names no user, vault or file.

pub(crate) mod clock;
pub mod counters;
pub(crate) mod folder;
pub(crate) mod health;
mod metrics;

use std::{
    convert::Infallible,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{ALLOW, CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::node::Node;

/// The connections that are served at a time. Others wait in the kernel's queue.
const CONNECTIONS: usize = 16;
/// How long one connection may last, so that idle ones cannot keep the others out.
const DEADLINE: Duration = Duration::from_secs(5);
const MAX_REQUEST: usize = 16 << 10;
const PLAIN: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MonitorConfig {
    pub enabled: bool,
    pub listen: SocketAddr,
}

impl Default for MonitorConfig {
    fn default() -> Self {
        Self {
            enabled: true,
            listen: (Ipv4Addr::LOCALHOST, 7411).into(),
        }
    }
}

/// It answers from the start, since a node that cannot find its network needs watching most.
#[derive(Default)]
pub(crate) struct Monitor(OnceLock<Arc<Node>>);

impl Monitor {
    /// Serves until the runtime ends.
    pub async fn start(config: MonitorConfig) -> Result<Arc<Self>> {
        let monitor = Arc::<Self>::default();
        if config.enabled {
            let address = config.listen;
            let listener = TcpListener::bind(address).await.with_context(|| {
                format!("cannot listen on {address}, which `listen` in [monitor] names")
            })?;
            tracing::info!(address = %listener.local_addr()?, "serving /metrics and /health");
            tokio::spawn(monitor.clone().accept(listener));
        }
        Ok(monitor)
    }

    pub fn watch(&self, node: &Arc<Node>) {
        self.0.get_or_init(|| node.clone());
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let mut open = JoinSet::new();
        loop {
            if open.len() >= CONNECTIONS {
                open.join_next().await;
            }
            match listener.accept().await {
                Ok((stream, _)) => drop(open.spawn(self.clone().serve(stream))),
                // Probably out of file descriptors, which passes.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let answer = |request| std::future::ready(Ok::<_, Infallible>(self.answer(&request)));
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_REQUEST)
            .serve_connection(TokioIo::new(stream), service_fn(answer));
        let _ = timeout(DEADLINE, connection).await;
    }

    fn answer(&self, request: &Request<Incoming>) -> Response<Full<Bytes>> {
        let node = self.0.get().map(Arc::as_ref);
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let (status, kind, body) = match request.uri().path() {
            _ if !is_read => (StatusCode::METHOD_NOT_ALLOWED, PLAIN, "use GET\n".into()),
            "/metrics" => (StatusCode::OK, OPEN_METRICS, metrics::render(node)),
            "/health" => match health::check(node) {
                Ok(()) => (StatusCode::OK, PLAIN, "ok\n".into()),
                Err(why) => (StatusCode::SERVICE_UNAVAILABLE, PLAIN, why + "\n"),
            },
            _ => (
                StatusCode::NOT_FOUND,
                PLAIN,
                "try /metrics or /health\n".into(),
            ),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        response
    }
}
