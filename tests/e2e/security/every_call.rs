//! Every method that reflection knows, with every kind of caller.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::LocalBoxFuture;
use futures::{FutureExt, TryStreamExt, stream};
use prost::Message;
use tarn_client::{Error, ErrorKind};
use tarn_proto::v1::*;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::api::{Api, Headers, api_with, channel, reflect, services};
use crate::cluster::{Cluster, put};

/// The path of each method, by its name. Health checks and reflection are for anyone, and left out.
async fn methods(channel: &Channel) -> BTreeMap<String, String> {
    let mut services = services(channel).await;
    services.retain(|name| !name.starts_with("grpc."));
    let mut methods = BTreeMap::new();
    for service in services {
        let MessageResponse::FileDescriptorResponse(files) = reflect(
            channel,
            MessageRequest::FileContainingSymbol(service.clone()),
        )
        .await
        else {
            panic!()
        };
        let file =
            prost_types::FileDescriptorProto::decode(&files.file_descriptor_proto[0][..]).unwrap();
        let described = file
            .service
            .iter()
            .find(|described| service.ends_with(&format!(".{}", described.name())))
            .unwrap();
        for method in &described.method {
            let path = format!("/{service}/{}", method.name());
            assert_eq!(methods.insert(method.name().into(), path), None);
        }
    }
    methods
}

type Call = Box<
    dyn Fn(
        InterceptedService<Channel, Headers>,
        String,
    ) -> LocalBoxFuture<'static, Result<(), tonic::Status>>,
>;

/// Sends `request`, and reads all answers.
fn call<M: Message + Clone + 'static>(request: M) -> Call {
    Box::new(move |connection, path| {
        let request = tonic::Request::new(request.clone());
        async move {
            let mut grpc = tonic::client::Grpc::new(connection);
            grpc.ready().await.unwrap();
            let answers = grpc
                .server_streaming(
                    request,
                    path.parse().unwrap(),
                    tonic_prost::ProstCodec::<M, ()>::default(),
                )
                .await?;
            answers.into_inner().try_collect().await
        }
        .boxed_local()
    })
}

// Who may, of those in the account. The reader has been let into /d, and the member has not.
const ANYONE: &[&str] = &["reader", "member", "owner"];
const READERS: &[&str] = &["reader", "owner"];
const MEMBERS: &[&str] = &["member", "owner"];
const OWNER: &[&str] = &["owner"];
const JOB: &[&str] = &["job"];
const ADMIN: &[&str] = &[];

#[tokio::test]
async fn every_method_answers_those_who_may_and_nobody_else() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("admin account create acme");
    cluster.sh("admin account create rival");
    let token =
        |user, role: &str| cluster.token_for(user, &format!("--account acme --role {role}"));
    let owners = token("olga", "owner");
    let owner = cluster.client_with(&owners).await;
    let mut api = api_with(&cluster, 1, &owners).await;
    owner
        .make_folder_with_mode("/d", 0o700, false)
        .await
        .unwrap();
    owner
        .set_access(
            "/d",
            &tarn_client::AccessChange::modify_acl("u:rita:rwx".parse().unwrap()),
        )
        .await
        .unwrap();
    for name in ["f", "old", "source", "leased"] {
        put(&owner, &format!("/d/{name}"), "data").await;
    }
    let handle = api
        .create(CreateRequest {
            path: "/d/w".into(),
            lease: true,
            ..Default::default()
        })
        .await
        .unwrap()
        .into_inner()
        .writer
        .unwrap()
        .handle;
    let staged = api
        .stage(StageRequest::default())
        .await
        .unwrap()
        .into_inner()
        .handle;
    owner.put_secret("s", "n", "value", &[]).await.unwrap();

    let file = || String::from("/d/f");
    let folder = || String::from("/d");
    let change = || {
        Some(AccessChange {
            change: Some(access_change::Change::Mode("a+r".into())),
        })
    };
    let name = || {
        Some(SecretName {
            scope: "s".into(),
            name: "n".into(),
        })
    };
    macro_rules! table {
        ($($who:ident $request:ident { $($field:ident: $value:expr),* })*) => {[$({
            #[allow(unused_mut, reason = "some requests have no fields")]
            let mut request = $request::default();
            $(request.$field = $value.into();)*
            (stringify!($request).trim_end_matches("Request"), $who, request.encode_to_vec(), call(request))
        }),*]};
    }
    let table = table! {
        READERS StatRequest { path: file() }
        READERS ListRequest { path: folder() }
        READERS SummarizeRequest { path: folder() }
        READERS GetAttributesRequest { path: file() }
        READERS ReadRequest { file: read_request::File::Path(file()) }
        READERS GetRequest { path: file() }
        READERS LocateRequest { file: locate_request::File::Path(file()) }
        READERS LocateFolderRequest { path: folder() }
        READERS GetTierRequest { path: file() }
        READERS SummarizeTiersRequest { path: folder() }
        READERS PrefetchRequest { path: file() }
        OWNER SetTierRequest { path: file() }
        OWNER ApplyTiersRequest { path: folder() }
        OWNER MakeFolderRequest { path: "/d/sub" }
        OWNER RenameRequest { source: "/d/old", destination: "/d/new" }
        OWNER DeleteRequest { path: "/d/new" }
        ANYONE ListDeletedRequest {}
        OWNER UndeleteRequest { path: "/d/new" }
        OWNER ExpireRequest { path: file() }
        OWNER SetTimesRequest { path: file(), accessed: 1u64 }
        OWNER SetAttributeRequest { path: file(), name: "a", value: bytes::Bytes::new() }
        OWNER SetAccessRequest { path: file(), change: change() }
        OWNER SetAccessBelowRequest { path: "/d/sub", change: change() }
        OWNER CreateRequest { path: "/d/created" }
        OWNER OpenWriterRequest { path: "/d/leased" }
        OWNER WriteRequest { handle: handle.clone(), data: "x" }
        OWNER RenewWriterRequest { handle: handle.clone() }
        OWNER CloseWriterRequest { handle: handle }
        OWNER PutRequest { path: "/d/put", data: "x" }
        MEMBERS StageRequest {}
        OWNER PublishRequest { path: "/published", parts: [staged] }
        OWNER OpenAppendRequest { path: file() }
        OWNER AppendRequest { path: file(), data: "x" }
        OWNER ConcatRequest { target: file(), sources: ["/d/source".to_owned()] }
        OWNER TruncateRequest { path: file() }
        OWNER SealRequest { path: file() }

        OWNER PutSecretRequest { name: name(), readers: ["user:rita".to_owned()] }
        READERS GetSecretRequest { name: name() }
        ANYONE ListSecretsRequest {}
        OWNER DeleteSecretRequest { name: name() }

        MEMBERS StartJobRequest {}
        JOB GetJobRequest {}
        JOB WriteTransientRequest { name: "t", length: 0u64 }
        JOB ReadTransientRequest { name: "t" }
        JOB FinishJobRequest {}

        ANYONE GetAccountRequest {}
        ANYONE GetToolCredentialsRequest { life_ms: 0u64 }
        OWNER SetRoleRequest { principal: "user:x", role: Role::Owner }
        OWNER CreateTokenRequest { user: "x" }
        OWNER RevokeTokensRequest { which: revoke_tokens_request::Which::User("x".into()) }
        OWNER ChangeKeysRequest { change: change_keys_request::Change::RotateDataKey(true) }
        OWNER EmptyTrashRequest {}
        OWNER ReadAuditRequest {}
        ADMIN CreateAccountRequest { name: "third" }
        ADMIN ListAccountsRequest {}
        ADMIN SetQuotaRequest {}
        ADMIN RotateSigningKeyRequest {}

        ADMIN StatusRequest {}
        ADMIN UsageRequest {}
        ADMIN CheckRequest { path: folder() }
        ADMIN PurgeRequest {}
        ADMIN ChangeRequest { change: change_request::Change::PauseBalancer(true) }
        ADMIN BackupRequest {}
        ADMIN AddRingRequest { service: "naming" }
        ADMIN CustodyRequest { path: folder() }
        ADMIN MoveRequest { what: move_request::What::Region(Region { folder: folder(), ring: 6, ..Default::default() }) }
        ADMIN PlanBalanceRequest {}
        ADMIN AddRemoteRequest { remote: Remote { url: format!("file://{}/bucket", cluster.dir.path().display()), ..Default::default() } }
        ADMIN ListRemotesRequest {}
        ADMIN SweepRemotesRequest {}
        ADMIN PublishIndexRequest {}

        ADMIN ReportRequest {}
        ADMIN UpgradeRequest {}
        ADMIN ListSettingsRequest {}
        ADMIN ChangeSettingsRequest {}
        ADMIN ListEventsRequest {}
        ADMIN ReplaceDiskRequest { node: "node-1", folder: "data" }
    };

    let channel = channel(&cluster, 1).await;
    let mut methods = methods(&channel).await;
    // It only carries others, which are tried through it below.
    methods.remove("Calls").unwrap();
    assert_eq!(
        BTreeSet::from_iter(table.iter().map(|(method, ..)| *method)),
        methods.keys().map(String::as_str).collect()
    );
    let callers = [
        ("nobody", String::new()),
        // The same user and role, of another account.
        (
            "stranger",
            cluster.token_for("olga", "--account rival --role owner"),
        ),
        ("reader", token("rita", "reader")),
        ("member", token("max", "member")),
        (
            "job",
            owner
                .start_job(std::time::Duration::from_secs(3600))
                .await
                .unwrap(),
        ),
        ("admin", cluster.token()),
        ("owner", owners),
    ];
    for (method, who, request, call) in &table {
        let is_inside = ["FileSystem", "Secrets", "Jobs"]
            .iter()
            .any(|service| methods[*method].contains(&format!(".{service}/")))
            || *method == "GetToolCredentials";
        for (caller, token) in &callers {
            let expected = match *caller {
                "nobody" => Err(ErrorKind::Unauthenticated),
                "admin" if !is_inside => Ok(()),
                _ if who.contains(caller) => Ok(()),
                // What others have deleted is not there for them.
                "member" if *method == "Undelete" => Err(ErrorKind::NotFound),
                _ => Err(ErrorKind::PermissionDenied),
            };
            let mut headers = if token.is_empty() {
                Headers(Vec::new())
            } else {
                Headers::bearer(token)
            };
            headers.0.push(("tarn-account", "acme".into()));
            let connection = InterceptedService::new(channel.clone(), headers);
            if expected.is_err() && methods[*method].contains(".FileSystem/") {
                let shared = tarn_proto::v1::Call {
                    method: method.to_string(),
                    request: request.clone().into(),
                    ..Default::default()
                };
                let answers = Api::new(connection.clone())
                    .calls(stream::iter([shared]))
                    .await;
                let failure = answers
                    .unwrap()
                    .into_inner()
                    .message()
                    .await
                    .unwrap()
                    .unwrap()
                    .failure
                    .unwrap();
                assert!(
                    Err(failure.kind()) == expected || failure.message.contains("on this stream"),
                    "{method} by {caller} on a stream: {failure:?}"
                );
            }
            let outcome = call(connection, methods[*method].clone())
                .await
                .map_err(Error::from);
            assert_eq!(
                outcome.as_ref().map(drop).map_err(Error::kind),
                expected,
                "{method} by {caller}: {outcome:?}"
            );
        }
    }
}
