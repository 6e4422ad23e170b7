//! The gateway role: a [`Gateway`] that admits callers to the one [`Store`], which orchestrates rings and datanodes, and front doors that only
//! translate. A gateway holds nothing that cannot be lost, and may die at any point.

mod doors;
mod grpc;
mod s3;
mod store;
mod webhdfs;

pub use doors::serve;
pub use store::{
    AdmissionOptions, AuditOptions, Gateway, Grouping, Loss, Mirror, MirrorOptions, OidcOptions,
    Options, Recovery, RemoteOptions, Store, TransientOptions,
};
