//! Exclusive writers, of named files and of staged ones.
//!
//! A writer's lease is the tail itself: nobody else is given that partial file, and closing it ends
//! the lease. So a write asks no ring whether it is still allowed, and a writer that was fenced finds
//! out from its next block.

use std::time::Duration;

use bytes::Bytes;
use tarn_proto::access::check_mode;
use tarn_proto::cluster_settings::ClusterSettings;
use tarn_proto::ids::{EntryId, PartialId, RequestId, RingId};
use tarn_proto::v1::{self, CreateResponse};
use tarn_proto::version::Format;
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, block, faults, limits};

use super::admission::Direction;
use super::observe::Observed;
use super::tail::Piece;
use super::{Creation, Store, Ticket};

impl Store {
    /// Makes an empty file, and with `lease` a writer for it.
    pub async fn create(
        &self,
        ticket: Ticket,
        path: &Path,
        options: Creation,
        lease: bool,
    ) -> Result<CreateResponse> {
        let tail = if lease {
            Some(self.new_id(ServiceKind::Extents).await?)
        } else {
            None
        };
        let found = self.create_file(ticket, path, options, tail).await?;
        let writer = found
            .open_file()
            .map(|open| self.leased(path, open, found.policy));
        Ok(CreateResponse {
            entry: Some(Observed::idle(path.clone(), found).describe()),
            writer,
        })
    }

    pub(super) async fn create_file(
        &self,
        ticket: Ticket,
        path: &Path,
        options: impl Into<Creation>,
        lease: Option<PartialId>,
    ) -> Result<Found> {
        if let Err(error) = self.require_room(0, 1).await {
            return self
                .conclude::<CreateFile>(ticket, Err(error.about(path)))
                .await;
        }
        let file = self.new_id(ServiceKind::PartialFiles).await?;
        let create = |creation| async move {
            let command = CreateFile {
                lease,
                ..new_file(path, creation, file, self.peers.format())?
            };
            self.change_name(ticket, path, &command).await
        };
        options.into().run(self, path, create).await
    }

    /// Takes the lease on a file.
    pub async fn open_writer(&self, ticket: Ticket, path: &Path) -> Result<v1::Writer> {
        let open = OpenTail {
            path: path.into(),
            partial: self.new_id(ServiceKind::Extents).await?,
            route: None,
        };
        let found = self.change_name(ticket, path, &open).await?;
        let open = found
            .open_file()
            .ok_or_else(|| Error::invalid("the request id belongs to another request"))?;
        Ok(self.leased(path, open, found.policy))
    }

    /// Starts a file without a name, which may be `meant_for` one. With `keeps_policy` it starts in the tier of a file
    /// that has that name now.
    pub async fn stage(&self, meant_for: Option<Path>, keeps_policy: bool) -> Result<v1::Writer> {
        let mut policy = None;
        if let Some(path) = &meant_for {
            // Past the limits, a file can only replace one that is there.
            if path.check_limits().is_err() {
                self.lookup(path).await?;
            }
            policy = self.policy_for(path, keeps_policy).await;
        }
        let file = self.new_id(ServiceKind::PartialFiles).await?;
        let stage = StageFile {
            file,
            tail: self.new_id(ServiceKind::Extents).await?,
            life_ms: self.staged_life().as_millis() as u64,
        };
        self.rings
            .once(file.ring(), RequestId::random(), &stage)
            .await?;
        Ok(self.writer(
            None,
            WriteHandle {
                file,
                tail: stage.tail,
                staged: true,
                policy,
                ..WriteHandle::default()
            },
        ))
    }

    /// Adds a block at `offset`.
    pub async fn write(
        &self,
        request: RequestId,
        handle: &[u8],
        offset: u64,
        data: Bytes,
    ) -> Result<()> {
        let WriteHandle {
            tail,
            tail_offset,
            policy,
            ..
        } = self.unpack(handle)?.0;
        self.require_remembered(tail, handle).await?;
        block::check_length(&data)?;
        let piece = &Piece::new(data, request, Some(offset), true);
        self.charge(Direction::Write, piece.data.len());
        // An earlier attempt can only be at this very offset.
        let at = offset.saturating_sub(tail_offset);
        let land = async {
            self.require_room(piece.data.len(), 0).await?;
            self.persist(|| async move {
                self.land(tail, tail_offset, &mut { at }, piece, policy)
                    .await
            })
            .await
        };
        let error = match land.await {
            Ok(Some(_)) => return Ok(()),
            Ok(None) => self
                .close_partial(tail)
                .await
                .map(|_| Error::at("the writer", ErrorKind::LeaseLost))?,
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NoSpace | ErrorKind::QuotaExceeded | ErrorKind::KeyUnavailable
                ) =>
            {
                error
            }
            Err(error) => return Err(error),
        };
        self.make_searchable(tail).await?;
        match self
            .find_append(tail, at..at.saturating_add(1), request)
            .await
        {
            Err(late) if late.kind() == ErrorKind::RetryExpired => Err(error),
            found => found?.map(drop).ok_or(error),
        }
    }

    /// A tail that was collected long ago looks like one that was never written to. Only the file can
    /// tell them apart, which renewing asks it.
    async fn require_remembered(&self, tail: PartialId, handle: &[u8]) -> Result<()> {
        if self.knows_tail(tail) || !self.partial(tail).await?.doubtful {
            Ok(())
        } else {
            self.renew_writer(handle).await
        }
    }

    /// How long a staged file outlives its writer.
    pub(super) fn staged_life(&self) -> Duration {
        self.peers
            .settings()
            .retention
            .max(self.peers.settings().lease_timeout)
    }

    /// Keeps a writer alive.
    pub async fn renew_writer(&self, handle: &[u8]) -> Result<()> {
        match self.unpack(handle)?.0 {
            WriteHandle {
                staged: true, file, ..
            } => {
                self.rings
                    .call(
                        file.ring(),
                        &RenewStaged {
                            file,
                            life_ms: self.staged_life().as_millis() as u64,
                        },
                    )
                    .await
            }
            WriteHandle {
                file,
                tail: partial,
                ring,
                ..
            } => {
                let renew = |ring| async move {
                    self.rings.call(ring, &RenewLease { file, partial }).await
                };
                let ring = self.moved_leases.get(&file).unwrap_or(ring);
                if self.rings.is_available(ring) {
                    match renew(ring).await {
                        Err(error) if error.is_elsewhere() => {}
                        outcome => return outcome,
                    }
                }
                self.persist(|| async { renew(self.find_lease(file, ring).await?).await })
                    .await
            }
        }
    }

    /// The ring that has the entry of a file that was being written in `ring`.
    async fn find_lease(&self, file: EntryId, ring: RingId) -> Result<RingId> {
        let open = self.seek(ring, &FindOpenFile { file }).await?;
        let ring = open
            .ok_or_else(|| Error::at("the writer", ErrorKind::LeaseLost))?
            .ring;
        self.moved_leases.insert(file, ring);
        Ok(ring)
    }

    /// Gives up a lease, or throws a staged file away.
    pub async fn close_writer(&self, request: RequestId, handle: &[u8]) -> Result<()> {
        let WriteHandle {
            file,
            tail: partial,
            tail_offset: offset,
            generation,
            staged,
            ring,
            ..
        } = self.unpack(handle)?.0;
        if staged {
            self.rings
                .once(file.ring(), request, &DiscardStaged { file })
                .await?;
            return self.close_partial(partial).await.map(drop);
        }
        let ticket = Ticket { id: request, ring };
        let tail = Tail {
            partial,
            ..Tail::default()
        };
        let close = async {
            self.require_remembered(partial, handle).await?;
            let close = self
                .attach(OpenFile {
                    file,
                    tail,
                    generation,
                    offset,
                    ring,
                })
                .await?;
            self.once(ticket, ring, &close, || self.find_lease(file, ring))
                .await?;
            faults::point("name.changed").await
        };
        self.conclude::<CloseTail>(ticket, close.await).await
    }

    fn leased(
        &self,
        path: &Path,
        OpenFile {
            file,
            tail,
            generation,
            offset,
            ring,
        }: OpenFile,
        policy: Option<v1::TierPolicy>,
    ) -> v1::Writer {
        self.writer(
            Some(path),
            WriteHandle {
                file,
                tail: tail.partial,
                tail_offset: offset,
                generation,
                staged: false,
                ring,
                policy,
            },
        )
    }

    fn writer(&self, path: Option<&Path>, handle: WriteHandle) -> v1::Writer {
        let renew_every = if handle.staged {
            limits::RETRY_WINDOW.min(self.staged_life() / 4)
        } else {
            // A writer keeps this period for life, also if the timeout is lowered meanwhile.
            self.peers
                .settings()
                .lease_timeout
                .min(ClusterSettings::DEFAULT.lease_timeout)
                / 4
        };
        v1::Writer {
            handle: self.pack(&handle, path),
            offset: handle.tail_offset,
            block_size: self.block_bytes() as u32,
            renew_every_ms: renew_every.as_millis() as u64,
        }
    }

    /// The largest block that keeps extents within their limit.
    pub(super) fn block_bytes(&self) -> usize {
        self.peers
            .settings()
            .extent_bytes
            .min(limits::BLOCK_BYTES as u64) as usize
    }
}

/// The command that names an empty file, in a cluster of this `format`.
pub(super) fn new_file(
    path: &Path,
    Creation {
        options,
        object,
        succession,
    }: Creation,
    file: EntryId,
    format: Format,
) -> Result<CreateFile> {
    limits::check(
        options.if_version.len(),
        limits::NAME_BYTES,
        "bytes in a version",
    )?;
    check_mode(options.mode())?;
    check_mode(succession.as_ref().map_or(0, Succession::mode))?;
    Ok(CreateFile {
        path: path.into(),
        options,
        file,
        length: 0,
        intent: None,
        lease: None,
        object,
        succession: succession.filter(|_| format >= Format::V2),
    })
}
