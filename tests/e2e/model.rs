//! Random operations, good and bad, sent to a cluster and to a model of a file system in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::prelude::*;
use tarn_client::ErrorKind::{self, *};
use tarn_client::{Client, CreateOptions};
use tokio::io::AsyncWriteExt;

use crate::cluster::{Cluster, eventually, extents, list, noise};
use crate::shuffler;

/// Stands for its bytes, which would not print well.
#[derive(Clone, Copy, Debug)]
struct Noise {
    seed: u64,
    length: usize,
}

impl Noise {
    fn bytes(self) -> Vec<u8> {
        noise(self.seed, self.length)
    }
}

#[derive(Debug)]
enum Operation {
    MakeFolder {
        parents: bool,
    },
    Put {
        data: Noise,
        parents: bool,
        overwrite: bool,
        parts: usize,
    },
    Append {
        data: Noise,
        offset: Option<u64>,
    },
    WriteWithLease {
        data: Noise,
    },
    Rename {
        to: String,
        overwrite: bool,
    },
    Delete {
        recursive: bool,
    },
    Concat {
        sources: Vec<String>,
    },
    Truncate {
        length: u64,
    },
    Seal,
    SetAttribute {
        value: Option<u8>,
    },
    Attribute,
    Read {
        start: u64,
        end: u64,
    },
    List,
    Summarize,
}

#[derive(Debug, PartialEq)]
enum Answer {
    Done,
    Number(u64),
    /// A length and a checksum, which print better than the bytes.
    Content(usize, u32),
    Entries(Vec<(String, Option<u64>)>),
    Totals(u64, u64, u64),
}

fn content(bytes: &[u8]) -> Answer {
    Answer::Content(bytes.len(), crc32fast::hash(bytes))
}

#[derive(Clone, Default)]
struct Entry {
    /// `None` for a folder.
    data: Option<Vec<u8>>,
    sealed: bool,
    attribute: Option<u8>,
}

/// By path, with "" for the root.
#[derive(Clone)]
struct Model(BTreeMap<String, Entry>);

fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(index, _)| &path[..index])
}

fn is_below(path: &str, folder: &str) -> bool {
    ancestors(path).any(|ancestor| ancestor == folder)
}

fn require(holds: bool, otherwise: ErrorKind) -> Result<(), ErrorKind> {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl Model {
    fn find(&mut self, path: &str) -> Result<Option<&mut Entry>, ErrorKind> {
        require(
            ancestors(path).all(|ancestor| {
                self.0
                    .get(ancestor)
                    .is_none_or(|entry| entry.data.is_none())
            }),
            NotAFolder,
        )?;
        Ok(self.0.get_mut(path))
    }

    fn entry(&mut self, path: &str) -> Result<&mut Entry, ErrorKind> {
        self.find(path)?.ok_or(NotFound)
    }

    fn file(&mut self, path: &str) -> Result<&mut Vec<u8>, ErrorKind> {
        self.entry(path)?.data.as_mut().ok_or(NotAFile)
    }

    fn writable(&mut self, path: &str) -> Result<&mut Vec<u8>, ErrorKind> {
        require(!self.entry(path)?.sealed, Sealed)?;
        self.file(path)
    }

    fn add(&mut self, path: &str, entry: Entry, parents: bool) -> Result<(), ErrorKind> {
        for ancestor in ancestors(path) {
            require(parents || self.0.contains_key(ancestor), NotFound)?;
            self.0.entry(ancestor.to_owned()).or_default();
        }
        self.0.insert(path.to_owned(), entry);
        Ok(())
    }

    fn subtree(&self, top: &str) -> Vec<(String, Entry)> {
        self.0
            .clone()
            .into_iter()
            .filter(|(path, _)| path == top || is_below(path, top))
            .collect()
    }

    /// An operation that fails changes nothing.
    fn run(&mut self, path: &str, operation: &Operation) -> Result<Answer, ErrorKind> {
        let mut changed = self.clone();
        changed.apply(path, operation).inspect(|_| *self = changed)
    }

    fn apply(&mut self, path: &str, operation: &Operation) -> Result<Answer, ErrorKind> {
        match *operation {
            Operation::MakeFolder { parents } => match self.find(path)? {
                Some(entry) => require(parents && entry.data.is_none(), AlreadyExists)?,
                None => self.add(path, Entry::default(), parents)?,
            },
            Operation::Put {
                data,
                parents,
                overwrite,
                ..
            } => {
                if let Some(old) = self.find(path)? {
                    require(old.data.is_some(), NotAFile).and(require(overwrite, AlreadyExists))?;
                }
                self.add(
                    path,
                    Entry {
                        data: Some(data.bytes()),
                        ..Entry::default()
                    },
                    parents,
                )?;
            }
            Operation::Append { data, offset } => {
                let file = self.writable(path)?;
                let length = file.len() as u64;
                require(offset.is_none_or(|offset| offset == length), StaleOffset)?;
                file.extend(data.bytes());
                return Ok(Answer::Number(length));
            }
            Operation::WriteWithLease { data } => self.writable(path)?.extend(data.bytes()),
            Operation::Rename { ref to, overwrite } => self.rename(path, to, overwrite)?,
            Operation::Delete { recursive } => {
                self.entry(path)?;
                require(!path.is_empty(), InvalidArgument)?;
                require(recursive || self.subtree(path).len() == 1, NotEmpty)?;
                self.0
                    .retain(|other, _| other != path && !is_below(other, path));
            }
            Operation::Concat { ref sources } => return self.concat(path, sources),
            Operation::Truncate { length } => {
                let file = self.writable(path)?;
                require(length <= file.len() as u64, InvalidArgument)?;
                file.truncate(length as usize);
            }
            Operation::Seal => {
                self.file(path)?;
                self.entry(path)?.sealed = true;
            }
            Operation::SetAttribute { value } => {
                let old = std::mem::replace(&mut self.entry(path)?.attribute, value);
                require(old.or(value).is_some(), NotFound)?;
            }
            Operation::Attribute => return Ok(content(self.entry(path)?.attribute.as_slice())),
            Operation::Read { start, end } => {
                let file = self.file(path)?;
                let end = file.len().min(end as usize);
                return Ok(content(&file[end.min(start as usize)..end]));
            }
            Operation::List => {
                let is_file = self.entry(path)?.data.is_some();
                let listed = |other: &str| {
                    if is_file {
                        other == path
                    } else {
                        ancestors(other).last() == Some(path)
                    }
                };
                let entries = self
                    .subtree(path)
                    .into_iter()
                    .filter(|(other, _)| listed(other));
                return Ok(Answer::Entries(
                    entries
                        .map(|(path, entry)| (path, entry.data.map(|data| data.len() as u64)))
                        .collect(),
                ));
            }
            Operation::Summarize => {
                self.entry(path)?;
                let entries = self.subtree(path);
                let lengths: Vec<_> = entries
                    .iter()
                    .filter_map(|(_, entry)| Some(entry.data.as_ref()?.len() as u64))
                    .collect();
                return Ok(Answer::Totals(
                    lengths.iter().sum(),
                    lengths.len() as u64,
                    (entries.len() - lengths.len()) as u64,
                ));
            }
        }
        Ok(Answer::Done)
    }

    fn rename(&mut self, from: &str, to: &str, overwrite: bool) -> Result<(), ErrorKind> {
        let is_folder = self.entry(from)?.data.is_none();
        let replaced_is_folder = self.find(to)?.map(|entry| entry.data.is_none());
        if from == to {
            return Ok(());
        }
        require(!is_below(to, from), InvalidArgument)?;
        if let Some(replaced_is_folder) = replaced_is_folder {
            require(overwrite, AlreadyExists)?;
            require(
                is_folder == replaced_is_folder,
                if is_folder { NotAFolder } else { NotAFile },
            )?;
            require(self.subtree(to).len() == 1, NotEmpty)?;
        }
        for (path, entry) in self.subtree(from) {
            self.0.remove(&path);
            self.add(&format!("{to}{}", &path[from.len()..]), entry, false)?;
        }
        Ok(())
    }

    fn concat(&mut self, target: &str, sources: &[String]) -> Result<Answer, ErrorKind> {
        let repeats =
            |index: usize| sources[index] == target || sources[..index].contains(&sources[index]);
        require(!(0..sources.len()).any(repeats), InvalidArgument)?;
        let added: Vec<_> = sources
            .iter()
            .map(|source| self.file(source).cloned())
            .collect::<Result<_, _>>()?;
        if self.find(target)?.is_none() {
            self.add(
                target,
                Entry {
                    data: Some(Vec::new()),
                    ..Entry::default()
                },
                false,
            )?;
        }
        self.writable(target)?.extend(added.concat());
        self.0.retain(|path, _| !sources.contains(path));
        Ok(Answer::Number(self.file(target)?.len() as u64))
    }

    /// Mostly a path that exists, or a new name below one.
    fn pick_path(&self, rng: &mut StdRng, prefer_file: bool) -> String {
        let files = self
            .0
            .iter()
            .filter(|(_, entry)| entry.data.is_some())
            .map(|(path, _)| path);
        let file = files
            .choose(rng)
            .filter(|_| prefer_file && rng.random_bool(0.85));
        file.cloned().unwrap_or_else(|| {
            let base = self.0.keys().choose(rng).unwrap().clone();
            (0..*[0, 1, 1, 2].choose(rng).unwrap()).fold(base, |path, _| {
                format!("{path}/{}", ["a", "a-b", "é", ".c"].choose(rng).unwrap())
            })
        })
    }

    fn pick(&self, rng: &mut StdRng) -> (String, Operation) {
        let choice = rng.random_range(0..100);
        let path = self.pick_path(
            rng,
            (36..90).contains(&choice) && (choice >= 44 || choice % 2 == 0),
        );
        let length = self
            .0
            .get(&path)
            .and_then(|entry| entry.data.as_ref())
            .map_or(0, |data| data.len() as u64);
        let longest = *[2, 100, 100, 150_000].choose(rng).unwrap();
        let data = Noise {
            seed: rng.random(),
            length: rng.random_range(0..longest),
        };
        let operation = match choice {
            0..8 => Operation::MakeFolder {
                parents: rng.random(),
            },
            8..26 => Operation::Put {
                data,
                parents: rng.random(),
                overwrite: rng.random(),
                parts: rng.random_range(0..3),
            },
            26..29 => Operation::Delete {
                recursive: rng.random(),
            },
            29..36 => Operation::Rename {
                to: self.pick_path(rng, false),
                overwrite: rng.random(),
            },
            36..44 => Operation::Concat {
                sources: (0..rng.random_range(1..4))
                    .map(|_| self.pick_path(rng, true))
                    .collect(),
            },
            44..62 => Operation::Append {
                data,
                offset: *[None, None, Some(length), Some(length / 2), Some(length + 1)]
                    .choose(rng)
                    .unwrap(),
            },
            62..67 => Operation::WriteWithLease { data },
            67..74 => Operation::Truncate {
                length: rng.random_range(0..=length + length / 8 + 1),
            },
            74..75 => Operation::Seal,
            75..78 => Operation::Rename {
                to: self.pick_path(rng, choice % 2 == 0),
                overwrite: true,
            },
            78..84 => Operation::Read {
                start: 0,
                end: u64::MAX,
            },
            84..90 => Operation::Read {
                start: rng.random_range(0..=length + 1),
                end: rng.random_range(0..=length + 1),
            },
            90..93 => Operation::SetAttribute {
                value: rng.random_bool(0.7).then(|| rng.random()),
            },
            93..95 => Operation::Attribute,
            95..98 => Operation::List,
            _ => Operation::Summarize,
        };
        (path, operation)
    }
}

fn absolute(path: &str) -> &str {
    if path.is_empty() { "/" } else { path }
}

async fn perform(
    client: &Client,
    path: &str,
    operation: &Operation,
) -> tarn_client::Result<Answer> {
    let path = absolute(path);
    match *operation {
        Operation::MakeFolder { parents: true } => client.make_folders(path).await?,
        Operation::MakeFolder { parents: false } => client.make_folder(path).await?,
        Operation::Put {
            data,
            parents,
            overwrite,
            parts,
        } => {
            let data = data.bytes();
            let options = CreateOptions::new().parents(parents).overwrite(overwrite);
            let mut staged = Vec::new();
            for part in 0..parts {
                staged.push(client.stage(path).await?);
                staged[part]
                    .write_all(&data[data.len() * part / parts..data.len() * (part + 1) / parts])
                    .await?;
            }
            if parts == 0 {
                client.put(path, data, options).await?;
            } else {
                client.publish(path, staged, options).await?;
            }
        }
        Operation::Append { data, offset: None } => {
            return client.append(path, data.bytes()).await.map(Answer::Number);
        }
        Operation::Append {
            data,
            offset: Some(offset),
        } => {
            return client
                .append_at(path, offset, data.bytes())
                .await
                .map(|()| Answer::Number(offset));
        }
        Operation::WriteWithLease { data } => {
            let mut writer = client.open_writer(path).await?;
            writer.write_all(&data.bytes()).await?;
            writer.close().await?;
        }
        Operation::Rename {
            ref to,
            overwrite: true,
        } => client.rename_over(path, absolute(to)).await?,
        Operation::Rename {
            ref to,
            overwrite: false,
        } => client.rename(path, absolute(to)).await?,
        Operation::Delete { recursive: true } => client.delete_all(path).await?,
        Operation::Delete { recursive: false } => client.delete(path).await?,
        Operation::Concat { ref sources } => {
            return client
                .concat(path, sources.iter().map(|source| absolute(source)))
                .await
                .map(Answer::Number);
        }
        Operation::Truncate { length } => client.truncate(path, length).await?,
        Operation::Seal => client.seal(path).await?,
        Operation::SetAttribute { value: Some(value) } => {
            client.set_attribute(path, "key", vec![value]).await?
        }
        Operation::SetAttribute { value: None } => client.remove_attribute(path, "key").await?,
        Operation::Attribute => {
            return Ok(content(
                client
                    .attributes(path)
                    .await?
                    .get("key")
                    .unwrap_or(&Bytes::new()),
            ));
        }
        Operation::Read { start, end } => {
            return Ok(content(
                &client.open(path).await?.read_range(start..end).await?,
            ));
        }
        Operation::List => {
            client.stat(path).await?;
            let entries = list(client, path).await.into_iter();
            return Ok(Answer::Entries(
                entries
                    .map(|entry| {
                        (
                            entry.path.clone(),
                            (!entry.is_folder()).then_some(entry.length),
                        )
                    })
                    .collect(),
            ));
        }
        Operation::Summarize => {
            let total = client.summarize(path).await?;
            return Ok(Answer::Totals(total.length, total.files, total.folders));
        }
    }
    Ok(Answer::Done)
}

/// Every file has the model's bytes, in extents that tile it and carry the right checksums.
async fn compare_files(client: &Client, model: &Model, seed: u64) {
    for (path, data) in model
        .0
        .iter()
        .filter_map(|(path, entry)| Some((path, entry.data.as_ref()?)))
    {
        assert_eq!(
            content(&client.read(path).await.unwrap()),
            content(data),
            "seed {seed}: {path}"
        );
        let mut end = 0;
        for extent in extents(client, path).await {
            assert_eq!(
                std::mem::replace(&mut end, extent.end()),
                extent.offset,
                "seed {seed}: {path}"
            );
            let crc = crc32fast::hash(&data[extent.offset as usize..end as usize]);
            assert!(
                extent.crc.is_none_or(|reported| reported == crc),
                "seed {seed}: {path}"
            );
        }
        assert_eq!(end, data.len() as u64, "seed {seed}: {path}");
    }
}

#[tokio::test]
async fn random_operations_agree_with_the_model() {
    run_sequences(
        &Cluster::start(3, &["extent.max_size=64KiB"]),
        &Mutex::default(),
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn random_operations_agree_with_the_model_while_custody_moves() {
    let cluster = Cluster::start(3, &["extent.max_size=64KiB"]);
    let client = cluster.client().await;
    let paths = Arc::new(Mutex::new(vec![String::new()]));
    let known = paths.clone();
    let pick = move |rng: &mut StdRng| absolute(known.lock().choose(rng).unwrap()).to_owned();
    let shuffler = shuffler::start(client.clone(), 0, pick).await;
    run_sequences(&cluster, &paths).await;
    let moved = shuffler.finish().await;
    assert!(moved.entries > 0 && moved.extents > 0, "{moved:?}");

    // Nothing is left behind in any ring but the root folder's own row.
    eventually("empty rings", async || {
        client.admin().purge().await.unwrap();
        client
            .status()
            .await
            .unwrap()
            .rings
            .iter()
            .all(|ring| ring.size == u64::from(ring.id == 2))
    })
    .await;
}

/// Keeps `paths` to those that exist. `TARN_SEED=N` runs one other sequence.
async fn run_sequences(cluster: &Cluster, paths: &Mutex<Vec<String>>) {
    let clients = cluster.client_of_each().await;
    let seeds =
        std::env::var("TARN_SEED").map_or((0..4).collect(), |seed| vec![seed.parse().unwrap()]);
    for seed in seeds {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut model = Model([(String::new(), Entry::default())].into());
        for step in 0..400 {
            *paths.lock() = model.0.keys().cloned().collect();
            let (path, operation) = model.pick(&mut rng);
            let actual = perform(clients.choose(&mut rng).unwrap(), &path, &operation).await;
            let expected = model.run(&path, &operation);
            let note = format!("{:?}", actual.as_ref().err());
            assert_eq!(
                actual.map_err(|error| error.kind()),
                expected,
                "seed {seed}, step {step}: {path:?} {operation:?} {note}"
            );
        }
        compare_files(&clients[0], &model, seed).await;
        assert_eq!(
            clients[0].check("/", false).await.unwrap().dangling,
            0,
            "seed {seed}"
        );
        for entry in list(&clients[0], "/").await {
            clients[0].delete_all(&entry.path).await.unwrap();
        }
        clients[0].remove_attribute("/", "key").await.ok();
    }
}
