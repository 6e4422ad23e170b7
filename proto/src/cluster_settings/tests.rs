use std::collections::BTreeSet;

use super::*;

const DEFAULT: ClusterSettings = ClusterSettings::DEFAULT;

#[test]
fn every_value_reads_back_as_it_is_shown_and_stored() {
    DEFAULT.check().unwrap();
    let values = DEFAULT.values();
    assert_eq!(values.values.len(), KEYS.len(), "a number is used twice");
    assert_eq!(
        BTreeSet::from_iter(KEYS.iter().map(|key| key.name)).len(),
        KEYS.len()
    );
    for key in KEYS {
        let value = key.value_in(&values).unwrap();
        assert_eq!((key.parse)(&(key.show)(value)), Ok(value), "{}", key.name);
        let mut changed = values.clone();
        changed.values.insert(key.number, value ^ 1);
        assert_eq!(DEFAULT.with(&changed).values(), changed, "{}", key.name);
    }
}

#[test]
fn the_safest_settings_keep_data_longest_and_on_the_most_nodes() {
    let careful = ClusterSettings {
        retention: Duration::from_hours(30 * 24),
        keys_cached_for: Duration::from_secs(1),
        replicas: 1,
        ..DEFAULT
    };
    let expected = ClusterSettings {
        replicas: 3,
        ..careful
    };
    assert_eq!(careful.safest(DEFAULT), expected);
    assert_eq!(DEFAULT.safest(careful), expected);
}

#[test]
fn the_safest_of_any_two_valid_index_times_is_valid_and_publishes_if_either_does() {
    let mut valid = Vec::new();
    for every in 0..4 {
        for max_stale in 0..5 {
            for delete_after in 1..6 {
                let settings = ClusterSettings {
                    index_every: Duration::from_secs(every),
                    max_stale: Duration::from_secs(max_stale),
                    delete_after: Duration::from_secs(delete_after),
                    ..DEFAULT
                };
                valid.extend(settings.check().is_ok().then_some(settings));
            }
        }
    }
    for one in &valid {
        for other in &valid {
            let safest = one.safest(*other);
            safest.check().unwrap();
            assert_eq!(
                safest.index_every.is_zero(),
                one.index_every.is_zero() && other.index_every.is_zero()
            );
        }
    }
}

#[test]
fn an_unknown_name_gets_the_nearest_setting() {
    let message = Key::named("retention").err().unwrap().to_string();
    assert!(message.contains("did you mean gc.retention?"), "{message}");
}
