//! Which nodes or rings are lost, from repeated looks that may each be wrong for a moment.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// A loss counts once it has lasted this long, since connections are remade and leaders hand over all the time.
const CONFIRMED_AFTER: Duration = Duration::from_secs(2);

struct Loss {
    began: Instant,
    /// The same moment on the wall clock.
    since: u64,
    is_confirmed: bool,
}

/// The subjects, by name, that were lost at the last look.
#[derive(Default)]
pub struct Losses(BTreeMap<String, Loss>);

/// What has changed with one look.
#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    pub lost: Vec<String>,
    pub returned: Vec<String>,
}

impl Losses {
    /// Takes the subjects that look `lost` at `now`. With `may_confirm` unset, no new loss is confirmed yet.
    pub fn update(&mut self, lost: BTreeSet<String>, now: Instant, may_confirm: bool) -> Changes {
        let ended = self.0.extract_if(.., |name, _| !lost.contains(name));
        let mut changes = Changes {
            returned: ended
                .filter(|(_, loss)| loss.is_confirmed)
                .map(|(name, _)| name)
                .collect(),
            lost: Vec::new(),
        };
        for name in lost {
            let loss = self.0.entry(name.clone()).or_insert_with(|| Loss {
                began: now,
                since: tarn_proto::now(),
                is_confirmed: false,
            });
            if may_confirm && !loss.is_confirmed && now - loss.began >= CONFIRMED_AFTER {
                loss.is_confirmed = true;
                changes.lost.push(name);
            }
        }
        changes
    }

    /// When the oldest loss began.
    pub fn since(&self) -> Option<u64> {
        self.0.values().map(|loss| loss.since).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_is_told_once_and_only_if_it_lasts() {
        let start = Instant::now();
        let mut losses = Losses::default();
        let mut look = |second, lost: &[&str]| {
            let lost = lost.iter().map(ToString::to_string).collect();
            let changes = losses.update(lost, start + Duration::from_secs(second), true);
            format!("-{} +{}", changes.lost.concat(), changes.returned.concat())
        };
        assert_eq!(look(0, &["a", "b"]), "- +");
        assert_eq!(look(1, &["a"]), "- +");
        assert_eq!(look(2, &["a", "b"]), "-a +");
        assert_eq!(look(3, &["a"]), "- +");
        assert_eq!(look(9, &[]), "- +a");
    }
}
