//! WebHDFS operations that look before they act, while another client changes what they have seen.

use tarn_client::{Client, Tier};

use super::doors::{Answer, Doors};
use crate::cluster::{Cluster, names, put};

const TRUE: &str = r#"{"boolean":true}"#;
const FALSE: &str = r#"{"boolean":false}"#;

struct Race {
    cluster: Cluster,
    client: Client,
    doors: Doors,
}

impl Race {
    async fn on(cluster: Cluster) -> Self {
        let client = cluster.client().await;
        Self {
            doors: Doors::of(&cluster, &client).await,
            cluster,
            client,
        }
    }

    /// Only `SETXATTR` needs format 2.
    async fn start() -> Self {
        Self::on(Cluster::start_in_format_1(1, &[])).await
    }

    async fn send(&self, line: &str) -> Answer {
        self.doors.webhdfs(line, b"").await
    }

    /// Holds a request at a fault `point` until `meanwhile` is done.
    async fn hold(&self, line: &str, point: &str, meanwhile: impl Future<Output = ()>) -> Answer {
        let pause = self.cluster.arm(1, point, "pause");
        let other = async {
            pause.hit().await;
            meanwhile.await;
            drop(pause);
        };
        tokio::join!(self.send(line), other).0
    }

    async fn policy(&self, path: &str) -> (Tier, u32) {
        let policy = self.client.tier(path).await.unwrap().policy.unwrap();
        (policy.tier(), policy.replicas)
    }
}

fn policy_changes(path: &str) -> [String; 2] {
    [
        "SETREPLICATION&replication=2",
        "SETSTORAGEPOLICY&storagepolicy=HOT",
    ]
    .map(|operation| format!("PUT {path}?op={operation}"))
}

#[tokio::test]
async fn neither_of_two_changes_to_a_policy_is_lost() {
    let race = Race::start().await;
    for (path, held) in [("/f", 0), ("/g", 1)] {
        put(&race.client, path, "").await;
        let lines = policy_changes(path);
        let other = async { drop(race.send(&lines[1 - held]).await.ok()) };
        race.hold(&lines[held], "webhdfs.looked", other).await.ok();
        assert_eq!(race.policy(path).await, (Tier::Hdd, 2));
    }

    // Only a file has a replication.
    let replace = async {
        race.client.delete("/f").await.unwrap();
        race.client.make_folder("/f").await.unwrap();
    };
    let answer = race
        .hold(&policy_changes("/f")[0], "webhdfs.looked", replace)
        .await;
    assert_eq!(answer.body, FALSE);
    assert_eq!(race.client.tier("/f").await.unwrap().policy, None);
}

#[tokio::test]
async fn a_concat_does_not_make_a_target_that_was_deleted_meanwhile() {
    let race = Race::start().await;
    put(&race.client, "/target", "a").await;
    put(&race.client, "/source", "b").await;
    let delete = async { race.client.delete("/target").await.unwrap() };
    let line = "POST /target?op=CONCAT&sources=/source";
    let answer = race.hold(line, "concat.sources-locked", delete).await;
    assert!(answer.body.contains("FileNotFoundException"), "{answer:?}");
    assert_eq!(names(&race.client, "/").await, ["source"]);
}

#[tokio::test]
async fn a_rename_follows_a_folder_that_comes_or_goes_meanwhile() {
    let race = Race::start().await;
    let client = &race.client;
    put(client, "/f", "").await;
    let make = async { client.make_folder("/new").await.unwrap() };
    let answer = race.hold("PUT /f?op=RENAME&destination=/new", "webhdfs.looked", make);
    assert_eq!(answer.await.body, TRUE);
    assert_eq!(names(client, "/new").await, ["f"]);

    client.make_folder("/old").await.unwrap();
    let delete = async { client.delete("/old").await.unwrap() };
    let answer = race.hold(
        "PUT /new/f?op=RENAME&destination=/old",
        "webhdfs.looked",
        delete,
    );
    assert_eq!(answer.await.body, TRUE);
    assert!(!client.stat("/old").await.unwrap().is_folder());

    let take = put(client, "/taken", "");
    let answer = race.hold(
        "PUT /old?op=RENAME&destination=/taken",
        "webhdfs.looked",
        take,
    );
    assert_eq!(answer.await.body, FALSE);
}

#[tokio::test]
async fn only_one_request_creates_an_attribute() {
    let race = Race::on(Cluster::start(1, &[])).await;
    put(&race.client, "/f", "").await;
    let create =
        |value| format!("PUT /f?op=SETXATTR&xattr.name=user.lock&flag=CREATE&xattr.value={value}");
    let other = async { drop(race.send(&create("first")).await.ok()) };
    let answer = race.hold(&create("second"), "webhdfs.looked", other).await;
    assert!(answer.body.contains("the attribute exists"), "{answer:?}");
    assert_eq!(
        race.client.attributes("/f").await.unwrap()["user.lock"],
        "first"
    );
}

#[tokio::test]
async fn requests_that_are_sent_together_all_take_effect() {
    let race = Race::start().await;
    let mut lost = Vec::new();
    for round in 0..20 {
        let path = &format!("/f{round}");
        put(&race.client, path, "").await;
        let [first, second] = policy_changes(path);
        let answers = tokio::join!(race.send(&first), race.send(&second));
        assert_eq!((answers.0.status, answers.1.status), (200, 200));
        if race.policy(path).await != (Tier::Hdd, 2) {
            lost.push("a change of policy");
        }
        let rename = format!("PUT {path}?op=RENAME&destination=/d{round}");
        let make = format!("PUT /d{round}?op=MKDIRS");
        if tokio::join!(race.send(&make), race.send(&rename)).1.body != TRUE {
            lost.push("a rename");
        }
    }
    assert_eq!(lost, [""; 0]);
}
