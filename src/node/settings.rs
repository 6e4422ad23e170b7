//! Which values a node uses for the settings of the whole cluster.
//!
//! From format 2 on, the map has them. In format 1 the map cannot, so each node asks the others what their configuration
//! files say, and uses the safest value of each setting. A node that is down or runs the first release gives no answer.
//! While such a node may have a longer retention time, this node frees no deleted data.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tarn_proto::cluster_settings::ClusterSettings;
use tarn_proto::ids::NodeId;
use tarn_proto::jobs::{Job, Progress};
use tarn_proto::peer::Peers;
use tarn_proto::wire::{ClusterMap, Node, Probe, SettingValues};
use tarn_proto::{Result, transport};

/// What another node has said of its file.
struct Answer {
    /// A node reads its file only as it starts, so the answer holds for as long as this does.
    incarnation: u64,
    /// Absent if it runs the first release.
    values: Option<SettingValues>,
}

/// Keeps `Peers::settings` up to date.
pub struct Settings {
    /// As this node's own file has them.
    pub own: ClusterSettings,
    peers: Arc<Peers>,
    /// Its lock also keeps the settings of an older map from replacing those of a newer one.
    answers: Mutex<HashMap<NodeId, Answer>>,
}

impl Settings {
    pub fn new(own: ClusterSettings, peers: Arc<Peers>) -> Arc<Self> {
        peers.set_settings(own, false);
        Arc::new(Self {
            own,
            peers,
            answers: Mutex::default(),
        })
    }

    /// Takes on `map`, and the settings that go with it.
    pub fn adopt(&self, map: ClusterMap) {
        let answers = self.answers.lock();
        self.follow(&map, &answers);
        self.peers.set_map(map);
    }

    fn follow(&self, map: &ClusterMap, answers: &HashMap<NodeId, Answer>) {
        if let Some(values) = &map.settings {
            return self.peers.set_settings(self.own.with(values), true);
        }
        let known = |node: &Node| answers.get(&node.id)?.values.as_ref();
        let safest = (self.others(map).filter_map(known))
            .map(|values| self.own.with(values))
            .fold(self.own, ClusterSettings::safest);
        let are_certain =
            self.unasked(map, answers).is_empty() && self.unknown(map, answers).is_empty();
        self.peers.set_settings(safest, are_certain);
    }

    fn others<'a>(&self, map: &'a ClusterMap) -> impl Iterator<Item = &'a Node> + use<'a> {
        let me = self.peers.me();
        map.present().filter(move |node| node.id != me)
    }

    /// The nodes whose files may keep data longer than this node knows of. Of those that it has never reached, only
    /// gateways count, since only a gateway's file has ever decided when deleted files are freed.
    fn unknown<'a>(&self, map: &'a ClusterMap, answers: &HashMap<NodeId, Answer>) -> Vec<&'a Node> {
        let is_unknown = |node: &&Node| match answers.get(&node.id) {
            Some(answer) => answer.values.is_none(),
            None => !node.up && node.gateway.is_some(),
        };
        self.others(map).filter(is_unknown).collect()
    }

    /// The names of the nodes for whose files this node waits before it frees data.
    pub fn awaited(&self) -> Vec<String> {
        let map = self.peers.map();
        if map.settings.is_some() {
            return Vec::new();
        }
        let unknown = self.unknown(&map, &self.answers.lock());
        unknown.into_iter().map(|node| node.name.clone()).collect()
    }

    /// The nodes that are up and have not answered since they started.
    fn unasked<'a>(&self, map: &'a ClusterMap, answers: &HashMap<NodeId, Answer>) -> Vec<&'a Node> {
        let has_answered = |node: &Node| {
            let answer = answers.get(&node.id);
            answer.is_some_and(|answer| answer.incarnation == node.incarnation)
        };
        Vec::from_iter(
            self.others(map)
                .filter(|node| node.up && !has_answered(node)),
        )
    }
}

/// Asks the other nodes for their files' values, for as long as the map has no settings.
pub struct SettingsSurvey(pub Arc<Settings>);

impl Job for SettingsSurvey {
    const NAME: &'static str = "compare settings";

    fn pause(&self) -> Duration {
        Duration::from_millis(500)
    }

    async fn round(&mut self, progress: &Progress) -> Result<()> {
        let settings = &self.0;
        let map = settings.peers.map();
        if map.settings.is_some() {
            return Ok(());
        }
        let ask = async |node: &Node| {
            let probe = settings.peers.call(node.id, &Probe {});
            let report = transport::within(2 * transport::SILENCE, probe)
                .await
                .ok()?;
            let answer = Answer {
                incarnation: node.incarnation,
                values: report.settings,
            };
            Some((node.id, answer))
        };
        let unasked = settings.unasked(&map, &settings.answers.lock());
        progress.set_remaining(unasked.len());
        let heard = Vec::from_iter(
            join_all(unasked.into_iter().map(ask))
                .await
                .into_iter()
                .flatten(),
        );
        progress.advance(heard.len());
        let mut answers = settings.answers.lock();
        answers.extend(heard);
        settings.follow(&settings.peers.map(), &answers);
        Ok(())
    }
}
