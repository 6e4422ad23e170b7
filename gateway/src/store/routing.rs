//! Finding the naming ring that holds a path, a folder or an open file.

use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use tarn_proto::ids::RingId;
use tarn_proto::peer::RingOperation;
use tarn_proto::transport::Backoff;
use tarn_proto::v1::Region;
use tarn_proto::wire::*;
use tarn_proto::{Error, Obstacle, Path, Result, faults};

use super::{PATIENCE, Store};

/// What a folder's home has said: that a guest holds the region.
struct Referral {
    home: RingId,
    region: Region,
    is_granted: bool,
}

impl Store {
    /// Runs `call` at the ring that holds `path`, or that name `within` it, and returns that ring too.
    ///
    /// It starts where the hints say and follows referrals down the path. A guest that gets no further
    /// than its home did lacks the grant, or has just lost the region.
    pub(super) async fn at<T, F: Future<Output = Result<T>>>(
        &self,
        path: &Path,
        within: Option<&str>,
        call: impl Fn(RingId) -> F,
    ) -> Result<(RingId, T)> {
        let mut backoff = Backoff::new(PATIENCE);
        let mut referral = None::<Referral>;
        loop {
            let ring = match &referral {
                Some(referral) => RingId(referral.region.ring),
                None => self.first_guess(path, within),
            };
            let error = match call(ring).await {
                Ok(value) => return Ok((ring, value)),
                Err(error) => error,
            };
            let Some(Obstacle::Elsewhere(next)) = error.obstacle() else {
                return Err(error);
            };
            let names_guest = next.ring != 0;
            let goes_deeper = |than: &Region| names_guest && next.depth() > than.depth();
            referral = match referral {
                Some(last) if !goes_deeper(&last.region) && !last.is_granted => {
                    Box::pin(self.grant(last.home, &last.region)).await?;
                    Some(Referral {
                        is_granted: true,
                        ..last
                    })
                }
                Some(last) if !goes_deeper(&last.region) => {
                    self.hints.forget(path, within);
                    backoff.after(error.about(path)).await?;
                    None
                }
                None if !names_guest => {
                    if !self.hints.forget(path, within) {
                        backoff.after(error.about(path)).await?;
                    }
                    None
                }
                _ => {
                    if self
                        .hints
                        .region(path, within)
                        .is_some_and(|hint| !goes_deeper(&hint))
                    {
                        self.hints.forget(path, within);
                    }
                    self.hints.learn(next.clone());
                    faults::point("route.referred").await?;
                    Some(Referral {
                        home: ring,
                        region: next.clone(),
                        is_granted: false,
                    })
                }
            };
        }
    }

    /// A hint at a ring that is away is checked with the rings above, as the region may have left it.
    fn first_guess(&self, path: &Path, within: Option<&str>) -> RingId {
        loop {
            let ring = self.hints.ring(path, within);
            if ring == RingId::ROOT
                || self.rings.is_available(ring)
                || !self.hints.forget(path, within)
            {
                return ring;
            }
        }
    }

    /// Runs a query at the ring that holds `path`.
    pub(super) async fn ask<O: RingOperation>(&self, path: &Path, query: &O) -> Result<O::Reply> {
        let (_, reply) = self
            .at(path, None, |ring| self.rings.call(ring, query))
            .await?;
        Ok(reply)
    }

    /// The ring that holds `path`, or that name `within` it.
    pub(super) async fn resolve(&self, path: &Path, within: Option<&str>) -> Result<RingId> {
        let query = Resolve {
            path: path.into(),
            within: within.map(str::to_owned),
        };
        let (ring, _) = self
            .at(path, within, |ring| self.rings.call(ring, &query))
            .await?;
        Ok(ring)
    }

    /// Runs a query that goes by id at the ring that can answer it, which is probably `guess`. `None`
    /// means that at some moment no ring could, and only that needs them all.
    pub(super) async fn seek<O: RingOperation>(
        &self,
        guess: RingId,
        query: &O,
    ) -> Result<Option<O::Reply>> {
        let attempt = || async {
            if self.rings.is_available(guess) {
                match self.rings.call(guess, query).await {
                    Err(error) if error.is_elsewhere() => {}
                    answer => return answer.map(Some),
                }
            }
            if let Some(answer) = self.ask_all(query).await? {
                return Ok(Some(answer));
            }
            let before = self.arrivals(ServiceKind::Naming).await?;
            match self.ask_all(query).await? {
                None if self.arrivals(ServiceKind::Naming).await? != before => {
                    Err(Error::elsewhere())
                }
                answer => Ok(answer),
            }
        };
        self.persist(attempt).await
    }

    async fn ask_all<O: RingOperation>(&self, query: &O) -> Result<Option<O::Reply>> {
        let rings = self.rings_of(ServiceKind::Naming);
        let mut answers: FuturesUnordered<_> = rings
            .into_iter()
            .map(|ring| self.rings.call(ring, query))
            .collect();
        let mut outcome = Ok(None);
        while let Some(answer) = answers.next().await {
            match answer {
                Err(error) if error.is_elsewhere() => {}
                Err(error) => outcome = Err(error),
                Ok(answer) => return Ok(Some(answer)),
            }
        }
        outcome
    }

    /// Finishes the moves that are decided, and counts the arrivals in each ring of `service`: see
    /// `metaserver/src/intents/moves.rs`.
    pub(super) async fn arrivals(&self, service: ServiceKind) -> Result<Vec<u64>> {
        let rings = self.rings_of(service);
        let moves = try_join_all(rings.iter().map(|ring| self.rings.settle_moves(*ring))).await?;
        if moves.iter().any(|moves| Some(&moves.newest) > rings.last()) {
            self.catch_up().await?;
            return Err(Error::unavailable("a ring was added meanwhile"));
        }
        Ok(moves.iter().map(|moves| moves.arrivals).collect())
    }
}
