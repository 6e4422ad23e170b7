//! The events of all nodes, as one list.

use std::collections::HashMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use tarn_proto::transport;
use tarn_proto::v1::{Event, ListEventsResponse};
use tarn_proto::wire::{Node, ReadEvents};

use crate::store::Store;

/// For the link to a node that has just restarted.
const RECONNECT: Duration = Duration::from_millis(300);
const NODES_AT_ONCE: usize = 16;
/// As operator.proto says.
const MOST_EVENTS: usize = 5000;
/// The same text from another node within this many milliseconds is about the same event.
const SAME_EVENT_MS: u64 = 10_000;

pub async fn list(store: &Store, since: u64) -> ListEventsResponse {
    let peers = &store.peers;
    let ask = |node: Node| async move {
        let request = ReadEvents { since };
        let call = transport::retry(RECONNECT, || peers.call(node.id, &request));
        let events = transport::within(4 * transport::SILENCE, call).await;
        (node.name, events)
    };
    let nodes = Vec::from_iter(peers.map().present().cloned());
    let mut answers = stream::iter(nodes).map(ask).buffer_unordered(NODES_AT_ONCE);
    let mut response = ListEventsResponse::default();
    while let Some((node, answer)) = answers.next().await {
        let Ok(mut answer) = answer else {
            response.unreachable.push(node);
            continue;
        };
        answer
            .events
            .iter_mut()
            .for_each(|event| event.node.clone_from(&node));
        response.events.append(&mut answer.events);
        merge(&mut response.events);
    }
    response.unreachable.sort();
    response
}

/// Puts `events` in order, keeps the first of those that several nodes have recorded, and drops the oldest past the limit.
fn merge(events: &mut Vec<Event>) {
    events.sort_by_key(|event| event.time);
    let mut latest = HashMap::<String, (u64, String)>::new();
    events.retain(|event| {
        let is_repeat = latest
            .get(&event.text)
            .is_some_and(|(time, node)| *node != event.node && event.time - time < SAME_EVENT_MS);
        if !is_repeat {
            latest.insert(event.text.clone(), (event.time, event.node.clone()));
        }
        !is_repeat
    });
    events.drain(..events.len().saturating_sub(MOST_EVENTS));
}
