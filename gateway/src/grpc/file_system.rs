//! The `FileSystem` service: each call checks its arguments and hands them to the store.

use std::sync::Arc;

use prost::Message;
use tarn_proto::access::SOURCE_MODE_HEADER;
use tarn_proto::hints::{REGION_HEADER, RING_HEADER};
use tarn_proto::ids::RingId;
use tarn_proto::v1::file_system_server::FileSystem;
use tarn_proto::v1::*;
use tarn_proto::wire::Succession;
use tarn_proto::{Error, Path};
use tonic::metadata::MetadataValue;
use tonic::{Request, Response, Status, Streaming};

use super::{FrontDoor, Replies, Reply, admitted, calls, replies, reply};
use crate::store::{Creation, Source, Store, Ticket};

/// A longer hint might not fit in a client's limit on headers.
const LONGEST_HINT: usize = 4096;

fn no_file() -> Status {
    Error::invalid("the request names no file").into()
}

/// The ring at which the client wants every attempt of its change to start.
fn first_ring<T>(request: &Request<T>) -> Result<RingId, Error> {
    let Some(value) = request.metadata().get(RING_HEADER) else {
        return Ok(RingId::ROOT);
    };
    let number = value.to_str().ok().and_then(|text| text.parse().ok());
    number
        .map(RingId)
        .ok_or_else(|| Error::invalid(format!("{RING_HEADER} must be a ring's number")))
}

/// How a request wants its new file made.
fn creation<T>(
    request: &Request<T>,
    options: fn(&T) -> &Option<CreateOptions>,
) -> Result<Creation, Error> {
    let mut creation = Creation::from(options(request.get_ref()).clone().unwrap_or_default());
    if let Some(value) = request.metadata().get(SOURCE_MODE_HEADER) {
        let mode = value
            .to_str()
            .ok()
            .and_then(|text| u32::from_str_radix(text, 8).ok())
            .ok_or_else(|| {
                Error::invalid(format!("{SOURCE_MODE_HEADER} must be a mode in octal"))
            })?;
        // The options' mode is then only for a file that replaces none.
        creation.succession = Some(Succession {
            source: Some(Access::new("", "", mode)),
            ..Succession::default()
        });
    }
    Ok(creation)
}

/// A request to change names.
struct Change {
    store: Arc<Store>,
    ticket: Ticket,
    path: Path,
}

impl Change {
    /// `subject` picks the request's id and its path.
    async fn start<T>(
        request: Request<T>,
        subject: fn(&T) -> (&[u8], &str),
    ) -> Result<(Self, T), Error> {
        let ring = first_ring(&request)?;
        let (store, message) = admitted(request)?;
        let (id, path) = subject(&message);
        let id = store.request_id(id)?;
        let path = store.path(path)?;
        let ticket = store.ticket(id, ring).await?;
        let change = Self {
            store,
            ticket,
            path,
        };
        Ok((change, message))
    }

    /// Adds a hint if the next change to this path had better start at another ring.
    fn answer<T>(&self, message: T) -> Reply<T> {
        let mut response = Response::new(message);
        let hint = self
            .store
            .better_start(self.ticket, &self.path)
            .map(|region| region.encode_to_vec());
        if let Some(hint) = hint.filter(|hint| hint.len() <= LONGEST_HINT) {
            response
                .metadata_mut()
                .insert_bin(REGION_HEADER, MetadataValue::from_bytes(&hint));
        }
        Ok(response)
    }
}

#[tonic::async_trait]
impl FileSystem for FrontDoor {
    type CallsStream = Replies<Answer>;
    type SummarizeStream = Replies<ContentSummary>;
    type SetAccessBelowStream = Replies<AccessProgress>;
    type ReadStream = Replies<ReadResponse>;
    type SummarizeTiersStream = Replies<TierSummary>;
    type ApplyTiersStream = Replies<TierProgress>;
    type PrefetchStream = Replies<TierProgress>;

    async fn calls(&self, request: Request<Streaming<Call>>) -> Reply<Self::CallsStream> {
        let (headers, mut extensions, stream) = request.into_parts();
        let gateway = extensions
            .remove()
            .ok_or_else(|| Error::internal("the stream has no gateway"))?;
        reply(calls::answer(gateway, headers.into_headers(), stream))
    }

    async fn make_folder(&self, request: Request<MakeFolderRequest>) -> Reply<MakeFolderResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.store
            .make_folder(c.ticket, &c.path, r.parents, r.mode)
            .await?;
        c.answer(MakeFolderResponse {})
    }

    async fn stat(&self, request: Request<StatRequest>) -> Reply<StatResponse> {
        let (store, r) = admitted(request)?;
        reply(StatResponse {
            entry: Some(store.stat(&store.path(&r.path)?).await?),
        })
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        let (store, r) = admitted(request)?;
        reply(store.list(&store.path(&r.path)?, r.after, r.limit).await?)
    }

    async fn rename(&self, request: Request<RenameRequest>) -> Reply<RenameResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.source)).await?;
        let destination = c.store.path(&r.destination)?;
        c.store
            .rename(c.ticket, &c.path, &destination, r.overwrite)
            .await?;
        c.answer(RenameResponse {})
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.store.delete(c.ticket, &c.path, r.recursive).await?;
        c.answer(DeleteResponse {})
    }

    async fn undelete(&self, request: Request<UndeleteRequest>) -> Reply<UndeleteResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        let destination = c.store.path(if r.destination.is_empty() {
            &r.path
        } else {
            &r.destination
        })?;
        c.store.undelete(c.ticket, &c.path, &destination).await?;
        c.answer(UndeleteResponse {})
    }

    async fn list_deleted(
        &self,
        request: Request<ListDeletedRequest>,
    ) -> Reply<ListDeletedResponse> {
        let (store, r) = admitted(request)?;
        reply(store.list_deleted(&r.after).await?)
    }

    async fn expire(&self, request: Request<ExpireRequest>) -> Reply<ExpireResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.store.expire(c.ticket, &c.path, r.after_ms).await?;
        c.answer(ExpireResponse {})
    }

    async fn summarize(&self, request: Request<SummarizeRequest>) -> Reply<Self::SummarizeStream> {
        let (store, r) = admitted(request)?;
        let path = store.path(&r.path)?;
        replies(store.clone(), store.summarize(path).await?)
    }

    async fn set_times(&self, request: Request<SetTimesRequest>) -> Reply<SetTimesResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.store
            .set_times(c.ticket, &c.path, r.modified, r.accessed)
            .await?;
        c.answer(SetTimesResponse {})
    }

    async fn get_attributes(
        &self,
        request: Request<GetAttributesRequest>,
    ) -> Reply<GetAttributesResponse> {
        let (store, r) = admitted(request)?;
        reply(GetAttributesResponse {
            attributes: store.attributes(&store.path(&r.path)?).await?,
        })
    }

    async fn set_attribute(
        &self,
        request: Request<SetAttributeRequest>,
    ) -> Reply<SetAttributeResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.store
            .set_attribute(c.ticket, &c.path, r.name, r.value, None)
            .await?;
        c.answer(SetAttributeResponse {})
    }

    async fn set_access(&self, request: Request<SetAccessRequest>) -> Reply<SetAccessResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        let change = r.change.unwrap_or_default();
        c.store.set_access(c.ticket, &c.path, &change).await?;
        c.answer(SetAccessResponse {})
    }

    async fn set_access_below(
        &self,
        request: Request<SetAccessBelowRequest>,
    ) -> Reply<Self::SetAccessBelowStream> {
        let (store, r) = admitted(request)?;
        let top = store.path(&r.path)?;
        let last = (!r.resume_after.is_empty())
            .then(|| store.path(&r.resume_after))
            .transpose()?;
        let change = r.change.unwrap_or_default();
        replies(
            store.clone(),
            store.set_access_below(top, change, last).await?,
        )
    }

    async fn create(&self, request: Request<CreateRequest>) -> Reply<CreateResponse> {
        let options = creation(&request, |r| &r.options)?;
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.answer(c.store.create(c.ticket, &c.path, options, r.lease).await?)
    }

    async fn open_writer(&self, request: Request<OpenWriterRequest>) -> Reply<Writer> {
        let (c, _) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.answer(c.store.open_writer(c.ticket, &c.path).await?)
    }

    async fn write(&self, request: Request<WriteRequest>) -> Reply<WriteResponse> {
        let (store, r) = admitted(request)?;
        let id = store.request_id(&r.request_id)?;
        store.write(id, &r.handle, r.offset, r.data).await?;
        reply(WriteResponse {})
    }

    async fn renew_writer(
        &self,
        request: Request<RenewWriterRequest>,
    ) -> Reply<RenewWriterResponse> {
        let (store, r) = admitted(request)?;
        store.renew_writer(&r.handle).await?;
        reply(RenewWriterResponse {})
    }

    async fn close_writer(
        &self,
        request: Request<CloseWriterRequest>,
    ) -> Reply<CloseWriterResponse> {
        let (store, r) = admitted(request)?;
        let id = store.request_id(&r.request_id)?;
        store.close_writer(id, &r.handle).await?;
        reply(CloseWriterResponse {})
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        let options = creation(&request, |r| &r.options)?;
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        let entry = c.store.put(c.ticket, &c.path, options, r.data).await?;
        c.answer(PutResponse { entry: Some(entry) })
    }

    async fn stage(&self, request: Request<StageRequest>) -> Reply<Writer> {
        let (store, r) = admitted(request)?;
        let meant_for = (!r.path.is_empty())
            .then(|| store.path(&r.path))
            .transpose()?;
        reply(store.stage(meant_for, true).await?)
    }

    async fn publish(&self, request: Request<PublishRequest>) -> Reply<PublishResponse> {
        let options = creation(&request, |r| &r.options)?;
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        let entry = c
            .store
            .publish(c.ticket, &c.path, options, &r.parts)
            .await?;
        c.answer(PublishResponse { entry: Some(entry) })
    }

    async fn open_append(&self, request: Request<OpenAppendRequest>) -> Reply<OpenAppendResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.answer(OpenAppendResponse {
            cursor: c.store.open_append(c.ticket, &c.path, r.create).await?,
        })
    }

    async fn append(&self, request: Request<AppendRequest>) -> Reply<AppendResponse> {
        let (store, r) = admitted(request)?;
        let id = store.request_id(&r.request_id)?;
        let path = store.path(&r.path)?;
        reply(store.append(id, &path, r.data, r.offset, &r.cursor).await?)
    }

    async fn concat(&self, request: Request<ConcatRequest>) -> Reply<ConcatResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.target)).await?;
        let sources: Vec<_> = r
            .sources
            .iter()
            .map(|source| c.store.path(source))
            .collect::<Result<_, _>>()?;
        c.answer(ConcatResponse {
            length: c.store.concat(c.ticket, &c.path, &sources, true).await?,
        })
    }

    async fn truncate(&self, request: Request<TruncateRequest>) -> Reply<TruncateResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.store.truncate(c.ticket, &c.path, r.length).await?;
        c.answer(TruncateResponse {})
    }

    async fn seal(&self, request: Request<SealRequest>) -> Reply<SealResponse> {
        let (c, _) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.store.seal(c.ticket, &c.path).await?;
        c.answer(SealResponse {})
    }

    async fn get(&self, request: Request<GetRequest>) -> Reply<GetResponse> {
        let (store, r) = admitted(request)?;
        reply(store.clone().get(store.path(&r.path)?).await?)
    }

    async fn read(&self, request: Request<ReadRequest>) -> Reply<Self::ReadStream> {
        let (store, r) = admitted(request)?;
        let source = match r.file {
            Some(read_request::File::Path(text)) => Source::Path(store.path(&text)?),
            Some(read_request::File::Handle(handle)) => Source::Handle(handle),
            None => return Err(no_file()),
        };
        let end = r.offset.saturating_add(r.length.unwrap_or(u64::MAX));
        replies(store.clone(), store.read(source, r.offset..end).await?)
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Reply<LocateResponse> {
        let (store, r) = admitted(request)?;
        let source = match r.file {
            Some(locate_request::File::Path(text)) => Source::Path(store.path(&text)?),
            Some(locate_request::File::Handle(handle)) => Source::Handle(handle),
            None => return Err(no_file()),
        };
        reply(store.locate(&source, r.offset, r.limit).await?)
    }

    async fn locate_folder(
        &self,
        request: Request<LocateFolderRequest>,
    ) -> Reply<LocateFolderResponse> {
        let (store, r) = admitted(request)?;
        let path = store.path(&r.path)?;
        reply(store.locate_folder(&path, r.after, r.limit).await?)
    }

    async fn set_tier(&self, request: Request<SetTierRequest>) -> Reply<SetTierResponse> {
        let (c, r) = Change::start(request, |r| (&r.request_id, &r.path)).await?;
        c.store.set_tier(c.ticket, &c.path, r.policy).await?;
        c.answer(SetTierResponse {})
    }

    async fn get_tier(&self, request: Request<GetTierRequest>) -> Reply<GetTierResponse> {
        let (store, r) = admitted(request)?;
        reply(store.tier(&store.path(&r.path)?).await?)
    }

    async fn summarize_tiers(
        &self,
        request: Request<SummarizeTiersRequest>,
    ) -> Reply<Self::SummarizeTiersStream> {
        let (store, r) = admitted(request)?;
        let path = store.path(&r.path)?;
        replies(store.clone(), store.summarize_tiers(path).await?)
    }

    async fn apply_tiers(
        &self,
        request: Request<ApplyTiersRequest>,
    ) -> Reply<Self::ApplyTiersStream> {
        let (store, r) = admitted(request)?;
        let path = store.path(&r.path)?;
        replies(store.clone(), store.apply_tiers(path).await?)
    }

    async fn prefetch(&self, request: Request<PrefetchRequest>) -> Reply<Self::PrefetchStream> {
        let (store, r) = admitted(request)?;
        let path = store.path(&r.path)?;
        replies(store.clone(), store.prefetch(path).await?)
    }
}
