//! Counts the words in a folder's files, with one task for each extent, beside one of its replicas.
//!
//! ```text
//! cargo run --release -p tarn-client --example word_count -- /books
//! ```

mod job;

use tarn_client::{Client, Config};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = std::env::args().nth(1).ok_or("usage: word_count FOLDER")?;
    let tally = job::count_words(&Client::connect(Config::discover()?).await?, &folder).await?;

    let mut words: Vec<_> = tally.words.iter().collect();
    words.sort_by_key(|(word, count)| (std::cmp::Reverse(**count), *word));
    for (word, count) in words.iter().take(20) {
        println!("{count:>10}  {}", word.escape_debug());
    }
    println!(
        "{} words, {} distinct, in {} extents",
        tally.words.values().sum::<u64>(),
        words.len(),
        tally.tasks
    );
    println!(
        "{:.1}% of {} bytes were read locally",
        100.0 * tally.local_bytes as f64 / tally.bytes.max(1) as f64,
        tally.bytes
    );
    Ok(())
}
