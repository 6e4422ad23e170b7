//! Appends by path, from any number of clients, each taking effect once.
//!
//! Every block carries the id of its append, and every attempt carries a cursor: the file, the route
//! to it, and a place in its history of tails from before the first attempt. An attempt looks for the
//! id in every extent sealed since that place, and the primary looks in the open one, in the same
//! step in which it would add the block. So of any two attempts, the later finds the earlier.
//!
//! An attempt never lands in another file than its cursor's. Before it is refused for good, it looks
//! for the id too, since an earlier attempt may have got in before whatever refuses it now.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use tarn_proto::access::WRITE;
use tarn_proto::ids::RequestId;
use tarn_proto::transport::Backoff;
use tarn_proto::v1::{AppendResponse, CreateOptions, TierPolicy};
use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Path, Result, faults, limits};

use super::admission::Direction;
use super::tail::{Landed, Piece, retry_expired};
use super::{PATIENCE, Store, Ticket};

impl Store {
    /// A cursor for appending to `path`, which with `create` is made if it is missing.
    pub async fn open_append(&self, ticket: Ticket, path: &Path, create: bool) -> Result<Bytes> {
        let found = match self.lookup(path).await {
            Err(error) if create && error.kind() == ErrorKind::NotFound => {
                let options = CreateOptions {
                    parents: true,
                    ..CreateOptions::default()
                };
                match self.create_file(ticket, path, options, None).await {
                    Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                        self.lookup(path).await?
                    }
                    created => created?,
                }
            }
            found => found?,
        };
        Ok(self.pack(&self.cursor_at_end(path, &found).await?, None))
    }

    /// Adds `data` to the end of a file, which must be at `offset` if that is given.
    pub async fn append(
        &self,
        request: RequestId,
        path: &Path,
        data: Bytes,
        offset: Option<u64>,
        cursor: &[u8],
    ) -> Result<AppendResponse> {
        limits::check(data.len(), limits::BLOCK_BYTES, "bytes in one append")
            .map_err(|error| error.about(path))?;
        if data.is_empty() {
            return Box::pin(self.append_nothing(path, offset)).await;
        }
        let mut cursor = match cursor {
            [] => self.cursor_at_end(path, &self.lookup(path).await?).await?,
            cursor => self.unpack(cursor)?.0,
        };
        let piece = Piece::new(data, request, offset, false);
        self.charge(Direction::Write, piece.data.len());
        let landed = match self.append_once(path, &mut cursor, &piece).await {
            // A client takes this, on its first attempt, to mean that nothing has happened.
            Err(error)
                if error.kind() == ErrorKind::RetryExpired
                    && piece.in_doubt.load(Ordering::Relaxed) =>
            {
                return Err(Error::unavailable(error.to_string()));
            }
            result => result?,
        };
        faults::point("append.landed").await?;
        let gateway = landed
            .primary
            .and_then(|primary| self.peers.map().node(primary)?.gateway.clone());
        let cursor = self.pack(
            &AppendCursor {
                issued: tarn_proto::now(),
                ..cursor
            },
            None,
        );
        Ok(AppendResponse {
            offset: landed.offset,
            cursor,
            gateway: gateway.unwrap_or_default(),
        })
    }

    /// An empty append changes nothing, but is refused wherever another would be.
    async fn append_nothing(&self, path: &Path, offset: Option<u64>) -> Result<AppendResponse> {
        let found = self.lookup(path).await?;
        let cursor = self.pack(&self.cursor_at_end(path, &found).await?, None);
        let file = self.observe(path.clone(), found).await?.describe();
        match offset {
            _ if file.sealed => Err(Error::at(path, ErrorKind::Sealed)),
            _ if file.leased => Err(Error::at(path, ErrorKind::Leased)),
            Some(offset) if offset != file.length => {
                Err(Error::stale_offset(offset, file.length).about(path))
            }
            _ => Ok(AppendResponse {
                offset: file.length,
                cursor,
                gateway: String::new(),
            }),
        }
    }

    async fn cursor_at_end(
        &self,
        path: &Path,
        Found {
            entry,
            route,
            access,
            ..
        }: &Found,
    ) -> Result<AppendCursor> {
        if entry.folder {
            return Err(Error::at(path, ErrorKind::NotAFile));
        }
        self.caller.require(path, access, WRITE)?;
        let (generation, offset) = match entry.tail {
            Some(tail) => (entry.generation(), self.sealed_length(tail.partial).await?),
            None => (entry.generation() + 1, 0),
        };
        Ok(AppendCursor {
            file: entry.id,
            route: *route,
            generation,
            offset,
            issued: tarn_proto::now(),
        })
    }

    async fn append_once(
        &self,
        path: &Path,
        cursor: &mut AppendCursor,
        piece: &Piece,
    ) -> Result<Landed> {
        match self.append_piece(path, cursor, piece).await {
            Ok(landed) => Ok(landed),
            Err(error) if error.is_transient() || error.kind() == ErrorKind::StaleOffset => {
                Err(error.about(path))
            }
            Err(error) => {
                let found = self.find_anywhere(path, cursor, piece.append, error.kind());
                Ok(Landed {
                    offset: Box::pin(found).await?.ok_or(error)?,
                    primary: None,
                })
            }
        }
    }

    async fn append_piece(
        &self,
        path: &Path,
        cursor: &mut AppendCursor,
        piece: &Piece,
    ) -> Result<Landed> {
        self.require_room(piece.data.len(), 0)
            .await
            .map_err(|error| error.about(path))?;
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            match self.try_append(path, cursor, piece).await {
                Ok(landed) => return Ok(landed),
                Err(error) => self.pause(&mut backoff, error).await?,
            }
        }
    }

    async fn try_append(
        &self,
        path: &Path,
        cursor: &mut AppendCursor,
        piece: &Piece,
    ) -> Result<Landed> {
        let (open, policy) =
            self.appenders_tail(path, cursor)
                .await
                .map_err(|error| match error.kind() {
                    ErrorKind::NotFound | ErrorKind::NotAFolder | ErrorKind::NotAFile => {
                        Error::at(path, ErrorKind::Changed)
                    }
                    _ => error,
                })?;
        faults::point("append.resolved").await?;
        if cursor.generation < open.generation {
            let earlier =
                Box::pin(self.search_past_tails(cursor, open.generation, piece.append)).await?;
            if let Some(offset) = earlier {
                return Ok(Landed {
                    offset,
                    primary: None,
                });
            }
        }
        if cursor.generation != open.generation {
            return Err(retry_expired());
        }
        match self
            .land(
                open.tail.partial,
                open.offset,
                &mut cursor.offset,
                piece,
                policy,
            )
            .await?
        {
            Some(landed) => Ok(landed),
            None => {
                Box::pin(self.close_tail(open)).await?;
                Err(Error::unavailable("its tail was closed"))
            }
        }
    }

    /// The tail that appenders share, opened if need be. The path is resolved for every append, since
    /// nothing tells a tail that a folder above it was moved or deleted.
    async fn appenders_tail(
        &self,
        path: &Path,
        cursor: &AppendCursor,
    ) -> Result<(OpenFile, Option<TierPolicy>)> {
        let route = Some(cursor.route);
        let mut found = self.lookup(path).await?;
        if (found.entry.id, found.route) != (cursor.file, cursor.route) {
            return Err(Error::at(path, ErrorKind::Changed));
        }
        self.caller.require(path, &found.access, WRITE)?;
        if found.entry.tail.is_none_or(|tail| tail.route != route) {
            let request = OpenTail {
                path: path.into(),
                partial: self.new_id(ServiceKind::Extents).await?,
                route,
            };
            // With an id, or a delayed copy could open the same partial file again after its close.
            let ticket = Ticket {
                id: RequestId::random(),
                ring: found.ring,
            };
            found = Box::pin(self.change_name(ticket, path, &request)).await?;
        }
        let open = found
            .open_file()
            .ok_or_else(|| Error::internal("the file has no tail"))?;
        Ok((open, found.policy))
    }

    /// Looks for `append` in the tails from the cursor's up to generation `end`, and moves the cursor
    /// past those that do not have it. Returns the offset that the append was given.
    async fn search_past_tails(
        &self,
        cursor: &mut AppendCursor,
        end: u64,
        append: RequestId,
    ) -> Result<Option<u64>> {
        loop {
            let request = ListPastTails {
                file: cursor.file,
                from_generation: cursor.generation,
            };
            let tails = self.rings.call(cursor.file.ring(), &request).await?.tails;
            for tail in tails.iter().take_while(|tail| tail.generation < end) {
                if tail.generation != cursor.generation {
                    return Err(retry_expired());
                }
                if let Some(offset) = self
                    .find_append(tail.partial, cursor.offset..u64::MAX, append)
                    .await?
                {
                    return Ok(Some(tail.offset + offset));
                }
                cursor.generation = tail.generation + 1;
                cursor.offset = 0;
            }
            if tails.len() < limits::PAGE || cursor.generation >= end {
                return Ok(None);
            }
        }
    }

    /// Looks for `append` in the cursor's file, wherever that is now, before the client gets `refusal`.
    async fn find_anywhere(
        &self,
        path: &Path,
        cursor: &mut AppendCursor,
        append: RequestId,
        refusal: ErrorKind,
    ) -> Result<Option<u64>> {
        // Where the route stands, the entry says it all, and no other ring is needed.
        let mut live = match self.lookup(path).await {
            Ok(found) if (found.entry.id, found.route) == (cursor.file, cursor.route) => {
                found.open_file()
            }
            _ => {
                self.seek(
                    self.hints.ring(path, None),
                    &FindOpenFile { file: cursor.file },
                )
                .await?
            }
        };
        live = live.filter(|open| open.tail.route == Some(cursor.route));
        // The client will try the path's new file next, so no earlier attempt may land here later.
        if let Some(open) = live.take_if(|_| refusal == ErrorKind::Changed) {
            Box::pin(self.close_tail(open)).await?;
        }
        let start = cursor.generation;
        let end = live.map_or(u64::MAX, |open| open.generation);
        if let Some(offset) = self.search_past_tails(cursor, end, append).await? {
            return Ok(Some(offset));
        }
        if let Some(open) = live {
            // An old cursor promises nothing about earlier attempts, so other appenders keep their extent.
            if refusal != ErrorKind::RetryExpired {
                self.make_searchable(open.tail.partial).await?;
            }
            let offset = self
                .find_append(open.tail.partial, cursor.offset..u64::MAX, append)
                .await?;
            return Ok(offset.map(|offset| open.offset + offset));
        }
        // No history at all means that there was none, unless it is old enough to have been dropped.
        let old = tarn_proto::now().saturating_sub(cursor.issued)
            > limits::RETRY_WINDOW.as_millis() as u64;
        if old && cursor.generation == start {
            Err(retry_expired())
        } else {
            Ok(None)
        }
    }
}
