//! The `FileSystem` service: each call checks its arguments and hands them to the store.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tarn_proto::ids::RequestId;
use tarn_proto::v1::file_system_server::FileSystem;
use tarn_proto::v1::*;
use tarn_proto::{Error, Path};
use tonic::{Request, Response, Status};

use super::{FrontDoor, Reply};
use crate::store::Source;

fn id(bytes: &[u8]) -> Result<RequestId, Error> {
    RequestId::parse(bytes)
}

fn path(text: &str) -> Result<Path, Error> {
    Path::parse(text)
}

fn no_file() -> Status {
    Error::invalid("the request names no file").into()
}

#[tonic::async_trait]
impl FileSystem for FrontDoor {
    type SummarizeStream = BoxStream<'static, Result<ContentSummary, Status>>;
    type ReadStream = BoxStream<'static, Result<ReadResponse, Status>>;

    async fn make_folder(&self, request: Request<MakeFolderRequest>) -> Reply<MakeFolderResponse> {
        let r = request.into_inner();
        self.0
            .make_folder(id(&r.request_id)?, &path(&r.path)?, r.parents)
            .await?;
        Ok(Response::new(MakeFolderResponse {}))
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
        let r = request.into_inner();
        self.0
            .rename(
                id(&r.request_id)?,
                &path(&r.source)?,
                &path(&r.destination)?,
                r.overwrite,
            )
            .await?;
        Ok(Response::new(RenameResponse {}))
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let r = request.into_inner();
        self.0
            .delete(id(&r.request_id)?, &path(&r.path)?, r.recursive)
            .await?;
        Ok(Response::new(DeleteResponse {}))
    }

    async fn undelete(&self, request: Request<UndeleteRequest>) -> Reply<UndeleteResponse> {
        let r = request.into_inner();
        let destination = path(if r.destination.is_empty() {
            &r.path
        } else {
            &r.destination
        })?;
        self.0
            .undelete(id(&r.request_id)?, &path(&r.path)?, &destination)
            .await?;
        Ok(Response::new(UndeleteResponse {}))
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
        let r = request.into_inner();
        self.0
            .expire(id(&r.request_id)?, &path(&r.path)?, r.after_ms)
            .await?;
        Ok(Response::new(ExpireResponse {}))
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
        let r = request.into_inner();
        self.0
            .set_times(id(&r.request_id)?, &path(&r.path)?, r.modified, r.accessed)
            .await?;
        Ok(Response::new(SetTimesResponse {}))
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
        let r = request.into_inner();
        self.0
            .set_attribute(id(&r.request_id)?, &path(&r.path)?, r.name, r.value)
            .await?;
        Ok(Response::new(SetAttributeResponse {}))
    }

    async fn create(&self, request: Request<CreateRequest>) -> Reply<CreateResponse> {
        let r = request.into_inner();
        let options = r.options.unwrap_or_default();
        Ok(Response::new(
            self.0
                .create(id(&r.request_id)?, &path(&r.path)?, options, r.lease)
                .await?,
        ))
    }

    async fn open_writer(&self, request: Request<OpenWriterRequest>) -> Reply<Writer> {
        let r = request.into_inner();
        Ok(Response::new(
            self.0
                .open_writer(id(&r.request_id)?, &path(&r.path)?)
                .await?,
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
        let r = request.into_inner();
        let options = r.options.unwrap_or_default();
        let entry = self
            .0
            .put(id(&r.request_id)?, &path(&r.path)?, options, r.data)
            .await?;
        Ok(Response::new(PutResponse { entry: Some(entry) }))
    }

    async fn stage(&self, _: Request<StageRequest>) -> Reply<Writer> {
        Ok(Response::new(self.0.stage().await?))
    }

    async fn publish(&self, request: Request<PublishRequest>) -> Reply<PublishResponse> {
        let r = request.into_inner();
        let options = r.options.unwrap_or_default();
        let entry = self
            .0
            .publish(id(&r.request_id)?, &path(&r.path)?, options, &r.parts)
            .await?;
        Ok(Response::new(PublishResponse { entry: Some(entry) }))
    }

    async fn open_append(&self, request: Request<OpenAppendRequest>) -> Reply<OpenAppendResponse> {
        let r = request.into_inner();
        let cursor = self
            .0
            .open_append(id(&r.request_id)?, &path(&r.path)?, r.create)
            .await?;
        Ok(Response::new(OpenAppendResponse { cursor }))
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
        let r = request.into_inner();
        let sources: Vec<_> = r
            .sources
            .iter()
            .map(|source| path(source))
            .collect::<Result<_, _>>()?;
        let length = self
            .0
            .concat(id(&r.request_id)?, &path(&r.target)?, &sources)
            .await?;
        Ok(Response::new(ConcatResponse { length }))
    }

    async fn truncate(&self, request: Request<TruncateRequest>) -> Reply<TruncateResponse> {
        let r = request.into_inner();
        self.0
            .truncate(id(&r.request_id)?, &path(&r.path)?, r.length)
            .await?;
        Ok(Response::new(TruncateResponse {}))
    }

    async fn seal(&self, request: Request<SealRequest>) -> Reply<SealResponse> {
        let r = request.into_inner();
        self.0.seal(id(&r.request_id)?, &path(&r.path)?).await?;
        Ok(Response::new(SealResponse {}))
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
