//! An SQS queue. A FIFO queue gives a group to one reader at a time, so any number of nodes keep its order.

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::future::join_all;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, AwsAuthorizer, AwsCredentialProvider};
use payhook_shared::store::SourceMessage;
use serde_json::{Value, json};
use url::Url;

use crate::address::Address;
use crate::source::{self, Network, Source, WAIT};

/// The most that one request takes.
const A_REQUEST: usize = 10;
/// While the queue has a backlog.
const REQUESTS_AT_ONCE: usize = 8;

#[derive(Clone)]
pub struct Sqs {
    queue: Url,
    region: String,
    credentials: AwsCredentialProvider,
    http: reqwest::Client,
    /// Of the last fetch.
    receipts: Vec<Value>,
}

impl Sqs {
    pub fn new(address: &Address, network: &Network) -> Result<Sqs> {
        address.allow_only(&[])?;
        ensure!(address.credentials().is_none(), "its credentials come from AWS's own variables, and not from the URL");
        let queue = Url::parse(address.url().trim_start_matches("sqs+"))?;
        // S3's client has the usual chain of credentials: variables, web identity, the container's and the machine's role.
        let chain = AmazonS3Builder::from_env().with_bucket_name("none");
        let in_host = queue.host_str().and_then(|host| host.strip_prefix("sqs.")?.split('.').next()).map(str::to_owned);
        let region = in_host
            .or(chain.get_config_value(&AmazonS3ConfigKey::Region))
            .context("its host names no region; set AWS_REGION")?;
        let credentials = chain.with_region(&region).build()?.credentials().clone();
        Ok(Sqs { queue, region, credentials, http: network.http.clone(), receipts: Vec::new() })
    }

    pub async fn connect(&self) -> Result<Sqs> {
        Ok(self.clone())
    }

    async fn call(&self, action: &str, mut fields: Value) -> Result<Value> {
        fields["QueueUrl"] = self.queue.as_str().into();
        let (body, endpoint) = (fields.to_string(), self.queue.join("/")?);
        let request = http::Request::post(endpoint.as_str()).header("content-type", "application/x-amz-json-1.0");
        let mut request = request.header("x-amz-target", format!("AmazonSQS.{action}")).body(body.clone().into())?;
        let credential = self.credentials.get_credential().await.context("no AWS credentials can be had")?;
        AwsAuthorizer::new(&credential, "sqs", &self.region).try_authorize(&mut request, None)?;

        let response = self.http.post(endpoint).headers(request.into_parts().0.headers).body(body).send().await?;
        let (status, answer) = (response.status(), serde_json::from_slice::<Value>(&response.bytes().await?));
        let said = |name| answer.as_ref().ok().and_then(|answer| answer[name].as_str()).unwrap_or_default();
        // Its `message` can quote the signed request, with the session's token.
        ensure!(status.is_success(), "it answered {action} with {status} {}", said("__type"));
        answer.context("it did not answer as SQS does")
    }
}

fn read(message: &Value) -> Result<SourceMessage> {
    let text = |name| message[name].as_str().ok_or_else(|| anyhow!("a message has no {name}"));
    let attributes = message["MessageAttributes"].as_object().into_iter().flatten();
    let headers =
        attributes.filter_map(|(name, value)| Some((name.clone(), value["StringValue"].as_str()?.to_owned())));
    Ok(source::message(text("MessageId")?, text("Body")?.into(), &Vec::from_iter(headers)))
}

impl Source for Sqs {
    async fn fetch(&mut self) -> Result<Vec<SourceMessage>> {
        let (requests, wait) =
            if self.receipts.len() >= A_REQUEST { (REQUESTS_AT_ONCE, 0) } else { (1, 2 * WAIT.as_secs()) };
        let wanted =
            json!({"MaxNumberOfMessages": A_REQUEST, "WaitTimeSeconds": wait, "MessageAttributeNames": ["All"]});
        let answers = join_all((0..requests).map(|_| self.call("ReceiveMessage", wanted.clone()))).await;
        let answers = answers.into_iter().collect::<Result<Vec<_>>>()?;
        let messages = answers.iter().filter_map(|answer| answer["Messages"].as_array()).flatten();
        self.receipts = messages.clone().map(|message| message["ReceiptHandle"].clone()).collect();
        messages.map(read).collect()
    }

    async fn settle(&mut self) -> Result<()> {
        let deletions = self.receipts.chunks(A_REQUEST).map(|receipts| {
            let entries = receipts
                .iter()
                .enumerate()
                .map(|(id, receipt)| json!({"Id": id.to_string(), "ReceiptHandle": receipt}));
            self.call("DeleteMessageBatch", json!({"Entries": Value::from_iter(entries)}))
        });
        for answer in join_all(deletions).await {
            let failed = &answer?["Failed"][0];
            ensure!(failed.is_null(), "a message could not be deleted: {}", failed["Code"]);
        }
        Ok(())
    }

    async fn lag(&mut self) -> Result<i64> {
        let answer =
            self.call("GetQueueAttributes", json!({"AttributeNames": ["ApproximateNumberOfMessages"]})).await?;
        answer["Attributes"]["ApproximateNumberOfMessages"]
            .as_str()
            .and_then(|count| count.parse().ok())
            .context("it gave no count")
    }
}
