//! The dashboard: in Chromium for what a visitor sees, and over plain HTTP for what a visitor must not get.

mod access;
mod browser;
mod content;
mod snippets;

use crate::support::*;

/// A signed-in visitor with no browser.
pub struct Visitor {
    api: Api,
    cookie: String,
}

impl Visitor {
    pub async fn with_key(api: &Api, key: &str) -> Self {
        let request = api.without_key().request("POST", "/dashboard/sign-in").body(form(&[("key", key)]));
        Self::from_sign_in(api, Reply::to(request).await)
    }

    pub async fn as_role(api: &Api, role: &str, merchant: Option<&str>) -> Self {
        let key = api.post("keys", json!({"role": role, "merchantId": merchant})).await.expect(201);
        Self::with_key(api, key.text("key")).await
    }

    pub fn from_sign_in(api: &Api, reply: Reply) -> Self {
        reply.expect(303);
        let cookie = reply.header("set-cookie").unwrap().split(';').next().unwrap().to_owned();
        Self { api: api.without_key(), cookie }
    }

    fn request(&self, method: &str, page: &str) -> reqwest::RequestBuilder {
        self.api.request(method, &format!("/dashboard{page}")).header("cookie", &self.cookie)
    }

    pub async fn get(&self, page: &str) -> Reply {
        Reply::to(self.request("GET", page)).await
    }

    pub async fn read(&self, page: &str) -> String {
        let reply = self.get(page).await;
        reply.expect(200);
        reply.text
    }

    pub async fn is_signed_in(&self) -> bool {
        self.get("").await.status == 200
    }

    pub async fn csrf_token(&self) -> String {
        let page = self.read("").await;
        page.split_once(r#"name="csrf" value=""#).unwrap().1.split('"').next().unwrap().to_owned()
    }

    pub async fn post(&self, page: &str, fields: &[(&str, &str)]) -> Reply {
        let token = self.csrf_token().await;
        Reply::to(self.request("POST", page).body(form(&[fields, &[("csrf", &token)]].concat()))).await
    }
}

fn form(fields: &[(&str, &str)]) -> String {
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}
