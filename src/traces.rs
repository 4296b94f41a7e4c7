//! Exporting traces over OTLP/HTTP, as OpenTelemetry's standard variables say.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use opentelemetry::KeyValue;
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;

/// Spans wait in a bounded queue for a thread of their own, and are dropped if the collector is slow.
pub struct Exporter(SdkTracerProvider);

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// The one for traces, or else the one for all signals.
fn otlp(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// Whether traces are asked for, and can be given as they are asked for.
pub fn check(propagates: bool) -> Result<bool> {
    let is_off = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"))
        || variable("OTEL_TRACES_EXPORTER").is_some_and(|names| names.split(',').all(|name| name.trim() != "otlp"));
    let Some(endpoint) = otlp("ENDPOINT").filter(|_| !is_off) else {
        ensure!(!propagates, "--propagate-traces needs traces to be on; set OTEL_EXPORTER_OTLP_ENDPOINT");
        return Ok(false);
    };
    ensure!(
        url::Url::parse(&endpoint).is_ok_and(|url| matches!(url.scheme(), "http" | "https")),
        "OTEL_EXPORTER_OTLP_ENDPOINT must be a URL such as http://collector:4318"
    );
    ensure!(
        otlp("PROTOCOL").is_none_or(|name| name == "http/protobuf" || name == "http/json"),
        "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or http/json; a collector usually takes those on port 4318"
    );
    Ok(true)
}

impl Exporter {
    /// `None` if traces are off.
    pub fn start(propagates: bool) -> Result<Option<Exporter>> {
        if !check(propagates)? {
            return Ok(None);
        }
        let exporter = SpanExporter::builder().with_http().build().context("cannot export traces (OTEL_…)")?;
        let mut resource =
            Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
        let is_named = variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|pairs| pairs.contains("service.name="));
        if !is_named && variable("OTEL_SERVICE_NAME").is_none() {
            resource = resource.with_service_name("payhook");
        }
        let provider =
            SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource.build()).build();
        opentelemetry::global::set_tracer_provider(provider.clone());
        payhook_shared::traces::turn_on(propagates);
        Ok(Some(Exporter(provider)))
    }

    /// Sends what is left, if the collector takes it soon.
    pub async fn stop(self) {
        let _ = tokio::task::spawn_blocking(move || self.0.shutdown_with_timeout(Duration::from_secs(3))).await;
    }
}
