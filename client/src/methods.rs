//! The methods of `FileSystem` that have one answer, by their requests.

use prost::Message;
use tarn_proto::Result;
use tarn_proto::v1::*;

pub trait Method: Message + Clone + 'static {
    const NAME: &str;
    const PATH: &str;
    /// Its answer may be large enough to hold up a stream that it shared.
    const GOES_ALONE: bool = false;
    type Response: Message + Default + 'static;

    fn response(answer: Answer) -> Result<Self::Response> {
        Ok(Message::decode(answer.response)?)
    }
}

macro_rules! methods {
    ($($name:ident($request:ty) -> $response:ty $(, $alone:ident)?;)*) => {$(
        impl Method for $request {
            const NAME: &str = stringify!($name);
            const PATH: &str = concat!("/tarn.v1.FileSystem/", stringify!($name));
            $(const $alone: bool = true;)?
            type Response = $response;
        }
    )*};
}

methods! {
    MakeFolder(MakeFolderRequest) -> MakeFolderResponse;
    Stat(StatRequest) -> StatResponse;
    List(ListRequest) -> ListResponse, GOES_ALONE;
    Rename(RenameRequest) -> RenameResponse;
    Delete(DeleteRequest) -> DeleteResponse;
    Undelete(UndeleteRequest) -> UndeleteResponse;
    ListDeleted(ListDeletedRequest) -> ListDeletedResponse, GOES_ALONE;
    Expire(ExpireRequest) -> ExpireResponse;
    SetTimes(SetTimesRequest) -> SetTimesResponse;
    GetAttributes(GetAttributesRequest) -> GetAttributesResponse;
    SetAttribute(SetAttributeRequest) -> SetAttributeResponse;
    SetAccess(SetAccessRequest) -> SetAccessResponse;
    Create(CreateRequest) -> CreateResponse;
    OpenWriter(OpenWriterRequest) -> Writer;
    Write(WriteRequest) -> WriteResponse;
    RenewWriter(RenewWriterRequest) -> RenewWriterResponse;
    CloseWriter(CloseWriterRequest) -> CloseWriterResponse;
    Put(PutRequest) -> PutResponse;
    Stage(StageRequest) -> Writer;
    Publish(PublishRequest) -> PublishResponse;
    OpenAppend(OpenAppendRequest) -> OpenAppendResponse;
    Append(AppendRequest) -> AppendResponse;
    Concat(ConcatRequest) -> ConcatResponse;
    Truncate(TruncateRequest) -> TruncateResponse;
    Seal(SealRequest) -> SealResponse;
    Get(GetRequest) -> GetResponse;
    Locate(LocateRequest) -> LocateResponse;
    LocateFolder(LocateFolderRequest) -> LocateFolderResponse, GOES_ALONE;
    SetTier(SetTierRequest) -> SetTierResponse;
    GetTier(GetTierRequest) -> GetTierResponse;
}

/// Only a small one, which shares a stream.
impl Method for ReadRequest {
    const NAME: &str = "Read";
    const PATH: &str = "/tarn.v1.FileSystem/Read";
    type Response = ReadResponse;

    fn response(answer: Answer) -> Result<ReadResponse> {
        crate::required(answer.read)
    }
}
