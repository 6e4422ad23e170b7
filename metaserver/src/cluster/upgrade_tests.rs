//! Making format 2 active, and the settings that the map has from then on.

use std::time::Duration;

use tarn_proto::cluster_settings::{ClusterSettings, Key};
use tarn_proto::ids::NodeId;
use tarn_proto::v1::ChangeRequest;
use tarn_proto::v1::change_request::Change;
use tarn_proto::wire::activate_format::File;
use tarn_proto::wire::*;
use tarn_proto::{ErrorKind, Result};

use crate::ring::testing::TestRing;

const DAY: Duration = Duration::from_hours(24);

/// The values that `assignments` set, such as "gc.retention=3d extent.replicas=1".
fn values(assignments: &str) -> SettingValues {
    let value = |assignment: &str| {
        let (name, text) = assignment.split_once('=').unwrap();
        let key = Key::named(name).unwrap();
        (key.number, (key.parse)(text).unwrap())
    };
    let values = assignments.split_whitespace().map(value).collect();
    SettingValues { values }
}

/// A configuration file with these `assignments`.
fn file(assignments: &str) -> SettingValues {
    ClusterSettings::DEFAULT.with(&values(assignments)).values()
}

fn register(ring: &TestRing, id: u64, format: u32, settings: Option<SettingValues>) -> Result<()> {
    let release = String::new();
    ring.call(RegisterNode {
        node: Node {
            id: NodeId(id),
            name: id.to_string(),
            version: Version { release, format },
            metadata: id == 1,
            up: true,
            settings,
            ..Node::default()
        },
    })
}

/// Starts or restarts a node of a cluster in format 2, with this file.
fn start(ring: &TestRing, id: u64, assignments: &str) {
    register(ring, id, 2, Some(file(assignments))).unwrap();
}

fn found(ring: &TestRing, settings: Option<SettingValues>) {
    let members = vec![NodeId(1)];
    ring.call(FoundCluster { members, settings }).unwrap();
}

/// A cluster in format 2 whose only node has this file.
fn founded(assignments: &str) -> TestRing {
    let ring = TestRing::new(super::operations(Default::default()));
    ring.call(SwitchFormat { format: 2 }).unwrap();
    found(&ring, Some(file(assignments)));
    start(&ring, 1, assignments);
    ring
}

fn in_force(ring: &TestRing) -> ClusterSettings {
    ClusterSettings::DEFAULT.with(&ring.call(GetMap {}).unwrap().settings.unwrap())
}

fn set(ring: &TestRing, assignments: &str, unset: &[&str]) -> Result<()> {
    let number = |name: &&str| Key::named(name).unwrap().number;
    ring.call(SetSettings {
        set: values(assignments),
        unset: unset.iter().map(number).collect(),
    })
}

#[test]
fn a_format_becomes_active_only_when_every_node_has_prepared() {
    let ring = TestRing::new(super::operations(Default::default()));
    found(&ring, None);
    register(&ring, 1, 2, None).unwrap();
    register(&ring, 2, 1, None).unwrap();
    let files = [(1, "gc.retention=30d"), (2, "extent.replicas=5")].map(|(id, assignments)| File {
        node: NodeId(id),
        settings: file(assignments),
    });
    let activate = |files: &[File]| {
        let files = files.to_vec();
        ring.call(ActivateFormat { format: 2, files })
    };
    assert_eq!(activate(&files).unwrap_err().kind(), ErrorKind::Unavailable);
    register(&ring, 2, 2, None).unwrap();
    // A node that has joined since the files were read.
    assert!(activate(&files[..1]).is_err());
    let refusal = set(&ring, "gc.retention=1d", &[]).unwrap_err();
    assert!(refusal.to_string().contains("tarn admin upgrade"));
    let map = ring.call(GetMap {}).unwrap();
    assert_eq!((map.format, map.settings), (None, None));

    activate(&files).unwrap();
    let settings = in_force(&ring);
    assert_eq!((settings.retention, settings.replicas), (30 * DAY, 5));
    // The node with the safer value restarts before it has heard of the new format.
    register(&ring, 2, 2, None).unwrap();
    assert_eq!(in_force(&ring), settings);
    set(&ring, "gc.retention=2d", &[]).unwrap();
    activate(&files).unwrap();
    assert_eq!(in_force(&ring).retention, 2 * DAY);
    assert!(register(&ring, 3, 1, None).is_err());
}

#[test]
fn the_map_adopts_a_value_once_all_files_have_it() {
    let ring = founded("gc.retention=30d");
    start(&ring, 2, "extent.replicas=1");
    let both = || (in_force(&ring).retention, in_force(&ring).replicas);
    assert_eq!(both(), (30 * DAY, 3));
    start(&ring, 1, "gc.retention=7d extent.replicas=1");
    assert_eq!(both(), (30 * DAY, 1));
    start(&ring, 2, "gc.retention=7d extent.replicas=1");
    assert_eq!(both(), (7 * DAY, 1));
}

#[test]
fn removing_a_node_never_shortens_how_long_data_is_kept() {
    let ring = founded("");
    start(&ring, 1, "gc.retention=30d extent.replicas=5");
    start(&ring, 2, "gc.retention=30d extent.replicas=5");
    start(&ring, 1, "");
    ring.call(MarkNodeDown { node: NodeId(2) }).unwrap();
    let change = Some(Change::Remove("2".into()));
    let change = ChangeRequest { change };
    ring.call(ChangeCluster {
        change,
        replicas: 1,
    })
    .unwrap();
    start(&ring, 1, "");
    let settings = in_force(&ring);
    assert_eq!((settings.retention, settings.replicas), (30 * DAY, 3));
}

#[test]
fn files_change_a_pinned_setting_only_after_it_is_unset() {
    let ring = founded("");
    set(&ring, "gc.retention=30d", &[]).unwrap();
    start(&ring, 1, "gc.retention=7d");
    assert_eq!(in_force(&ring).retention, 30 * DAY);
    set(&ring, "", &["gc.retention"]).unwrap();
    assert_eq!(in_force(&ring).retention, 7 * DAY);
}

#[test]
fn packs_always_outlast_the_index_that_names_them() {
    let ring = founded("");
    assert!(set(&ring, "index.max_stale=3h", &[]).is_err());
    set(&ring, "remote.delete_after=90m", &[]).unwrap();
    start(
        &ring,
        1,
        "index.max_stale=3h remote.delete_after=4h extent.replicas=1",
    );
    let settings = in_force(&ring);
    assert_eq!(
        (settings.max_stale, settings.replicas),
        (Duration::from_hours(1), 1)
    );
}
