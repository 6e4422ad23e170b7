//! Who may make the console's calls.

use crate::cluster::Cluster;
use crate::http::{bearer, http, http_get, status_of};

#[tokio::test]
async fn the_consoles_calls_need_the_tokens_and_roles_that_others_do() {
    let cluster = Cluster::start(1, &[]);
    cluster.sh("mkdir -m 777 /shared");
    cluster.feed(&["put", "-", "/mine"], "secret");
    cluster.sh("chmod 600 /mine");
    let [member, reader] =
        ["member", "reader"].map(|role| cluster.token_for("ann", &format!("--role {role}")));
    let link = |token: &str, life: &str| {
        let printed = cluster
            .command(&["console", "--valid-for", life])
            .env("TARN_TOKEN", token)
            .output()
            .unwrap()
            .stdout;
        let prefix = format!("http://{}/console/#token=", cluster.gateway(1));
        String::from_utf8(printed)
            .unwrap()
            .trim_end()
            .strip_prefix(&prefix)
            .unwrap()
            .to_owned()
    };
    let call = |token: &str, line: &str| {
        let request = line.replacen(' ', " /console/api/", 1);
        if line.starts_with("POST") {
            http(&cluster.gateway(1), &request, "", &format!("token={token}"))
        } else {
            http(&cluster.gateway(1), &request, &bearer(token), "")
        }
    };
    let code = |token: &str, line: &str| call(token, line)[9..12].parse::<u16>().unwrap();
    let callers = [
        "".into(),
        link(&member, "1ms"),
        reader,
        link(&member, "1h"),
        link(&cluster.token(), "1h"),
    ];
    let expected = [
        ("GET session", [200, 200, 200]),
        ("GET account", [200, 200, 200]),
        ("GET status", [403, 403, 200]),
        ("GET regions", [403, 403, 200]),
        ("GET accounts", [403, 403, 200]),
        ("GET entry?path=/mine", [200, 200, 200]),
        ("GET folder?path=/", [200, 200, 200]),
        ("GET extents?path=/mine", [403, 403, 200]),
        ("GET file?path=/mine", [403, 403, 200]),
        ("POST file?path=/mine", [403, 403, 200]),
        ("GET file?path=/mine&length=x", [403, 403, 400]),
        ("GET file?path=/../x", [400, 400, 400]),
        ("PUT file?path=/shared/f", [403, 200, 409]),
        ("PUT folder?path=/d", [403, 403, 200]),
        ("DELETE entry?path=/d", [403, 403, 200]),
    ];
    for (line, codes) in expected {
        assert_eq!(
            callers.each_ref().map(|token| code(token, line))[..],
            [&[401, 401], &codes[..]].concat(),
            "{line}"
        );
    }
    cluster.sh("admin token revoke --user ann");
    assert_eq!(code(&callers[3], "GET session"), 401);
    let download = call(&callers[4], "POST file?path=/mine");
    assert!(
        download.contains("content-disposition: attachment")
            && download.ends_with("\r\n\r\nsecret")
    );
    assert!(
        http_get(&cluster.gateway(1), "/console/")
            .contains("content-security-policy: default-src 'none'")
    );
    assert_eq!(
        status_of(&cluster.gateway(1), "/console/../identity.toml"),
        404
    );
}
