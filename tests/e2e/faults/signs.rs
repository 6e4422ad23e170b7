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

    /// Waits until a new line of a log, or a problem at some gateway, has any of these `words`.
    pub async fn until_named(&self, rig: &Rig, words: &[&str]) {
        let names_it = |text: &str| words.iter().any(|words| text.contains(words));
        eventually(&format!("a sign such as {words:?}"), async || {
            let mut new_lines = (1..)
                .zip(&self.0)
                .map(|(node, start)| log(rig, node).split_off(*start));
            if words.is_empty() || new_lines.any(|lines| names_it(&lines)) {
                return true;
            }
            let statuses = join_all(rig.all().into_iter().map(|node| problems(rig, node))).await;
            statuses.iter().flatten().any(|problems| names_it(problems))
        })
        .await;
    }
}
