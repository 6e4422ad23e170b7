//! Starting the replicas of a new extent.
//!
//! Replicas exist before the extent is registered. A registered replica that is missing was therefore
//! lost, never merely late, and a node that is down is found before anything depends on it.

use futures::future::join_all;
use tarn_proto::ids::{NodeId, PartialId};
use tarn_proto::peer::Operation;
use tarn_proto::v1::{Tier, TierPolicy};
use tarn_proto::wire::{Extent, Node, ReleaseReplica, Replica};
use tarn_proto::{Error, ErrorKind, Result};

use super::{Store, placement};

impl Store {
    /// Places an extent and sends each of its replicas its one of the `requests` for that extent, which it
    /// returns too. If a node fails, it starts again without that node.
    pub(super) async fn start_replicas<O: Operation, F: Future<Output = Result<Vec<O>>>>(
        &self,
        partial: PartialId,
        offset: u64,
        policy: Option<TierPolicy>,
        requests: impl Fn(Extent) -> F,
    ) -> Result<(Extent, Vec<O>)> {
        let key = self.keys(&self.caller.account).await?.latest();
        // Bytes for the remote tier start wherever any others would.
        let tier = policy
            .map(|policy| policy.tier())
            .filter(|tier| *tier != Tier::Remote);
        let exact = policy
            .map(|policy| policy.replicas)
            .filter(|replicas| *replicas > 0);
        let wanted = exact.unwrap_or(self.peers.settings().replicas as u32);
        let mut failed: Vec<(NodeId, Error)> = Vec::new();
        loop {
            let replicas = self.place(tier, wanted as usize, &failed)?;
            let extent = Extent {
                id: self.id_from(partial.ring()).await?,
                partial,
                offset,
                replicas,
                seal: None,
                wanted,
                tier: tier.map(Into::into),
                exact: exact.map(|_| true),
                remote: None,
                open: None,
                account: self.caller.account.clone(),
                key,
            };
            let requests = requests(extent.clone()).await?;
            let calls = extent
                .replicas
                .iter()
                .zip(&requests)
                .map(|(replica, request)| {
                    let node = replica.node;
                    async move {
                        self.peers
                            .call(node, request)
                            .await
                            .err()
                            .map(|error| (node, error))
                    }
                });
            let before = failed.len();
            failed.extend(join_all(calls).await.into_iter().flatten());
            if failed.len() == before {
                return Ok((extent, requests));
            }
            self.abandon(&extent);
        }
    }

    /// Frees, in the background, the replicas of an extent that will never be registered. The nodes
    /// check with the extent manager that it is not registered already.
    pub(super) fn abandon(&self, extent: &Extent) {
        for replica in &extent.replicas {
            self.tell(
                replica.node,
                ReleaseReplica {
                    extent: extent.name(),
                },
            );
        }
    }

    /// Sends a request that the node would get round to by itself.
    pub(super) fn tell<O: Operation>(&self, node: NodeId, request: O) {
        let peers = self.peers.clone();
        tokio::spawn(tarn_proto::trace::inherit(async move {
            peers.call(node, &request).await.ok()
        }));
    }

    fn place(
        &self,
        wish: Option<Tier>,
        wanted: usize,
        failed: &[(NodeId, Error)],
    ) -> Result<Vec<Replica>> {
        let map = self.peers.map();
        let tier = wish.unwrap_or(self.peers.settings().tier);
        let least = self.peers.settings().required_replicas().min(wanted);
        let untried = map.nodes.iter().filter(|node| {
            node.storage && node.is_active() && failed.iter().all(|(other, _)| *other != node.id)
        });
        let (full, candidates): (Vec<&Node>, _) =
            untried.partition(|node| node.writable.is_empty());
        let (healthy, doubtful): (Vec<&Node>, _) = candidates
            .into_iter()
            .partition(|node| node.up && !self.peers.is_unreachable(node.id));

        let mut chosen = Vec::new();
        let me = self.peers.me();
        let rng = &mut rand::rng();
        // A policy's tier counts for more than where the writer is.
        let (suited, others) = healthy
            .into_iter()
            .partition(|node| wish.is_none_or(|tier| node.writable.contains(&tier.into())));
        for candidates in [suited, others] {
            placement::choose(&mut chosen, candidates, wanted, me, tier, rng);
        }
        placement::choose(&mut chosen, doubtful, least, me, tier, rng);
        if chosen.len() >= least {
            return Ok(chosen
                .iter()
                .map(|node| placement::replica_on(node, tier))
                .collect());
        }

        let out_of_space = full.len()
            + failed
                .iter()
                .filter(|(_, error)| error.kind() == ErrorKind::NoSpace)
                .count();
        let shortfall = format!(
            "a write needs {} storage nodes and {} can take it",
            least,
            chosen.len()
        );
        Err(match failed.last() {
            _ if chosen.len() + out_of_space >= least => {
                Error::new(ErrorKind::NoSpace, format!("{shortfall}: disks are full"))
            }
            Some((node, error)) => {
                Error::unavailable(format!("{shortfall} ({}: {error})", map.name_of(*node)))
            }
            None => Error::unavailable(shortfall),
        })
    }
}
