//! From a storage account's URL and credentials to a client for it.

use std::collections::BTreeMap;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path as ObjectPath;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, RetryConfig};
use reqwest::Url;
use tarn_proto::v1::Remote;
use tarn_proto::{Error, Result};

/// Refuses a URL that has more than a place in it, such as a password.
fn plain_url(text: &str) -> Result<Url> {
    let is_plain = |url: &Url| {
        url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none()
    };
    Url::parse(text)
        .ok()
        .filter(is_plain)
        .ok_or_else(|| Error::invalid("that is not a URL without credentials or a query"))
}

/// The folder that a `file://` URL names.
pub fn folder_of(remote: &Remote) -> Option<std::path::PathBuf> {
    plain_url(&remote.url)
        .ok()
        .filter(|url| url.scheme() == "file")?
        .to_file_path()
        .ok()
}

fn fits_header(text: &str) -> bool {
    text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
}

/// Without keys, the clouds' clients would ask the instance-metadata address, whatever the endpoint.
fn check_credentials(
    remote: &Remote,
    scheme: &str,
    credentials: &BTreeMap<String, String>,
) -> Result<()> {
    let choices: &[&str] = match scheme {
        "s3" => &[
            "access_key_id secret_access_key",
            "access_key_id secret_access_key session_token",
        ],
        "az" => &["account_key", "sas_token"],
        "gs" => &["service_account_key"],
        "file" => &[""],
        _ => {
            return Err(Error::invalid(
                "a storage account's URL starts with s3://, az://, gs:// or file://",
            ));
        }
    };
    // The clients panic on what cannot be in a header.
    if scheme != "gs"
        && !credentials
            .values()
            .chain([&remote.region])
            .all(|text| fits_header(text))
    {
        return Err(Error::invalid(
            "credentials and regions are ASCII, without control characters",
        ));
    }
    let given = Vec::from_iter(
        credentials
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, _)| name.as_str()),
    );
    let is_complete =
        choices.contains(&given.join(" ").as_str()) && given.len() == credentials.len();
    if is_complete || remote.instance_identity && credentials.is_empty() {
        Ok(())
    } else if scheme == "file" {
        Err(Error::invalid("a folder takes no credentials"))
    } else {
        Err(Error::invalid(format!(
            "it needs the credentials {}, or else to be told to use the instance's identity",
            choices[0].replace(' ', " and ")
        )))
    }
}

pub fn connect(
    remote: &Remote,
    credentials: &BTreeMap<String, String>,
    timeout: Duration,
) -> Result<Box<dyn ObjectStore>> {
    let url = plain_url(&remote.url)?;
    check_credentials(remote, url.scheme(), credentials)?;
    let endpoint = Some(&remote.endpoint).filter(|endpoint| !endpoint.is_empty());
    let is_http = endpoint
        .map(|endpoint| plain_url(endpoint))
        .transpose()?
        .is_some_and(|url| url.scheme() == "http");
    let options = ClientOptions::new()
        .with_allow_http(is_http)
        .with_timeout_disabled()
        .with_read_timeout(timeout);
    // The client's default retries go on for minutes, and another storage account could have the pack by then.
    let backoff = BackoffConfig {
        max_backoff: Duration::from_secs(2),
        ..BackoffConfig::default()
    };
    let retry = RetryConfig {
        backoff,
        max_retries: 4,
        retry_timeout: timeout / 2,
    };
    let host = url.host_str().unwrap_or_default();
    let mut prefix =
        ObjectPath::from_url_path(url.path()).map_err(|error| Error::invalid(error.to_string()))?;
    let credential = |name: &str| credentials.get(name).cloned();

    let store: object_store::Result<Box<dyn ObjectStore>> = match url.scheme() {
        "s3" => {
            let region = if remote.region.is_empty() {
                "us-east-1"
            } else {
                &remote.region
            };
            let mut builder = AmazonS3Builder::new()
                .with_client_options(options)
                .with_retry(retry)
                .with_disable_bulk_delete(true)
                .with_bucket_name(host)
                .with_region(region);
            if let Some(endpoint) = endpoint {
                builder = builder.with_endpoint(endpoint);
            }
            if let Some(id) = credential("access_key_id") {
                builder = builder.with_access_key_id(id);
            }
            if let Some(key) = credential("secret_access_key") {
                builder = builder.with_secret_access_key(key);
            }
            if let Some(token) = credential("session_token") {
                builder = builder.with_token(token);
            }
            builder.build().map(|store| Box::new(store) as _)
        }
        "az" => {
            let container = prefix
                .parts()
                .next()
                .ok_or_else(|| Error::invalid("Azure's URL is az://ACCOUNT/CONTAINER"))?
                .as_ref()
                .to_owned();
            prefix = prefix.parts().skip(1).collect();
            let mut builder = MicrosoftAzureBuilder::new()
                .with_client_options(options)
                .with_retry(retry)
                .with_account(host)
                .with_container_name(container);
            if let Some(endpoint) = endpoint {
                builder = builder.with_endpoint(endpoint.clone());
            }
            if let Some(key) = credential("account_key") {
                builder = builder.with_access_key(key);
            }
            if let Some(token) = credential("sas_token") {
                builder = builder.with_config(AzureConfigKey::SasKey, token);
            }
            builder.build().map(|store| Box::new(store) as _)
        }
        _ if endpoint.is_some() => {
            return Err(Error::invalid("only S3 and Azure take an endpoint"));
        }
        "gs" => {
            let mut builder = GoogleCloudStorageBuilder::new()
                .with_client_options(options)
                .with_retry(retry)
                .with_bucket_name(host);
            if let Some(key) = credential("service_account_key") {
                builder = builder.with_service_account_key(key);
            }
            builder.build().map(|store| Box::new(store) as _)
        }
        _ => {
            let folder = folder_of(remote)
                .ok_or_else(|| Error::invalid("a folder's URL is file:///FOLDER"))?;
            let store = LocalFileSystem::new_with_prefix(folder)
                .map_err(|error| Error::unavailable(error.to_string()))?;
            return Ok(Box::new(store.with_fsync(true)));
        }
    };
    // The builder's message may quote the credentials.
    let store = store.map_err(|_| Error::invalid("its URL or its credentials are malformed"))?;
    Ok(Box::new(PrefixStore::new(store, prefix)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_without_its_keys_is_refused_before_any_client_is_made() {
        let check = |scheme, pairs: &[(&str, &str)]| {
            let credentials = pairs
                .iter()
                .map(|(name, value)| ((*name).into(), (*value).into()))
                .collect();
            check_credentials(&Remote::default(), scheme, &credentials).is_ok()
        };
        assert!(
            !["s3", "az", "gs", "ftp"]
                .iter()
                .any(|scheme| check(scheme, &[]))
        );
        assert!(!check(
            "s3",
            &[("access_key_id", "a\n"), ("secret_access_key", "b")]
        ));
        assert!(
            !check("s3", &[("access_key_id", "a")])
                && !check("az", &[("account_key", "")])
                && !check("gs", &[("account_key", "a")])
        );
        assert!(
            check("s3", &[("secret_access_key", "b"), ("access_key_id", "a")])
                && check("az", &[("sas_token", "a")])
                && check("file", &[])
        );
    }
}
