//! `tarn admin disk replace`.

use std::time::Duration;

use tarn_proto::text::Escaped;
use tarn_proto::v1::ReplaceDiskRequest;
use tarn_proto::wire::{ForgetDisk, Probe};
use tarn_proto::{Error, ErrorKind, Result, limits, transport};

use crate::store::Store;

/// How long the node is given to restart.
const RESTART: Duration = Duration::from_secs(20);

/// Has a node accept the empty folder of one of its disks, and returns when it uses that folder.
pub async fn replace(store: &Store, request: ReplaceDiskRequest) -> Result<()> {
    let ReplaceDiskRequest { node, folder, .. } = request;
    limits::check(node.len(), limits::NAME_BYTES, "bytes in a node's name")?;
    limits::check(folder.len(), limits::PATH_BYTES, "bytes in a folder's path")?;
    store.detail(format!("{folder} of {node}"));
    let map = store.peers.map();
    let unknown = || {
        Error::new(
            ErrorKind::NotFound,
            format!("{}: no such node", Escaped(&node)),
        )
    };
    let id = map
        .present()
        .find(|known| known.name == node)
        .ok_or_else(unknown)?
        .id;
    let about_node = |error: Error| error.about(Escaped(&node));
    let path = store
        .peers
        .call(id, &ForgetDisk { folder })
        .await
        .map_err(about_node)?
        .path;
    let is_in_use = || async {
        let disks = store.peers.call(id, &Probe {}).await?.disks;
        if disks.iter().any(|disk| disk.path == path && !disk.failed) {
            return Ok(());
        }
        Err(Error::unavailable(
            "it has not taken the folder into use yet",
        ))
    };
    // This gateway may be on the node that restarts. The client then asks again, and finds the disk in use.
    let patience = if id == store.peers.me() {
        Duration::ZERO
    } else {
        RESTART
    };
    transport::retry(patience, is_in_use)
        .await
        .map_err(about_node)
}
