//! Links over a network that is slow, or stops.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::wire::{Greeting, SnapshotChunk};

/// Passes about 10 Mbit/s on each connection towards `target`, and nothing once `is_frozen`.
async fn slow_proxy(target: String, is_frozen: Arc<AtomicBool>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        loop {
            let (mut from_caller, mut to_caller) = listener.accept().await.unwrap().0.into_split();
            let (mut from_target, mut to_target) =
                TcpStream::connect(&target).await.unwrap().into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from_target, &mut to_caller).await });
            let is_frozen = is_frozen.clone();
            tokio::spawn(async move {
                let mut buffer = vec![0; 25_000];
                while let Ok(count @ 1..) = from_caller.read(&mut buffer).await {
                    if !is_frozen.load(SeqCst) {
                        to_target.write_all(&buffer[..count]).await.ok();
                    }
                    tokio::time::sleep(Duration::from_nanos(800) * count as u32).await;
                }
            });
        }
    });
    address
}

#[tokio::test]
async fn a_data_link_outlasts_a_slow_network_but_not_a_silent_one() {
    let cluster = ClusterId {
        id: 1,
        epoch: 0,
        restored: 0,
    };
    let [caller, callee] = [1, 2].map(|node| Peers::new(NodeId(node), cluster, Guard::default()));
    let mut routes = Routes::default();
    routes.add(&Arc::new(()), |_, _: SnapshotChunk| async { Ok(()) });
    callee.answer_with(routes);
    let service = PeerService::new(Greeting {
        node: callee.me(),
        ..Greeting::default()
    });
    service.joined(callee.clone());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let is_frozen = Arc::new(AtomicBool::new(false));
    let proxy = slow_proxy(
        listener.local_addr().unwrap().to_string(),
        is_frozen.clone(),
    )
    .await;
    tokio::spawn(service.serve(listener, Guard::default()));
    caller.set_address(callee.me(), &proxy);

    let block = SnapshotChunk {
        rows: vec![0; 4 << 20].into(),
        ..SnapshotChunk::default()
    };
    assert_eq!(caller.call(callee.me(), &block).await, Ok(()));

    is_frozen.store(true, SeqCst);
    // The data connection's own pings take longer than this.
    let failure = caller
        .call_within(Duration::from_secs(20), callee.me(), &block)
        .await;
    assert!(failure.unwrap_err().to_string().starts_with(&proxy));
}
