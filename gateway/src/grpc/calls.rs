//! Many small calls on one stream. Each is admitted and answered as if it had come alone.
//!
//! Answers come in any order, with their calls' serials. When the stream ends badly, the calls under way are
//! cancelled as lone ones would be, so their client retries them with the same request ids.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, TryStreamExt};
use http::HeaderMap;
use prost::Message;
use tarn_proto::hints::{REGION_HEADER, RING_HEADER};
use tarn_proto::trace::TraceId;
use tarn_proto::v1::file_system_server::FileSystem;
use tarn_proto::v1::{Answer, Call, ReadRequest, Region};
use tarn_proto::{Error, Result, limits};
use tonic::{Request, Streaming};

use super::admission::knock;
use super::{FrontDoor, Replies, Reply};
use crate::store::{Claim, Gateway, Need, Store, join};

/// Past this many, the next call is not read until one has been answered.
const CALLS_AT_ONCE: usize = 1024;

/// An answer of up to this many bytes waits for its client without a claim.
const SMALL_ANSWER: usize = 2048;

/// What all calls of a stream share.
struct Caller {
    gateway: Arc<Gateway>,
    headers: HeaderMap,
}

pub fn answer(
    gateway: Arc<Gateway>,
    headers: HeaderMap,
    calls: Streaming<Call>,
) -> Replies<Answer> {
    let caller = Arc::new(Caller {
        gateway: gateway.clone(),
        headers,
    });
    // The calls that are left go unanswered, so their client takes them to another gateway.
    let calls = calls.take_while(move |_| std::future::ready(!gateway.is_closing()));
    let start = move |call: Call| {
        let caller = caller.clone();
        let serial = call.serial;
        let id = TraceId::from_bytes(call.trace.as_bytes()).unwrap_or_else(TraceId::random);
        // A task, or a client that stops reading would stall its calls along with the locks that they hold.
        let (task, outcome) =
            async move { id.scope(admit_and_run(&caller, call)).await }.remote_handle();
        tokio::spawn(task);
        outcome.map(move |outcome| {
            Ok(match outcome {
                Ok((answer, _memory)) => Answer { serial, ..answer },
                Err(error) => Answer {
                    serial,
                    failure: Some(error.into()),
                    ..Answer::default()
                },
            })
        })
    };
    calls
        .map_ok(start)
        .try_buffer_unordered(CALLS_AT_ONCE)
        .boxed()
}

/// The answer, and the claim on its memory, which is to be kept until it is sent.
async fn admit_and_run(caller: &Caller, call: Call) -> Result<(Answer, Option<Claim>)> {
    let knock = knock("FileSystem", &call.method, &caller.headers).ok_or_else(no_such_method)?;
    let store = caller.gateway.admit(knock).await?;
    let outcome = run(&store, call).await.and_then(|answer| {
        // A change has happened by now, so it cannot be shed. Its answer is small.
        let bytes = answer.encoded_len();
        let counts = bytes > SMALL_ANSWER && matches!(knock.need, Need::Look | Need::Read);
        Ok((answer, counts.then(|| store.claim_for(bytes)).transpose()?))
    });
    store.end(outcome.as_ref().err().map(Error::kind));
    outcome
}

fn no_such_method() -> Error {
    Error::invalid("there is no such method on this stream")
}

async fn run(store: &Arc<Store>, call: Call) -> Result<Answer> {
    store.reserve(call.request.len())?;
    macro_rules! methods {
        ($($name:ident $method:ident)*) => {
            match call.method.as_str() {
                $(stringify!($name) => encoded(FrontDoor.$method(request(store, call)?).await),)*
                "Read" => read(request(store, call)?).await,
                _ => Err(no_such_method()),
            }
        };
    }
    methods! {
        MakeFolder make_folder  Stat stat  List list  Rename rename  Delete delete  Undelete undelete
        ListDeleted list_deleted  Expire expire  SetTimes set_times  GetAttributes get_attributes
        SetAttribute set_attribute  SetAccess set_access  Create create  OpenWriter open_writer  Write write
        RenewWriter renew_writer  CloseWriter close_writer  Put put  Stage stage  Publish publish
        OpenAppend open_append  Append append  Concat concat  Truncate truncate  Seal seal  Get get
        Locate locate  LocateFolder locate_folder  SetTier set_tier  GetTier get_tier
    }
}

fn request<T: Message + Default>(store: &Arc<Store>, call: Call) -> Result<Request<T>> {
    let message = T::decode(call.request).map_err(|error| Error::invalid(error.to_string()))?;
    let mut request = Request::new(message);
    request.extensions_mut().insert(store.clone());
    if call.ring != 0 {
        request.metadata_mut().insert(RING_HEADER, call.ring.into());
    }
    Ok(request)
}

fn encoded<T: Message>(reply: Reply<T>) -> Result<Answer> {
    let response = reply?;
    let region = response.metadata().get_bin(REGION_HEADER);
    Ok(Answer {
        region: region.and_then(|region| Region::decode(region.to_bytes().ok()?).ok()),
        response: response.get_ref().encode_to_vec().into(),
        ..Answer::default()
    })
}

async fn read(request: Request<ReadRequest>) -> Result<Answer> {
    let length = request.get_ref().length.unwrap_or(u64::MAX);
    limits::check(
        length as usize,
        limits::SMALL_READ_BYTES,
        "bytes in a read on this stream",
    )?;
    let read = join(FrontDoor.read(request).await?.into_inner().err_into()).await?;
    Ok(Answer {
        read: Some(read),
        ..Answer::default()
    })
}
