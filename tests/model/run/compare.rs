//! Compares what the program has answered, sent and logged with the model.

use super::*;

impl Run {
    fn checked(&self, mut fields: Value) -> Value {
        fields.as_object_mut().unwrap().retain(|name, _| !self.setup.unchecked.contains(name));
        fields
    }

    pub(super) async fn compare_answer(&self, reply: Reply, (status, fields): Expected) -> Result<(), String> {
        let mut answer = reply.json();
        if reply.status == 202 && answer["action"].is_string() {
            answer = self.api.wait_for(&format!("jobs/{}", answer.id()), json!({"status": "finished"})).await;
        }
        let is_right = reply.status == status && answer.has(&self.checked(fields.clone()));
        if is_right {
            Ok(())
        } else {
            Err(format!("the answer should be {status} {fields}, but is {} {answer}", reply.status))
        }
    }

    /// Waits until all that is owed has arrived, and the API says what the model does.
    pub(super) async fn settle(&mut self) -> Result<(), String> {
        let mut last_news = Instant::now();
        loop {
            self.model.skip();
            if self.pull().await? {
                last_news = Instant::now();
                continue;
            }
            while self.requests_seen < self.receiver.count() {
                self.receive(&self.receiver.request(self.requests_seen))?;
                (self.requests_seen, last_news) = (self.requests_seen + 1, Instant::now());
            }
            let difference = match self.model.owed() {
                Some((number, event)) => format!("{} should be sent to webhook {number}", self.event_ids[event]),
                None => match self.compare_log().await {
                    Ok(()) if self.requests_seen == self.receiver.count() => return Ok(()),
                    Ok(()) => continue,
                    Err(difference) => difference,
                },
            };
            if last_news.elapsed() > self.setup.patience && self.requests_seen == self.receiver.count() {
                return Err(difference);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// False if no pull webhook had anything.
    async fn pull(&mut self) -> Result<bool, String> {
        for number in 0..self.webhook_ids.len() {
            let (webhook, id) = (&self.model.webhooks[number], self.webhook_ids[number].clone());
            if !webhook.is_pulled || webhook.is_deleted {
                continue;
            }
            let (answers, mut results) = (webhook.answers, Vec::new());
            for (receipt, request) in fetch(&self.api, &id, 0).await.ok_or("a poll should be answered")? {
                results.push((receipt, answers[usize::from(request.header("webhook-livemode").is_none())]));
                self.receive(&Received { uri: format!("/?{number}").parse().unwrap(), ..request })?;
            }
            if !results.is_empty() {
                return acknowledge(&self.api, &id, &results)
                    .await
                    .then_some(true)
                    .ok_or("an answer should be taken".to_owned());
            }
        }
        Ok(false)
    }

    fn receive(&mut self, request: &Received) -> Result<(), String> {
        let (number, id) = (webhook_of(request), request.event_id());
        let wrong = |reason: &str| format!("{id} was sent to webhook {number}, but {reason}");
        let event = self.event_ids.iter().position(|known| known == id).ok_or_else(|| wrong("nobody published it"))?;
        self.model.receive(number, event, self.has_crashed).map_err(wrong)?;
        self.model.skip();
        let Event { live, is_test, under_parent, .. } = self.model.events[event];
        let data =
            if self.model.webhooks[number].version.is_some() { json!({"shaped": event}) } else { json!({"n": event}) };
        if !is_test && request.json()["data"] != data
            || request.header("webhook-on-behalf-of") != under_parent.map(|_| CHILD)
        {
            return Err(wrong("in the wrong shape, or on behalf of the wrong merchant"));
        }
        if request.header("webhook-livemode").is_none() != live {
            return Err(wrong("it is marked as of the other mode"));
        }
        let (found, expected) = (self.signers_of(request, number), self.model.signers(number));
        let is_own_mode = |(_, for_live): &(usize, Option<bool>)| for_live.is_none_or(|for_live| for_live == live);
        let is_right = found.iter().all(is_own_mode) && found.iter().map(|(version, _)| version).eq(&expected);
        if is_right || self.setup.unchecked.iter().any(|name| name == "signature") {
            return Ok(());
        }
        Err(wrong(&format!("with livemode {live} it should be signed by {expected:?}, and not by {found:?}")))
    }

    /// The versions that verify the request. That of a signing key comes with whether it is the live one, or the twin.
    fn signers_of(&self, request: &Received, number: usize) -> Vec<(usize, Option<bool>)> {
        let verifies = |provider: &str, secret: Option<&SigningKey>, public_key: Option<&str>| {
            let request =
                Request { url: None, headers: &request.headers, body: request.text(), secret, values: &[], public_key };
            matches!(
                self.providers.get(provider).unwrap().verify_received(request),
                Ok(Verification::Signed { holds: true, .. })
            )
        };
        if !self.model.webhooks[number].uses_signing_key {
            let secrets = self.secrets[number].iter().enumerate();
            let key_of = |secret| self.providers.get("standard").unwrap().signing_key(secret).unwrap();
            return secrets
                .filter(|(_, secret)| verifies("standard", Some(&key_of(secret)), None))
                .map(|(version, _)| (version, None))
                .collect();
        }
        let halves = self.signing_keys.iter().enumerate().flat_map(|(version, key)| {
            [("publicKey", true), ("testPublicKey", false)].map(|(field, live)| (version, live, key[field].as_str()))
        });
        let valid = halves.filter(|(.., key)| key.is_some() && verifies(SIGNED_BY_KEY, None, *key));
        valid.map(|(version, live, _)| (version, Some(live))).collect()
    }

    async fn compare_log(&mut self) -> Result<(), String> {
        let (deliveries, webhooks) =
            (format!("deliveries?merchantId={MERCHANT}"), format!("webhooks?merchantId={MERCHANT}"));
        let (deliveries, webhooks) = tokio::join!(self.api.list(&deliveries), self.api.list(&webhooks));
        for delivery in &deliveries {
            let names = (delivery.text("webhookId").to_owned(), delivery.text("eventId").to_owned());
            self.delivery_ids.insert(names, delivery.id().to_owned());
        }
        for (number, (expected, id)) in self.model.webhooks.iter().zip(&self.webhook_ids).enumerate() {
            let found = match webhooks.iter().find(|webhook| webhook.id() == id) {
                None if expected.is_deleted => continue,
                Some(found) if !expected.is_deleted && found["status"] == json!(expected.status) => found,
                found => {
                    return Err(format!(
                        "webhook {number} should be {:?}, but is {}",
                        expected.status,
                        json!(found.map(|found| &found["status"]))
                    ));
                }
            };
            if !found["failingSince"].is_null() && !expected.may_be_failing {
                return Err(format!("webhook {number} is failing, though nothing that speaks for it has failed"));
            }
            let own = deliveries.iter().filter(|delivery| delivery["webhookId"] == **id);
            let mut found = BTreeMap::from_iter(own.map(|found| {
                let shown = json!({"status": found["status"], "attempts": found["attempts"], "arrivedAt": found["arrivedAt"].is_string()});
                (found.text("eventId"), self.checked(shown))
            }));
            for (event, delivery) in &expected.deliveries {
                let (id, expected) = (&self.event_ids[*event], self.checked(delivery.shown()));
                let found = json!(found.remove(id.as_str()));
                if found != expected {
                    return Err(format!(
                        "the delivery of {id} to webhook {number} should be {expected}, but is {found}"
                    ));
                }
            }
            if let Some((id, _)) = found.pop_first() {
                return Err(format!("webhook {number} should have no delivery of {id}"));
            }
        }
        Ok(())
    }
}
