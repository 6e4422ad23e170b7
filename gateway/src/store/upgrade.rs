//! `tarn admin upgrade`, and what `tarn status` says of upgrades. `metaserver/src/cluster/upgrade.rs` has the protocol.

use futures::future::join_all;
use tarn_proto::text::list;
use tarn_proto::v1::{Problem, Severity};
use tarn_proto::version::Format;
use tarn_proto::wire::{Nothing, PrepareUpgrade};
use tarn_proto::{Error, Result};

use super::Store;
use super::health::diagnosis;
use super::health::survey::Survey;

/// Makes the newest format that any node supports active, and returns the active format.
pub async fn upgrade(store: &Store) -> Result<Format> {
    store.catch_up().await?;
    let survey = Survey::take(&store.peers).await;
    // This gateway may be one of the nodes that are too old.
    let supported = survey
        .reports()
        .map(|(_, report)| report.supported_format());
    let newest = supported.fold(Format::newest(), Format::max);
    if store.peers.format() < newest {
        match (obstacle(&survey, newest), survey.map.pending_format()) {
            (None, _) => {}
            (Some(obstacle), None) => {
                return Err(Error::invalid(format!(
                    "cannot upgrade to format {newest}: {obstacle}"
                )));
            }
            (Some(obstacle), Some(_)) => return Err(unfinished(obstacle)),
        }
        store.detail(format!("to format {newest}"));
        let prepare = &PrepareUpgrade { format: newest.0 };
        let calls = survey
            .nodes
            .iter()
            .map(|(node, _)| store.peers.call(node.id, prepare));
        // The cluster ring's leader asks any node again that has failed here.
        let mut outcomes = join_all(calls).await;
        if outcomes.iter().all(Result::is_err) {
            outcomes.pop().transpose()?;
        }
        let activated = store.until_map(|map| map.active_format() >= newest).await;
        activated.map_err(|_| unfinished("not every node has prepared for it yet".into()))?;
    }
    // A ring that is away now switches formats before it runs its next call.
    let map = store.peers.map();
    let available = map
        .rings
        .iter()
        .filter(|ring| store.rings.is_available(ring.id));
    join_all(available.map(|ring| store.rings.call(ring.id, &Nothing {}))).await;
    store.spread(None).await?;
    Ok(store.peers.format())
}

fn unfinished(cause: String) -> Error {
    Error::unavailable(format!(
        "the upgrade has begun and will finish by itself, but {cause}"
    ))
}

/// Why the cluster cannot change to `format` now.
fn obstacle(survey: &Survey, format: Format) -> Option<String> {
    let down = survey
        .nodes
        .iter()
        .filter(|(node, report)| !node.up || report.is_none());
    if let Some(names) = list(down.map(|(node, _)| &node.name)) {
        return Some(format!("every node must be up; start or remove {names}"));
    }
    let too_old = survey
        .reports()
        .filter(|(_, report)| report.supported_format() < format);
    let names = list(too_old.map(|(node, _)| &node.name))?;
    Some(format!(
        "every node must run a release with that format; replace Tarn on {names}"
    ))
}

/// Says that an upgrade is unfinished, or that one is possible.
pub fn problem(survey: &Survey) -> Option<Problem> {
    let active = survey.map.active_format();
    if let Some(pending) = survey.map.pending_format() {
        let remedy = match obstacle(survey, pending) {
            Some(obstacle) => format!("It finishes by itself, but {obstacle}."),
            None => {
                "It finishes by itself within seconds. Otherwise `tarn admin jobs` shows its error."
                    .into()
            }
        };
        let text = format!("The upgrade from format {active} to format {pending} is unfinished.");
        return Some(diagnosis::problem(
            "UpgradeUnfinished",
            Severity::Warning,
            text,
            remedy,
        ));
    }
    let newest = Format::newest();
    (active < newest && obstacle(survey, newest).is_none()).then(|| {
        diagnosis::problem(
            "UpgradePossible",
            Severity::Notice,
            format!("The cluster uses format {active}, and every node supports format {newest}."),
            "Run `tarn admin upgrade` once you will not go back to the earlier release.",
        )
    })
}
