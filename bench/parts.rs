//! Choosing among a benchmark's parts on the command line.

/// Whether the arguments name `part`, or no part at all. Options are Cargo's.
pub fn is_chosen(part: &str) -> bool {
    let arguments = std::env::args().skip(1);
    let parts = Vec::from_iter(arguments.filter(|argument| !argument.starts_with('-')));
    parts.is_empty() || parts.iter().any(|chosen| chosen == part)
}
