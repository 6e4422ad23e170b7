//! Three rings for each service, and custody that moves between them all the time.

use std::ops::AddAssign;

use futures::TryStreamExt;
use rand::prelude::*;
use tarn_client::Client;

use crate::chore::Chore;

// Each service's first ring, and the two that `start` adds.
const NAMING_RINGS: [u32; 3] = [2, 6, 9];
const EXTENT_RINGS: [u32; 3] = [4, 8, 11];

pub type Shuffler = Chore<Moved>;

#[derive(Debug, Default)]
pub struct Moved {
    pub entries: u64,
    pub extents: u64,
}

impl AddAssign for Moved {
    fn add_assign(&mut self, more: Self) {
        self.entries += more.entries;
        self.extents += more.extents;
    }
}

/// Keeps moving the regions or extents of the paths that `pick` gives.
pub async fn start(
    client: Client,
    seed: u64,
    pick: impl Fn(&mut StdRng) -> String + Send + 'static,
) -> Shuffler {
    for service in ["naming", "partial-files", "extents"].repeat(2) {
        client.admin().add_ring(service, None).await.unwrap();
    }
    Chore::start(seed, 100, pick, move |path, rng| {
        shuffle(client.clone(), path, rng)
    })
}

async fn shuffle(client: Client, path: String, mut rng: StdRng) -> tarn_client::Result<Moved> {
    let path = &path;
    let rng = &mut rng;
    let mut moved = Moved::default();
    if !client.stat(path).await?.is_folder() {
        let ring = *EXTENT_RINGS.choose(rng).unwrap();
        let start = *[0, 70_000].choose(rng).unwrap();
        moved.extents += client
            .admin()
            .move_extents(path, start..u64::MAX, ring)
            .await?;
        return Ok(moved);
    }
    let mut bounds: Vec<_> = client
        .list(path)
        .map_ok(|entry| entry.name().to_owned())
        .try_collect()
        .await?;
    bounds.insert(0, String::new());
    let from = rng.random_range(0..bounds.len());
    let to = rng.random_range(from + 1..=bounds.len()) % bounds.len();
    let ring = *NAMING_RINGS.choose(rng).unwrap();
    moved.entries += client
        .admin()
        .move_region(path, &bounds[from]..&bounds[to], ring)
        .await?;
    Ok(moved)
}
