//! What the first certificate in a PEM file says. Every answer is `None` if the file has no certificate.

use std::net::IpAddr;
use std::path::Path;

use x509_parser::prelude::{GeneralName, X509Certificate, parse_x509_pem};

fn read<T>(file: &Path, pick: impl FnOnce(&X509Certificate) -> Option<T>) -> Option<T> {
    let (_, pem) = parse_x509_pem(&std::fs::read(file).ok()?).ok()?;
    pick(&pem.parse_x509().ok()?)
}

/// When it expires, in milliseconds since the Unix epoch.
pub fn expiry(file: &Path) -> Option<u64> {
    let seconds = read(file, |certificate| {
        Some(certificate.validity().not_after.timestamp())
    })?;
    u64::try_from(seconds).ok()?.checked_mul(1000)
}

/// The host names and IP addresses that it is for.
pub fn names(file: &Path) -> Option<Vec<String>> {
    let text = |name: &GeneralName| match *name {
        GeneralName::DNSName(name) => Some(name.to_owned()),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            let v6 = <[u8; 16]>::try_from(bytes).map(IpAddr::from);
            Some(v4.or(v6).ok()?.to_string())
        }
        _ => None,
    };
    read(file, |certificate| {
        let names = certificate.subject_alternative_name().ok()??;
        names.value.general_names.iter().map(text).collect()
    })
}
