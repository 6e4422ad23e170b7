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
    const CHECKED: bool = false;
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

macro_rules! ring_operations {
    ($($number:literal $request:ident -> $reply:ty $(, $checked:ident)?;)*) => {$(
        impl RingOperation for $request {
            const NAME: &str = stringify!($request);
            const NUMBER: u32 = $number;
            $(const $checked: bool = true;)?
            type Reply = $reply;
        }
    )*};
}

operations! {
    1 Control Probe -> NodeReport;
    2 Control ReadClock -> Count;
    3 Bulk PrepareUpgrade -> ();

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
    0 Nothing -> ();
    1 Refuse -> ();
    2 LeaseIds -> IdLease;
    3 TidyDue -> Flag;
    4 Tidy -> ();
    5 GetDecision -> Decision;
    6 BeatIntent -> ();
    7 CommitIntent -> Committed;
    8 AbortIntent -> Decision;
    9 FinishIntents -> Flag;
    10 ListUndelivered -> Intents;
    11 MarkDelivered -> ();
    12 ListPrepared -> IntentIds;
    13 GetMoves -> Moves;
    14 SwitchFormat -> ();

    100 FoundCluster -> ();
    101 RegisterNode -> ();
    102 MarkNodeDown -> ();
    103 Heartbeat -> MapUpdate;
    104 GetMap -> ClusterMap;
    105 ChangeCluster -> ();
    106 MarkDrained -> ();
    107 ReportVoters -> ();
    108 RegisterBackup -> crate::v1::BackupStatus;
    109 AddRing -> RingSpec;
    110 ChangeAccount -> Count;
    111 AddSigningKey -> ();
    112 AddTraffic -> ();
    113 GetTraffic -> crate::v1::Traffic;
    114 PutRemote -> Count;
    115 AddRemoteUse -> ();
    116 GetRemoteUses -> RemoteUses;
    117 BeginJob -> ();
    118 EndJob -> FoundJob;
    119 FindJob -> FoundJob;
    120 SweepJobsDue -> Flag;
    121 SweepJobs -> ();
    122 ActivateFormat -> ();
    123 SetSettings -> ();

    200 Lookup -> Found, CHECKED;
    201 ListFolder -> Listing, CHECKED;
    202 GetAttributes -> Attributes, CHECKED;
    203 FindOpenFile -> OpenFile;
    204 ListOpenFiles -> OpenFiles;
    205 MakeFolder -> (), CHECKED;
    206 CreateFile -> Found, CHECKED;
    207 Rename -> (), CHECKED;
    208 Delete -> (), CHECKED;
    209 SealFile -> (), CHECKED;
    210 SetTimes -> (), CHECKED;
    211 SetAttribute -> (), CHECKED;
    212 OpenTail -> Found, CHECKED;
    213 CloseTail -> ();
    214 HoldFiles -> ();
    215 RenewLease -> ();
    216 PrepareSources -> Sources, CHECKED;
    217 PrepareGrowth -> Entry, CHECKED;
    218 PrepareTruncation -> Entry, CHECKED;
    219 FindDeletions -> DeletedPage;
    220 ListDeleted -> DeletedPage;
    221 SetExpiry -> (), CHECKED;
    222 ReapDue -> Flag;
    223 Reap -> Reaped;
    224 GetNamedBytes -> Count;
    225 GetLastDeletion -> Count;
    226 DoomShares -> ();
    227 Resolve -> ();
    228 GetFolderTimes -> Times;
    229 GetUse -> Use;
    230 IssueGrant -> Grant;
    231 AcceptGrant -> ();
    232 ListGrants -> Grants;
    233 RevokeGrant -> ();
    234 ForgetGrant -> ();
    235 PrepareDeparture -> Departure, CHECKED;
    236 PrepareArrival -> Arrival, CHECKED;
    237 HoldDeletion -> ();
    238 PrepareRevival -> Parcel;
    239 LockCustody -> Found;
    240 PackShipment -> Packed;
    241 PrepareShipment -> ();
    242 HoldFolder -> ();
    243 MakeRoot -> ();
    244 SetAccess -> (), CHECKED;
    245 PrepareAccess -> Found, CHECKED;
    246 DoomDeleted -> Flag;
    247 CountEntries -> Count;
    248 SetPolicy -> (), CHECKED;
    249 PreparePolicy -> Found, CHECKED;
    250 FindPolicy -> PolicyChange;
    251 ListPolicies -> Policies;
    252 UnmarkFolder -> (), CHECKED;

    300 ListReferences -> References;
    301 ListPastTails -> PastTails;
    302 AttachTail -> ();
    303 StageFile -> ();
    304 RenewStaged -> ();
    305 DiscardStaged -> ();
    306 CloseStaged -> ();
    308 PrepareConsume -> ();
    309 PrepareExtend -> ();
    310 PrepareCut -> ();
    311 DropFiles -> Flag;
    312 SweepLayoutsDue -> Flag;
    313 SweepLayouts -> ();
    314 StartEra -> ();
    315 ListDropped -> DroppedPage;
    316 ForgetDropped -> ();
    317 StartUpload -> ();
    318 AddPart -> UploadParts;
    319 GetParts -> UploadParts;
    320 EndUpload -> ();
    321 ListUploads -> Uploads;
    322 ListExpiredUploads -> Uploads;

    400 GetPartial -> PartialState;
    401 ListExtents -> Extents;
    402 GetExtentFates -> ExtentFates;
    403 AddExtent -> PartialState;
    404 SealExtent -> PartialState;
    405 ClosePartial -> PartialState;
    406 ChangeReplica -> ExtentFate;
    407 PreparePartial -> ();
    408 ScanExtents -> Extents;
    409 CollectExtents -> Extents;
    410 SweepPartialsDue -> Flag;
    411 SweepPartials -> ();
    412 GetExtentTotals -> ExtentTotals;
    413 ClaimRange -> Claim;
    414 PrepareRange -> Extents;
    415 GetSpace -> Space;
    416 ChangeTiers -> ExtentFates;
    417 WeighPacks -> Weights;
    418 ClosePacks -> Weights;
    419 ListPacked -> Extents;
    420 PutPack -> ();
    421 DoubtPack -> ();
    422 ForgetPack -> ();
    423 ListPacks -> Packs;
    424 GetPacks -> Packs;

    500 GetKeyring -> Keyring;
    501 PutKeyring -> ();
    502 ListMasterKeys -> MasterKeys;
    503 StoreSecret -> (), CHECKED;
    504 FetchSecret -> SealedSecret, CHECKED;
    505 RemoveSecret -> (), CHECKED;
    506 ScanSecrets -> crate::v1::ListSecretsResponse, CHECKED;
}
