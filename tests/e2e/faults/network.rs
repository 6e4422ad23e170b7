//! A proxy in front of each node's peer address, which can hold traffic up.
//!
//! Node K connects from 127.0.0.(10 + K), which tells the proxies whose bytes they carry. As in a real
//! partition, what is held up is late rather than lost.

use std::collections::HashSet;
use std::net::IpAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cut {
    /// No bytes get from the first node to the second.
    Bytes(usize, usize),
    /// The first node cannot call the second, which can still call it.
    Calls(usize, usize),
}

#[derive(Default)]
pub struct Network {
    cuts: watch::Sender<HashSet<Cut>>,
    proxies: JoinSet<()>,
}

/// Added to a node's number, it gives the last byte of the address that the node connects from.
const SOURCE_BASE: usize = 10;

pub fn source_address(node: usize) -> String {
    format!("127.0.0.{}", SOURCE_BASE + node)
}

impl Network {
    pub async fn add_proxy(&mut self, node: usize, front: &str, back: String) {
        let listener = TcpListener::bind(front).await.unwrap();
        let cuts = self.cuts.subscribe();
        self.proxies.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((incoming, address)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                let IpAddr::V4(address) = address.ip() else {
                    continue;
                };
                let Ok(outgoing) = TcpStream::connect(&back).await else {
                    continue;
                };
                let caller = usize::from(address.octets()[3]).saturating_sub(SOURCE_BASE);
                incoming
                    .set_nodelay(true)
                    .and(outgoing.set_nodelay(true))
                    .ok();
                let (from_caller, to_caller) = incoming.into_split();
                let (from_node, to_node) = outgoing.into_split();
                connections.spawn(pump(
                    from_caller,
                    to_node,
                    [Cut::Calls(caller, node), Cut::Bytes(caller, node)],
                    cuts.clone(),
                ));
                connections.spawn(pump(
                    from_node,
                    to_caller,
                    [Cut::Calls(caller, node), Cut::Bytes(node, caller)],
                    cuts.clone(),
                ));
            }
        });
    }

    pub fn cut(&self, cuts: impl IntoIterator<Item = Cut>) {
        self.cuts.send_modify(|all| all.extend(cuts));
    }

    pub fn isolate(&self, node: usize, nodes: usize) {
        self.cut((1..=nodes).flat_map(|other| [Cut::Bytes(node, other), Cut::Bytes(other, node)]));
    }

    pub fn heal(&self) {
        self.cuts.send_replace(HashSet::new());
    }
}

async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    stopped_by: [Cut; 2],
    mut cuts: watch::Receiver<HashSet<Cut>>,
) {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await.unwrap_or(0);
        let is_open = cuts
            .wait_for(|cuts| !stopped_by.iter().any(|cut| cuts.contains(cut)))
            .await
            .is_ok();
        if !is_open || length == 0 || to.write_all(&buffer[..length]).await.is_err() {
            return;
        }
    }
}
