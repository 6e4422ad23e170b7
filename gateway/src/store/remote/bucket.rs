//! One storage account: its client, what was asked of it, and whether it has been failing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path as ObjectPath;
use object_store::{
    MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload, UpdateVersion,
};
use parking_lot::Mutex;
use tarn_proto::text::Escaped;
use tarn_proto::v1::RemoteUse;
use tarn_proto::wire::RemoteSpec;
use tarn_proto::{Error, Result, limits, metrics};

use super::breaker::Breaker;
use super::connect::{connect, folder_of};
use super::health::Health;

const FAILURE: RemoteUse = RemoteUse {
    failures: 1,
    writes: 0,
    reads: 0,
    lists: 0,
    deletes: 0,
    written_bytes: 0,
    read_bytes: 0,
};
/// The most bytes in an object that is read into memory.
const LONGEST_WHOLE: usize = 256 << 20;
/// As many objects as the clouds list in one request.
const LIST_PAGE: usize = 1000;

/// How a client knows its storage account.
pub struct Bearings {
    /// The object without which the place is not the account. See `identity.rs`.
    pub identity: ObjectPath,
    pub health: Arc<Health>,
    /// Whether the gateway only reads. Nothing watches the account then, so a good read shows its return.
    pub is_read_only: bool,
}

pub struct Bucket {
    /// As it was when the client was made.
    pub spec: RemoteSpec,
    store: Arc<dyn ObjectStore>,
    bearings: Bearings,
    timeout: Duration,
    breaker: Mutex<Breaker>,
    pub unreported: Mutex<RemoteUse>,
}

impl Bucket {
    /// Makes no request yet, but blocks while it finds a folder.
    pub fn new(
        spec: RemoteSpec,
        credentials: &BTreeMap<String, String>,
        timeout: Duration,
        bearings: Bearings,
    ) -> Result<Self> {
        let store = connect(&spec.remote, credentials, timeout)?.into();
        Ok(Self {
            spec,
            store,
            bearings,
            timeout,
            breaker: Mutex::default(),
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
        self.breaker.lock().is_tripped(Instant::now()) || self.health().is_absent()
    }

    pub fn health(&self) -> &Arc<Health> {
        &self.bearings.health
    }

    /// Whether there is such an object. This is not counted as a request, and trips nothing.
    pub async fn has(&self, name: &ObjectPath) -> Result<bool> {
        let (store, name) = (self.store.clone(), name.clone());
        let head = async move {
            match store.head(&name).await {
                Ok(_) => Ok(true),
                Err(object_store::Error::NotFound { .. }) => Ok(false),
                Err(error) => Err(Error::unavailable(without_queries(&error.to_string()))),
            }
        };
        self.health().bounded(self.timeout, head).await
    }

    pub async fn is_identified(&self) -> Result<bool> {
        self.has(&self.bearings.identity).await
    }

    pub async fn write_identity(&self) -> Result<()> {
        let url = format!("{}\n", self.spec.remote.url);
        self.put(&self.bearings.identity, url.into()).await
    }

    /// Fails unless the identity was `found`, and keeps the account's health up to date.
    pub fn note_look(&self, found: Result<bool>) -> Result<()> {
        let absent = || {
            let Bearings { identity, .. } = &self.bearings;
            let url = &self.spec.remote.url;
            Error::unavailable(format!(
                "{url} lacks {identity}; check its mount or its bucket. If it is the right place, mark it with `tarn admin remote add`"
            ))
        };
        let outcome = found.and_then(|found| found.then_some(()).ok_or_else(absent));
        let noted = self.health().note_look(outcome);
        noted.map_err(|error| error.about(self.name()))
    }

    /// Fails unless the place that answers is the storage account.
    pub async fn confirm(&self) -> Result<()> {
        self.note_look(self.is_identified().await)
    }

    fn count(&self, used: RemoteUse) {
        *self.unreported.lock() += used;
        let id = self.id().to_string();
        let add = |counter: &metrics::Counters, label, count| {
            counter
                .with_label_values(&[id.as_str(), label])
                .inc_by(count)
        };
        add(&metrics::REMOTE_REQUESTS, "read", used.reads);
        add(&metrics::REMOTE_REQUESTS, "write", used.writes);
        add(&metrics::REMOTE_REQUESTS, "list", used.lists);
        add(&metrics::REMOTE_REQUESTS, "delete", used.deletes);
        add(&metrics::REMOTE_BYTES, "read", used.read_bytes);
        add(&metrics::REMOTE_BYTES, "written", used.written_bytes);
        metrics::REMOTE_FAILURES
            .with_label_values(&[&id])
            .inc_by(used.failures);
    }

    /// Counts a request that comes to `used`, and how it ends. `None` if it has found nothing, which may
    /// be for lack of the object or of the whole account.
    async fn attempt<T>(
        &self,
        used: RemoteUse,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<Option<T>> {
        self.count(used);
        match tokio::time::timeout(self.timeout, request).await {
            Ok(Ok(value)) => {
                let mut breaker = self.breaker.lock();
                breaker.succeed();
                if self.bearings.is_read_only && !breaker.is_tripped(Instant::now()) {
                    self.health().clear();
                }
                Ok(Some(value))
            }
            Ok(Err(object_store::Error::NotFound { .. })) => Ok(None),
            Ok(Err(error)) => Err(self.fail(&without_queries(&error.to_string()))),
            Err(_) => Err(self.trip(&format!("no answer within {:?}", self.timeout))),
        }
    }

    /// For a request that needs no object to be there, such as a write.
    async fn request<T>(
        &self,
        used: RemoteUse,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let found = self.attempt(used, request).await?;
        found.ok_or_else(|| self.fail("its bucket, its folder or the upload is missing"))
    }

    /// For a request about one object. `None` only if the account is there and the object is not.
    async fn find<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        used: RemoteUse,
        request: impl Fn() -> F,
    ) -> Result<Option<T>> {
        if let Some(found) = self.attempt(used, request()).await? {
            return Ok(Some(found));
        }
        self.confirm().await?;
        // The account may have come back only just now.
        self.attempt(used, request()).await
    }

    fn missing(&self) -> Error {
        Error::data_loss("the object is missing").about(self.name())
    }

    fn fail(&self, cause: &str) -> Error {
        self.breaker.lock().fail(Instant::now());
        self.failure(cause)
    }

    /// For a failure that the storage account has not reported itself.
    fn trip(&self, cause: &str) -> Error {
        self.breaker.lock().trip(Instant::now());
        self.failure(cause)
    }

    fn failure(&self, cause: &str) -> Error {
        self.count(FAILURE);
        // Whoever adds an account hears of its failures, and the log need not.
        let is_in_use = self.id() != 0 || self.bearings.is_read_only;
        if is_in_use && self.breaker.lock().is_tripped(Instant::now()) {
            self.health().note_trip(cause);
        }
        Error::unavailable(cause).about(self.name())
    }

    pub fn trip_for_wrong_bytes(&self) -> Error {
        self.trip("it returns other bytes than it was given")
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
        let mut mode = read.clone().map_or(PutMode::Create, PutMode::Update);
        let mut lock = None;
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
        let used = Self::write(data.len());
        let put = self.store.put_opts(name, data.into(), mode.into());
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

    /// An object that fits in memory, and its version, by one request. `None` also if the account is missing.
    pub async fn get_whole(&self, name: &ObjectPath) -> Result<Option<(Bytes, UpdateVersion)>> {
        let Some(found) = self.attempt(Self::read(0), self.store.get(name)).await? else {
            return Ok(None);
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
        let get = || self.store.get_range(name, range.clone());
        let found = self.find(Self::read(length), get).await?;
        let bytes = found.ok_or_else(|| self.missing())?;
        if bytes.len() as u64 == length {
            Ok(bytes)
        } else {
            Err(Error::data_loss(format!(
                "{}: the object is cut short",
                self.name()
            )))
        }
    }

    pub async fn length(&self, name: &ObjectPath) -> Result<u64> {
        let found = self.find(Self::read(0), || self.store.head(name)).await?;
        Ok(found.ok_or_else(|| self.missing())?.size)
    }

    /// The CRC-32 and the length of an object that should have `length` bytes, by one request.
    pub async fn checksum(&self, name: &ObjectPath, length: u64) -> Result<(u32, u64)> {
        let mut body = self
            .request(Self::read(length), self.store.get(name))
            .await?
            .into_stream();
        let mut crc = crc32fast::Hasher::new();
        let mut seen = 0;
        while seen <= length
            && let Some(bytes) = self.request(RemoteUse::default(), body.try_next()).await?
        {
            crc.update(&bytes);
            seen += bytes.len() as u64;
        }
        Ok((crc.finalize(), seen))
    }

    /// Succeeds if there is no such object.
    pub async fn delete(&self, name: &ObjectPath) -> Result<()> {
        let used = RemoteUse {
            deletes: 1,
            ..RemoteUse::default()
        };
        self.find(used, || self.store.delete(name)).await.map(drop)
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
            let page = objects.by_ref().take(LIST_PAGE).try_collect::<Vec<_>>();
            let page = self
                .request(
                    RemoteUse {
                        lists: 1,
                        ..RemoteUse::default()
                    },
                    page,
                )
                .await?;
            let rest = (page.len() == LIST_PAGE).then_some(objects);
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
    fn a_message_loses_signatures_and_bodies() {
        assert_eq!(
            without_queries("PUT http://h/o?sig=secret failed:\n403 <Key>secret</Key>"),
            "PUT http://h/o failed: 403"
        );
    }
}
