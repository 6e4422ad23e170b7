//! A gateway's own work when part of the cluster is out of its reach: duty, quotas, seals and ids.

use std::fs;

use futures::future::join_all;
use tarn_client::ErrorKind;

use super::{metric, until_logged};
use crate::cluster::replicas::{HEADER_BYTES, flip};
use crate::cluster::{
    Cluster, create_or_append, eventually, extents, kind, noise, number, put, ring,
};
use crate::faults::network::Cut;
use crate::faults::rig::Rig;

#[tokio::test(flavor = "multi_thread")]
async fn another_gateway_repairs_what_the_one_on_duty_cannot_reach() {
    let rig = Rig::start(4, false, "extent.replicas = 4\nsmall.max_size = 0").await;
    let cluster = &rig.cluster;
    let id_of = |node: &usize| {
        let identity = tarn_proto::settings::read(&cluster.node_dir(*node).join("identity.toml"));
        identity.unwrap()["node_id"].as_integer()
    };
    let first = (1..=4).min_by_key(id_of).unwrap();
    let leader = number(&ring(&cluster.client().await, "cluster").await.leader);
    let far = (1..=4)
        .rfind(|node| ![first, leader].contains(node))
        .unwrap();
    let client = cluster.client_of(far).await;
    put(&client, "/f", noise(1, 5000)).await;
    let replica = cluster.replica_file(far, &extents(&client, "/f").await[0]);
    let sound = fs::read(&replica).unwrap();

    rig.network.cut([Cut::Calls(first, far)]);
    flip(&replica, HEADER_BYTES as u64 + 1000);
    assert_eq!(client.check("/", true).await.unwrap().corrupt, 1);
    eventually("the replica to be mended", async || {
        fs::read(&replica).unwrap()[HEADER_BYTES..] == sound[HEADER_BYTES..]
    })
    .await;
    until_logged(cluster, first, "upkeep moves").await;
}

#[tokio::test]
async fn a_gateway_that_cannot_count_an_account_does_not_take_it_for_empty() {
    let mut cluster = Cluster::start(3, &[]);
    let admin = cluster.client().await;
    let added = admin.admin().add_ring("extents", Some(1)).await.unwrap();
    let mut voters = Vec::new();
    eventually("the ring's member", async || {
        let mut rings = admin.status().await.unwrap().rings.into_iter();
        voters = rings.find(|ring| ring.id == added).unwrap().voters;
        !voters.is_empty()
    })
    .await;
    let member = number(&voters[0]);
    cluster.sh("admin account quota --entries 3");
    let filler = cluster.client_of(member).await;
    let mut made = 0;
    while filler.make_folder(&format!("/{made}")).await.is_ok() {
        made += 1;
    }

    cluster.kill(member);
    let other = cluster.impatient_client(member % 3 + 1).await;
    eventually("the other rings", async || other.stat("/0").await.is_ok()).await;
    let refusal = other.make_folder("/more").await.unwrap_err();
    assert!(
        refusal.is_transient() && refusal.to_string().contains("quota"),
        "{refusal}"
    );
    cluster.restart(member);
    eventually("a count", async || {
        kind(other.make_folder("/more").await) == ErrorKind::QuotaExceeded
    })
    .await;
}

#[tokio::test]
async fn a_seal_that_has_to_do_without_a_checksum_says_so() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("admin account create acme");
    let client = cluster.user("ann", "--account acme --role owner").await;
    create_or_append(&client, "/f", "data").await;
    client.accounts().destroy_master_key().await.unwrap();
    client.seal("/f").await.unwrap();
    until_logged(&cluster, 1, "left without a checksum").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_that_need_ids_at_once_share_one_lease_from_each_ring() {
    let cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let write = async |index| put(&client, &format!("/{index}"), "x").await;
    join_all((0..64).map(write)).await;
    let leases = metric(&cluster, 1, "tarn_ring_calls_total{operation=\"LeaseIds\"}");
    let rings = client.status().await.unwrap().rings.len();
    assert!((1..=rings).contains(&(leases as usize)), "{leases}");
}
