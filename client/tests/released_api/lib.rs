//! A program that uses all of this library's public API as it was first released, in commit 0f6c193.
//!
//! `make test` compiles it. Never change it to make it compile: a change that breaks it breaks users' programs too.
//! docs/contributing.md says where new fields and variants go instead.

pub mod helpers;
pub mod methods;
pub mod types;
