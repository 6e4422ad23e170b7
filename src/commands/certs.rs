//! `tarn certs`: a certificate authority, and all that each node needs to be a member.

use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use tarn_proto::keys::Key;

use crate::cli::Certs;
use crate::local;
use crate::node::folder::random_id;

/// The authority's life, and so the longest of any certificate.
pub const LONGEST_LIFE: Duration = Duration::from_secs(3650 * 86_400);

pub fn run(
    Certs {
        dir,
        nodes,
        valid_for,
    }: &Certs,
) -> Result<()> {
    let nodes = nodes
        .iter()
        .map(|names| host_names(names))
        .collect::<Result<Vec<_>>>()?;
    check_life(*valid_for)?;
    let _lock = local::lock(dir)?;
    equip(dir, nodes, *valid_for)?;
    crate::tell(&format!(
        "copy each folder in {} to its node; give clients ca.pem; keep ca.key to yourself",
        dir.display()
    ));
    Ok(())
}

pub fn check_life(life: Duration) -> Result<()> {
    ensure!(life <= LONGEST_LIFE, "a certificate lasts at most 3650d");
    Ok(())
}

/// One node's names, from a list with commas. Each can be the name of a folder.
pub fn host_names(list: &str) -> Result<Vec<String>> {
    let check = |host: &str| {
        let is_plain = host
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
            && host.starts_with(char::is_alphanumeric);
        ensure!(
            is_plain || host.parse::<IpAddr>().is_ok(),
            "{host:?} is not a host name or an IP address without a port"
        );
        Ok(host.to_owned())
    };
    list.split(',').map(check).collect()
}

/// Gives each of the `nodes` a folder in `dir`, by its first name, with a new certificate and the cluster key.
pub fn equip(dir: &Path, nodes: Vec<Vec<String>>, life: Duration) -> Result<()> {
    let key_file = dir.join("cluster.key");
    let cluster_key = Key::random()?
        .write(&key_file)
        .and_then(|()| Key::read(&key_file))
        .with_context(|| key_file.display().to_string())?;
    for hosts in nodes {
        let node = dir.join(&hosts[0]);
        // A renewal must not drop the name by which a load balancer's clients know the node.
        let earlier =
            crate::certificate::names(&node.join("node.pem")).filter(|_| hosts.len() == 1);
        issue(dir, &node, earlier.unwrap_or(hosts), life)?;
        cluster_key.write(&node.join("cluster.key"))?;
    }
    Ok(())
}

fn parameters(name: &str, hosts: Vec<String>, life: Duration) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name.push(DnType::CommonName, name);
    // For clocks that are behind.
    parameters.not_before = (SystemTime::now() - Duration::from_secs(3600)).into();
    parameters.not_after = (SystemTime::now() + life).into();
    Ok(parameters)
}

/// The certificate and the key of the authority in `dir`, which is made if there is none.
fn authority(dir: &Path) -> Result<(String, KeyPair)> {
    let certificate = dir.join("ca.pem");
    let key = dir.join("ca.key");
    if !certificate.exists() {
        ensure!(
            !key.exists(),
            "{}: is missing beside its key; put a node's copy back, or delete ca.key to start a new authority",
            certificate.display()
        );
        let pair = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        let name = format!("Tarn authority {:016x}", random_id());
        let mut parameters = parameters(&name, Vec::new(), LONGEST_LIFE)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        local::replace_private(&key, pair.serialize_pem().as_bytes())?;
        local::replace(
            &certificate,
            parameters.self_signed(&pair)?.pem().as_bytes(),
        )?;
    }
    let read = |file: &Path| fs::read_to_string(file).with_context(|| file.display().to_string());
    Ok((
        read(&certificate)?,
        KeyPair::from_pem(&read(&key)?).with_context(|| key.display().to_string())?,
    ))
}

/// Has the authority in `dir` write `node.pem` for `hosts`, `node.key` and `ca.pem` into the folder `node`.
pub fn issue(dir: &Path, node: &Path, hosts: Vec<String>, life: Duration) -> Result<()> {
    let (authority, authority_key) = authority(dir)?;
    let pair = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let mut parameters = parameters("Tarn node", hosts, life)?;
    parameters.extended_key_usages = vec![
        ExtendedKeyUsagePurpose::ServerAuth,
        ExtendedKeyUsagePurpose::ClientAuth,
    ];
    parameters.use_authority_key_identifier_extension = true;
    let certificate =
        parameters.signed_by(&pair, &Issuer::from_ca_cert_pem(&authority, authority_key)?)?;
    tarn_proto::folders::create_durably(node).with_context(|| node.display().to_string())?;
    local::replace(&node.join("ca.pem"), authority.as_bytes())?;
    local::replace_private(&node.join("node.key"), pair.serialize_pem().as_bytes())?;
    local::replace(&node.join("node.pem"), certificate.pem().as_bytes())
}
