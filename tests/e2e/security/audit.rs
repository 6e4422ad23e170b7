//! The audit log.

use std::fs;

use serde_json::{Value, json};
use tarn_client::{AccessChange, Client};

use crate::cluster::{Cluster, files_below, put};

#[tokio::test]
async fn an_owner_reads_who_did_what_from_all_gateways_in_order() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.sh("admin account create acme");
    let [anns, bobs, olgas] = [("ann", "member"), ("bob", "reader"), ("olga", "owner")]
        .map(|(user, role)| cluster.token_for(user, &format!("--account acme --role {role}")));
    let at = async |node, token: &str| {
        // Times are in milliseconds.
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        let client = Client::connect(cluster.config_of([node]).token(token))
            .await
            .unwrap();
        cluster.through(node, &client)
    };
    let odd = "/a\"}\n{\"user\":\"\u{9b}";
    put(&at(1, &anns).await, odd, "x").await;
    at(2, &anns).await.rename(odd, "/f").await.unwrap();
    at(3, &anns).await.read("/f").await.unwrap();
    at(4, &anns)
        .await
        .set_access("/f", &AccessChange::mode("600"))
        .await
        .unwrap();
    at(1, &bobs).await.read("/f").await.unwrap_err();
    at(2, &bobs).await.delete("/f").await.unwrap_err();
    at(3, "bad").await.stat("/f").await.unwrap_err();
    cluster.sh("mkdir /of-another-account");
    cluster.stop();
    cluster.up(&[]);

    let audit = || {
        cluster
            .command(&["admin", "audit", "--since", "1h"])
            .env("TARN_TOKEN", &olgas)
            .output()
            .unwrap()
    };
    let text = String::from_utf8(audit().stdout).unwrap();
    assert!(!text.contains(['\u{9b}']) && !text.contains(&anns));
    let lines = Vec::from_iter(
        text.lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()),
    );
    let summary = |line: &Value| {
        json!([
            line["gateway"],
            line["user"],
            line["operation"],
            line["path"],
            line["outcome"]
        ])
    };
    let expected = [
        json!(["node-1", "ann", "Put", odd, "ok"]),
        json!(["node-2", "ann", "Rename", odd, "ok"]),
        json!(["node-3", "ann", "Get", "/f", "ok"]),
        json!(["node-4", "ann", "SetAccess", "/f", "ok"]),
        json!(["node-1", "bob", "Get", "/f", "permission_denied"]),
        json!(["node-2", "bob", "Delete", null, "permission_denied"]),
    ];
    assert_eq!(Vec::from_iter(lines[3..].iter().map(summary)), expected);
    assert_eq!(
        (&lines[4]["other_paths"], &lines[6]["detail"]),
        (&json!(["/f"]), &json!("chmod 600"))
    );
    // An administrator who issues a token leaves a trace that ties it to its uses.
    assert_eq!(
        (&lines[0]["user"], &lines[0]["detail"]),
        (
            &json!("admin"),
            &json!(format!(
                "{} for ann as member in the groups []",
                lines[3]["token"].as_str().unwrap()
            ))
        )
    );
    assert!(
        lines[0]["time"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .is_ok()
    );
    let refused = files_below(&cluster.node_dir(3).join("audit/_refused"));
    assert!(refused.iter().any(|file| {
        fs::read_to_string(file)
            .unwrap()
            .contains(r#""operation":"Stat","path":null,"outcome":"unauthenticated""#)
    }));

    cluster.kill(4);
    let output = audit();
    assert!(
        !output.status.success()
            && String::from_utf8(output.stderr)
                .unwrap()
                .contains("node-4 are missing")
    );
    assert!(String::from_utf8(output.stdout).unwrap().contains("Rename"));
}
