//! The demo calls its own server as any publisher would.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use reqwest::Method;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;

pub struct Client {
    pub origin: String,
    pub admin_key: SecretString,
    http: reqwest::Client,
}

impl Client {
    pub fn new(address: SocketAddr, admin_key: SecretString) -> Result<Self> {
        // reqwest needs one even for plain HTTP. An error means that one is there already.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).pool_max_idle_per_host(0).build()?;
        Ok(Self { origin: format!("http://{address}"), admin_key, http })
    }

    pub async fn post(&self, route: &str, body: Value) -> Result<Value> {
        self.send(Method::POST, route, body.to_string()).await
    }

    pub async fn get(&self, route: &str) -> Result<Value> {
        self.send(Method::GET, route, String::new()).await
    }

    async fn send(&self, method: Method, route: &str, body: String) -> Result<Value> {
        let request = self.http.request(method, format!("{}/api/v1/{route}", self.origin));
        let response = request.bearer_auth(self.admin_key.expose_secret()).body(body).send().await?;
        let (status, answer) = (response.status(), response.text().await?);
        ensure!(status.is_success(), "the demo's request to /api/v1/{route} was answered {status}: {answer}");
        Ok(serde_json::from_str(&answer)?)
    }
}
