//! Writing packs again that are mostly dead, damaged or in a storage account that is retired, and
//! deleting those that are empty.
//!
//! An empty pack is closed in every ring and marked. Its objects go once readers have had time to learn
//! of their extents' new places, no backup from before the mark is kept, and the index has the mark.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::try_join_all;
use prost::Message;
use tarn_proto::ids::RingId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::peer::RingOperation;
use tarn_proto::v1::{RemoteState, TierProgress};
use tarn_proto::wire::*;
use tarn_proto::{Error, Result, faults, limits};

use super::{Packer, pack};
use crate::store::Store;

/// How long a new pack is left to its packer.
const NEW_FOR: Duration = Duration::from_secs(600);
const SWEEP_EVERY: Duration = Duration::from_secs(6 * 3600);

fn has_passed(delay: Duration, since: u64, now: u64) -> bool {
    delay.is_zero() || now.abs_diff(since) >= delay.as_millis() as u64
}

impl Store {
    pub(super) async fn packs_after(&self, after: u64) -> Result<Vec<Pack>> {
        Ok(self
            .rings
            .call(RingId::PACKS, &ListPacks { after })
            .await?
            .packs)
    }

    /// The sums of all extent rings' answers, between which no extent has changed rings.
    async fn weigh<O: RingOperation<Reply = Weights>>(&self, request: &O) -> Result<Vec<u64>> {
        let attempt = || async {
            let before = self.arrivals(ServiceKind::Extents).await?;
            let rings = self.rings_of(ServiceKind::Extents);
            let answers =
                try_join_all(rings.iter().map(|ring| self.rings.call(*ring, request))).await?;
            if self.arrivals(ServiceKind::Extents).await? != before {
                return Err(Error::unavailable("extents are changing rings"));
            }
            let add = |sums: Vec<u64>, more: Vec<u64>| {
                sums.iter()
                    .zip(more)
                    .map(|(sum, more)| sum + more)
                    .collect()
            };
            Ok(answers
                .into_iter()
                .map(|weights| weights.bytes)
                .reduce(add)
                .unwrap_or_default())
        };
        // A ring that this gateway does not know of could have extents in any pack.
        self.catch_up().await?;
        self.persist(attempt).await
    }

    /// Repacks and deletes all that is due, with `delay` between a pack's mark and its deletion.
    pub(in crate::store) async fn tidy_packs(
        &self,
        delay: Duration,
        progress: &Progress,
    ) -> Result<()> {
        let now = self.agreed_time().await?;
        let mut after = 0;
        let mut due = Vec::new();
        let mut outcome = Ok(());
        while let mut packs = self.packs_after(after).await?
            && let Some(last) = packs.last()
        {
            after = last.name.id;
            packs.retain(|pack| {
                has_passed(delay.min(NEW_FOR), pack.registered, now)
                    && !self.was_cut_off_by_restore(pack)
            });
            let ids = Vec::from_iter(packs.iter().map(|pack| pack.name.id));
            let weights = self.weigh(&WeighPacks { ids: ids.clone() }).await?;
            let mut poor = Vec::new();
            for (pack, alive) in packs.iter().zip(weights) {
                if self.needs_repacking(pack, alive) {
                    poor.push(pack);
                }
            }
            let repacked = self.repack(poor).await?;
            progress.advance(repacked.extents as usize);
            outcome = outcome.and(repacked.outcome());

            let weights = self.weigh(&WeighPacks { ids }).await?;
            for (pack, alive) in packs.into_iter().zip(weights) {
                if alive > 0 {
                    continue;
                }
                match self.mark(&pack).await {
                    Ok(Some(mark)) if self.is_deletable(mark, delay, now) => due.push(pack),
                    Ok(_) => {}
                    Err(error) => outcome = outcome.and(Err(error)),
                }
            }
        }
        for pack in self.released_by_index(due, delay.is_zero()).await? {
            outcome = outcome.and(self.delete_pack(&pack).await);
        }
        outcome
    }

    /// Whether a pack in which so many bytes are `alive` is to be written again.
    fn needs_repacking(&self, pack: &Pack, alive: u64) -> bool {
        let map = self.peers.map();
        let is_retired = |id: &u32| {
            map.remote(*id)
                .is_some_and(|spec| spec.remote.state() == RemoteState::Retired)
        };
        alive > 0
            && (2 * alive < pack.name.index_offset
                || pack.suspect()
                || pack.remotes.iter().any(is_retired))
    }

    /// Whether neither a reader nor a backup can still need the pack that has `mark`.
    fn is_deletable(&self, mark: DeletionMark, delay: Duration, now: u64) -> bool {
        let map = self.peers.map();
        // Time that is behind the mark is from a wrong clock, and ends no delay.
        (delay.is_zero() || mark.time <= now)
            && has_passed(delay, mark.time, now)
            && map.backups.iter().all(|backup| backup.id > mark.era)
    }

    /// Closes `pack` in every ring, and tells whether none has an extent in it.
    async fn is_dead(&self, pack: &Pack) -> Result<bool> {
        let ids = vec![pack.name.id];
        Ok(self.weigh(&ClosePacks { ids }).await? == [0])
    }

    /// The pack's deletion mark. If it has none, it gets one provided that it is dead.
    async fn mark(&self, pack: &Pack) -> Result<Option<DeletionMark>> {
        if pack.mark.is_some() {
            return Ok(pack.mark);
        }
        if !self.is_dead(pack).await? {
            return Ok(None);
        }
        faults::point("pack.closed").await?;
        self.catch_up().await?;
        let mark = DeletionMark {
            time: self.agreed_time().await?,
            era: self.peers.map().version,
        };
        let marker = pack::marker(self.peers.cluster().id, &pack.account, pack.name);
        for id in &pack.remotes {
            self.confirmed_bucket(*id)
                .await?
                .put(&marker, mark.encode_to_vec().into())
                .await?;
        }
        self.put_pack(Pack {
            mark: Some(mark),
            ..pack.clone()
        })
        .await?;
        Ok(Some(mark))
    }

    async fn delete_pack(&self, pack: &Pack) -> Result<()> {
        // A ring that was added since the mark has not closed it.
        if !self.is_dead(pack).await? {
            return Ok(());
        }
        for id in &pack.remotes {
            let bucket = self.confirmed_bucket(*id).await?;
            for naming in [pack::object, pack::marker] {
                bucket
                    .delete(&naming(self.peers.cluster().id, &pack.account, pack.name))
                    .await?;
            }
        }
        faults::point("pack.deleted").await?;
        self.rings
            .call(RingId::PACKS, &ForgetPack { id: pack.name.id })
            .await
    }

    async fn repack(&self, packs: Vec<&Pack>) -> Result<TierProgress> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        let mut total = TierProgress::default();
        for pack in packs {
            let group = (&pack.account, pack.remotes.len());
            groups.entry(group).or_default().push(pack.name.id);
        }
        for ((account, copies), ids) in groups {
            let store = self.gateway.acting_in(account);
            let mut packer = Packer::new(copies, false);
            for id in ids {
                for extent in self.extents_in(id).await? {
                    packer.add(extent);
                }
                total += packer.flush(&store, false).await;
            }
            total += packer.flush(&store, true).await;
        }
        Ok(total)
    }

    /// The extents of a pack, in the order in which they lie there.
    async fn extents_in(&self, id: u64) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for ring in self.rings_of(ServiceKind::Extents) {
            let mut after = Some(ExtentName::default());
            while let Some(from) = after {
                let page = self
                    .rings
                    .call(ring, &ListPacked { id, after: from })
                    .await?
                    .extents;
                after = page
                    .last()
                    .filter(|_| page.len() == limits::PAGE)
                    .map(Extent::name);
                extents.extend(page);
            }
        }
        extents.sort_by_key(|extent| extent.remote.as_ref().map(|copy| copy.position));
        extents.dedup_by_key(|extent| extent.id);
        Ok(extents)
    }
}

/// Adds the configured storage accounts, sweeps them now and then, and tidies packs.
pub struct PackKeeper {
    store: Arc<Store>,
    /// When it last swept, and the pause after that, which grows while sweeps fail.
    swept: Option<(Instant, Duration)>,
    tidied: Option<Instant>,
}

impl PackKeeper {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            swept: None,
            tidied: None,
        }
    }
}

impl Job for PackKeeper {
    const NAME: &'static str = "tidy packs";

    fn pause(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let store = &self.store;
        if !store.is_on_duty() {
            return Ok(());
        }
        let mut outcome = store.add_configured_remotes().await;
        let map = store.peers.map();
        if map.remotes.is_empty()
            || self
                .tidied
                .is_some_and(|when| when.elapsed() < store.peers.settings().tier_every)
        {
            return outcome;
        }
        self.tidied = Some(Instant::now());
        if self
            .swept
            .is_none_or(|(when, pause)| when.elapsed() > pause)
        {
            let swept = store.sweep_remotes(false).await.map(drop);
            let pause = match self.swept.map(|(_, pause)| pause) {
                _ if swept.is_ok() => SWEEP_EVERY,
                None | Some(SWEEP_EVERY) => store.peers.settings().tier_every,
                Some(pause) => (2 * pause).min(SWEEP_EVERY / 2),
            };
            self.swept = Some((Instant::now(), pause));
            outcome = outcome.and(swept);
        }
        match store.peers.confirmed_settings() {
            Some(settings) if !map.collector_paused => {
                outcome.and(store.tidy_packs(settings.delete_after, progress).await)
            }
            _ => outcome,
        }
    }
}
