//! Upgrading a cluster, its settings, and the details of its state.

use std::time::SystemTime;

use tarn_proto::v1::operator_client::OperatorClient;
use tarn_proto::v1::*;
use tarn_proto::{Error, Result};
use tonic::{Code, Response, Status};

use crate::credentials::Connection;
use crate::{Admin, Client, millis};

impl Client {
    /// As [`Self::status`], with more details. A gateway of the first release has none to give.
    pub async fn report(&self) -> Result<ClusterReport> {
        let ask = async |mut api: OperatorClient<_>| api.report(ReportRequest::default()).await;
        if let Some(report) = self.operate(ask).await? {
            return Ok(report);
        }
        let mut report = ClusterReport::default();
        report.status = Some(self.status().await?);
        report.format = 1;
        Ok(report)
    }

    /// Calls the `Operator` service. Returns `None` if the gateway's release lacks the method.
    async fn operate<T, F>(
        &self,
        send: impl Fn(OperatorClient<Connection>) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.unary(|channel| {
            let api = OperatorClient::new(channel);
            let sent = send(api.max_decoding_message_size(tarn_proto::limits::MESSAGE_BYTES));
            async {
                match sent.await {
                    Err(status) if status.code() == Code::Unimplemented => Ok(Response::new(None)),
                    answer => Ok(answer?.map(Some)),
                }
            }
        })
        .await
    }
}

impl Admin<'_> {
    /// Makes the newest format active, and returns its number. Nodes can then no longer go back to an earlier release.
    /// It is refused while any node is down or too old, and succeeds if that format is active already.
    pub async fn upgrade(&self) -> Result<u32> {
        let ask = async |mut api: OperatorClient<_>| api.upgrade(UpgradeRequest::default()).await;
        Ok(self.operate(ask).await?.format)
    }

    /// The settings that hold for the whole cluster.
    pub async fn settings(&self) -> Result<Vec<Setting>> {
        let ask = async |mut api: OperatorClient<_>| {
            api.list_settings(ListSettingsRequest::default()).await
        };
        Ok(self.operate(ask).await?.settings)
    }

    /// Sets each key to its value, as in `("gc.retention", "30d")`, all at once. The nodes' configuration files then no
    /// longer change those settings. It needs format 2.
    pub async fn set(
        &self,
        values: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<()> {
        let mut request = ChangeSettingsRequest::default();
        request.set.extend(
            values
                .into_iter()
                .map(|(key, value)| (key.into(), value.into())),
        );
        self.change_settings(&request).await
    }

    /// Lets the nodes' configuration files decide these settings again.
    pub async fn unset(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<()> {
        let mut request = ChangeSettingsRequest::default();
        request.unset.extend(keys.into_iter().map(Into::into));
        self.change_settings(&request).await
    }

    /// What has happened to nodes, rings, disks and storage accounts `since` a time. It needs no ring to have a quorum.
    pub async fn events(&self, since: SystemTime) -> Result<ListEventsResponse> {
        let mut request = ListEventsRequest::default();
        request.since = millis(
            since
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
        );
        let ask = |mut api: OperatorClient<_>| async move { api.list_events(request).await };
        self.operate(ask).await
    }

    /// Has `node` accept an empty `folder` in the place of the disk that it knew there. The node restarts to do so, and
    /// repair then makes the disk's replicas again.
    pub async fn replace_disk(&self, node: &str, folder: &str) -> Result<()> {
        let mut request = ReplaceDiskRequest::default();
        request.node = node.into();
        request.folder = folder.into();
        let request = &request;
        let ask =
            |mut api: OperatorClient<_>| async move { api.replace_disk(request.clone()).await };
        self.operate(ask).await.map(drop)
    }

    async fn change_settings(&self, request: &ChangeSettingsRequest) -> Result<()> {
        let ask =
            |mut api: OperatorClient<_>| async move { api.change_settings(request.clone()).await };
        self.operate(ask).await.map(drop)
    }

    async fn operate<T, F>(&self, send: impl Fn(OperatorClient<Connection>) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.0.operate(send).await?.ok_or_else(|| {
            Error::invalid("the gateway runs an older release, which cannot do that; replace Tarn on every node first")
        })
    }
}
