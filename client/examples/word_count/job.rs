//! The job: plan from the extents' locations, run the tasks, add up.

use std::collections::HashMap;

use futures::{StreamExt, TryStreamExt};
use tarn_client::{Client, Extent, Located, Reader, Result};

const TASKS_AT_ONCE: usize = 8;
/// How much is fetched at a time for a line that runs past its extent.
const OVERHANG: u64 = 4096;

#[derive(Default)]
pub struct Tally {
    pub words: HashMap<String, u64>,
    pub tasks: u64,
    pub bytes: u64,
    pub local_bytes: u64,
}

pub async fn count_words(client: &Client, folder: &str) -> Result<Tally> {
    let splits = client
        .locate_folder(folder)
        .map_ok(|file| file.extents().map_ok(move |extent| (file.clone(), extent)));
    let tasks = splits.try_flatten().enumerate().map(|(turn, split)| {
        let client = client.clone();
        async move {
            let (file, extent) = split?;
            // A scheduler would start the task on this replica's host. Here it works through that
            // host's gateway, which reads the same disks.
            let replica = turn
                .checked_rem(extent.replicas.len())
                .map(|index| &extent.replicas[index]);
            let client = replica.map_or(client.clone(), |replica| client.beside(replica));
            tokio::spawn(task(client, file, extent)).await?
        }
    });
    let add = |mut total: Tally, part: Tally| async move {
        for (word, count) in part.words {
            *total.words.entry(word).or_default() += count;
        }
        total.tasks += part.tasks;
        total.bytes += part.bytes;
        total.local_bytes += part.local_bytes;
        Ok(total)
    };
    tasks
        .buffer_unordered(TASKS_AT_ONCE)
        .try_fold(Tally::default(), add)
        .await
}

/// Counts the lines that follow a line break in `extent`, and the file's first line. So each line has
/// one task, which reads on past its extent to finish the last.
async fn task(client: Client, file: Located, extent: Extent) -> Result<Tally> {
    let reader = client.open_located(&file);
    let mut tally = Tally {
        tasks: 1,
        ..Tally::default()
    };
    // `None` within the line that an earlier task finishes.
    let mut line = (extent.offset == 0).then(Vec::new);
    let mut chunks = reader.stream(extent.offset..extent.end());
    while let Some(chunk) = chunks.try_next().await? {
        for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
            if let Some(line) = &mut line {
                line.extend_from_slice(piece);
            }
            if piece.ends_with(b"\n") {
                count_line(&mut tally, &line.replace(Vec::new()).unwrap_or_default());
            }
        }
    }
    if let Some(mut line) = line {
        finish_line(&reader, extent.end(), &mut line).await?;
        count_line(&mut tally, &line);
    }
    Ok(Tally {
        bytes: reader.stats().bytes,
        local_bytes: reader.stats().local_bytes,
        ..tally
    })
}

async fn finish_line(reader: &Reader, mut offset: u64, line: &mut Vec<u8>) -> Result<()> {
    while offset < reader.entry().length && !line.ends_with(b"\n") {
        let more = reader.read_range(offset..offset + OVERHANG).await?;
        line.extend(
            more.split_inclusive(|byte| *byte == b'\n')
                .next()
                .unwrap_or_default(),
        );
        offset += OVERHANG;
    }
    Ok(())
}

fn count_line(tally: &mut Tally, line: &[u8]) {
    for word in String::from_utf8_lossy(line)
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
    {
        *tally.words.entry(word.to_lowercase()).or_default() += 1;
    }
}
