//! Compiles the .proto files, without needing `protoc`.

use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

/// The files of the first release. Rust programs may name every field and variant of their types, so those gain none.
const CLOSED: [&str; 5] = [
    "tarn/v1/tarn.proto",
    "tarn/v1/cluster.proto",
    "tarn/v1/accounts.proto",
    "tarn/v1/secrets.proto",
    "tarn/v1/jobs.proto",
];
/// The other files of the public API. Their types are `#[non_exhaustive]`, and so can grow.
const GROWING: [&str; 1] = ["tarn/v1/operator.proto"];
const IDS: [&str; 7] = [
    "NodeId",
    "RingId",
    "EntryId",
    "PartialId",
    "ExtentId",
    "IntentId",
    "RequestId",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=tarn");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let mut files = Vec::from_iter(CLOSED.iter().chain(&GROWING).map(PathBuf::from));
    let public = protox::compile(&files, ["."])?;
    fs::write(out.join("public.bin"), public.encode_to_vec())?;

    for file in fs::read_dir("tarn/internal")? {
        files.push(file?.path());
    }
    files.sort();

    let mut builder = tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .enum_attribute(".tarn.v1.ErrorKind", "#[non_exhaustive]");
    for file in public
        .file
        .iter()
        .filter(|file| GROWING.contains(&file.name()))
    {
        let messages = file.message_type.iter().map(|message| message.name());
        for name in messages.chain(file.enum_type.iter().map(|kind| kind.name())) {
            builder = builder.type_attribute(format!(".tarn.v1.{name}"), "#[non_exhaustive]");
        }
    }
    for id in IDS {
        builder = builder.extern_path(format!(".tarn.internal.{id}"), format!("crate::ids::{id}"));
    }
    builder.compile_fds(protox::compile(files, ["."])?)?;
    Ok(())
}
