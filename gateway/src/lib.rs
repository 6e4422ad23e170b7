//! The gateway role: a [`Gateway`] that admits callers to the one [`Store`], which orchestrates rings and datanodes, and front doors that only
//! translate. A gateway holds nothing that cannot be lost, and may die at any point.

mod connections;
mod console;
mod doors;
mod grpc;
mod messages;
mod s3;
mod site;
mod store;
mod webhdfs;

pub use site::Site;
pub use store::{
    AdmissionOptions, AuditOptions, Gateway, Loss, Mirror, MirrorOptions, OidcOptions, Options,
    Recovery, RemoteOptions, Store,
};
