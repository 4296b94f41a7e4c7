//! The spans of a publish, a wait and an attempt. They hold ids, and never data, a secret or a URL's path or query.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use opentelemetry::global::{self, BoxedSpan, BoxedTracer};
use opentelemetry::trace::{
    Span, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId, TraceState, Tracer,
};
use opentelemetry::{Context, KeyValue};
use url::Url;

use crate::base::id;
use crate::base::time::Time;
use crate::base::trace::TraceParent;
use crate::domain::events::event::NewEvent;
use crate::domain::history::delivery::Attempt;
use crate::domain::publish::accepted::Accepted;
use crate::domain::queue::sending::DueDelivery;

struct Tracing {
    tracer: BoxedTracer,
    propagates: bool,
}

static TRACING: OnceLock<Tracing> = OnceLock::new();

/// Starts making spans, for OpenTelemetry's global provider. With `propagates`, receivers get a `traceparent`.
pub fn turn_on(propagates: bool) {
    TRACING.get_or_init(|| Tracing { tracer: global::tracer("payhook"), propagates });
}

pub fn are_on() -> bool {
    TRACING.get().is_some()
}

fn context_of(parent: Option<TraceParent>) -> Context {
    parent.map_or_else(Context::new, |TraceParent { trace, span, is_sampled }| {
        let (trace, span) = (TraceId::from_bytes(trace), SpanId::from_bytes(span));
        let flags = TraceFlags::default().with_sampled(is_sampled);
        Context::new().with_remote_span_context(SpanContext::new(trace, span, flags, true, TraceState::NONE))
    })
}

fn as_parent(span: &BoxedSpan) -> TraceParent {
    let own = span.span_context();
    TraceParent { trace: own.trace_id().to_bytes(), span: own.span_id().to_bytes(), is_sampled: own.is_sampled() }
}

fn system_time(time: Time) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(time.0.try_into().unwrap_or_default())
}

/// One span for each event.
pub(crate) struct PublishSpans(Vec<BoxedSpan>);

impl PublishSpans {
    /// Each event's `trace` becomes its own span's, so that attempts are children of that. With traces off it goes.
    pub fn begin<'a>(events: impl IntoIterator<Item = &'a mut NewEvent>) -> PublishSpans {
        let spans = events.into_iter().filter_map(|NewEvent { content, .. }| {
            let (parent, tracer) = (content.trace.take(), &TRACING.get()?.tracer);
            let about = [
                KeyValue::new("payhook.merchant.id", content.merchant_id.clone()),
                KeyValue::new("payhook.event.type", content.event_type.clone()),
            ];
            let span = tracer.span_builder("publish").with_kind(SpanKind::Producer).with_attributes(about);
            let span = span.start_with_context(tracer, &context_of(parent));
            content.trace = Some(as_parent(&span));
            Some(span)
        });
        PublishSpans(spans.collect())
    }

    /// `answers` has `None` for each event that was not stored.
    pub fn end<'a>(self, answers: impl IntoIterator<Item = Option<&'a Accepted>>) {
        let mut answers = answers.into_iter();
        for mut span in self.0 {
            match answers.next().flatten() {
                Some(event) => span.set_attributes([
                    KeyValue::new("payhook.event.id", event.id.clone()),
                    KeyValue::new("payhook.event.repeated", event.repeated),
                ]),
                None => span.set_status(Status::error("not stored")),
            }
        }
    }
}

pub struct AttemptSpan(BoxedSpan);

impl AttemptSpan {
    /// `None` with traces off, or if they were when the event was published.
    pub fn begin(delivery: &DueDelivery, attempt: &Attempt) -> Option<Box<AttemptSpan>> {
        let (tracer, parent) = (&TRACING.get()?.tracer, context_of(Some(delivery.trace?)));
        let span = tracer.span_builder("attempt").with_kind(SpanKind::Client);
        let span = span.with_start_time(system_time(attempt.attempted_at)).with_attributes(about(delivery));
        Some(AttemptSpan(span.start_with_context(tracer, &parent)).into())
    }

    /// What the receiver is to get, if anything.
    pub fn header(&self) -> Option<TraceParent> {
        TRACING.get()?.propagates.then(|| as_parent(&self.0))
    }

    /// The first attempt also gives the wait before it its span.
    pub fn end(mut self, delivery: &DueDelivery, attempt: &Attempt) {
        let began = system_time(attempt.attempted_at);
        if let Some(Tracing { tracer, .. }) = TRACING.get().filter(|_| attempt.number == 1) {
            let accepted = system_time(id::time_of(delivery.event_uid)).min(began);
            let wait = tracer.span_builder("wait").with_start_time(accepted).with_attributes(about(delivery));
            wait.start_with_context(tracer, &context_of(delivery.trace)).end_with_timestamp(began);
        }
        let (span, url) = (&mut self.0, Url::parse(&attempt.url).ok());
        let known = [
            Some(KeyValue::new("payhook.attempt.number", i64::from(attempt.number))),
            url.as_ref().and_then(Url::host_str).map(|host| KeyValue::new("server.address", host.to_owned())),
            attempt.response_status.map(|status| KeyValue::new("http.response.status_code", i64::from(status))),
            attempt.error_kind.map(|kind| KeyValue::new("error.type", kind.as_str())),
        ];
        span.set_attributes(known.into_iter().flatten());
        span.set_status(attempt.error_kind.map_or(Status::Unset, |kind| Status::error(kind.as_str())));
        span.end_with_timestamp(began + Duration::from_millis(attempt.duration_ms.into()));
    }

    /// Nothing reached the receiver, and no attempt is used.
    pub fn postpone(mut self) {
        self.0.set_status(Status::error("postponed"));
    }
}

fn about(delivery: &DueDelivery) -> [KeyValue; 3] {
    [
        KeyValue::new("payhook.merchant.id", delivery.merchant_id.clone()),
        KeyValue::new("payhook.event.id", delivery.event_id.clone()),
        KeyValue::new("payhook.delivery.id", delivery.id.to_string()),
    ]
}
