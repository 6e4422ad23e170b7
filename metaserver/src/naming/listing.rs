//! Pages of a folder, each from one share.

use std::ops::Bound::{Excluded, Included, Unbounded};

use prost::Message;
use tarn_proto::access::{EXECUTE, READ};
use tarn_proto::ids::EntryId;
use tarn_proto::wire::list_folder::Folder;
use tarn_proto::wire::listing::Child;
use tarn_proto::wire::{Entry, Interval, ListFolder, Listing};
use tarn_proto::{Error, Result, limits};

use super::resolve::{Walk, route, without_access};
use super::{ENTRIES, LEAVING, access, custody};
use crate::ring::View;

/// A page ends once its permissions and custody records are this large.
const PAGE_BYTES: usize = limits::MESSAGE_BYTES / 4;
/// Most folders have fewer entries.
const FEW_CHILDREN: usize = 16;

/// The rows of `folder` that have these `names`, in order.
pub fn rows<'a>(
    view: &'a View,
    folder: EntryId,
    names: Interval,
) -> impl Iterator<Item = Result<(String, Entry)>> + 'a {
    let end = if names.to.is_empty() {
        Unbounded
    } else {
        Excluded(names.to)
    };
    view.scan_under(ENTRIES, folder, (Included(names.from), end))
}

pub fn list(
    view: &View,
    ListFolder {
        folder,
        from,
        limit,
    }: ListFolder,
) -> Result<Listing> {
    let (folder, folder_route, policy) =
        match folder.ok_or_else(|| Error::invalid("no folder to list"))? {
            Folder::Found(found) => (found.entry.id, found.route, found.policy),
            Folder::Path(path) => {
                let walk = Walk::to_read_within(view, &path, Some(&from))?.existing()?;
                if !walk.last.entry.folder {
                    return Ok(Listing {
                        file: Some(walk.last.found(view)?),
                        ..Listing::default()
                    });
                }
                walk.require(view, READ | EXECUTE)?;
                (walk.last.entry.id, walk.last.route, walk.last.policy)
            }
        };
    view.pass_lock(view.get(LEAVING, &folder)?);
    let custody = custody::find(view, folder)?.ok_or_else(Error::elsewhere)?;
    view.pass_lock(custody.lock_on(&from));
    let (share, ring) = custody.at(&from, view.ring());
    if ring != view.ring() {
        return Err(Error::elsewhere());
    }
    let moves_within = custody
        .moving
        .as_ref()
        .is_some_and(|moving| share.contains(&moving.from));
    view.pass_lock(custody.lock.filter(|_| moves_within));
    let mut bytes = 0;
    let mut last_access = None;
    let mut access_bytes = 0;
    let mut listing = Listing {
        next: Some(share.to.clone()).filter(|end| !end.is_empty()),
        route: folder_route,
        removals: custody.removals(),
        ..Listing::default()
    };
    for row in rows(view, folder, Interval { from, ..share }) {
        let (name, entry) = row?;
        view.pass_lock(entry.lock);
        if entry.unborn() {
            continue;
        }
        if listing.children.len() == limits::page(limit) || bytes > PAGE_BYTES {
            listing.next = Some(name);
            break;
        }
        let route = route(folder_route, &entry);
        let mut child = Child {
            name,
            found: without_access(view, entry, route, policy)?,
            same_access: Some(true),
        };
        if last_access.replace(entry.access) != Some(entry.access) {
            child.found.access = access::shared(view, &entry)?.access;
            child.same_access = None;
            access_bytes = child.found.access.encoded_len();
        }
        bytes += access_bytes + child.found.custody.as_ref().map_or(0, Message::encoded_len);
        if listing.children.len() == FEW_CHILDREN {
            // Likely a full page, which growing by steps would copy again and again.
            listing
                .children
                .reserve_exact(limits::page(limit) - FEW_CHILDREN);
        }
        listing.children.push(child);
    }
    Ok(listing)
}
