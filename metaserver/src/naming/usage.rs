//! What the balancer learns of a naming ring: its regions, its size and its load.

use tarn_proto::wire::{GetUse, Use};
use tarn_proto::{Path, Result, limits};

use super::{ENTRIES, GRANTS, NO_PARENT, custody};
use crate::ring::View;

pub fn report(view: &View, _: GetUse) -> Result<Use> {
    let here = view.ring();
    let mut regions = Vec::new();
    let granted = view
        .scan(GRANTS, ..)
        .take(limits::PAGE)
        .map(|row| row.map(|(path, grant)| (path, grant.folder)));
    let roots = view
        .scan_under(ENTRIES, NO_PARENT, ..)
        .map(|row| row.map(|(account, root)| (account + "/", root.id)));
    for folder in roots.chain(granted) {
        let (path, folder) = folder?;
        if let Some(custody) = custody::find(view, folder)?.filter(|_| regions.len() < limits::PAGE)
        {
            let path = Path::parse_qualified(&path)?;
            let own = custody.all(here).filter(|(_, ring)| *ring == here);
            regions.extend(own.map(|(names, _)| names.region(&path, here)));
        }
    }
    Ok(Use {
        paths: view.load().samples(),
        regions,
        size: view.size()?,
        load: view.load().rate(),
    })
}
