//! What accounts, users, groups and secrets may be called.

use crate::{Error, Result, limits};

/// The account that every cluster starts with.
pub const DEFAULT_ACCOUNT: &str = "default";
/// Stands for the cluster where the secret service needs an account. Nobody can make it.
pub const SYSTEM_ACCOUNT: &str = "tarn-system";
/// The header in which a client names an account.
pub const ACCOUNT_HEADER: &str = "tarn-account";

/// An account's name is also that of local folders, and an argument of the vault's command.
pub fn check_account(name: &str) -> Result<()> {
    let is_plain = name
        .bytes()
        .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if is_plain && (1..=63).contains(&name.len()) && !name.starts_with('-') {
        Ok(())
    } else {
        Err(Error::invalid(
            "an account's name is 1 to 63 lower-case letters, digits and hyphens, and starts with no hyphen",
        ))
    }
}

/// Requires a line of plain text. `what` is such as "a secret's scope".
pub fn check_label(text: &str, what: &str) -> Result<()> {
    if (1..=limits::LABEL_BYTES).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(())
    } else {
        Err(Error::invalid(format!(
            "{what} is 1 to {} bytes of plain text",
            limits::LABEL_BYTES
        )))
    }
}

/// Requires the name of a user or a group, which must be one that an ACL can spell.
pub fn check_user(name: &str) -> Result<()> {
    check_label(name, "the name of a user or a group")?;
    if name.contains([',', ':']) {
        Err(Error::invalid(format!(
            "{name}: the name of a user or a group has no comma or colon"
        )))
    } else {
        Ok(())
    }
}

/// Requires `user:NAME` or `group:NAME`.
pub fn check_principal(principal: &str) -> Result<()> {
    match principal.split_once(':') {
        Some(("user" | "group", name)) => check_user(name),
        _ => Err(Error::invalid(
            "name a user as user:NAME, and a group as group:NAME",
        )),
    }
}
