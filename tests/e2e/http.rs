//! Plain HTTP requests, which are never retried.

use std::io::Write;

/// The whole answer of a gateway to a GET of a path with its query, by a client's delegation `token`.
pub fn webhdfs(gateway: &str, target: &str, token: &str) -> String {
    http_get(gateway, &format!("/webhdfs/v1{target}&delegation={token}"))
}

/// The whole answer, with its headers.
pub fn http_get(address: &str, target: &str) -> String {
    http(address, &format!("GET {target}"), "", "")
}

/// The same for any `request`, such as `PUT /a`. Each of the `headers` ends in CRLF.
pub fn http(address: &str, request: &str, headers: &str, body: &str) -> String {
    let mut stream = std::net::TcpStream::connect(address).unwrap();
    let length = body.len();
    write!(
        stream,
        "{request} HTTP/1.0\r\n{headers}content-length: {length}\r\n\r\n{body}"
    )
    .unwrap();
    std::io::read_to_string(stream).unwrap()
}

/// The status code of the answer to a GET.
pub fn status_of(address: &str, target: &str) -> u16 {
    http_get(address, target)[9..12].parse().unwrap()
}

/// The header that carries `token`, for [`http`].
pub fn bearer(token: &str) -> String {
    format!("authorization: Bearer {token}\r\n")
}
