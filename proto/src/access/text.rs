//! Modes and ACLs as the shell's tools spell them.

use std::fmt;
use std::str::FromStr;

use super::{ALL, EXECUTE, READ, STICKY, WRITE, check_mode};
use crate::text::Escaped;
use crate::v1::{Access, Acl, AclEntry, AclKind};
use crate::{Error, Result, limits};

/// `X`: execute, if it is a folder or anyone may execute it already.
pub(super) const SOMETIMES_EXECUTE: u32 = 8;
const LETTERS: [(char, u32); 3] = [('r', READ), ('w', WRITE), ('x', EXECUTE)];
const KINDS: [(&str, AclKind); 4] = [
    ("user", AclKind::User),
    ("group", AclKind::Group),
    ("mask", AclKind::Mask),
    ("other", AclKind::Other),
];

/// Permissions as in `r-x`.
pub fn letters(permissions: u32) -> String {
    LETTERS
        .iter()
        .map(|(letter, bit)| if permissions & bit == 0 { '-' } else { *letter })
        .collect()
}

fn bit(letter: char) -> Option<u32> {
    LETTERS
        .iter()
        .chain(&[('X', SOMETIMES_EXECUTE)])
        .find(|(known, _)| *known == letter)
        .map(|(_, bit)| *bit)
}

/// The permissions that `letters` name, or `None` if one of them names none.
fn bits(mut letters: impl Iterator<Item = char>) -> Option<u32> {
    letters.try_fold(0, |all, letter| Some(all | bit(letter)?))
}

/// What `chmod text` makes of `mode`. A clause that names nobody is for all, as there is no umask.
pub(super) fn apply_mode(text: &str, mode: u32, is_folder: bool) -> Result<u32> {
    limits::check(text.len(), limits::LABEL_BYTES, "bytes in a mode")?;
    let changed = if text.starts_with(|first: char| first.is_ascii_digit()) {
        u32::from_str_radix(text, 8).ok()
    } else {
        text.split(',')
            .try_fold(mode, |mode, clause| apply_clause(clause, mode, is_folder))
    };
    let mode = changed.ok_or_else(|| {
        Error::invalid(format!(
            "\"{}\" is not a mode such as 750 or u+w,go=rX",
            Escaped(text)
        ))
    })?;
    check_mode(mode).map(|()| mode)
}

fn apply_clause(clause: &str, mut mode: u32, is_folder: bool) -> Option<u32> {
    const OPERATORS: [char; 3] = ['+', '-', '='];
    let (who, actions) = clause.split_at(clause.find(OPERATORS)?);
    let shift = |class: &str| Some(3 * ["o", "g", "u"].iter().position(|known| *known == class)?);
    let classes = if who.is_empty() { "a" } else { who }.replace('a', "ugo");
    // The bits of the mode that the clause is about.
    let mut reach = 0;
    for class in classes.matches(|_| true) {
        reach |= ALL << shift(class)?;
        if class == "o" {
            reach |= STICKY;
        }
    }
    for (operator, what) in actions
        .matches(OPERATORS)
        .zip(actions.split(OPERATORS).skip(1))
    {
        let mut permissions = match shift(what) {
            Some(shift) => mode >> shift & ALL,
            None => bits(what.chars().filter(|letter| *letter != 't'))?,
        };
        if permissions & SOMETIMES_EXECUTE != 0 && (is_folder || mode & 0o111 != 0) {
            permissions |= EXECUTE;
        }
        let sticky = if what.contains('t') { STICKY } else { 0 };
        let named = reach & (((permissions & ALL) * 0o111) | sticky);
        mode = match operator {
            "+" => mode | named,
            "-" => mode & !named,
            _ => mode & !reach | named,
        };
    }
    Some(mode)
}

impl Access {
    /// The mode as `ls -l` shows it, with a `+` if there is an ACL.
    pub fn mode_text(&self) -> String {
        let mut text = [6, 3, 0].map(|shift| letters(self.mode >> shift)).concat();
        if self.mode & STICKY != 0 {
            text.replace_range(8.., if self.mode & EXECUTE == 0 { "T" } else { "t" });
        }
        text + if self.acl.is_empty() { "" } else { "+" }
    }
}

impl fmt::Display for AclEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = KINDS
            .iter()
            .find(|(_, kind)| *kind == self.kind())
            .map_or("?", |(word, _)| word);
        let scope = if self.is_default { "default:" } else { "" };
        write!(
            f,
            "{scope}{kind}:{}:{}",
            Escaped(&self.name),
            letters(self.permissions)
        )
    }
}

impl Acl {
    /// Reads entries as `setfacl -x` takes them, such as `u:ann,d:g:staff`.
    pub fn without_permissions(text: &str) -> Result<Self> {
        Self::parse(text, false)
    }

    fn parse(text: &str, has_permissions: bool) -> Result<Self> {
        let entry = |text: &str| {
            let example = if has_permissions {
                "user:ann:r-x"
            } else {
                "user:ann"
            };
            parse_entry(text.trim(), has_permissions).ok_or_else(|| {
                Error::invalid(format!(
                    "\"{}\" is not an ACL entry such as {example}",
                    Escaped(text)
                ))
            })
        };
        Ok(Self {
            entries: text.split(',').map(entry).collect::<Result<_>>()?,
        })
    }
}

/// Reads entries as `setfacl -m` takes them, such as `u:ann:rw,d:g:staff:r-X`.
impl FromStr for Acl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text, true)
    }
}

fn parse_entry(text: &str, has_permissions: bool) -> Option<AclEntry> {
    let default = text.strip_prefix("default:").or(text.strip_prefix("d:"));
    let fields = Vec::from_iter(default.unwrap_or(text).split(':'));
    let (_, kind) = *KINDS
        .iter()
        .find(|(word, _)| [*word, &word[..1]].contains(&fields[0]))?;
    let (name, permissions) = match (&fields[1..], has_permissions) {
        (&[name, permissions], true) if !permissions.is_empty() => (name, permissions),
        (&[permissions], true) if !permissions.is_empty() && kind >= AclKind::Mask => {
            ("", permissions)
        }
        (&[name] | &[name, ""], false) => (name, ""),
        ([], false) => ("", ""),
        _ => return None,
    };
    let permissions = match permissions.as_bytes() {
        [digit @ b'0'..=b'7'] => (digit - b'0').into(),
        _ => bits(permissions.chars().filter(|letter| *letter != '-'))?,
    };
    Some(AclEntry {
        is_default: default.is_some(),
        kind: kind.into(),
        name: name.into(),
        permissions,
    })
}
