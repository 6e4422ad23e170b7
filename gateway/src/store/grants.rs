//! Carrying grants, and their revocations, from ring to ring. The protocol is explained in
//! `metaserver/src/naming/grants.rs`.

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tarn_proto::ids::{EntryId, RingId};
use tarn_proto::v1::Region;
use tarn_proto::wire::{AcceptGrant, ForgetGrant, Grant, IssueGrant, ListGrants, RevokeGrant};
use tarn_proto::{Result, faults};

use super::{FAN_OUT, Store};

impl Store {
    /// Takes a grant from a folder's home to its guest, unless the referral is out of date.
    pub(super) async fn grant(&self, home: RingId, region: &Region) -> Result<()> {
        let request = IssueGrant {
            path: region.qualified(),
            guest: RingId(region.ring),
        };
        // As a step, since the caller may hold locks that whoever locks this path is waiting for.
        match self.rings.prepare(home, &request).await {
            Ok(grant) => {
                faults::point("grant.issued").await?;
                self.rings.call(grant.guest, &AcceptGrant { grant }).await
            }
            Err(error) if error.is_transient() && !error.is_elsewhere() => Err(error),
            Err(_) => Ok(()),
        }
    }

    /// Revokes the grants that `ring` lists for `request`, and all that rest on them.
    pub(super) async fn revoke(&self, ring: RingId, request: ListGrants) -> Result<()> {
        let revoke = async |grant: Grant| {
            let guest = grant.guest;
            let below = ListGrants {
                folder: grant.folder,
                guest: None,
            };
            self.require_available(guest)?;
            self.rings
                .prepare(
                    guest,
                    &RevokeGrant {
                        grant: grant.clone(),
                    },
                )
                .await?;
            faults::point("grant.revoked").await?;
            self.revoke_boxed(guest, below).await?;
            self.rings.call(ring, &ForgetGrant { grant }).await
        };
        while let grants = self.rings.call(ring, &request).await?.grants
            && !grants.is_empty()
        {
            let revocations = Vec::from_iter(grants.into_iter().map(revoke));
            stream::iter(revocations)
                .buffer_unordered(FAN_OUT)
                .try_collect::<()>()
                .await?;
        }
        Ok(())
    }

    /// Names the type of the future, without which a recursive one is not known to be `Send`.
    fn revoke_boxed(&self, ring: RingId, request: ListGrants) -> BoxFuture<'_, Result<()>> {
        self.revoke(ring, request).boxed()
    }

    /// Frees a folder, which is locked in `ring`, to lose its place.
    pub(super) async fn revoke_below(&self, ring: RingId, folder: EntryId) -> Result<()> {
        self.revoke(
            ring,
            ListGrants {
                folder,
                guest: None,
            },
        )
        .await
    }
}
