//! A read-only gateway for a test's cluster.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use tarn_client::{Client, Config};

use crate::cluster::{Cluster, Process, appending, tarn};

/// It has the master keys, but neither the cluster's key nor a way to its nodes.
pub struct Reader {
    pub dir: PathBuf,
    address: String,
    _process: Process,
}

impl Reader {
    /// `settings` are lines of TOML.
    pub fn start(
        cluster: &Cluster,
        url: &str,
        endpoint: &str,
        credentials: &str,
        settings: &str,
    ) -> Self {
        let dir = cluster.dir.path().join("reader");
        let address = cluster.ports.address(45);
        fs::create_dir_all(&dir).unwrap();
        fs::write(dir.join("credentials"), credentials).unwrap();
        let index = format!(
            "index.url = {url:?}\nindex.endpoint = {endpoint:?}\nindex.credentials_file = 'credentials'"
        );
        fs::write(
            dir.join("config.toml"),
            format!(
                "gateway.listen = {address:?}\nkeys.dir = '../keys/accounts'\n{index}\n{settings}"
            ),
        )
        .unwrap();
        let mut command = tarn();
        command
            .args(["serve", "--read-only", "--config"])
            .arg(dir.join("config.toml"))
            .stderr(appending(&dir.join("log")));
        Self {
            _process: Process::spawn(&mut command).ready(),
            dir,
            address,
        }
    }

    /// For a client that does not retry.
    pub fn config(&self, token: &str) -> Config {
        Config::new([&self.address])
            .token(token)
            .retry_for(Duration::ZERO)
    }

    pub async fn client(&self, token: &str) -> Client {
        Client::connect(self.config(token)).await.unwrap()
    }
}
