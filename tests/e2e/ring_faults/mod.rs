//! Ring members whose own files are damaged, and Raft under load.
