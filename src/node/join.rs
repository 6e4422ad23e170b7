//! Finding the cluster, or founding it.
//!
//! A new node takes the cluster id of any seed that has one. The first seed founds a cluster only when
//! every seed has answered and none has one, so a seed that was wiped never starts a second.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::join_all;
use tarn_proto::peer;
use tarn_proto::wire::Greeting;

use super::folder::{Folders, random_id};
use crate::config::Config;

pub fn seeds(config: &Config) -> Vec<String> {
    match config.cluster.seeds.is_empty() {
        true => vec![config.node.listen.clone()],
        false => config.cluster.seeds.clone(),
    }
}

/// The seeds that answer, in order.
pub async fn greet(seeds: &[String]) -> Vec<(&str, Greeting)> {
    let greetings = join_all(seeds.iter().map(|seed| peer::greet(seed))).await;
    seeds
        .iter()
        .zip(greetings)
        .filter_map(|(seed, greeting)| Some((seed.as_str(), greeting.ok()?)))
        .collect()
}

/// Returns the cluster's id, waiting for the seeds if the node does not know it yet.
pub async fn join(config: &Config, folders: &mut Folders) -> Result<u64> {
    let (seeds, mut told) = (seeds(config), Instant::now());
    loop {
        let (answers, identity) = (greet(&seeds).await, &mut folders.identity);
        for (seed, greeting) in &answers {
            let same_id = greeting
                .cluster_id
                .zip(identity.cluster_id)
                .is_none_or(|(theirs, ours)| theirs == ours);
            ensure!(
                same_id && greeting.cluster_name == identity.cluster_name,
                "{}: belongs to another cluster than the seed at {seed}; check node.dir and cluster.seeds",
                config.node.dir.display()
            );
            identity.cluster_id = identity.cluster_id.or(greeting.cluster_id);
        }
        if identity.cluster_id.is_none()
            && answers.len() == seeds.len()
            && answers[0].1.node == identity.node()
        {
            ensure!(
                answers.iter().all(|(_, seed)| seed.metadata),
                "every seed of a new cluster needs the metadata role"
            );
            identity.founders = answers.iter().map(|(_, seed)| seed.node.0).collect();
            let distinct: std::collections::BTreeSet<_> = identity.founders.iter().collect();
            ensure!(
                distinct.len() == seeds.len(),
                "cluster.seeds names one node twice"
            );
            identity.cluster_id = Some(random_id());
        }
        if let Some(id) = identity.cluster_id {
            return folders.save_identity().map(|()| id);
        }
        if told.elapsed() > Duration::from_secs(5) {
            tracing::info!(
                "waiting for the seeds: {} of {} answer",
                answers.len(),
                seeds.len()
            );
            told = Instant::now();
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
