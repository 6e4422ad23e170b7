//! The gateway role: one [`Store`] that orchestrates rings and datanodes, and front doors that only
//! translate. A gateway holds nothing that cannot be lost, and may die at any point.

pub mod grpc;
mod store;

pub use store::{Options, Store};
