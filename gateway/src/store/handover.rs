//! Handing a region to another ring. `metaserver/src/naming/handover.rs` explains a shipment.
//!
//! A subfolder that is too large to go along with its name is handed over first, and its name after. So a
//! handover that was cut off finds all that is left by starting again.

use std::sync::Arc;

use futures::Stream;
use tarn_proto::ids::RingId;
use tarn_proto::v1::{CustodyResponse, MoveResponse, Region};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, faults, limits};

use super::Store;
use super::intent::Intent;
use super::work::{Work, report};

pub(super) struct Handover {
    to: RingId,
    /// What is left of the region, and above it of each subfolder that is being handed over.
    pending: Vec<Pending>,
}

struct Pending {
    folder: Path,
    names: Interval,
    /// If given, what other rings hold stays with them.
    source: Option<RingId>,
    /// The subfolder that has had its turn.
    leave: Option<String>,
}

impl Handover {
    pub fn new(region: &Region, source: Option<RingId>, to: RingId) -> Result<Self> {
        let folder = Path::parse(&region.folder)?.in_account(&region.account);
        let names = region.names();
        limits::check(
            names.from.len().max(names.to.len()),
            limits::NAME_BYTES,
            "bytes in a name",
        )?;
        if !names.ends_after(&names.from) {
            return Err(Error::invalid("the region ends before it starts").about(folder));
        }
        Ok(Self {
            to,
            pending: vec![Pending {
                folder,
                names,
                source,
                leave: None,
            }],
        })
    }

    /// Sends the next shipment, and returns how many entries it had. `None` when all is done.
    pub async fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        let Some(next) = self.pending.pop() else {
            return Ok(None);
        };
        let (ring, packed) = match store.persist(|| store.ship(&next, self.to)).await {
            // A subfolder that was renamed or deleted meanwhile.
            Err(error) if error.is_absence() && !self.pending.is_empty() => {
                return Ok(Some(0));
            }
            result => result?,
        };
        let shipment = packed.shipment.unwrap_or_default();
        let too_large = packed.too_large;
        let subfolder = too_large.as_ref().map(|name| next.folder.child(name));
        if let Some(names) = next
            .names
            .rest(too_large.as_ref().unwrap_or(&shipment.names.to))
        {
            self.pending.push(Pending {
                names,
                leave: too_large,
                ..next
            });
        }
        // Moves can take a folder past the limits of a path. Its entries then stay.
        if let Some(folder) = subfolder.filter(|path| path.check_limits().is_ok()) {
            self.pending.push(Pending {
                folder,
                names: Interval::default(),
                source: Some(ring),
                leave: None,
            });
        }
        Ok(Some(shipment.parcels.len() as u64))
    }
}

/// A handover that an operator has asked for, and waits for.
struct RegionMove {
    handover: Handover,
    moved: u64,
}

impl Work for RegionMove {
    type Total = MoveResponse;

    async fn advance(&mut self, store: &Store) -> Result<bool> {
        let moved = self.handover.step(store).await?;
        self.moved += moved.unwrap_or(0);
        Ok(moved.is_some())
    }

    fn total(&self) -> MoveResponse {
        MoveResponse { moved: self.moved }
    }
}

impl Store {
    /// Says which rings hold `path`.
    pub async fn custody(&self, path: &Path) -> Result<CustodyResponse> {
        let Found {
            entry,
            ring,
            custody,
            ..
        } = self.lookup(path).await?;
        let custody = custody.unwrap_or_default();
        let shares = custody.all(ring).filter(|_| entry.folder);
        Ok(CustodyResponse {
            ring: ring.0,
            regions: shares
                .map(|(names, ring)| names.region(path, ring))
                .collect(),
            layout_ring: if entry.folder { 0 } else { entry.id.ring().0 },
        })
    }

    /// Hands `region` to the ring that it names, and reports how far that is.
    pub async fn move_region(
        self: Arc<Self>,
        region: Region,
    ) -> Result<impl Stream<Item = Result<MoveResponse>> + use<>> {
        let region = Region {
            account: self.path(&region.folder)?.account().into(),
            ..region
        };
        let handover = Handover::new(&region, None, RingId(region.ring))?;
        self.require_ring(handover.to, ServiceKind::Naming).await?;
        Ok(report(self, RegionMove { handover, moved: 0 }))
    }

    /// Returns the ring that held the first names, and what was done about them.
    async fn ship(&self, next: &Pending, to: RingId) -> Result<(RingId, Packed)> {
        let found = self.lookup(&next.folder).await?;
        if !found.entry.folder {
            return Err(Error::at(&next.folder, ErrorKind::NotAFolder));
        }
        let (share, from) = found.share_at(&next.names.from);
        if from == to || next.source.is_some_and(|source| source != from) {
            let shipment = Some(Shipment {
                names: share,
                ..Shipment::default()
            });
            return Ok((
                from,
                Packed {
                    shipment,
                    ..Packed::default()
                },
            ));
        }
        self.require_available(to)?;
        let intent = self.intent(from).await?;
        let (mut home, packed) = intent.run(self.try_ship(&intent, next, from, to)).await?;
        if let Some(shipment) = &packed.shipment {
            home.custody
                .get_or_insert_default()
                .assign(&shipment.names, to, home.ring);
            self.settle_grants(&home, next, from).await.ok();
        }
        Ok((from, packed))
    }

    async fn try_ship(
        &self,
        intent: &Intent<'_>,
        next: &Pending,
        from: RingId,
        to: RingId,
    ) -> Result<(Found, Packed)> {
        let lock = LockCustody {
            intent: intent.id,
            path: (&next.folder).into(),
        };
        let home = self.prepare_at(intent, &next.folder, &lock).await?;
        let (_, holder) = home.share_at(&next.names.from);
        if holder != from {
            return Err(Error::elsewhere());
        }
        faults::point("handover.locked").await?;
        let pack = PackShipment {
            intent: intent.id,
            folder: home.entry.id,
            names: next.names.clone(),
            to,
            leave: next.leave.clone(),
        };
        let packed = intent.prepare(from, &pack).await?;
        let Some(shipment) = packed.shipment.clone() else {
            return Ok((home, packed));
        };
        faults::point("handover.packed").await?;
        let mut step = PrepareShipment {
            intent: intent.id,
            shipment,
        };
        let about_folder = |error: Error| error.about(&next.folder);
        intent.prepare(to, &step).await.map_err(about_folder)?;
        if ![from, to].contains(&home.ring) {
            step.shipment.parcels.clear();
            intent
                .prepare(home.ring, &step)
                .await
                .map_err(about_folder)?;
        }
        faults::point("handover.shipped").await?;
        for folder in &packed.granted {
            self.revoke_below(from, *folder).await?;
        }
        faults::point("handover.prepared").await?;
        // With an id, or a repeated commit would read as a failed one.
        self.rings.prepare(from, &intent.decision(0)).await?;
        Ok((home, packed))
    }

    /// Gives the ring that took a shipment its grant, by which the balancer knows of the region. Takes
    /// that of a guest that has nothing left, so that no later rename needs it.
    async fn settle_grants(&self, home: &Found, shipped: &Pending, from: RingId) -> Result<()> {
        if from != home.ring && !home.guests().contains(&from) {
            self.revoke(
                home.ring,
                ListGrants {
                    folder: home.entry.id,
                    guest: Some(from),
                },
            )
            .await?;
        }
        self.resolve(&shipped.folder, Some(&shipped.names.from))
            .await
            .map(drop)
    }
}
