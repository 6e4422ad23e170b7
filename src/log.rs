//! A node's log: one line for each event on standard error, as `key=value` text or as JSON.

use std::fmt::{Debug, Write as _};
use std::io::Write as _;

use anyhow::Result;
use serde_json::{Map, Value};
use tarn_proto::text::Escaped;
use tarn_proto::trace;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

use crate::config::{Config, LogFormat};

pub fn start(config: &Config) -> Result<()> {
    let level: Level = config.log.level.parse()?;
    // Libraries report every refused connection and lost election, which is routine here.
    let libraries = (level == Level::TRACE).then_some(Level::INFO);
    let filter = Targets::new()
        .with_target("tarn", level)
        // It logs every refusal, and presigned URLs with it.
        .with_target("s3s", LevelFilter::OFF)
        .with_default(libraries);
    Ok(tracing_subscriber::registry()
        .with(Lines(config.log.format))
        .with(filter)
        .try_init()?)
}

struct Lines(LogFormat);

impl<S: Subscriber> tracing_subscriber::Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::default();
        fields.add("time", format!("{:.6}", jiff::Timestamp::now()));
        fields.add("level", event.metadata().level().as_str());
        fields.add("target", event.metadata().target());
        event.record(&mut fields);
        if let Some(id) = trace::current() {
            fields.add("request", id.as_str());
        }
        let line = match self.0 {
            LogFormat::Text => fields.text(),
            LogFormat::Json => Value::Object(fields.0).to_string(),
        };
        // In one write, so that lines do not mix. A log that cannot be written stops no node.
        std::io::stderr().write_all((line + "\n").as_bytes()).ok();
    }
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl Fields {
    fn add(&mut self, name: &str, value: impl Into<Value>) {
        self.0.insert(name.into(), value.into());
    }

    fn text(mut self) -> String {
        let [time, level, target, message] = ["time", "level", "target", "message"].map(|name| {
            let value = self.0.shift_remove(name).unwrap_or_default();
            Escaped(value.as_str().unwrap_or_default()).to_string()
        });
        let mut line = format!("{time} {level:>5} {target}: {message}");
        let is_word = |text: &str| {
            !text.is_empty()
                && text
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/".contains(&byte))
        };
        for (name, value) in self.0 {
            match value {
                Value::String(text) if is_word(&text) => write!(line, " {name}={text}"),
                value => write!(line, " {name}={}", Escaped(&value.to_string())),
            }
            .ok();
        }
        line
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.add(field.name(), format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field.name(), value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_forges_a_line_or_a_field() {
        let mut fields = Fields::default();
        for (name, value) in [
            ("time", "T"),
            ("level", "WARN"),
            ("target", "tarn"),
            ("message", "a\nb"),
        ] {
            fields.add(name, value);
        }
        fields.add("node", "node-1");
        fields.add("error", "/x\" request=1\n\u{9b}");
        assert_eq!(
            fields.text(),
            r#"T  WARN tarn: a\nb node=node-1 error="/x\" request=1\n\u{9b}""#
        );
    }
}
