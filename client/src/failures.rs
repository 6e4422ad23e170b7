//! Why a call has failed at each gateway that it has tried.
//!
//! The last attempt alone can mislead: it may have gone to a gateway that is down, after another gateway has said which
//! ring lacks a quorum.

use tarn_proto::{Error, text};

/// More different causes than this are left out of a summary.
const CAUSES: usize = 3;

/// Each gateway's address and its latest error, in the order of their first attempts.
#[derive(Default)]
pub struct Failures<'a>(Vec<(&'a str, String)>);

impl<'a> Failures<'a> {
    pub fn note(&mut self, gateway: &'a str, error: &Error) {
        match self.0.iter_mut().find(|(known, _)| *known == gateway) {
            Some((_, cause)) => *cause = error.to_string(),
            None => self.0.push((gateway, error.to_string())),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One error with each cause and the gateways that had it. `None` if all had the same.
    pub fn summary(&self) -> Option<Error> {
        let mut causes = Vec::<(&str, Vec<&str>)>::new();
        for (gateway, cause) in &self.0 {
            match causes.iter_mut().find(|(known, _)| known == cause) {
                Some((_, gateways)) => gateways.push(gateway),
                None => causes.push((cause, vec![gateway])),
            }
        }
        // A gateway that answers has more to say than a connection that fails.
        causes.sort_by_key(|(cause, _)| std::cmp::Reverse(cause.len()));
        let parts = causes.iter().take(CAUSES).filter_map(|(cause, gateways)| {
            Some(format!("{cause} (at {})", text::list(gateways)?))
        });
        (causes.len() > 1).then(|| Error::unavailable(Vec::from_iter(parts).join("; ")))
    }
}
