//! An account's audit log, from all gateways in order of time.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::{Stream, StreamExt, stream};
use tarn_proto::Result;
use tarn_proto::ids::NodeId;
use tarn_proto::v1::ReadAuditResponse;
use tarn_proto::wire::{AuditPosition, ReadAuditPage};

use crate::store::Store;

const MESSAGE_BYTES: usize = 256 << 10;

struct Source {
    node: NodeId,
    lines: VecDeque<String>,
    next: Option<AuditPosition>,
}

struct Merge {
    store: Arc<Store>,
    since: u64,
    sources: Vec<Source>,
    unreachable: Vec<String>,
}

impl Merge {
    async fn next_line(&mut self) -> Option<String> {
        for source in &mut self.sources {
            while source.lines.is_empty()
                && let Some(from) = source.next.take()
            {
                let request = ReadAuditPage {
                    account: self.store.caller.account.clone(),
                    since: self.since,
                    from,
                };
                match self.store.peers.call(source.node, &request).await {
                    Ok(page) => {
                        source.next = page.next;
                        source.lines = page.lines.into();
                    }
                    Err(_) => self
                        .unreachable
                        .push(self.store.peers.map().name_of(source.node)),
                }
            }
        }
        self.sources.retain(|source| !source.lines.is_empty());
        self.sources
            .iter_mut()
            .min_by(|a, b| a.lines.front().cmp(&b.lines.front()))?
            .lines
            .pop_front()
    }
}

impl Store {
    /// The lines from `since` on.
    pub fn read_audit(
        self: Arc<Self>,
        since: u64,
    ) -> impl Stream<Item = Result<ReadAuditResponse>> {
        let map = self.peers.map();
        let gateways = map.present().filter(|node| node.gateway.is_some());
        let sources = gateways
            .map(|node| Source {
                node: node.id,
                lines: VecDeque::new(),
                next: Some(AuditPosition::default()),
            })
            .collect();
        let merge = Merge {
            store: self,
            since,
            sources,
            unreachable: Vec::new(),
        };
        let messages = stream::unfold(Some(merge), |merge| async {
            let mut merge = merge?;
            let mut message = ReadAuditResponse::default();
            let mut bytes = 0;
            while bytes < MESSAGE_BYTES {
                let Some(line) = merge.next_line().await else {
                    message.unreachable = merge.unreachable;
                    return Some((message, None));
                };
                bytes += line.len();
                message.lines.push(line);
            }
            Some((message, Some(merge)))
        });
        messages.map(Ok)
    }
}
