//! Finding the cluster, or founding it.
//!
//! A new node takes the cluster id of any seed that has one. The first seed founds a cluster only when
//! every seed has answered and none has one, so a seed that was wiped never starts a second.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures::future::join_all;
use tarn_proto::peer::{self, ClusterId};
use tarn_proto::transport::Guard;
use tarn_proto::version::Format;
use tarn_proto::wire::Greeting;
use tarn_proto::{ErrorKind, version};

use super::folder::{Folders, Identity, random_id};
use crate::config::Config;

const GREET_EVERY: Duration = Duration::from_millis(50);
const LOG_EVERY: Duration = Duration::from_secs(5);

/// What each seed answers, in order.
pub async fn greet<'a>(
    guard: &Guard,
    seeds: &'a [String],
) -> Vec<(&'a str, tarn_proto::Result<Greeting>)> {
    join_all(
        seeds
            .iter()
            .map(async |seed| (seed.as_str(), peer::greet(guard, seed).await)),
    )
    .await
}

pub fn require_format(seed: &str, greeting: &Greeting) -> tarn_proto::Result<()> {
    version::require_format(
        &format!("the seed at {seed}"),
        greeting.version.format.into(),
    )
}

/// Learns the cluster's id and epoch, waiting for the seeds if the node has not joined before.
pub async fn join(config: &Config, guard: &Guard, folders: &mut Folders) -> Result<ClusterId> {
    let seeds = config.seeds();
    let dir = config.node.dir.display();
    // A node that returns under a new id may be the only seed, so it also asks the nodes that it knew.
    let map = folders
        .saved_map()
        .filter(|_| !folders.identity.has_joined)
        .unwrap_or_default();
    let known = map
        .present()
        .filter(|node| node.metadata && node.name != config.node.name);
    let known = Vec::from_iter(known.map(|node| node.address.clone()));
    let mut told = Instant::now();
    loop {
        let mut answers = Vec::new();
        let mut trouble = String::new();
        for (seed, greeting) in greet(guard, seeds).await {
            match greeting {
                Ok(greeting) => answers.push((seed, greeting)),
                Err(error) if error.kind() == ErrorKind::Unauthenticated => bail!(
                    "{dir}: belongs to another cluster than the seed at {seed}, or lacks its key; check cluster.seeds and cluster.key_file"
                ),
                Err(error) => trouble = format!(" ({seed}: {error})"),
            }
        }
        let mut is_vouched_for = folders.identity.has_joined;
        for (seed, greeting) in &answers {
            if greeting.node != folders.identity.node() {
                learn_from(config, folders, seed, greeting)?;
                is_vouched_for |= greeting.cluster_id.is_some();
            }
        }
        let mut all_known_answer = true;
        if !is_vouched_for {
            for (address, greeting) in greet(guard, &known).await {
                let own = folders.identity.cluster_id;
                match greeting {
                    Ok(greeting) if greeting.cluster_id.is_some_and(|id| Some(id) == own) => {
                        learn_from(config, folders, address, &greeting)?;
                        is_vouched_for = true;
                    }
                    greeting => all_known_answer &= greeting.is_ok(),
                }
            }
        }
        let node = folders.identity.node();
        let is_first_of_all = all_known_answer
            && answers.len() == seeds.len()
            && answers.first().is_some_and(|(_, first)| first.node == node);
        if !is_vouched_for && is_first_of_all {
            found(config, &mut folders.identity, &answers)?;
            let supported = answers.iter().map(|(_, seed)| seed.supported_format());
            let newest_of_all = supported.min().unwrap_or(Format::V1);
            folders.set_formats(folders.formats().using(newest_of_all));
            // Before any disk is marked, so that a start which is cut off can be repeated.
            folders.save_identity()?;
            is_vouched_for = true;
        }
        if is_vouched_for && let Some(id) = folders.identity.cluster_id {
            folders.identity.has_joined = true;
            folders.save_identity()?;
            return Ok(ClusterId {
                id,
                epoch: folders.identity.epoch,
                restored: folders.identity.restored,
            });
        }
        if told.elapsed() > LOG_EVERY {
            tracing::info!(
                "waiting for the seeds: {} of {} answer{trouble}",
                answers.len(),
                seeds.len()
            );
            told = Instant::now();
        }
        tokio::time::sleep(GREET_EVERY).await;
    }
}

/// Takes on the cluster id, the epoch and the format of another seed, or refuses one that is of another cluster.
fn learn_from(
    config: &Config,
    folders: &mut Folders,
    seed: &str,
    greeting: &Greeting,
) -> Result<()> {
    let dir = config.node.dir.display();
    let identity = &mut folders.identity;
    let same_id = greeting
        .cluster_id
        .zip(identity.cluster_id)
        .is_none_or(|(theirs, ours)| theirs == ours);
    ensure!(
        same_id && greeting.cluster_name == identity.cluster_name,
        "{dir}: belongs to another cluster than the seed at {seed}; check node.dir and cluster.seeds"
    );
    require_format(seed, greeting)?;
    identity.cluster_id = identity.cluster_id.or(greeting.cluster_id);
    let by_epoch = greeting.epoch.cmp(&identity.epoch);
    let by_time = greeting.restored.cmp(&identity.restored);
    ensure!(
        greeting.cluster_id.is_none() || by_epoch == by_time,
        "{dir}: it and the seed at {seed} come from different restores; stop all nodes and restore again with --epoch {}",
        greeting.epoch.max(identity.epoch) + 1
    );
    if by_epoch.is_gt() {
        tracing::info!("the cluster was restored from a backup; taking on its rings");
        identity.epoch = greeting.epoch;
        identity.restored = greeting.restored;
        folders.set_rings_aside()?;
    }
    if greeting.cluster_id.is_some() && by_epoch.is_ge() {
        let known = folders.formats();
        let theirs = known.using(greeting.active_format());
        // The backup that a restore started from may be in an older format than this node has used.
        folders.set_formats(if by_epoch.is_gt() {
            theirs
        } else {
            theirs.max(known)
        });
    }
    Ok(())
}

/// Gives `identity` a new cluster, whose rings start on all the `seeds`.
fn found(config: &Config, identity: &mut Identity, seeds: &[(&str, Greeting)]) -> Result<()> {
    ensure!(
        identity.cluster_id.is_none() || identity.was_founding(),
        "{}: its data belongs to another cluster, or to one that has lost its rings; check storage.disks, or restore a backup",
        config.node.dir.display()
    );
    ensure!(
        seeds.iter().all(|(_, seed)| seed.metadata),
        "every seed of a new cluster needs the metadata role"
    );
    identity.founders = seeds.iter().map(|(_, seed)| seed.node.0).collect();
    ensure!(
        BTreeSet::from_iter(&identity.founders).len() == seeds.len(),
        "cluster.seeds names one node twice"
    );
    identity.cluster_id.get_or_insert_with(random_id);
    Ok(())
}
