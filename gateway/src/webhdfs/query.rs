//! A request's parameters. Their names, and booleans, are in any case, and unknown ones are ignored.

use std::str::FromStr;

use tarn_proto::access::STICKY;
use tarn_proto::text::Escaped;

use super::exception::{Exception, ILLEGAL, Thrown};

pub struct Query(Vec<(String, String)>);

pub fn bad(name: &str, value: &str) -> Exception {
    // Hadoop's client goes by these words to try an older operation.
    Exception::new(
        ILLEGAL,
        format!(
            "Invalid value for webhdfs parameter \"{name}\": {:.100}",
            Escaped(value).to_string()
        ),
    )
}

impl Query {
    pub fn parse(query: &str) -> Thrown<Self> {
        if percent_encoding::percent_decode_str(query)
            .decode_utf8()
            .is_err()
        {
            return Err(Exception::new(ILLEGAL, "the query is not UTF-8"));
        }
        Ok(Self(
            form_urlencoded::parse(query.as_bytes())
                .map(|(name, value)| (name.to_ascii_lowercase(), value.into()))
                .collect(),
        ))
    }

    /// The names and values, but for those with one of these `names`.
    pub fn without(&self, names: &[&str]) -> impl Iterator<Item = &(String, String)> {
        self.0
            .iter()
            .filter(|(name, _)| !names.contains(&name.as_str()))
    }

    /// Each value of `name` that is not empty.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(other, value)| other == name && !value.is_empty())
            .map(|(_, value)| value.as_str())
    }

    /// The last of those.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.all(name).last()
    }

    pub fn required(&self, name: &str) -> Thrown<&str> {
        self.text(name)
            .ok_or_else(|| Exception::new(ILLEGAL, format!("the parameter \"{name}\" is missing")))
    }

    /// A number or a boolean.
    pub fn parsed<T: FromStr>(&self, name: &str) -> Thrown<Option<T>> {
        let value = self.text(name).filter(|value| *value != "null");
        value
            .map(|value| {
                value
                    .to_ascii_lowercase()
                    .parse()
                    .map_err(|_| bad(name, value))
            })
            .transpose()
    }

    pub fn flag(&self, name: &str) -> Thrown<bool> {
        Ok(self.parsed(name)?.unwrap_or(false))
    }

    /// Whether a list that is separated by commas has `word`.
    pub fn lists(&self, name: &str, word: &str) -> bool {
        self.text(name).is_some_and(|list| {
            list.split(',')
                .any(|item| item.trim().eq_ignore_ascii_case(word))
        })
    }

    pub fn mode(&self, name: &str) -> Thrown<Option<u32>> {
        let parse = |text| {
            u32::from_str_radix(text, 8)
                .ok()
                .filter(|mode| *mode <= STICKY | 0o777)
                .ok_or_else(|| bad(name, text))
        };
        self.text(name).map(parse).transpose()
    }
}
