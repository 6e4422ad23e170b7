//! From a host's name to a TCP connection, in the second that a connection may take.
//!
//! A name server that is silent costs the system's resolver five seconds. So a lookup runs on after its caller has
//! given up, and its answer is kept: the next attempt waits only briefly for a newer one.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::watch;

/// How long a name with known addresses waits for a new answer.
const FRESH_ANSWER: Duration = Duration::from_millis(200);
/// How long an address has to itself before the next is tried as well.
const HEAD_START: Duration = Duration::from_millis(200);

pub static RESOLVER: LazyLock<Resolver> = LazyLock::new(|| {
    Resolver::new(|host| {
        async move {
            let addresses = tokio::net::lookup_host((host, 0)).await?;
            Ok(addresses.collect())
        }
        .boxed()
    })
});

/// The ports mean nothing. A bare IP address would lack IPv6's scope.
type Addresses = Vec<SocketAddr>;
type Lookup = Box<dyn Fn(String) -> BoxFuture<'static, io::Result<Addresses>> + Send + Sync>;

/// Looks up names, one lookup at a time for each, and remembers the last good answers.
pub struct Resolver {
    lookup: Lookup,
    hosts: Mutex<HashMap<String, Host>>,
}

#[derive(Default)]
struct Host {
    last_good: Arc<Mutex<Addresses>>,
    /// Gets the error of the latest lookup, and closes when that lookup ends.
    under_way: Option<watch::Receiver<String>>,
}

impl Resolver {
    fn new(
        lookup: impl Fn(String) -> BoxFuture<'static, io::Result<Addresses>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            lookup: Box::new(lookup),
            hosts: Mutex::default(),
        }
    }

    /// Whether a lookup of `name` has succeeded before.
    pub fn knows(&self, name: &str) -> bool {
        let hosts = self.hosts.lock();
        hosts
            .get(name)
            .is_some_and(|host| !host.last_good.lock().is_empty())
    }

    pub async fn resolve(&self, name: &str, port: u16) -> io::Result<Addresses> {
        if let Ok(address) = name.parse::<IpAddr>() {
            return Ok(vec![(address, port).into()]);
        }
        let (last_good, mut lookup) = self.look_up(name);
        let is_known = !last_good.lock().is_empty();
        let ended = async { while lookup.changed().await.is_ok() {} };
        if is_known {
            tokio::time::timeout(FRESH_ANSWER, ended).await.ok();
        } else {
            ended.await;
        }
        let mut addresses = last_good.lock().clone();
        if addresses.is_empty() {
            return Err(io::Error::other(lookup.borrow().clone()));
        }
        addresses
            .iter_mut()
            .for_each(|address| address.set_port(port));
        Ok(addresses)
    }

    /// Starts a lookup, unless one is under way.
    fn look_up(&self, name: &str) -> (Arc<Mutex<Addresses>>, watch::Receiver<String>) {
        let mut hosts = self.hosts.lock();
        let Host {
            last_good,
            under_way,
        } = hosts.entry(name.to_owned()).or_default();
        under_way.take_if(|lookup| lookup.has_changed().is_err());
        let lookup = under_way.get_or_insert_with(|| {
            let (failure, lookup) = watch::channel("the host has no address".to_owned());
            let answer = (self.lookup)(name.to_owned());
            let last_good = last_good.clone();
            tokio::spawn(async move {
                match answer.await {
                    Ok(addresses) if addresses.is_empty() => {}
                    Ok(addresses) => *last_good.lock() = addresses,
                    Err(error) => drop(failure.send(error.to_string())),
                }
                drop(failure);
            });
            lookup
        });
        (last_good.clone(), lookup.clone())
    }
}

/// Connects to the first of `addresses` that answers. One that drops packets does not hide the others.
pub async fn connect(addresses: Addresses, from: Option<IpAddr>) -> io::Result<TcpStream> {
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = io::Error::other("the host has no address");
    loop {
        attempts.extend(untried.next().map(|address| connect_to(address, from)));
        match tokio::time::timeout(HEAD_START, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => failure = error,
            Ok(None) => return Err(failure),
            Err(_) => {}
        }
    }
}

async fn connect_to(address: SocketAddr, from: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    if let Some(from) = from.filter(|from| from.is_ipv4() == address.is_ipv4()) {
        socket.bind((from, 0).into())?;
    }
    let stream = socket.connect(address).await?;
    stream.set_nodelay(true).map(|()| stream)
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;
    use tokio::sync::{mpsc, oneshot};

    use super::*;

    const HANG: Duration = Duration::from_secs(30);

    #[tokio::test]
    async fn a_late_answer_serves_later_attempts_until_there_is_a_better_one() {
        let (asked, mut questions) = mpsc::unbounded_channel();
        let resolver = Resolver::new(move |_| {
            let (answer, answered) = oneshot::channel();
            asked.send(answer).unwrap();
            answered.map(Result::unwrap).boxed()
        });
        let at = |last: u8, port: u16| vec![SocketAddr::from(([127, 0, 0, last], port))];
        let resolve = async || {
            let outcome = tokio::time::timeout(HANG, resolver.resolve("node", 7)).await;
            outcome.unwrap().map_err(|error| error.to_string())
        };
        let mut answer = async |answer| questions.recv().await.unwrap().send(answer).unwrap();
        let refusal = || Err(io::Error::other("no such host"));

        assert_eq!(
            tokio::join!(resolve(), answer(refusal())).0,
            Err("no such host".into())
        );
        // Two callers give up on one lookup.
        for _ in 0..2 {
            assert!(resolve().now_or_never().is_none());
        }
        answer(Ok(at(1, 0))).await;
        tokio::task::yield_now().await;
        assert_eq!(resolve().await, Ok(at(1, 7)));
        assert_eq!(tokio::join!(resolve(), answer(refusal())).0, Ok(at(1, 7)));
        assert_eq!(
            tokio::join!(resolve(), answer(Ok(at(2, 0)))).0,
            Ok(at(2, 7))
        );
    }

    #[tokio::test]
    async fn an_address_that_drops_packets_does_not_hide_the_next() {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let silent = socket.listen(0).unwrap();
        let silent = silent.local_addr().unwrap();
        // Once its queue is full, a listener ignores further attempts.
        let mut queued = Vec::new();
        while let Ok(stream) = tokio::time::timeout(HEAD_START, TcpStream::connect(silent)).await {
            queued.push(stream.unwrap());
        }
        let working = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let working = working.local_addr().unwrap();

        let stream = tokio::time::timeout(HANG, connect(vec![silent, working], None)).await;
        assert_eq!(stream.unwrap().unwrap().peer_addr().unwrap(), working);
    }
}
