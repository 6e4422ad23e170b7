//! Small calls that share a stream.

use futures::channel::mpsc;
use prost::Message;
use tarn_client::ErrorKind;
use tarn_proto::limits;
use tarn_proto::v1::*;
use tonic::Streaming;

use crate::api::{Api, api, api_with};
use crate::cluster::{Cluster, noise, put};

struct Line {
    calls: mpsc::UnboundedSender<Call>,
    answers: Streaming<Answer>,
}

impl Line {
    async fn open(mut api: Api) -> Self {
        let (calls, stream) = mpsc::unbounded();
        let answers = api.calls(stream).await.unwrap().into_inner();
        Self { calls, answers }
    }

    fn send(&self, serial: u64, method: &str, request: impl Message) {
        let method = method.into();
        let request = request.encode_to_vec().into();
        self.calls
            .unbounded_send(Call {
                serial,
                method,
                request,
                ..Call::default()
            })
            .unwrap();
    }

    async fn next(&mut self) -> Answer {
        self.answers.message().await.unwrap().unwrap()
    }

    async fn refusal(&mut self, method: &str, request: impl Message) -> Option<ErrorKind> {
        self.send(0, method, request);
        self.next().await.failure.map(|failure| failure.kind())
    }
}

fn stat(path: &str) -> StatRequest {
    StatRequest { path: path.into() }
}

fn read(length: Option<u64>) -> ReadRequest {
    ReadRequest {
        file: Some(read_request::File::Path("/f".into())),
        offset: 1,
        length,
    }
}

#[tokio::test]
async fn a_call_that_waits_holds_up_no_other() {
    let cluster = Cluster::start(1, &[]);
    cluster.feed(&["put", "-", "/f"], "bytes");
    let mut line = Line::open(api(&cluster, 1).await).await;
    let pause = cluster.arm(1, "read.start", "pause");
    line.send(7, "Read", read(Some(3)));
    pause.hit().await;
    line.send(8, "Stat", stat("/f"));
    let answer = line.next().await;
    assert_eq!(
        (
            answer.serial,
            StatResponse::decode(answer.response)
                .unwrap()
                .entry
                .unwrap()
                .length
        ),
        (8, 5)
    );
    drop(pause);
    let answer = line.next().await;
    assert_eq!(
        (answer.serial, answer.read.unwrap().data),
        (7, "yte".into())
    );
}

#[tokio::test]
async fn a_bad_call_fails_alone_and_only_an_overlong_one_ends_the_stream() {
    use ErrorKind::*;
    let cluster = Cluster::start(1, &[]);
    let mut line = Line::open(api(&cluster, 1).await).await;
    for method in ["", "Calls", "Summarize", "Status", "stat"] {
        assert_eq!(
            line.refusal(method, stat("/")).await,
            Some(InvalidArgument),
            "{method}"
        );
    }
    assert_eq!(line.refusal("Stat", 5u64).await, Some(InvalidArgument));
    assert_eq!(line.refusal("Stat", stat("/f")).await, Some(NotFound));
    for length in [None, Some(limits::SMALL_READ_BYTES as u64 + 1)] {
        assert_eq!(
            line.refusal("Read", read(length)).await,
            Some(LimitExceeded)
        );
    }
    assert_eq!(line.refusal("Stat", stat("/")).await, None);
    line.send(
        0,
        "Put",
        PutRequest {
            path: "/f".into(),
            data: noise(1, limits::CALL_BYTES).into(),
            ..Default::default()
        },
    );
    assert_eq!(
        line.answers.message().await.unwrap_err().code(),
        tonic::Code::OutOfRange
    );
    assert_eq!(cluster.sh("ls /"), "");
}

#[tokio::test]
async fn a_stream_does_not_outlive_its_token() {
    let cluster = Cluster::start(1, &[]);
    let mut line = Line::open(api_with(&cluster, 1, &cluster.token_for("ann", "")).await).await;
    assert_eq!(line.refusal("Stat", stat("/")).await, None);
    cluster.sh("admin token revoke --user ann");
    assert_eq!(
        line.refusal("Stat", stat("/")).await,
        Some(ErrorKind::Unauthenticated)
    );
}

#[tokio::test]
async fn files_read_back_on_both_sides_of_each_limit() {
    let cluster = Cluster::start(1, &["extent.max_size=64KiB"]);
    let client = cluster.client().await;
    let mut api = api(&cluster, 1).await;
    let most = limits::SMALL_READ_BYTES;
    for length in [
        0,
        1,
        limits::CALL_BYTES - 1100,
        limits::CALL_BYTES - 1000,
        most,
        most + 1,
    ] {
        let path = format!("/{length}");
        let data = noise(2, length);
        put(&client, &path, &data).await;
        assert!(client.read(&path).await.unwrap() == data);
        assert!(
            client
                .open(&path)
                .await
                .unwrap()
                .read_range(0..u64::MAX)
                .await
                .unwrap()
                == data
        );
        let got = api.get(GetRequest { path }).await.unwrap().into_inner();
        assert_eq!(
            (got.located.is_some(), got.data.len()),
            if length > most {
                (true, 0)
            } else {
                (false, length)
            }
        );
    }
}
