//! Finding the folders whose names are not all in their own ring.
//!
//! A ring knows its regions by folder id, and has a path only for those that it holds a grant to. So this takes
//! those, and looks for the ones that nobody has used near the top of the caller's tree.

use std::collections::{BTreeSet, VecDeque};

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tarn_proto::ids::RingId;
use tarn_proto::v1::Region;
use tarn_proto::wire::{GetUse, ServiceKind};
use tarn_proto::{Path, Result, limits};

use super::{FAN_OUT, Store};

/// How many folders' first pages are looked through.
const LISTINGS: usize = 32;
/// How many folders are returned.
const FOLDERS: usize = 200;

impl Store {
    /// The regions of the caller's root folder, and of the folders that are found to have guests.
    pub async fn regions(&self) -> Result<Vec<Region>> {
        let root = self.path("/")?;
        let rings = self.available_rings(ServiceKind::Naming);
        let uses =
            try_join_all(rings.iter().map(|ring| self.rings.call(*ring, &GetUse {}))).await?;
        // An account's root that nothing was handed on from is not worth a look.
        let is_whole_root = |region: &Region| {
            region.ring == RingId::ROOT.0
                && region.depth() == 0
                && region.from.is_empty()
                && region.to.is_empty()
        };
        let granted = uses
            .iter()
            .flat_map(|used| &used.regions)
            .filter(|region| !is_whole_root(region));
        let mut folders = BTreeSet::from_iter(granted.map(Region::qualified));
        folders.extend(self.folders_with_guests(root.clone()).await?);
        folders.remove(root.qualified());

        let folders = [root.qualified().to_owned()]
            .into_iter()
            .chain(folders)
            .take(FOLDERS);
        let regions = |folder: String| async move {
            let folder = Path::parse_qualified(&folder)?;
            let custody = self
                .gateway
                .acting_in(folder.account())
                .custody(&folder)
                .await;
            unless_gone(custody).map(|custody| custody.regions)
        };
        stream::iter(Vec::from_iter(folders))
            .map(regions)
            .buffered(FAN_OUT)
            .try_concat()
            .await
    }

    async fn folders_with_guests(&self, top: Path) -> Result<Vec<String>> {
        let mut queue = VecDeque::from([top]);
        let mut found = Vec::new();
        for _ in 0..LISTINGS {
            let Some(folder) = queue.pop_front() else {
                break;
            };
            let page = unless_gone(self.page(&folder, "", limits::PAGE).await)?;
            for child in page
                .children
                .iter()
                .filter(|child| child.found.entry.folder)
            {
                let path = folder.child(&child.name);
                if !child.found.guests().is_empty() {
                    found.push(path.qualified().to_owned());
                }
                if queue.len() < LISTINGS {
                    queue.push_back(path);
                }
            }
        }
        Ok(found)
    }
}

fn unless_gone<T: Default>(result: Result<T>) -> Result<T> {
    match result {
        Err(error) if error.is_absence() => Ok(T::default()),
        result => result,
    }
}
