//! Ring members whose own files are damaged, and Raft under load.

mod damage;
mod load;

use futures::{StreamExt, TryStreamExt, stream};
use tarn_client::Client;

use crate::cluster::noise;

/// A folder with a name of 1,000 letters that do not compress.
fn long_path(index: u64) -> String {
    let letters = noise(index, 1000)
        .into_iter()
        .map(|byte| char::from(b'a' + byte % 26));
    format!("/long/{}", String::from_iter(letters))
}

/// Gives the naming ring about 1 KB of rows for each of `count` folders.
async fn make_long_folders(client: &Client, count: u64) {
    let folders =
        stream::iter(0..count).map(async |index| client.make_folders(&long_path(index)).await);
    folders
        .buffer_unordered(16)
        .try_collect::<()>()
        .await
        .unwrap();
}
