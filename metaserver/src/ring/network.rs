//! Raft's messages between members: how they are sent, and how they are answered.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, stream};
use openraft::errors::{NetworkError, RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::network::v2::RaftNetworkV2;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory};
use prost::Message;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::peer::{Operation, Peers, Routes};
use tarn_proto::wire::{
    self, AppendEntries, EntriesAppended, InstallSnapshot, RequestVote, SnapshotChunk,
    TransferLeader, VoteCast,
};
use tarn_proto::{Error, Result, transport};

use super::contacts::{Answer, Contacts};
use super::raft_types::{Types, Vote, Wire};
use super::snapshot::{Chunks, Snapshot};
use super::{Host, refused};

/// How many batches of entries are on their way to one follower.
const PIPELINE: usize = 8;

/// How long the news of a commit waits for entries to go with.
const NEWS_DELAY: Duration = Duration::from_millis(10);

/// How long a member may take to install a snapshot: this long, and a further time for each chunk.
const INSTALL_TIME: Duration = Duration::from_secs(600);
const INSTALL_TIME_PER_CHUNK: Duration = Duration::from_secs(1);

type RpcResult<T> = Result<T, RPCError<Types>>;

pub struct Network {
    peers: Arc<Peers>,
    ring: RingId,
    contacts: Arc<Contacts>,
}

impl Network {
    pub fn new(peers: Arc<Peers>, ring: RingId, contacts: Arc<Contacts>) -> Self {
        Self {
            peers,
            ring,
            contacts,
        }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Member;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Member {
        Member {
            peers: self.peers.clone(),
            ring: self.ring,
            node: NodeId(target),
            contacts: self.contacts.clone(),
        }
    }
}

/// Another member of the ring.
pub struct Member {
    peers: Arc<Peers>,
    ring: RingId,
    node: NodeId,
    contacts: Arc<Contacts>,
}

impl Member {
    async fn call<O: Operation>(&self, request: &O) -> Result<O::Reply, Unreachable<Types>> {
        self.peers
            .call(self.node, request)
            .await
            .map_err(|error| Unreachable::new(&error))
    }

    async fn append(
        &self,
        request: AppendEntriesRequest<Types>,
    ) -> RpcResult<AppendEntriesResponse<Types>> {
        let Self { contacts, node, .. } = self;
        let term = request.vote.leader_id.term;
        let previous = request.prev_log_id.map(|id| id.index);
        let last = request
            .entries
            .last()
            .map(|entry| entry.log_id.index)
            .or(previous);
        let committed = request.leader_commit.map(|id| id.index);
        let was_acknowledged =
            previous.is_some_and(|index| contacts.has_acknowledged(*node, term, index));
        let request = AppendEntries {
            ring: self.ring,
            vote: request.vote.to_wire(),
            previous: request.prev_log_id.to_wire(),
            entries: request.entries.into_iter().map(Wire::to_wire).collect(),
            committed: request.leader_commit.to_wire(),
            previous_was_acknowledged: was_acknowledged.then_some(true),
        };
        let round = contacts.round();
        let (response, acknowledged) = match self.call(&request).await? {
            EntriesAppended {
                higher_vote: Some(vote),
                ..
            } => return Ok(AppendEntriesResponse::HigherVote(Wire::from_wire(vote))),
            EntriesAppended { conflict: true, .. } if was_acknowledged => {
                return Err(self.report_loss(term).into());
            }
            EntriesAppended { conflict: true, .. } => (AppendEntriesResponse::Conflict, None),
            EntriesAppended { .. } => (AppendEntriesResponse::Success, last),
        };
        let answer = Answer {
            term,
            round,
            acknowledged,
            is_current: acknowledged >= committed,
        };
        contacts.note_answer(*node, answer);
        Ok(response)
    }

    /// A member that has lost entries counts as away. Told of the conflict, openraft would still take the member for
    /// current, and retry without a pause. A handover to that member would then never end: the leader refuses commands
    /// meanwhile, and the retries renew both their leases, so that neither votes for a third.
    fn report_loss(&self, term: u64) -> Unreachable<Types> {
        const LOSS: &str = "a member has lost entries that it had acknowledged";
        if self.contacts.note_loss(self.node, term) {
            let node = self.peers.map().name_of(self.node).to_string();
            tracing::error!(ring = %self.ring, node, "{LOSS}");
        }
        Unreachable::new(&Error::unavailable(LOSS))
    }

    async fn append_in_stream(
        &self,
        place: usize,
        request: AppendEntriesRequest<Types>,
    ) -> RpcResult<StreamAppendResult<Types>> {
        let previous = request.prev_log_id;
        let last = request
            .entries
            .last()
            .map(|entry| entry.log_id)
            .or(previous);
        match self.append(request).await? {
            // It overtook the batch before it. Reported as a conflict, that would read as a
            // follower that has lost entries it acknowledged.
            AppendEntriesResponse::Conflict if place > 0 || previous.is_none() => {
                Err(NetworkError::new(&Error::unavailable("entries arrived out of order")).into())
            }
            response => Ok(response.into_stream_result(previous, last)),
        }
    }

    async fn ask_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
        limit: Duration,
    ) -> RpcResult<VoteResponse<Types>> {
        let request = RequestVote {
            ring: self.ring,
            vote: request.vote.to_wire(),
            last: request.last_log_id.to_wire(),
            pre_vote,
            transfer: request.leadership_transfer,
        };
        let cast = transport::within(limit, self.peers.call(self.node, &request)).await;
        let cast = cast.map_err(|error| Unreachable::new(&error))?;
        Ok(VoteResponse::new(
            Vote::from_wire(cast.vote),
            Wire::from_wire(cast.last),
            cast.granted,
        ))
    }

    async fn send_snapshot(
        &self,
        vote: Vote,
        mut snapshot: Snapshot,
    ) -> Result<Vote, Unreachable<Types>> {
        let ring = self.ring;
        let under_way = self.contacts.start_transfer(self.node, vote.leader_id.term);
        let transfer = rand::random();
        let mut index = 0;
        // An empty first chunk opens the transfer, even if the ring has no rows.
        let mut next = Some(Ok(wire::Rows::default()));
        while let Some(rows) = next {
            let rows = rows
                .map_err(|error| Unreachable::new(&error))?
                .encode_to_vec();
            self.call(&SnapshotChunk {
                ring,
                transfer,
                index,
                crc: crc32fast::hash(&rows),
                rows: rows.into(),
            })
            .await?;
            index += 1;
            next = snapshot.snapshot.recv().await;
        }
        let install = InstallSnapshot {
            ring,
            transfer,
            chunks: index,
            vote: vote.to_wire(),
            applied: snapshot.meta.to_wire(),
        };
        // Another attempt would bring a newer snapshot and start over, so a fixed limit would cap a ring's size.
        let limit = INSTALL_TIME + INSTALL_TIME_PER_CHUNK.mul_f64(index as f64);
        let vote = self.peers.call_within(limit, self.node, &install).await;
        let vote = vote.map_err(|error| Unreachable::new(&error))?;
        under_way.succeed();
        Ok(Wire::from_wire(vote))
    }
}

impl RaftNetworkV2<Types> for Member {
    type SnapshotData = Chunks;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<AppendEntriesResponse<Types>> {
        self.append(request).await
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, RpcResult<BoxStream<'s, RpcResult<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let member = &*self;
        let calls = debounce(requests, |request| request.entries.is_empty())
            .enumerate()
            .map(move |(place, request)| member.append_in_stream(place, request));
        std::future::ready(Ok(calls.buffered(PIPELINE).boxed())).boxed()
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.ask_vote(request, false, option.hard_ttl()).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.ask_vote(request, true, option.hard_ttl()).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let send = async {
            let outcome = self.send_snapshot(vote, snapshot).await;
            if outcome.is_err() {
                // openraft would pin and read a new snapshot several times a second, for as long as the member is away.
                self.contacts.next_answer(self.node).await;
            }
            outcome
        };
        tokio::select! {
            vote = send => Ok(SnapshotResponse::new(vote?)),
            closed = cancel => Err(closed.into()),
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<TransferLeaderResponse<Types>> {
        let request = TransferLeader {
            ring: self.ring,
            vote: request.from_leader().to_wire(),
            to: NodeId(*request.to_node_id()),
            last: request.last_log_id().copied().to_wire(),
        };
        Ok(Ok(self.call(&request).await?))
    }
}

/// Raft tells followers of each commit at once, which doubles a busy ring's messages, and nobody waits for that.
/// So a request that `is_news` and no more is dropped if another follows soon. A heartbeat comes first and alone.
fn debounce<T>(
    requests: impl Stream<Item = T> + Unpin,
    is_news: fn(&T) -> bool,
) -> impl Stream<Item = T> {
    stream::unfold(
        (requests.fuse(), true),
        move |(mut requests, is_first)| async move {
            let mut request = requests.next().await?;
            while !is_first
                && is_news(&request)
                && let Ok(Some(later)) = tokio::time::timeout(NEWS_DELAY, requests.next()).await
            {
                request = later;
            }
            Some((request, (requests, false)))
        },
    )
}

pub fn add_routes(host: &Arc<Host>, routes: &mut Routes) {
    routes.add(host, append_entries);
    routes.add(host, request_vote);
    routes.add(host, transfer_leader);
    routes.add(host, snapshot_chunk);
    routes.add(host, install_snapshot);
}

async fn append_entries(host: Arc<Host>, request: AppendEntries) -> Result<EntriesAppended> {
    let ring = host.ring(request.ring)?;
    let acknowledged = request
        .previous
        .filter(|_| request.previous_was_acknowledged());
    let request = AppendEntriesRequest {
        vote: Wire::from_wire(request.vote),
        prev_log_id: Wire::from_wire(request.previous),
        entries: request.entries.into_iter().map(Wire::from_wire).collect(),
        leader_commit: Wire::from_wire(request.committed),
    };
    match ring.raft.append_entries(request).await.map_err(refused)? {
        AppendEntriesResponse::Success => Ok(EntriesAppended::default()),
        AppendEntriesResponse::Conflict => {
            if let Some(entry) = acknowledged {
                host.integrity.condemn(format!(
                    "the log of {} lacks entry {}, which it had acknowledged to its leader",
                    ring.id(),
                    entry.index
                ));
            }
            Ok(EntriesAppended {
                higher_vote: None,
                conflict: true,
            })
        }
        AppendEntriesResponse::HigherVote(vote) => Ok(EntriesAppended {
            higher_vote: Some(vote.to_wire()),
            conflict: false,
        }),
        AppendEntriesResponse::PartialSuccess(_) => Err(refused("only some entries were taken")),
    }
}

async fn request_vote(host: Arc<Host>, request: RequestVote) -> Result<VoteCast> {
    let raft = &host.ring(request.ring)?.raft;
    let ballot = VoteRequest {
        vote: Wire::from_wire(request.vote),
        last_log_id: Wire::from_wire(request.last),
        leadership_transfer: request.transfer,
    };
    let cast = if request.pre_vote {
        raft.pre_vote(ballot).await
    } else {
        raft.vote(ballot).await
    };
    let cast = cast.map_err(refused)?;
    Ok(VoteCast {
        vote: cast.vote.to_wire(),
        granted: cast.vote_granted,
        last: cast.last_log_id.to_wire(),
    })
}

async fn transfer_leader(host: Arc<Host>, request: TransferLeader) -> Result<()> {
    let handover = TransferLeaderRequest::new(
        Wire::from_wire(request.vote),
        request.to.0,
        Wire::from_wire(request.last),
    );
    host.ring(request.ring)?
        .raft
        .handle_transfer_leader(handover)
        .await
        .map_err(refused)?
        .map_err(refused)
}

async fn snapshot_chunk(host: Arc<Host>, chunk: SnapshotChunk) -> Result<()> {
    let incoming = host.ring(chunk.ring)?.incoming.clone();
    tokio::task::spawn_blocking(move || incoming.add(&chunk)).await?
}

async fn install_snapshot(host: Arc<Host>, request: InstallSnapshot) -> Result<wire::Vote> {
    let ring = host.ring(request.ring)?;
    let chunks = ring.incoming.finish(request.transfer, request.chunks)?;
    let snapshot = Snapshot {
        meta: Wire::from_wire(request.applied),
        snapshot: chunks,
    };
    let response = ring
        .raft
        .install_full_snapshot(Wire::from_wire(request.vote), snapshot)
        .await;
    Ok(response.map_err(refused)?.vote.to_wire())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn news_is_dropped_only_if_a_later_request_follows_it() {
        let requests = stream::iter([0, 2, 1, 4, 6, 3, 8]).chain(stream::pending());
        let sent: Vec<_> = debounce(requests, |number| number % 2 == 0)
            .take(4)
            .collect()
            .await;
        assert_eq!(sent, [0, 1, 3, 8]);
    }
}
