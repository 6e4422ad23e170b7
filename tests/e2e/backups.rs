//! Backing the rings up while they serve, and going back.

use std::fs;

use futures::future::join_all;
use tarn_client::CreateOptions;

use crate::cluster::{Cluster, eventually, files_below, list, noise, put, until_healthy};

const RESTORE: [&str; 4] = ["restore", "backups", "--config", "node-1/config.toml"];

pub fn restore(cluster: &mut Cluster) {
    cluster.stop();
    let output = cluster.run_with_input(&RESTORE, b"");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    cluster.up(&[]);
}

#[tokio::test]
async fn a_restore_after_collection_brings_back_every_file_of_the_backup() {
    let mut cluster = Cluster::start(3, &["gc.retention=0"]);
    let client = cluster.client().await;
    for name in ["deleted", "replaced", "truncated"] {
        put(&client, &format!("/{name}"), noise(1, 5000)).await;
    }
    cluster.feed(&["append", "/open"], "tail");
    let backup = cluster.json(&["admin", "backup", "create", "backups"])["id"].to_string();

    client.delete("/deleted").await.unwrap();
    client.delete("/open").await.unwrap();
    client
        .put("/replaced", "new", CreateOptions::new().overwrite(true))
        .await
        .unwrap();
    client.truncate("/truncated", 0).await.unwrap();
    let later = client
        .put("/later", "unknown to the backup", CreateOptions::new())
        .await
        .unwrap();
    cluster.run(&["admin", "purge"]);
    // The node that is restored has lost its rings and its identity too.
    cluster.stop();
    fs::remove_dir_all(cluster.node_dir(1).join("rings")).unwrap();
    fs::remove_file(cluster.node_dir(1).join("identity.toml")).unwrap();
    restore(&mut cluster);

    for name in ["deleted", "replaced", "truncated"] {
        assert!(
            client.read(&format!("/{name}")).await.unwrap() == noise(1, 5000),
            "{name}"
        );
    }
    assert_eq!(
        (
            cluster.run(&["cat", "/open"]),
            client.try_stat("/later").await
        ),
        ("tail".into(), Ok(None))
    );
    assert!(
        client
            .put("/new", "x", CreateOptions::new())
            .await
            .unwrap()
            .id
            > later.id + (1 << 55)
    );
    until_healthy(&client).await;

    // What the backup does not know of stays until the operator says so.
    assert!(cluster.fail(&["admin", "purge"]).contains("paused"));
    assert_eq!(cluster.replicas(2).len(), 7);
    cluster.run(&["admin", "collector", "resume"]);
    cluster.run(&["admin", "backup", "release", &backup]);
    eventually("the leftovers to go", async || {
        client.admin().purge().await.is_ok() && cluster.replicas(2).len() == 5
    })
    .await;
    cluster.kill(1);
    assert_eq!(cluster.run(&["cat", "/new"]), "x");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_taken_amid_concats_is_consistent_across_rings() {
    let mut cluster = Cluster::start(3, &[]);
    let client = cluster.client().await;
    let mut work = tokio::task::JoinSet::new();
    for worker in 0..4 {
        let client = client.clone();
        work.spawn(async move {
            for index in 0.. {
                let part = format!("/{worker}-part");
                put(&client, &part, format!("{index:09}\n")).await;
                client.concat(&format!("/{worker}"), [part]).await.unwrap();
            }
        });
    }
    eventually("some concats", async || {
        client.stat("/0").await.is_ok_and(|file| file.length > 100)
    })
    .await;
    cluster.run(&["admin", "backup", "create", "backups"]);
    work.shutdown().await;
    restore(&mut cluster);

    for entry in list(&client, "/").await {
        let text = client.read(&entry.path).await.unwrap();
        let whole = client
            .stat(&entry.path[..2])
            .await
            .map_or(0, |file| file.length / 10);
        let lines = if entry.path.ends_with("part") {
            whole..whole + 1
        } else {
            0..whole
        };
        assert_eq!(
            text,
            lines
                .map(|index| format!("{index:09}\n"))
                .collect::<String>(),
            "{}",
            entry.path
        );
    }
    until_healthy(&client).await;
}

#[tokio::test]
async fn a_later_backup_writes_only_what_changed_and_damage_is_refused() {
    let mut cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    for batch in 0..40 {
        join_all((0..500).map(async |index| {
            client
                .make_folders(&format!("/{batch}/{index}"))
                .await
                .unwrap()
        }))
        .await;
    }
    let backup = |more: &[&str]| {
        let report = cluster.json(&[&["admin", "backup", "create", "backups"], more].concat());
        report["written"].as_f64().unwrap() / report["bytes"].as_f64().unwrap()
    };
    assert_eq!(backup(&[]), 1.0);
    client.make_folder("/39/new").await.unwrap();
    assert!(backup(&[]) < 0.5);
    assert_eq!(backup(&["--full"]), 1.0);
    assert_eq!(
        cluster
            .json(&["admin", "backup", "list"])
            .as_array()
            .unwrap()
            .len(),
        3
    );

    assert!(cluster.fail(&RESTORE).contains("is locked"));
    client.make_folder("/since").await.unwrap();
    cluster.stop();
    let runs = files_below(&cluster.dir.path().join("backups/runs"));
    let good: Vec<_> = runs.iter().map(|run| fs::read(run).unwrap()).collect();
    runs.iter()
        .for_each(|run| fs::write(run, "damaged").unwrap());
    assert!(cluster.fail(&RESTORE).contains("damaged"));
    cluster.up(&[]);
    client.stat("/since").await.unwrap();

    runs.iter()
        .zip(good)
        .for_each(|(run, bytes)| fs::write(run, bytes).unwrap());
    restore(&mut cluster);
    assert_eq!(
        client.summarize("/").await.unwrap().folders,
        1 + 40 + 20_000 + 1
    );
}

#[test]
fn a_restore_that_repeats_an_epoch_is_refused_until_it_names_a_new_one() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.run(&["mkdir", "/kept"]);
    cluster.run(&["admin", "backup", "create", "backups"]);
    restore(&mut cluster);
    cluster.kill(1);
    fs::remove_dir_all(cluster.node_dir(1).join("data")).unwrap();
    fs::remove_file(cluster.node_dir(1).join("identity.toml")).unwrap();
    assert!(cluster.run_with_input(&RESTORE, b"").status.success());
    let refusal = cluster.fail(&["serve", "--config", "node-1/config.toml"]);
    assert!(refusal.contains("--epoch 2"), "{refusal}");

    restore(&mut cluster);
    assert_eq!(cluster.run(&["ls"]), "kept\n");
}

#[tokio::test]
async fn nodes_that_start_before_the_restored_one_join_it_by_themselves() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.run(&["mkdir", "/kept"]);
    cluster.run(&["admin", "backup", "create", "backups"]);
    cluster.run(&["mkdir", "/later"]);
    cluster.kill(1);
    assert!(cluster.run_with_input(&RESTORE, b"").status.success());
    cluster.restart(1);
    for node in [2, 3] {
        eventually("the restored state", async || {
            // The node refuses connections while it restarts.
            let Ok(client) = tarn_client::Client::connect(cluster.config_of([node])).await else {
                return false;
            };
            client.try_stat("/later").await == Ok(None) && client.stat("/kept").await.is_ok()
        })
        .await;
    }
}

#[tokio::test]
async fn fsck_finds_the_references_that_a_ring_from_another_time_breaks() {
    let (mut cluster, client) = crate::custody::three_rings(1, &[]).await;
    cluster.feed(&["put", "-", "/older"], "data");
    cluster.run(&["admin", "ring", "add", "extents"]);
    cluster.run(&["admin", "backup", "create", "early"]);
    cluster.run(&["admin", "custody", "move-extents", "/older", "8"]);
    cluster.feed(&["put", "-", "/file"], "data");
    cluster.run(&["admin", "custody", "move-extents", "/file", "4"]);
    cluster.feed(&["put", "-", "/folder/f"], "");
    cluster.run(&["admin", "custody", "move", "/folder", "6"]);
    cluster.run(&["admin", "backup", "create", "backups"]);
    let dir = cluster.dir.path().to_owned();
    for run in files_below(&dir.join("early/runs")) {
        fs::copy(
            &run,
            dir.join("backups/runs").join(run.file_name().unwrap()),
        )
        .unwrap();
    }
    let manifest = |folder| {
        let file = files_below(&dir.join(folder)).remove(0);
        (
            serde_json::from_slice::<serde_json::Value>(&fs::read(&file).unwrap()).unwrap(),
            file,
        )
    };
    let (early, _) = manifest("early");
    let (late, file) = manifest("backups");

    for (ring, damaged) in [
        ("7", vec![]),
        ("3", vec!["/file"]),
        ("4", vec!["/file"]),
        ("6", vec!["/folder"]),
        ("8", vec!["/older"]),
    ] {
        let mut mixed = late.clone();
        mixed["rings"][ring] = early["rings"][ring].clone();
        fs::write(&file, mixed.to_string()).unwrap();
        restore(&mut cluster);
        let path = damaged.first().unwrap_or(&"/");
        let health = client.check(path, false).await.unwrap();
        assert_eq!(health.damaged_files, damaged, "ring {ring}");
        assert_eq!(health.dangling, damaged.len() as u64);
        assert_eq!(
            cluster.run_with_input(&["fsck"], b"").status.success(),
            damaged.is_empty()
        );
    }
}
