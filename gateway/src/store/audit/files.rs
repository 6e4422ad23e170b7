//! The audit log on disk: for each account, segments that are named by when they began. All of this blocks.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use tarn_proto::wire::{AuditPage, AuditPosition, ReadAuditPage};

use super::{AuditOptions, line_start};

/// An account's log is about this many segments when it is full.
const SEGMENTS: u64 = 16;
const SEGMENT_MS: u64 = 86_400_000;
const PAGE_BYTES: u64 = 256 << 10;

pub struct Files {
    options: AuditOptions,
    /// Where each account's next line goes. A new process starts new segments, so a torn line is the
    /// last of its file.
    ends: HashMap<String, AuditPosition>,
}

fn entries(folder: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect(),
    }
}

impl Files {
    pub fn new(options: AuditOptions) -> Self {
        Self {
            options,
            ends: HashMap::new(),
        }
    }

    fn file(&self, account: &str, segment: u64) -> PathBuf {
        self.options
            .folder
            .join(account)
            .join(format!("{segment}.jsonl"))
    }

    /// Oldest first.
    fn segments(&self, account: &str) -> io::Result<Vec<u64>> {
        let names = entries(&self.options.folder.join(account))?;
        let mut segments = Vec::from_iter(
            names
                .iter()
                .filter_map(|name| name.strip_suffix(".jsonl")?.parse::<u64>().ok()),
        );
        segments.sort();
        Ok(segments)
    }

    pub fn append(&mut self, account: &str, lines: &[u8]) -> io::Result<()> {
        let now = tarn_proto::now();
        let has_room = |end: &AuditPosition| {
            end.offset < self.options.max_bytes / SEGMENTS
                && now < end.segment.saturating_add(SEGMENT_MS)
        };
        let mut end = match self.ends.get(account).copied().filter(has_room) {
            Some(end) => end,
            None => self.start_segment(account, now)?,
        };
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.file(account, end.segment))?;
        // Someone may have shipped the file and removed it.
        end.offset = end.offset.min(file.metadata()?.len());
        let written = file.write_all_at(lines, end.offset);
        if written.is_ok() {
            end.offset += lines.len() as u64;
        }
        self.ends.insert(account.into(), end);
        written.or_else(|error| file.set_len(end.offset).and(Err(error)))
    }

    fn start_segment(&self, account: &str, now: u64) -> io::Result<AuditPosition> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(self.options.folder.join(account))?;
        let last = self.segments(account)?.pop().unwrap_or(0);
        self.prune(account)?;
        Ok(AuditPosition {
            segment: now.max(last.saturating_add(1)),
            offset: 0,
        })
    }

    pub fn prune_all(&self) -> io::Result<()> {
        let mut outcome = Ok(());
        for account in entries(&self.options.folder)? {
            // A log shipper may keep a file of its own here.
            if self.options.folder.join(&account).is_dir() {
                outcome = outcome.and(self.prune(&account));
            }
        }
        outcome
    }

    /// Removes what is too old, and leaves room for one more segment.
    fn prune(&self, account: &str) -> io::Result<()> {
        let mut bytes = self.options.max_bytes / SEGMENTS;
        for file in self
            .segments(account)?
            .into_iter()
            .rev()
            .map(|segment| self.file(account, segment))
        {
            let metadata = fs::metadata(&file)?;
            let is_old = metadata
                .modified()?
                .elapsed()
                .is_ok_and(|age| age > self.options.retention);
            bytes += metadata.len();
            if is_old || bytes > self.options.max_bytes {
                fs::remove_file(file)?;
            }
        }
        Ok(())
    }

    pub fn page(
        &self,
        ReadAuditPage {
            account,
            since,
            from,
        }: &ReadAuditPage,
    ) -> io::Result<AuditPage> {
        let segments = self.segments(account)?;
        // A segment's lines are from before the next one began.
        let first = segments
            .partition_point(|segment| segment < since)
            .saturating_sub(1);
        let mut rest = segments[first..]
            .iter()
            .copied()
            .filter(|segment| *segment >= from.segment);
        let Some(segment) = rest.next() else {
            return Ok(AuditPage::default());
        };
        let start = if segment == from.segment {
            from.offset
        } else {
            0
        };
        let mut file = BufReader::new(File::open(self.file(account, segment))?);
        file.seek(SeekFrom::Start(start))?;

        let mut lines = Vec::new();
        let mut offset = start;
        let earliest = line_start(*since);
        while offset - start < PAGE_BYTES {
            let mut line = Vec::new();
            offset += file.read_until(b'\n', &mut line)? as u64;
            if line.pop() != Some(b'\n') {
                return Ok(AuditPage {
                    lines,
                    next: rest
                        .next()
                        .map(|segment| AuditPosition { segment, offset: 0 }),
                });
            }
            lines.extend(
                String::from_utf8(line)
                    .ok()
                    .filter(|line| *line >= earliest),
            );
        }
        Ok(AuditPage {
            lines,
            next: Some(AuditPosition { segment, offset }),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn read(files: &Files, since: u64) -> Vec<String> {
        let mut lines = Vec::new();
        let mut next = Some(AuditPosition::default());
        while let Some(from) = next {
            let page = files
                .page(&ReadAuditPage {
                    account: "a".into(),
                    since,
                    from,
                })
                .unwrap();
            lines.extend(page.lines);
            next = page.next;
        }
        lines
    }

    #[test]
    fn the_newest_lines_are_kept_within_the_size_and_a_torn_one_is_skipped() {
        let folder = tempfile::tempdir().unwrap();
        let options = AuditOptions {
            gateway: String::new(),
            folder: folder.path().into(),
            retention: Duration::MAX,
            max_bytes: 16_000,
        };
        let lines = Vec::from_iter((0..1000).map(|time| format!("{}{:65}", line_start(time), "}")));
        for half in lines.chunks(900) {
            let mut files = Files::new(options.clone());
            for line in half {
                files.append("a", format!("{line}\n").as_bytes()).unwrap();
            }
            files.append("a", b"{\"time\":\"20").unwrap();
        }
        fs::write(folder.path().join("stray"), "").unwrap();
        let files = Files::new(options);
        files.prune_all().unwrap();
        let kept = read(&files, 0);
        assert!(
            (140..=160).contains(&kept.len()) && lines.ends_with(&kept),
            "{}",
            kept.len()
        );
        assert_eq!(read(&files, 990), lines[990..]);
    }
}
