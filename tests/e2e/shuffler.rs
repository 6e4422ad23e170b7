//! Three rings for each service, and custody that moves between them all the time.

use std::time::Duration;

use futures::TryStreamExt;
use rand::prelude::*;
use tarn_client::{Client, ErrorKind};
use tokio::task::JoinHandle;

pub struct Shuffler {
    stop: tokio::sync::oneshot::Sender<()>,
    task: JoinHandle<Moved>,
}

#[derive(Debug, Default)]
pub struct Moved {
    pub entries: u64,
    pub extents: u64,
}

impl Shuffler {
    /// Keeps moving the regions or extents of the paths that `pick` gives, which need not exist.
    pub async fn start(
        client: Client,
        seed: u64,
        pick: impl Fn(&mut StdRng) -> String + Send + 'static,
    ) -> Self {
        for service in ["naming", "partial-files", "extents"].repeat(2) {
            client.admin().add_ring(service, None).await.unwrap();
        }
        let (stop, mut stopped) = tokio::sync::oneshot::channel();
        let task = tokio::spawn(async move {
            let (mut rng, mut moved) = (StdRng::seed_from_u64(seed), Moved::default());
            while stopped.try_recv() == Err(tokio::sync::oneshot::error::TryRecvError::Empty) {
                let path = pick(&mut rng);
                if let Err(error) = shuffle(&client, &path, &mut rng, &mut moved).await {
                    use ErrorKind::*;
                    assert!(
                        matches!(
                            error.kind(),
                            NotFound | NotAFolder | NotAFile | Changed | Unavailable
                        ),
                        "{error:?}"
                    );
                }
                tokio::time::sleep(Duration::from_millis(rng.random_range(0..100))).await;
            }
            moved
        });
        Self { stop, task }
    }

    pub async fn finish(self) -> Moved {
        self.stop.send(()).ok();
        self.task.await.unwrap()
    }
}

async fn shuffle(
    client: &Client,
    path: &str,
    rng: &mut StdRng,
    moved: &mut Moved,
) -> tarn_client::Result<()> {
    if !client.stat(path).await?.is_folder() {
        let ring = *[4, 8, 11].choose(rng).unwrap();
        let start = *[0, 70_000].choose(rng).unwrap();
        moved.extents += client
            .admin()
            .move_extents(path, start..u64::MAX, ring)
            .await?;
        return Ok(());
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
    Ok(())
}
