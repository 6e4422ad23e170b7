//! Whether the cluster has named a fault, in `tarn status` or in a node's log.

use std::fs;
use std::time::Duration;

use futures::future::join_all;
use tarn_client::Client;

use super::rig::Rig;
use crate::cluster::eventually;

/// A gateway that takes longer than this to give its status is taken to be part of the fault.
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

/// The length of each node's log before the fault.
pub struct Signs(Vec<usize>);

fn log(rig: &Rig, node: usize) -> String {
    fs::read_to_string(rig.cluster.node_dir(node).with_extension("log")).unwrap()
}

async fn problems(rig: &Rig, node: usize) -> Option<String> {
    let config = rig.cluster.config_of([node]).retry_for(Duration::ZERO);
    let status = async { Client::connect(config).await?.status().await };
    let status = tokio::time::timeout(STATUS_TIMEOUT, status)
        .await
        .ok()?
        .ok()?;
    Some(
        status
            .problems
            .into_iter()
            .map(|problem| problem.text)
            .collect(),
    )
}

impl Signs {
    pub fn from_now(rig: &Rig) -> Self {
        Self(Vec::from_iter(
            rig.all().into_iter().map(|node| log(rig, node).len()),
        ))
    }

    /// Whether a new line of any log has any of these `words`.
    pub fn are_logged(&self, rig: &Rig, words: &[&str]) -> bool {
        let mut new_lines = (1..)
            .zip(&self.0)
            .map(|(node, start)| log(rig, node).split_off(*start));
        new_lines.any(|lines| has_any(&lines, words))
    }

    /// Waits until a new line of a log, or a problem at some gateway, has any of these `words`, if there are any.
    pub async fn until_named(&self, rig: &Rig, words: &[&str]) {
        eventually(&format!("a sign such as {words:?}"), async || {
            if words.is_empty() || self.are_logged(rig, words) {
                return true;
            }
            let statuses = join_all(rig.all().into_iter().map(|node| problems(rig, node))).await;
            statuses
                .iter()
                .flatten()
                .any(|problems| has_any(problems, words))
        })
        .await;
    }
}

fn has_any(text: &str, words: &[&str]) -> bool {
    words.iter().any(|words| text.contains(words))
}
