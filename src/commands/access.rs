//! `chmod`, `chown`, `getfacl` and `setfacl`.

use std::cell::RefCell;

use anyhow::{Result, anyhow, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tarn_client::{Access, AccessChange, Acl, AclEntry, AclKind, Client, Entry};
use tarn_proto::access::letters;
use tarn_proto::text::Escaped;

use super::failures::each;
use super::globs;
use super::output::{Output, spinner};
use super::signals::stop_signal;
use crate::cli::{AccessCommand, Setfacl, Targets};

pub fn access_of(entry: &Entry) -> Access {
    entry.access.clone().unwrap_or_default()
}

pub async fn run(client: &Client, out: &mut Output, command: AccessCommand) -> Result<()> {
    let (change, targets) = match command {
        AccessCommand::Getfacl { recursive, paths } => {
            return getfacl(client, out, paths, recursive).await;
        }
        AccessCommand::Chmod { mode, targets } => (AccessChange::mode(mode), targets),
        AccessCommand::Chown { owner, targets } => {
            let (user, group) = owner.split_once(':').unwrap_or((&owner, ""));
            (AccessChange::owner(Some(user), Some(group)), targets)
        }
        AccessCommand::Setfacl(options) => (acl_change(&options), options.targets),
    };
    let Targets {
        recursive,
        resume,
        paths,
    } = targets;
    let (several, paths) = globs::expand_counted(client, paths).await;
    ensure!(resume.is_none() || !several, "--resume is for one path");
    let change = &change;
    let resume = resume.as_deref();
    if !recursive {
        return each(
            paths.and_then(|path| async move { Ok(client.set_access(&path, change).await?) }),
        )
        .await;
    }
    let reached = RefCell::new(None);
    let changes =
        paths.and_then(async |path| change_tree(client, &path, change, resume, &reached).await);
    let outcome = tokio::select! {
        outcome = each(changes) => outcome,
        () = stop_signal()? => Err(anyhow!("interrupted")),
    };
    outcome.map_err(|error| match reached.take() {
        Some((top, last)) => anyhow!("{error}; to go on in {top}, add --resume {last:?}"),
        None => error,
    })
}

fn acl_change(options: &Setfacl) -> AccessChange {
    let scoped = |acl: &Acl| {
        let entries = acl.entries.iter().map(|entry| AclEntry {
            is_default: entry.is_default || options.default,
            ..entry.clone()
        });
        Acl {
            entries: entries.collect(),
        }
    };
    match options {
        Setfacl {
            modify: Some(acl), ..
        } => AccessChange::modify_acl(scoped(acl)),
        Setfacl {
            remove: Some(acl), ..
        } => AccessChange::remove_acl_entries(scoped(acl)),
        Setfacl { set: Some(acl), .. } => AccessChange::replace_acl(scoped(acl)),
        Setfacl {
            remove_default: true,
            ..
        } => AccessChange::remove_default_acl(),
        _ => AccessChange::remove_acl(),
    }
}

/// Keeps `top` and the last path that is done in `reached` for as long as there is more to do.
async fn change_tree(
    client: &Client,
    top: &str,
    change: &AccessChange,
    resume: Option<&str>,
    reached: &RefCell<Option<(String, String)>>,
) -> Result<()> {
    let spinner = spinner();
    let total = client
        .set_access_below(top, change, resume, |progress| {
            spinner.set_message(format!(
                "{} entries, up to {}",
                progress.entries,
                Escaped(&progress.reached)
            ));
            reached.replace(Some((top.into(), progress.reached.clone())));
        })
        .await?;
    reached.take();
    drop(spinner);
    for failure in &total.failures {
        crate::tell(failure);
    }
    ensure!(
        total.failed == 0,
        "{top}: {} of {} entries were not changed or could not be listed",
        total.failed,
        total.entries
    );
    Ok(())
}

async fn getfacl(
    client: &Client,
    out: &mut Output,
    patterns: Vec<String>,
    recursive: bool,
) -> Result<()> {
    let (several, mut paths) = globs::expand_counted(client, patterns).await;
    let mut is_open = false;
    while let Some(path) = paths.try_next().await? {
        let top = client.stat(&path).await?;
        if (several || recursive) && !is_open {
            out.open_array("")?;
            is_open = true;
        }
        let below = (recursive && top.is_folder()).then(|| globs::walk(client, &path));
        let mut entries = stream::iter([Ok(top)]).chain(stream::iter(below).flatten());
        while let Some(entry) = entries.try_next().await? {
            let access = access_of(&entry);
            let acl = Vec::from_iter(access.whole_acl().iter().map(ToString::to_string));
            out.item(
                || json!({"path": entry.path, "owner": access.owner, "group": access.group, "mode": access.octal(), "entries": acl}),
                || acl_text(&entry.path, &access),
            )?;
        }
    }
    Ok(out.close_array("")?)
}

fn acl_text(path: &str, access: &Access) -> String {
    let mut text = format!(
        "# file: {}\n# owner: {}\n# group: {}\n",
        Escaped(path),
        access.owner,
        access.group
    );
    if access.mode & tarn_proto::access::STICKY != 0 {
        text += "# flags: --t\n";
    }
    let acl = access.whole_acl();
    for entry in &acl {
        let is_masked = entry.kind() == AclKind::Group || !entry.name.is_empty();
        let mask = acl.iter().find(|mask| {
            is_masked && mask.kind() == AclKind::Mask && mask.is_default == entry.is_default
        });
        text += &match mask
            .map(|mask| mask.permissions & entry.permissions)
            .filter(|left| *left != entry.permissions)
        {
            Some(left) => format!("{entry}\t#effective:{}\n", letters(left)),
            None => format!("{entry}\n"),
        };
    }
    text
}
