//! Paths in a cluster.

use std::fmt;

use crate::text::Escaped;
use crate::{Error, Result, limits};

/// An absolute path, with one slash between names and none at the end.
///
/// It can be past the limits, as far as [`limits::PATH_REACH`], and then only leads to an entry that a move has taken
/// there. The naming service refuses it otherwise.
///
/// Within the cluster it also has an account, which only [`Path::qualified`] and `String::from` show.
///
/// It displays with control characters escaped and, past a few hundred bytes, shortened, so that a
/// message stays one line and fits in a gRPC trailer. [`Path::as_str`] gives it as it is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path(String);

impl Path {
    /// The root folder.
    pub fn root() -> Self {
        Self("/".into())
    }

    /// Checks `text`, dropping repeated and trailing slashes.
    pub fn parse(text: &str) -> Result<Self> {
        Self::normalize(text).map_err(|error| error.about(Shortened(text)))
    }

    /// The inverse of [`Self::qualified`].
    pub fn parse_qualified(text: &str) -> Result<Self> {
        let (account, path) = split(text);
        Ok(Self::parse(path)?.in_account(account))
    }

    /// The same path in `account`.
    #[must_use]
    pub fn in_account(&self, account: &str) -> Self {
        Self([account, self.as_str()].concat())
    }

    /// Empty for a path as a client has it.
    pub fn account(&self) -> &str {
        split(&self.0).0
    }

    /// The account and the path, as in `default/a/b`.
    pub fn qualified(&self) -> &str {
        &self.0
    }

    fn normalize(text: &str) -> Result<Self> {
        if !text.starts_with('/') {
            return Err(Error::invalid("a path must start with /"));
        }
        let mut path = String::with_capacity(text.len());
        let mut depth = 0;
        for name in text.split('/').filter(|name| !name.is_empty()) {
            if name == "." || name == ".." || name.contains('\0') {
                return Err(Error::invalid("a name cannot be . or .., or contain NUL"));
            }
            limits::check(name.len(), limits::NAME_BYTES, "bytes in a name")?;
            path.push('/');
            path.push_str(name);
            depth += 1;
        }
        if path.len() > limits::PATH_REACH * limits::PATH_BYTES
            || depth > limits::PATH_REACH * limits::PATH_DEPTH
        {
            check_limits(path.len(), depth)?;
        }
        Ok(if depth == 0 { Self::root() } else { Self(path) })
    }

    /// Requires that an entry may be given this path.
    pub fn check_limits(&self) -> Result<()> {
        check_limits(self.as_str().len(), self.names().count()).map_err(|error| error.about(self))
    }

    /// The path as text.
    pub fn as_str(&self) -> &str {
        split(&self.0).1
    }

    /// Whether this is `/`.
    pub fn is_root(&self) -> bool {
        self.as_str().len() == 1
    }

    /// The names from the root down.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.as_str().split('/').filter(|name| !name.is_empty())
    }

    /// The last name; empty for the root.
    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// The path of the first `depth` names.
    pub fn prefix(&self, depth: usize) -> Self {
        let bytes: usize = self.names().take(depth).map(|name| 1 + name.len()).sum();
        Self(self.0[..self.account().len() + bytes.max(1)].to_owned())
    }

    /// The folder that has it. The root is its own.
    pub fn parent(&self) -> Self {
        self.prefix(self.names().count().saturating_sub(1))
    }

    /// The path of an entry that was listed in this folder. It is not checked, since moving a folder
    /// can take the entries below it past the limits.
    pub fn child(&self, name: &str) -> Self {
        Self([self.0.trim_end_matches('/'), "/", name].concat())
    }

    /// The error for moving this folder to a path below itself.
    pub fn cannot_move_to(&self, destination: &Self) -> Error {
        Error::invalid(format!(
            "{self}: a folder cannot move into itself, to {destination}"
        ))
    }

    /// Whether this path is strictly below `folder`.
    pub fn is_below(&self, folder: &Self) -> bool {
        let rest = self.0.strip_prefix(folder.0.trim_end_matches('/'));
        self != folder && rest.is_some_and(|rest| rest.starts_with('/'))
    }
}

fn check_limits(bytes: usize, depth: usize) -> Result<()> {
    limits::check(bytes, limits::PATH_BYTES, "bytes in a path")?;
    limits::check(depth, limits::PATH_DEPTH, "levels in a path")
}

fn split(qualified: &str) -> (&str, &str) {
    qualified.split_at(qualified.find('/').unwrap_or(0))
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Shortened(self.as_str()).fmt(f)
    }
}

impl From<&Path> for String {
    fn from(path: &Path) -> Self {
        path.0.clone()
    }
}

struct Shortened<'a>(&'a str);

impl fmt::Display for Shortened<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const END: usize = 150;
        let text = self.0;
        if text.is_empty() {
            return f.write_str("\"\"");
        }
        if text.len() <= 2 * END {
            return Escaped(text).fmt(f);
        }
        let head = &text[..text.floor_char_boundary(END)];
        let tail = &text[text.ceil_char_boundary(text.len() - END)..];
        write!(f, "{}...{}", Escaped(head), Escaped(tail))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    fn path(text: &str) -> Path {
        Path::parse(text).unwrap()
    }

    #[test]
    fn spare_slashes_are_dropped() {
        assert_eq!(path("//a///b/").as_str(), "/a/b");
        assert_eq!(path("///"), Path::root());
    }

    #[test]
    fn malformed_paths_are_refused() {
        for text in ["", "a/b", "/a/../b", "/.", "/a\0b"] {
            assert_eq!(
                Path::parse(text).unwrap_err().kind(),
                ErrorKind::InvalidArgument,
                "{text}"
            );
        }
    }

    #[test]
    fn each_limit_is_inclusive() {
        let long = format!("/{}", "x".repeat(1023)).repeat(8);
        for (fits, more) in [
            (format!("/{}", "é".repeat(512)), "x"),
            (long, "x"),
            ("/a".repeat(1000), "/a"),
        ] {
            path(&fits).check_limits().unwrap();
            let error = Path::parse(&(fits + more))
                .and_then(|path| path.check_limits())
                .unwrap_err();
            assert_eq!(error.kind(), ErrorKind::LimitExceeded);
            assert!(error.to_string().len() < 400, "{error}");
        }
    }

    #[test]
    fn a_path_reaches_past_the_limits_only_so_far() {
        assert_eq!(path(&"/a".repeat(4000)).prefix(2), path("/a/a"));
        let error = Path::parse(&"/a".repeat(4001)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::LimitExceeded);
    }

    #[test]
    fn a_shared_prefix_is_not_ancestry() {
        assert!(path("/a/b").is_below(&path("/a")));
        assert!(path("/a").is_below(&Path::root()));
        assert!(!path("/ab").is_below(&path("/a")));
        assert!(!Path::root().is_below(&Path::root()));
    }

    #[test]
    fn display_is_one_line() {
        assert_eq!(path("/a\nb\x1b[2J").to_string(), "/a\\nb\\u{1b}[2J");
    }
}
