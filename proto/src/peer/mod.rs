//! How nodes call each other.
//!
//! A call is a message that implements [`Operation`]. The caller hands it to [`Peers`], which sends
//! it over a long-lived stream, or straight to the [`Routes`] of this process if it is meant for this
//! node. [`Rings`] adds finding a ring's leader.

mod extents;
mod frozen;
mod link;
mod locks;
mod operations;
mod rings;
mod routes;
mod server;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use prost::Message;
use tokio::sync::watch;

pub use self::frozen::{FrozenRings, FrozenRows};
use self::link::Link;
pub use self::operations::{Lane, Operation, RingOperation};
pub use self::rings::Rings;
pub use self::routes::Routes;
pub use self::server::{PeerService, greet};
use crate::cluster_settings::ClusterSettings;
use crate::ids::NodeId;
use crate::transport::Guard;
use crate::version::Format;
use crate::wire::ClusterMap;
use crate::{Error, Result, limits, metrics, transport};

/// A map that was last confirmed longer ago than this may lack a change of the settings.
const MAP_TRUSTED_FOR: Duration = Duration::from_secs(5);

/// Which cluster a node is in. Nodes that differ in this take no calls from each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClusterId {
    /// Drawn when the cluster was founded.
    pub id: u64,
    /// How often it has been restored.
    pub epoch: u32,
    /// When it last was, so that the rings from before stay out.
    pub restored: u64,
}

impl ClusterId {
    fn header(self) -> u64 {
        self.id ^ self.restored
    }
}

/// This node's view of the cluster, and its way to every other node.
pub struct Peers {
    me: NodeId,
    cluster: ClusterId,
    guard: Guard,
    awake: Mutex<Instant>,
    routes: OnceLock<Routes>,
    map: watch::Sender<Arc<ClusterMap>>,
    confirmed: Mutex<Option<Instant>>,
    format: AtomicU32,
    /// With whether they are known to be the cluster's.
    settings: RwLock<(Arc<ClusterSettings>, bool)>,
    addresses: Mutex<HashMap<NodeId, String>>,
    links: Mutex<HashMap<(NodeId, Lane), Link>>,
}

impl Peers {
    /// For node `me` of `cluster`, whose connections `guard` makes.
    pub fn new(me: NodeId, cluster: ClusterId, guard: Guard) -> Arc<Self> {
        Arc::new(Self {
            me,
            cluster,
            guard,
            awake: Mutex::new(Instant::now()),
            routes: OnceLock::new(),
            map: watch::Sender::default(),
            confirmed: Mutex::default(),
            format: AtomicU32::new(Format::V1.0),
            settings: RwLock::new((Arc::new(ClusterSettings::DEFAULT), false)),
            addresses: Mutex::default(),
            links: Mutex::default(),
        })
    }

    /// This node.
    pub fn me(&self) -> NodeId {
        self.me
    }

    /// This node's cluster.
    pub fn cluster(&self) -> ClusterId {
        self.cluster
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
        for node in map.present() {
            // An unchanged entry may be older than what the node has told us itself.
            if old
                .node(node.id)
                .is_none_or(|old| old.address != node.address)
            {
                self.set_address(node.id, &node.address);
            }
        }
        self.raise_format(map.active_format());
        self.map.send_replace(Arc::new(map));
    }

    /// The cluster's active format, as far as this node knows. The node may write and send anything of that format.
    pub fn format(&self) -> Format {
        Format(self.format.load(Ordering::Acquire))
    }

    /// Notes that `format` is active. The node's folders must be marked with it first.
    pub fn raise_format(&self, format: Format) {
        self.format.fetch_max(format.0, Ordering::AcqRel);
    }

    /// The settings of the whole cluster, as far as this node knows. They can change at any time.
    pub fn settings(&self) -> Arc<ClusterSettings> {
        self.settings.read().0.clone()
    }

    /// The settings for work that frees data. `None` while the cluster may have others than this node knows of.
    pub fn confirmed_settings(&self) -> Option<Arc<ClusterSettings>> {
        let confirmed = self.map_confirmed()?;
        let (settings, are_certain) = self.settings.read().clone();
        (are_certain && confirmed.elapsed() < MAP_TRUSTED_FOR).then_some(settings)
    }

    /// Takes on new settings. They `are_certain` if they allow for everything that the latest map says.
    pub fn set_settings(&self, settings: ClusterSettings, are_certain: bool) {
        *self.settings.write() = (Arc::new(settings), are_certain);
    }

    /// Notes that the cluster ring has no newer map.
    pub fn confirm_map(&self) {
        *self.confirmed.lock() = Some(Instant::now());
    }

    /// When the map was last confirmed, if it has been since the node started.
    pub fn map_confirmed(&self) -> Option<Instant> {
        *self.confirmed.lock()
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

    /// Notes that the process is running, which it must do every few seconds. Once it has been
    /// suspended for minutes this fails for good, and so does every call: the requests that it holds
    /// are too old for the rings to recognize as retried.
    pub fn stay_awake(&self) -> Result<()> {
        let mut awake = self.awake.lock();
        require_recent(*awake)?;
        *awake = Instant::now();
        Ok(())
    }

    /// Calls `node`, once.
    pub async fn call<O: Operation>(&self, node: NodeId, request: &O) -> Result<O::Reply> {
        self.call_within(O::LANE.deadline(), node, request).await
    }

    /// The same with another time `limit` than that of the call's lane.
    pub async fn call_within<O: Operation>(
        &self,
        limit: Duration,
        node: NodeId,
        request: &O,
    ) -> Result<O::Reply> {
        require_recent(*self.awake.lock())?;
        metrics::NODE_CALLS.with_label_values(&[O::NAME]).inc();
        let reply = async {
            if node == self.me {
                return self.routes()?.call(request.clone()).await;
            }
            let link = self.link(node, O::LANE)?;
            let body = request.encode_to_vec().into();
            Ok(O::Reply::decode(link.call(O::NUMBER, body).await?)?)
        };
        transport::within(limit, reply).await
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
        let link = Link::open(
            &address,
            lane,
            self.guard.clone(),
            self.cluster.header(),
            node,
            self.format(),
        )?;
        links.insert((node, lane), link.clone());
        Ok(link)
    }
}

fn require_recent(awake: Instant) -> Result<()> {
    if awake.elapsed() < limits::RETRY_WINDOW / 2 {
        Ok(())
    } else {
        Err(Error::unavailable(
            "the node was suspended for minutes, and has to be restarted",
        ))
    }
}
