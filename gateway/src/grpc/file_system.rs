//! The `FileSystem` service: each call checks its arguments and hands them to the store.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use tarn_proto::hints::{REGION_HEADER, RING_HEADER};
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::v1::file_system_server::FileSystem;
use tarn_proto::v1::*;
use tarn_proto::{Error, Path};
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::{Request, Response, Status};

use super::{FrontDoor, Reply};
use crate::store::{Source, Ticket};

fn id(bytes: &[u8]) -> Result<RequestId, Error> {
    RequestId::parse(bytes)
}

fn path(text: &str) -> Result<Path, Error> {
    Path::parse(text)
}

fn no_file() -> Status {
    Error::invalid("the request names no file").into()
}

/// A request to change names.
struct Change {
    ticket: Ticket,
    path: Path,
}

/// A longer hint might not fit in a client's limit on headers.
const LONGEST_HINT: usize = 4096;

impl FrontDoor {
    async fn start(
        &self,
        headers: &MetadataMap,
        request_id: &[u8],
        text: &str,
    ) -> Result<Change, Error> {
        let ring = match headers.get(RING_HEADER) {
            Some(value) => value
                .to_str()
                .ok()
                .and_then(|text| text.parse().ok())
                .map(RingId),
            None => Some(RingId::ROOT),
        };
        let ring =
            ring.ok_or_else(|| Error::invalid(format!("{RING_HEADER} must be a ring's number")))?;
        Ok(Change {
            path: path(text)?,
            ticket: self.0.ticket(id(request_id)?, ring).await?,
        })
    }

    fn answer<T>(&self, change: &Change, reply: T) -> Response<T> {
        let mut response = Response::new(reply);
        let hint = self
            .0
            .better_start(change.ticket, &change.path)
            .map(|region| region.encode_to_vec());
        if let Some(hint) = hint.filter(|hint| hint.len() <= LONGEST_HINT) {
            response
                .metadata_mut()
                .insert_bin(REGION_HEADER, MetadataValue::from_bytes(&hint));
        }
        response
    }
}

#[tonic::async_trait]
impl FileSystem for FrontDoor {
    type SummarizeStream = BoxStream<'static, Result<ContentSummary, Status>>;
    type ReadStream = BoxStream<'static, Result<ReadResponse, Status>>;

    async fn make_folder(&self, request: Request<MakeFolderRequest>) -> Reply<MakeFolderResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        self.0
            .make_folder(change.ticket, &change.path, r.parents)
            .await?;
        Ok(self.answer(&change, MakeFolderResponse {}))
    }

    async fn stat(&self, request: Request<StatRequest>) -> Reply<StatResponse> {
        let r = request.into_inner();
        Ok(Response::new(StatResponse {
            entry: Some(self.0.stat(&path(&r.path)?).await?),
        }))
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        let r = request.into_inner();
        Ok(Response::new(
            self.0.list(&path(&r.path)?, r.after, r.limit).await?,
        ))
    }

    async fn rename(&self, request: Request<RenameRequest>) -> Reply<RenameResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.source).await?;
        self.0
            .rename(
                change.ticket,
                &change.path,
                &path(&r.destination)?,
                r.overwrite,
            )
            .await?;
        Ok(self.answer(&change, RenameResponse {}))
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        self.0
            .delete(change.ticket, &change.path, r.recursive)
            .await?;
        Ok(self.answer(&change, DeleteResponse {}))
    }

    async fn undelete(&self, request: Request<UndeleteRequest>) -> Reply<UndeleteResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        let destination = path(if r.destination.is_empty() {
            &r.path
        } else {
            &r.destination
        })?;
        self.0
            .undelete(change.ticket, &change.path, &destination)
            .await?;
        Ok(self.answer(&change, UndeleteResponse {}))
    }

    async fn list_deleted(
        &self,
        request: Request<ListDeletedRequest>,
    ) -> Reply<ListDeletedResponse> {
        Ok(Response::new(
            self.0.list_deleted(&request.into_inner().after).await?,
        ))
    }

    async fn expire(&self, request: Request<ExpireRequest>) -> Reply<ExpireResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        self.0
            .expire(change.ticket, &change.path, r.after_ms)
            .await?;
        Ok(self.answer(&change, ExpireResponse {}))
    }

    async fn summarize(&self, request: Request<SummarizeRequest>) -> Reply<Self::SummarizeStream> {
        let r = request.into_inner();
        Ok(Response::new(
            self.0
                .clone()
                .summarize(path(&r.path)?)
                .await?
                .err_into()
                .boxed(),
        ))
    }

    async fn set_times(&self, request: Request<SetTimesRequest>) -> Reply<SetTimesResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        self.0
            .set_times(change.ticket, &change.path, r.modified, r.accessed)
            .await?;
        Ok(self.answer(&change, SetTimesResponse {}))
    }

    async fn get_attributes(
        &self,
        request: Request<GetAttributesRequest>,
    ) -> Reply<GetAttributesResponse> {
        let r = request.into_inner();
        Ok(Response::new(GetAttributesResponse {
            attributes: self.0.attributes(&path(&r.path)?).await?,
        }))
    }

    async fn set_attribute(
        &self,
        request: Request<SetAttributeRequest>,
    ) -> Reply<SetAttributeResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        self.0
            .set_attribute(change.ticket, &change.path, r.name, r.value)
            .await?;
        Ok(self.answer(&change, SetAttributeResponse {}))
    }

    async fn create(&self, request: Request<CreateRequest>) -> Reply<CreateResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        let options = r.options.unwrap_or_default();
        Ok(self.answer(
            &change,
            self.0
                .create(change.ticket, &change.path, options, r.lease)
                .await?,
        ))
    }

    async fn open_writer(&self, request: Request<OpenWriterRequest>) -> Reply<Writer> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        Ok(self.answer(
            &change,
            self.0.open_writer(change.ticket, &change.path).await?,
        ))
    }

    async fn write(&self, request: Request<WriteRequest>) -> Reply<WriteResponse> {
        let r = request.into_inner();
        self.0
            .write(id(&r.request_id)?, &r.handle, r.offset, r.data)
            .await?;
        Ok(Response::new(WriteResponse {}))
    }

    async fn renew_writer(
        &self,
        request: Request<RenewWriterRequest>,
    ) -> Reply<RenewWriterResponse> {
        let r = request.into_inner();
        self.0.renew_writer(&r.handle).await?;
        Ok(Response::new(RenewWriterResponse {}))
    }

    async fn close_writer(
        &self,
        request: Request<CloseWriterRequest>,
    ) -> Reply<CloseWriterResponse> {
        let r = request.into_inner();
        self.0.close_writer(id(&r.request_id)?, &r.handle).await?;
        Ok(Response::new(CloseWriterResponse {}))
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        let options = r.options.unwrap_or_default();
        let entry = self
            .0
            .put(change.ticket, &change.path, options, r.data)
            .await?;
        Ok(self.answer(&change, PutResponse { entry: Some(entry) }))
    }

    async fn stage(&self, _: Request<StageRequest>) -> Reply<Writer> {
        Ok(Response::new(self.0.stage().await?))
    }

    async fn publish(&self, request: Request<PublishRequest>) -> Reply<PublishResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        let options = r.options.unwrap_or_default();
        let entry = self
            .0
            .publish(change.ticket, &change.path, options, &r.parts)
            .await?;
        Ok(self.answer(&change, PublishResponse { entry: Some(entry) }))
    }

    async fn open_append(&self, request: Request<OpenAppendRequest>) -> Reply<OpenAppendResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        let cursor = self
            .0
            .open_append(change.ticket, &change.path, r.create)
            .await?;
        Ok(self.answer(&change, OpenAppendResponse { cursor }))
    }

    async fn append(&self, request: Request<AppendRequest>) -> Reply<AppendResponse> {
        let r = request.into_inner();
        Ok(Response::new(
            self.0
                .append(
                    id(&r.request_id)?,
                    &path(&r.path)?,
                    r.data,
                    r.offset,
                    &r.cursor,
                )
                .await?,
        ))
    }

    async fn concat(&self, request: Request<ConcatRequest>) -> Reply<ConcatResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.target).await?;
        let sources: Vec<_> = r
            .sources
            .iter()
            .map(|source| path(source))
            .collect::<Result<_, _>>()?;
        let length = self.0.concat(change.ticket, &change.path, &sources).await?;
        Ok(self.answer(&change, ConcatResponse { length }))
    }

    async fn truncate(&self, request: Request<TruncateRequest>) -> Reply<TruncateResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        self.0
            .truncate(change.ticket, &change.path, r.length)
            .await?;
        Ok(self.answer(&change, TruncateResponse {}))
    }

    async fn seal(&self, request: Request<SealRequest>) -> Reply<SealResponse> {
        let (headers, _, r) = request.into_parts();
        let change = self.start(&headers, &r.request_id, &r.path).await?;
        self.0.seal(change.ticket, &change.path).await?;
        Ok(self.answer(&change, SealResponse {}))
    }

    async fn read(&self, request: Request<ReadRequest>) -> Reply<Self::ReadStream> {
        let r = request.into_inner();
        let source = match r.file {
            Some(read_request::File::Path(text)) => Source::Path(path(&text)?),
            Some(read_request::File::Handle(handle)) => Source::Handle(handle),
            None => return Err(no_file()),
        };
        let end = r.offset.saturating_add(r.length.unwrap_or(u64::MAX));
        Ok(Response::new(
            self.0
                .clone()
                .read(source, r.offset..end)
                .await?
                .err_into()
                .boxed(),
        ))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Reply<LocateResponse> {
        let r = request.into_inner();
        let source = match r.file {
            Some(locate_request::File::Path(text)) => Source::Path(path(&text)?),
            Some(locate_request::File::Handle(handle)) => Source::Handle(handle),
            None => return Err(no_file()),
        };
        Ok(Response::new(
            self.0.locate(&source, r.offset, r.limit).await?,
        ))
    }

    async fn locate_folder(
        &self,
        request: Request<LocateFolderRequest>,
    ) -> Reply<LocateFolderResponse> {
        let r = request.into_inner();
        Ok(Response::new(
            self.0
                .locate_folder(&path(&r.path)?, r.after, r.limit)
                .await?,
        ))
    }
}
