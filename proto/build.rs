//! Compiles the .proto files, without needing `protoc`.

use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

const PUBLIC: [&str; 5] = [
    "tarn/v1/tarn.proto",
    "tarn/v1/cluster.proto",
    "tarn/v1/accounts.proto",
    "tarn/v1/secrets.proto",
    "tarn/v1/jobs.proto",
];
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
    fs::write(
        out.join("public.bin"),
        protox::compile(PUBLIC, ["."])?.encode_to_vec(),
    )?;

    let mut files = PUBLIC.map(PathBuf::from).to_vec();
    for file in fs::read_dir("tarn/internal")? {
        files.push(file?.path());
    }
    files.sort();

    let mut builder = tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .enum_attribute(".tarn.v1.ErrorKind", "#[non_exhaustive]");
    for id in IDS {
        builder = builder.extern_path(format!(".tarn.internal.{id}"), format!("crate::ids::{id}"));
    }
    builder.compile_fds(protox::compile(files, ["."])?)?;
    Ok(())
}
