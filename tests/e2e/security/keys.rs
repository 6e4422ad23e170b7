//! Master keys, data keys and users' secrets.

use std::fs;
use std::path::Path;

use base64::prelude::*;
use futures::future::try_join_all;
use serde_json::json;
use tarn_client::{Client, ErrorKind};
use tarn_proto::keys::Key;
use tarn_proto::v1;
use tarn_proto::v1::accounts_client::AccountsClient;
use tarn_proto::v1::secrets_client::SecretsClient;

use super::try_put;
use crate::api::{Headers, channel, id};
use crate::cluster::{Cluster, NO_LOG, eventually, extents, files_below, files_with, kind, put};

async fn is_unreadable(client: &Client) -> bool {
    client
        .read("/f")
        .await
        .is_err_and(|error| error.kind() == ErrorKind::KeyUnavailable)
}

#[tokio::test]
async fn both_keys_rotate_without_touching_data() {
    let mut cluster = Cluster::start(3, &[NO_LOG]);
    let first = cluster.client_of(1).await;
    let second = cluster.client_of(2).await;
    put(&first, "/old", "old").await;
    put(&first, "/log", "").await;
    first.put_secret("s", "n", "secret", &[]).await.unwrap();
    let replica = cluster.replica_file(1, &extents(&first, "/old").await[0]);
    let stored = fs::read(&replica).unwrap();
    let mut written = String::new();
    for rotation in ["rotate-data", "rotate-master", "rotate-data"] {
        cluster.sh(&format!("admin key {rotation}"));
        first.append("/log", rotation).await.unwrap();
        put(&first, &format!("/after-{}", written.len()), "new").await;
        written += rotation;
        assert_eq!(second.read("/log").await.unwrap(), written);
    }
    second.seal("/log").await.unwrap();
    assert_eq!(
        cluster.json(&["admin", "account", "show"])["keys"],
        json!({"data_keys": 3, "master_keys": 2, "vault_key": null, "destroyed": false})
    );

    // Each master key alone is tried, and only the new one opens anything.
    let folder = cluster.dir.path().join("keys/accounts");
    eventually("the key of any abandoned attempt to go", async || {
        files_below(&folder).len() == 2
    })
    .await;
    let masters = files_below(&folder);
    let mut opened = 0;
    for master in &masters {
        cluster.stop();
        let aside = cluster.dir.path().join("aside");
        fs::rename(master, &aside).unwrap();
        cluster.up(&[]);
        opened += usize::from(
            first
                .read("/old")
                .await
                .inspect_err(|error| assert_eq!(error.kind(), ErrorKind::KeyUnavailable))
                .is_ok(),
        );
        fs::rename(aside, master).unwrap();
    }
    assert_eq!((masters.len(), opened), (2, 1));
    eventually("the key", async || {
        first.read("/old").await.is_ok_and(|data| data == "old")
    })
    .await;
    assert_eq!(first.secret("s", "n").await.unwrap(), "secret");
    assert_eq!(
        extents(&first, "/log").await[0].crc,
        Some(crc32fast::hash(written.as_bytes()))
    );
    assert_eq!(fs::read(replica).unwrap(), stored);

    // A rotation that is sent twice happens once.
    let mut api = AccountsClient::with_interceptor(
        channel(&cluster, 1).await,
        Headers::bearer(&cluster.token()),
    );
    let rotation = v1::MasterKeyRotation {
        vault_key: None,
        retire_old: true,
    };
    let request = v1::ChangeKeysRequest {
        request_id: id(),
        change: Some(v1::change_keys_request::Change::RotateMasterKey(rotation)),
    };
    for _ in 0..2 {
        api.change_keys(request.clone()).await.unwrap();
    }
    assert_eq!(
        first
            .accounts()
            .status()
            .await
            .unwrap()
            .keys
            .unwrap()
            .master_keys,
        3
    );
    eventually("the old keys' end", async || {
        masters.iter().all(|master| !master.exists())
    })
    .await;
    assert_eq!(second.read("/old").await.unwrap(), "old");
}

#[tokio::test]
async fn a_gateway_that_missed_a_rotation_fetches_the_new_key() {
    let cluster = Cluster::start(4, &[]);
    let first = cluster.client_of(1).await;
    let last = cluster.client_of(4).await;
    put(&last, "/before", "x").await;
    cluster.signal(4, rustix::process::Signal::STOP);
    eventually("its absence", async || {
        (1..=3).any(|node| cluster.log(node).contains("marking it down"))
    })
    .await;
    first.accounts().rotate_data_key().await.unwrap();
    put(&first, "/after", "new").await;
    first.append("/before", "y").await.unwrap();
    cluster.signal(4, rustix::process::Signal::CONT);
    let last = cluster.through(4, &last);
    assert_eq!(last.read("/before").await.unwrap(), "xy");
    assert_eq!(
        extents(&last, "/after").await[0].crc,
        Some(crc32fast::hash(b"new"))
    );
}

#[tokio::test]
async fn each_metadata_node_keeps_the_master_keys_until_one_is_destroyed() {
    let mut cluster = Cluster::start(3, &["keys.dir=master-keys"]);
    let copies = |cluster: &Cluster| {
        [1, 2, 3].map(|node| files_below(&cluster.node_dir(node).join("master-keys/acme")).len())
    };
    cluster.kill(3);
    cluster.sh("admin account create acme");
    assert_eq!(copies(&cluster), [1, 1, 0]);
    let acme = cluster.user("ann", "--account acme").await;
    let admin = cluster.client().await;
    put(&acme, "/f", "x").await;
    acme.append("/f", "y").await.unwrap();
    acme.put_secret("s", "n", "v", &[]).await.unwrap();
    put(&admin, "/f", "kept").await;
    cluster.restart(3);
    eventually("a third copy", async || copies(&cluster) == [1; 3]).await;
    let second = files_below(&cluster.node_dir(2).join("master-keys/acme")).remove(0);
    let good = fs::read(&second).unwrap();
    fs::write(&second, BASE64_STANDARD.encode([0; 32])).unwrap();
    eventually("its repair", async || {
        fs::read(&second).is_ok_and(|now| now == good)
    })
    .await;

    cluster.sh("admin backup create backup");
    let master = Key::read(&files_below(&cluster.node_dir(1).join("master-keys/acme"))[0]).unwrap();
    assert!(files_with(cluster.dir.path(), master.expose()).is_empty());
    assert_eq!(
        files_with(
            cluster.dir.path(),
            BASE64_STANDARD.encode(master.expose()).as_bytes()
        )
        .len(),
        3
    );

    cluster.kill(2);
    cluster.sh("admin key destroy acme");
    assert!(is_unreadable(&acme).await);
    assert_eq!(
        [
            try_put(&acme, "/g", "x").await,
            acme.secret("s", "n").await.map(drop)
        ]
        .map(kind),
        [ErrorKind::KeyUnavailable; 2]
    );
    cluster.restart(2);
    eventually("no copy", async || copies(&cluster) == [0; 3]).await;
    assert_eq!(admin.read("/f").await.unwrap(), "kept");
    // Its space can still be freed, which takes sealing the open extent.
    acme.delete("/f").await.unwrap();
}

#[tokio::test]
async fn a_file_that_was_open_in_a_backup_is_readable_without_the_keys_from_after_it() {
    let mut cluster = Cluster::start(1, &[]);
    let client = cluster.client().await;
    let mut appender = client.appender("/log").unwrap().create(true);
    appender.append("before ").await.unwrap();
    cluster.sh("admin backup create backup");
    cluster.sh("admin key rotate-data");
    cluster.sh("admin key rotate-master");
    appender.append("after").await.unwrap();
    cluster.stop();
    assert!(
        cluster
            .run_with_input(
                &["restore", "backup", "--config", "node-1/config.toml"],
                b""
            )
            .status
            .success()
    );
    cluster.up(&[]);
    assert!(client.read("/log").await.unwrap().starts_with(b"before "));
}

/// A vault whose keys are files in `dir`. It leaves each key that it has wrapped there too.
fn vault(dir: &Path) -> String {
    let script = r#"cd "$(dirname "$0")"; [ -f "$2.$3" ] || exit 3
case $1 in wrap) tee "seen.$$" | openssl enc -e -aes-256-cbc -pbkdf2 -pass "file:$2.$3" ;; unwrap) openssl enc -d -aes-256-cbc -pbkdf2 -pass "file:$2.$3" ;; esac"#;
    fs::write(dir.join("vault.sh"), script).unwrap();
    format!("keys.vault_command=sh,{}", dir.join("vault.sh").display())
}

#[tokio::test]
async fn a_customers_key_is_used_through_the_command_and_ends_all_reading_when_it_goes() {
    let dir = tempfile::tempdir().unwrap();
    let cluster = Cluster::start(
        1,
        &[&vault(dir.path()), "keys.cache_for=2s", "log.level=trace"],
    );
    let key = |name: &str| dir.path().join(format!("acme.{name}"));
    let create = ["admin", "account", "create", "acme", "--vault-key", "one"];
    assert!(
        cluster
            .fail(&create)
            .contains("could not wrap its key (exit status: 3)")
    );
    for name in ["one", "two; $(x)"] {
        fs::write(key(name), name).unwrap();
    }
    cluster.run(&create);
    let acme = cluster.user("olga", "--account acme --role owner").await;
    put(&acme, "/f", "x").await;
    acme.accounts().rotate_data_key().await.unwrap();
    assert_eq!(
        kind(
            acme.accounts()
                .rotate_master_key(Some("missing"), false)
                .await
        ),
        ErrorKind::KeyUnavailable
    );
    acme.accounts()
        .rotate_master_key(Some("two; $(x)"), false)
        .await
        .unwrap();
    fs::remove_file(key("one")).unwrap();
    assert_eq!(acme.read("/f").await.unwrap(), "x");

    cluster.sh("admin backup create backup");
    let seen = files_below(dir.path())
        .into_iter()
        .filter(|file| file.file_stem().unwrap() == "seen");
    let data_keys = Vec::from_iter(seen.map(|file| fs::read(file).unwrap()));
    assert_eq!(Vec::from_iter(data_keys.iter().map(Vec::len)), [32; 3]);
    assert!(
        data_keys
            .iter()
            .all(|key| files_with(cluster.dir.path(), key).is_empty())
    );
    assert!(!cluster.dir.path().join("keys/accounts/acme").exists());

    fs::rename(key("two; $(x)"), key("away")).unwrap();
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    assert!(is_unreadable(&acme).await);
    fs::rename(key("away"), key("two; $(x)")).unwrap();
    eventually("the key's return", async || !is_unreadable(&acme).await).await;
    acme.accounts()
        .rotate_master_key(Some(""), false)
        .await
        .unwrap();
    fs::remove_file(key("two; $(x)")).unwrap();
    assert_eq!(acme.read("/f").await.unwrap(), "x");
}

#[tokio::test]
async fn a_secret_is_for_its_maker_and_its_readers_whatever_anyones_role() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("admin account create acme");
    let ann = cluster.user("ann", "").await;
    let admin = cluster.client().await;
    ann.put_secret("db", "password", "hunter2", &["group:etl".into()])
        .await
        .unwrap();
    let job = cluster.user("job", "--group etl --role reader").await;
    assert_eq!(job.secret("db", "password").await.unwrap(), "hunter2");
    let refusals = [
        admin.secret("db", "password").await.map(drop),
        admin.put_secret("db", "password", "mine", &[]).await,
    ];
    assert_eq!(refusals.map(kind), [ErrorKind::PermissionDenied; 2]);
    assert_eq!(
        kind(
            cluster
                .user("ann", "--account acme")
                .await
                .secret("db", "password")
                .await
        ),
        ErrorKind::NotFound
    );
    ann.put_secret("db", "password", "new", &[]).await.unwrap();
    assert_eq!(
        kind(job.secret("db", "password").await),
        ErrorKind::PermissionDenied
    );
    assert_eq!(
        kind(ann.put_secret("db", "a\0b", "", &[]).await),
        ErrorKind::InvalidArgument
    );

    cluster.feed(
        &["secret", "put", "ops", "key", "--reader", "user:ann"],
        "own\n",
    );
    assert_eq!(cluster.sh("secret get ops key"), "own\n");
    assert_eq!(
        cluster.sh("secret ls"),
        "db\tpassword\tann\t\nops\tkey\tadmin\tuser:ann\n"
    );
    cluster.sh("secret rm db password");
    assert_eq!(
        kind(ann.secret("db", "password").await),
        ErrorKind::NotFound
    );
}

#[tokio::test]
async fn a_page_of_secrets_names_none_that_the_caller_may_not_see() {
    let cluster = Cluster::start(1, &[]);
    let admin = cluster.client().await;
    let names = Vec::from_iter((0..1001).map(|number| format!("{number:04}")));
    for names in names.chunks(100) {
        let puts = names
            .iter()
            .map(|name| admin.put_secret("db", name, "x", &[]));
        try_join_all(puts).await.unwrap();
    }
    assert_eq!(cluster.sh("secret ls").lines().count(), 1001);

    let token = cluster.token_for("ann", "");
    let ann = cluster.client_with(&token).await;
    ann.put_secret("own", "key", "x", &[]).await.unwrap();
    let mut api =
        SecretsClient::with_interceptor(channel(&cluster, 1).await, Headers::bearer(&token));
    let page = api
        .list_secrets(v1::ListSecretsRequest::default())
        .await
        .unwrap()
        .into_inner();
    assert_eq!((page.secrets.len(), page.next), (1, None));
}
