//! TLS from PEM files, which may be replaced at any time.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use zeroize::Zeroizing;

use crate::text::Escaped;
use crate::{Error, Result, keys};

// Where each file is among `TlsFiles::paths`.
const CA: usize = 0;
const CHAIN: usize = 1;
const KEY: usize = 2;

/// Where certificates are.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    /// The authorities whose certificates are trusted.
    pub ca: PathBuf,
    /// For a node: its certificate chain, and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// The latest good content of some files. They are read for each new connection.
pub struct Tls {
    files: TlsFiles,
    current: Mutex<Current>,
}

struct Current {
    /// Of what was last read, good or not.
    digest: [u8; 16],
    configs: Configs,
}

#[derive(Clone)]
pub(super) struct Configs {
    pub client: Arc<ClientConfig>,
    /// Only a node has these.
    pub servers: Option<Servers>,
}

#[derive(Clone)]
pub(super) struct Servers {
    pub for_anyone: Arc<ServerConfig>,
    /// Requires the caller's certificate.
    pub for_nodes: Arc<ServerConfig>,
}

type Content = Zeroizing<Vec<u8>>;

impl TlsFiles {
    fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.ca]
            .into_iter()
            .chain(self.identity.iter().flat_map(|(chain, key)| [chain, key]))
    }

    fn about(&self, index: usize, cause: impl std::fmt::Display) -> Error {
        let file = self.paths().nth(index).unwrap_or(&self.ca);
        Error::invalid(format!("{}: {cause}", Escaped(&file.to_string_lossy())))
    }

    fn read(&self) -> Result<([u8; 16], Vec<Content>)> {
        let read = |(index, file)| {
            std::fs::read(file)
                .map(Zeroizing::new)
                .map_err(|error| self.about(index, error))
        };
        let contents: Vec<Content> = self.paths().enumerate().map(read).collect::<Result<_>>()?;
        Ok((
            keys::digest(&Vec::from_iter(contents.iter().map(|content| &content[..]))),
            contents,
        ))
    }

    fn configs(&self, contents: &[Content]) -> Result<Configs> {
        let certificates = |index: usize| {
            let all =
                CertificateDer::pem_slice_iter(&contents[index]).collect::<Result<Vec<_>, _>>();
            all.ok()
                .filter(|all| !all.is_empty())
                .ok_or_else(|| self.about(index, "holds no certificate in PEM"))
        };
        let mut roots = RootCertStore::empty();
        for authority in certificates(CA)? {
            roots
                .add(authority)
                .map_err(|error| self.about(CA, error))?;
        }
        let roots = Arc::new(roots);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(Error::internal)?
            .with_root_certificates(roots.clone());
        let finish_client = |mut client: ClientConfig| {
            client.alpn_protocols = vec![b"h2".into()];
            Arc::new(client)
        };
        if self.identity.is_none() {
            return Ok(Configs {
                client: finish_client(client.with_no_client_auth()),
                servers: None,
            });
        }
        let chain = certificates(CHAIN)?;
        let key = PrivateKeyDer::from_pem_slice(&contents[KEY])
            .map_err(|_| self.about(KEY, "holds no private key in PEM"))?;
        let server = |verifier| {
            let server = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()
                .map_err(Error::internal)?;
            let mut server = server
                .with_client_cert_verifier(verifier)
                .with_single_cert(chain.clone(), key.clone_key())
                .map_err(|error| self.about(KEY, error))?;
            server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
            Ok::<_, Error>(Arc::new(server))
        };
        let nodes = WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
            .build()
            .map_err(|error| self.about(CA, error))?;
        let servers = Some(Servers {
            for_anyone: server(WebPkiClientVerifier::no_client_auth())?,
            for_nodes: server(nodes)?,
        });
        let client = client
            .with_client_auth_cert(chain, key)
            .map_err(|error| self.about(KEY, error))?;
        Ok(Configs {
            client: finish_client(client),
            servers,
        })
    }
}

impl Tls {
    /// Fails unless the files are good now.
    pub fn load(files: TlsFiles) -> Result<Arc<Self>> {
        let (digest, contents) = files.read()?;
        let configs = files.configs(&contents)?;
        Ok(Arc::new(Self {
            current: Mutex::new(Current { digest, configs }),
            files,
        }))
    }

    /// Files that are missing or do not match, as while they are being replaced, change nothing.
    pub(super) fn configs(&self) -> Configs {
        let mut current = self.current.lock();
        if let Ok((digest, contents)) = self.files.read()
            && digest != current.digest
        {
            current.digest = digest;
            match self.files.configs(&contents) {
                Ok(configs) => current.configs = configs,
                Err(error) => tracing::warn!(%error, "keeping the certificates from before"),
            }
        }
        current.configs.clone()
    }
}
