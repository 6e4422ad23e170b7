//! Makes a change to names take effect once, although names move between rings.
//!
//! A ring remembers its answer to each request. That could not simply move with the region, since a
//! rename can lead the same path to another ring without any region moving. Instead every attempt starts
//! at the ring that the request names. If that does not hold the path, its remembered answer becomes
//! "passed on to that ring", and so on. All attempts follow one chain, and only its end can take effect.

use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::peer::RingOperation;
use tarn_proto::transport::Backoff;
use tarn_proto::v1::Region;
use tarn_proto::wire::ServiceKind;
use tarn_proto::{Error, Obstacle, Path, Result, faults};

use super::{PATIENCE, Store, patiently};

/// What is the same in every attempt of a change.
#[derive(Clone, Copy)]
pub struct Ticket {
    /// The request's id.
    pub id: RequestId,
    /// The naming ring where it starts.
    pub ring: RingId,
}

impl Store {
    /// For a request whose client asks for `ring`, which a restore may have done away with.
    pub async fn ticket(&self, id: RequestId, ring: RingId) -> Result<Ticket> {
        if self.peers.map().ring(ring).is_none() {
            Box::pin(self.catch_up()).await?;
        }
        let is_naming = self
            .peers
            .map()
            .ring(ring)
            .is_some_and(|ring| ring.service() == ServiceKind::Naming);
        Ok(Ticket {
            id,
            ring: if is_naming { ring } else { RingId::ROOT },
        })
    }

    /// For a change that this gateway alone will retry.
    pub(super) fn new_ticket(&self, path: &Path) -> Ticket {
        let ring = Some(self.hints.ring(path, None)).filter(|ring| self.rings.is_available(*ring));
        Ticket {
            id: RequestId::random(),
            ring: ring.unwrap_or(RingId::ROOT),
        }
    }

    /// Makes one `change` to `path`, with the retries that the client library would make.
    pub async fn once_for_all<T, F: Future<Output = Result<T>>>(
        &self,
        path: &Path,
        change: impl Fn(Ticket) -> F,
    ) -> Result<T> {
        let ticket = self.new_ticket(path);
        // Boxed, since each layer above would hold copies of it on the stack.
        patiently(|| Box::pin(change(ticket))).await
    }

    /// Where the next change to `path` had better start, if not where this one did.
    pub fn better_start(&self, ticket: Ticket, path: &Path) -> Option<Region> {
        let region = self.hints.region(path, None).unwrap_or_else(|| Region {
            ring: RingId::ROOT.0,
            ..Region::default()
        });
        (region.ring != ticket.ring.0).then(|| Region {
            account: String::new(),
            ..region
        })
    }

    /// The ring that holds `path`, taken on trust if the client and this gateway agree.
    pub(super) async fn likely_ring(&self, ticket: Ticket, path: &Path) -> Result<RingId> {
        if self.hints.ring(path, None) == ticket.ring {
            Ok(ticket.ring)
        } else {
            Box::pin(self.resolve(path, None)).await
        }
    }

    /// Runs a command about `path` once, closing the tails that are in its way.
    pub(super) async fn change_name<O: RingOperation>(
        &self,
        ticket: Ticket,
        path: &Path,
        command: &O,
    ) -> Result<O::Reply> {
        let attempt = || async {
            let holder = self.likely_ring(ticket, path).await?;
            self.once(ticket, holder, command, || {
                Box::pin(self.resolve(path, None))
            })
            .await
        };
        let reply = self.past_tails(attempt).await?;
        faults::point("name.changed").await.map(|()| reply)
    }

    /// Runs `command` once, at `holder` or else at the ring that `find` gives.
    pub(super) async fn once<O: RingOperation, F: Future<Output = Result<RingId>>>(
        &self,
        Ticket { mut id, mut ring }: Ticket,
        mut holder: RingId,
        command: &O,
        find: impl Fn() -> F,
    ) -> Result<O::Reply> {
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            let answer = if ring == holder {
                self.rings.once(ring, id, command).await
            } else {
                self.rings
                    .refuse::<O>(ring, id, Error::blocked(Obstacle::PassedOn(holder)))
                    .await
            };
            match answer.as_ref().err().and_then(Error::obstacle) {
                Some(Obstacle::PassedOn(next)) => {
                    (id, ring) = (id.passed_on(), *next);
                    faults::point("request.passed-on").await?;
                }
                Some(Obstacle::Elsewhere(_)) => {
                    backoff.after(Error::elsewhere()).await?;
                    holder = find().await?;
                }
                _ => return answer,
            }
        }
    }

    /// The answer to a request whose last step is the command `O`. An earlier step can fail just
    /// because an earlier attempt has succeeded, so a final error is put to the rings first.
    pub(super) async fn conclude<O: RingOperation>(
        &self,
        Ticket { mut id, mut ring }: Ticket,
        result: Result<O::Reply>,
    ) -> Result<O::Reply> {
        let error = match result {
            Err(error) if !error.is_transient() => error,
            result => return result,
        };
        loop {
            let answer = self.rings.refuse::<O>(ring, id, error.clone()).await;
            match answer.as_ref().err().and_then(Error::obstacle) {
                Some(Obstacle::PassedOn(next)) => (id, ring) = (id.passed_on(), *next),
                _ => return answer,
            }
        }
    }
}
