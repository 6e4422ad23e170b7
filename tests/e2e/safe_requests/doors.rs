//! S3 and WebHDFS requests that are written by hand, so that a test decides every header.

use std::future::poll_fn;

use aws_lc_rs::hmac;
use sha2::{Digest, Sha256};
use tarn_client::{Client, ToolCredentials};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::codegen::{Service, http};

use crate::cluster::Cluster;

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub body: String,
}

impl Answer {
    /// The text of each XML element of this name.
    pub fn all(&self, element: &str) -> Vec<&str> {
        let start = format!("<{element}>");
        let texts = self.body.split(&start).skip(1);
        texts.filter_map(|rest| rest.split('<').next()).collect()
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert!((200..300).contains(&self.status), "{self:?}");
        self
    }

    /// The status, and S3's code for the error.
    pub fn refusal(&self) -> (u16, &str) {
        (self.status, self.all("Code").pop().unwrap_or_default())
    }
}

/// One user's way to the HTTP doors of the first gateway.
#[derive(Clone)]
pub struct Doors {
    address: String,
    keys: ToolCredentials,
}

impl Doors {
    pub async fn of(cluster: &Cluster, client: &Client) -> Self {
        Self {
            address: cluster.gateway(1),
            keys: client.accounts().tool_credentials().await.unwrap(),
        }
    }

    /// An S3 request such as `GET /bucket?prefix=a`. Its query must be escaped as a signature has it.
    pub fn s3(&self, line: &str) -> S3Request {
        let (method, target) = line.split_once(' ').unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        S3Request {
            doors: self.clone(),
            method: method.into(),
            path: path.into(),
            query: query.split_terminator('&').map(Into::into).collect(),
            host: self.address.clone(),
            headers: Vec::new(),
            body: Some(String::new()),
            is_presigned: false,
        }
    }

    /// A WebHDFS request such as `PUT /a?op=MKDIRS`.
    pub async fn webhdfs(&self, line: &str, body: &[u8]) -> Answer {
        let (method, target) = line.split_once(' ').unwrap();
        let line = format!(
            "{method} /webhdfs/v1{target}&delegation={}",
            self.keys.delegation
        );
        self.exchange(&line, &length_of(body), body).await
    }

    /// A call of the console's page, such as `PUT file?path=/a`.
    pub async fn console(&self, line: &str, body: &[u8]) -> Answer {
        let line = line.replacen(' ', " /console/api/", 1);
        let token = &self.keys.delegation;
        let headers = format!("authorization: Bearer {token}\r\n{}", length_of(body));
        self.exchange(&line, &headers, body).await
    }

    /// Starts a WebHDFS upload of a long file, and leaves the rest to the caller.
    pub async fn start_upload(&self, path: &str) -> TcpStream {
        let token = &self.keys.delegation;
        let line = format!("PUT /webhdfs/v1{path}?op=CREATE&data=true&delegation={token}");
        self.open(&line, "content-length: 1000000000\r\n").await
    }

    async fn open(&self, line: &str, headers: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).await.unwrap();
        let head = format!("{line} HTTP/1.0\r\n{headers}\r\n");
        stream.write_all(head.as_bytes()).await.unwrap();
        stream
    }

    async fn exchange(&self, line: &str, headers: &str, body: &[u8]) -> Answer {
        let mut stream = self.open(line, headers).await;
        let (mut reading, mut writing) = stream.split();
        let mut answer = Vec::new();
        // A refusal can come, and the connection end, before the body is out.
        drop(tokio::join!(
            writing.write_all(body),
            reading.read_to_end(&mut answer)
        ));
        let answer = String::from_utf8(answer).unwrap();
        Answer {
            status: answer[9..12].parse().unwrap(),
            body: answer.split_once("\r\n\r\n").unwrap().1.into(),
        }
    }
}

fn length_of(body: &[u8]) -> String {
    format!("content-length: {}\r\n", body.len())
}

pub struct S3Request {
    doors: Doors,
    method: String,
    path: String,
    query: Vec<String>,
    host: String,
    headers: Vec<(&'static str, String)>,
    /// Without one, the request has no length either.
    body: Option<String>,
    is_presigned: bool,
}

impl S3Request {
    /// Names another host. The request still goes to the test's gateway.
    pub fn host(mut self, host: &str) -> Self {
        self.host = host.into();
        self
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn body(mut self, body: impl Into<String>) -> Self {
        self.body = Some(body.into());
        self
    }

    pub fn without_length(mut self) -> Self {
        self.body = None;
        self
    }

    pub fn presigned(mut self, is_presigned: bool) -> Self {
        self.is_presigned = is_presigned;
        self
    }

    /// Signs with version 4, and returns the path and query.
    fn sign(&mut self) -> String {
        let keys = &self.doors.keys;
        let time = jiff::Timestamp::now()
            .strftime("%Y%m%dT%H%M%SZ")
            .to_string();
        let scope = format!("{}/tarn/s3/aws4_request", &time[..8]);
        let credential = format!("{}/{scope}", keys.access_key_id);
        self.headers.push(("host", self.host.clone()));
        if !self.is_presigned {
            self.headers.push(("x-amz-date", time.clone()));
            self.headers
                .push(("x-amz-content-sha256", "UNSIGNED-PAYLOAD".into()));
        }
        self.headers.sort();
        let names = Vec::from_iter(self.headers.iter().map(|(name, _)| *name)).join(";");
        if self.is_presigned {
            self.query.extend([
                "X-Amz-Algorithm=AWS4-HMAC-SHA256".into(),
                format!("X-Amz-Credential={}", credential.replace('/', "%2F")),
                format!("X-Amz-Date={time}"),
                "X-Amz-Expires=600".into(),
                format!("X-Amz-SignedHeaders={}", names.replace(';', "%3B")),
            ]);
        }
        self.query.sort();
        let query = self.query.join("&");
        let line = |(name, value): &(&str, String)| format!("{name}:{value}\n");
        let headers = String::from_iter(self.headers.iter().map(line));
        let (method, path) = (&self.method, &self.path);
        let canonical = format!("{method}\n{path}\n{query}\n{headers}\n{names}\nUNSIGNED-PAYLOAD");
        let text = format!(
            "AWS4-HMAC-SHA256\n{time}\n{scope}\n{:x}",
            Sha256::digest(canonical)
        );
        let mut key = format!("AWS4{}", keys.secret_access_key).into_bytes();
        for part in scope.split('/').chain([text.as_str()]) {
            let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes());
            key = tag.as_ref().into();
        }
        let signature = String::from_iter(key.iter().map(|byte| format!("{byte:02x}")));
        if self.is_presigned {
            return format!("{path}?{query}&X-Amz-Signature={signature}");
        }
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={names}, Signature={signature}"
        );
        self.headers.push(("authorization", authorization));
        format!("{path}?{query}")
    }

    pub async fn send(mut self) -> Answer {
        let target = self.sign();
        let line = |(name, value): &(&str, String)| format!("{name}: {value}\r\n");
        let mut headers = String::from_iter(self.headers.iter().map(line));
        headers.extend(self.body.iter().map(|body| length_of(body.as_bytes())));
        let body = self.body.unwrap_or_default();
        let line = format!("{} {target}", self.method);
        self.doors.exchange(&line, &headers, body.as_bytes()).await
    }

    /// Over HTTP/2, where the host is no header.
    pub async fn send_by_http2(mut self) -> Answer {
        let mut request = http::Request::builder()
            .uri(self.sign())
            .method(self.method.as_str());
        for (name, value) in self.headers.iter().filter(|(name, _)| *name != "host") {
            request = request.header(*name, value);
        }
        if let Some(body) = &self.body {
            request = request.header("content-length", body.len());
        }
        let body = tonic::body::Body::new(self.body.unwrap_or_default());
        let endpoint = tarn_proto::transport::endpoint(&self.doors.address).unwrap();
        let origin = format!("http://{}", self.host).parse().unwrap();
        let mut channel = endpoint.origin(origin).connect().await.unwrap();
        poll_fn(|context| channel.poll_ready(context))
            .await
            .unwrap();
        let response = channel.call(request.body(body).unwrap()).await.unwrap();
        let status = response.status().as_u16();
        let mut frames = Box::pin(response.into_body());
        let mut body = String::new();
        while let Some(frame) =
            poll_fn(|context| tonic::codegen::Body::poll_frame(frames.as_mut(), context)).await
        {
            body += str::from_utf8(&frame.unwrap().into_data().unwrap_or_default()).unwrap();
        }
        Answer { status, body }
    }
}

/// Stores `key`, as in `bucket/a`, by a multipart upload of one part, to which `part` adds a body or a source.
pub async fn multipart(doors: &Doors, key: &str, part: impl FnOnce(S3Request) -> S3Request) {
    let started = doors.s3(&format!("POST /{key}?uploads=")).send().await.ok();
    let upload = format!("/{key}?uploadId={}", started.all("UploadId")[0]);
    part(doors.s3(&format!("PUT {upload}&partNumber=1")))
        .send()
        .await
        .ok();
    let listed = doors.s3(&format!("GET {upload}")).send().await.ok();
    let parts = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part></CompleteMultipartUpload>",
        listed.all("ETag")[0]
    );
    let completed = doors.s3(&format!("POST {upload}")).body(parts).send().await;
    assert_eq!(completed.refusal(), (200, ""));
}
