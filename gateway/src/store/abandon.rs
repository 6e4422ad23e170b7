//! Removing a file whose upload has failed, without the stay in the trash that would count against its account.
//!
//! The file is joined onto a staged file, as a concat's source is, and that staged file is thrown away. If the gateway
//! dies between the two, the staged file expires.

use tarn_proto::ids::RequestId;
use tarn_proto::wire::WriteHandle;
use tarn_proto::{Error, ErrorKind, Path, Result};

use super::{Store, patiently};

/// Closes the writer that `handle` names, and removes its file if that is still at `path` and has no other bytes.
pub async fn remove_upload(store: &Store, path: &Path, handle: &[u8]) -> Result<()> {
    let WriteHandle { file, tail, .. } = store.unpack(handle)?.0;
    // A writer that has lost its lease has left the file to whoever took it.
    let lease = patiently(|| store.renew_writer(handle)).await;
    close(store, handle).await?;
    lease?;
    let length = patiently(|| store.close_partial(tail)).await?.length;

    // The file's mode may not let even its writer read it, as a concat requires.
    let cluster = &store.gateway.acting_in(&store.caller.account);
    let sink = patiently(|| cluster.stage(None, false)).await?.handle;
    let target = cluster.unpack::<WriteHandle>(&sink)?.0.file;
    let join = |ticket| {
        cluster.change_by_intent(ticket, path, move |intent| async move {
            let sources = std::slice::from_ref(path);
            let contents = cluster.lock_sources(&intent, sources).await?;
            if contents
                .iter()
                .any(|content| (content.file, content.cuts, content.end) != (file, 0, length))
            {
                return Err(Error::at(path, ErrorKind::ConditionFailed));
            }
            cluster
                .prepare_join(&intent, target, 0, &contents, false)
                .await?;
            Ok(intent.decision(length))
        })
    };
    let joined = cluster.once_for_all(path, join).await;
    close(cluster, &sink).await?;
    joined.map(drop)
}

async fn close(store: &Store, handle: &[u8]) -> Result<()> {
    let request = RequestId::random();
    patiently(|| store.close_writer(request, handle)).await
}
