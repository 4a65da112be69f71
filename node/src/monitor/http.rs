//! `/metrics` and `/health` over HTTP. An answer comes from memory alone, so a stuck disk cannot
//! hold it up, and it names no user, vault or file.

use std::{
    convert::Infallible,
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

use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{health::Health, metrics};
use crate::{config::MonitorConfig, repair::Repair};

/// The connections that are served at a time. Others wait in the kernel's queue.
const CONNECTIONS: usize = 16;
/// How long one connection may last, so that idle ones cannot keep the others out.
const DEADLINE: Duration = Duration::from_secs(5);
const MAX_REQUEST: usize = 16 << 10;
const NO_NETWORK: &str = "no node of the network answers yet";
const PLAIN: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// It answers from the start, since a node that cannot find its network needs watching most.
#[derive(Default)]
pub struct Monitor {
    /// Set once the node has found its network.
    health: OnceLock<Arc<Health>>,
    /// Set once its store is open.
    repair: OnceLock<Arc<Repair>>,
}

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

    pub fn watch(&self, health: Arc<Health>) {
        self.health.get_or_init(|| health);
    }

    pub fn watch_repair(&self, repair: Arc<Repair>) {
        self.repair.get_or_init(|| repair);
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
        let health = self.health.get().map(Arc::as_ref);
        let repair = self.repair.get().map(Arc::as_ref);
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let (status, kind, body) = match request.uri().path() {
            _ if !is_read => (StatusCode::METHOD_NOT_ALLOWED, PLAIN, "use GET\n".into()),
            "/metrics" => (
                StatusCode::OK,
                OPEN_METRICS,
                metrics::render(health, repair),
            ),
            "/health" => match health.map_or(Err(NO_NETWORK.into()), Health::check) {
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
