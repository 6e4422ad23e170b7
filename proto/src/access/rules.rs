//! One whole ACL, in the form in which it is edited.

use std::collections::BTreeMap;

use super::{ALL, STICKY};
use crate::v1::{Access, AclEntry, AclKind};

/// Permissions by kind and name, in the order in which an ACL is listed.
#[derive(Clone, Default)]
pub(super) struct Rules(pub BTreeMap<(AclKind, String), u32>);

/// The entries that every ACL has, and where a mode has each.
pub(super) const BASE: [(AclKind, u32); 3] =
    [(AclKind::User, 6), (AclKind::Group, 3), (AclKind::Other, 0)];

pub(super) fn unnamed(kind: AclKind) -> (AclKind, String) {
    (kind, String::new())
}

impl Rules {
    fn listed(access: &Access, is_default: bool) -> Self {
        let entries = access
            .acl
            .iter()
            .filter(|entry| entry.is_default == is_default);
        Self(
            entries
                .map(|entry| ((entry.kind(), entry.name.clone()), entry.permissions))
                .collect(),
        )
    }

    /// The access ACL, which a plain mode is too.
    pub fn of(access: &Access) -> Self {
        let mut rules = Self::listed(access, false);
        rules.set_mode(access.mode);
        rules
    }

    pub fn default_of(access: &Access) -> Self {
        Self::listed(access, true)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, kind: AclKind) -> Option<u32> {
        self.0.get(&unnamed(kind)).copied()
    }

    pub fn has_names(&self) -> bool {
        self.0.keys().any(|(_, name)| !name.is_empty())
    }

    /// The entries that a mode stands for.
    fn in_mode(&self) -> [(AclKind, u32); 3] {
        let has_mask = self.get(AclKind::Mask).is_some();
        BASE.map(|(kind, shift)| match kind {
            AclKind::Group if has_mask => (AclKind::Mask, shift),
            _ => (kind, shift),
        })
    }

    pub fn mode(&self) -> u32 {
        self.in_mode()
            .iter()
            .map(|(kind, shift)| self.get(*kind).unwrap_or(0) << shift)
            .sum()
    }

    pub fn set_mode(&mut self, mode: u32) {
        self.0.extend(
            self.in_mode()
                .map(|(kind, shift)| (unnamed(kind), mode >> shift & ALL)),
        );
    }

    /// Makes the mask, if there is one or has to be, hold nobody back.
    pub fn widen_mask(&mut self) {
        if self.has_names() || self.get(AclKind::Mask).is_some() {
            let masked = self
                .0
                .iter()
                .filter(|((kind, name), _)| *kind == AclKind::Group || !name.is_empty());
            let union = masked.fold(0, |union, (_, permissions)| union | permissions);
            self.0.insert(unnamed(AclKind::Mask), union);
        }
    }

    fn entries(&self, is_default: bool) -> impl Iterator<Item = AclEntry> {
        self.0
            .iter()
            .map(move |((kind, name), permissions)| AclEntry {
                is_default,
                kind: (*kind).into(),
                name: name.clone(),
                permissions: *permissions,
            })
    }
}

impl Access {
    pub(super) fn with_rules(self, access: &Rules, default: &Rules) -> Self {
        let extended = access
            .entries(false)
            .filter(|_| access.0.len() > BASE.len());
        Self {
            mode: self.mode & STICKY | access.mode(),
            acl: extended.chain(default.entries(true)).collect(),
            ..self
        }
    }

    /// The ACL as `getfacl` lists it: with the entries that the mode stands for.
    pub fn whole_acl(&self) -> Vec<AclEntry> {
        Rules::of(self)
            .entries(false)
            .chain(Rules::default_of(self).entries(true))
            .collect()
    }
}
