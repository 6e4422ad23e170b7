//! Data that moves between tiers, and packs that move between two storage accounts, all the time.

use std::path::{Path, PathBuf};

use rand::prelude::*;
use tarn_client::{Client, RemoteState};

use crate::chore::Chore;
use crate::cluster::{eventually, files_below};

pub struct Tiering {
    chore: Chore<u64>,
    folder: PathBuf,
}

impl Tiering {
    /// Its storage accounts are below `folder`.
    pub async fn start(
        client: Client,
        folder: &Path,
        seed: u64,
        pick: impl Fn(&mut StdRng) -> String + Send + 'static,
    ) -> Self {
        let folder = folder.join("remote");
        for name in ["a", "b"] {
            let remote = tarn_client::Remote {
                url: format!("file://{}/{name}", folder.display()),
                ..Default::default()
            };
            client
                .admin()
                .add_remote(remote, Default::default())
                .await
                .unwrap();
        }
        let chore = Chore::start(seed, 1000, pick, move |path, mut rng| {
            let client = client.clone();
            async move {
                if rng.random_bool(0.2) {
                    let admin = client.admin();
                    let retired = rng.random_range(1..=2);
                    admin
                        .set_remote_state(3 - retired, RemoteState::Open)
                        .await?;
                    admin
                        .set_remote_state(retired, RemoteState::Retired)
                        .await?;
                }
                // Always with the same few bytes to move, or it would take the cores from the clients.
                let path = if path == "/" { "/ledgers" } else { &path };
                let tier = ["ssd", "hdd", "remote", "remote"].choose(&mut rng).unwrap();
                client.set_tier(path, Some(tier.parse()?)).await?;
                Ok(client.apply_tiers(path).await?.extents)
            }
        });
        Self { chore, folder }
    }

    /// Returns the folder, for [`until_empty`].
    pub async fn finish(self) -> PathBuf {
        assert!(self.chore.finish().await > 0);
        self.folder
    }
}

/// For a cluster without files: waits until the storage accounts in `folder` have no pack.
pub async fn until_empty(client: &Client, folder: &Path) {
    eventually("no pack to be left", async || {
        // One with a # is an upload that a dead node never completed.
        let is_gone = |file: &PathBuf| {
            file.to_string_lossy().contains('#')
                || file.iter().all(|part| part != "packs" && part != "markers")
        };
        client.admin().sweep_remotes().await.is_ok()
            && client.admin().purge().await.is_ok()
            && files_below(folder).iter().all(is_gone)
    })
    .await;
    let remotes = client.admin().remotes().await.unwrap();
    assert!(
        remotes.iter().any(|remote| remote
            .used
            .is_some_and(|used| used.writes > 0 && used.deletes > 0)),
        "{remotes:?}"
    );
}
