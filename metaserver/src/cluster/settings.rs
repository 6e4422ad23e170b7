//! The settings in the cluster's map, from format 2 on.
//!
//! `tarn admin set` changes a setting and *pins* it. A setting that is not pinned follows the nodes' configuration files:
//! the map adopts a value once all of the files have it.

use tarn_proto::Result;
use tarn_proto::cluster_settings::{ClusterSettings, KEYS, Key, Safest};
use tarn_proto::ids::RingId;
use tarn_proto::wire::{ClusterMap, SetSettings, SettingValues};

/// The settings that [`ClusterSettings::check_index_times`] relates to each other.
const INDEX_TIMES: [&str; 3] = ["index.every", "index.max_stale", "remote.delete_after"];

pub fn set(map: &mut ClusterMap, SetSettings { set, unset }: SetSettings) -> Result<()> {
    map.pinned_settings.extend(set.values.keys());
    map.pinned_settings.retain(|number| !unset.contains(number));
    map.pinned_settings.sort();
    map.pinned_settings.dedup();
    map.settings
        .get_or_insert_default()
        .values
        .extend(set.values);
    follow_files(map, |key| unset.contains(&key.number));
    check(&map.settings.clone().unwrap_or_default())
}

/// Adopts each value that all nodes' files agree on, unless its setting is pinned.
///
/// The files also come to agree when the only node with another value is removed or reinstalled. Nobody has then asked for
/// data to be kept less long, so such a setting is lowered only if it `was_changed` on purpose.
pub fn follow_files(map: &mut ClusterMap, was_changed: impl Fn(&Key) -> bool) {
    // Until all the founders have joined, those that were quickest would speak for all.
    let founders = map.ring(RingId::CLUSTER).map(|ring| &ring.members[..]);
    let has_joined = |id| map.nodes.iter().any(|node| node.id == id);
    let is_founded = founders.is_some_and(|ids| ids.iter().copied().all(has_joined));
    let Some(before) = map.settings.clone().filter(|_| is_founded) else {
        return;
    };
    let agreed = KEYS.iter().filter_map(|key| {
        // A node that has not told the map of its file yet agrees with nobody.
        let mut values = map
            .present()
            .map(|node| key.value_in(node.settings.as_ref()?));
        let value = values.next()??;
        let frees_data = key.safest == Safest::LongestKept && Some(value) < key.value_in(&before);
        let is_adopted = values.all(|other| other == Some(value))
            && !map.pinned_settings.contains(&key.number)
            && (!frees_data || was_changed(key));
        is_adopted.then_some((key, value))
    });
    let (index_times, others): (Vec<_>, Vec<_>) =
        agreed.partition(|(key, _)| INDEX_TIMES.contains(&key.name));
    let adopt = |mut values: SettingValues, agreed: Vec<(&Key, u64)>| {
        let agreed = agreed.into_iter().map(|(key, value)| (key.number, value));
        values.values.extend(agreed);
        values
    };
    let without_times = adopt(before.clone(), others);
    let with_times = adopt(without_times.clone(), index_times);
    // The files' times are in order among themselves, but perhaps not beside one that is pinned.
    map.settings = Some(match check(&with_times) {
        Ok(()) => with_times,
        Err(_) => without_times,
    });
}

fn check(values: &SettingValues) -> Result<()> {
    ClusterSettings::DEFAULT.with(values).check_index_times()
}
