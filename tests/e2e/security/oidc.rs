//! Tokens from an OpenID Connect provider on loopback.

use std::sync::Arc;

use aws_lc_rs::encoding::AsDer;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tarn_client::{Client, ErrorKind};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::try_put;
use crate::cluster::{Cluster, kind, put};
use crate::http::webhdfs;

struct Signer {
    header: Header,
    key: EncodingKey,
}

impl Signer {
    fn new(id: &str, algorithm: Algorithm) -> Self {
        let key = match algorithm {
            Algorithm::RS256 => {
                let pair =
                    aws_lc_rs::rsa::KeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap();
                // PKCS #8 is this much of a header, and then the key.
                EncodingKey::from_rsa_der(&pair.as_der().unwrap().as_ref()[26..])
            }
            Algorithm::ES256 => EncodingKey::from_ec_der(
                &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
                    .unwrap()
                    .serialize_der(),
            ),
            _ => EncodingKey::from_secret(b"published"),
        };
        let header = Header {
            kid: Some(id.into()),
            ..Header::new(algorithm)
        };
        Self { header, key }
    }

    fn public(&self) -> Value {
        let mut jwk = Jwk::from_encoding_key(&self.key, self.header.alg).unwrap();
        jwk.common.key_id = self.header.kid.clone();
        json!(jwk)
    }
}

struct Provider {
    issuer: String,
    /// `None` while it is failing.
    keys: Arc<Mutex<Option<Vec<Value>>>>,
    _server: tokio::task::JoinSet<()>,
}

impl Provider {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let issuer = format!("http://{}/realm", listener.local_addr().unwrap());
        let keys = Arc::new(Mutex::new(None));
        let discovery = json!({"issuer": issuer, "jwks_uri": format!("{issuer}/certs")});
        let published = keys.clone();
        let mut server = tokio::task::JoinSet::new();
        server.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let mut stream = BufReader::new(stream);
                let mut head = String::new();
                while stream.read_line(&mut head).await.unwrap() > 2 {}
                let (status, body) = match (head.split(' ').nth(1), published.lock().clone()) {
                    (Some("/realm/.well-known/openid-configuration"), Some(_)) => {
                        (200, discovery.clone())
                    }
                    (Some("/realm/certs"), Some(keys)) => (200, json!({"keys": keys})),
                    _ => (503, json!({})),
                };
                stream
                    .write_all(
                        format!("HTTP/1.1 {status} \r\nconnection: close\r\n\r\n{body}").as_bytes(),
                    )
                    .await
                    .unwrap();
            }
        });
        Self {
            issuer,
            keys,
            _server: server,
        }
    }

    /// For ann, with `changes` to its claims.
    fn token(&self, signer: &Signer, changes: Value) -> String {
        let now = tarn_proto::now() / 1000;
        let mut claims = json!({"iss": self.issuer, "aud": ["other", "lake"], "sub": "17", "email": "ann@example.com", "teams": ["data"], "iat": now, "exp": now + 600});
        let fields = claims.as_object_mut().unwrap();
        fields.extend(changes.as_object().unwrap().clone());
        fields.retain(|_, value| !value.is_null());
        jsonwebtoken::encode(&signer.header, &claims, &signer.key).unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_providers_tokens_count_by_its_keys_and_by_the_accounts_roles() {
    let provider = Provider::start().await;
    let issuer = format!("oidc.issuer={}", provider.issuer);
    let cluster = Cluster::start(
        1,
        &[
            &issuer,
            "oidc.audience=lake",
            "oidc.user_claim=email",
            "oidc.groups_claim=teams",
        ],
    );
    cluster.sh("admin account create acme");
    let connect = async |token: String| {
        Client::connect(
            cluster
                .config_of([1])
                .token(token)
                .account("acme")
                .retry_for(std::time::Duration::ZERO),
        )
        .await
        .unwrap()
    };
    let rsa = Signer::new("first", Algorithm::RS256);
    let shared = Signer::new("shared", Algorithm::HS256);
    let ann = connect(provider.token(&rsa, json!({}))).await;
    assert_eq!(kind(ann.stat("/").await), ErrorKind::Unavailable);

    *provider.keys.lock() = Some(vec![
        json!({"kty": "of the future"}),
        rsa.public(),
        shared.public(),
    ]);
    assert_eq!(kind(ann.stat("/").await), ErrorKind::PermissionDenied);
    cluster.sh("admin account grant group:data reader --account acme");
    ann.stat("/").await.unwrap();
    assert_eq!(
        kind(try_put(&ann, "/f", "x").await),
        ErrorKind::PermissionDenied
    );
    cluster.sh("admin account grant user:ann@example.com member --account acme");
    put(&ann, "/f", "x").await;
    assert_eq!(
        ann.stat("/f").await.unwrap().access.unwrap().owner,
        "ann@example.com"
    );
    assert_eq!(ann.accounts().status().await.unwrap().groups, ["data"]);
    assert_eq!(
        [
            ann.in_account("default").unwrap().stat("/").await.map(drop),
            ann.status().await.map(drop)
        ]
        .map(kind),
        [ErrorKind::PermissionDenied; 2]
    );

    let flaws = [
        json!({"aud": "other"}),
        json!({"aud": null}),
        json!({"iss": "http://127.0.0.1:1"}),
        json!({"exp": 1}),
        json!({"exp": null}),
        json!({"nbf": 1u64 << 40}),
        json!({"email": null}),
    ];
    let forged = [
        &Signer::new("first", Algorithm::RS256),
        &Signer::new("first", Algorithm::HS256),
        &Signer::new("unknown", Algorithm::ES256),
        &shared,
    ]
    .map(|signer| provider.token(signer, json!({})));
    for (case, token) in flaws
        .map(|flaw| provider.token(&rsa, flaw))
        .into_iter()
        .chain(forged)
        .enumerate()
    {
        assert_eq!(
            kind(connect(token).await.stat("/").await),
            ErrorKind::Unauthenticated,
            "case {case}"
        );
    }

    let delegation = ann.accounts().tool_credentials().await.unwrap().delegation;
    let by_delegation = || webhdfs(&cluster.gateway(1), "/f?op=OPEN&data=true", &delegation);
    assert!(by_delegation().ends_with("\nx"));

    // The provider rotates its key, and then fails.
    let next = Signer::new("second", Algorithm::ES256);
    *provider.keys.lock() = Some(vec![next.public()]);
    connect(provider.token(&next, json!({})))
        .await
        .stat("/f")
        .await
        .unwrap();
    assert_eq!(
        kind(
            connect(provider.token(&rsa, json!({"jti": "new"})))
                .await
                .stat("/")
                .await
        ),
        ErrorKind::Unauthenticated
    );
    assert!(by_delegation().contains("retired key"));
    *provider.keys.lock() = None;
    let ann = connect(provider.token(&next, json!({"jti": "new"}))).await;
    ann.stat("/f").await.unwrap();

    cluster.sh("admin token revoke --user ann@example.com --account acme");
    assert_eq!(kind(ann.stat("/").await), ErrorKind::Unauthenticated);
    let later = json!({"iat": tarn_proto::now() / 1000 + 1});
    cluster.sh("admin account grant group:data admin");
    let ann = connect(provider.token(&next, later)).await;
    assert!(ann.stat("/f").await.is_ok() && ann.status().await.is_ok());
}
