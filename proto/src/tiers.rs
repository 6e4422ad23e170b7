//! Tiers, and the policies that choose among them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::text::{Escaped, parse_duration, show_duration};
use crate::v1::{Tier, TierPolicy};
use crate::{Error, Result, limits};

impl Tier {
    /// What people call the tier.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified => "unknown",
            Self::Ssd => "ssd",
            Self::Hdd => "hdd",
            Self::Remote => "remote",
        }
    }

    /// Reads the tier of a node's disk.
    pub fn of_disk(name: &str) -> Result<Self> {
        let tier = name.parse().ok().filter(|tier| *tier != Self::Remote);
        tier.ok_or_else(|| Error::invalid(format!("{name:?} is not a disk's tier; use ssd or hdd")))
    }
}

impl FromStr for Tier {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let tier = [Self::Ssd, Self::Hdd, Self::Remote]
            .into_iter()
            .find(|tier| name.eq_ignore_ascii_case(tier.name()));
        tier.ok_or_else(|| {
            Error::invalid(format!(
                "\"{}\" is not a tier; use ssd, hdd or remote",
                Escaped(name)
            ))
        })
    }
}

fn out_of_order() -> Error {
    Error::invalid("each rule is for a colder tier than the one before, and later")
}

impl TierPolicy {
    /// Each tier, and the age from which it applies.
    fn rules(&self) -> impl Iterator<Item = (Tier, u64)> {
        let all = [
            (self.tier(), Some(0)),
            (Tier::Hdd, self.hdd_after_ms),
            (Tier::Remote, self.remote_after_ms),
        ];
        all.into_iter().filter_map(|(tier, age)| Some((tier, age?)))
    }

    /// Refuses one that makes no sense.
    pub fn check(&self) -> Result<()> {
        if self.tier() == Tier::Unspecified {
            return Err(Error::invalid("a policy needs a tier"));
        }
        if !self
            .rules()
            .is_sorted_by(|(tier, age), (next_tier, next_age)| tier < next_tier && age < next_age)
        {
            return Err(out_of_order());
        }
        limits::check(self.replicas as usize, limits::REPLICAS, "replicas")?;
        limits::check(
            self.remote_copies as usize,
            limits::REMOTE_COPIES,
            "remote copies",
        )
    }

    /// Where bytes belong that were written so many milliseconds ago.
    pub fn tier_at(&self, age: u64) -> Tier {
        self.rules()
            .take_while(|(_, from)| *from <= age)
            .last()
            .map_or(self.tier(), |(tier, _)| tier)
    }

    /// Whether any bytes ever belong in the remote tier.
    pub fn goes_remote(&self) -> bool {
        self.tier_at(u64::MAX) == Tier::Remote
    }

    /// In how many storage accounts the remote bytes belong.
    pub fn copies(&self) -> usize {
        self.remote_copies.max(1) as usize
    }
}

/// Reads rules such as `ssd, hdd after 7d, remote after 30d`.
impl FromStr for TierPolicy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut rules = text.split(',').map(str::trim);
        let mut policy = Self::default();
        policy.set_tier(rules.next().unwrap_or_default().parse()?);
        for rule in rules {
            let (tier, age) = rule.split_once(" after ").ok_or_else(|| {
                Error::invalid(format!(
                    "\"{}\" is not a rule such as hdd after 7d",
                    Escaped(rule)
                ))
            })?;
            let age = Some(parse_duration(age)?.as_millis() as u64);
            match (
                tier.trim().parse()?,
                policy.hdd_after_ms,
                policy.remote_after_ms,
            ) {
                (Tier::Hdd, None, None) => policy.hdd_after_ms = age,
                (Tier::Remote, _, None) => policy.remote_after_ms = age,
                _ => return Err(out_of_order()),
            }
        }
        policy.check().map(|()| policy)
    }
}

/// Its rules, as they are read.
impl fmt::Display for TierPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.tier().name())?;
        self.rules().skip(1).try_for_each(|(tier, age)| {
            write!(
                f,
                ", {} after {}",
                tier.name(),
                show_duration(Duration::from_millis(age))
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rule_applies_from_its_age_on() {
        let policy: TierPolicy = "SSD,hdd after 1500ms , remote after 2 days"
            .parse()
            .unwrap();
        assert_eq!(policy.to_string(), "ssd, hdd after 1500ms, remote after 2d");
        let tiers = [0, 1499, 1500, 172_799_999, 172_800_000].map(|age| policy.tier_at(age).name());
        assert_eq!(tiers, ["ssd", "ssd", "hdd", "hdd", "remote"]);
    }

    #[test]
    fn rules_only_go_colder_and_later() {
        let mistakes = [
            "",
            "tape",
            "ssd, hdd",
            "hdd after 1d",
            "hdd, ssd after 1d",
            "hdd, hdd after 1d",
            "ssd, hdd after 0",
            "ssd, hdd after 2d, remote after 1d",
            "ssd, remote after 2d, hdd after 1d",
        ];
        for text in mistakes {
            assert!(text.parse::<TierPolicy>().is_err(), "{text}");
        }
    }
}
