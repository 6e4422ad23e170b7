//! A real leader over real links, with followers that answer as the test tells them to.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use prost::Message;
use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::peer::{ClusterId, PeerService, Peers, RingOperation, Routes};
use tarn_proto::transport::{self, Guard};
use tarn_proto::wire::*;
use tarn_proto::{Error, Result};
use tokio::net::TcpListener;
use tokio::sync::{Notify, Semaphore};
use tokio::time::sleep;

use super::{Host, Operations, Ring, RingOptions};

const NODES: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];
const HANG: Duration = Duration::from_secs(60);
/// Time for a leader to act on an answer. Were it too short, a test would pass without having shown anything.
const SETTLE: Duration = Duration::from_millis(100);

async fn linked_nodes() -> [Arc<Peers>; 3] {
    let cluster = ClusterId {
        id: 1,
        epoch: 0,
        restored: 0,
    };
    let nodes = NODES.map(|node| Peers::new(node, cluster, Guard::default()));
    for peers in &nodes {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        for other in &nodes {
            other.set_address(peers.me(), &listener.local_addr().unwrap().to_string());
        }
        let service = PeerService::new(Greeting {
            node: peers.me(),
            ..Greeting::default()
        });
        service.joined(peers.clone());
        tokio::spawn(service.serve(listener, Guard::default()));
    }
    nodes
}

struct RealMember {
    ring: Arc<Ring>,
    _folder: tempfile::TempDir,
}

impl RealMember {
    async fn start(peers: &Arc<Peers>, election_timeout: Duration) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let options = RingOptions {
            heartbeat: election_timeout / 5,
            election_timeout,
            snapshot_every: 1000,
            cache_bytes: 1 << 20,
        };
        let host = Host::open(folder.path(), false, options, peers.clone()).unwrap();
        let mut routes = Routes::default();
        host.add_routes(&mut routes);
        peers.answer_with(routes);
        let ring = host
            .start(RingId::ROOT, Operations::default(), &NODES)
            .await;
        Self {
            ring: ring.unwrap().unwrap(),
            _folder: folder,
        }
    }

    /// Commits a command that changes nothing.
    async fn write(&self) -> Result<RingAnswer> {
        let call = RingCall {
            operation: Refuse::NUMBER,
            body: Refuse::default().encode_to_vec().into(),
            ..RingCall::default()
        };
        self.ring.call(call).await
    }
}

/// At first votes for anyone and acknowledges everything. It never stands for election.
struct Puppet {
    /// While set, it answers only requests with entries, and each only once it is `released`.
    is_holding: AtomicBool,
    /// While set, it lacks every entry, and grants no vote since it hears from its leader.
    has_lost_its_log: AtomicBool,
    held: Notify,
    released: Semaphore,
}

impl Puppet {
    fn start(peers: &Peers) -> Arc<Self> {
        let puppet = Arc::new(Self {
            is_holding: AtomicBool::new(false),
            has_lost_its_log: AtomicBool::new(false),
            held: Notify::new(),
            released: Semaphore::new(0),
        });
        let mut routes = Routes::default();
        routes.add(&puppet, |puppet, RequestVote { vote, .. }| async move {
            Ok(VoteCast {
                vote,
                granted: !puppet.has_lost_its_log.load(SeqCst),
                last: None,
            })
        });
        routes.add(&puppet, |puppet, request: AppendEntries| async move {
            if puppet.is_holding.load(SeqCst) {
                if request.entries.is_empty() {
                    pending::<()>().await;
                }
                puppet.held.notify_one();
                puppet.released.acquire().await.unwrap().forget();
            }
            Ok(EntriesAppended {
                higher_vote: None,
                conflict: puppet.has_lost_its_log.load(SeqCst),
            })
        });
        peers.answer_with(routes);
        puppet
    }
}

#[tokio::test]
async fn answers_that_were_given_before_a_read_do_not_confirm_it() {
    let [first, others @ ..] = linked_nodes().await;
    let followers = others.each_ref().map(|peers| Puppet::start(peers));
    let leader = RealMember::start(&first, Duration::from_secs(3)).await;
    transport::retry(HANG, || leader.write()).await.unwrap();
    leader.ring.barrier.pass().await.unwrap();
    sleep(SETTLE).await;

    for follower in &followers {
        follower.is_holding.store(true, SeqCst);
    }
    let read = async {
        for follower in &followers {
            follower.held.notified().await;
        }
        // From here on, the followers may have elected another leader, and acknowledged its writes.
        let old_answers = async {
            for follower in &followers {
                sleep(SETTLE).await;
                follower.released.add_permits(1);
            }
        };
        tokio::join!(leader.ring.barrier.pass(), old_answers).0
    };
    let both = async { tokio::join!(leader.write(), read) };
    let (written, read) = tokio::time::timeout(HANG, both).await.unwrap();
    assert!(written.is_ok());
    assert!(read.is_err());
}

#[tokio::test]
async fn a_ring_gets_over_a_handover_to_a_member_that_has_lost_its_log() {
    let [first, second, third] = linked_nodes().await;
    let election_timeout = Duration::from_millis(500);
    let heir = Puppet::start(&third);
    let members = [
        RealMember::start(&first, election_timeout).await,
        RealMember::start(&second, election_timeout).await,
    ];
    let write = || async {
        for member in &members {
            if member.write().await.is_ok() {
                return Ok(member);
            }
        }
        Err(Error::unavailable("no member takes commands"))
    };
    let leader = transport::retry(HANG, write).await.unwrap();
    sleep(SETTLE).await;
    assert!(leader.ring.is_caught_up(third.me()));

    heir.has_lost_its_log.store(true, SeqCst);
    leader.write().await.unwrap();
    leader.ring.hand_to(third.me()).await;
    assert_eq!(transport::retry(HANG / 3, write).await.map(drop), Ok(()));
}
