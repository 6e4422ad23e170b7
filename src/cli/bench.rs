//! The grammar of `tarn bench`.

use clap::{Args, ValueEnum, value_parser};
use tarn_proto::text::parse_size;

#[derive(Args)]
pub struct Bench {
    pub workload: Workload,
    /// How many calls are under way at once
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u64).range(1..=4096))]
    pub clients: u64,
    /// How many files, appends or random reads
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u64).range(1..=100_000_000))]
    pub count: u64,
    /// Of a file or an append [default: 8KiB for small, 1KiB for append, 1GiB for large]
    #[arg(long, value_parser = parse_size)]
    pub size: Option<u64>,
    /// How often to run it
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub rounds: u32,
    /// Where each round makes a folder of its own, which it deletes at its end
    #[arg(long, value_name = "PATH", default_value = "/")]
    pub folder: String,
    /// Leave those folders
    #[arg(long)]
    pub keep: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Workload {
    /// Create, stat, open, rename and delete empty files, and make folders
    Names,
    /// List a folder of empty files, five times
    List,
    /// Put and get small files
    Small,
    /// Append durably, each client to a file of its own
    Append,
    /// Write one file, read it back, and read 64 KiB at random places
    Large,
}
