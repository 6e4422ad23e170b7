//! Listing and changing the settings of the whole cluster, and finding the nodes whose files disagree with them.

use tarn_proto::cluster_settings::{ClusterSettings, KEYS, Key};
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::v1::{ChangeSettingsRequest, Problem, Setting, Severity};
use tarn_proto::version::Format;
use tarn_proto::wire::{SetSettings, SettingValues};
use tarn_proto::{Error, Result, limits, text};

use super::Store;
use super::health::diagnosis;
use super::health::survey::Survey;

/// No value is nearly this long.
const VALUE_BYTES: usize = 100;

/// Every setting. It needs no quorum.
pub async fn list(store: &Store) -> Vec<Setting> {
    describe(&Survey::take(&store.peers).await, &store.peers.settings())
}

/// Makes all the changes or none, and returns when every gateway in reach uses the new values.
pub async fn change(store: &Store, request: ChangeSettingsRequest) -> Result<()> {
    let mut set = SettingValues::default();
    let mut unset = Vec::new();
    let mut changes = Vec::new();
    for (name, text) in &request.set {
        let key = Key::named(name)?;
        limits::check(text.len(), VALUE_BYTES, "bytes in a setting's value")?;
        let value = (key.parse)(text.trim()).map_err(|error| error.about(key.name))?;
        set.values.insert(key.number, value);
        changes.push(format!("{}={}", key.name, (key.show)(value)));
    }
    limits::check(request.unset.len(), KEYS.len(), "settings to unset")?;
    for name in &request.unset {
        let key = Key::named(name)?;
        if key.value_in(&set).is_some() {
            return Err(Error::invalid(format!(
                "{name}: cannot be both set and unset"
            )));
        }
        unset.push(key.number);
        changes.push(format!("unset {name}"));
    }
    store.detail(changes.join(", "));
    store.catch_up().await?;
    store
        .peers
        .format()
        .require(Format::V2, "changing the cluster's settings")?;
    store.peers.settings().with(&set).check()?;
    let command = SetSettings { set, unset };
    store
        .rings
        .once(RingId::CLUSTER, RequestId::random(), &command)
        .await?;
    store.spread(None).await
}

fn describe(survey: &Survey, in_force: &ClusterSettings) -> Vec<Setting> {
    let in_force = in_force.values();
    let defaults = ClusterSettings::DEFAULT.values();
    let describe = |key: &Key| {
        let value = key.value_in(&in_force).unwrap_or_default();
        let mut setting = Setting::default();
        setting.key = key.name.into();
        setting.value = (key.show)(value);
        setting.pinned = survey.map.pinned_settings.contains(&key.number);
        for (node, report) in &survey.nodes {
            let reported = report.as_ref().and_then(|report| report.settings.as_ref());
            let theirs = reported
                .or(node.settings.as_ref())
                .and_then(|file| key.value_in(file));
            // A file with the default probably lacks the key, as it should once the setting is pinned.
            let is_silent = setting.pinned && theirs == key.value_in(&defaults);
            if let Some(theirs) = theirs.filter(|theirs| *theirs != value && !is_silent) {
                setting
                    .differing
                    .insert(node.name.clone(), (key.show)(theirs));
            }
        }
        setting
    };
    KEYS.iter().map(describe).collect()
}

/// One for each setting whose value in some node's file is not the value in force.
pub fn problems(survey: &Survey, in_force: &ClusterSettings) -> Vec<Problem> {
    let problem = |Setting {
                       key,
                       value,
                       pinned,
                       differing,
                       ..
                   }| {
        let files = text::list(
            differing
                .iter()
                .map(|(node, value)| format!("{value} on {node}")),
        )?;
        let text =
            format!("The cluster uses {key} = {value}, but the configuration file says {files}.");
        let (severity, remedy) = if pinned {
            let remedy = format!(
                "Remove the key from the files, or let them decide with `tarn admin unset {key}`."
            );
            (Severity::Notice, remedy)
        } else if survey.map.active_format() >= Format::V2 {
            let remedy = format!(
                "Run `tarn admin set {key}=VALUE`, or give every node the same value and restart them in turn."
            );
            (Severity::Warning, remedy)
        } else {
            let remedy = "The safest value decides. Give every node the same value and restart them in turn.";
            (Severity::Warning, remedy.to_owned())
        };
        Some(diagnosis::problem("SettingsDiffer", severity, text, remedy))
    };
    describe(survey, in_force)
        .into_iter()
        .filter_map(problem)
        .collect()
}
