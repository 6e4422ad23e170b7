//! Descriptions of entries and of the cluster, in the JSON that Hadoop's client reads.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tarn_proto::access::{ALL, STICKY, letters};
use tarn_proto::v1::{self, AclKind, Tier};
use tarn_proto::{Path, Result};

use super::checksum::CRC_BYTES;
use super::exception::Thrown;
use super::{Call, Response, query};
use crate::store::{Observed, Store, patiently};

/// One of HDFS's storage policies, and the tier that stands for it.
#[derive(Clone, Copy)]
pub struct StoragePolicy {
    id: u8,
    pub name: &'static str,
    pub tier: Tier,
}

/// The first for a tier is that tier's own.
pub const POLICIES: [StoragePolicy; 5] = [
    StoragePolicy::new(12, "ALL_SSD", Tier::Ssd),
    HOT,
    StoragePolicy::new(2, "COLD", Tier::Remote),
    StoragePolicy::new(10, "ONE_SSD", Tier::Ssd),
    StoragePolicy::new(5, "WARM", Tier::Hdd),
];
const HOT: StoragePolicy = StoragePolicy::new(7, "HOT", Tier::Hdd);

impl StoragePolicy {
    const fn new(id: u8, name: &'static str, tier: Tier) -> Self {
        Self { id, name, tier }
    }

    fn of(tier: Tier) -> Self {
        let own = POLICIES.into_iter().find(|policy| policy.tier == tier);
        own.unwrap_or(HOT)
    }

    fn json(self) -> Value {
        json!({
            "id": self.id, "name": self.name, "storageTypes": [storage_type(self.tier)],
            "creationFallbacks": [], "replicationFallbacks": [], "copyOnCreateFile": false,
        })
    }
}

pub fn storage_type(tier: Tier) -> &'static str {
    match tier {
        Tier::Ssd => "SSD",
        Tier::Remote => "ARCHIVE",
        _ => "DISK",
    }
}

fn replicas(store: &Store, file: &Observed) -> u64 {
    file.policy
        .map(|policy| policy.replicas.into())
        .filter(|replicas| *replicas > 0)
        .unwrap_or(store.settings().replicas as u64)
}

/// `suffix` is what its path has after that of the request.
fn file_status(store: &Store, file: &Observed, suffix: &str) -> Value {
    let entry = &file.entry;
    let access = &file.access;
    let of_file = |value: u64| {
        if file.entry.folder { 0 } else { value }
    };
    let mut status = json!({
        "pathSuffix": suffix, "type": if entry.folder { "DIRECTORY" } else { "FILE" }, "length": file.length,
        "owner": access.owner, "group": access.group, "permission": format!("{:o}", access.mode),
        "accessTime": entry.accessed, "modificationTime": file.modified, "fileId": entry.id.0,
        "blockSize": of_file(store.settings().extent_bytes), "replication": of_file(replicas(store, file)),
        "storagePolicy": file.policy.map_or(0, |policy| StoragePolicy::of(policy.tier()).id),
    });
    if !access.acl.is_empty() {
        status["aclBit"] = true.into();
    }
    status
}

/// The statuses of a page, and the name after which the next starts.
async fn page(store: &Store, path: &Path, after: &str) -> Result<(Vec<Value>, String)> {
    let (files, next) = patiently(|| store.observe_page(path, after.into(), 0)).await?;
    let status = |file: &Observed| {
        let is_itself = file.path == *path;
        file_status(store, file, if is_itself { "" } else { file.path.name() })
    };
    Ok((files.iter().map(status).collect(), next))
}

fn acl_status(file: &Observed) -> Value {
    // HDFS leaves out what the mode says.
    let access = &file.access;
    let listed = access.acl.iter().filter(|entry| {
        entry.is_default || !entry.name.is_empty() || entry.kind() == AclKind::Group
    });
    json!({
        "owner": access.owner, "group": access.group, "permission": format!("{:o}", access.mode), "stickyBit": access.mode & STICKY != 0,
        "entries": Vec::from_iter(listed.map(ToString::to_string)),
    })
}

impl Call {
    pub(super) async fn status(&self) -> Thrown<Value> {
        Ok(json!({"FileStatus": file_status(&self.store, &self.entry().await?, "")}))
    }

    /// A whole folder, streamed.
    pub(super) async fn list(&self) -> Thrown<Response> {
        let (first, after) = page(&self.store, &self.path, "").await?;
        let next = |(store, path, after): (Arc<Store>, Path, String)| async move {
            if after.is_empty() {
                return Ok(None);
            }
            let (statuses, after) = page(&store, &path, &after).await?;
            Ok(Some((statuses, (store, path, after))))
        };
        let rest = stream::try_unfold((self.store.clone(), self.path.clone(), after), next);
        Ok(self.streamed(
            r#"{"FileStatuses":{"FileStatus":["#.into(),
            stream::iter([Ok(first)]).chain(rest),
            "]}}",
        ))
    }

    pub(super) async fn check_access(&self) -> Thrown<()> {
        let action = self.query.required("fsaction")?;
        let wanted = (0..=ALL)
            .find(|permissions| letters(*permissions) == action)
            .ok_or_else(|| query::bad("fsaction", action))?;
        let access = self.entry().await?.access;
        Ok(self.store.caller().require(&self.path, &access, wanted)?)
    }

    async fn summary(&self) -> Thrown<Value> {
        let top = self.entry().await?;
        let total = patiently(|| async {
            let totals = self.store.clone().summarize(self.path.clone()).await?;
            // Each is the sum so far.
            totals
                .try_fold(v1::ContentSummary::default(), |_, total| {
                    std::future::ready(Ok(total))
                })
                .await
        })
        .await?;
        Ok(json!({
            "length": total.length, "fileCount": total.files, "directoryCount": total.folders, "fileAndDirectoryCount": total.files + total.folders,
            "spaceConsumed": total.length * replicas(&self.store, &top), "quota": -1, "spaceQuota": -1, "ecPolicy": "",
        }))
    }

    /// Answers the remaining operations of `GET`.
    pub(super) async fn describe(&self, operation: &str) -> Thrown<Value> {
        let store = &*self.store;
        let settings = self.store.settings();
        let home = format!("/user/{}", store.caller().user);
        Ok(match operation {
            "LISTSTATUS_BATCH" => {
                let after = self.query.text("startafter").unwrap_or_default();
                let (statuses, next) = page(store, &self.path, after).await?;
                // Tarn says only whether there are more, not how many.
                json!({"DirectoryListing": {"partialListing": {"FileStatuses": {"FileStatus": statuses}}, "remainingEntries": u8::from(!next.is_empty())}})
            }
            "GETCONTENTSUMMARY" => json!({"ContentSummary": self.summary().await?}),
            "GETQUOTAUSAGE" => json!({"QuotaUsage": self.summary().await?}),
            "GETACLSTATUS" => json!({"AclStatus": acl_status(&self.entry().await?)}),
            "GETSTORAGEPOLICY" => {
                let policy = self.entry().await?.policy;
                let tier = policy.map_or(settings.tier, |policy| policy.tier());
                json!({"BlockStoragePolicy": StoragePolicy::of(tier).json()})
            }
            "GETALLSTORAGEPOLICY" => {
                json!({"BlockStoragePolicies": {"BlockStoragePolicy": POLICIES.map(StoragePolicy::json)}})
            }
            "GETDELEGATIONTOKEN" => {
                let token =
                    store.cancellable_delegation(self.query.text("renewer").unwrap_or_default())?;
                json!({"Token": token.map(|token| json!({"urlString": token}))})
            }
            "GETHOMEDIRECTORY" => json!({"Path": home}),
            "GETTRASHROOT" => json!({"Path": format!("{home}/.Trash")}),
            "GETTRASHROOTS" => {
                let trash = store.path(&format!("{home}/.Trash"))?;
                json!({"Paths": Vec::from_iter(store.is_folder(&trash).await?.then(|| json!({"path": trash.as_str()})))})
            }
            "GETSTATUS" => {
                let capacity = store.capacity();
                let used = patiently(|| store.holdings()).await?.space * settings.replicas as u64;
                json!({"FsStatus": {"capacity": capacity, "used": used, "remaining": capacity.saturating_sub(used)}})
            }
            "GETSERVERDEFAULTS" => json!({"FsServerDefaults": {
                "blockSize": settings.extent_bytes, "bytesPerChecksum": CRC_BYTES, "writePacketSize": 65_536, "replication": settings.replicas,
                "fileBufferSize": 4096, "encryptDataTransfer": false, "trashInterval": 0, "checksumType": 2, "defaultStoragePolicyId": StoragePolicy::of(settings.tier).id,
            }}),
            other => return Err(query::bad("op", other)),
        })
    }
}
