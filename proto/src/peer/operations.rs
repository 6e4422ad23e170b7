//! Every call between nodes, with its number and the type of its reply.
//!
//! Numbers are sent between nodes and stored in Raft logs: never change or reuse one.

use std::time::Duration;

use prost::Message;

use crate::wire::*;

/// Which connection a call takes, so that a vote never waits behind a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Elections and log replication.
    Raft,
    /// Small calls.
    Control,
    /// Calls that carry data or wait for a data disk.
    Bulk,
    /// Calls that go through a whole extent or a whole disk.
    Upkeep,
}

impl Lane {
    pub(super) const ALL: [Self; 4] = [Self::Raft, Self::Control, Self::Bulk, Self::Upkeep];

    pub(super) fn deadline(self) -> Duration {
        Duration::from_secs(match self {
            Self::Raft | Self::Control => 5,
            Self::Bulk => 30,
            Self::Upkeep => 600,
        })
    }
}

/// A call to a node.
pub trait Operation: Message + Clone + Default + 'static {
    /// What metrics call it.
    const NAME: &str;
    /// What stands for it on the wire.
    const NUMBER: u32;
    /// The connection it takes.
    const LANE: Lane;
    /// What it answers.
    type Reply: Message + Default + 'static;
}

/// A command or query to a ring.
pub trait RingOperation: Message + Default + 'static {
    /// What metrics call it.
    const NAME: &str;
    /// What stands for it on the wire and in the log.
    const NUMBER: u32;
    /// Whether the ring is told for whom it is, and checks their permissions.
    const CHECKED: bool;
    /// What it answers.
    type Reply: Message + Default + 'static;
}

macro_rules! operations {
    ($($number:literal $lane:ident $request:ident -> $reply:ty;)*) => {$(
        impl Operation for $request {
            const NAME: &str = stringify!($request);
            const NUMBER: u32 = $number;
            const LANE: Lane = Lane::$lane;
            type Reply = $reply;
        }
    )*};
}

/// The ring is told who the caller is, and the operation checks the caller's permissions.
const CHECKED: bool = true;
/// The operation runs with the cluster's own rights, so the gateway must have checked whatever a user asked for.
const UNCHECKED: bool = false;

/// Each line has to end in `CHECKED` or `UNCHECKED`: with a default, a forgotten word would skip the checks.
macro_rules! ring_operations {
    ($($number:literal $request:ident -> $reply:ty, $checked:ident;)*) => {$(
        impl RingOperation for $request {
            const NAME: &str = stringify!($request);
            const NUMBER: u32 = $number;
            const CHECKED: bool = $checked;
            type Reply = $reply;
        }
    )*};
}

operations! {
    1 Control Probe -> NodeReport;
    2 Control ReadClock -> Count;
    3 Bulk PrepareUpgrade -> ();
    6 Bulk ReadEvents -> Events;
    7 Bulk ForgetDisk -> ForgottenDisk;

    10 Control RingCall -> RingAnswer;
    11 Raft AppendEntries -> EntriesAppended;
    12 Raft RequestVote -> VoteCast;
    13 Raft TransferLeader -> ();
    14 Bulk SnapshotChunk -> ();
    15 Upkeep InstallSnapshot -> Vote;
    16 Control StartExport -> ();
    17 Control ConfirmExport -> Flag;
    18 Bulk ReadExport -> Rows;
    19 Raft ListResting -> Resting;
    25 Control DigestRows -> RowsDigest;
    26 Control ReportDivergence -> ();

    30 Bulk CreateReplica -> ();
    31 Bulk StoreReplica -> ();
    32 Bulk AppendBlock -> BlockAppended;
    33 Bulk ReplicateBlock -> ();
    34 Control MeasureExtent -> Measurement;
    35 Bulk FenceReplica -> FencedReplica;
    36 Upkeep FillReplica -> ();
    37 Bulk FetchBlocks -> Blocks;
    38 Bulk SealReplica -> ();
    39 Bulk DeleteReplicas -> ();
    40 Bulk FindAppend -> AppendFound;
    41 Bulk ReadFrames -> Frames;
    42 Upkeep RestoreReplica -> ();
    43 Bulk ReleaseReplica -> ();
    44 Upkeep CheckReplica -> ReplicaChecked;
    45 Upkeep AuditReplicas -> Audited;
    46 Upkeep MigrateReplica -> ();
    47 Bulk StoreTransient -> ();
    48 Bulk FetchTransient -> TransientFrames;
    49 Upkeep CoalesceReplica -> Count;

    50 Bulk OpenKeyring -> DataKeys;
    51 Upkeep CreateKeyring -> ();
    52 Upkeep ChangeKeyring -> ();
    53 Control StoreMasterKey -> ();
    54 Control FetchMasterKey -> FetchedKey;

    60 Control ReportTraffic -> Allowances;
    61 Bulk ReadAuditPage -> AuditPage;
    62 Control Refresh -> ();
    63 Upkeep FetchRemoteBlocks -> Blocks;
    64 Upkeep CacheExtent -> ();
    65 Upkeep MakeCoalescedBlock -> Blocks;
}

ring_operations! {
    0 Nothing -> (), UNCHECKED;
    1 Refuse -> (), UNCHECKED;
    2 LeaseIds -> IdLease, UNCHECKED;
    3 TidyDue -> Flag, UNCHECKED;
    4 Tidy -> (), UNCHECKED;
    5 GetDecision -> Decision, UNCHECKED;
    6 BeatIntent -> (), UNCHECKED;
    7 CommitIntent -> Committed, UNCHECKED;
    8 AbortIntent -> Decision, UNCHECKED;
    9 FinishIntents -> Flag, UNCHECKED;
    10 ListUndelivered -> Intents, UNCHECKED;
    11 MarkDelivered -> (), UNCHECKED;
    12 ListPrepared -> IntentIds, UNCHECKED;
    13 GetMoves -> Moves, UNCHECKED;
    14 SwitchFormat -> (), UNCHECKED;

    100 FoundCluster -> (), UNCHECKED;
    101 RegisterNode -> (), UNCHECKED;
    102 MarkNodeDown -> (), UNCHECKED;
    103 Heartbeat -> MapUpdate, UNCHECKED;
    104 GetMap -> ClusterMap, UNCHECKED;
    105 ChangeCluster -> (), UNCHECKED;
    106 MarkDrained -> (), UNCHECKED;
    107 ReportVoters -> (), UNCHECKED;
    108 RegisterBackup -> crate::v1::BackupStatus, UNCHECKED;
    109 AddRing -> RingSpec, UNCHECKED;
    110 ChangeAccount -> Count, UNCHECKED;
    111 AddSigningKey -> (), UNCHECKED;
    112 AddTraffic -> (), UNCHECKED;
    113 GetTraffic -> crate::v1::Traffic, UNCHECKED;
    114 PutRemote -> Count, UNCHECKED;
    115 AddRemoteUse -> (), UNCHECKED;
    116 GetRemoteUses -> RemoteUses, UNCHECKED;
    117 BeginJob -> (), UNCHECKED;
    118 EndJob -> FoundJob, UNCHECKED;
    119 FindJob -> FoundJob, UNCHECKED;
    120 SweepJobsDue -> Flag, UNCHECKED;
    121 SweepJobs -> (), UNCHECKED;
    122 ActivateFormat -> (), UNCHECKED;
    123 SetSettings -> (), UNCHECKED;

    200 Lookup -> Found, CHECKED;
    201 ListFolder -> Listing, CHECKED;
    202 GetAttributes -> Attributes, CHECKED;
    203 FindOpenFile -> OpenFile, UNCHECKED;
    204 ListOpenFiles -> OpenFiles, UNCHECKED;
    205 MakeFolder -> (), CHECKED;
    206 CreateFile -> Found, CHECKED;
    207 Rename -> (), CHECKED;
    208 Delete -> (), CHECKED;
    209 SealFile -> (), CHECKED;
    210 SetTimes -> (), CHECKED;
    211 SetAttribute -> (), CHECKED;
    212 OpenTail -> Found, CHECKED;
    213 CloseTail -> (), UNCHECKED;
    214 HoldFiles -> (), UNCHECKED;
    215 RenewLease -> (), UNCHECKED;
    216 PrepareSources -> Sources, CHECKED;
    217 PrepareGrowth -> Entry, CHECKED;
    218 PrepareTruncation -> Entry, CHECKED;
    219 FindDeletions -> DeletedPage, UNCHECKED;
    220 ListDeleted -> DeletedPage, UNCHECKED;
    221 SetExpiry -> (), CHECKED;
    222 ReapDue -> Flag, UNCHECKED;
    223 Reap -> Reaped, UNCHECKED;
    224 GetNamedBytes -> Count, UNCHECKED;
    225 GetLastDeletion -> Count, UNCHECKED;
    226 DoomShares -> (), UNCHECKED;
    227 Resolve -> (), UNCHECKED;
    228 GetFolderTimes -> Times, UNCHECKED;
    229 GetUse -> Use, UNCHECKED;
    230 IssueGrant -> Grant, UNCHECKED;
    231 AcceptGrant -> (), UNCHECKED;
    232 ListGrants -> Grants, UNCHECKED;
    233 RevokeGrant -> (), UNCHECKED;
    234 ForgetGrant -> (), UNCHECKED;
    235 PrepareDeparture -> Departure, CHECKED;
    236 PrepareArrival -> Arrival, CHECKED;
    237 HoldDeletion -> (), UNCHECKED;
    238 PrepareRevival -> Parcel, UNCHECKED;
    239 LockCustody -> Found, UNCHECKED;
    240 PackShipment -> Packed, UNCHECKED;
    241 PrepareShipment -> (), UNCHECKED;
    242 HoldFolder -> (), UNCHECKED;
    243 MakeRoot -> (), UNCHECKED;
    244 SetAccess -> (), CHECKED;
    245 PrepareAccess -> Found, CHECKED;
    246 DoomDeleted -> Flag, UNCHECKED;
    247 CountEntries -> Count, UNCHECKED;
    248 SetPolicy -> (), CHECKED;
    249 PreparePolicy -> Found, CHECKED;
    250 FindPolicy -> PolicyChange, UNCHECKED;
    251 ListPolicies -> Policies, UNCHECKED;
    252 UnmarkFolder -> (), CHECKED;

    300 ListReferences -> References, UNCHECKED;
    301 ListPastTails -> PastTails, UNCHECKED;
    302 AttachTail -> (), UNCHECKED;
    303 StageFile -> (), UNCHECKED;
    304 RenewStaged -> (), UNCHECKED;
    305 DiscardStaged -> (), UNCHECKED;
    306 CloseStaged -> (), UNCHECKED;
    308 PrepareConsume -> (), UNCHECKED;
    309 PrepareExtend -> (), UNCHECKED;
    310 PrepareCut -> (), UNCHECKED;
    311 DropFiles -> Flag, UNCHECKED;
    312 SweepLayoutsDue -> Flag, UNCHECKED;
    313 SweepLayouts -> (), UNCHECKED;
    314 StartEra -> (), UNCHECKED;
    315 ListDropped -> DroppedPage, UNCHECKED;
    316 ForgetDropped -> (), UNCHECKED;
    317 StartUpload -> (), UNCHECKED;
    318 AddPart -> UploadParts, UNCHECKED;
    319 GetParts -> UploadParts, UNCHECKED;
    320 EndUpload -> (), UNCHECKED;
    321 ListUploads -> Uploads, UNCHECKED;
    322 ListExpiredUploads -> Uploads, UNCHECKED;

    400 GetPartial -> PartialState, UNCHECKED;
    401 ListExtents -> Extents, UNCHECKED;
    402 GetExtentFates -> ExtentFates, UNCHECKED;
    403 AddExtent -> PartialState, UNCHECKED;
    404 SealExtent -> PartialState, UNCHECKED;
    405 ClosePartial -> PartialState, UNCHECKED;
    406 ChangeReplica -> ExtentFate, UNCHECKED;
    407 PreparePartial -> (), UNCHECKED;
    408 ScanExtents -> Extents, UNCHECKED;
    409 CollectExtents -> Extents, UNCHECKED;
    410 SweepPartialsDue -> Flag, UNCHECKED;
    411 SweepPartials -> (), UNCHECKED;
    412 GetExtentTotals -> ExtentTotals, UNCHECKED;
    413 ClaimRange -> Claim, UNCHECKED;
    414 PrepareRange -> Extents, UNCHECKED;
    415 GetSpace -> Space, UNCHECKED;
    416 ChangeTiers -> ExtentFates, UNCHECKED;
    417 WeighPacks -> Weights, UNCHECKED;
    418 ClosePacks -> Weights, UNCHECKED;
    419 ListPacked -> Extents, UNCHECKED;
    420 PutPack -> (), UNCHECKED;
    421 DoubtPack -> (), UNCHECKED;
    422 ForgetPack -> (), UNCHECKED;
    423 ListPacks -> Packs, UNCHECKED;
    424 GetPacks -> Packs, UNCHECKED;

    500 GetKeyring -> Keyring, UNCHECKED;
    501 PutKeyring -> (), UNCHECKED;
    502 ListMasterKeys -> MasterKeys, UNCHECKED;
    503 StoreSecret -> (), CHECKED;
    504 FetchSecret -> SealedSecret, CHECKED;
    505 RemoveSecret -> (), CHECKED;
    506 ScanSecrets -> crate::v1::ListSecretsResponse, CHECKED;
}
