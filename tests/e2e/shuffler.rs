//! Three rings for each service, and custody that moves between them all the time.

use std::ops::AddAssign;
use std::time::Duration;

use futures::TryStreamExt;
use rand::prelude::*;
use tarn_client::{Client, ErrorKind};
use tokio::task::JoinHandle;

/// Something that is done again and again to random paths, which need not exist.
pub struct Chore<T> {
    stop: tokio::sync::oneshot::Sender<()>,
    task: JoinHandle<T>,
}

impl<T: Default + AddAssign + Send + 'static> Chore<T> {
    pub fn start<F: Future<Output = tarn_client::Result<T>> + Send>(
        seed: u64,
        longest_pause_ms: u64,
        pick: impl Fn(&mut StdRng) -> String + Send + 'static,
        step: impl Fn(String, StdRng) -> F + Send + 'static,
    ) -> Self {
        let (stop, mut stopped) = tokio::sync::oneshot::channel();
        let task = tokio::spawn(async move {
            use ErrorKind::*;
            let mut rng = StdRng::seed_from_u64(seed);
            let mut total = T::default();
            while stopped.try_recv() == Err(tokio::sync::oneshot::error::TryRecvError::Empty) {
                let next = step(pick(&mut rng), StdRng::from_rng(&mut rng));
                match next.await {
                    Ok(more) => total += more,
                    Err(error) => assert!(
                        matches!(
                            error.kind(),
                            NotFound | NotAFolder | NotAFile | Changed | Unavailable
                        ),
                        "{error:?}"
                    ),
                }
                tokio::time::sleep(Duration::from_millis(rng.random_range(0..longest_pause_ms)))
                    .await;
            }
            total
        });
        Self { stop, task }
    }

    /// The sum of what its steps gave.
    pub async fn finish(self) -> T {
        self.stop.send(()).ok();
        self.task.await.unwrap()
    }
}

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
        let ring = *[4, 8, 11].choose(rng).unwrap();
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
    let ring = *[2, 6, 9].choose(rng).unwrap();
    moved.entries += client
        .admin()
        .move_region(path, &bounds[from]..&bounds[to], ring)
        .await?;
    Ok(moved)
}
