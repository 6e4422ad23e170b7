//! What each operation needs, in one ring and across several, and what ids do not get around.

use std::time::Duration;

use futures::TryStreamExt;
use serde_json::json;
use tarn_client::{AccessChange, Client, CreateOptions, ErrorKind, Result};
use tarn_proto::v1::{self, locate_request, read_request};

use super::try_put;
use crate::api::{api_with, append_request, id, refusal};
use crate::cluster::{Cluster, eventually, failure, kind, list, put};

async fn chmod(client: &Client, mode: &str, path: &str) {
    client
        .set_access(path, &AccessChange::mode(mode))
        .await
        .unwrap()
}

/// Does `operation` below `top`, which has the folders a, a/sub and b, and the files a/f, a/sub/g and b/t.
async fn attempt(client: &Client, operation: &str, top: &str) -> Result<()> {
    let at = |path: &str| format!("{top}/{path}");
    let file = &at("a/f");
    let options = CreateOptions::new();
    match operation {
        "stat" => client.stat(&at("a/sub/g")).await.map(drop),
        "list" => client
            .list(&at("a"))
            .try_collect::<Vec<_>>()
            .await
            .map(drop),
        "summarize" => client.summarize(&at("a")).await.map(drop),
        "read" => client.read(file).await.map(drop),
        "locate folder" => client
            .locate_folder(&at("a"))
            .try_collect::<Vec<_>>()
            .await
            .map(drop),
        "get attributes" => client.attributes(file).await.map(drop),
        "set attribute" => client.set_attribute(file, "k", "v").await,
        "set times" => {
            client
                .set_times(file, None, Some(std::time::UNIX_EPOCH))
                .await
        }
        "append" => client.append(file, "x").await.map(drop),
        "lease" => client.open_writer(file).await.map(drop),
        "truncate" => client.truncate(file, 0).await,
        "seal" => client.seal(file).await,
        "create" => try_put(client, &at("a/new/file"), "x").await,
        "make folders" => client.make_folders(&at("a/new/folder")).await,
        "overwrite" => client
            .put(file, "x", options.overwrite(true))
            .await
            .map(drop),
        "rename" => client.rename(file, &at("b/f")).await,
        "concat" => client.concat(&at("b/t"), [file]).await.map(drop),
        "concat anew" => client.concat(&at("b/new"), [file]).await.map(drop),
        "delete" => client.delete(file).await,
        "delete all" => client.delete_all(&at("a")).await,
        "expire" => client.expire(file, Some(Duration::from_secs(3600))).await,
        _ => unreachable!(),
    }
}

/// Each operation, and all that it needs below the top, which it has to pass.
const NEEDS: [(&str, &str); 21] = [
    ("stat", "a:x a/sub:x"),
    ("list", "a:rx"),
    ("summarize", "a:rx a/sub:rx"),
    ("read", "a:x a/f:r"),
    ("locate folder", "a:rx a/f:r"),
    ("get attributes", "a:x a/f:r"),
    ("set attribute", "a:x a/f:w"),
    ("set times", "a:x a/f:w"),
    ("append", "a:x a/f:w"),
    ("lease", "a:x a/f:w"),
    ("truncate", "a:x a/f:w"),
    ("seal", "a:x a/f:w"),
    ("create", "a:wx"),
    ("make folders", "a:wx"),
    ("overwrite", "a:wx a/f:w"),
    ("rename", "a:wx b:wx"),
    ("concat", "a:wx a/f:r b:x b/t:w"),
    ("concat anew", "a:wx a/f:r b:wx"),
    ("delete", "a:wx"),
    ("delete all", ":w a:rwx a/sub:rwx"),
    ("expire", "a:wx"),
];

async fn each_permission_is_needed_and_enough(across_rings: bool) {
    let cluster = Cluster::start(1, &[]);
    let admin = cluster.client().await;
    let bob = cluster.user("bob", "").await;
    cluster.sh("admin ring add naming");
    cluster.sh("admin ring add naming");
    for (number, (operation, needs)) in NEEDS.iter().enumerate() {
        let top = &format!("/{number}");
        for file in ["a/f", "a/sub/g", "b/t"] {
            put(&admin, &format!("{top}/{file}"), "data").await;
        }
        if across_rings {
            for (folder, ring) in [("", 6), ("/a", 7), ("/a/sub", 2)] {
                admin
                    .admin()
                    .move_region(&format!("{top}{folder}"), "".."", ring)
                    .await
                    .unwrap();
            }
        }
        admin
            .set_access_below(top, &AccessChange::mode("o="), None, |_| {})
            .await
            .unwrap();
        let needs = needs
            .split(' ')
            .chain([":x"])
            .map(|need| need.split_once(':').unwrap());
        let needs = Vec::from_iter(needs.flat_map(|(path, letters)| {
            letters
                .chars()
                .map(move |letter| (format!("{top}/{path}"), letter))
        }));
        for (path, letter) in &needs {
            chmod(&admin, &format!("o+{letter}"), path).await;
        }
        for (path, letter) in &needs {
            // Every ring on the way now has a grant, which the change has to revoke.
            admin.stat(&format!("{top}/a/sub/g")).await.unwrap();
            chmod(&admin, &format!("o-{letter}"), path).await;
            let outcome = attempt(&bob, operation, top)
                .await
                .map_err(|error| error.kind());
            assert_eq!(
                outcome,
                Err(ErrorKind::PermissionDenied),
                "{operation} without {letter} on {path}"
            );
            chmod(&admin, &format!("o+{letter}"), path).await;
        }
        assert_eq!(attempt(&bob, operation, top).await, Ok(()), "{operation}");
    }
    chmod(&admin, "700", "/").await;
    assert_eq!(
        kind(attempt(&bob, "stat", "/0").await),
        ErrorKind::PermissionDenied
    );
}

#[tokio::test]
async fn each_permission_is_needed_and_enough_in_one_ring() {
    each_permission_is_needed_and_enough(false).await;
}

#[tokio::test]
async fn each_permission_is_needed_and_enough_across_rings() {
    each_permission_is_needed_and_enough(true).await;
}

#[tokio::test]
async fn a_change_of_mode_that_loses_its_gateway_happens_for_all_rings_or_none() {
    let mut cluster = Cluster::start(4, &[]);
    let admin = cluster.client_of(1).await;
    let token = cluster.token_for("bob", "");
    let bob = Client::connect(cluster.config_of([2]).token(token))
        .await
        .unwrap();
    put(&admin, "/d/e/f", "x").await;
    cluster.sh("admin ring add naming");
    cluster.sh("admin custody move /d/e 6");
    for (point, mode) in [
        ("grant.revoked", 0o755),
        ("access.prepared", 0o755),
        ("intent.decided", 0o700),
    ] {
        bob.stat("/d/e/f").await.unwrap();
        let crash = cluster.arm(4, point, "crash");
        let impatient = cluster.impatient_client(4).await;
        assert!(
            impatient
                .set_access("/d", &AccessChange::mode("700"))
                .await
                .unwrap_err()
                .is_transient()
                && crash.was_hit()
        );
        assert_eq!(bob.stat("/d/e/f").await.is_ok(), mode == 0o755, "{point}");
        assert_eq!(
            admin.stat("/d").await.unwrap().access.unwrap().mode,
            mode,
            "{point}"
        );
        cluster.wait_until_gone(4);
        cluster.restart(4);
    }
}

#[tokio::test]
async fn an_append_that_was_checked_before_a_change_of_mode_does_not_land_after_a_look() {
    let cluster = Cluster::start(1, &[]);
    let admin = cluster.client().await;
    let bob = cluster.user("bob", "").await;
    for closed in ["/d/f", "/d", "/"] {
        admin
            .put(
                "/d/f",
                "",
                CreateOptions::new()
                    .parents(true)
                    .overwrite(true)
                    .mode(0o666),
            )
            .await
            .unwrap();
        chmod(&admin, "755", "/d").await;
        let pause = cluster.arm(1, "append.resolved", "pause");
        let meanwhile = async {
            pause.hit().await;
            chmod(&admin, "700", closed).await;
            assert_eq!(admin.stat("/d/f").await.unwrap().length, 0);
            drop(pause);
        };
        assert_eq!(
            kind(tokio::join!(bob.append("/d/f", "late"), meanwhile).0),
            ErrorKind::PermissionDenied,
            "{closed}"
        );
        assert_eq!(admin.stat("/d/f").await.unwrap().length, 0);
    }
}

#[tokio::test]
async fn in_a_sticky_folder_and_in_the_trash_each_user_has_their_own() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("admin account create acme");
    let ann = cluster.user("ann", "--account acme").await;
    let bob = cluster.user("bob", "--account acme").await;
    put(&ann, "/anns", "a").await;
    put(&bob, "/bobs", "b").await;
    bob.make_folder("/folder").await.unwrap();
    let refusals = [
        bob.delete("/anns").await,
        bob.rename("/anns", "/mine").await,
        bob.rename_over("/bobs", "/anns").await,
        bob.concat("/bobs", ["/anns"]).await.map(drop),
        bob.expire("/anns", Some(Duration::ZERO)).await,
        bob.set_attribute("/", "k", "v").await,
        bob.expire("/folder", Some(Duration::ZERO)).await,
        bob.set_access("/anns", &AccessChange::mode("777")).await,
    ];
    assert_eq!(refusals.map(kind), [ErrorKind::PermissionDenied; 8]);

    ann.delete("/anns").await.unwrap();
    let admin = cluster.client().await;
    for (client, count) in [
        (&ann, 1),
        (&bob, 0),
        (&admin, 0),
        (
            &cluster.user("olga", "--account acme --role owner").await,
            1,
        ),
    ] {
        assert_eq!(
            client
                .list_deleted()
                .try_collect::<Vec<_>>()
                .await
                .unwrap()
                .len(),
            count
        );
    }
    assert_eq!(
        [
            bob.undelete_to("/anns", "/mine").await,
            admin.undelete("/anns").await
        ]
        .map(kind),
        [ErrorKind::NotFound; 2]
    );
    ann.undelete_to("/anns", "/new/place").await.unwrap();
    assert_eq!(ann.stat("/new").await.unwrap().access.unwrap().owner, "ann");
    assert!(list(&admin, "/").await.is_empty());
}

#[tokio::test]
async fn a_handle_or_a_request_id_is_of_no_use_to_anyone_else() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("admin account create acme");
    cluster.sh("chmod 777 /");
    let anns = cluster.token_for("ann", "");
    let client = cluster.client_with(&anns).await;
    let mut ann = api_with(&cluster, 1, &anns).await;
    let append = append_request(&mut ann, "/f", "private").await;
    ann.append(append.clone()).await.unwrap();
    chmod(&client, "600", "/f").await;
    let locate = v1::LocateRequest {
        file: Some(locate_request::File::Path("/f".into())),
        ..Default::default()
    };
    let handle = ann.locate(locate).await.unwrap().into_inner().handle;
    let read = |handle| v1::ReadRequest {
        file: Some(read_request::File::Handle(handle)),
        ..Default::default()
    };
    let create = v1::CreateRequest {
        request_id: id(),
        path: "/leased".into(),
        lease: true,
        options: None,
    };
    let writer = ann
        .create(create.clone())
        .await
        .unwrap()
        .into_inner()
        .writer
        .unwrap()
        .handle;

    for token in [
        cluster.token_for("bob", ""),
        cluster.token_for("ann", "--account acme"),
    ] {
        let mut other = api_with(&cluster, 1, &token).await;
        let write = v1::WriteRequest {
            handle: writer.clone(),
            data: "x".into(),
            ..Default::default()
        };
        let refusals = [
            refusal(other.read(read(handle.clone())).await),
            refusal(other.write(write).await),
            refusal(other.append(append.clone()).await),
        ];
        assert_eq!(refusals, [ErrorKind::PermissionDenied; 3]);
        let answer = other
            .create(v1::CreateRequest {
                path: "/own".into(),
                ..create.clone()
            })
            .await
            .unwrap()
            .into_inner();
        assert_ne!(
            answer.entry.unwrap().id,
            client.stat("/leased").await.unwrap().id
        );
    }
    for index in 0..handle.len() {
        let mut altered = handle.to_vec();
        altered[index] ^= 1;
        assert!(ann.read(read(altered.into())).await.is_err());
    }

    // An appender is checked each time, and a reader again after a day.
    chmod(&client, "0", "/f").await;
    assert_eq!(
        refusal(
            ann.append(v1::AppendRequest {
                request_id: id(),
                ..append
            })
            .await
        ),
        ErrorKind::Changed
    );
    assert_eq!(
        kind(client.append("/f", "x").await),
        ErrorKind::PermissionDenied
    );
    ann.read(read(handle.clone())).await.unwrap();
    let _later = cluster.arm(1, "clock", "90000000");
    assert_eq!(
        refusal(ann.read(read(handle)).await),
        ErrorKind::PermissionDenied
    );
}

#[tokio::test]
async fn the_shells_commands_work_and_acls_are_inherited_in_any_ring() {
    let cluster = Cluster::start(1, &[]);
    for line in [
        "mkdir -m 750 /d",
        "chown ann:staff /d",
        "setfacl -m u:bob:rwx,d:g:audit:r-x /d",
        "chmod g-w,+t /d",
        "admin ring add naming",
        "admin custody move /d 6",
    ] {
        cluster.sh(line);
    }
    let text = "# file: /d\n# owner: ann\n# group: staff\n# flags: --t\nuser::rwx\nuser:bob:rwx\t#effective:r-x\ngroup::r-x\nmask::r-x\nother::---\n\
        default:user::rwx\ndefault:group::r-x\ndefault:group:audit:r-x\ndefault:mask::r-x\ndefault:other::---\n\n";
    assert_eq!(cluster.sh("getfacl /d"), text);
    assert!(
        cluster
            .sh("ls -l /")
            .starts_with("folder rwxr-x--T+ ann      staff ")
    );

    put(&cluster.user("ann", "").await, "/d/new/f", "x").await;
    let entries = [
        "user::rw-",
        "group::r-x",
        "group:audit:r-x",
        "mask::r--",
        "other::---",
    ];
    let inherited = json!({"path": "/d/new/f", "owner": "ann", "group": "staff", "mode": "640", "entries": entries});
    assert_eq!(cluster.json(&["getfacl", "/d/new/f"]), inherited);
    cluster.sh("mv /d/new/f /f");
    assert_eq!(cluster.json(&["getfacl", "/f"])["entries"], json!(entries));
    assert_eq!(
        cluster
            .user("cy", "--group audit")
            .await
            .read("/f")
            .await
            .unwrap(),
        "x"
    );
    let bob = cluster.token_for("bob", "");
    assert_eq!(
        cluster.refusal(&bob, "cat /f"),
        "tarn: /f: permission denied: bob needs r on it\n"
    );
    assert_eq!(
        cluster.refusal(&bob, "mkdir /d/x"),
        "tarn: /d/x: permission denied: bob needs w on /d\n"
    );

    for line in [
        "setfacl -x g:audit /f",
        "setfacl -k /d",
        "setfacl -R -b /d",
        "chmod -R a=rX /d",
        "chown -R :all /",
    ] {
        cluster.sh(line);
    }
    let plain = |path, mode| json!({"path": path, "owner": "ann", "group": "all", "mode": mode, "entries": ["user::r-x", "group::r-x", "other::r-x"]});
    assert_eq!(
        cluster.json(&["getfacl", "-R", "/d"]),
        json!([plain("/d", "555"), plain("/d/new", "555")])
    );
    assert!(cluster.fail(&["chmod", "4755", "/f"]).contains("no setuid"));
}

#[tokio::test]
async fn a_recursive_change_goes_past_refusals_and_resumes_after_any_path() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("chmod 777 /");
    let admin = cluster.client().await;
    let ann = cluster.user("ann", "").await;
    // In the order of the walk, which is not that of the whole paths.
    let paths = [
        "/t", "/t/a", "/t/a/x", "/t/a/y", "/t/a/y/z", "/t/a-b", "/t/b", "/t/b/x", "/t/c",
    ];
    for file in ["/t/a/x", "/t/a/y/z", "/t/a-b", "/t/b/x", "/t/c"] {
        put(&ann, file, "").await;
    }
    for (done, last) in paths.iter().enumerate() {
        let group = done.to_string();
        let total = admin
            .set_access_below(
                "/t",
                &AccessChange::owner(None, Some(&group)),
                Some(last),
                |_| {},
            )
            .await
            .unwrap();
        assert_eq!(
            (total.entries as usize, total.reached.as_str()),
            (paths.len() - done - 1, "/t/c")
        );
        for (index, path) in paths.iter().enumerate() {
            assert_eq!(
                admin.stat(path).await.unwrap().access.unwrap().group == group,
                index > done,
                "{path} after {last}"
            );
        }
    }

    cluster.sh("chown bob /t/a/x /t/b");
    cluster.sh("chmod 700 /t/b");
    let _failure = cluster.arm(1, "access.advanced", "fail");
    let total = ann
        .set_access_below(
            "/t",
            &AccessChange::modify_acl("u:cy:rX,d:u:cy:r".parse().unwrap()),
            None,
            |_| {},
        )
        .await
        .unwrap();
    assert_eq!(
        (total.entries, total.failed, total.failures.len()),
        (8, 3, 3),
        "{total:?}"
    );
    assert_eq!(
        cluster.json(&["getfacl", "/t/c"])["entries"][1],
        "user:cy:r--"
    );
    let total = admin
        .set_access_below("/t/a/x", &AccessChange::mode("g=u,u-w"), None, |_| {})
        .await
        .unwrap();
    assert!(total.failures[0].contains("twice"));
}

/// The error of a `chmod -R 700 /t` that is stopped after its first report was sent.
async fn interrupted_chmod(cluster: &Cluster) -> String {
    let first = cluster.arm(1, "access.advanced", "pause");
    let command = cluster
        .command(&["chmod", "-R", "700", "/t"])
        .stderr(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    first.hit().await;
    // Long enough for a report to be due.
    tokio::time::sleep(Duration::from_millis(1100)).await;
    let second = cluster.arm(1, "name.changed", "pause");
    drop(first);
    second.hit().await;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    rustix::process::kill_process(
        rustix::process::Pid::from_child(&command),
        rustix::process::Signal::TERM,
    )
    .unwrap();
    failure(command.wait_with_output().unwrap())
}

#[tokio::test]
async fn an_interrupted_recursive_change_says_how_to_go_on() {
    let cluster = Cluster::start(1, &[]);
    // Nothing shows when the command has heard that report.
    eventually("a place to go on from", async || {
        cluster.sh("mkdir -p /t/a/b");
        cluster.sh("chmod -R 755 /t");
        interrupted_chmod(&cluster).await
            == "tarn: interrupted; to go on in /t, add --resume \"/t\"\n"
    })
    .await;
    cluster.sh("chmod -R 700 /t --resume /t");
    assert_eq!(cluster.json(&["stat", "/t/a/b"])["mode"], "700");
}
