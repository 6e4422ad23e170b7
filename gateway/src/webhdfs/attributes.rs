//! Extended attributes. Of HDFS's namespaces, only `user.` is reachable here.

use std::collections::BTreeMap;

use base64::prelude::*;
use bytes::Bytes;
use serde_json::{Value, json};
use tarn_proto::ErrorKind;
use tarn_proto::access::WRITE;
use tarn_proto::text::hex;

use super::exception::{Exception, HADOOP_ILLEGAL, IO, NO_ATTRIBUTE, Recast, Thrown};
use super::{Call, query};
use crate::store::patiently;

const NAMESPACE: &str = "user.";

fn checked(name: &str) -> Thrown<&str> {
    match name.strip_prefix(NAMESPACE) {
        Some(rest) if !rest.is_empty() => Ok(name),
        _ => Err(Exception::new(
            HADOOP_ILLEGAL,
            "an attribute's name starts with \"user.\"",
        )),
    }
}

/// A value is in hexadecimal after `0x`, in Base64 after `0s`, or else text, perhaps in quotes.
fn decode(text: &str) -> Option<Vec<u8>> {
    let byte = |pair: &[u8]| {
        let pair = str::from_utf8(pair).ok().filter(|pair| pair.len() == 2)?;
        u8::from_str_radix(pair, 16).ok()
    };
    match text.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => digits.as_bytes().chunks(2).map(byte).collect(),
        Some(("0s" | "0S", letters)) => BASE64_STANDARD.decode(letters).ok(),
        _ => Some(
            text.strip_prefix('"')
                .and_then(|text| text.strip_suffix('"'))
                .unwrap_or(text)
                .into(),
        ),
    }
}

impl Call {
    async fn visible_attributes(&self) -> Thrown<BTreeMap<String, Bytes>> {
        let mut all = patiently(|| self.store.attributes(&self.path)).await?;
        all.retain(|name, _| name.starts_with(NAMESPACE));
        Ok(all)
    }

    pub(super) async fn attributes(&self) -> Thrown<Value> {
        let mut all = self.visible_attributes().await?;
        let wanted = Vec::from_iter(self.query.all("xattr.name"));
        if !wanted.iter().all(|name| all.contains_key(*name)) {
            return Err(Exception::new(
                NO_ATTRIBUTE,
                "At least one of the attributes provided was not found.",
            ));
        }
        all.retain(|name, _| wanted.is_empty() || wanted.contains(&name.as_str()));
        let encoding = self.query.text("encoding").unwrap_or("text");
        let encode: fn(&[u8]) -> String = match encoding.to_ascii_lowercase().as_str() {
            "text" => |value| format!("\"{}\"", String::from_utf8_lossy(value)),
            "hex" => |value| format!("0x{}", hex(value)),
            "base64" => |value| format!("0s{}", BASE64_STANDARD.encode(value)),
            other => return Err(query::bad("encoding", other)),
        };
        let described = all
            .iter()
            .map(|(name, value)| json!({"name": name, "value": encode(value)}));
        Ok(json!({"XAttrs": Value::from_iter(described)}))
    }

    pub(super) async fn attribute_names(&self) -> Thrown<Value> {
        let names = Value::from_iter(self.visible_attributes().await?.into_keys());
        // HDFS gives the array's JSON as a string.
        Ok(json!({"XAttrNames": names.to_string()}))
    }

    pub(super) async fn set_attribute(&self) -> Thrown<()> {
        let name = checked(self.query.required("xattr.name")?)?;
        let text = self.query.text("xattr.value").unwrap_or_default();
        let value = decode(text).ok_or_else(|| query::bad("xattr.value", text))?;
        let creates = self.query.lists("flag", "create");
        let replaces = self.query.lists("flag", "replace");
        let exists = (creates != replaces).then_some(replaces);
        let refusal = if creates {
            "the attribute exists, and the flags lack REPLACE"
        } else {
            "the attribute is missing, and the flags lack CREATE"
        };
        // In format 1 this is the only check.
        if exists.is_some() && self.visible_attributes().await?.contains_key(name) != replaces {
            self.require(&self.path, WRITE).await?;
            return Err(Exception::new(IO, refusal));
        }
        tarn_proto::faults::point("webhdfs.looked").await?;
        match self
            .change_attribute(name, Some(value.into()), exists)
            .await
        {
            Err(error) if error.kind() == ErrorKind::ConditionFailed => {
                Err(Exception::new(IO, refusal))
            }
            outcome => Ok(outcome?),
        }
    }

    pub(super) async fn remove_attribute(&self) -> Thrown<()> {
        let name = checked(self.query.required("xattr.name")?)?;
        self.entry().await?;
        self.change_attribute(name, None, None)
            .await
            .recast(&[ErrorKind::NotFound], IO)
    }

    async fn change_attribute(
        &self,
        name: &str,
        value: Option<Bytes>,
        exists: Option<bool>,
    ) -> tarn_proto::Result<()> {
        self.change(|ticket| {
            self.store
                .set_attribute(ticket, &self.path, name.into(), value.clone(), exists)
        })
        .await
    }
}
