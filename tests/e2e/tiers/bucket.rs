//! An S3 server in memory that counts requests, and misbehaves when it is told to.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use tarn_client::{Client, Remote};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::Instant;

pub const SECRET_KEY: &str = "the-secret-key-of-a-test-bucket";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Mood {
    #[default]
    Well,
    /// It hangs up.
    Down,
    RateLimiting,
    /// It never answers.
    Slow,
    /// It acknowledges a write and keeps other bytes.
    Careless,
    /// The bucket was deleted.
    Missing,
}

#[derive(Default)]
pub struct State {
    pub mood: Mood,
    /// A PUT waits until this long after the one before.
    pub between_puts: Duration,
    /// The method of each request.
    pub requests: Vec<String>,
    /// The path and query of each request.
    pub targets: Vec<String>,
    pub objects: BTreeMap<String, Bytes>,
    /// Gateways look for these at any time, so those requests are in no list, and only `Missing` fails them.
    identities: HashSet<String>,
    /// By object and number.
    parts: BTreeMap<(String, u32), Bytes>,
    last_put: Option<Instant>,
}

struct Response {
    status: u16,
    /// Each ends in CRLF.
    headers: String,
    body: Bytes,
}

impl Response {
    fn new(status: u16, body: impl Into<Bytes>) -> Self {
        Self {
            status,
            headers: String::new(),
            body: body.into(),
        }
    }
}

pub struct Bucket {
    pub endpoint: String,
    state: Arc<Mutex<State>>,
    _server: JoinSet<()>,
}

impl Bucket {
    /// Starts one, and adds it to the client's cluster.
    pub async fn add(client: &Client, region: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let state = Arc::<Mutex<State>>::default();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let shared = state.clone();
        let mut server = JoinSet::new();
        server.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                connections.spawn(serve(stream, shared.clone()));
            }
        });
        let remote = Remote {
            url: "s3://bucket".into(),
            endpoint: endpoint.clone(),
            region: region.into(),
            ..Remote::default()
        };
        let keys = [("access_key_id", "test"), ("secret_access_key", SECRET_KEY)]
            .map(|(name, value)| (name.into(), value.into()));
        client
            .admin()
            .add_remote(remote, keys.into())
            .await
            .unwrap();
        Self {
            endpoint,
            state,
            _server: server,
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// The methods of the requests since the last call, but for the lists of a sweep.
    pub fn take_requests(&self) -> Vec<String> {
        self.state()
            .requests
            .drain(..)
            .filter(|method| method != "LIST")
            .collect()
    }
}

async fn serve(stream: TcpStream, state: Arc<Mutex<State>>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut stream = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while stream.read_line(&mut head).await? > 2 {}
        let [method, target, ..] = Vec::from_iter(head.split(' '))[..] else {
            return Ok(());
        };
        let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
        let mut body =
            vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
        stream.read_exact(&mut body).await?;

        let method = if target.contains("list-type") {
            "LIST"
        } else {
            method
        };
        let is_for_identity = is_identity(target.as_ref());
        let (mood, turn) = if is_for_identity {
            (state.lock().mood, Instant::now())
        } else {
            state.lock().targets.push(target.into());
            state.lock().admit(method)
        };
        tokio::time::sleep_until(turn).await;
        let Response {
            status,
            headers,
            body,
        } = match mood {
            Mood::Missing => Response::new(404, "<Error><Code>NoSuchBucket</Code></Error>"),
            _ if is_for_identity => state.lock().answer_for_identity(method, target),
            Mood::Down => return Ok(()),
            Mood::Slow => std::future::pending().await,
            Mood::RateLimiting => Response::new(503, "<Error><Code>SlowDown</Code></Error>"),
            Mood::Well | Mood::Careless => {
                let mut state = state.lock();
                let present = state
                    .objects
                    .get(target.trim_start_matches("/bucket/"))
                    .map(|object| tag(object));
                if header("if-none-match: ").is_some() && present.is_some()
                    || header("if-match: ").is_some_and(|wanted| present.as_deref() != Some(wanted))
                {
                    Response::new(412, "")
                } else {
                    state.answer(method, target, header("range: bytes="), body)
                }
            }
        };
        let head = format!(
            "HTTP/1.1 {status} -\r\ncontent-length: {}\r\netag: {}\r\nlast-modified: Thu, 01 Jan 2026 00:00:00 GMT\r\n{headers}\r\n",
            body.len(),
            tag(&body)
        );
        stream.write_all(head.as_bytes()).await?;
        stream
            .write_all(if method == "HEAD" { &[] } else { &body })
            .await?;
    }
}

/// Whether `object` is what marks a storage account as such.
pub fn is_identity(object: &Path) -> bool {
    object.to_string_lossy().contains("/.identity-")
}

fn tag(object: &[u8]) -> String {
    format!("\"{}\"", crc32fast::hash(object))
}

impl State {
    /// How and when a request is answered.
    fn admit(&mut self, method: &str) -> (Mood, Instant) {
        self.requests.push(method.into());
        let mut turn = Instant::now();
        if method == "PUT" {
            if let Some(last) = self.last_put {
                turn = turn.max(last + self.between_puts);
            }
            self.last_put = Some(turn);
        }
        (self.mood, turn)
    }

    fn answer_for_identity(&mut self, method: &str, target: &str) -> Response {
        if method == "PUT" {
            self.identities.insert(target.into());
        }
        Response::new(
            if self.identities.contains(target) {
                200
            } else {
                404
            },
            "",
        )
    }

    fn answer(
        &mut self,
        method: &str,
        target: &str,
        range: Option<&str>,
        mut body: Vec<u8>,
    ) -> Response {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let name = path.trim_start_matches("/bucket/").to_owned();
        let query =
            HashMap::<_, _>::from_iter(query.split('&').filter_map(|pair| pair.split_once('=')));
        if let Some(first) = body.first_mut().filter(|_| self.mood == Mood::Careless) {
            *first ^= 1;
        }
        let mut answer = String::new();
        match (method, query.get("uploadId")) {
            ("LIST", _) => {
                let item = |(name, bytes): (&String, &Bytes)| {
                    format!(
                        "<Contents><Key>{name}</Key><Size>{}</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>",
                        bytes.len()
                    )
                };
                answer = String::from_iter(self.objects.iter().map(item));
            }
            ("POST", None) => answer = "<UploadId>1</UploadId>".into(),
            ("PUT", None) => drop(self.objects.insert(name, body.into())),
            ("PUT", Some(_)) => drop(
                self.parts
                    .insert((name, query["partNumber"].parse().unwrap()), body.into()),
            ),
            ("POST", Some(_)) => {
                let parts = Vec::from_iter(
                    self.parts
                        .extract_if(.., |(object, _), _| *object == name)
                        .map(|(_, part)| part),
                );
                self.objects.insert(name, parts.concat().into());
                answer = "<ETag>1</ETag>".into();
            }
            ("DELETE", None) => drop(self.objects.remove(&name)),
            ("DELETE", Some(_)) => self.parts.retain(|(object, _), _| *object != name),
            _ => return self.get(&name, range),
        }
        Response::new(200, format!("<Result>{answer}</Result>"))
    }

    fn get(&self, name: &str, range: Option<&str>) -> Response {
        match (
            self.objects.get(name),
            range.and_then(|range| range.split_once('-')),
        ) {
            (None, _) => Response::new(404, ""),
            (Some(object), None) => Response::new(200, object.clone()),
            (Some(object), Some((first, last))) => {
                let first = first.parse::<usize>().unwrap();
                let last = last.parse::<usize>().unwrap().min(object.len() - 1);
                Response {
                    status: 206,
                    headers: format!("content-range: bytes {first}-{last}/{}\r\n", object.len()),
                    body: object.slice(first..=last),
                }
            }
        }
    }
}
