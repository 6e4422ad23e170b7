//! Transient data: what the tasks of one job pass to each other.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt};
use tarn_proto::limits::BLOCK_BYTES;
use tarn_proto::text::Escaped;
use tarn_proto::v1::jobs_client::JobsClient;
use tarn_proto::v1::*;
use tarn_proto::{Error, ErrorKind, Result, limits};
use tokio::io::{AsyncRead, AsyncReadExt};
use tonic::{Response, Status};

use crate::calls::service_call;
use crate::credentials::{Connection, Credentials};
use crate::task::Task;
use crate::{Client, millis, required};

const BLOCKS_IN_FLIGHT: usize = 3;

/// The way to one job's transient files. Each has one copy, on its writer's node, which is not synced: if
/// reading one fails, the job makes it again. Clones are cheap.
#[derive(Clone)]
pub struct JobClient(Client);

impl Client {
    /// Starts a job, and returns the token for its tasks. Unless it finishes, it fails after `timeout`.
    pub async fn start_job(&self, timeout: Duration) -> Result<String> {
        let timeout_ms = millis(timeout).max(1);
        Ok(service_call!(self, JobsClient, start_job, StartJobRequest { timeout_ms })?.token)
    }

    /// For the job with this token, or with `None` for the one whose token the client has.
    pub fn job(&self, token: Option<&str>) -> Result<JobClient> {
        let credentials = token.map_or(Ok(self.credentials.clone()), Credentials::of_token)?;
        Ok(JobClient(Self {
            credentials,
            ..self.clone()
        }))
    }
}

async fn next_block(source: &mut (impl AsyncRead + Unpin)) -> Result<Bytes> {
    let mut block = Vec::new();
    source
        .take(BLOCK_BYTES as u64)
        .read_to_end(&mut block)
        .await?;
    Ok(block.into())
}

impl JobClient {
    /// Describes the job.
    pub async fn status(&self) -> Result<Job> {
        service_call!(self.0, JobsClient, get_job, GetJobRequest {})
    }

    /// Ends all writing. The files stay for some hours if it has `succeeded`, and otherwise for some days.
    pub async fn finish(&self, succeeded: bool) -> Result<Job> {
        service_call!(
            self.0,
            JobsClient,
            finish_job,
            FinishJobRequest { succeeded }
        )
    }

    /// Stores what `source` gives on this host's node, if it has one. Give readers the answer's `node`.
    pub async fn write(
        &self,
        name: &str,
        mut source: impl AsyncRead + Unpin,
    ) -> Result<TransientFile> {
        let data = next_block(&mut source).await?;
        let mut length = data.len() as u64;
        let is_whole = data.len() < BLOCK_BYTES;
        let host = self.0.gateways.config.host.clone();
        let first = WriteTransientRequest {
            name: name.into(),
            upload: rand::random(),
            host,
            ..Default::default()
        };
        let file = self
            .clone()
            .send(
                String::new(),
                WriteTransientRequest {
                    data,
                    length: is_whole.then_some(length),
                    ..first.clone()
                },
            )
            .await?;
        if is_whole {
            return Ok(file);
        }
        let rest = WriteTransientRequest {
            node: file.node,
            ..first
        };
        let mut in_flight = VecDeque::new();
        while length.is_multiple_of(BLOCK_BYTES as u64)
            && let data = next_block(&mut source).await?
            && !data.is_empty()
        {
            if in_flight.len() == BLOCKS_IN_FLIGHT
                && let Some(oldest) = in_flight.pop_front()
            {
                oldest.await?;
            }
            let offset = length;
            length += data.len() as u64;
            in_flight.push_back(Task::spawn(self.clone().send(
                file.gateway.clone(),
                WriteTransientRequest {
                    offset,
                    data,
                    ..rest.clone()
                },
            )));
        }
        futures::future::try_join_all(in_flight).await?;
        self.clone()
            .send(
                file.gateway,
                WriteTransientRequest {
                    length: Some(length),
                    ..rest
                },
            )
            .await
    }

    /// About the file `name`, through `gateway` if that is given and works.
    async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        gateway: &str,
        name: &str,
        send: impl Fn(JobsClient<Connection>) -> F,
    ) -> Result<T> {
        let attempt = |channel| {
            send(JobsClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES))
                .err_into()
        };
        let answer = self
            .0
            .retry(Some(gateway).filter(|gateway| !gateway.is_empty()), attempt)
            .await;
        answer
            .map(Response::into_inner)
            .map_err(|error| error.about(Escaped(name)))
    }

    async fn send(self, gateway: String, request: WriteTransientRequest) -> Result<TransientFile> {
        let request = &request;
        self.call(&gateway, &request.name, |mut api| async move {
            api.write_transient(request.clone()).await
        })
        .await
    }

    /// Finds a file on its `node`, or with `None` by asking all nodes.
    pub async fn locate(&self, name: &str, node: Option<&str>) -> Result<TransientFile> {
        let request = ReadTransientRequest {
            name: name.into(),
            node: node.unwrap_or_default().into(),
            offset: 0,
            length: 0,
        };
        required(self.clone().fetch(String::new(), request).await?.file)
    }

    /// The bytes of `range` that the `file` has, which [`Self::write`] or [`Self::locate`] gave for `name`.
    pub fn read(
        &self,
        name: &str,
        file: &TransientFile,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes>> {
        let job = self.clone();
        let name = name.to_owned();
        let file = file.clone();
        let end = range.end.min(file.length);
        let fetches = stream::iter((range.start..end).step_by(BLOCK_BYTES)).map(move |offset| {
            let request = ReadTransientRequest {
                name: name.clone(),
                node: file.node.clone(),
                offset,
                length: (end - offset).min(BLOCK_BYTES as u64) as u32,
            };
            let upload = file.upload;
            let answer = Task::spawn(job.clone().fetch(file.gateway.clone(), request));
            async move {
                let answer = answer.await?;
                if answer.file.is_some_and(|file| file.upload == upload) {
                    Ok(answer.data)
                } else {
                    Err(Error::new(
                        ErrorKind::Changed,
                        "the transient file was written again",
                    ))
                }
            }
        });
        fetches.buffered(BLOCKS_IN_FLIGHT).boxed()
    }

    async fn fetch(
        self,
        gateway: String,
        request: ReadTransientRequest,
    ) -> Result<ReadTransientResponse> {
        let request = &request;
        self.call(&gateway, &request.name, |mut api| async move {
            api.read_transient(request.clone()).await
        })
        .await
    }
}
