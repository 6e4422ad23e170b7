//! The file commands, as scripts use them.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::cluster::replicas::cut_to;
use crate::cluster::{Cluster, Process, eventually, failure, files_below, noise};

fn column(array: &Value, key: &str) -> Value {
    array
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item[key].clone())
        .collect()
}

#[test]
fn a_tree_goes_in_and_comes_out_equal() {
    let cluster = Cluster::start(1, &[]);
    let local = |path: &str| cluster.dir.path().join(path);
    let files = [
        ("empty", 0),
        (".hidden", 5),
        ("sub/a b*é\n", 70_000),
        ("sub/deep/block", 4 << 20),
        ("parts", (64 << 20) + 3),
    ];
    for (name, length) in files {
        fs::create_dir_all(local("in").join(name).parent().unwrap()).unwrap();
        fs::write(local("in").join(name), noise(length as u64, length)).unwrap();
    }
    fs::create_dir(local("in/vacant")).unwrap();

    cluster.run(&["put", "-r", "in", "/made/copy"]);
    cluster.run(&["get", "-r", "/made/copy", "out"]);
    assert_eq!(files_below(&local("out")).len(), files.len());
    for (name, length) in files {
        assert!(
            fs::read(local("out").join(name)).unwrap() == noise(length as u64, length),
            "{name}"
        );
    }
    assert!(local("out/vacant").is_dir());
    assert_eq!(
        column(
            &cluster.json(&["locate", "/made/copy/parts"])["extents"],
            "length"
        ),
        json!([64 << 20, 3])
    );

    // A destination that is a folder takes the source in.
    cluster.run(&["put", "-r", "in/sub", "/made"]);
    cluster.run(&["get", "/made/sub/deep/block", "out"]);
    assert!(local("out/block").is_file());
    assert!(
        cluster
            .fail(&["get", "/made/copy/empty", "out/block"])
            .contains("-f")
    );
    cluster.run(&["get", "-f", "/made/copy/empty", "out/block"]);
    assert_eq!(fs::read(local("out/block")).unwrap(), b"");
}

#[test]
fn reports_have_their_json_keys() {
    let cluster = Cluster::start(3, &[]);
    for path in ["/d/b", "/d/.a", "/d/B", "/d/sub/x"] {
        cluster.feed(&["put", "-", path], "12345");
    }
    cluster.feed(&["append", "/d/b"], "678");

    let stat = cluster.json(&["stat", "/d/b"]);
    assert_eq!(
        json!([stat["path"], stat["name"], stat["type"], stat["length"]]),
        json!(["/d/b", "b", "file", 8])
    );
    let listing = cluster.json(&["ls", "/d"]);
    assert_eq!(
        (column(&listing, "name"), &listing[2], &listing[3]["type"]),
        (json!([".a", "B", "b", "sub"]), &stat, &json!("folder"))
    );
    assert_eq!(
        column(&cluster.json(&["ls", "-R", "/d/sub"]), "path"),
        json!(["/d/sub/x"])
    );
    assert_eq!(
        cluster.json(&["du", "/d"]),
        json!({"path": "/d", "length": 23, "files": 4, "folders": 2})
    );

    let located = cluster.json(&["locate", "/d/b"]);
    let extents = &located["extents"];
    assert_eq!(
        (
            &located["length"],
            column(extents, "offset"),
            column(extents, "sealed")
        ),
        (&json!(8), json!([0, 5]), json!([true, false]))
    );
    assert_eq!(extents[0]["crc"], crc32fast::hash(b"12345"));
    assert_eq!(
        column(&extents[0]["replicas"], "tier"),
        json!(["ssd", "ssd", "ssd"])
    );
    assert_eq!(
        column(&cluster.json(&["locate", "/d"]), "path"),
        json!(["/d/.a", "/d/B", "/d/b"])
    );

    let status = cluster.json(&["status"]);
    assert_eq!(
        column(&status["nodes"], "name"),
        json!(["node-1", "node-2", "node-3"])
    );
    assert_eq!(
        column(&status["rings"], "service"),
        json!(["cluster", "naming", "partial-files", "extents", "secrets"])
    );
    let disks = &cluster.json(&["df"])["disks"];
    assert_eq!(
        column(disks, "node"),
        json!(["node-1", "node-1", "node-2", "node-2", "node-3", "node-3"])
    );
    assert_eq!(column(disks, "tier"), json!(["ssd", "hdd"].repeat(3)));
}

#[test]
fn globs_expand_in_name_order_and_a_name_as_typed_wins() {
    let cluster = Cluster::start(1, &[]);
    for path in [
        "/l/b/part-2",
        "/l/a/part-1",
        "/l/a/part-10",
        "/l/a/other",
        "/l/a/.part",
        "/l/file",
        "/l/[ab]",
    ] {
        cluster.feed(&["put", "-", path], format!("{path} "));
    }
    assert_eq!(
        cluster.run(&["cat", "/l/*/part-*"]),
        "/l/a/part-1 /l/a/part-10 /l/b/part-2 "
    );
    assert_eq!(
        cluster.run(&["cat", "/l/a/*", "--offset", "5", "--length", "2"]),
        "otpapa"
    );
    assert_eq!(cluster.run(&["cat", "/l/[ab]"]), "/l/[ab] ");
    assert!(cluster.fail(&["cat", "/l/*/none"]).contains("no such file"));

    cluster.run(&["mv", "/l/a/part-?", "/l/file", "/l/b"]);
    assert_eq!(cluster.run(&["ls", "/l/b"]), "file\npart-1\npart-2\n");
    cluster.run(&["rm", "-rf", "/l/?", "/l/none*"]);
    assert_eq!(cluster.run(&["ls", "/l"]), "[ab]\n");
}

#[test]
fn bad_input_gets_one_line_and_changes_nothing() {
    let cluster = Cluster::start(1, &[]);
    for path in ["/d/f", "/d/g", "/sealed"] {
        cluster.feed(&["put", "-", path], "12345");
    }
    cluster.run(&["seal", "/sealed"]);
    let before = cluster.json(&["ls", "-R", "/"]);
    let long_name = format!("/{}", "n".repeat(1025));
    let mistakes: &[(&[&str], &str)] = &[
        (
            &["mkdir", "/no/parent"],
            "/no/parent: the folder /no does not exist; add -p",
        ),
        (
            &["mkdir", "-p", "/d/f/below"],
            "/d/f: is a file, not a folder",
        ),
        (&["mkdir", &long_name], "the limit is 1024"),
        (&["mkdir", "relative"], "must start with /"),
        (
            &["mv", "/d", "/d/inside"],
            "/d: a folder cannot move into itself",
        ),
        (&["mv", "/d/f", "/d/g"], "/d/g: already exists; add -f"),
        (
            &["mv", "/d/f", "/no/parent"],
            "the folder /no does not exist",
        ),
        (&["put", "-", "/d/f"], "/d/f: already exists; add -f"),
        (&["put", "absent", "/x"], "absent: No such file"),
        (&["put", ".", "/x"], "add -r"),
        (&["get", "/d", "x"], "add -r"),
        (
            &["append", "/d/f", "--offset", "3"],
            "/d/f: cannot append at offset 3: the file's length is 5",
        ),
        (
            &["append", "/absent", "--offset", "3"],
            "/absent: no such file",
        ),
        (&["append", "/new", "."], "Is a directory"),
        (&["append", "/sealed"], "/sealed: the file is sealed"),
        (&["truncate", "/sealed", "1"], "/sealed: the file is sealed"),
        (&["truncate", "/d/f", "6"], "the file has 5"),
        (
            &["concat", "/t", "/d/f", "/d/g", "/d//f"],
            "/d/f: is named twice",
        ),
        (&["concat", "/t", "/sealed", "/d"], "/d: is a folder"),
        (
            &["concat", "/t", "/d/f", "/absent"],
            "/absent: no such file",
        ),
        (&["rm", "/d"], "add -r"),
        (&["rm", "-r", "/"], "the root folder cannot be removed"),
        (&["cat", "/d"], "/d: is a folder"),
        (
            &["ls", "--json", "/line\nbreak"],
            "/line\\nbreak: no such file",
        ),
    ];
    for (arguments, expected) in mistakes {
        let message = failure(cluster.run_with_input(arguments, b"x"));
        assert!(message.contains(expected), "{arguments:?}: {message}");
    }
    assert_eq!(cluster.json(&["ls", "-R", "/"]), before);
    assert_eq!(
        cluster
            .run_with_input(&["truncate", "/d/f", "lots"], b"")
            .status
            .code(),
        Some(2)
    );
}

#[tokio::test]
async fn an_interrupted_put_leaves_the_old_file_or_none() {
    let cluster = Cluster::start(1, &[]);
    cluster.feed(&["put", "-", "/old"], "old");
    // Not SIGINT, which a shell's background jobs and all their children ignore.
    for (path, signal) in [("/old", Signal::KILL), ("/new", Signal::TERM)] {
        let replicas = cluster.replicas(1).len();
        let mut put = Process::spawn(
            cluster
                .command(&["put", "-f", "-", path])
                .stdin(Stdio::piped()),
        );
        let mut input = put.0.stdin.take().unwrap();
        input.write_all(&noise(1, 10 << 20)).unwrap();
        eventually("its first blocks", async || {
            cluster.replicas(1).len() > replicas
        })
        .await;
        put.signal(signal);
        assert!(!put.0.wait().unwrap().success());
    }
    assert_eq!(
        (cluster.run(&["ls", "/"]), cluster.run(&["cat", "/old"])),
        ("old\n".into(), "old".into())
    );
}

#[test]
fn a_get_that_fails_leaves_the_local_file_and_no_draft() {
    let cluster = Cluster::start(1, &[]);
    cluster.feed(&["put", "-", "/f"], noise(1, 6 << 20));
    let replica = cluster.replica_files(1).remove(0);
    cut_to(&replica, 5 << 20);
    let local = cluster.dir.path().join("out/f");
    fs::create_dir(local.parent().unwrap()).unwrap();
    fs::write(&local, "precious").unwrap();

    assert!(
        cluster
            .fail(&["get", "-f", "/f", "out/f"])
            .contains("/f: no replica")
    );
    assert_eq!(
        (
            fs::read(&local).unwrap(),
            files_below(local.parent().unwrap()).len()
        ),
        (b"precious".into(), 1)
    );
}

#[test]
fn tail_prints_the_last_lines_and_follows() {
    let cluster = Cluster::start(1, &[]);
    cluster.feed(
        &["append", "/log"],
        (1..=30_000)
            .map(|line| format!("{line}\n"))
            .collect::<String>(),
    );
    assert_eq!(cluster.run(&["tail", "/log"]).lines().next(), Some("29991"));
    assert_eq!(
        cluster.run(&["tail", "-n", "29999", "/log"]).lines().next(),
        Some("2")
    );

    let mut tail = Process::spawn(&mut cluster.command(&["tail", "-f", "-n", "1", "/log"]));
    let mut lines = BufReader::new(tail.0.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "30000");
    cluster.feed(&["append", "/log"], "later\n");
    assert_eq!(lines.next().unwrap(), "later");

    // Between two looks, it is emptied and grows past its old length.
    tail.signal(Signal::STOP);
    cluster.sh("truncate /log 0");
    cluster.feed(
        &["append", "/log"],
        "anew\n".to_owned() + &"more\n".repeat(50_000),
    );
    tail.signal(Signal::CONT);
    assert_eq!(lines.next().unwrap(), "anew");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let cluster = Cluster::start(1, &[]);
    cluster.feed(&["put", "-", "/f"], noise(1, 2 << 20));
    let mut cat = cluster
        .command(&["cat", "/f"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    cat.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    let output = cat.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn touch_and_xattr_set_what_they_are_given_and_completions_know_the_commands() {
    let cluster = Cluster::start(1, &[]);
    cluster.run(&["touch", "-d", "2001-09-09T01:46:40Z", "/f"]);
    assert_eq!(
        cluster.json(&["stat", "/f"])["modified"],
        1_000_000_000_000_u64
    );
    cluster.run(&["xattr", "/f", "user.a", "1"]);
    cluster.run(&["xattr", "/f", "user.b", "2"]);
    cluster.run(&["xattr", "-d", "/f", "user.a"]);
    assert_eq!(cluster.json(&["xattr", "/f"]), json!({"user.b": "2"}));
    assert!(cluster.run(&["completions", "bash"]).contains("concat"));
}

#[test]
fn bench_runs_each_workload_and_leaves_nothing() {
    let cluster = Cluster::start(1, &[]);
    let run = |workload, size| {
        let rows = cluster.json(&[
            "bench",
            workload,
            "--size",
            size,
            "--count",
            "10",
            "--clients",
            "3",
        ]);
        (column(&rows, "operation"), column(&rows, "bytes"))
    };
    assert_eq!(
        run("names", "0").0,
        json!(["create", "stat", "open", "rename", "delete", "mkdir"])
    );
    assert_eq!(run("list", "0").0, json!(["list"]));
    assert_eq!(
        run("small", "100"),
        (json!(["put", "get"]), json!([1000, 1000]))
    );
    assert_eq!(run("append", "100"), (json!(["append"]), json!([1000])));
    assert_eq!(
        run("large", "9MiB"),
        (
            json!(["write", "read", "random"]),
            json!([9 << 20, 9 << 20, 640 << 10])
        )
    );
    assert_eq!(
        cluster
            .sh("bench small --count 1 --rounds 2")
            .lines()
            .count(),
        5
    );
    assert!(
        cluster
            .fail(&["bench", "small", "--size", "1GiB"])
            .contains("at most")
    );
    assert_eq!(cluster.sh("ls /"), "");
}

#[test]
fn a_closed_pipe_hides_no_failure() {
    let cluster = Cluster::start(1, &[]);
    cluster.feed(&["put", "-", "/f"], noise(1, 2 << 20));
    let code = |arguments: &[&str]| {
        let (_, unread) = std::io::pipe().unwrap();
        cluster
            .command(arguments)
            .stdout(unread)
            .output()
            .unwrap()
            .status
            .code()
    };
    assert_eq!(code(&["ls", "/missing", "/f"]), Some(1));
    assert_eq!(code(&["cat", "/missing", "/f"]), Some(1));
    assert_eq!(code(&["fsck"]), Some(0));
    cut_to(&cluster.replica_files(1)[0], 1 << 20);
    assert_eq!(code(&["fsck"]), Some(1));
}
