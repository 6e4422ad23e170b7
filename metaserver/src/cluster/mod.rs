//! The cluster service: which nodes there are, and which rings.

mod watchman;

use std::sync::Arc;

use tarn_proto::ids::{NodeId, RingId};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result};

pub use self::watchman::{Heard, Watchman};
use crate::ring::{Operations, Table, Transaction, View};

const VERSION: Table<(), MapVersion> = Table::new(32);
const NODES: Table<NodeId, Node> = Table::new(33);
const RINGS: Table<RingId, RingSpec> = Table::new(34);

pub fn operations(heard: Arc<Heard>) -> Operations {
    let mut operations = Operations::default();
    operations
        .command(found)
        .command(register)
        .command(mark_down)
        .query(move |view, heartbeat: Heartbeat| {
            heard.note(heartbeat.node);
            let changed = version(view)? != heartbeat.map_version;
            Ok(MapUpdate {
                map: changed.then(|| map(view)).transpose()?,
            })
        });
    operations
}

fn version(view: &View) -> Result<u64> {
    Ok(view.get(VERSION, &())?.unwrap_or_default().value)
}

fn raise_version(tx: &mut Transaction) -> Result<()> {
    tx.put(
        VERSION,
        &(),
        &MapVersion {
            value: version(tx)? + 1,
        },
    );
    Ok(())
}

fn map(view: &View) -> Result<ClusterMap> {
    Ok(ClusterMap {
        version: version(view)?,
        nodes: view
            .scan(NODES, ..)
            .map(|row| Ok(row?.1))
            .collect::<Result<_>>()?,
        rings: view
            .scan(RINGS, ..)
            .map(|row| Ok(row?.1))
            .collect::<Result<_>>()?,
    })
}

fn found(tx: &mut Transaction, FoundCluster { members }: FoundCluster) -> Result<()> {
    if tx.get(RINGS, &RingId::CLUSTER)?.is_some() {
        return Ok(());
    }
    let services = [
        ServiceKind::Cluster,
        ServiceKind::Naming,
        ServiceKind::PartialFiles,
        ServiceKind::Extents,
    ];
    for (id, service) in (RingId::CLUSTER.0..).map(RingId).zip(services) {
        tx.put(
            RINGS,
            &id,
            &RingSpec {
                id,
                service: service.into(),
                members: members.clone(),
            },
        );
    }
    raise_version(tx)
}

fn register(tx: &mut Transaction, RegisterNode { node }: RegisterNode) -> Result<()> {
    if map(tx)?
        .nodes
        .iter()
        .any(|other| other.name == node.name && other.id != node.id)
    {
        let message = format!(
            "the cluster has another node called {}; choose a new node.name",
            node.name
        );
        return Err(Error::new(ErrorKind::AlreadyExists, message));
    }
    tx.put(NODES, &node.id, &node);
    raise_version(tx)
}

fn mark_down(tx: &mut Transaction, MarkNodeDown { node }: MarkNodeDown) -> Result<()> {
    match tx.get(NODES, &node)? {
        Some(known) if known.up => {
            tx.put(NODES, &node, &Node { up: false, ..known });
            raise_version(tx)
        }
        _ => Ok(()),
    }
}
