//! Runs the HTTP server.

use std::io;
use std::net::TcpListener;
use std::time::Duration;

use actix_web::HttpServer;
use actix_web::middleware::{NormalizePath, from_fn};
use actix_web::web::{self, Data, ServiceConfig};
use payhook_shared::store::Store;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::ops::{App, Config};
use crate::request::observe;
use crate::{openapi, routes};

/// Serves the whole API until `stop`, then finishes the requests in hand.
pub async fn serve(store: Store, config: Config, listener: TcpListener, stop: CancellationToken) -> io::Result<()> {
    let (app, description) =
        (Data::new(App::new(store.clone(), config)), Data::new(openapi::Description::of(routes::api)));
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    // A lone worker starts the writer on its own thread, which spares each publish two switches. One of several
    // may not, as it could stop before the others.
    if workers > 1 {
        store.start_publishing();
    }
    let polled = app.clone();
    let _pulling = AbortOnDropHandle::new(tokio::spawn(async move { polled.pulling.run().await }));
    run(app, listener, workers, stop, move |services| {
        store.start_publishing();
        services.app_data(description.clone()).default_service(web::to(routes::unmatched));
        crate::compat::svix::busy_routes(services);
        routes::api(&mut utoipa_actix_web::service_config::ServiceConfig::new(services));
        crate::compat::svix::routes(services);
        crate::dashboard::routes(services);
    })
    .await
}

/// Serves only what shows the state of a process that has no API.
pub async fn serve_health(
    store: Store,
    config: Config,
    listener: TcpListener,
    stop: CancellationToken,
) -> io::Result<()> {
    run(Data::new(App::new(store, config)), listener, 1, stop, |services| {
        services.default_service(web::to(routes::not_the_api));
        routes::health(&mut utoipa_actix_web::service_config::ServiceConfig::new(services));
    })
    .await
}

async fn run(
    app: Data<App>,
    listener: TcpListener,
    workers: usize,
    stop: CancellationToken,
    configure: impl Fn(&mut ServiceConfig) + Send + Clone + 'static,
) -> io::Result<()> {
    let request_timeout = app.config.request_timeout;
    HttpServer::new(move || {
        actix_web::App::new()
            .app_data(app.clone())
            .wrap(from_fn(observe::request))
            .wrap(NormalizePath::trim())
            .configure(&configure)
    })
    .workers(workers)
    .tcp_nodelay(true)
    .client_request_timeout(request_timeout.min(Duration::from_secs(10)))
    .keep_alive(request_timeout)
    .shutdown_timeout(15)
    .shutdown_signal(stop.cancelled_owned())
    .listen(listener)?
    .run()
    .await
}
