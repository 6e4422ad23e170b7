//! A node's side of `tarn admin disk replace`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tarn_proto::text::{self, Escaped};
use tarn_proto::wire::{ForgetDisk, ForgottenDisk};
use tarn_proto::{Error, ErrorKind, Result, events};

use super::Node;
use super::known_disks::{KnownDisks, is_blank};

impl Node {
    /// Does nothing for a disk that is in use, so that the call can be repeated.
    pub(super) async fn forget_disk(self: Arc<Self>, request: ForgetDisk) -> Result<ForgottenDisk> {
        let folder = self.config.node.dir.join(&request.folder);
        let disks = self.disks();
        let Some(disk) = disks.iter().find(|disk| folder == Path::new(&disk.path)) else {
            let known = text::list(disks.iter().map(|disk| &disk.path)).unwrap_or("none".into());
            let message = format!(
                "{}: is not one of its disks, which are {known}",
                Escaped(&request.folder)
            );
            return Err(Error::new(ErrorKind::NotFound, message));
        };
        let path = disk.path.clone();
        if disk.failed {
            // The disks within the folder were lost along with it.
            let lost = disks
                .iter()
                .filter(|disk| disk.failed)
                .map(|disk| PathBuf::from(&disk.path));
            let lost = Vec::from_iter(lost.filter(|other| other.starts_with(&folder)));
            let node_folder = self.config.node.dir.clone();
            let forget = move || {
                if !is_blank(&folder) {
                    return Err(Error::invalid(format!(
                        "{}: is not empty; restart the node to try that disk again, or empty the folder",
                        folder.display()
                    )));
                }
                let forgotten =
                    KnownDisks::read(&node_folder).and_then(|known| known.forget(&lost));
                forgotten.map_err(|error| Error::internal(format!("{error:#}")))
            };
            tokio::task::spawn_blocking(forget).await??;
            events::notice(format!(
                "the disk {path} of {} is replaced by an empty folder",
                self.config.node.name
            ));
            self.disk_replaced.notify_one();
        }
        Ok(ForgottenDisk { path })
    }
}
