//! The archive's files, in object storage or a folder: compressed JSON Lines, by kind and by day.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};
use url::Url;
use uuid::Uuid;

use crate::base::time::Time;
use crate::store::sql::{Result, StoreError};

const EXTENSION: &str = ".jsonl.zst";

#[derive(Clone)]
pub struct Archive {
    store: Arc<dyn ObjectStore>,
    root: Path,
}

fn failure(error: impl std::fmt::Display) -> StoreError {
    StoreError::Setup(format!("the archive (--archive-url): {:.500}", error.to_string().replace(char::is_control, " ")))
}

/// As a folder is named. Such names sort as their days do.
pub(super) fn day_of(time: Time) -> String {
    format!("day={:.10}", time.to_string())
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> std::io::Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(failure)?.map_err(failure)
}

impl Archive {
    /// Opens no connection. Credentials come from the variables that each cloud's own tools read.
    pub fn new(url: &str) -> Result<Archive> {
        let url = Url::parse(url.trim()).map_err(failure)?;
        let retry = RetryConfig { max_retries: 2, retry_timeout: Duration::from_secs(60), ..RetryConfig::default() };
        let store: Arc<dyn ObjectStore> = match url.scheme() {
            "s3" => {
                Arc::new(AmazonS3Builder::from_env().with_url(url.as_str()).with_retry(retry).build().map_err(failure)?)
            }
            "gs" => Arc::new(
                GoogleCloudStorageBuilder::from_env()
                    .with_url(url.as_str())
                    .with_retry(retry)
                    .build()
                    .map_err(failure)?,
            ),
            "az" => Arc::new(
                MicrosoftAzureBuilder::from_env().with_url(url.as_str()).with_retry(retry).build().map_err(failure)?,
            ),
            "file" => {
                // It is not made here, or a disk that is not mounted would go unnoticed.
                let folder = url.to_file_path().ok().filter(|folder| folder.is_dir());
                let folder = folder
                    .ok_or_else(|| failure("file:// must be followed by the whole path of a folder that exists"))?;
                let store = LocalFileSystem::new_with_prefix(folder).map_err(failure)?.with_fsync(true);
                return Ok(Archive { store: Arc::new(store), root: Path::default() });
            }
            _ => return Err(failure("it must start with s3://, gs://, az:// or file://")),
        };
        Ok(Archive { store, root: Path::from_url_path(url.path()).map_err(failure)? })
    }

    fn path(&self, parts: &[&str]) -> Path {
        self.root.parts().chain(parts.iter().map(|part| (*part).into())).collect()
    }

    /// Stores the lines, and reads them back.
    pub(super) async fn write(&self, kind: &str, day: Time, name: Uuid, lines: String) -> Result<()> {
        let path = self.path(&[kind, &day_of(day), &format!("{name}{EXTENSION}")]);
        let (lines, packed) =
            off_thread(move || zstd::encode_all(lines.as_bytes(), 3).map(|packed| (lines, packed))).await?;
        self.store.put(&path, packed.into()).await.map_err(failure)?;
        if self.read(&path).await? == lines {
            Ok(())
        } else {
            Err(failure(format!("{path} does not read back as it was written")))
        }
    }

    pub(super) async fn read(&self, path: &Path) -> Result<String> {
        let packed = self.store.get(path).await.map_err(failure)?.bytes().await.map_err(failure)?;
        let unpacked =
            off_thread(move || String::from_utf8(zstd::decode_all(&packed[..])?).map_err(std::io::Error::other));
        unpacked.await.map_err(|error| StoreError::Setup(format!("{error}, in {path}")))
    }

    /// Oldest first.
    pub(super) async fn days(&self, kind: &str) -> Result<Vec<String>> {
        let listed = self.store.list_with_delimiter(Some(&self.path(&[kind]))).await.map_err(failure)?;
        let mut days = Vec::from_iter(listed.common_prefixes.iter().filter_map(Path::filename).map(str::to_owned));
        days.sort();
        Ok(days)
    }

    /// In the order in which they were begun.
    pub(super) async fn files(&self, kind: &str, day: &str) -> Result<Vec<Path>> {
        let listed = self.store.list_with_delimiter(Some(&self.path(&[kind, day]))).await.map_err(failure)?;
        let files = listed.objects.into_iter().map(|object| object.location);
        let mut files = Vec::from_iter(files.filter(|path| path.as_ref().ends_with(EXTENSION)));
        files.sort();
        Ok(files)
    }

    /// Whether the store answers, and lets its files be listed.
    pub async fn probe(&self) -> Result<()> {
        self.days("events").await.map(drop)
    }
}
