//! Jobs, and their transient files. The gateway encrypts, and one datanode keeps the only copy.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, stream};
use tarn_proto::block::{self, Block, ExtentKey, FRAME_BYTES};
use tarn_proto::cluster_settings::ClusterSettings;
use tarn_proto::ids::{ExtentId, NodeId, RequestId, RingId};
use tarn_proto::jobs::{self, Progress};
use tarn_proto::keys::Key;
use tarn_proto::v1::{
    Job, JobState, ReadTransientRequest, ReadTransientResponse, StartJobResponse, TransientFile,
    WriteTransientRequest,
};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits};

use super::admission::Direction;
use super::{FAN_OUT, Store, compute};

const USUAL_TIMEOUT: Duration = Duration::from_secs(86_400);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(30 * 86_400);
/// How long a gateway goes by what it has read of a job.
const FRESH: Duration = Duration::from_secs(1);
const BLOCK: u64 = limits::BLOCK_BYTES as u64;
const LONGEST_FILE: u64 = 1 << 40;

/// The key of one transient file, and the name, made from that, which its datanode knows it by.
struct Secrets {
    name: TransientName,
    key: Key,
    key_id: u32,
}

impl Secrets {
    fn for_upload(&self, upload: u64) -> ExtentKey<'_> {
        ExtentKey {
            id: self.key_id,
            key: &self.key,
            extent: ExtentId(upload),
        }
    }

    fn header(&self, upload: u64, length: u64) -> TransientHeader {
        let tag = self.key.tag(
            "transient length",
            &[&upload.to_le_bytes(), &length.to_le_bytes()],
        );
        TransientHeader {
            upload,
            length,
            tag: Bytes::copy_from_slice(&tag),
        }
    }
}

fn expired() -> Error {
    Error::new(ErrorKind::NotFound, "the job has expired")
}

impl Store {
    /// Starts a job of the caller's, which counts as failed after `timeout_ms`.
    pub async fn start_job(&self, timeout_ms: u64) -> Result<StartJobResponse> {
        let timeout = if timeout_ms == 0 {
            USUAL_TIMEOUT
        } else {
            Duration::from_millis(timeout_ms)
        };
        if timeout > LONGEST_TIMEOUT {
            return Err(Error::new(
                ErrorKind::LimitExceeded,
                "a job runs for at most 30 days",
            ));
        }
        let ClusterSettings {
            keep_succeeded,
            keep_failed,
            ..
        } = *self.peers.settings();
        let account = self.caller.account.clone();
        let id = rand::random_range(1..=i64::MAX as u64);
        let deadline = tarn_proto::now() + timeout.as_millis() as u64;
        let job = Job {
            id,
            state: JobState::Running.into(),
            deadline,
            expires: deadline + keep_failed.as_millis() as u64,
        };
        let record = JobRecord {
            job,
            key: self.keys(&account).await?.latest(),
            account,
        };
        self.rings
            .once(RingId::CLUSTER, RequestId::random(), &BeginJob { record })
            .await?;
        let caller = Caller {
            groups: Vec::new(),
            role: tarn_proto::v1::Role::Member.into(),
            ..Caller::clone(&self.caller)
        };
        let (_, token) = self
            .issue_token(caller, timeout + keep_failed.max(keep_succeeded), Some(id))
            .await?;
        self.detail(format!("job {id:016x}"));
        Ok(StartJobResponse {
            job: Some(job),
            token,
        })
    }

    /// The job that the request's token is for, as it was no more than `age` ago.
    async fn job_record(&self, age: Duration) -> Result<JobRecord> {
        let id = self.job_id()?;
        let mut record = match self
            .job_records
            .get(&id)
            .filter(|(_, read)| read.elapsed() < age)
        {
            Some((record, _)) => record,
            None => {
                let read = Instant::now();
                let record = self
                    .rings
                    .call(RingId::CLUSTER, &FindJob { id })
                    .await?
                    .record
                    .ok_or_else(expired)?;
                self.job_records.insert(id, (record.clone(), read));
                record
            }
        };
        let job = &mut record.job;
        let now = tarn_proto::now();
        if job.state() == JobState::Running && now >= job.deadline {
            job.set_state(JobState::Failed);
        }
        if now < job.expires {
            Ok(record)
        } else {
            Err(expired())
        }
    }

    /// Describes the job.
    pub async fn job(&self) -> Result<Job> {
        Ok(self.job_record(Duration::ZERO).await?.job)
    }

    /// Ends the job, unless it has ended.
    pub async fn finish_job(&self, succeeded: bool) -> Result<Job> {
        let settings = self.peers.settings();
        let (state, keep) = if succeeded {
            (JobState::Succeeded, settings.keep_succeeded)
        } else {
            (JobState::Failed, settings.keep_failed)
        };
        self.rings
            .call(
                RingId::CLUSTER,
                &EndJob {
                    id: self.job_id()?,
                    state: state.into(),
                    keep_ms: keep.as_millis() as u64,
                },
            )
            .await?;
        self.job().await
    }

    async fn secrets_of(&self, record: &JobRecord, name: &str) -> Result<Secrets> {
        if !(1..=limits::NAME_BYTES).contains(&name.len()) {
            return Err(Error::invalid(format!(
                "a transient file's name is 1 to {} bytes",
                limits::NAME_BYTES
            )));
        }
        let job = record.job.id;
        let keys = self.keys_with(&record.account, record.key).await?;
        self.detail(format!("job {job:016x}: {name}"));
        let key = keys
            .get(record.key)?
            .derive("transient", &[&job.to_le_bytes(), name.as_bytes()]);
        Ok(Secrets {
            name: TransientName {
                job,
                tag: Bytes::copy_from_slice(&key.tag("transient name", &[])),
            },
            key,
            key_id: record.key,
        })
    }

    fn storage_node(&self, name: &str) -> Result<NodeId> {
        let map = self.peers.map();
        let node = map
            .present()
            .find(|node| node.storage && node.name == name)
            .map(|node| node.id);
        node.ok_or_else(|| {
            Error::new(
                ErrorKind::NotFound,
                "the transient file's node is not in the cluster",
            )
        })
    }

    fn transient_file(&self, node: NodeId, upload: u64, length: u64) -> TransientFile {
        let map = self.peers.map();
        TransientFile {
            node: map.name_of(node),
            gateway: map
                .node(node)
                .and_then(|node| node.gateway.clone())
                .unwrap_or_default(),
            length,
            upload,
        }
    }

    /// Stores a block of a transient file, or makes that whole, or both.
    pub async fn write_transient(&self, request: WriteTransientRequest) -> Result<TransientFile> {
        let WriteTransientRequest {
            upload,
            offset,
            data,
            length,
            ..
        } = request;
        limits::check(
            offset.max(length.unwrap_or(0)) as usize,
            LONGEST_FILE as usize,
            "bytes in a transient file",
        )?;
        if !offset.is_multiple_of(BLOCK) {
            return Err(Error::invalid(
                "a block of a transient file starts at a multiple of 4 MiB",
            ));
        }
        let record = self.job_record(FRESH).await?;
        if record.job.state() != JobState::Running {
            return Err(Error::new(ErrorKind::Sealed, "the job has ended"));
        }
        let secrets = self.secrets_of(&record, &request.name).await?;
        let map = self.peers.map();
        let node = match request.node.as_str() {
            "" => {
                let able = map.present().filter(|node| {
                    node.has_room() && node.up && !self.peers.is_unreachable(node.id)
                });
                let nearest = able.min_by_key(|node| {
                    (
                        node.host != request.host,
                        node.id != self.peers.me(),
                        tarn_proto::ids::mix(node.id.0 ^ upload),
                    )
                });
                nearest
                    .ok_or_else(|| Error::new(ErrorKind::NoSpace, "no storage node has room"))?
                    .id
            }
            name => self.storage_node(name)?,
        };
        self.charge(Direction::Write, data.len());
        let compression = self.peers.settings().compression;
        let is_long = data.len() > FRAME_BYTES;
        let encode = move || {
            let block = (!data.is_empty()).then(|| {
                Block::encode(
                    &data,
                    RequestId::default(),
                    compression,
                    secrets.for_upload(upload),
                    Some(offset),
                )
            });
            let block = block.transpose()?.map(|block| block.stored().clone());
            Ok(StoreTransient {
                upload,
                offset,
                block,
                header: length.map(|length| secrets.header(upload, length)),
                name: secrets.name,
            })
        };

        self.peers
            .call(node, &compute(is_long, encode).await?)
            .await
            .map_err(|error| error.about(map.name_of(node)))?;
        Ok(self.transient_file(node, upload, length.unwrap_or(0)))
    }

    /// Reads a range of a transient file, from its node or from whichever has it.
    pub async fn read_transient(
        &self,
        request: ReadTransientRequest,
    ) -> Result<ReadTransientResponse> {
        limits::check(
            request.length as usize,
            limits::BLOCK_BYTES,
            "bytes in one read",
        )?;
        self.reserve(request.length as usize)?;
        let secrets = self
            .secrets_of(&self.job_record(FRESH).await?, &request.name)
            .await?;
        let map = self.peers.map();
        let start = request.offset.min(LONGEST_FILE);
        let fetch = FetchTransient {
            name: secrets.name.clone(),
            start,
            end: start + u64::from(request.length),
        };
        let node = match request.node.as_str() {
            "" => self.find_transient(&secrets.name).await?,
            name => self.storage_node(name)?,
        };
        let TransientFrames { header, frames } = self
            .peers
            .call(node, &fetch)
            .await
            .map_err(|error| error.about(map.name_of(node)))?;
        if header != secrets.header(header.upload, header.length) {
            return Err(Error::data_loss(
                "the transient file is not the one that was written",
            ));
        }
        let data = block::unpack(
            frames.slices,
            &(start.min(header.length)..fetch.end.min(header.length)),
            secrets.for_upload(header.upload),
        )?;
        self.charge(Direction::Read, data.len());
        Ok(ReadTransientResponse {
            file: Some(self.transient_file(node, header.upload, header.length)),
            data: data.into(),
        })
    }

    async fn find_transient(&self, name: &TransientName) -> Result<NodeId> {
        let nodes = Vec::from_iter(
            self.peers
                .map()
                .present()
                .filter(|node| node.storage && node.up)
                .map(|node| node.id),
        );
        let request = &FetchTransient {
            name: name.clone(),
            start: 0,
            end: 0,
        };
        let mut answers = stream::iter(nodes)
            .map(|node| async move { self.peers.call(node, request).await.map(|_| node) })
            .buffer_unordered(FAN_OUT);
        let mut failure = Error::new(
            ErrorKind::NotFound,
            "no node that is up has such a transient file",
        );
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(node) => return Ok(node),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

/// Has the cluster forget the jobs that have expired, after which the datanodes delete their files.
pub struct JobSweeper(pub Arc<Store>);

impl jobs::Job for JobSweeper {
    const NAME: &'static str = "expire jobs";

    fn pause(&self) -> Duration {
        self.0
            .peers
            .settings()
            .keep_succeeded
            .min(Duration::from_secs(60))
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let store = &self.0;
        while store.is_on_duty()
            && let now = store.persist(|| store.agreed_time()).await?
            && store
                .rings
                .call(RingId::CLUSTER, &SweepJobsDue { now })
                .await?
                .value
        {
            store
                .rings
                .call(RingId::CLUSTER, &SweepJobs { now })
                .await?;
            progress.advance(1);
        }
        Ok(())
    }
}
