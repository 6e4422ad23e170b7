//! From what was typed to paths in the cluster: globs, and walks of folders.

use anyhow::Result;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt, future};
use glob::{MatchOptions, Pattern};
use tarn_client::{Client, Entry, Error, ErrorKind};
use tarn_proto::Path;

type Paths = BoxStream<'static, Result<String>>;

const SPECIAL: [char; 3] = ['*', '?', '['];
/// As in the shell, a wildcard does not match the dot that starts a name.
const SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// The paths that `patterns` stand for, each pattern's in name order.
pub fn expand(client: &Client, patterns: Vec<String>) -> Paths {
    let client = client.clone();
    stream::iter(patterns)
        .then(move |pattern| expand_one(client.clone(), pattern))
        .try_flatten()
        .boxed()
}

/// Like [`expand`], and also tells whether there is more than one.
pub async fn expand_counted(client: &Client, patterns: Vec<String>) -> (bool, Paths) {
    let mut paths = expand(client, patterns);
    let head: Vec<_> = paths.by_ref().take(2).collect().await;
    if head.len() > 1 {
        (true, stream::iter(head).chain(paths).boxed())
    } else {
        (false, stream::iter(head).boxed())
    }
}

async fn expand_one(client: Client, pattern: String) -> Result<Paths> {
    // A name that exists as typed wins.
    if !pattern.contains(SPECIAL) || exists(&client, &pattern).await? {
        return Ok(stream::iter([Ok(pattern)]).boxed());
    }
    let parsed = Path::parse(&pattern)?;
    let mut paths = stream::iter([Ok("/".to_owned())]).boxed();
    for name in parsed.names().map(str::to_owned) {
        let client = client.clone();
        paths = paths
            .and_then(move |folder| matching(client.clone(), folder, name.clone()))
            .try_flatten()
            .boxed();
    }
    match paths.try_next().await? {
        Some(first) => Ok(stream::iter([Ok(first)]).chain(paths).boxed()),
        None => Err(Error::at(parsed, ErrorKind::NotFound).into()),
    }
}

/// The entries of `folder` that `name` stands for.
async fn matching(client: Client, folder: String, name: String) -> Result<Paths> {
    let literal = child(&folder, &name);
    if exists(&client, &literal).await? {
        return Ok(stream::iter([Ok(literal)]).boxed());
    }
    let (Some(special), Ok(pattern)) = (name.find(SPECIAL), Pattern::new(&name)) else {
        return Ok(stream::empty().boxed());
    };
    // Only names that start with the pattern's plain part need to be listed.
    let prefix = name[..special].to_owned();
    let entries = client.list_after(
        &folder,
        &prefix[..prefix.floor_char_boundary(special.saturating_sub(1))],
    );
    let in_reach = move |entry: &Entry| {
        future::ok(entry.name() < prefix.as_str() || entry.name().starts_with(&prefix))
    };
    let matches = move |entry: &Entry| {
        future::ready(entry.path != folder && pattern.matches_with(entry.name(), SHELL))
    };
    Ok(entries
        .try_take_while(in_reach)
        .try_filter(matches)
        .map_ok(|entry| entry.path)
        .err_into()
        .boxed())
}

async fn exists(client: &Client, path: &str) -> Result<bool> {
    match client.stat(path).await {
        Ok(_) => Ok(true),
        Err(error) if error.is_absence() => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// Everything below `folder`, each folder before its entries. It holds one page for each level.
pub fn walk(client: &Client, folder: &str) -> BoxStream<'static, Result<Entry>> {
    let start = (client.clone(), vec![client.list(folder)]);
    let step = |(client, mut levels): (
        Client,
        Vec<BoxStream<'static, tarn_client::Result<Entry>>>,
    )| async move {
        loop {
            let Some(entry) = levels.last_mut()?.next().await else {
                levels.pop();
                continue;
            };
            if let Ok(entry) = &entry
                && entry.is_folder()
            {
                levels.push(client.list(&entry.path));
            }
            return Some((entry.map_err(Into::into), (client, levels)));
        }
    };
    stream::unfold(start, step).boxed()
}

pub fn child(folder: &str, name: &str) -> String {
    format!("{}/{name}", folder.trim_end_matches('/'))
}
