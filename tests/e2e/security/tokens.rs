//! The cluster's own tokens, and its first credentials.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use base64::prelude::*;
use serde_json::json;
use tarn_client::{Client, ErrorKind, NewToken, Role};
use tarn_proto::keys::Key;
use tarn_proto::token::{Claims, FOUNDING_SALT};
use tarn_proto::wire::Caller;

use crate::cluster::{Cluster, files_below, files_with, kind, list};

/// Why each gateway refuses `token`, or nothing.
async fn refusals(cluster: &Cluster, token: &str) -> Vec<String> {
    let mut refusals = Vec::new();
    for node in 1..=cluster.nodes {
        if let Err(error) = Client::connect(cluster.config_of([node]).token(token))
            .await
            .unwrap()
            .make_folders("/proof")
            .await
        {
            assert_eq!(error.kind(), ErrorKind::Unauthenticated, "{error}");
            refusals.push(error.to_string().replace("/proof: the ", ""));
        }
    }
    refusals
}

#[tokio::test]
async fn a_bad_token_is_refused_for_its_own_reason_and_reaches_no_log() {
    let cluster = Cluster::start(1, &["log.level=debug"]);
    let key = Key::read(&cluster.dir.path().join("keys/cluster.key")).unwrap();
    let caller = Caller {
        account: "default".into(),
        user: "eve".into(),
        groups: Vec::new(),
        role: Role::Owner.into(),
    };
    let claims = Claims::new("tarn", caller, Duration::from_secs(600), (0, 0));
    let sign = |claims: Claims| claims.sign(&key, FOUNDING_SALT).unwrap();
    let good = sign(claims.clone());
    let members = cluster.token_for("eve", "");
    let parts = Vec::from_iter(good.split('.'));
    let member_parts = Vec::from_iter(members.split('.'));
    let header = |algorithm| {
        BASE64_URL_SAFE_NO_PAD.encode(
            json!({"alg": algorithm, "kid": BASE64_URL_SAFE_NO_PAD.encode(FOUNDING_SALT)})
                .to_string(),
        )
    };
    let public = tarn_proto::token::signing_key(&key, FOUNDING_SALT)
        .unwrap()
        .public;
    let with_public_key = {
        let signed = format!("{}.{}", header("HS256"), parts[1]);
        let key = jsonwebtoken::EncodingKey::from_secret(&public);
        format!(
            "{signed}.{}",
            jsonwebtoken::crypto::sign(signed.as_bytes(), &key, jsonwebtoken::Algorithm::HS256)
                .unwrap()
        )
    };
    let cases = [
        (String::new(), "no token"),
        ("nonsense".into(), "not a JWT"),
        (format!("{}.{}.", header("none"), parts[1]), "not a JWT"),
        (with_public_key, "not a JWT"),
        (format!("{}.{}.", parts[0], parts[1]), "signature is wrong"),
        (
            format!("{}.{}.{}", member_parts[0], parts[1], member_parts[2]),
            "signature is wrong",
        ),
        (
            claims.sign(&Key::random().unwrap(), FOUNDING_SALT).unwrap(),
            "signature is wrong",
        ),
        (
            claims.sign(&key, b"unlisted").unwrap(),
            "unknown or retired key",
        ),
        (
            sign(Claims {
                exp: claims.iat - 1,
                ..claims.clone()
            }),
            "has expired",
        ),
        (
            sign(Claims {
                aud: "another".into(),
                ..claims.clone()
            }),
            "another audience",
        ),
        (
            sign(Claims {
                iss: "another".into(),
                ..claims.clone()
            }),
            "unknown issuer",
        ),
    ];
    for (token, reason) in &cases {
        let refusals = refusals(&cluster, token).await;
        assert!(
            refusals.len() == 1 && refusals[0].contains(reason),
            "{reason}: {refusals:?}"
        );
    }
    assert!(list(&cluster.client().await, "/").await.is_empty());
    assert!(refusals(&cluster, &good).await.is_empty());

    // One that is in use expires too.
    let _later = cluster.arm(1, "clock", "601000");
    assert_eq!(refusals(&cluster, &good).await, ["token has expired"]);
    cluster.sh("admin audit");
    assert!(files_with(cluster.dir.path(), parts[2].as_bytes()).is_empty());
}

#[tokio::test]
async fn revoking_and_retiring_hold_at_every_gateway_at_once_and_after_a_restart() {
    let mut cluster = Cluster::start(3, &[]);
    let token = |cluster: &Cluster, user| cluster.token_for(user, "--role owner");
    let [first, second, bobs] = ["ann", "ann", "bob"].map(|user| token(&cluster, user));
    let revoked = ["token was revoked"; 3];
    for token in [&first, &second, &bobs] {
        assert!(refusals(&cluster, token).await.is_empty());
    }
    cluster.feed(&["admin", "token", "revoke"], &first);
    assert_eq!(refusals(&cluster, &first).await, revoked);
    assert!(refusals(&cluster, &second).await.is_empty());
    cluster.sh("admin token revoke --user ann");
    assert_eq!(refusals(&cluster, &second).await, revoked);
    cluster.sh("admin token rotate-key");
    let third = token(&cluster, "ann");
    assert_ne!(third.split('.').next(), second.split('.').next());

    cluster.crash();
    cluster.up(&[]);
    assert_eq!(refusals(&cluster, &first).await, revoked);
    assert!(
        refusals(&cluster, &third).await.is_empty() && refusals(&cluster, &bobs).await.is_empty()
    );
    let client = cluster.client_with(&bobs).await;
    cluster.sh("admin token rotate-key --retire-old");
    assert_eq!(
        (
            refusals(&cluster, &third).await.len(),
            kind(client.stat("/").await)
        ),
        (3, ErrorKind::Unauthenticated)
    );

    // The cluster key is the way back in, and can itself be replaced.
    cluster.stop();
    std::fs::remove_file(cluster.dir.path().join("keys/cluster.key")).unwrap();
    cluster.up(&[]);
    client.set_token(&cluster.token()).unwrap();
    client.stat("/proof").await.unwrap();
}

#[tokio::test]
async fn nobody_gives_or_takes_more_than_they_have() {
    let cluster = Cluster::start(1, &[]);
    let owner = cluster.user("olga", "--role owner").await;
    cluster.sh("admin account grant group:ops admin");
    let accounts = owner.accounts();
    let refusals = [
        accounts
            .create_token(NewToken::for_user("olga").role(Role::Administrator))
            .await
            .map(drop),
        accounts
            .set_role("user:olga", Some(Role::Administrator))
            .await,
        accounts.set_role("group:ops", None).await,
        accounts.revoke_token(&cluster.token()).await,
        accounts.revoke_user("admin").await,
    ];
    assert_eq!(refusals.map(kind), [ErrorKind::PermissionDenied; 5]);
    let token = accounts
        .create_token(NewToken::for_user("ann").groups(["a", "b"]))
        .await
        .unwrap();
    let output = cluster
        .command(&["whoami", "--json"])
        .env("TARN_TOKEN", token)
        .output()
        .unwrap();
    let expected =
        json!({"user": "ann", "groups": ["a", "b"], "role": "member", "account": "default"});
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap(),
        expected
    );

    let mistakes = [
        ("admin account create Up/../per", "lower-case"),
        ("admin account create default", "already exists"),
        (
            "admin account create vaulted --vault-key k",
            "keys.vault_command",
        ),
        ("admin token create a:b", "colon"),
        (
            "admin token create ann --account vaulted",
            "no account vaulted",
        ),
        ("admin token create ann --valid-for 9999d", "3650 days"),
        ("admin account grant ann member", "user:NAME"),
    ];
    for (line, cause) in mistakes {
        let message = cluster.fail(&Vec::from_iter(line.split(' ')));
        assert!(message.contains(cause), "{line}: {message}");
    }
    assert_eq!(cluster.sh("admin account list"), "default\n");
    cluster.sh("admin account create vaulted");
    assert_eq!(cluster.json(&["fsck", "--all-accounts"])["missing"], 0);
}

#[test]
fn up_leaves_its_keys_and_credentials_to_their_owner_alone() {
    let cluster = Cluster::start(1, &[]);
    let mut files = files_below(&cluster.dir.path().join("keys"));
    files.push(cluster.dir.path().join("client.toml"));
    assert_eq!(
        Vec::from_iter(
            files
                .iter()
                .map(|file| file.metadata().unwrap().permissions().mode() & 0o777)
        ),
        [0o600; 3]
    );
}
