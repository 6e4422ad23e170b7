//! The storage accounts of the remote tier. One is never forgotten, as backups may refer to it.

use tarn_proto::v1::{RemoteState, RemoteStateChange};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits};

use super::{REMOTE_USES, edit};
use crate::ring::{Transaction, View};

pub fn put(tx: &mut Transaction, PutRemote { mut remote, secret }: PutRemote) -> Result<Count> {
    edit(tx, |map| {
        let is_same = |spec: &RemoteSpec| {
            (&spec.remote.url, &spec.remote.endpoint) == (&remote.url, &remote.endpoint)
        };
        let index = map
            .remotes
            .iter()
            .position(is_same)
            .unwrap_or(map.remotes.len());
        limits::check(index + 1, limits::REMOTES, "storage accounts")?;
        remote.id = index as u32 + 1;
        remote.state = map.remotes.get(index).map_or(0, |known| known.remote.state);
        let spec = RemoteSpec { remote, secret };
        match map.remotes.get_mut(index) {
            Some(known) => *known = spec,
            None => map.remotes.push(spec),
        }
        Ok(Count {
            value: index as u64 + 1,
        })
    })
}

pub fn set_state(
    map: &mut ClusterMap,
    RemoteStateChange { id, state }: RemoteStateChange,
) -> Result<()> {
    let state =
        RemoteState::try_from(state).map_err(|_| Error::invalid("there is no such state"))?;
    let is_other_open =
        |spec: &RemoteSpec| spec.remote.id != id && spec.remote.state() == RemoteState::Open;
    let has_successor = map.remotes.iter().any(is_other_open);
    match map.remotes.iter_mut().find(|spec| spec.remote.id == id) {
        None => Err(Error::new(
            ErrorKind::NotFound,
            format!("there is no storage account {id}"),
        )),
        Some(_) if state == RemoteState::Retired && !has_successor => Err(Error::invalid(
            "no other storage account is open to take its packs; add one first",
        )),
        Some(spec) => {
            spec.remote.set_state(state);
            Ok(())
        }
    }
}

pub fn add_use(tx: &mut Transaction, AddRemoteUse { uses }: AddRemoteUse) -> Result<()> {
    for (id, mut used) in uses.by_id {
        used += tx.get(REMOTE_USES, &id)?.unwrap_or_default();
        tx.put(REMOTE_USES, &id, &used);
    }
    Ok(())
}

pub fn uses(view: &View, _: GetRemoteUses) -> Result<RemoteUses> {
    Ok(RemoteUses {
        by_id: view.scan(REMOTE_USES, ..).collect::<Result<_>>()?,
    })
}
