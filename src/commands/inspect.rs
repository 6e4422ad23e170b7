//! The commands that describe files and folders.

use std::io::Write;

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt};
use serde_json::json;
use tarn_client::{Client, Extent, Located};
use tarn_proto::json::{self, id};
use tarn_proto::text::Escaped;

use super::access::access_of;
use super::globs;
use super::output::{Output, size, time};
use crate::cli::{Ls, Units};

pub async fn ls(client: &Client, out: &mut Output, options: Ls) -> Result<()> {
    let (several, mut paths) = globs::expand_counted(client, options.paths).await;
    let mut started = false;
    while let Some(path) = paths.try_next().await? {
        let mut entries = if options.recursive {
            globs::walk(client, &path)
        } else {
            client.list(&path).err_into().boxed()
        };
        // Nothing is printed until something has worked.
        let mut next = entries.try_next().await?;
        if !started {
            out.open_array("")?;
            started = true;
        }
        while let Some(entry) = next {
            let name = Escaped(if several || options.recursive {
                &entry.path
            } else {
                entry.name()
            });
            let access = access_of(&entry);
            let line = || {
                if options.long {
                    format!(
                        "{:6} {:10} {:8} {:8} {:>12} {} {name}",
                        entry.kind(),
                        access.mode_text(),
                        access.owner,
                        access.group,
                        size(entry.length, options.units),
                        time(entry.modified)
                    )
                } else {
                    name.to_string()
                }
            };
            out.item(|| json::entry(&entry), line)?;
            next = entries.try_next().await?;
        }
    }
    Ok(out.close_array("")?)
}

pub async fn deleted(client: &Client, out: &mut Output) -> Result<()> {
    let mut items = client.list_deleted();
    out.open_array("")?;
    while let Some(item) = items.try_next().await? {
        let entry = item.entry.unwrap_or_default();
        out.item(
            || json!({"path": entry.path, "type": entry.kind(), "length": entry.length, "deleted": item.deleted}),
            || format!("{} {:6} {:>12} {}", time(item.deleted), entry.kind(), entry.length, Escaped(&entry.path)),
        )?;
    }
    Ok(out.close_array("")?)
}

/// Runs `show` for each path. In JSON, several make an array.
async fn for_each_path(
    client: &Client,
    out: &mut Output,
    patterns: Vec<String>,
    mut show: impl AsyncFnMut(&mut Output, String) -> Result<()>,
) -> Result<()> {
    let (several, mut paths) = globs::expand_counted(client, patterns).await;
    if several {
        out.open_array("")?;
    }
    while let Some(path) = paths.try_next().await? {
        show(out, path).await?;
    }
    Ok(out.close_array("")?)
}

pub async fn stat(client: &Client, out: &mut Output, path: String) -> Result<()> {
    let show = async |out: &mut Output, path: String| {
        let entry = client.stat(&path).await?;
        let text = || {
            let access = access_of(&entry);
            let sealed = if entry.sealed { ", sealed" } else { "" };
            let leased = if entry.leased {
                ", leased to a writer"
            } else {
                ""
            };
            let lines = [
                ("path", Escaped(&entry.path).to_string()),
                ("type", format!("{}{sealed}{leased}", entry.kind())),
                ("length", entry.length.to_string()),
                ("id", id(entry.id)),
                ("owner", access.owner.clone()),
                ("group", access.group.clone()),
                (
                    "mode",
                    format!("{} ({})", access.octal(), access.mode_text()),
                ),
                ("created", time(entry.created)),
                ("modified", time(entry.modified)),
                ("accessed", time(entry.accessed)),
                (
                    "expires",
                    if entry.expires > 0 {
                        time(entry.expires)
                    } else {
                        "never".into()
                    },
                ),
            ];
            lines
                .map(|(label, value)| format!("{label:9} {value}"))
                .join("\n")
        };
        Ok(out.item(|| json::entry(&entry), text)?)
    };
    for_each_path(client, out, vec![path], show).await
}

pub async fn du(client: &Client, out: &mut Output, paths: Vec<String>, units: Units) -> Result<()> {
    let show = async |out: &mut Output, path: String| {
        let total = client.summarize(&path).await?;
        Ok(out.item(
            || json!({"path": path, "length": total.length, "files": total.files, "folders": total.folders}),
            || format!("{}\t{} files\t{} folders\t{}", size(total.length, units), total.files, total.folders, Escaped(&path)),
        )?)
    };
    for_each_path(client, out, paths, show).await
}

pub async fn locate(client: &Client, out: &mut Output, path: String) -> Result<()> {
    let show = async |out: &mut Output, path: String| {
        if !client.stat(&path).await?.is_folder() {
            return show_extents(out, &client.locate(&path).await?).await;
        }
        let mut files = client.locate_folder(&path);
        out.open_array("")?;
        while let Some(file) = files.try_next().await? {
            show_extents(out, &file).await?;
        }
        Ok(out.close_array("")?)
    };
    for_each_path(client, out, vec![path], show).await
}

async fn show_extents(out: &mut Output, file: &Located) -> Result<()> {
    let entry = file.entry();
    let mut extents = file.extents();
    out.open_array(&format!(
        r#"{{"path":{},"length":{},"extents":"#,
        json!(entry.path),
        entry.length
    ))?;
    if !out.json {
        writeln!(out, "{}: {} bytes", Escaped(&entry.path), entry.length)?;
        writeln!(
            out,
            "{:16}  {:>13}  {:>10}  {:8}  REPLICAS",
            "EXTENT", "OFFSET", "LENGTH", "CRC"
        )?;
    }
    while let Some(extent) = extents.try_next().await? {
        out.item(|| json::extent(&extent), || extent_line(&extent))?;
    }
    Ok(out.close_array("}")?)
}

fn extent_line(extent: &Extent) -> String {
    let crc = match extent.crc {
        Some(crc) => format!("{crc:08x}"),
        None if extent.sealed => "-".into(),
        None => "open".into(),
    };
    let replicas: Vec<_> = extent
        .replicas
        .iter()
        .map(|replica| format!("{} ({})", replica.node, replica.tier().name()))
        .collect();
    format!(
        "{}  {:>13}  {:>10}  {crc:8}  {}",
        id(extent.id),
        extent.offset,
        extent.length,
        replicas.join(", ")
    )
}

pub async fn attributes(
    client: &Client,
    out: &mut Output,
    path: &str,
    name: Option<String>,
) -> Result<()> {
    let attributes = client.attributes(path).await?;
    let text = |value: &[u8]| String::from_utf8_lossy(value).into_owned();
    if let Some(name) = name {
        let value = text(
            attributes
                .get(&name)
                .with_context(|| format!("{path}: has no attribute {name}"))?,
        );
        return Ok(out.item(|| json!(value), || Escaped(&value).to_string())?);
    }
    if out.json {
        return Ok(out.item(
            || {
                attributes
                    .iter()
                    .map(|(name, value)| (name, text(value)))
                    .collect()
            },
            String::new,
        )?);
    }
    for (name, value) in &attributes {
        writeln!(out, "{}={}", Escaped(name), Escaped(&text(value)))?;
    }
    Ok(())
}
