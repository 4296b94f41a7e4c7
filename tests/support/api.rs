//! A JSON client for the API. A path is relative to `/api/v1/` unless it starts with a slash.

use std::sync::{Arc, RwLock};

use chrono::{DateTime, Utc};
use reqwest::header::HeaderMap;
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

use super::{PATIENCE, eventually};

/// The merchant of webhooks and events that name none.
pub const MERCHANT: &str = "acme";

#[derive(Clone)]
pub struct Api {
    client: Client,
    origin: Arc<RwLock<String>>,
    key: Option<String>,
}

impl Api {
    pub fn new(origin: &str, key: &str) -> Self {
        super::tls::crypto().install_default().ok();
        let client = Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
        let client = client.timeout(PATIENCE).pool_idle_timeout(std::time::Duration::from_secs(1)).build().unwrap();
        Self { client, origin: Arc::new(RwLock::new(origin.to_owned())), key: Some(key.to_owned()) }
    }

    pub(super) fn move_to(&self, origin: &str) {
        origin.clone_into(&mut self.origin.write().unwrap());
    }

    pub fn with_key(&self, key: &str) -> Self {
        Self { key: Some(key.to_owned()), ..self.clone() }
    }

    pub fn without_key(&self) -> Self {
        Self { key: None, ..self.clone() }
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.origin.read().unwrap().trim_start_matches("http://").to_owned()
    }

    pub fn url(&self, path: &str) -> String {
        let prefix = if path.starts_with('/') { "" } else { "/api/v1/" };
        format!("http://{}{prefix}{path}", self.address())
    }

    /// For what the methods below cannot say; send it with [`Reply::to`].
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let request = self.client.request(method.parse().unwrap(), self.url(path));
        self.key.iter().fold(request, RequestBuilder::bearer_auth)
    }

    /// `body` is a `Value`, or JSON text to be sent as it is.
    pub fn json_request(&self, method: &str, path: &str, body: impl ToString) -> RequestBuilder {
        self.request(method, path).header("content-type", "application/json").body(body.to_string())
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::to(self.request("GET", path)).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        Reply::to(self.request("DELETE", path)).await
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> Reply {
        Reply::to(self.json_request("POST", path, body)).await
    }

    pub async fn post_empty(&self, path: &str) -> Reply {
        Reply::to(self.request("POST", path)).await
    }

    pub async fn patch(&self, path: &str, body: impl ToString) -> Reply {
        Reply::to(self.json_request("PATCH", path, body)).await
    }

    pub async fn put(&self, path: &str, body: impl ToString) -> Reply {
        Reply::to(self.json_request("PUT", path, body)).await
    }

    /// Every item of a list, through all its pages.
    pub async fn list(&self, path: &str) -> Vec<Value> {
        let first = match (path.contains("limit="), path.contains('?')) {
            (true, _) => path.to_owned(),
            (false, true) => format!("{path}&limit=200"),
            (false, false) => format!("{path}?limit=200"),
        };
        let (mut items, mut next) = (Vec::new(), first.clone());
        loop {
            let page = self.get(&next).await.expect(200);
            items.extend_from_slice(page.items("data"));
            let Some(cursor) = page["nextCursor"].as_str() else { return items };
            next = format!("{first}&cursor={cursor}");
        }
    }

    /// A client with a new key.
    pub async fn as_role(&self, role: &str, merchant: Option<&str>) -> Self {
        let key = self.post("keys", json!({"role": role, "merchantId": merchant})).await.expect(201);
        self.with_key(key.text("key"))
    }

    /// A client with a new key of one mode.
    pub async fn in_mode(&self, mode: &str, role: &str, merchant: Option<&str>) -> Self {
        let key = self.post("keys", json!({"role": role, "merchantId": merchant, "mode": mode})).await.expect(201);
        self.with_key(key.text("key"))
    }

    pub fn key(&self) -> &str {
        self.key.as_deref().unwrap()
    }

    /// Registers a webhook for all of [`MERCHANT`]'s events, unless `fields` says otherwise.
    pub async fn create_webhook(&self, fields: Value) -> Value {
        self.try_create_webhook(fields).await.expect(201)
    }

    pub async fn try_create_webhook(&self, fields: Value) -> Reply {
        let usual = json!({"merchantId": MERCHANT, "url": "http://127.0.0.1:1/hook", "events": ["*"]});
        self.post("webhooks", merged(usual, fields)).await
    }

    pub async fn change_webhook(&self, webhook: &Value, fields: Value) -> Value {
        self.patch(&format!("webhooks/{}", webhook.id()), fields).await.expect(200)
    }

    /// Publishes [`Api::event`].
    pub async fn publish(&self, fields: Value) -> Value {
        self.post("events", Self::event(fields)).await.expect(202)
    }

    /// Publishes each as [`Api::event`], in order, in as few batches as the limit allows.
    pub async fn publish_all(&self, events: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let events: Vec<_> = events.into_iter().map(Self::event).collect();
        let mut accepted = Vec::new();
        for batch in events.chunks(1000) {
            let reply = self.post("events/batch", json!({"events": batch})).await;
            // A batch of nothing but repeats gets a 200.
            let answer = if reply.status == 200 { reply.json() } else { reply.expect(202) };
            accepted.extend_from_slice(answer.items("data"));
        }
        accepted
    }

    /// A `payment.succeeded` event of [`MERCHANT`], unless `fields` says otherwise.
    pub fn event(fields: Value) -> Value {
        merged(json!({"merchantId": MERCHANT, "type": "payment.succeeded", "data": {"amount": 100}}), fields)
    }

    pub async fn delivery(&self, id: &str) -> Value {
        self.get(&format!("deliveries/{id}")).await.expect(200)
    }

    /// Newest first.
    pub async fn attempts(&self, delivery_id: &str) -> Vec<Value> {
        self.list(&format!("deliveries/{delivery_id}/attempts")).await
    }

    /// Waits until a GET of `path` has all of `fields`.
    pub async fn wait_for(&self, path: &str, fields: Value) -> Value {
        eventually(&format!("{path} to have {fields}"), async || {
            let seen = self.get(path).await.expect(200);
            if seen.has(&fields) { Ok(seen) } else { Err(seen) }
        })
        .await
    }

    pub async fn wait_for_delivery(&self, id: &str, status: &str, attempts: u32) -> Value {
        self.wait_for(&format!("deliveries/{id}"), json!({"status": status, "attempts": attempts})).await
    }

    /// Waits until the list at `path` has exactly `count` items.
    pub async fn wait_for_list(&self, path: &str, count: usize) -> Vec<Value> {
        eventually(&format!("{count} of {path}"), async || {
            let items = self.list(path).await;
            if items.len() == count { Ok(items) } else { Err(items.len()) }
        })
        .await
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Self {
        Self::try_to(request).await.unwrap()
    }

    pub async fn try_to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Self { status, headers, text: response.text().await? })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// Null when the body is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_default()
    }

    /// Checks the status and gives the body.
    #[track_caller]
    pub fn expect(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json()
    }

    /// Checks that it is a problem document of this status whose detail includes `cause`.
    #[track_caller]
    pub fn expect_problem(&self, status: u16, cause: &str) -> Value {
        let problem = self.expect(status);
        assert_eq!(self.header("content-type"), Some("application/problem+json"), "{}", self.text);
        assert!(problem["status"] == status && problem["code"].is_string(), "{problem}");
        assert!(problem.text("detail").contains(cause), "no {cause:?} in {problem}");
        problem
    }
}

/// `base` with the top-level fields of `changes` laid over it.
pub fn merged(mut base: Value, changes: Value) -> Value {
    let Value::Object(changes) = changes else { panic!("not an object: {changes}") };
    base.as_object_mut().unwrap().extend(changes);
    base
}

pub fn ids(items: &[Value]) -> Vec<String> {
    items.iter().map(|item| item.id().to_owned()).collect()
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    items.sort();
    items
}

/// Reading a JSON object's fields, with a failure that shows the whole object.
pub trait Fields {
    fn text(&self, name: &str) -> &str;
    fn items(&self, name: &str) -> &[Value];
    /// Whether it has each top-level field of `fields`, with an equal value.
    fn has(&self, fields: &Value) -> bool;
    fn assert_has(&self, fields: Value);

    #[track_caller]
    fn id(&self) -> &str {
        self.text("id")
    }

    #[track_caller]
    fn time(&self, name: &str) -> DateTime<Utc> {
        self.text(name).parse().unwrap()
    }

    /// The id of an accepted event's only delivery.
    #[track_caller]
    fn delivery_id(&self) -> &str {
        let [delivery] = self.items("deliveries") else { panic!("not one delivery: {:?}", self.items("deliveries")) };
        delivery.id()
    }
}

impl Fields for Value {
    #[track_caller]
    fn text(&self, name: &str) -> &str {
        let Some(text) = self[name].as_str() else { panic!("no text {name:?} in {self}") };
        text
    }

    #[track_caller]
    fn items(&self, name: &str) -> &[Value] {
        let Some(items) = self[name].as_array() else { panic!("no list {name:?} in {self}") };
        items
    }

    fn has(&self, fields: &Value) -> bool {
        fields.as_object().unwrap().iter().all(|(name, value)| self[name] == *value)
    }

    #[track_caller]
    fn assert_has(&self, fields: Value) {
        assert!(self.has(&fields), "expected {fields}\n      in {self}");
    }
}
