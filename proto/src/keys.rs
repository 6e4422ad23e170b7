//! Secret keys: deriving them, encrypting with them, and keeping them in files.

use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::{fmt, fs};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::{constant_time, digest, hmac};
use base64::prelude::*;
use bytes::Bytes;
use zeroize::Zeroizing;

use crate::{Error, Result};

const KEY_BYTES: usize = 32;
/// Bytes in a tag, which shows that something is as the holder of a key made it.
pub const TAG_BYTES: usize = 16;
const SALT_BYTES: usize = 16;

/// 256 secret bits, which are wiped when this is dropped and never printed. They are on the heap so
/// that a move leaves no copy.
#[derive(Clone)]
pub struct Key(Box<Zeroizing<[u8; KEY_BYTES]>>);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// 128 bits of the SHA-256 of `parts`. It is stored, so this must never change.
pub fn digest(parts: &[&[u8]]) -> [u8; 16] {
    let mut context = digest::Context::new(&digest::SHA256);
    delimit(parts, |bytes| context.update(bytes));
    first_bytes(context.finish().as_ref())
}

/// With their lengths, so that no two lists of parts read alike.
fn delimit(parts: &[&[u8]], mut feed: impl FnMut(&[u8])) {
    for part in parts {
        feed(&(part.len() as u32).to_le_bytes());
        feed(part);
    }
}

fn first_bytes<const N: usize>(hash: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| hash[index])
}

impl Key {
    fn zero() -> Self {
        Self(Box::default())
    }

    /// A new key, from the generator that TLS uses.
    pub fn random() -> Result<Self> {
        let mut key = Self::zero();
        aws_lc_rs::rand::fill(&mut key.0[..])
            .map_err(|_| Error::internal("there are no random numbers"))?;
        Ok(key)
    }

    /// `None` if `bytes` have the wrong length.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut key = (bytes.len() == KEY_BYTES).then(Self::zero)?;
        key.0.copy_from_slice(bytes);
        Some(key)
    }

    /// The secret itself.
    pub fn expose(&self) -> &[u8] {
        &self.0[..]
    }

    fn hmac(&self, purpose: &str, parts: &[&[u8]]) -> hmac::Tag {
        let mut context =
            hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, self.expose()));
        delimit(&[purpose.as_bytes()], |bytes| context.update(bytes));
        delimit(parts, |bytes| context.update(bytes));
        context.sign()
    }

    /// A key that tells nothing of this one, nor of those for another purpose or other `parts`.
    #[must_use]
    pub fn derive(&self, purpose: &str, parts: &[&[u8]]) -> Self {
        let mut key = Self::zero();
        key.0.copy_from_slice(self.hmac(purpose, parts).as_ref());
        key
    }

    /// What only a holder of this key can make of `parts`. No `purpose` may be one of [`Self::derive`]'s.
    pub fn tag(&self, purpose: &str, parts: &[&[u8]]) -> [u8; TAG_BYTES] {
        first_bytes(self.hmac(purpose, parts).as_ref())
    }

    /// Whether `tag` is that of `parts`.
    pub fn has_tagged(&self, purpose: &str, parts: &[&[u8]], tag: &[u8]) -> bool {
        constant_time::verify_slices_are_equal(&self.tag(purpose, parts), tag).is_ok()
    }

    /// Encrypts `plain`, so that it opens only with the same `context`.
    pub fn seal(&self, context: &str, plain: &[u8]) -> Result<Bytes> {
        let salt: [u8; SALT_BYTES] = rand::random();
        let mut text = Zeroizing::new(plain.to_vec());
        let tag = self.sealer(context, &salt)?.encrypt(0, &[], &mut text)?;
        Ok([&salt[..], &text, &tag].concat().into())
    }

    /// The inverse of [`Self::seal`]. `None` if anything differs.
    pub fn open(&self, context: &str, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (salt, text) = sealed.split_at_checked(SALT_BYTES)?;
        let mut text = Zeroizing::new(text.to_vec());
        let length = self
            .sealer(context, salt)
            .ok()?
            .decrypt(0, &[], &mut text)?
            .len();
        text.truncate(length);
        Some(text)
    }

    fn sealer(&self, context: &str, salt: &[u8]) -> Result<Cipher> {
        Cipher::new(&self.derive("seal", &[context.as_bytes(), salt]))
    }

    /// Encrypts a key of `account`.
    pub fn wrap(&self, account: &str, key: &Self) -> Result<Bytes> {
        self.seal(&format!("a key of {account}"), key.expose())
    }

    /// The inverse of [`Self::wrap`].
    pub fn unwrap(&self, account: &str, wrapped: &[u8]) -> Result<Self> {
        let key = self
            .open(&format!("a key of {account}"), wrapped)
            .and_then(|bytes| Self::from_bytes(&bytes));
        key.ok_or_else(|| {
            Error::new(
                crate::ErrorKind::KeyUnavailable,
                format!("account {account}: a key is damaged"),
            )
        })
    }

    /// Reads a file that holds a key in Base64.
    pub fn read(file: &Path) -> io::Result<Self> {
        let text = Zeroizing::new(fs::read(file)?);
        let mut bytes = Zeroizing::new([0; 2 * KEY_BYTES]);
        let length = BASE64_STANDARD
            .decode_slice(text.trim_ascii(), &mut bytes[..])
            .unwrap_or(0);
        Self::from_bytes(&bytes[..length]).ok_or_else(|| {
            io::Error::new(
                io::ErrorKind::InvalidData,
                "does not hold 32 bytes in Base64",
            )
        })
    }

    /// Stores the key durably, for this user's eyes only. A `file` that exists is left as it is.
    pub fn write(&self, file: &Path) -> io::Result<()> {
        let folder = std::path::absolute(file)?.with_file_name("");
        crate::folders::create_durably(&folder)?;
        // The nodes of one machine may share the folder.
        let draft = file.with_added_extension(format!("{:x}", rand::random::<u64>()));
        let mut handle = fs::File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        let text = Zeroizing::new(BASE64_STANDARD.encode(self.expose()));
        let linked = writeln!(handle, "{}", *text)
            .and_then(|()| handle.sync_all())
            .and_then(|()| fs::hard_link(&draft, file));
        fs::remove_file(draft)?;
        match linked {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => fs::File::open(folder)?.sync_all(),
        }
    }
}

/// AES-256-GCM with a key that is used for one block or one secret, whose parts are numbered.
pub(crate) struct Cipher(LessSafeKey);

impl Cipher {
    pub fn new(key: &Key) -> Result<Self> {
        Ok(Self(LessSafeKey::new(
            UnboundKey::new(&AES_256_GCM, key.expose()).map_err(Error::internal)?,
        )))
    }

    fn nonce(part: u32) -> Nonce {
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&part.to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }

    /// Encrypts `text` in place. The tag also covers `about`.
    pub fn encrypt(&self, part: u32, about: &[u8], text: &mut [u8]) -> Result<[u8; TAG_BYTES]> {
        let tag = self
            .0
            .seal_in_place_separate_tag(Self::nonce(part), Aad::from(about), text);
        Ok(first_bytes(tag.map_err(Error::internal)?.as_ref()))
    }

    /// Decrypts `text`, which ends in its tag, in place.
    pub fn decrypt<'a>(&self, part: u32, about: &[u8], text: &'a mut [u8]) -> Option<&'a [u8]> {
        Some(
            self.0
                .open_in_place(Self::nonce(part), Aad::from(about), text)
                .ok()?,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_sealed_opens_only_whole_with_its_key_and_context() {
        let key = Key::random().unwrap();
        let sealed = key.seal("here", b"secret").unwrap();
        assert_eq!(*key.open("here", &sealed).unwrap(), b"secret");
        assert_ne!(key.seal("here", b"secret").unwrap(), sealed);
        assert!(key.open("there", &sealed).is_none());
        assert!(Key::random().unwrap().open("here", &sealed).is_none());
        for index in 0..sealed.len() {
            let mut altered = sealed.to_vec();
            altered[index] ^= 1;
            assert!(
                key.open("here", &altered).is_none()
                    && key.open("here", &sealed[..index]).is_none()
            );
        }
    }

    #[test]
    fn parts_do_not_run_together() {
        assert_ne!(digest(&[b"ab", b"c"]), digest(&[b"a", b"bc"]));
    }
}
