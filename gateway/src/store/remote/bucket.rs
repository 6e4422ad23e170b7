//! One storage account: its client, what was asked of it, and whether it has been failing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path as ObjectPath;
use object_store::prefix::PrefixStore;
use object_store::{
    BackoffConfig, ClientOptions, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMode, PutPayload, RetryConfig, UpdateVersion,
};
use parking_lot::Mutex;
use reqwest::Url;
use tarn_proto::text::Escaped;
use tarn_proto::v1::{Remote, RemoteUse};
use tarn_proto::wire::RemoteSpec;
use tarn_proto::{Error, Result, limits};

/// After so many failures in a row it is avoided, until it has not failed for a while.
const TRIP_AFTER: u32 = 3;
const TRIPPED_FOR: Duration = Duration::from_secs(30);
const LONGEST_WHOLE: usize = 256 << 20;

/// Refuses a URL that has more than a place in it, such as a password.
fn plain_url(text: &str) -> Result<Url> {
    let is_plain = |url: &Url| {
        url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none()
    };
    Url::parse(text)
        .ok()
        .filter(is_plain)
        .ok_or_else(|| Error::invalid("that is not a URL without credentials or a query"))
}

/// The folder that a `file://` URL names.
pub fn folder_of(remote: &Remote) -> Option<std::path::PathBuf> {
    plain_url(&remote.url)
        .ok()
        .filter(|url| url.scheme() == "file")?
        .to_file_path()
        .ok()
}

fn fits_header(text: &str) -> bool {
    text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
}

/// Without keys, the clouds' clients would ask the instance-metadata address, whatever the endpoint.
fn check_credentials(
    remote: &Remote,
    scheme: &str,
    credentials: &BTreeMap<String, String>,
) -> Result<()> {
    let choices: &[&str] = match scheme {
        "s3" => &[
            "access_key_id secret_access_key",
            "access_key_id secret_access_key session_token",
        ],
        "az" => &["account_key", "sas_token"],
        "gs" => &["service_account_key"],
        "file" => &[""],
        _ => {
            return Err(Error::invalid(
                "a storage account's URL starts with s3://, az://, gs:// or file://",
            ));
        }
    };
    // The clients panic on what cannot be in a header.
    if scheme != "gs"
        && !credentials
            .values()
            .chain([&remote.region])
            .all(|text| fits_header(text))
    {
        return Err(Error::invalid(
            "credentials and regions are ASCII, without control characters",
        ));
    }
    let given = Vec::from_iter(
        credentials
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, _)| name.as_str()),
    );
    let is_complete =
        choices.contains(&given.join(" ").as_str()) && given.len() == credentials.len();
    match is_complete || remote.instance_identity && credentials.is_empty() {
        true => Ok(()),
        false if scheme == "file" => Err(Error::invalid("a folder takes no credentials")),
        false => Err(Error::invalid(format!(
            "it needs the credentials {}, or else to be told to use the instance's identity",
            choices[0].replace(' ', " and ")
        ))),
    }
}

fn connect(
    remote: &Remote,
    credentials: &BTreeMap<String, String>,
    timeout: Duration,
) -> Result<Box<dyn ObjectStore>> {
    let url = plain_url(&remote.url)?;
    check_credentials(remote, url.scheme(), credentials)?;
    let endpoint = Some(&remote.endpoint).filter(|endpoint| !endpoint.is_empty());
    let is_http = endpoint
        .map(|endpoint| plain_url(endpoint))
        .transpose()?
        .is_some_and(|url| url.scheme() == "http");
    let options = ClientOptions::new()
        .with_allow_http(is_http)
        .with_timeout_disabled()
        .with_read_timeout(timeout);
    // Its own go on for minutes, where another storage account could have the pack by then.
    let backoff = BackoffConfig {
        max_backoff: Duration::from_secs(2),
        ..BackoffConfig::default()
    };
    let retry = RetryConfig {
        backoff,
        max_retries: 4,
        retry_timeout: timeout / 2,
    };
    let host = url.host_str().unwrap_or_default();
    let mut prefix =
        ObjectPath::from_url_path(url.path()).map_err(|error| Error::invalid(error.to_string()))?;
    let credential = |name: &str| credentials.get(name).cloned();

    let store: object_store::Result<Box<dyn ObjectStore>> = match url.scheme() {
        "s3" => {
            let region = if remote.region.is_empty() {
                "us-east-1"
            } else {
                &remote.region
            };
            let mut builder = AmazonS3Builder::new()
                .with_client_options(options)
                .with_retry(retry)
                .with_disable_bulk_delete(true);
            builder = endpoint.into_iter().fold(
                builder.with_bucket_name(host).with_region(region),
                AmazonS3Builder::with_endpoint,
            );
            builder = credential("access_key_id")
                .into_iter()
                .fold(builder, AmazonS3Builder::with_access_key_id);
            builder = credential("secret_access_key")
                .into_iter()
                .fold(builder, AmazonS3Builder::with_secret_access_key);
            credential("session_token")
                .into_iter()
                .fold(builder, AmazonS3Builder::with_token)
                .build()
                .map(|store| Box::new(store) as _)
        }
        "az" => {
            let container = prefix
                .parts()
                .next()
                .ok_or_else(|| Error::invalid("Azure's URL is az://ACCOUNT/CONTAINER"))?
                .as_ref()
                .to_owned();
            prefix = prefix.parts().skip(1).collect();
            let mut builder = MicrosoftAzureBuilder::new()
                .with_client_options(options)
                .with_retry(retry)
                .with_account(host);
            builder = endpoint.cloned().into_iter().fold(
                builder.with_container_name(container),
                MicrosoftAzureBuilder::with_endpoint,
            );
            builder = credential("account_key")
                .into_iter()
                .fold(builder, MicrosoftAzureBuilder::with_access_key);
            builder = credential("sas_token")
                .into_iter()
                .fold(builder, |builder, token| {
                    builder.with_config(AzureConfigKey::SasKey, token)
                });
            builder.build().map(|store| Box::new(store) as _)
        }
        _ if endpoint.is_some() => {
            return Err(Error::invalid("only S3 and Azure take an endpoint"));
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::new()
                .with_client_options(options)
                .with_retry(retry)
                .with_bucket_name(host);
            credential("service_account_key")
                .into_iter()
                .fold(builder, GoogleCloudStorageBuilder::with_service_account_key)
                .build()
                .map(|store| Box::new(store) as _)
        }
        _ => {
            let folder = folder_of(remote)
                .ok_or_else(|| Error::invalid("a folder's URL is file:///FOLDER"))?;
            let store = LocalFileSystem::new_with_prefix(folder)
                .map_err(|error| Error::unavailable(error.to_string()))?;
            return Ok(Box::new(store.with_fsync(true)));
        }
    };
    // Its message may quote the credentials.
    let store = store.map_err(|_| Error::invalid("its URL or its credentials are malformed"))?;
    Ok(Box::new(PrefixStore::new(store, prefix)))
}

pub struct Bucket {
    /// As it was when the client was made.
    pub spec: RemoteSpec,
    store: Box<dyn ObjectStore>,
    timeout: Duration,
    /// How many in a row, and when the last was.
    failures: Mutex<(u32, Instant)>,
    pub unreported: Mutex<RemoteUse>,
}

impl Bucket {
    /// Makes no request yet.
    pub fn new(
        spec: RemoteSpec,
        credentials: &BTreeMap<String, String>,
        timeout: Duration,
    ) -> Result<Self> {
        let store = connect(&spec.remote, credentials, timeout)?;
        Ok(Self {
            spec,
            store,
            timeout,
            failures: Mutex::new((0, Instant::now())),
            unreported: Mutex::default(),
        })
    }

    pub fn id(&self) -> u32 {
        self.spec.remote.id
    }

    /// One that is not in the cluster's map has no id.
    fn name(&self) -> String {
        match self.id() {
            0 => self.spec.remote.url.clone(),
            id => format!("storage account {id}"),
        }
    }

    pub fn is_folder(&self) -> bool {
        folder_of(&self.spec.remote).is_some()
    }

    pub fn is_tripped(&self) -> bool {
        let (count, last) = *self.failures.lock();
        count >= TRIP_AFTER && last.elapsed() < TRIPPED_FOR
    }

    /// Counts a request that comes to `used`, and how it ends. A missing object is `DataLoss`.
    async fn request<T>(
        &self,
        used: RemoteUse,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        *self.unreported.lock() += used;
        let about = self.name();
        let (weight, cause) = match tokio::time::timeout(self.timeout, request).await {
            Ok(Ok(value)) => {
                self.failures.lock().0 = 0;
                return Ok(value);
            }
            Ok(Err(object_store::Error::NotFound { .. })) => {
                return Err(Error::data_loss("the object is missing").about(about));
            }
            Ok(Err(error)) => (1, without_queries(&error.to_string())),
            Err(_) => (TRIP_AFTER, format!("no answer within {:?}", self.timeout)),
        };
        let mut failures = self.failures.lock();
        *failures = (failures.0.saturating_add(weight), Instant::now());
        self.unreported.lock().failures += 1;
        Err(Error::unavailable(cause).about(about))
    }

    /// For a failure that the storage account has not reported itself.
    pub fn trip(&self, cause: &str) -> Error {
        *self.failures.lock() = (TRIP_AFTER, Instant::now());
        self.unreported.lock().failures += 1;
        Error::unavailable(format!("{}: {cause}", self.name()))
    }

    fn write(bytes: usize) -> RemoteUse {
        RemoteUse {
            writes: 1,
            written_bytes: bytes as u64,
            ..RemoteUse::default()
        }
    }

    fn read(bytes: u64) -> RemoteUse {
        RemoteUse {
            reads: 1,
            read_bytes: bytes,
            ..RemoteUse::default()
        }
    }

    pub async fn put(&self, name: &ObjectPath, data: PutPayload) -> Result<()> {
        self.request(
            Self::write(data.content_length()),
            self.store.put(name, data),
        )
        .await
        .map(drop)
    }

    /// Writes `name` only if it is still at the version that was read, or still missing.
    pub async fn replace(
        &self,
        name: &ObjectPath,
        data: Bytes,
        read: Option<UpdateVersion>,
    ) -> Result<()> {
        let overtaken = || {
            Error::unavailable("another gateway has written the object meanwhile")
                .about(self.name())
        };
        let (mut mode, mut lock) = (read.clone().map_or(PutMode::Create, PutMode::Update), None);
        // A folder has no conditional write, but it has locks.
        if let Some(folder) = folder_of(&self.spec.remote) {
            lock.insert(std::fs::File::open(folder)?)
                .try_lock()
                .map_err(|_| overtaken())?;
            if self.get_whole(name).await?.map(|(_, now)| now) != read {
                return Err(overtaken());
            }
            mode = PutMode::Overwrite;
        }
        let (used, put) = (
            Self::write(data.len()),
            self.store.put_opts(name, data.into(), mode.into()),
        );
        let put = async {
            match put.await {
                Err(
                    object_store::Error::Precondition { .. }
                    | object_store::Error::AlreadyExists { .. },
                ) => Ok(false),
                outcome => outcome.map(|_| true),
            }
        };
        if self.request(used, put).await? {
            Ok(())
        } else {
            Err(overtaken())
        }
    }

    /// An object that fits in memory, and its version, by one request.
    pub async fn get_whole(&self, name: &ObjectPath) -> Result<Option<(Bytes, UpdateVersion)>> {
        let found = match self.request(Self::read(0), self.store.get(name)).await {
            Err(error) if !error.is_transient() => return Ok(None),
            found => found?,
        };
        let ObjectMeta {
            size,
            e_tag,
            version,
            ..
        } = found.meta.clone();
        limits::check(size as usize, LONGEST_WHOLE, "bytes in the object")?;
        let bytes = self
            .request(
                RemoteUse {
                    read_bytes: size,
                    ..RemoteUse::default()
                },
                found.bytes(),
            )
            .await?;
        Ok(Some((bytes, UpdateVersion { e_tag, version })))
    }

    pub async fn start_upload(&self, name: &ObjectPath) -> Result<Box<dyn MultipartUpload>> {
        self.request(Self::write(0), self.store.put_multipart(name))
            .await
    }

    pub async fn put_part(
        &self,
        upload: &mut Box<dyn MultipartUpload>,
        data: PutPayload,
    ) -> Result<()> {
        self.request(Self::write(data.content_length()), upload.put_part(data))
            .await
    }

    pub async fn complete(&self, upload: &mut Box<dyn MultipartUpload>) -> Result<()> {
        self.request(Self::write(0), upload.complete())
            .await
            .map(drop)
    }

    /// Exactly these bytes.
    pub async fn get(&self, name: &ObjectPath, range: Range<u64>) -> Result<Bytes> {
        let length = range.end - range.start;
        let bytes = self
            .request(Self::read(length), self.store.get_range(name, range))
            .await?;
        match bytes.len() as u64 == length {
            true => Ok(bytes),
            false => Err(Error::data_loss(format!(
                "{}: the object is cut short",
                self.name()
            ))),
        }
    }

    pub async fn length(&self, name: &ObjectPath) -> Result<u64> {
        Ok(self
            .request(Self::read(0), self.store.head(name))
            .await?
            .size)
    }

    /// The CRC-32 and the length of an object that should have `length` bytes, by one request.
    pub async fn checksum(&self, name: &ObjectPath, length: u64) -> Result<(u32, u64)> {
        let mut body = self
            .request(Self::read(length), self.store.get(name))
            .await?
            .into_stream();
        let (mut crc, mut seen) = (crc32fast::Hasher::new(), 0);
        while seen <= length
            && let Some(bytes) = self.request(RemoteUse::default(), body.try_next()).await?
        {
            crc.update(&bytes);
            seen += bytes.len() as u64;
        }
        Ok((crc.finalize(), seen))
    }

    /// Succeeds if there is none.
    pub async fn delete(&self, name: &ObjectPath) -> Result<()> {
        let deleted = self
            .request(
                RemoteUse {
                    deletes: 1,
                    ..RemoteUse::default()
                },
                self.store.delete(name),
            )
            .await;
        deleted.or_else(|error| {
            if error.is_transient() {
                Err(error)
            } else {
                Ok(())
            }
        })
    }

    /// The names and lengths of all objects below `prefix`, a page at a time.
    pub fn list(&self, prefix: &ObjectPath) -> BoxStream<'_, Result<Vec<(ObjectPath, u64)>>> {
        let objects = self
            .store
            .list(Some(prefix))
            .map_ok(|object| (object.location, object.size))
            .boxed();
        let pages = futures::stream::try_unfold(Some(objects), move |objects| async move {
            let Some(mut objects) = objects else {
                return Ok(None);
            };
            let page = objects.by_ref().take(1000).try_collect::<Vec<_>>();
            let page = self
                .request(
                    RemoteUse {
                        lists: 1,
                        ..RemoteUse::default()
                    },
                    page,
                )
                .await?;
            let rest = (page.len() == 1000).then_some(objects);
            Ok(Some((page, rest)))
        });
        pages.boxed()
    }
}

/// One short line. A URL's query may be a signature, and the rest of a server's answer anything.
fn without_queries(message: &str) -> String {
    let words = message
        .split('<')
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .map(|word| word.split('?').next().unwrap_or_default());
    format!(
        "{:.400}",
        Escaped(&Vec::from_iter(words).join(" ")).to_string()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_without_its_keys_is_refused_before_any_client_is_made() {
        let check = |scheme, pairs: &[(&str, &str)]| {
            let credentials = pairs
                .iter()
                .map(|(name, value)| ((*name).into(), (*value).into()))
                .collect();
            check_credentials(&Remote::default(), scheme, &credentials).is_ok()
        };
        assert!(
            !["s3", "az", "gs", "ftp"]
                .iter()
                .any(|scheme| check(scheme, &[]))
        );
        assert!(!check(
            "s3",
            &[("access_key_id", "a\n"), ("secret_access_key", "b")]
        ));
        assert!(
            !check("s3", &[("access_key_id", "a")])
                && !check("az", &[("account_key", "")])
                && !check("gs", &[("account_key", "a")])
        );
        assert!(
            check("s3", &[("secret_access_key", "b"), ("access_key_id", "a")])
                && check("az", &[("sas_token", "a")])
                && check("file", &[])
        );
    }

    #[test]
    fn a_message_loses_signatures_and_bodies() {
        assert_eq!(
            without_queries("PUT http://h/o?sig=secret failed:\n403 <Key>secret</Key>"),
            "PUT http://h/o failed: 403"
        );
    }
}
