//! A file system of its own for a folder, to fill up or to cut the power to. It needs root.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// An ext4 image, mounted so that only fsync gets anything to it.
pub struct Image {
    file: PathBuf,
    folder: PathBuf,
}

impl Image {
    pub fn create(file: PathBuf, folder: &Path, bytes: u64) -> Self {
        File::create(&file).unwrap().set_len(bytes).unwrap();
        run(Command::new("mkfs.ext4")
            .args([
                "-q",
                "-m0",
                "-b4096",
                "-i8192",
                "-Elazy_itable_init=0,lazy_journal_init=0",
            ])
            .arg(&file));
        fs::create_dir_all(folder).unwrap();
        let image = Self {
            file,
            folder: folder.to_owned(),
        };
        image.mount();
        image
    }

    fn mount(&self) {
        run(Command::new("mount")
            .args(["-o", "loop,commit=600"])
            .args([&self.file, &self.folder]));
    }

    /// Copies what has reached the disk. The processes that use it must be suspended.
    pub fn capture(&self) {
        run(Command::new("cp")
            .arg("--sparse=always")
            .args([&self.file, &self.file.with_extension("copy")]));
    }

    /// Goes on from the copy. The processes must be dead.
    pub fn revert(&self) {
        run(Command::new("umount").arg(&self.folder));
        fs::rename(self.file.with_extension("copy"), &self.file).unwrap();
        self.mount();
    }

    /// Leaves `free` bytes, until [`Self::empty`].
    pub fn fill(&self, free: u64) {
        let stats = rustix::fs::statvfs(&self.folder).unwrap();
        let filler = File::create(self.folder.join("filler")).unwrap();
        let bytes = (stats.f_bavail * stats.f_frsize).saturating_sub(free);
        // With nothing to be left, this runs out of space, which is the point.
        rustix::fs::fallocate(&filler, rustix::fs::FallocateFlags::empty(), 0, bytes).ok();
    }

    pub fn empty(&self) {
        fs::remove_file(self.folder.join("filler")).ok();
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        Command::new("umount")
            .arg("--lazy")
            .arg(&self.folder)
            .status()
            .ok();
    }
}

/// A file system on which every write hangs, until this is dropped or the test's process dies.
pub struct Frozen(Child);

impl Frozen {
    pub fn new(mount: &Path) -> Self {
        let device = |folder: &Path| folder.metadata().unwrap().dev();
        assert_ne!(device(mount), device(mount.parent().unwrap()));
        let thaw = Command::new("sh")
            .args(["-c", "read -r _; fsfreeze --unfreeze \"$0\""])
            .arg(mount)
            .stdin(Stdio::piped())
            .process_group(0)
            .spawn();
        let frozen = Self(thaw.unwrap());
        let freeze = Command::new("fsfreeze").arg("--freeze").arg(mount).status();
        assert!(freeze.unwrap().success());
        frozen
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        // This closes its input first.
        self.0.wait().ok();
    }
}
