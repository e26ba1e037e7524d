//! The read-only HTTP routes.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{self, Path, Query};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::nats::Readiness;
use super::{Board, metrics, query};
use crate::engine::Topic;
use crate::wire::Message;
use crate::wire::v1::{QueryErrorKind, QueryReply};

const MAX_CONNECTIONS: usize = 128;
const MAX_CONNECTION_TIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub(super) struct State {
    pub(super) board: Arc<Board>,
    pub(super) readiness: Arc<Readiness>,
    pub(super) metrics: PrometheusHandle,
}

impl State {
    fn readiness(&self) -> Result<(), String> {
        self.readiness.get()?;
        if self.board.is_fenced() {
            Err("the leases cannot be renewed, so nothing is served".to_owned())
        } else {
            Ok(())
        }
    }
}

type Shared = extract::State<State>;

pub(super) async fn serve(listener: TcpListener, state: State) {
    let latest =
        |topic| get(move |state: Shared, Path(name): Path<String>| async move { latest(&state.board, &name, topic) });
    let routes = Router::new()
        .route("/", get(index))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .route("/api/v1/surfaces/{underlying}", latest(Topic::Surface))
        .route("/api/v1/query/{underlying}", get(answer))
        .route("/api/v1/funding/{underlying}", latest(Topic::Funding))
        .route("/api/v1/filter/{underlying}", latest(Topic::Filter));
    let (service, slots) =
        (TowerToHyperService::new(routes.with_state(state)), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely there are no file descriptors left, and some will be soon.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(slot) = Arc::clone(&slots).try_acquire_owned() else {
            metrics::HTTP_REFUSED.add(&["busy"], 1);
            continue;
        };
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service.clone());
        tokio::spawn(async move {
            match tokio::time::timeout(MAX_CONNECTION_TIME, connection).await {
                Ok(Ok(())) => {}
                Ok(Err(_)) => metrics::HTTP_REFUSED.add(&["bad"], 1),
                Err(_) => metrics::HTTP_REFUSED.add(&["slow"], 1),
            }
            drop(slot);
        });
    }
}

async fn index(state: Shared) -> String {
    let outputs = state.board.all_latest().into_iter().map(|output| {
        let simulated = if output.header.simulated { ", simulated" } else { "" };
        let (kind, header) = (output.body.topic().label(), output.header);
        format!("/api/v1/{kind}/{} ({}{simulated})\n", header.underlying, header.status.label())
    });
    format!("skewd {}\n\n/healthz\n/readyz\n/metrics\n{}", env!("CARGO_PKG_VERSION"), outputs.collect::<String>())
}

async fn ready(state: Shared) -> (StatusCode, String) {
    match state.readiness() {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    }
}

async fn scrape(state: Shared) -> impl IntoResponse {
    let text = state.metrics.render() + &metrics::render_market(&state.board, state.readiness().is_ok());
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

async fn answer(
    state: Shared,
    Path(name): Path<String>,
    Query(parameters): Query<Vec<(String, String)>>,
) -> (StatusCode, Json<QueryReply>) {
    let reply = query::answer(&state.board, name.parse().ok(), query::from_parameters(parameters)).await;
    let status = match reply.error.as_ref().map(|error| error.kind()) {
        None => StatusCode::OK,
        Some(QueryErrorKind::NoSurface) => StatusCode::NOT_FOUND,
        Some(_) => StatusCode::BAD_REQUEST,
    };
    (status, Json(reply))
}

fn latest(board: &Board, name: &str, topic: Topic) -> Response {
    match name.parse().ok().and_then(|name| board.latest(&name, topic)) {
        Some(output) => Json(Message::from(&output)).into_response(),
        None => {
            let error = serde_json::json!({ "error": format!("nothing has been published for {name:.32}") });
            (StatusCode::NOT_FOUND, Json(error)).into_response()
        }
    }
}
