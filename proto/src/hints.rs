//! What gateways and clients remember of where regions are. A wrong hint costs a detour, nothing else.

use std::collections::HashMap;

use parking_lot::RwLock;

use crate::Path;
use crate::ids::RingId;
use crate::v1::Region;

/// The header in which a client names the ring where a change starts.
pub const RING_HEADER: &str = "tarn-ring";
/// The header in which a gateway says which region the change was in, if that was in another ring.
pub const REGION_HEADER: &str = "tarn-region-bin";

/// Past this many bytes, all hints are dropped and learnt again.
const MOST_BYTES: usize = 16 << 20;
/// About what a hint takes besides its texts.
const OVERHEAD_BYTES: usize = 200;

/// Regions by the qualified path of their folder.
#[derive(Default)]
pub struct Hints(RwLock<Known>);

#[derive(Default)]
struct Known {
    folders: HashMap<String, Vec<Region>>,
    /// Of all that were added since the last time that they were dropped.
    bytes: usize,
}

/// Each folder on the way to `path`, or into it, qualified and with the name that is looked up there. Deepest first.
pub fn steps<'a>(
    path: &'a Path,
    within: Option<&'a str>,
) -> impl Iterator<Item = (&'a str, &'a str)> {
    let text = path.qualified();
    let root = path.account().len() + 1;
    let above = text
        .rmatch_indices('/')
        .filter(|_| !path.is_root())
        .map(move |(slash, _)| {
            let name = text[slash + 1..].split('/').next().unwrap_or_default();
            (&text[..slash.max(root)], name)
        });
    within.map(|name| (text, name)).into_iter().chain(above)
}

impl Hints {
    /// The deepest known region that has `path`, or that name `within` it.
    pub fn region(&self, path: &Path, within: Option<&str>) -> Option<Region> {
        let known = self.0.read();
        steps(path, within).find_map(|(folder, name)| {
            known
                .folders
                .get(folder)?
                .iter()
                .find(|region| has(region, name))
                .cloned()
        })
    }

    /// The ring of [`Self::region`], or else the root folder's.
    pub fn ring(&self, path: &Path, within: Option<&str>) -> RingId {
        self.region(path, within)
            .map_or(RingId::ROOT, |region| RingId(region.ring))
    }

    /// Takes `region` in place of those that overlap it.
    pub fn learn(&self, region: Region) {
        let mut known = self.0.write();
        if known.bytes > MOST_BYTES {
            *known = Known::default();
        }
        known.bytes +=
            OVERHEAD_BYTES + 2 * region.folder.len() + region.from.len() + region.to.len();
        let regions = known.folders.entry(region.qualified()).or_default();
        regions.retain(|old| !has(old, &region.from) && !has(&region, &old.from));
        regions.push(region);
    }

    /// Drops the hint that [`Self::region`] gives, and tells whether there was one.
    pub fn forget(&self, path: &Path, within: Option<&str>) -> bool {
        let Some(wrong) = self.region(path, within) else {
            return false;
        };
        if let Some(regions) = self.0.write().folders.get_mut(&wrong.qualified()) {
            regions.retain(|region| *region != wrong);
        }
        true
    }

    /// Drops every hint on the way to `path`.
    pub fn forget_all(&self, path: &Path, within: Option<&str>) {
        while self.forget(path, within) {}
    }
}

fn has(region: &Region, name: &str) -> bool {
    region.from.as_str() <= name && (region.to.is_empty() || name < region.to.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_deepest_and_latest_hint_wins() {
        let hints = Hints::default();
        for (folder, from, to, ring) in [("/", "a", "b", 5), ("/a", "", "", 6), ("/a", "m", "", 7)]
        {
            hints.learn(Region {
                account: String::new(),
                folder: folder.into(),
                from: from.into(),
                to: to.into(),
                ring,
            });
        }
        let path = |text| Path::parse(text).unwrap();
        let rings = ["/", "/a", "/a/l", "/a/m/x", "/b"].map(|text| hints.ring(&path(text), None).0);
        assert_eq!(rings, [2, 5, 5, 7, 2]);
        assert_eq!(hints.ring(&path("/a"), Some("z")), RingId(7));
        hints.forget(&path("/a/m"), None);
        assert_eq!(hints.ring(&path("/a/m"), None), RingId(5));
    }
}
