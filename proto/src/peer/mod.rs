//! How nodes call each other.
//!
//! A call is a message that implements [`Operation`]. The caller hands it to [`Peers`], which sends
//! it over a long-lived stream, or straight to the [`Routes`] of this process if it is meant for this
//! node. [`Rings`] adds finding a ring's leader.

mod link;
mod operations;
mod rings;
mod routes;
mod server;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;

use self::link::Link;
pub use self::operations::{Lane, Operation, RingOperation};
pub use self::rings::Rings;
pub use self::routes::Routes;
pub use self::server::{PeerService, greet};
use crate::ids::NodeId;
use crate::wire::ClusterMap;
use crate::{Error, Result, transport};

/// This node's view of the cluster, and its way to every other node.
pub struct Peers {
    me: NodeId,
    cluster: u64,
    routes: OnceLock<Routes>,
    map: watch::Sender<Arc<ClusterMap>>,
    addresses: Mutex<HashMap<NodeId, String>>,
    links: Mutex<HashMap<(NodeId, Lane), Link>>,
}

impl Peers {
    /// For node `me` of the cluster with this id.
    pub fn new(me: NodeId, cluster: u64) -> Arc<Self> {
        Arc::new(Self {
            me,
            cluster,
            routes: OnceLock::new(),
            map: watch::Sender::default(),
            addresses: Mutex::default(),
            links: Mutex::default(),
        })
    }

    /// This node.
    pub fn me(&self) -> NodeId {
        self.me
    }

    /// Starts to answer calls. Only the first call of this counts.
    pub fn answer_with(&self, routes: Routes) {
        self.routes.get_or_init(|| routes);
    }

    /// The latest map that this node has seen.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.map.borrow().clone()
    }

    /// Tells of each new map.
    pub fn watch_map(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.map.subscribe()
    }

    /// Takes on a newer map.
    pub fn set_map(&self, map: ClusterMap) {
        let old = self.map();
        for node in &map.nodes {
            // An unchanged entry may be older than what the node has told us itself.
            if old
                .node(node.id)
                .is_none_or(|old| old.address != node.address)
            {
                self.set_address(node.id, &node.address);
            }
        }
        self.map.send_replace(Arc::new(map));
    }

    /// Notes where a node listens.
    pub fn set_address(&self, node: NodeId, address: &str) {
        let previous = self.addresses.lock().insert(node, address.to_owned());
        if previous.is_some_and(|previous| previous != address) {
            self.links.lock().retain(|(linked, _), _| *linked != node);
        }
    }

    /// Whether the last attempt to connect to `node` failed.
    pub fn is_unreachable(&self, node: NodeId) -> bool {
        let links = self.links.lock();
        Lane::ALL
            .iter()
            .any(|lane| links.get(&(node, *lane)).is_some_and(Link::is_down))
    }

    /// Calls `node`, once.
    pub async fn call<O: Operation>(&self, node: NodeId, request: &O) -> Result<O::Reply> {
        let body = request.encode_to_vec().into();
        let reply = transport::within(O::LANE.deadline(), async {
            match node == self.me {
                true => self.routes()?.dispatch(O::NUMBER, body).await,
                false => self.link(node, O::LANE)?.call(O::NUMBER, body).await,
            }
        });
        Ok(O::Reply::decode(reply.await?)?)
    }

    fn routes(&self) -> Result<&Routes> {
        self.routes
            .get()
            .ok_or_else(|| Error::unavailable("the node is starting"))
    }

    fn known_nodes(&self) -> Vec<NodeId> {
        self.addresses.lock().keys().copied().collect()
    }

    fn link(&self, node: NodeId, lane: Lane) -> Result<Link> {
        let mut links = self.links.lock();
        if let Some(link) = links.get(&(node, lane)).filter(|link| !link.is_closed()) {
            return Ok(link.clone());
        }
        let address = self.addresses.lock().get(&node).cloned();
        let address = address
            .ok_or_else(|| Error::unavailable(format!("node {node} has no known address")))?;
        let link = Link::open(&address, self.cluster, node)?;
        links.insert((node, lane), link.clone());
        Ok(link)
    }
}
