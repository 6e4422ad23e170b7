//! Going through the extents or the open files of several rings.

use tarn_proto::ids::{EntryId, RingId};
use tarn_proto::wire::{
    Extent, ExtentName, ExtentSet, ListOpenFiles, OpenFile, ScanExtents, ServiceKind,
};
use tarn_proto::{Result, limits};

use crate::store::Store;

/// Goes through the extents of every ring in reach, a page at a time.
pub struct Scan {
    rings: Vec<RingId>,
    request: ScanExtents,
    /// Whether it has yet to start, and includes every extent of every ring.
    is_fresh: bool,
    arrivals_before: Option<Vec<u64>>,
}

impl Scan {
    pub fn new(store: &Store, set: ExtentSet) -> Self {
        let rings = store.available_rings(ServiceKind::Extents);
        Self {
            is_fresh: set == ExtentSet::All && rings == store.rings_of(ServiceKind::Extents),
            rings,
            request: ScanExtents {
                after: ExtentName::default(),
                set: set.into(),
            },
            arrivals_before: None,
        }
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Vec<Extent>>> {
        if std::mem::take(&mut self.is_fresh) {
            let moves = store.arrivals(ServiceKind::Extents).await?;
            self.arrivals_before = Some(moves).filter(|moves| moves.len() == self.rings.len());
        }
        let Some(ring) = self.rings.last() else {
            return Ok(None);
        };
        let page = store.rings.call(*ring, &self.request).await?.extents;
        self.request.after = match page.last().filter(|_| page.len() == limits::PAGE) {
            Some(last) => last.name(),
            None => {
                self.rings.pop();
                ExtentName::default()
            }
        };
        Ok(Some(page))
    }

    /// After the last page: whether no extent was missed, in a ring that is away or by changing rings.
    pub async fn was_complete(&self, store: &Store) -> bool {
        self.arrivals_before.is_some()
            && store.arrivals(ServiceKind::Extents).await.ok() == self.arrivals_before
    }
}

/// Goes through the files that have a live tail, a page at a time.
pub struct OpenFilePages {
    rings: Vec<RingId>,
    after: EntryId,
}

impl OpenFilePages {
    pub fn new(rings: Vec<RingId>) -> Self {
        Self {
            rings,
            after: EntryId::default(),
        }
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Vec<OpenFile>>> {
        let Some(ring) = self.rings.last() else {
            return Ok(None);
        };
        let page = store
            .rings
            .call(*ring, &ListOpenFiles { after: self.after })
            .await?
            .files;
        self.after = match page.last().filter(|_| page.len() == limits::PAGE) {
            Some(last) => last.file,
            None => {
                self.rings.pop();
                EntryId::default()
            }
        };
        Ok(Some(page))
    }
}
